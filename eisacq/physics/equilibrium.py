"""Where the lithium of a parameter set sits in a rested cell, and how the set is sized to a real one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.cell import Cell
from eisacq.errors import InputError
from eisacq.physics.backend import load_pybamm
from eisacq.physics.curves import ELECTRODES, Electrode
from eisacq.physics.parameter_sets import ParameterSet

# Dense at both ends, where potentials are steep.
STOICHIOMETRY = (1 - np.cos(np.linspace(0.002, np.pi - 0.002, 4000))) / 2
# A cell whose window is this near to the set's, at its bottom and top, is taken to be of its chemistry.
SAME_CHEMISTRY_V = (0.75, 0.25)


@dataclass(frozen=True)
class Rating:
    """The cell that a parameter set is scaled to. What is left out is the set's own."""

    capacity_ah: float | None = None
    voltage_v: tuple[float, float] | None = None
    blocks: int = 1

    @classmethod
    def of(cls, cell: Cell, health: float = 1.0) -> "Rating":
        """`health` is the share of its capacity that the cell still has."""
        if cell.capacity is None:
            raise InputError(
                f"`{cell.name}` is a passive network with no capacity, so it has no electrochemical model. "
                "Choose a battery."
            )
        return cls(cell.capacity * health, cell.voltage, cell.blocks)


class _Phase(NamedTuple):
    key: str
    """The name of its initial concentration."""
    most_mol_per_m3: float
    capacity_ah: float
    potential_v: FloatArray

    def stoichiometry(self, potential_v: FloatArray) -> FloatArray:
        return np.asarray(np.interp(-potential_v, -self.potential_v, STOICHIOMETRY))


class _Electrode:
    """Its materials share one potential."""

    def __init__(self, parameter_set: ParameterSet, name: Electrode, symbols: Any) -> None:
        values = parameter_set.values
        self.phases = [
            _phase(values, f"{prefix}Initial concentration in {name} electrode [mol.m-3]", phase)
            for prefix, phase in zip(parameter_set.phases(name), (symbols.prim, symbols.sec), strict=False)
        ]
        self._potential_v = np.unique([phase.potential_v for phase in self.phases])[::-1]
        self.lithium_ah: FloatArray = np.sum(
            [phase.capacity_ah * phase.stoichiometry(self._potential_v) for phase in self.phases], axis=0
        )

    def potential_v(self, lithium_ah: FloatArray) -> FloatArray:
        return np.asarray(np.interp(lithium_ah, self.lithium_ah, self._potential_v))


def _phase(values: Any, key: str, symbols: Any) -> _Phase:
    pybamm = load_pybamm()
    potential = symbols.U(pybamm.Vector(STOICHIOMETRY), symbols.main_param.T_ref)
    with np.errstate(all="ignore"):
        volts = np.ravel(values.evaluate(potential))
    # Fitted potentials may wiggle, or have poles far from where they are used: keep them falling.
    start = np.searchsorted(STOICHIOMETRY, _number(values, symbols.sto_init_av)).clip(1, len(volts) - 1)
    falling = np.r_[np.fmax.accumulate(volts[start::-1])[:0:-1], np.fmin.accumulate(volts[start:])]
    return _Phase(
        key, _number(values, symbols.c_max), _number(values, symbols.Q_init), falling - 1e-9 * STOICHIOMETRY
    )


def _number(values: Any, symbol: Any) -> float:
    return float(np.mean(values.evaluate(symbol)))


class Equilibrium:
    """The real cell is `parallel` of the set's cells, and shows `shift_v + gain × V` for their V.

    For a cell of the set's own chemistry `gain` is the number of blocks, and `shift_v` is zero.
    """

    def __init__(self, parameter_set: ParameterSet, rating: Rating) -> None:
        values = parameter_set.values
        symbols = load_pybamm().LithiumIonParameters(parameter_set.model_options())
        self._negative, self._positive = (
            _Electrode(parameter_set, name, getattr(symbols, name[0])) for name in ELECTRODES
        )
        self._total_ah = _number(values, symbols.Q_Li_particles_init)
        stored_ah = np.unique(np.r_[self._negative.lithium_ah, self._total_ah - self._positive.lithium_ah])
        volts = np.subtract(*self._potentials_v(stored_ah)[::-1])

        own_v = np.array([values["Lower voltage cut-off [V]"], values["Upper voltage cut-off [V]"]])
        wanted_v = own_v * rating.blocks if rating.voltage_v is None else np.array(rating.voltage_v)
        window_v = wanted_v / rating.blocks
        if np.any(np.abs(window_v - own_v) > SAME_CHEMISTRY_V):
            window_v = own_v
        usable = (stored_ah < self._negative.lithium_ah[-1]) & (stored_ah > self._negative.lithium_ah[0])
        window_v = window_v.clip(volts[usable][0], volts[usable][-1])

        self._window_ah = np.interp(window_v, volts, stored_ah)
        own_ah = float(np.ptp(self._window_ah))
        self.capacity_ah = rating.capacity_ah or parameter_set.capacity_ah or own_ah
        self.parallel = self.capacity_ah / own_ah
        self.gain = float(np.ptp(wanted_v) / np.ptp(window_v))
        self.shift_v = float(wanted_v[0] - self.gain * window_v[0])
        self._soc, self._open_circuit_v = (stored_ah - self._window_ah[0]) / own_ah, volts

    def concentrations(self, soc: float) -> dict[str, float]:
        """The initial concentration of each active material, by PyBaMM's name for it."""
        potentials_v = self._potentials_v(self._window_ah[0] + soc * np.diff(self._window_ah))
        return {
            phase.key: phase.most_mol_per_m3 * phase.stoichiometry(potential_v).item()
            for electrode, potential_v in zip((self._negative, self._positive), potentials_v, strict=True)
            for phase in electrode.phases
        }

    def open_circuit_v(self, soc: float) -> float:
        return self.shift_v + self.gain * float(np.interp(soc, self._soc, self._open_circuit_v))

    def soc_at(self, open_circuit_v: float) -> float:
        own_v = (open_circuit_v - self.shift_v) / self.gain
        return float(np.interp(own_v, self._open_circuit_v, self._soc).clip(0, 1))

    def _potentials_v(self, stored_ah: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Of the negative and the positive electrode, when the negative one holds this much lithium."""
        return self._negative.potential_v(stored_ah), self._positive.potential_v(self._total_ah - stored_ah)
