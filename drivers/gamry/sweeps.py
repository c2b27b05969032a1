"""Shares a sweep's frequencies between ReadZ and the array signal, and plays the latter."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.errors import InputError, InstrumentError, SafetyError
from eisacq.instrument import EndReason, Sweep
from eisacq.recording import Waveform
from eisacq.signals import sweeper
from eisacq.signals.planner import Constraints, Excitation
from eisacq.spectrum import PointFlag
from eisacq.units import format_si

from . import readz
from .playback import Playback
from .potentiostat import Potentiostat
from .task import MOST_SAMPLES, SHORTEST_PERIOD_S, Report, Task, open_circuit_v, stop_tests

FEWEST_POINTS_PER_CYCLE = 8
PERIOD_TOLERANCE = 1e-4
ARRAY_REACH_HZ = 1 / (SHORTEST_PERIOD_S * FEWEST_POINTS_PER_CYCLE)
ARRAY_BY_CHOICE_HZ = 50.0
"""Above this the array's steps are coarse enough to matter, so sines go to ReadZ."""
READZ_SUPERVISED_HZ = 1 / readz.RAW_SAMPLES_PER_CYCLE
"""Below this, ReadZ would give less than one reading a second."""
# Each sample is taken at the end of a step, which advances the cell's slow response by half of one.
POINTS_PER_CYCLE = {"sine": 1024, "multisine": 128}


class Part(NamedTuple):
    sweep: Sweep
    array: Constraints | None
    """None for ReadZ."""


def parts(sweep: Sweep) -> Iterator[Part]:
    for by_array, group in groupby(sweep.frequencies_hz, lambda frequency: _by_array(sweep, frequency)):
        frequencies = tuple(group)
        stepped = by_array and sweep.method == "sine" and sweep.burst_s is None
        for some in [(frequency,) for frequency in frequencies] if stepped else [frequencies]:
            part = replace(sweep, frequencies_hz=some)
            yield Part(part, _constraints(part) if by_array else None)


def _by_array(sweep: Sweep, frequency_hz: float) -> bool:
    if sweep.burst_s is not None or sweep.shape != "sine":
        return True
    if sweep.method == "multisine" or sweep.precision or sweep.keep_waveforms:
        return frequency_hz <= ARRAY_BY_CHOICE_HZ
    return frequency_hz < READZ_SUPERVISED_HZ


