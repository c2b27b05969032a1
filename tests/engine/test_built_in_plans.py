import h5py
import numpy as np
import pytest

import eisacq
from eisacq import load_plan

PLANS = {
    "soc-sweep": 60, "daily-trials": 9, "dummy-cell": 4, "ocv-capacity": 0, "amplitude-pilot": 18,
    "module-ageing": 55, "calibration": 3, "fast-ohmic": 24, "waveform-study": 4,
}  # fmt: skip


def check_soc_sweep(shown):
    assert {spectrum["n_points"] for spectrum in shown["spectra"]} == {61}
    assert shown["spectra"][0]["labels"] == {"rest_time": 1800, "soc": 0.8, "amplitude": 0.03}
    discharges = [step for step in shown["steps"] if step["kind"] == "discharge"]
    assert [step["duration_s"] for step in discharges] == pytest.approx([1440] * 12, abs=1)
    assert [step["capacity_ah"] for step in discharges] == pytest.approx([-0.2 * 4.0454] * 12, rel=1e-4)


def check_daily_trials(shown):
    starts = [s["start_s"] for s in shown["steps"] if s["kind"] == "eis" and s["labels"]["trial"] == 1]
    assert np.diff(starts) == pytest.approx([86400, 86400], abs=1)


@pytest.mark.parametrize("name", PLANS)
def test_a_built_in_plan_runs_to_its_end_as_forecast(cli, tmp_path, name):
    start = ("--start", "2027-01-11T08:00")
    forecast = cli("check", name, "--json", *start).json
    result = cli("run", name, "--simulate", "--seed", 1, "-o", "run.h5", *start)
    assert result.status == 0
    assert "Simulated run completed" in result.out
    assert "run.h5" in result.out
    shown = cli("show", "run.h5", "--json").json
    assert (shown["status"], shown["simulated"]) == ("completed", True)
    assert len(shown["spectra"]) == forecast["n_spectra"] == PLANS[name]
    assert shown["duration_s"] == pytest.approx(forecast["duration_s"], rel=0.02)
    assert [file.name for file in tmp_path.iterdir()] == ["run.h5"]
    with h5py.File(tmp_path / "run.h5") as file:
        assert len(file["samples"]) == shown["n_samples"]
        assert f"name: {name}" in file.attrs["plan_text"]
    if check := {"soc-sweep": check_soc_sweep, "daily-trials": check_daily_trials}.get(name):
        check(shown)


def story(path):
    return [(step.kind, step.step_id, step.end_reason) for step in eisacq.load(path).steps]


def test_cycle_life_stops_at_the_first_check_up_below_80_percent(tmp_path):
    plan = load_plan("cycle-life").document.text.replace("repeat: 50", "repeat: 2")
    (tmp_path / "plan.yaml").write_text(
        plan.replace("molicel-p42a", "{base: molicel-p42a, model: {fade: 90 %}}")
    )
    (outcome,) = eisacq.run(tmp_path / "plan.yaml", tmp_path / "run.h5", simulate=True, seed=1)
    first, *later = (-step.capacity_ah for step in eisacq.load(outcome.path).steps if "name" in step.results)
    assert (outcome.status, outcome.n_spectra) == ("completed", len(later) + 1)
    assert min(later[:-1]) >= 0.8 * first > later[-1]


def test_gitt_stops_at_the_first_pulse_that_ends_on_voltage(cli):
    assert cli("run", "gitt", "--simulate", "-o", "run.h5").status == 0
    *whole, last = (reason for kind, _, reason in story("run.h5") if kind == "discharge")
    assert (set(whole), last, len(whole) > 30) == ({"duration"}, "voltage", True)


def test_hppc_has_two_finely_logged_pulses_at_each_level(cli):
    assert cli("run", "hppc", "--simulate", "-o", "run.h5").status == 0
    run = eisacq.load("run.h5")
    pulses = [number for number, step in enumerate(run.steps) if step.kind == "dcir"]
    assert (len(pulses), (run.samples.read()["step"] == pulses[0]).sum()) == (18, 101)


def test_the_forecast_of_a_nested_ageing_loop_ends_near_where_the_run_does(tmp_path):
    (tmp_path / "plan.yaml").write_text(
        "cell: {base: molicel-p42a, model: {fade: 2 %}}\nrecord: {every: 1 h}\nsteps:\n"
        "  - discharge: {current: 1C}\n  - charge: {current: 1C}\n  - discharge: {current: 1C, name: first}\n"
        "  - repeat: 40\n    until: latest.capacity < 82 % * first.capacity\n    steps:\n"
        "      - {repeat: 110, steps: [charge: {current: 1C}, discharge: {current: 1C}]}\n"
        "      - charge: {current: 1C}\n      - discharge: {current: 1C, name: latest}\n"
    )
    forecast = eisacq.check(tmp_path / "plan.yaml").forecast
    whole = eisacq.check(tmp_path / "plan.yaml", max_steps=20_000).forecast
    assert (forecast.extrapolated, whole.extrapolated) == (True, False)
    assert forecast.n_steps == pytest.approx(whole.n_steps, rel=0.15)
