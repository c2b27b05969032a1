"""The current that holds a cell at a voltage, found for one time after another."""

import math

import numpy as np

from eisacq.arrays import FloatArray

TOLERANCE_V, MOST_PASSES = 1e-6, 30
LEAST_OHM = 1e-12


class HoldSolver:
    def __init__(self, ocv_soc: FloatArray, ocv_v: FloatArray) -> None:
        slopes = np.diff(ocv_v) / np.diff(ocv_soc)
        self._pieces: list[list[float]] = np.column_stack(
            [ocv_soc[:-1], ocv_soc[1:], ocv_v[:-1], slopes]
        ).tolist()
        self._piece = 0

    def current(self, target_v: float, ohms: float, soc: float, soc_per_a: float) -> float:
        """Solves OCV(`soc` + I·`soc_per_a`) + I·`ohms` = `target_v`."""
        if ohms < LEAST_OHM:
            ohms = LEAST_OHM
        if not soc_per_a:
            return target_v / ohms
        # The answer mostly lies on the same piece of the OCV curve as the last one did.
        moved = 0
        while True:
            left_soc, right_soc, left_v, slope = self._pieces[self._piece]
            amps = (target_v - left_v - slope * (soc - left_soc)) / (ohms + slope * soc_per_a)
            if left_soc <= (reached := soc + amps * soc_per_a) <= right_soc:
                return amps
            way = 1 if reached > right_soc else -1
            if way == -moved or not 0 <= self._piece + way < len(self._pieces):
                return ((right_soc if way > 0 else left_soc) - soc) / soc_per_a
            self._piece, moved = self._piece + way, way

    def kinetic_current(
        self,
        target_v: float,
        ohms: float,
        soc: float,
        soc_per_a: float,
        held_v: float,
        transfer_ohm: float,
        tafel_v: float,
    ) -> float:
        """`current`, where `held_v` + I·`transfer_ohm` of the voltage follows Butler-Volmer's law.

        Newton's method starts where that law is steepest, so it never overshoots.
        """
        linear_v = 0.0
        for _ in range(MOST_PASSES):
            loss = 1 - 1 / math.hypot(1, linear_v / tafel_v)
            offset_v = tafel_v * math.asinh(linear_v / tafel_v) - linear_v + loss * (linear_v - held_v)
            amps = self.current(target_v - offset_v, ohms - loss * transfer_ohm, soc, soc_per_a)
            before_v, linear_v = linear_v, held_v + amps * transfer_ohm
            # The error of a pass is under the square of its step, over `tafel_v`.
            if (linear_v - before_v) ** 2 < TOLERANCE_V * tafel_v:
                break
        return amps
