import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eisacq.instrument import Sweep
from eisacq.limits import Limits
from eisacq.signals.generators import crest_factor, multisine
from eisacq.signals.ohmic import ohmic_result, ohmic_tones
from eisacq.signals.planner import Constraints, plan_records
from eisacq.signals.sweeper import Sweeper, extract_points, objections, sweep_duration_s
from eisacq.spectrum import PointFlag, Spectrum

COARSE = Constraints(dwell_step_s=20.48e-6, dwell_s=(20.48e-6, 0.3), max_table_points=65535, max_repeats=256)


def sweep_of(frequencies, **more):
    return Sweep(limits=Limits(), frequencies_hz=tuple(map(float, frequencies)), peak=0.5, **more)


def carry_out(sweep, cell, rng, noise_v):
    sweeper, time_s, points, waveforms = Sweeper(sweep, COARSE), 0.0, [], []
    while excitation := sweeper.excitation:
        current = np.tile(excitation.table, excitation.repeats)
        voltage = cell.response(current, excitation.dwell_s) + rng.normal(0, noise_v, len(current))
        time_s += excitation.duration_s
        measured = sweeper.accept(current, voltage, time_s)
        points += measured.points
        waveforms += measured.waveforms
    return time_s, points, waveforms


@given(
    st.floats(-3, 3.5),
    st.floats(0, 3),
    st.integers(1, 25),
    st.integers(1, 400),
    st.sampled_from(
        [{}, {"shape": "square"}, {"shape": "sawtooth"}, {"shape": "triangle"}, {"method": "multisine"}]
    ),
)
def test_every_plan_keeps_to_the_hardware_and_the_peak(top, decades, count, cycles, kind):
    sweep = sweep_of(np.logspace(top, max(top - decades, -3), count), cycles=cycles, **kind)
    if objections(sweep, COARSE):
        assert cycles / min(sweep.frequencies_hz) > 0.3 * 65535 or cycles > 100
        return
    records = plan_records(sweep, COARSE)
    played = sorted(f for record in records for f in record.frequencies_hz)
    assert played == pytest.approx(sorted(sweep.frequencies_hz), rel=0.07)
    for record in records:
        assert record.n_points <= 65535 and record.repeats <= 256 and record.n_samples <= COARSE.max_samples
        assert record.dwell_s / 20.48e-6 == pytest.approx(round(record.dwell_s / 20.48e-6))
        assert record.dwell_s <= 0.3 and record.cycles >= cycles
    assert np.abs(records[0].table).max() <= 0.5


def test_a_coarse_clock_still_comes_near_every_frequency():
    frequencies = np.geomspace(3000, 0.01, 56)
    played = [record.frequencies_hz[0] for record in plan_records(sweep_of(frequencies), COARSE)]
    assert played == pytest.approx(frequencies, rel=3e-4)


def test_what_cannot_be_played_is_named():
    assert "20 kHz" in objections(sweep_of([2e4]), COARSE)[0]


def test_crest_factors_beat_schroeders():
    assert crest_factor(multisine(range(2, 21), 1.0, 4096)) < 1.5
    assert crest_factor(multisine(np.rint(4 * np.logspace(0, 2, 21)).astype(int), 1.0, 6400)) < 2.3


@pytest.mark.parametrize("kind", [{}, {"method": "multisine"}, {"shape": "square"}, {"precision": 1e-3}])
def test_kept_waveforms_give_the_same_points(cell, rng, kind):
    sweep = sweep_of(np.logspace(2, -1, 7), keep_waveforms=True, **kind)
    time_s, points, waveforms = carry_out(sweep, cell, rng, 4e-5)
    stored = [replace(each, settings=json.loads(json.dumps(each.settings))) for each in waveforms]
    np.testing.assert_equal([point for each in stored for point in extract_points(each)], points)
    assert max(map(cell.error, points)) < 0.01
    shortest, longest = sweep_duration_s(sweep, COARSE)
    assert shortest - 1e-9 <= time_s <= longest + 1e-9


def test_a_precision_out_of_reach_stops_at_the_cap(cell, rng):
    time_s, (point,), _ = carry_out(sweep_of([1], precision=1e-6, max_cycles=20), cell, rng, 1e-4)
    assert time_s == pytest.approx(20, rel=0.01)
    assert point.flags == PointFlag.PRECISION_MISSED


def test_the_crossing_is_interpolated_and_never_extrapolated():
    frequency = np.array(ohmic_tones())
    result = ohmic_result(Spectrum(frequency, 0.01 - 1e-6 * frequency + 1e-6j * (frequency - 333)))
    assert result == pytest.approx(
        {"resistance_ohm": 0.009667, "crossing_hz": 333, "resistance_1khz_ohm": 0.009}
    )
    result = ohmic_result(Spectrum(frequency, 0.01 + 1e-6j * (frequency - 1001)))
    assert result["resistance_ohm"] is None
    assert "higher band" in result["note"]


def test_an_overloaded_burst_gives_no_resistance():
    frequency = np.array(ohmic_tones())
    flags = np.full(len(frequency), PointFlag.OVERLOAD)
    result = ohmic_result(Spectrum(frequency, 0.01 + 1e-6j * (frequency - 333), flags=flags))
    assert (result["resistance_ohm"], result["resistance_1khz_ohm"]) == (None, None)
    assert "overloaded" in result["note"]
