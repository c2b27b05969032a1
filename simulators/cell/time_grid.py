"""The times at which a cell model is worked out. Readings are interpolated between them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.cell import Cell

KNOTS_PER_STRETCH = 100
MOST_KNOTS = 500
"""Enough for a steady current to take a cell from full to empty."""
SHORTEST_STEP_S, LONGEST_STEP_S = 1e-3, 3600.0
LARGEST_SOC_STEP = 0.0025


class Grid(NamedTuple):
    """How a stretch is laid out."""

    n_knots: int = KNOTS_PER_STRETCH
    growth: float = 0.1
    """Each step is longer than the last by this share."""
    coarseness: float = 1.0
    """The longest step, in units of `longest_step_s`."""


USUAL_GRID = Grid()


def longest_step_s(cell: Cell, current_a: float) -> float:
    """The longest step in which this current moves little charge."""
    if not (cell.capacity and current_a):
        return LONGEST_STEP_S
    return min(max(LARGEST_SOC_STEP * cell.capacity * 3600 / abs(current_a), SHORTEST_STEP_S), LONGEST_STEP_S)


@lru_cache(maxsize=32)
def growing_offsets(elapsed_s: float, longest_s: float, grid: Grid = USUAL_GRID) -> FloatArray:
    """One stretch, `elapsed_s` after a change of load. Its steps grow as the transient dies away."""
    steps_s = max(elapsed_s * grid.growth, SHORTEST_STEP_S) * (1 + grid.growth) ** np.arange(grid.n_knots)
    offsets_s: FloatArray = np.minimum(steps_s, longest_s * grid.coarseness).cumsum()
    offsets_s.flags.writeable = False
    return offsets_s


def intervals(times_s: FloatArray) -> FloatArray:
    """From each time to the next, beginning at zero."""
    spans_s = times_s.copy()
    spans_s[1:] -= times_s[:-1]
    return spans_s
