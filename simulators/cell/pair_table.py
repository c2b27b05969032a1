"""The pairs of a circuit as polynomials in the cell's state, so that the circuit need not be fitted at every step.

A patch covers a box of age, cold and emptiness. It is fitted once, at Chebyshev points, and serves every stretch
that stays inside.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from eisacq.arrays import FloatArray

TOLERANCE = 1e-4
"""Of the parameter that changes most within a patch."""
MOST_POINTS = 14
_NOTHING_LEFT = 1e-9


class Span:
    """One side of a box. `rate` is the most that the logarithm of any parameter changes for each unit along it."""

    def __init__(self, low: float, high: float, rate: float) -> None:
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        # The error bound of Chebyshev interpolation, for an exponential.
        reach = rate * abs(self._half) / 2
        enough = (n for n in range(1, MOST_POINTS) if 2 * reach**n / math.factorial(n) < TOLERANCE)
        self.n_points = next(enough, MOST_POINTS)

    @cached_property
    def points(self) -> FloatArray:
        return self._middle + self._half * np.cos(np.linspace(math.pi, 0, self.n_points))

    def powers(self, values: FloatArray) -> FloatArray:
        """A row for each power of the values' place along this side, which runs from -1 to 1."""
        if len(values) == 1:
            return np.array(self.powers_of_one(values.item()))[:, None]
        powers = np.empty((self.n_points, len(values)))
        powers[0], powers[1:] = 1.0, (values - self._middle) / self._half
        for row in range(2, self.n_points):
            powers[row] *= powers[row - 1]
        return powers

    def powers_of_one(self, value: float) -> list[float]:
        place = (value - self._middle) / self._half
        return [place**n for n in range(self.n_points)]


class Patch:
    """`fit` takes a column each of ages, colds and emptinesses, and gives a row of pairs for each such state."""

    def __init__(self, age: Span, cold: Span, emptiness: Span, fit: Callable[..., FloatArray]) -> None:
        self._age, self.cold, self._emptiness = spans = age, cold, emptiness
        states = np.meshgrid(*(span.points for span in spans), indexing="ij")
        by_age, by_cold, by_emptiness = (span.powers(span.points).T for span in spans)
        terms = np.kron(by_age, np.kron(by_cold, by_emptiness))
        coefficients = np.linalg.solve(terms, fit(*(each.reshape(-1, 1) for each in states)))
        self._coefficients = coefficients.reshape(age.n_points, -1)

    def rows(self, age: float, cold: FloatArray, emptiness: FloatArray) -> FloatArray:
        """A row of pairs for each state, or one for all if neither cold nor emptiness matters."""
        if len(coefficients := self._at(age)) == 1:
            return coefficients
        terms = self.cold.powers(cold)[:, None] * self._emptiness.powers(emptiness)
        rows: FloatArray = terms.reshape(len(coefficients), -1).T @ coefficients
        return rows

    def volts_by_cold(
        self, age: float, emptiness: FloatArray, amps: float, departure_a: FloatArray, left: FloatArray
    ) -> FloatArray:
        """The voltage across pairs whose currents are `amps` + `departure_a`·`left`, with a row of `left` for each time.

        The temperature is left open: the result has a row for each of `cold.powers`, and a column for each time.
        """
        ohms = self._at(age)[:, :-1]
        # The fastest pairs have settled before the first time.
        live = slice(int(left[0].searchsorted(_NOTHING_LEFT)), None)
        terms = (ohms[:, live] * departure_a[live]) @ left[:, live].T
        terms += amps * ohms.sum(axis=1, keepdims=True)
        terms = terms.reshape(self.cold.n_points, -1, len(left))
        volts: FloatArray = np.einsum("cet,et->ct", terms, self._emptiness.powers(emptiness))
        return volts

    def _at(self, age: float) -> FloatArray:
        coefficients: FloatArray = np.dot(self._age.powers_of_one(age), self._coefficients)
        return coefficients.reshape(self.cold.n_points * self._emptiness.n_points, -1)
