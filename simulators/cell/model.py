"""What a cell model provides, under the `eisacq.cell_models` entry point group.

A model knows nothing of clocks, noise, faults or instruments. It describes the whole battery,
all `cell.blocks` of it. Positive current charges.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.cell import Cell
from eisacq.simulation_settings import SimulationSettings

from .time_grid import USUAL_GRID, Grid


@dataclass(frozen=True)
class ConstantCurrent:
    current_a: float


@dataclass(frozen=True)
class ConstantVoltage:
    voltage_v: float
    max_current_a: float
    """Unsigned. While the voltage needs more than this, this is what flows."""


@dataclass(frozen=True, eq=False)
class SampledCurrent:
    current_a: FloatArray
    """One value for each time asked for, joined by straight lines."""


SteadyLoad = ConstantCurrent | ConstantVoltage
Load = SteadyLoad | SampledCurrent
OPEN_CIRCUIT = ConstantCurrent(0.0)


class Conditions(NamedTuple):
    ambient_c: float = 25.0
    extra_ohmic_ohm: float = 0.0
    """How far RΩ is from nominal, for this cell on this day and trial."""
    extra_polarisation_ohm: float = 0.0
    """The same for R_d."""


class Trace(NamedTuple):
    """One value for each time asked for."""

    current_a: FloatArray
    voltage_v: FloatArray
    charge_ah: FloatArray
    """Signed, and counted from the start of the call."""
    temperature_c: FloatArray


Trail = Callable[[int, float], Mapping[str, Any]]
"""Gives the snapshot between two times of an `advance`, from the row of the first and the share of the way."""


class CellModel(ABC):
    """Starts relaxed, at `settings.soc`, `.temperature` and `.age`. Bad settings raise `InputError`."""

    impedance_relaxes: ClassVar[bool] = True
    """Whether its impedance depends on more than charge and temperature, and so changes at rest."""

    def __init__(self, cell: Cell, settings: SimulationSettings) -> None:
        self.cell = cell
        self.settings = settings

    @abstractmethod
    def advance(self, load: Load, times_s: FloatArray, conditions: Conditions) -> Trace:
        """Move on to the last of `times_s`, which are above zero, rise, and count from the present.

        The caller looks ahead, about a hundred times at once, and goes back with `restore`. So a
        load may run far past full or empty: give finite voltages outside the window, never raise.
        """

    def grid(self, load: SteadyLoad) -> Grid:
        """How the times of the next `advance` under this load are best laid out, from the present state."""
        return USUAL_GRID

    def trail(self) -> Trail | None:
        """The states that the last `advance` passed through. A model that keeps them need not be run twice."""
        return None

    def skip(self, load: Load, times_s: FloatArray, conditions: Conditions) -> None:
        """`advance`, where only the state at the end is wanted. A model may have a shorter way there."""
        self.advance(load, times_s, conditions)

    @abstractmethod
    def impedance(self, frequency_hz: FloatArray, conditions: Conditions) -> ComplexArray:
        """The small-signal impedance at the present state."""

    @abstractmethod
    def snapshot(self) -> Mapping[str, Any]:
        """The present state in JSON values. Taken before every `advance`, so it must be cheap."""

    @abstractmethod
    def restore(self, snapshot: Mapping[str, Any]) -> None: ...
