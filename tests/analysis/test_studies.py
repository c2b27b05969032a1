"""Variability, amplitude, ageing and capacity, through the command, on dry runs."""

import numpy as np
import pytest

import eisacq
from eisacq.analysis.variability import mean_spectrum, variability

GIVEN = """
cell: molicel-p42a
simulation:
  soc: 50 %
  noise: false
  circuit: ar-ecm
  parameters: {L0: 2.8e-7, R0: 0.0114, R1: 0.0024, C1: 0.12, R2: 0.0032, W1: 0.0019, C2: 0.7}
  variability:
    cell: {r_ohmic: {bias: 1 mohm}, r_d: {bias: -0.5 mohm}}
    day: {r_d: {spread: 0.4 mohm}}
    trial: {r_ohmic: {spread: 0.1 mohm}, r_d: {spread: 0.26 mohm}}
record: {every: 1 h}
steps:
  - daily: {days: 40}
    steps:
      - repeat: 5
        steps:
          - eis: {from: 5 kHz, to: 0.1 Hz, points_per_decade: 3, amplitude: 0.1 A}
"""


def test_the_bias_and_spread_given_to_the_simulator_are_recovered(cli, dry_run):
    references = "--r-ohmic", "11.4mohm", "--r-d", "5.6mohm"
    metrics = cli("variability", dry_run(GIVEN), "--by", "day", *references, "--json").json["metrics"]
    ohmic, arcs = metrics["r_ohmic_ohm"], metrics["r_d_ohm"]
    # Each tolerance is three standard errors of 40 days of 5 trials.
    assert ohmic["overall"]["bias"] == pytest.approx(1e-3, abs=2.2e-5)
    assert arcs["overall"]["bias"] == pytest.approx(-5e-4, abs=2e-4)
    assert (ohmic["within_sd"], arcs["within_sd"]) == pytest.approx((1e-4, 2.6e-4), rel=0.17)
    assert arcs["between_sd"] == pytest.approx(4e-4, rel=0.37)
    assert ohmic["between_sd"] < 4e-5


def test_the_statistics_of_a_worked_example(sweep, p42a):
    milliohms = {1: (10, 12), 2: (13, 15), 3: (16, 18)}
    spectra = [
        sweep(parameters=p42a | {"R0": value / 1000}, labels={"day": day})
        for day, values in milliohms.items()
        for value in values
    ]
    result = variability([*spectra, sweep()], "day")
    ohmic = result.metrics["r_ohmic_ohm"]
    assert [group.metrics["r_ohmic_ohm"].bias for group in result.groups] == pytest.approx([0, 3e-3, 6e-3])
    assert (ohmic.within_sd, ohmic.between_sd) == pytest.approx((2**0.5 / 1000, 8**0.5 / 1000))
    assert (ohmic.drift.per_label.value, ohmic.drift.per_repeat.value) == pytest.approx((3e-3, 2e-3))
    assert ohmic.drift.relative_change == pytest.approx(6 / 11)
    assert result.warnings == ["1 of 7 spectra lack the label day and were left out."]
    np.testing.assert_allclose(result.mean_spectrum.z_ohm[::-1], np.mean([s.z_ohm for s in spectra], axis=0))
    np.testing.assert_allclose(result.groups[0].mean_spectrum.sd_real_ohm, 2**0.5 / 1000)


def test_fits_of_unlike_form_are_pointed_out(sweep, p42a):
    spectra = [sweep(parameters=p42a | other, labels={"day": 1}) for other in ({}, {"C1": 500, "C2": 0.1})]
    assert (
        "1 of 2 spectra fit only with their arcs in another order" in variability(spectra, "day").warnings[0]
    )


def test_a_sweep_that_was_broken_off_counts_only_where_it_has_points(sweep):
    assert mean_spectrum([sweep(low=1), sweep()]).count.tolist() == [1] * 20 + [2] * 41


@pytest.mark.parametrize("seed", [1, 2])
def test_daily_trials_drift_as_the_cell_does_and_not_as_the_fit_may(cli, dry_run, seed):
    result = cli("variability", dry_run("daily-trials", seed), "--by", "day", "--json").json
    assert result["simulated"]
    assert [(group["labels"], group["n_spectra"]) for group in result["groups"]] == [
        ({"day": day}, 3) for day in (1, 2, 3)
    ]
    assert result["metrics"]["r_d_ohm"]["drift"]["per_label"]["value"] == pytest.approx(2.1e-4, abs=1.5e-4)
    assert result["metrics"]["r_ohmic_ohm"]["overall"]["sd"] < 2e-4


