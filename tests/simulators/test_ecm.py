import json

import numpy as np
import pytest

from eisacq.cell import Cell
from eisacq.circuit import Circuit
from eisacq.errors import InputError
from eisacq.simulation_settings import SimulationSettings
from eisacq_simulators.cell.ecm import EcmModel
from eisacq_simulators.cell.model import (
    OPEN_CIRCUIT,
    Conditions,
    ConstantCurrent,
    ConstantVoltage,
    SampledCurrent,
)

ROOM = Conditions()
BASELINE = {"L0": 4e-6, "R0": 0.5, "R1": 0.3, "C1": 0.2, "R2": 0.5, "C2": 100, "W1": 0.005}
CIRCUITS = [
    ("ar-ecm", BASELINE),
    ("L0-R0-p(R1,C1)", {"L0": 4e-7, "R0": 0.012, "R1": 0.005, "C1": 0.4}),
    ("R0-p(R1,CPE1)-Wo1", {"R0": 0.01, "R1": 0.02, "CPE1_0": 2, "CPE1_1": 0.7, "Wo1_0": 0.03, "Wo1_1": 90}),
    ("p(R1,C1)", {"R1": 1e9, "C1": 1e-12}),
]
PASSIVE = Cell.model_validate({"voltage": ["-5 V", "5 V"], "max_current": "1 A"})


def driven_impedance(model, frequency_hz, peak_a, cycles=24, per_cycle=100):
    """Drives a sine through the time domain, and fits its last cycles with a trend."""
    times = np.arange(1, cycles * per_cycle + 1) / per_cycle / frequency_hz
    phase = 2 * np.pi * frequency_hz * times
    volts = model.advance(SampledCurrent(peak_a * np.sin(phase)), times, ROOM).voltage_v
    late = slice(-4 * per_cycle - 1, -1)
    design = np.column_stack([np.sin(phase), np.cos(phase), *((times / times[-1]) ** n for n in range(3))])
    sine, cosine, *_ = np.linalg.lstsq(design[late], volts[late], rcond=None)[0]
    return (sine + 1j * cosine) / peak_a


@pytest.mark.parametrize("frequency_hz", [1e-4, 0.01, 1, 100, 1e4])
@pytest.mark.parametrize(
    ("name", "peak_a"), [("molicel-p42a", 0.01), ("module-8s5p", 1), ("dummy-cell", 1e-6)]
)
def test_a_sine_in_the_time_domain_agrees_with_the_impedance(built_in_cell, name, peak_a, frequency_hz):
    model = EcmModel(built_in_cell(name), SimulationSettings(soc="55 %"))
    expected = model.impedance(np.array([frequency_hz]), ROOM)[0]
    assert driven_impedance(model, frequency_hz, peak_a) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("frequency_hz", [0.001, 0.3, 200])
@pytest.mark.parametrize(("circuit", "parameters"), CIRCUITS)
def test_any_circuit_has_a_time_response(circuit, parameters, frequency_hz):
    model = EcmModel(PASSIVE, SimulationSettings(circuit=circuit, parameters=parameters))
    expected = Circuit.parse(circuit).impedance([frequency_hz], parameters)[0]
    assert driven_impedance(model, frequency_hz, 1e-9) == pytest.approx(expected, rel=0.005)


def test_a_step_follows_the_textbook_response_of_an_arc_and_a_warburg():
    parameters = {"R0": 0.01, "R1": 0.02, "C1": 35.0, "W1": 0.002}
    model = EcmModel(PASSIVE, SimulationSettings(circuit="R0-p(R1,C1)-W1", parameters=parameters))
    t = np.geomspace(1e-3, 1e5, 40)
    expected = 0.01 + 0.02 * (1 - np.exp(-t / 0.7)) + 0.002 * np.sqrt(8 * t / np.pi)
    assert model.advance(ConstantCurrent(1.0), t, ROOM).voltage_v == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("circuit", "parameters"), CIRCUITS)
def test_a_fixed_circuit_is_measured_exactly_even_straight_after_a_discharge(bench, circuit, parameters):
    rig = bench(noise=False, soc="50 %", circuit=circuit, parameters=parameters)
    rig.current(-1e-10 if "R0" not in parameters else -0.2, 600)
    frequencies = np.logspace(4, -2, 13)
    measured = rig.sweep(frequencies, rms=1e-11).z
    assert measured == pytest.approx(Circuit.parse(circuit).impedance(frequencies, parameters), rel=1e-9)


