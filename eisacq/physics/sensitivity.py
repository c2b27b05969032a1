"""Which parameters a spectrum depends on, and which of them it can tell apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.physics.backend import SolverError
from eisacq.physics.dfn import STUDY_FREQUENCIES_HZ, Condition, Dfn
from eisacq.physics.parameters import PARAMETERS
from eisacq.physics.progress import Progress, silent

RELATIVE_STEP = 1e-3
BANDS_HZ = {"overall": (0, math.inf), "high": (1034.1, math.inf), "middle": (4.17, 1034.1), "low": (0, 4.17)}


class Rank(NamedTuple):
    name: str
    own: float
    """|R_kk|: the part of its effect that the parameters ranked above it cannot imitate."""
    total: float
    """The norm of its whole effect."""

    @property
    def separable(self) -> bool:
        """False where `own` is no larger than the error of the finite difference."""
        return self.own > 2 * RELATIVE_STEP * self.total


def stacked(values: ComplexArray) -> FloatArray:
    """Real parts above imaginary ones, as the parameters are real."""
    return np.concatenate([values.real, values.imag])


def rank(jacobian: FloatArray, names: Sequence[str]) -> list[Rank]:
    """By QR with column pivoting. Once the rows run out, the rest follow by their whole effect."""
    triangle, pivots = qr(jacobian, mode="r", pivoting=True)
    totals = np.linalg.norm(jacobian, axis=0)
    owns = np.abs(np.diag(triangle))
    rest = sorted(pivots[len(owns) :], key=lambda column: -totals[column])
    columns = [*zip(pivots, owns, strict=False), *((column, 0.0) for column in rest)]
    return [Rank(names[column], float(own), float(totals[column])) for column, own in columns]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    condition: Condition
    frequency_hz: FloatArray
    z_ohm: ComplexArray
    jacobian_ohm: dict[str, ComplexArray]
    """p·∂Z/∂p, so that the ranking does not depend on the parameters' units."""
    failures: Sequence[str] = ()
    """What could not be solved, and so is left out."""

    def rankings(self) -> dict[str, list[Rank]]:
        """For each of `BANDS_HZ` that holds a frequency."""
        if not self.jacobian_ohm:
            return {}
        matrix = np.column_stack(list(self.jacobian_ohm.values()))
        rows = {
            band: (self.frequency_hz >= low) & (self.frequency_hz < high)
            for band, (low, high) in BANDS_HZ.items()
        }
        names = list(self.jacobian_ohm)
        return {band: rank(stacked(matrix[inside]), names) for band, inside in rows.items() if inside.any()}


def sensitivity(
    dfn: Dfn,
    condition: Condition,
    frequency_hz: FloatArray = STUDY_FREQUENCIES_HZ,
    names: Sequence[str] = tuple(PARAMETERS),
    progress: Progress = silent,
) -> Sensitivity:
    """Forward differences about `condition`."""
    z_ohm = dfn.impedance(frequency_hz, condition)
    values = dfn.values(condition)
    jacobian, failures = {}, []
    for done, name in enumerate(names):
        progress(done, len(names), name)
        step = RELATIVE_STEP if values[name] * (1 + RELATIVE_STEP) < PARAMETERS[name].most else -RELATIVE_STEP
        nudged = condition.changed({name: values[name] * (1 + step)})
        try:
            jacobian[name] = (dfn.impedance(frequency_hz, nudged) - z_ohm) / step
        except SolverError as error:
            failures.append(f"{name}: {error}")
    return Sensitivity(condition, frequency_hz, z_ohm, jacobian, failures)
