"""One thermal mass, which the cell's losses warm and the air cools."""

import numpy as np

from eisacq.arrays import FloatArray

from .time_grid import intervals

HOTTEST_C = 300.0
LARGEST_EXPONENT = 600.0


class Warming:
    """The temperature over one stretch, for whatever heat is made in it."""

    def __init__(
        self,
        times_s: FloatArray,
        start_c: float,
        ambient_c: float,
        kelvin_per_watt: float,
        time_constant_s: float,
    ) -> None:
        self.start_c, self.ambient_c, self._kelvin_per_watt = start_c, ambient_c, kelvin_per_watt
        self._spans = times_s / time_constant_s
        self._shares = -np.expm1(-intervals(self._spans))
        self._growth = np.exp(self._spans) if self._spans[-1] < LARGEST_EXPONENT else None

    def __call__(self, heat_w: FloatArray) -> FloatArray:
        """Each heat is made steadily up to its time."""
        steady_c = np.minimum(self.ambient_c + self._kelvin_per_watt * heat_w, HOTTEST_C)
        if (growth := self._growth) is not None:
            rises = ((steady_c - self.start_c) * self._shares * growth).cumsum()
            warmed: FloatArray = self.start_c + rises / growth
            return warmed
        celsius, temperatures = self.start_c, []
        for steady, share in zip(steady_c.tolist(), self._shares.tolist(), strict=True):
            celsius += (steady - celsius) * share
            temperatures.append(celsius)
        return np.array(temperatures)


def cooled_c(times_s: FloatArray, start_c: float, ambient_c: float, time_constant_s: float) -> FloatArray:
    """The temperature of a cell that makes no heat."""
    return start_c + (start_c - ambient_c) * np.expm1(times_s / -time_constant_s)
