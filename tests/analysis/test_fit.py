from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.optimize import least_squares

from eisacq.analysis.fit import fit_spectra, fit_spectrum
from eisacq.errors import InputError
from eisacq.formats import read_file
from eisacq.spectrum import Spectrum

BASELINE = {"L0": 4e-6, "R0": 0.5, "R1": 0.3, "C1": 0.2, "R2": 0.5, "W1": 0.005, "C2": 100}
DUMMY = {"R0": 200, "R1": 3010, "C1": 33e-9, "R2": 3010, "C2": 1e-6}
TWO_ARCS = "R0-p(R1,C1)-p(R2,C2)"


@pytest.mark.parametrize("weight", ["modulus", "unit"])
@pytest.mark.parametrize(
    ("circuit", "parameters", "high", "low"),
    [
        ("ar-ecm", BASELINE, 1e4, 1e-5),
        (TWO_ARCS, DUMMY, 500, 0.01),
        ("p(R1,C1)", {"R1": 1e9, "C1": 1e-12}, 1e6, 0.01),
        ("R0-Wo1", {"R0": 0.01, "Wo1_0": 0.05, "Wo1_1": 1e4}, 1e6, 1e-5),
        ("R0-Ws1", {"R0": 0.01, "Ws1_0": 0.05, "Ws1_1": 1e4}, 1e6, 1e-5),
        ("R0-p(R1,CPE1)", {"R0": 5, "R1": 80, "CPE1_0": 2e-4, "CPE1_1": 0.83}, 1e5, 0.1),
        ("La0-R0-Zarc1", {"La0_0": 1e-6, "La0_1": 0.9, "R0": 1, "Zarc1_0": 2, "Zarc1_1": 0.1, "Zarc1_2": 0.7}, 1e6, 0.01),
        ("K1-G2", {"K1_0": 1, "K1_1": 1e-4, "G2_0": 3, "G2_1": 2}, 1e5, 0.01),
    ],
)  # fmt: skip
def test_exact_data_is_recovered(sweep, circuit, parameters, high, low, weight):
    fit = fit_spectrum(sweep(circuit, parameters, high, low), circuit, weight=weight)
    assert fit.parameters == pytest.approx(parameters, rel=1e-6, abs=0)
    assert not fit.warnings


def test_twin_arcs_come_fastest_first(sweep):
    swapped = DUMMY | {"C1": DUMMY["C2"], "C2": DUMMY["C1"]}
    assert fit_spectrum(sweep(TWO_ARCS, swapped), TWO_ARCS).parameters == pytest.approx(
        DUMMY, abs=0, rel=1e-6
    )


def test_the_size_of_the_impedance_makes_no_difference(sweep):
    small = sweep(noise=0.01)
    own, large = fit_spectra([small, replace(small, z_ohm=small.z_ohm * 1e9)])
    assert large.parameters["R2"] == pytest.approx(own.parameters["R2"] * 1e9, rel=1e-5)
    assert large.rms_relative == pytest.approx(own.rms_relative)


@pytest.mark.parametrize("weight", ["modulus", "unit"])
def test_95_percent_intervals_cover_the_truth(sweep, p42a, weight):
    fits = fit_spectra([sweep(noise=0.005) for _ in range(500)], weight=weight)
    for name, truth in p42a.items():
        covered = np.mean([abs(fit.parameters[name] - truth) < 1.96 * fit.stderr[name] for fit in fits])
        assert 0.9 <= covered <= 0.99, name


def test_no_random_start_finds_a_better_fit_of_real_spectra(data):
    random = np.random.default_rng(0)
    for name in ("pf_25C_07", "pf_0C_11", "pf_m20C_01"):
        (spectrum,) = read_file(data / f"digatron/{name}.csv").spectra
        s, z = 2j * np.pi * spectrum.frequency_hz, spectrum.z_ohm

        def residuals(x, s=s, z=z):
            l0, r0, r1, c1, r2, w1, c2 = np.exp(x.clip(-60, 60))
            model = s * l0 + r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / (r2 + w1 * np.sqrt(2 / s)) + s * c2)
            return ((model - z) / abs(z)).view(float)

        starts = np.log([2e-7, 0.02, 0.02, 3, 0.02, 0.003, 3]) + random.normal(0, 1.5, (12, 7))
        best = min(2 * least_squares(residuals, start, method="lm").cost for start in starts)
        assert fit_spectrum(spectrum).rms_relative ** 2 * len(z) <= 1.001 * best


