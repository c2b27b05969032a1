"""Samples that the instrument flags."""

from dataclasses import replace

import pytest

from eisacq.conformance import LIMITS
from eisacq.instrument import HoldCurrent, HoldVoltage, Sweep
from eisacq.signals.sweeper import extract_points
from eisacq.spectrum import PointFlag
from eisacq_simulators.instruments.gamry.objects import Acquirer

HOLD = HoldVoltage(limits=LIMITS, voltage_v=3.63, duration_s=20, max_current_a=2, until_current_a=0.1)


@pytest.fixture
def spoil(monkeypatch):
    """Changes some columns of the first sample that a class of dtaq gives from now on."""

    def once(class_name, changes):
        cook = Acquirer.Cook

        def spoilt(self, most):
            count, columns = cook(self, most)
            columns = [list(column) for column in columns]
            while count and changes and self.class_name == class_name:
                index, value = changes.popitem()
                columns[index][0] = value
            return count, columns

        monkeypatch.setattr(Acquirer, "Cook", spoilt)

    return once


@pytest.mark.parametrize(
    ("bits", "words"),
    [(1, "data rate"), (2, "electrometer"), (4, "control amplifier"), (16, "current"), (256, "flag 9")],
)
def test_one_flagged_sample_is_kept_and_told_of(open_rig, spoil, bits, words):
    rig = open_rig()
    spoil("GamryDtaqCiiv", {7: bits})
    trace = rig.run(HoldCurrent(limits=LIMITS, current_a=1, duration_s=5))
    assert trace.end_reason == "duration"
    assert trace.column("time_s") - trace.started_s == pytest.approx([0.5, 1, 2, 3, 4, 5])
    assert f'"unit" (gamry) flagged a sample ({words}' in trace.warnings[0]


@pytest.mark.parametrize(("samples", "trips"), [(1, False), (5, False), (6, True)])
def test_a_hold_may_begin_with_a_few_current_overloads(open_rig, samples, trips):
    rig = open_rig()
    rig.served.backend.unit.quirks.settling_samples = samples
    trace = rig.run(HOLD)
    assert bool(trace.protection) == trips
    assert " ".join(trace.warnings).count("current overload") == 1


def test_an_overloaded_sample_that_reads_too_little_does_not_end_a_hold(open_rig, spoil):
    rig = open_rig()
    spoil("GamryDtaqCpiv", {3: 1e-4, 7: 16})
    assert rig.run(HOLD).end_reason == "duration"


@pytest.mark.parametrize(("bits", "flag"), [(16, PointFlag.OVERLOAD), (1, PointFlag.POOR_QUALITY)])
def test_a_flagged_sample_flags_its_own_point_only(open_rig, spoil, bits, flag):
    rig = open_rig()
    spoil("GamryDtaqCiiv", {7: bits})
    trace = rig.run(Sweep(limits=LIMITS, frequencies_hz=(16.0, 8.0), peak=0.5, keep_waveforms=True))
    assert [point.flags for point in trace.points] == [flag, PointFlag.NONE]
    assert extract_points(trace.waveforms[0])[0].flags == flag


def test_an_overload_that_lasts_through_many_short_records_trips(open_rig):
    rig = open_rig(faults=[{"at": "0 s", "kind": "overload"}])
    sweep = Sweep(limits=LIMITS, frequencies_hz=(40.0,) * 20, peak=0.5)
    assert "overload" in rig.run(replace(sweep, keep_waveforms=True)).protection


@pytest.mark.parametrize(("duration", "trips"), [("1 min", True), ("100 ms", False)])
def test_a_burst_trips_if_it_ends_overloaded(open_rig, duration, trips):
    rig = open_rig(faults=[{"at": "0.5 s", "kind": "overload", "duration": duration}])
    tones_hz = (400.0, 300.0, 200.0)
    trace = rig.run(Sweep(limits=LIMITS, frequencies_hz=tones_hz, peak=0.5, method="multisine", burst_s=1.0))
    assert ("overload" in (trace.protection or "")) == trips
    assert trips or [point.flags for point in trace.points] == [PointFlag.OVERLOAD] * 3
