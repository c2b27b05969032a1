import io
from datetime import datetime, timedelta

import numpy as np
import pytest

from eisacq.formats import waveform_table
from eisacq.signals.extraction import extract_tones
from eisacq.signals.generators import multisine, schroeder_phases, shape_at
from eisacq.signals.spool import Block
from eisacq.signals.stream import Stream
from eisacq.spectrum import PointFlag

TIME_S = np.arange(430) / 10


def spectrum(outcome):
    assert outcome.status == 0, outcome.err
    rows = np.atleast_1d(np.genfromtxt(io.StringIO(outcome.out), delimiter=",", names=True))
    return rows["frequency_hz"], rows["z_real_ohm"] + 1j * rows["z_imag_ohm"]


def tones_in(*columns, frequencies_hz=()):
    (tones,) = extract_tones([Block(*columns)], frequencies_hz).sweeps
    return tones


def write(path, header, *columns, separator=","):
    lines = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    path.write_text("\n".join([header, *lines, ""]), encoding="utf-8")
    return path


@pytest.mark.parametrize(("number", "fitted"), [(1, 14.93 - 7.71j), (5, 15.41 - 7.44j), (8, 15.81 - 9.40j)])
def test_real_records(cli, data, number, fitted):
    frequency, z = spectrum(cli("extract", data / "waveforms" / f"lfp_cosine_{number}.csv"))
    assert frequency == pytest.approx([0.01], rel=1e-3)
    assert z * 1e3 == pytest.approx([fitted], rel=0.015)


def stamps(start, pattern):
    return [(start + timedelta(seconds=t)).strftime(pattern) for t in TIME_S]