def test_order_can_be_preferred_to_the_least_cost(data):
    (spectrum,) = read_file(data / "p42a/eis_soc80_30ma.csv").spectra
    least, ordered = fit_spectrum(spectrum), fit_spectrum(spectrum, prefer_order=True)
    assert "slower one before" in least.warnings[0]
    values = ordered.parameters
    assert values["R1"] * values["C1"] < values["R2"] * values["C2"]
    assert least.rms_relative < ordered.rms_relative < 1.05 * least.rms_relative


def test_order_is_not_bought_with_a_bad_fit(sweep):
    slow_first = BASELINE | {"C1": 100, "C2": 0.2}
    fit = fit_spectrum(sweep("ar-ecm", slow_first, low=1e-4), prefer_order=True)
    assert fit.parameters == pytest.approx(slow_first)


def test_fixed_and_bounded_parameters(sweep, p42a):
    fit = fit_spectrum(sweep(), fixed={"L0": p42a["L0"]}, bounds={"R0": (0, 0.011)})
    assert (fit.parameters["L0"], fit.stderr["L0"]) == (p42a["L0"], 0)
    assert fit.parameters["R0"] == pytest.approx(0.011)
    assert fit.at_bound == ("R0",)
    with pytest.raises(InputError, match="Did you mean `R0`"):
        fit_spectrum(sweep(), fixed={"r0": 1})


def test_doubts_are_named(sweep):
    assert fit_spectrum(sweep(), "R0-p(R1,C1)").poor
    assert not fit_spectrum(sweep(noise=0.03)).poor
    twice = fit_spectrum(sweep("R0-C1", {"R0": 2, "C1": 1}, noise=0.001), "R0-R1-C1")
    assert twice.unidentifiable == ("R0", "R1")


def test_bad_points_and_short_sweeps_do_not_stop_a_batch(sweep, p42a):
    whole = sweep()
    holed = replace(whole, z_ohm=np.where(np.arange(len(whole)) % 9, whole.z_ohm, np.nan))
    short, empty = sweep(high=10, low=8), Spectrum(np.empty(0), np.empty(0, complex))
    fits = fit_spectra([short, holed, empty])
    assert "2 usable frequencies" in fits[0].failure
    assert fits[1].parameters == pytest.approx(p42a)
    assert fits[2].failure


@pytest.mark.parametrize(
    "pool", [lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(1, get_context("spawn"))]
)
def test_any_executor_gives_the_same_fits_in_order(sweep, pool):
    spectra = [sweep(noise=0.01) for _ in range(40)]
    alone = [fit.parameters for fit in fit_spectra(spectra)]
    with pool() as executor:
        assert [fit.parameters for fit in fit_spectra(spectra, executor=executor)] == alone


def test_the_command_recovers_what_a_dry_run_was_given(cli, dry_run):
    run = dry_run("""
cell: molicel-p42a
simulation: {soc: 50 %, noise: false, circuit: "L0-R0-p(R1,C1)", parameters: {L0: 4e-7, R0: 0.012, R1: 0.005, C1: 0.4}}
steps:
  - eis: {from: 10 kHz, to: 1 Hz, points_per_decade: 5, amplitude: 0.1 A}
""")
    (fit,) = cli("fit", run, "--circuit", "L0-R0-p(R1,C1)", "--json").json
    assert fit["parameters"] == pytest.approx({"L0": 4e-7, "R0": 0.012, "R1": 0.005, "C1": 0.4}, rel=1e-6)
    assert fit["stderr"].keys() == fit["parameters"].keys()
    assert fit["rms_relative"] < 1e-9
    table = cli("fit", run, "--circuit", "L0-R0-p(R1,C1)", "--fix", "L0=4e-7", "--bound", "R0=:1").out
    assert "Simulated data" in table
    assert "12 mΩ" in table
    for options, message in (
        (["--circuit", "R0-"], "expected an element"),
        (["--bound", "R0=2:1"], "lower first"),
        (["--fix", "R0"], "NAME=VALUE"),
        (["--band", "1Hz:2Hz"], "2 usable frequencies"),
    ):
        outcome = cli("fit", run, *options)
        assert (outcome.status, outcome.out) == (2, "")
        assert message in outcome.err