def _constraints(sweep: Sweep) -> Constraints:
    by_rate = math.floor(1 / (SHORTEST_PERIOD_S * max(sweep.frequencies_hz)) + 1e-9)
    density = min(POINTS_PER_CYCLE[sweep.method], by_rate, MOST_SAMPLES // (2 * sweep.cycles))
    # One signal holds only so many samples, so the very slowest points get less than one a second.
    longest_s = max(1.0, 1.01 * max(sweep.cycles, 2) / min(sweep.frequencies_hz) / MOST_SAMPLES)
    return Constraints(
        dwell_s=(SHORTEST_PERIOD_S, longest_s),
        max_table_points=MOST_SAMPLES - 1,
        max_samples=MOST_SAMPLES - 1,
        min_points_per_cycle=max(density, FEWEST_POINTS_PER_CYCLE),
        min_record_s=0.25,
    )


def objections(sweep: Sweep) -> list[str]:
    if _by_array(sweep, highest_hz := max(sweep.frequencies_hz)) and highest_hz > ARRAY_REACH_HZ:
        what = "a burst" if sweep.burst_s is not None else f"a {sweep.shape} wave"
        reach = format_si(ARRAY_REACH_HZ, "Hz")
        return [f"{what} is played as an array signal, which reaches {reach}. Lower the highest frequency."]
    return [text for part, array in parts(sweep) if array for text in sweeper.objections(part, array)]


def duration_s(sweep: Sweep) -> tuple[float, float]:
    spans = [
        sweeper.sweep_duration_s(part, array) if array else readz.duration_s(part)
        for part, array in parts(sweep)
    ]
    return sum(span[0] for span in spans), sum(span[1] for span in spans)


def longest_sample_period_s(sweep: Sweep) -> float:
    return max(array.dwell_s[1] if array else 1.0 for _, array in parts(sweep))


def unattended_s(sweep: Sweep) -> float:
    """A galvanostatic record or point runs out by itself. A voltage stays on, and so does ReadZ's bias."""
    if sweep.mode == "potentiostatic":
        return math.inf
    return max(
        sweeper.sweep_duration_s(part, array)[1] if array else readz.unattended_s(part)
        for part, array in parts(sweep)
    )


def run(pstat: Potentiostat, report: Report, sweep: Sweep) -> Task:
    if max(sweep.frequencies_hz) > 1.001 * (highest_hz := pstat.com.FreqLimitUpper()):
        raise InstrumentError(f"{pstat.label} reaches only {format_si(highest_hz, 'Hz')}. Check `model`.")
    for part, array in parts(sweep):
        if array:
            yield from _run_array(pstat, report, part, array)
        else:
            yield from readz.ReadZSweep(pstat, report, part).run()
    if report.points_left_out == len(sweep.frequencies_hz):
        raise SafetyError("overload or open leads: ReadZ found no impedance at any frequency")
    return EndReason.COMPLETED


def _run_array(pstat: Potentiostat, report: Report, sweep: Sweep, limits: Constraints) -> Iterator[float]:
    analyser = sweeper.Sweeper(sweep, limits)
    flags = PointFlag.NONE
    while excitation := analyser.excitation:
        current_a, voltage_v, playback = yield from _record(pstat, report, sweep, excitation)
        try:
            points, waveforms = analyser.accept(current_a, voltage_v, report.clock.now())
        except InputError as error:
            raise SafetyError(f"its record is unusable, so check the cell's leads: {error}") from error
        flags |= playback.flags
        if abs((stretch := playback.period_s / excitation.dwell_s) - 1) > PERIOD_TOLERANCE:
            report.warn("sampled at another period than was asked for. Its points hold the true frequency.")
            points = [point._replace(frequency_hz=point.frequency_hz / stretch) for point in points]
            waveforms = [_stretched(waveform, stretch) for waveform in waveforms]
        report.points += [point._replace(flags=point.flags | flags) for point in points]
        report.waveforms += [_flagged(waveform, flags) for waveform in waveforms]
    report.overloads.raise_if_lasting(is_the_end=True)


def _stretched(waveform: Waveform, stretch: float) -> Waveform:
    settings = dict(waveform.settings)
    if "records" in settings:
        settings["records"] = [[length, period_s * stretch] for length, period_s in settings["records"]]
    return replace(
        waveform,
        sample_period_s=waveform.sample_period_s * stretch,
        frequencies_hz=tuple(frequency_hz / stretch for frequency_hz in waveform.frequencies_hz),
        settings=settings,
    )


def _flagged(waveform: Waveform, flags: PointFlag) -> Waveform:
    settings = {**waveform.settings, "flags": int(waveform.settings.get("flags", 0) | flags)}
    return replace(waveform, settings=settings) if flags else waveform


def _record(
    pstat: Potentiostat, report: Report, sweep: Sweep, excitation: Excitation
) -> Generator[float, None, tuple[FloatArray, FloatArray, Playback]]:
    rest_v = open_circuit_v(pstat, report, sweep.limits)
    if sweep.mode == "galvanostatic":
        # No stop test: it could leave an abandoned signal on its crest, which left alone ends at zero.
        idle, largest_a, stops = 0.0, abs(sweep.bias) + sweep.peak, {}
    else:
        idle, largest_a = rest_v, sweep.limits.current_a
        stops = stop_tests("I", -largest_a, largest_a)
    pstat.prepare_array(sweep.mode, largest_a, idle, excitation.dwell_s)
    levels = np.tile(excitation.table, excitation.repeats) + sweep.bias + idle
    playback = Playback(pstat, report, sweep.mode, [*levels.tolist(), idle], excitation.dwell_s, stops)
    report.count(0.0, playback.started_s)
    currents, voltages = [], []
    samples_per_reading = max(int(1 / excitation.dwell_s), 1)
    while playback.received < len(levels):
        yield report.due(playback.time_of(len(levels)))
        for time_s, current_a, voltage_v, *_ in playback.blocks(len(levels)):
            for start in range(0, len(time_s), samples_per_reading):
                end = min(start + samples_per_reading, len(time_s))
                report.count(float(current_a[start:end].mean()), float(time_s[end - 1]))
                report.read(current_a[end - 1], voltage_v[end - 1])
            currents.append(current_a)
            voltages.append(voltage_v)
    pstat.cell_off()
    every = slice(None, None, excitation.dwells_per_sample)
    return np.concatenate(currents)[every], np.concatenate(voltages)[every], playback
