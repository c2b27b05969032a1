"""The equivalent-circuit cell: an OCV curve in series with a circuit, and one thermal mass."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.cell import Cell
from eisacq.simulation_settings import SimulationSettings

from .description import describe, ocv_curve
from .flows import Flow, Flows, Start, SteppedCurrent
from .holding import HoldSolver
from .model import (
    OPEN_CIRCUIT,
    CellModel,
    Conditions,
    ConstantCurrent,
    ConstantVoltage,
    Load,
    SampledCurrent,
    SteadyLoad,
    Trace,
    Trail,
)
from .networks import CircuitNetwork, MeasuredNetwork, Pairs
from .relaxation import decay
from .thermal import Warming, cooled_c
from .time_grid import MOST_KNOTS, USUAL_GRID, Grid

NO_PAIRS = Pairs(np.zeros((1, 1)))
PREDICTION_STRIDE = 8
"""A steady load is first predicted at every so many times."""
SETTLED_K, UNDAMPED_PASSES, MOST_PASSES = 0.2, 3, 60
# Above this C-rate a cell warms too much for one stretch to take it from full to empty.
MILD_C_RATE = 2.0
LONG_GRID, REST_GRID = Grid(MOST_KNOTS), Grid(160)
HOLD_GRID = Grid(96, 0.3, 2.0)
"""For the start of a hold. Each time is solved by itself, so they are spread further than usual."""
# While it follows a recording, the heat is worked out with fresh resistances at least this often.
FOLLOW_ROWS, FOLLOW_SOC = 256, 0.01


class EcmModel(CellModel):
    impedance_relaxes = False

    def __init__(self, cell: Cell, settings: SimulationSettings) -> None:
        super().__init__(cell, settings)
        self._description = described = describe(cell, settings)
        self._network = (
            MeasuredNetwork(described, described.measured, cell.blocks)
            if described.measured
            else CircuitNetwork(described)
        )
        self._ocv_soc, self._ocv_v = ocv_curve(cell)
        self._flows = Flows(self._network.time_constants_s, HoldSolver(self._ocv_soc, self._ocv_v))
        self._ocv_slope = np.diff(self._ocv_v) / np.diff(self._ocv_soc)
        self._exact = bool(settings.circuit or settings.parameters)
        # Surface, and with it cooling, grows more slowly than stored energy.
        by_size = 60 / (cell.capacity * cell.voltage[1]) ** (2 / 3) if cell.capacity else 0.0
        self._kelvin_per_watt = by_size if described.heating is None else described.heating

        self._soc, self._temperature_c, self._cycles = settings.soc, settings.temperature, settings.age
        if described.measured and cell.ocv:
            # A cell that holds less than its rating is empty above 0 %.
            self._soc = max(self._soc, cell.ocv[0][0])
        self._current_a = 0.0
        self._levels = np.zeros_like(self._network.time_constants_s)
        self._trail: Trail | None = None

    def advance(self, load: Load | SteppedCurrent, times_s: FloatArray, conditions: Conditions) -> Trace:
        if isinstance(load, ConstantCurrent) and isinstance(self._network, CircuitNetwork):
            return self._advance_in_closed_form(self._network, load.current_a, times_s, conditions)
        # The circuit follows charge and temperature, which follow the circuit: predict, then correct.
        flow = None
        if isinstance(load, SteadyLoad) and load != OPEN_CIRCUIT:
            soc, temperature = self._predict_coarsely(load, times_s, conditions)
        else:
            flow, soc, temperature = self._predict(load, times_s, conditions)
        circuit = self._circuit_along(soc, temperature, conditions)
        if flow is None or (circuit.gains is not None and load != OPEN_CIRCUIT):
            flow = self._flow(load, times_s, circuit)
            soc = self._soc + flow.charge_ah / self._capacity_ah()

        volts = circuit.volts(flow.levels)
        if isinstance(load, SteadyLoad) and load != OPEN_CIRCUIT:
            temperature = self._warming(times_s, conditions)(np.abs(flow.current_a * volts))
        voltage = np.interp(soc, self._ocv_soc, self._ocv_v) + volts
        if isinstance(load, SampledCurrent) and len(times_s) > 1:
            voltage += circuit.inductance_h * np.gradient(flow.current_a, times_s)
        return self._pass_through(
            Trace(flow.current_a, voltage, flow.charge_ah, temperature), soc, flow.levels.__getitem__
        )

    def grid(self, load: SteadyLoad) -> Grid:
        """A circuit has a closed form under a steady current, so many times cost little more than a few."""
        if isinstance(load, ConstantVoltage):
            return USUAL_GRID if 0 < abs(self._current_a) < load.max_current_a else HOLD_GRID
        if not load.current_a:
            return REST_GRID
        is_mild = abs(load.current_a) <= MILD_C_RATE * (self.cell.capacity or math.inf)
        return LONG_GRID if is_mild and not self._description.measured else USUAL_GRID

    def trail(self) -> Trail | None:
        return self._trail

    def skip(self, load: Load, times_s: FloatArray, conditions: Conditions) -> None:
        if load == OPEN_CIRCUIT:  # with no heat, one step is exact
            times_s = times_s[-1:]
        elif isinstance(load, SteadyLoad) or self._description.measured:
            self.advance(load, times_s, conditions)
            return
        # The correction would change only the voltage.
        flow, soc, temperature = self._predict(load, times_s, conditions)
        self._arrive(soc[-1], temperature[-1], flow.current_a[-1], flow.levels[-1])

    def follow(self, durations_s: FloatArray, current_a: FloatArray, ambient_c: float) -> Trace:
        """Carry each current for its duration, and give the state at the end of each."""
        moved_ah = current_a * durations_s / 3600
        travelled = np.cumsum(np.abs(moved_ah)) / self._capacity_ah()
        piece = np.arange(len(current_a)) // FOLLOW_ROWS + travelled // FOLLOW_SOC
        cuts = np.flatnonzero(np.diff(piece)) + 1
        traces = [
            self.advance(SteppedCurrent(amps), np.cumsum(spans_s), Conditions(ambient_c))
            for spans_s, amps in zip(np.split(durations_s, cuts), np.split(current_a, cuts), strict=True)
        ]
        _, voltage_v, _, temperature_c = np.hstack(traces)
        return Trace(current_a, voltage_v, np.cumsum(moved_ah), temperature_c)

    def thermal_mass(self) -> tuple[float, float]:
        """Kelvin above ambient for each watt, and the time constant in seconds."""
        return self._kelvin_per_watt, self._description.thermal_time

    def impedance(self, frequency_hz: FloatArray, conditions: Conditions) -> ComplexArray:
        z_ohm = self._network.impedance(
            frequency_hz, self._soc, self._temperature_c, self._cycles, self._levels, conditions
        )
        if self._exact:
            return z_ohm
        # The slope of the OCV curve is a capacitor in series.
        slope = float(self._ocv_slope[self._ocv_soc[1:-1].searchsorted(self._soc)])
        return z_ohm + slope / (self._capacity_ah() * 3600) / (2j * np.pi * frequency_hz)

    def snapshot(self) -> Mapping[str, Any]:
        return {
            "soc": self._soc,
            "temperature_c": self._temperature_c,
            "cycles": self._cycles,
            "current_a": self._current_a,
            "pairs_a": self._levels.tolist(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._soc, self._temperature_c = snapshot["soc"], snapshot["temperature_c"]
        self._cycles, self._current_a = snapshot["cycles"], snapshot["current_a"]
        self._levels = np.array(snapshot["pairs_a"])

    def _advance_in_closed_form(
        self, network: CircuitNetwork, amps: float, times_s: FloatArray, conditions: Conditions
    ) -> Trace:
        """A circuit under a steady current. Only its temperature has to be found by iteration."""
        charge_ah = times_s * (amps / 3600)
        soc = self._soc + charge_ah / self._capacity_ah()
        left, departure_a = decay(times_s), self._levels - amps
        volts_at = network.relaxing_volts(soc, self._cycles, amps, departure_a, left, conditions)
        celsius = cooled_c(times_s, self._temperature_c, conditions.ambient_c, self._description.thermal_time)
        volts = volts_at(celsius)
        if amps:
            warming = self._warming(times_s, conditions)
            for number in range(MOST_PASSES):
                change = warming(np.abs(amps * volts)) - celsius
                # A cold cell's heat falls so fast as it warms that whole corrections overshoot.
                celsius = celsius + (change if number < UNDAMPED_PASSES else change / 2)
                volts = volts_at(celsius)
                if np.abs(change).max() < SETTLED_K:
                    break
        voltage = np.interp(soc, self._ocv_soc, self._ocv_v) + volts
        trace = Trace(np.full(len(times_s), float(amps)), voltage, charge_ah, celsius)
        return self._pass_through(trace, soc, lambda rows: amps + departure_a * left[rows])

    def _predict(
        self, load: Load | SteppedCurrent, times_s: FloatArray, conditions: Conditions
    ) -> tuple[Flow, FloatArray, FloatArray]:
        """The flow, state of charge and temperature, were the present circuit to stay."""
        if load == OPEN_CIRCUIT:
            flow = self._flow(load, times_s, NO_PAIRS)
            celsius = cooled_c(
                times_s, self._temperature_c, conditions.ambient_c, self._description.thermal_time
            )
        else:
            flow, heat_w = self._flow_as_now(load, times_s, conditions)
            celsius = self._warming(times_s, conditions)(heat_w)
        return flow, self._soc + flow.charge_ah / self._capacity_ah(), celsius

    def _predict_coarsely(
        self, load: SteadyLoad, times_s: FloatArray, conditions: Conditions
    ) -> tuple[FloatArray, FloatArray]:
        """The state of charge and temperature at every time, from a few of them."""
        few_s = times_s[::-PREDICTION_STRIDE][::-1]
        flow, heat_w = self._flow_as_now(load, few_s, conditions)
        heat_w[1:] = (heat_w[1:] + heat_w[:-1]) / 2
        soc, celsius = (
            self._soc + flow.charge_ah / self._capacity_ah(),
            self._warming(few_s, conditions)(heat_w),
        )
        # One complex interpolation does the work of two.
        both = np.concatenate(([complex(self._soc, self._temperature_c)], soc + 1j * celsius))
        both = np.interp(times_s, np.concatenate(([0.0], few_s)), both)
        return both.real, both.imag

    def _flow_as_now(
        self, load: Load | SteppedCurrent, times_s: FloatArray, conditions: Conditions
    ) -> tuple[Flow, FloatArray]:
        """The flow through the present circuit, and its heat."""
        circuit = self._circuit_along(np.array([self._soc]), np.array([self._temperature_c]), conditions)
        flow = self._flow(load, times_s, circuit)
        return flow, np.abs(flow.current_a * circuit.volts(flow.levels))

    def _circuit_along(self, soc: FloatArray, temperature_c: FloatArray, conditions: Conditions) -> Pairs:
        return self._network.pairs(soc, temperature_c, self._cycles, conditions)

    def _pass_through(self, trace: Trace, soc: FloatArray, levels: Callable[[slice], FloatArray]) -> Trace:
        """Move on to the end of the trace, and keep the states on the way. `levels` gives those of some rows."""
        self._trail = partial(_state_between, (self._soc, self._cycles), trace, soc, levels)
        self._arrive(soc[-1], trace.temperature_c[-1], trace.current_a[-1], levels(slice(-1, None))[0])
        return trace

    def _arrive(self, soc: float, temperature_c: float, current_a: float, levels: FloatArray) -> None:
        self._cycles += abs(float(soc) - self._soc) / 2
        self._soc, self._temperature_c = float(soc), float(temperature_c)
        self._current_a, self._levels = float(current_a), levels

    def _capacity_ah(self) -> float:
        left = math.pow(1 - self._description.fade, self._cycles / 100)
        return (self.cell.capacity or math.inf) * left

    def _flow(self, load: Load | SteppedCurrent, times_s: FloatArray, circuit: Pairs) -> Flow:
        start = Start(self._levels, self._current_a, self._soc, self._capacity_ah())
        return self._flows.through(circuit, load, times_s, start)

    def _warming(self, times_s: FloatArray, conditions: Conditions) -> Warming:
        return Warming(times_s, self._temperature_c, conditions.ambient_c, *self.thermal_mass())


def _state_between(
    start: tuple[float, float],
    trace: Trace,
    soc: FloatArray,
    levels: Callable[[slice], FloatArray],
    row: int,
    share: float,
) -> Mapping[str, Any]:
    """Interpolated, as the readings are. `start` is the state of charge and the cycles before the first row."""
    rows = slice(row, row + 2)
    pairs = (
        soc[rows].tolist(),
        trace.temperature_c[rows].tolist(),
        trace.current_a[rows].tolist(),
        levels(rows),
    )
    soc_then, celsius, amps, pairs_a = (before + share * (after - before) for before, after in pairs)
    return {
        "soc": soc_then,
        "temperature_c": celsius,
        "cycles": start[1] + abs(soc_then - start[0]) / 2,
        "current_a": amps,
        "pairs_a": pairs_a.tolist(),
    }