def test_resistance_follows_temperature_charge_and_age(built_in_cell):
    def arcs(**settings):
        model = EcmModel(built_in_cell("molicel-p42a"), SimulationSettings.model_validate(settings))
        return model.impedance(np.array([2.0]), ROOM)[0].real

    reference = arcs(soc="50 %")
    assert arcs(soc="50 %", temperature="15 °C") > 1.3 * reference
    assert arcs(soc="5 %") > 1.15 * reference
    assert arcs(soc="50 %", age=500) > 1.1 * reference


def test_a_snapshot_survives_json(built_in_cell):
    first, second = (EcmModel(built_in_cell("molicel-p42a"), SimulationSettings()) for _ in range(2))
    times = np.arange(1.0, 60.0)
    first.advance(ConstantCurrent(-8.0), times, ROOM)
    second.restore(json.loads(json.dumps(first.snapshot())))
    assert np.array_equal(*(model.advance(ConstantCurrent(0.0), times, ROOM) for model in (first, second)))


@pytest.mark.parametrize(
    ("simulation", "message"),
    [
        ({"circuit": "R0-p(R1,C1)", "parameters": {"R0": 1}}, "needs a value for R1, C1"),
        ({"circuit": "R0", "parameters": {"R0": 1, "R9": 1}}, "no parameter `R9`"),
        ({"circuit": "ar-ecm"}, "needs a value for L0"),
        ({"parameters": {"R0": 1}}, "needs a value for L0"),
        ({"circuit": "R0", "parameters": {"R0": -1}}, "R0 cannot be negative"),
        ({"circuit": "R0-C1", "parameters": {"R0": 1, "C1": 0}}, "no finite impedance"),
        ({"circuit": "R0-X1", "parameters": {"R0": 1}}, "no element `X`"),
    ],
)
def test_a_bad_circuit_is_refused(bench, simulation, message):
    with pytest.raises(InputError, match=message):
        bench(**simulation)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": {"coolin": {}}}, "Did you mean `cooling`"),
        ({"model": {"noise": "8"}}, "model.noise"),
        ({"model": {"ageing": {"R7": "1.1"}}}, "no parameter `R7`"),
        ({"ocv": ((0.0, 4.0), (1.0, 3.0))}, "rising"),
    ],
)
def test_a_bad_cell_is_refused(bench, built_in_cell, change, message):
    with pytest.raises(InputError, match=message):
        bench(built_in_cell("molicel-p42a").model_copy(update=change))


@pytest.mark.parametrize("load", [OPEN_CIRCUIT, ConstantCurrent(-4), ConstantVoltage(3.9, 2)])
def test_skipping_ends_in_the_same_state_as_advancing(built_in_cell, load):
    times = np.geomspace(1e-3, 600, 100)
    advanced, skipped = (
        EcmModel(built_in_cell("molicel-p42a"), SimulationSettings(soc="55 %")) for _ in "ab"
    )
    for model in (advanced, skipped):
        model.advance(ConstantCurrent(-8), times / 2, ROOM)
    advanced.advance(load, times, ROOM)
    skipped.skip(load, times, ROOM)
    for name, value in advanced.snapshot().items():
        assert skipped.snapshot()[name] == pytest.approx(value, rel=1e-12), name


@pytest.mark.parametrize(("celsius", "c_rate"), [(-30, 0.5), (-10, 2), (25, 2)])
def test_one_long_stretch_agrees_with_many_short_ones(built_in_cell, celsius, c_rate):
    cell = built_in_cell("samsung-18650")
    settings = SimulationSettings.model_validate({"soc": "90 %", "temperature": f"{celsius} °C"})
    load, air = ConstantCurrent(-c_rate * cell.capacity), Conditions(celsius)
    times_s = np.arange(1, 501) * 6 / c_rate
    whole, model = EcmModel(cell, settings).advance(load, times_s, air), EcmModel(cell, settings)
    _, volts, _, temperatures = np.hstack([model.advance(load, times_s[:5], air) for _ in range(100)])
    assert whole.temperature_c == pytest.approx(temperatures, abs=0.2)
    assert whole.voltage_v[-1] == pytest.approx(volts[-1], abs=0.02)