LAYOUTS = {
    "units and order": lambda i, v: ("U/mV,I/mA,t/ms", v * 1e3, i * 1e3, TIME_S * 1e3),
    "long names": lambda i, v: ("Elapsed time,Cell current (A),Cell voltage (V)", TIME_S, i, v),
    "no header": lambda i, v: ("", TIME_S, v, i),
    "newest first": lambda i, v: ("time,current,voltage", TIME_S[::-1], i[::-1], v[::-1]),
    "discharge positive": lambda i, v: ("time,current,voltage", TIME_S, -i, v),
    "dates": lambda i, v: ("Date Time,I,V", stamps(datetime(2024, 3, 1), "%Y-%m-%d %H:%M:%S.%f"), i, v),
    "whole seconds": lambda i, v: ("Date Time,I,V", stamps(datetime(2024, 3, 1), "%d.%m.%Y %H:%M:%S"), i, v),
    "midnight": lambda i, v: ("Time,I,V", stamps(datetime(2024, 3, 1, 23, 59, 40), "%H:%M:%S.%f"), i, v),
    "date and time": lambda i, v: (
        "Date,Time,I,V",
        stamps(datetime(2024, 3, 1, 23, 59, 40), "%Y-%m-%d,%H:%M:%S.%f"),
        i,
        v,
    ),
    "twelve hours": lambda i, v: (
        "Time,I,V",
        stamps(datetime(2024, 3, 1, 12, 59, 40), "%I:%M:%S.%f %p"),
        i,
        v,
    ),
    "epoch in ms": lambda i, v: ("timestamp,current,voltage", 1.7e12 + TIME_S * 1e3, i, v),
    "keysight": lambda i, v: ("x-axis,1,2\nsecond,Volt,Ampere", TIME_S - 20, v, i),
    "tektronix": lambda i, v: ("Model,MSO54\nVertical Units,V,A\nTIME,CH1,CH2", TIME_S, v, i),
    "picoscope": lambda i, v: ("Time,Channel A,Channel B\n(ms),(V),(mA)\n", TIME_S * 1e3, v, i * 1e3),
    "rigol": lambda i, v: ("X,CH1,CH2,Start,Increment\nSequence,Volt,Ampere,-2,1e-1", range(430), v, i),
    "step time": lambda i, v: ("Time,Total Time,Current(mA),Voltage(V)", TIME_S % 20, TIME_S, i * 1e3, v),
    "set and measured": lambda i, v: ("t,Set current,Measured current,Cell (V)", TIME_S, 2 * i, i, v),
    "maccor": lambda i, v: ("Test (Sec),Amps,Volts,State", TIME_S, abs(i), v, np.where(i < 0, "D", "C")),
    "overrange": lambda i, v: ("t,i,v", TIME_S, np.where(TIME_S == 7, 9.9e37, i), v),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(cli, cell, tmp_path, layout):
    frequency, z = spectrum(
        cli("extract", write(tmp_path / "a.csv", *LAYOUTS[layout](*cell.at(TIME_S, {0.37: 1}))))
    )
    assert frequency == pytest.approx([0.37], rel=1e-5)
    assert z == pytest.approx(cell.z(frequency), rel=1e-5)


def test_a_shunt_and_titles_that_keep_the_files_units(cli, cell, tmp_path):
    current, voltage = cell.at(TIME_S, {0.37: 1})
    path = write(tmp_path / "a.csv", "Time (ms),CH1 (V),CH2 (mV)", TIME_S * 1e3, voltage, current * 50)
    named = ("extract", path, "--columns", "time,voltage,current")
    assert "Give --shunt" in cli(*named).err
    assert spectrum(cli(*named, "--shunt", "50 mohm"))[1] == pytest.approx([cell.z(0.37)], rel=1e-5)


def in_turn(cell, rng, frequencies_hz, rest_s):
    """Four cycles of each, at a rate of its own."""
    parts, start_s = [], 0
    for frequency in frequencies_hz:
        rest = np.arange(0, rest_s, 0.05)
        time_s = np.arange(160) / 40 / frequency
        parts += [(start_s + rest, 0 * rest, 3.7 + 0 * rest)]
        parts += [(start_s + rest_s + time_s, *cell.at(time_s, {frequency: 1}))]
        start_s += rest_s + 4 / frequency
    time_s, current, voltage = np.hstack(parts)
    return time_s, current + rng.normal(0, 1e-4, len(time_s)), voltage


@pytest.mark.parametrize("rest_s", [0, 3])
def test_frequencies_in_turn(cell, rng, rest_s):
    frequencies = np.geomspace(10, 0.1, 7)
    record = in_turn(cell, rng, frequencies, rest_s)
    tones = tones_in(*record)
    assert sorted(tone.frequency_hz for tone in tones) == pytest.approx(frequencies[::-1], rel=1e-3)
    assert max(map(cell.error, tones)) < 1e-3
    (tone,) = tones_in(*record, frequencies_hz=[1])
    assert cell.error(tone) < 1e-3


def test_a_frequency_that_comes_again_begins_another_spectrum(cell, rng):
    sweeps = extract_tones([Block(*in_turn(cell, rng, [5, 1, 5, 1], 3))]).sweeps
    assert [sorted(round(tone.frequency_hz, 2) for tone in tones) for tones in sweeps] == [[1, 5], [1, 5]]


def test_lost_rows_do_not_split_a_record(cell):
    time_s = np.delete(TIME_S, slice(150, 260))
    (tone,) = tones_in(time_s, *cell.at(time_s, {0.77: 1}))
    assert cell.error(tone) < 1e-6


def test_a_gliding_multisine_is_not_taken_for_frequencies_in_turn(cell, rng):
    time_s, frequencies = np.arange(1500) / 300, np.arange(2, 32)
    current = np.cos(2 * np.pi * np.outer(time_s, frequencies) + schroeder_phases(30)).sum(axis=1)
    tones = tones_in(time_s, current + rng.normal(0, 0.15, 1500), cell.response(current, 1 / 300))
    assert sorted(tone.frequency_hz for tone in tones) == pytest.approx(frequencies, rel=2e-3)


def test_a_tone_on_a_decaying_bias(cell):
    current, voltage = cell.at(TIME_S, {0.37: 0.2})
    bias = 3 * np.exp(-TIME_S / 15) - 5
    (tone,) = tones_in(TIME_S, current + bias, voltage + 0.02 * bias)
    assert cell.error(tone) < 1e-3


@pytest.mark.parametrize("level", [0.4, 0.7])
def test_the_harmonics_of_a_clipped_sensor_are_no_tones(cell, level):
    current, voltage = cell.at(TIME_S, {0.17: 1})
    (tone,) = tones_in(TIME_S, current.clip(-level, level), voltage)
    assert tone.flags == PointFlag.CLIPPED | PointFlag.REPAIRED
    assert cell.error(tone) < 1e-3


@pytest.mark.parametrize("shape", ["square", "sawtooth"])
def test_edges_are_no_spikes(rng, shape):
    time_s = np.arange(3000) / 700
    current = shape_at(shape, 1.37 * time_s + 0.1)
    voltage = 3.7 + 0.01 * current + rng.normal(0, 1e-6, 3000)
    assert tones_in(time_s, current, voltage, frequencies_hz=[1.37])[0].flags == PointFlag.NONE
    voltage[1000] += 0.5
    (tone,) = tones_in(time_s, current, voltage, frequencies_hz=[1.37])
    assert tone.flags == PointFlag.REPAIRED
    assert tone.z_ohm == pytest.approx(0.01, rel=1e-3)


def test_tones_come_strongest_first_or_as_asked(cli, cell, rng, tmp_path):
    time_s = np.sort(rng.uniform(0, 43, 3000))
    path = write(
        tmp_path / "a.csv", "time,current,voltage", time_s, *cell.at(time_s, {0.2: 0.3, 1.37: 1, 3.1: 0.5})
    )
    frequency, z = spectrum(cli("extract", path))
    assert frequency == pytest.approx([1.37, 3.1, 0.2], rel=1e-5)
    assert z == pytest.approx(cell.z(frequency), rel=1e-4)
    assert spectrum(cli("extract", path, "--frequency", "200 mHz"))[1] == pytest.approx(
        [cell.z(0.2)], rel=1e-4
    )
    assert "no tone at 2 Hz" in cli("extract", path, "--frequency", "2").err


@pytest.mark.parametrize("shape", ["square", "triangle", "sawtooth"])
def test_a_shape_gives_its_harmonics(cell, rng, shape):
    current, voltage, period_s = cell.record(shape, cycles=6, points=100)
    record = (np.arange(600) * period_s, current, voltage + rng.normal(0, 1e-6, 600))
    tones = tones_in(*(row[:537] for row in record))
    assert [tone.frequency_hz for tone in tones[:2]] == pytest.approx(
        [1, 2 if shape == "sawtooth" else 3], rel=1e-3
    )
    assert max(map(cell.error, tones[:3])) < 2e-3


def test_a_multisine_with_neighbouring_tones(cell):
    bins = np.rint(4 * np.logspace(0, 1.5, 16)).astype(int)
    current = multisine(bins, 1.0, 2000)
    tones = tones_in(np.arange(2000) / 100, current, cell.response(current, 0.01))
    assert sorted(tone.frequency_hz for tone in tones) == pytest.approx(bins / 20, rel=1e-4)
    assert max(map(cell.error, tones)) < 1e-4


@pytest.mark.parametrize("bias", [0, -3])
def test_rests_around_the_excitation_are_left_out(cell, bias):
    current, voltage = cell.at(TIME_S, {0.37: 1})
    rows = np.pad(current + bias, 300), np.pad(voltage + 0.02 * bias, 300, constant_values=3.7)
    (tone,) = tones_in(np.arange(1030) / 10, *rows)
    assert cell.error(tone) < 1e-4


def test_a_long_record_in_pieces(cli, cell, tmp_path, monkeypatch):
    monkeypatch.setattr(waveform_table, "PIECE_BYTES", 1 << 19)
    time_s = np.arange(70_000) / 1000
    current, voltage = cell.at(time_s, {0.05: 1, 2.0: 0.7, 130.0: 0.4})
    path = write(tmp_path / "a.csv", "time,current,voltage", time_s, current.round(7), voltage.round(9))
    frequency, z = spectrum(cli("extract", path))
    assert frequency == pytest.approx([0.05, 2, 130], rel=1e-4)
    assert z == pytest.approx(cell.z(frequency), rel=1e-3)
    path.write_text(path.read_text().replace("\n60.0,", "\n60.0,x"))
    assert "a.csv:60002:" in cli("extract", path).err


def test_a_long_clipped_record_is_repaired(cell):
    time_s = np.arange(100_000) / 1000
    current, voltage = cell.at(time_s, {0.2: 1})
    (tone,) = tones_in(time_s, current, voltage.clip(3.685, 3.715))
    assert tone.flags & PointFlag.CLIPPED
    assert cell.error(tone) < 1e-3


def test_a_stream_does_not_depend_on_its_blocks(cell):
    current, voltage = cell.at(np.arange(150_000) / 1e4, {3.3: 1, 1234.5: 1})
    results = []
    for length in (150_000, 7001):
        stream = Stream([3.3, 1234.5], 1e-4)
        for start in range(0, len(current), length):
            stream.feed(current[start : start + length], voltage[start : start + length])
        results.append(stream.finish())
    assert results[0] == results[1]
    assert max(map(cell.error, results[0])) < 1e-4
    assert [tone.amplitude_rms for tone in results[0]] == pytest.approx([0.5**0.5] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("header", "time_s", "current", "complaint"),
    [
        ("time,current,voltage", TIME_S, np.ones(430), "no periodic signal"),
        ("time,current,voltage", TIME_S, np.random.default_rng(0).normal(size=430), "no periodic signal"),
        ("time,current,voltage", TIME_S, 1.0 * (TIME_S > 9), "no periodic signal"),
        ("time,current,voltage", TIME_S, np.full(430, np.nan), "current's column holds no values"),
        ("time,x,voltage", TIME_S, np.sin(TIME_S), "which column is the current"),
        ("time,current,voltage", TIME_S % 25, np.sin(TIME_S), "a.csv:252: the time runs back"),
        ("time,current,voltage", TIME_S * 0, np.sin(TIME_S), "never advances"),
        ("time,current,voltage", TIME_S, np.sin(TIME_S), "does not answer"),
    ],
)
def test_unusable_records_are_explained(cli, tmp_path, header, time_s, current, complaint):
    outcome = cli("extract", write(tmp_path / "a.csv", header, time_s, current, np.full(430, 3.7)))
    assert outcome.status == 2
    assert complaint in outcome.err


def test_stamps_too_coarse_to_spread_are_refused(cli, tmp_path):
    current = np.sin(2 * np.pi * TIME_S)
    path = write(tmp_path / "record.csv", "time,current,voltage", TIME_S // 30, current, 3.7 + current / 50)
    outcome = cli("extract", path)
    assert outcome.status == 2
    assert "--sample-rate" in outcome.err
