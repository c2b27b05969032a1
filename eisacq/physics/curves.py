"""Open-circuit curves of a full cell and of its two electrodes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from eisacq.arrays import FloatArray
from eisacq.errors import InputError

Electrode = Literal["negative", "positive"]
ELECTRODES: tuple[Electrode, Electrode] = ("negative", "positive")
FEWEST_POINTS = 10
MOST_KNOTS = 28
KNOT_TOLERANCE_V = 0.5e-3


def _ordered(axis: FloatArray, voltage_v: FloatArray, source: str) -> tuple[FloatArray, FloatArray]:
    """Sorted by the axis, with repeats averaged and gaps left out."""
    known = np.isfinite(axis) & np.isfinite(voltage_v)
    places, index = np.unique(axis[known], return_inverse=True)
    if len(places) < FEWEST_POINTS:
        raise InputError(
            f"{source}: a curve needs at least {FEWEST_POINTS} points of different capacity, "
            f"and this has {len(places)}."
        )
    volts = np.bincount(index, voltage_v[known]) / np.bincount(index)
    if np.ptp(volts) == 0:
        raise InputError(f"{source}: the voltage never changes, so this is not an open-circuit curve.")
    return places, volts


def _rises(voltage_v: FloatArray) -> bool:
    half = len(voltage_v) // 2
    return bool(voltage_v[half:].mean() > voltage_v[:half].mean())


@dataclass(frozen=True, eq=False)
class HalfCell:
    """An electrode's potential against lithium, from its emptiest (0) to its fullest (1) measured state."""

    lithiation: FloatArray
    potential_v: FloatArray
    axis_ends: tuple[float, float] = (0.0, 1.0)
    """What the file's own axis reads at lithiation 0 and 1."""
    source: str = ""

    @classmethod
    def from_points(cls, axis: FloatArray, potential_v: FloatArray, source: str = "") -> "HalfCell":
        """The axis may have any unit and direction: potential always falls as lithium goes in."""
        axis, potential_v = _ordered(axis, potential_v, source)
        if _rises(potential_v):
            axis, potential_v = axis[::-1], potential_v[::-1]
        lithiation = (axis - axis[0]) / (axis[-1] - axis[0])
        return cls(lithiation, potential_v, (float(axis[0]), float(axis[-1])), source)

    def at(self, lithiation: FloatArray) -> FloatArray:
        return np.interp(lithiation, self.lithiation, self.potential_v)

    def on_own_axis(self, lithiation: float) -> float:
        empty, full = self.axis_ends
        return empty + lithiation * (full - empty)

    def knots(self) -> FloatArray:
        """Rows of lithiation and potential, whose monotone cubic is a smooth, falling fit of the curve."""
        falling = isotonic_regression(self.potential_v, increasing=False)
        # One candidate for each level, so that no stretch is flat: a flat potential stores endless charge.
        starts, sizes = falling.blocks[:-1], np.diff(falling.blocks)
        places, volts = np.add.reduceat(self.lithiation, starts) / sizes, falling.x[starts]
        places[[0, -1]] = 0, 1
        chosen = [0, len(places) - 1]
        # On a steep end, a slight shift in capacity explains a large error in potential.
        steepness = np.hypot(1, np.gradient(volts, places) / 5)
        while len(chosen) < MOST_KNOTS:
            error_v = np.abs(PchipInterpolator(places[chosen], volts[chosen])(places) - volts) / steepness
            if error_v.max() < KNOT_TOLERANCE_V:
                break
            chosen = sorted([*chosen, int(error_v.argmax())])
        return np.column_stack([places[chosen], volts[chosen]])


@dataclass(frozen=True, eq=False)
class FullCell:
    """A slow charge or discharge, from its lowest (0) to its highest (1) state of charge."""

    soc: FloatArray
    voltage_v: FloatArray
    capacity: float
    """In Ah if `in_ah`, otherwise the span of the file's own axis."""
    in_ah: bool = True
    source: str = ""
    simulated: bool = False

    @classmethod
    def from_points(
        cls,
        charge: FloatArray,
        voltage_v: FloatArray,
        *,
        in_ah: bool = True,
        source: str = "",
        simulated: bool = False,
    ) -> "FullCell":
        """`charge` may count either way: voltage always rises with the state of charge."""
        charge, voltage_v = _ordered(charge, voltage_v, source)
        if not _rises(voltage_v):
            charge, voltage_v = -charge[::-1], voltage_v[::-1]
        capacity = float(charge[-1] - charge[0])
        return cls((charge - charge[0]) / capacity, voltage_v, capacity, in_ah, source, simulated)

    def thinned(self, count: int) -> tuple[FloatArray, FloatArray]:
        """At most `count` measured points, spread evenly, so that dense logging carries no extra weight."""
        rows = np.unique(np.searchsorted(self.soc, np.linspace(0, 1, count)))
        return self.soc[rows], self.voltage_v[rows]
