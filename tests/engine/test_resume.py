import json
from datetime import datetime, timedelta

import h5py
import pytest

import eisacq
from eisacq.engine.conductor import Conductor
from eisacq.errors import SafetyError


@pytest.fixture
def stopped_at(dry_run, monkeypatch):
    """A run that was stopped at the first poll after `time_s`."""

    def run(time_s, steps, top="", **options):
        obey = Conductor.obey

        def stop_in_time(conductor):
            if conductor.tape.recorder and conductor.tape.now() >= time_s:
                conductor.control.stop()
            obey(conductor)

        with monkeypatch.context() as patch:
            patch.setattr(Conductor, "obey", stop_in_time)
            patch.setattr(Conductor, "_longest_wait_s", lambda self, period_s: max(period_s, time_s / 20))
            recording = dry_run(steps, top, **options)
        assert recording.status == "interrupted"
        return recording.source

    return run


def edit_metadata(path, name, change):
    with h5py.File(path, "r+") as file:
        value = json.loads(file["metadata"].attrs[name])
        change(value)
        file["metadata"].attrs[name] = json.dumps(value)


def leave_alone(path, **span):
    def age(checkpoint):
        checkpoint["saved_utc"] = (
            datetime.fromisoformat(checkpoint["saved_utc"]) - timedelta(**span)
        ).isoformat()

    edit_metadata(path, "checkpoint", age)


def test_a_rest_counts_the_time_away(stopped_at):
    path = stopped_at(600, "- rest: 1 h")
    leave_alone(path, minutes=30)
    eisacq.resume(path)
    run = eisacq.load(path)
    assert [step.duration_s for step in run.steps] == pytest.approx([3600])
    assert [event.details["gap_s"] for event in run.events if event.kind == "gap"] == pytest.approx(
        [1800], abs=30
    )


def test_a_timed_discharge_does_not_count_the_time_away(stopped_at):
    path = stopped_at(600, "- discharge: {current: 1 A, duration: 1 h}")
    leave_alone(path, hours=5)
    eisacq.resume(path)
    assert [step.capacity_ah for step in eisacq.load(path).steps] == pytest.approx([-1], rel=1e-3)


def test_days_keep_their_calendar(stopped_at):
    steps = "- {daily: {days: 3, zone: UTC}, steps: [{rest: 1 min}]}"
    path = stopped_at(40000, steps, "record: {every: 1 h}")
    leave_alone(path, hours=20)
    eisacq.resume(path)
    starts_h = [step.start_s / 3600 for step in eisacq.load(path).steps if step.kind == "rest"]
    assert starts_h == pytest.approx([0, 31.1, 48], abs=0.1)


def test_another_cell_is_noticed(stopped_at):
    path = stopped_at(60, "- discharge: {current: 1 A, duration: 10 min}")
    edit_metadata(path, "checkpoint", lambda saved: saved["simulation"]["course"]["model"].update(soc=0.3))
    with pytest.raises(SafetyError, match="was left at"):
        eisacq.resume(path)
    assert eisacq.resume(path, acknowledge=True)[0].status == "completed"


def test_another_instrument_is_noticed(stopped_at):
    path = stopped_at(10, "- rest: 1 min", bench="gamry-5000p")
    edit_metadata(path, "instruments", lambda identities: identities.update(pstat="Gamry 1010E 1"))
    with pytest.raises(SafetyError, match="not Gamry 1010E 1"):
        eisacq.resume(path)


def test_the_recorded_plan_is_used_whatever_became_of_its_file(stopped_at, tmp_path):
    path = stopped_at(10, "- rest: 1 min\n- rest: 2 min")
    (tmp_path / "plan.yaml").unlink()
    assert eisacq.resume(path)[0].duration_s == pytest.approx(180)
    assert eisacq.resume(path) == []
