from dataclasses import replace

import numpy as np
import pytest

from eisacq.analysis.drt import relaxation_times
from eisacq.analysis.features import find_features, zero_crossing
from eisacq.analysis.summary import analyze
from eisacq.analysis.validity import check_validity
from eisacq.formats import read_file
from eisacq.spectrum import Spectrum


@pytest.mark.parametrize(("noise", "false_alarms"), [(0.0005, 0), (0.005, 0), (0.02, 2)])
def test_noise_is_measured_and_allowed_for(sweep, noise, false_alarms):
    checks = [check_validity(sweep(noise=noise)) for _ in range(100)]
    assert sum(not check.valid for check in checks) <= false_alarms
    assert np.mean([check.noise for check in checks]) == pytest.approx(noise, rel=0.05)


@pytest.mark.parametrize("drift_ohm", [0.006, -0.006])
@pytest.mark.parametrize("pace", ["point", "time"])
def test_a_real_spectrum_passes_until_it_drifts(data, pace, drift_ohm):
    (real,) = read_file(data / "p42a/eis_soc80_30ma.csv").spectra
    assert check_validity(real).valid is True
    elapsed = np.cumsum(1 / real.frequency_hz if pace == "time" else np.ones(len(real)))
    drifting = check_validity(replace(real, z_ohm=real.z_ohm + drift_ohm * elapsed / elapsed[-1]))
    assert drifting.valid is False
    assert "off by" in drifting.reason


def test_gross_drift_on_a_few_points_is_not_taken_for_noise(cli, dry_run):
    run = dry_run("""
cell: molicel-p42a
steps:
  - discharge: {current: 2C, capacity: 70 %}
  - eis: {from: 10 mHz, to: 1 kHz, amplitude: 30 mA}
  - rest: 2 h
  - eis: {from: 10 mHz, to: 1 kHz, amplitude: 30 mA}
""")
    unsettled, rested = cli("analyze", run, "--json").json
    assert (unsettled["kk_valid"], rested["kk_valid"]) == (False, True)
    assert "at 10 mHz" in unsettled["kk_reason"]


def test_no_verdict_without_enough_points_or_impedance(sweep):
    assert check_validity(sweep(high=10, low=5)).valid is None
    assert check_validity(Spectrum(np.empty(0), np.empty(0, complex))).valid is None
    assert "short circuit" in check_validity(sweep("R0", {"R0": 1e-6}, noise=1)).reason
    assert check_validity(sweep(noise=0.5)).valid is False


def test_the_crossing_is_not_the_artefact_of_the_leads(data, cli):
    (result,) = cli("analyze", data / "gamry/galveis_liion.DTA", "--json").json
    assert result["zero_crossing_ohm"] == pytest.approx(0.00850, abs=5e-6)
    assert result["zero_crossing_hz"] < 1e4
    assert (result["kk_valid"], result["lambda"]) == (True, None)


def test_features_of_a_known_circuit(sweep):
    spectrum = sweep("L0-R0-p(R1,C1)-W1", {"L0": 1e-6, "R0": 0.01, "R1": 0.01, "C1": 1, "W1": 0.001})
    fine = np.geomspace(0.01, 1e4, 100_000)

    def z(frequency):
        s = 2j * np.pi * frequency
        return 1e-6 * s + 0.01 + 1 / (100 + s) + 0.001 * np.sqrt(2 / s)

    features = find_features(spectrum, [0.1, 1e5])
    assert features.crossing.z_ohm.real == pytest.approx(z(fine[abs(z(fine).imag).argmin()]).real, rel=1e-3)
    valley = fine[fine < 10][z(fine[fine < 10]).imag.argmax()]
    assert features.local_minimum.frequency_hz == pytest.approx(valley, rel=0.13)
    assert features.real_ohm == {0.1: pytest.approx(z(0.1).real), 1e5: None}
    assert features.lambda_ratio.value == pytest.approx(-z(3).imag / z(0.1).real, rel=0.01)
    assert zero_crossing(sweep(high=100)) is None


def test_lambda_ignores_gain_and_its_uncertainty_is_what_a_phase_error_does(sweep):
    spectrum = sweep()
    value, uncertainty = find_features(spectrum).lambda_ratio

    def with_error(factor):
        return find_features(replace(spectrum, z_ohm=spectrum.z_ohm * factor)).lambda_ratio.value

    assert with_error(1.3) == pytest.approx(value)
    assert abs(with_error(np.exp(1j * np.radians(0.2))) - value) == pytest.approx(uncertainty, rel=0.02)


def test_resistances_come_from_the_fit(sweep):
    found = analyze([sweep()])[0].resistances
    assert (found.r_ohmic_ohm, found.r_d_ohm, found.r_total_ohm) == pytest.approx((0.0114, 0.0056, 0.017))
    assert found.d_ohm == pytest.approx(0.0056 / 0.0114)


def test_relaxation_times_show_each_arc(sweep):
    parameters = {"R0": 0.01, "K1_0": 0.004, "K1_1": 1e-3, "K2_0": 0.008, "K2_1": 0.1}
    found = relaxation_times(sweep("R0-K1-K2", parameters, noise=0.001))
    assert [peak.tau_s for peak in found.peaks] == pytest.approx([1e-3, 0.1], rel=0.1)
    assert [peak.resistance_ohm for peak in found.peaks] == pytest.approx([0.004, 0.008], rel=0.05)
    assert found.r_infinity_ohm == pytest.approx(0.01, rel=0.02)


def test_the_views_of_analyze(data, cli):
    path = data / "p42a/eis_soc80_30ma.csv"
    assert "12.2 mΩ" in cli("analyze", path).out
    assert "Re 5 Hz" in cli("analyze", path, "--at", "5Hz").out
    assert len(cli("analyze", path, "--residuals").out.splitlines()) == 62
    assert max(map(abs, cli("analyze", path, "--residuals", "--json").json[0]["residual_real"])) < 0.02
    assert " ms" in cli("analyze", path, "--drt").out
    assert min(cli("analyze", path, "--drt", "--json").json[0]["drt"]["gamma_ohm"]) >= 0
    assert cli("analyze", path, "--slow-cycle").status == cli("analyze", path, "--ageing").status == 2