def test_the_tables_and_refusals_of_variability(cli, dry_run):
    run = dry_run("daily-trials", 1)
    text = cli("variability", run, "--by", "trial", "--means").out
    assert all(part in text for part in ("Simulated data", "trial=3", "sd between", "500 Hz"))
    assert "Did you mean `day`" in cli("variability", run, "--by", "days").err
    assert "--by day" in cli("variability", run).err


def test_the_smallest_amplitude_follows_the_noise_level(cli, dry_run):
    def smallest(level):
        return cli("variability", dry_run("amplitude-pilot"), "--noise", level, "--json").json["amplitude"]

    assert len(smallest("1%")["levels"]) == 18
    assert 0.005 <= smallest("1%")["amplitude"] <= 0.02 < smallest("0.25%")["amplitude"] <= 0.08
    assert smallest("0.0001%")["amplitude"] is None
    assert "The smallest amplitude" in cli("variability", dry_run("amplitude-pilot"), "--by", "amplitude").out


def test_soc_sweep_by_each_of_its_labels(cli, dry_run):
    run = dry_run("soc-sweep")
    for label, count in (("rest", 3), ("soc", 4), ("amplitude", 5), ("cell", 1), ("soc,rest", 12)):
        assert len(cli("variability", run, "--by", label, "--json").json["groups"]) == count
    low, *others = cli("variability", run, "--by", "soc", "--json").json["groups"]
    assert all(
        low["metrics"]["r_d_ohm"]["mean"] > 1.05 * each["metrics"]["r_d_ohm"]["mean"] for each in others
    )


def test_the_published_layout_is_labelled_from_names_and_one_table(cli, dry_run, tmp_path):
    for name, rest in (("MCLI02_0.5hr.csv", "30min"), ("MCLI02_2hr.csv", "2h")):
        cli("export", dry_run("soc-sweep"), "--select", f"rest={rest}", "--format", "arbin", "-o", name)
    rows = "".join(f"*,{number},{80 - number // 5 * 20}\n" for number in range(20))
    (tmp_path / "soc.csv").write_text(f"file,spectrum,soc (%)\n{rows}")
    labels = "--name-pattern", "{cell}_{rest}", "--label-table", "soc.csv"
    groups = cli("variability", "MCLI*.csv", *labels, "--by", "rest,soc", "--json").json["groups"]
    assert [(group["labels"], group["n_spectra"]) for group in groups] == [
        ({"rest": rest, "soc": soc}, 5) for rest in (1800, 7200) for soc in (0.2, 0.4, 0.6, 0.8)
    ]


def test_selecting_spectra_and_a_band(cli, dry_run):
    run = dry_run("soc-sweep")
    wanted = "--select", "soc=80%", "--select", "amplitude=1A", "--select", "amplitude=30mA"
    results = cli("analyze", run, *wanted, "--band", "1kHz:1Hz", "--json").json
    assert [(each["labels"]["amplitude"], each["n_points"]) for each in results] == [(0.03, 31), (1, 31)] * 3
    assert "soc=0.8, soc=0.6" in cli("analyze", run, "--select", "soc=80").err
    assert "runs from 10 mHz to 10 kHz" in cli("analyze", run, "--band", "1MHz:").err


def test_lambda_tells_the_age_of_a_module(cli, dry_run):
    arguments = "analyze", dry_run("module-ageing"), "--ageing", "--select", "soc=50%"
    (trend,) = cli(*arguments, "--json").json["trends"]
    assert trend["cycle"] == [300, 350, 400, 450, 500]
    assert np.diff(trend["lambda"]).min() > 0 > np.diff(trend["capacity_ah"]).max()
    span = 2 * np.mean(trend["lambda_uncertainty"]) / np.polyfit(trend["cycle"], trend["lambda"], 1)[0]
    assert trend["age_span_cycles"] == pytest.approx(span)
    assert 15 < span < 45
    assert "age span" in cli(*arguments).out


def test_a_slow_cycle_gives_back_the_cell(cli, dry_run):
    run = dry_run("ocv-capacity")
    (cycle,) = cli("analyze", run, "--slow-cycle", "--json").json
    cell = eisacq.load_plan("ocv-capacity").cell
    assert [cycle[way]["capacity_ah"] for way in ("discharge", "charge")] == pytest.approx(
        [4.2, 4.2], abs=0.01
    )
    np.testing.assert_allclose(
        cycle["ocv_v"][10:], np.interp(cycle["soc"], *np.transpose(cell.ocv))[10:], atol=5e-3
    )
    assert np.trapezoid(cycle["dq_dv_ah_per_v"], cycle["ocv_v"]) == pytest.approx(4.2, rel=0.01)
    assert "Discharge capacity 4.2" in cli("analyze", run, "--slow-cycle").out
