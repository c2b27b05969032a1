import json

import numpy as np
import pytest

import eisacq

STEPS = """
    - for_each: {soc: [90 %, 80 %]}
      steps:
        - discharge: {current: 1C, capacity: 10 %}
        - rest: 5 min
        - dcir: {current: -2 A, duration: 1 s}
        - eis: {from: 1 kHz, to: 1 Hz, amplitude: 100 mA}
"""


def test_our_own_run_replays_to_identical_data(cli, dry_run):
    dry_run(STEPS)
    assert cli("replay", "run.h5", "-o", "again.h5", "--plan", "plan.yaml").status == 0
    for kind in ("spectra", "samples"):
        assert (
            cli("export", "again.h5", "--format", kind).out == cli("export", "run.h5", "--format", kind).out
        )
    again, original = (cli("show", name, "--json").json for name in ("again.h5", "run.h5"))
    assert (again["spectra"], again["simulated"]) == (original["spectra"], True)
    assert [step["capacity_ah"] for step in again["steps"]] == [
        step["capacity_ah"] for step in original["steps"]
    ]


@pytest.mark.parametrize("name", ["gamry/galveis_liion.DTA", "arbin/acim_lfp_2sweeps.xlsx"])
def test_a_vendors_recording_replays_to_its_known_values(data, tmp_path, name):
    expected = json.loads((data / "expected.json").read_text("utf-8"))["files"][name]["spectra"]
    run = eisacq.load(eisacq.replay(data / name, tmp_path / "run.h5").path)
    assert (run.status, run.simulated) == ("completed", False)
    for spectrum, known in zip(run.spectra, expected, strict=True):
        points = np.column_stack([spectrum.frequency_hz, spectrum.z_ohm.real, spectrum.z_ohm.imag])
        assert len(points) == known["n_points"]
        assert points[[0, -1]] == pytest.approx(np.array([known["first"], known["last"]]), rel=1e-8)
    assert len(run.samples) == len(eisacq.load(data / name).samples)


@pytest.mark.parametrize(
    ("old", "new", "top", "status", "cause"),
    [
        ("rest: 5 min", "rest: 2 min", "", 2, "ends this rest after 2 min"),
        ("100 mA", "50 mA", "", 2, "amplitude_rms 0.05"),
        ("80 %]", "80 %, 70 %]", "", 2, "discharge"),
        ("", "", "limits: {voltage: [4 V, 4.25 V]}", 3, "below the limit of 4 V"),
    ],
)
def test_a_changed_plan_is_told_where_it_departs(cli, dry_run, write_plan, old, new, top, status, cause):
    dry_run(STEPS)
    write_plan(STEPS.replace(old, new), top, name="changed.yaml")
    result = cli("replay", "run.h5", "-o", "again.h5", "--plan", "changed.yaml")
    assert result.status == status
    assert cause in result.err
