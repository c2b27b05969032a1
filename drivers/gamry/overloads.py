"""The flags that a Gamry sets on its samples. A brief one is reported, and a lasting overload trips."""

from collections.abc import Callable

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.errors import SafetyError
from eisacq.spectrum import PointFlag

CURRENT = 0b10000
OVERLOADS = {0b10: "electrometer", 0b100: "control amplifier", CURRENT: "current"}
ANY_OVERLOAD = sum(OVERLOADS)
MEANINGS = {
    0b1: "data rate too fast",
    0b1000: "brief control amplifier overload",
    0b100000: "brief current overload",
    0b1000000: "not settled",
    **{bit: f"{part} overload" for bit, part in OVERLOADS.items()},
}
LASTING_S = 1.5
MOST_SETTLING_SAMPLES = 5
"""Real curves show a current overload on up to this many samples, and then run clean."""


class Overloads:
    """Follows one action's samples, through all of its signals."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._in_a_row = 0
        self._lasting = self._uncleared = 0

    @property
    def latest_was_overloaded(self) -> bool:
        return self._in_a_row > 0

    def note(self, column: FloatArray, period_s: float) -> PointFlag:
        """Take the Overload column of new samples, and return the doubt that it casts on a point."""
        if not column.any():
            self._in_a_row = self._uncleared = 0
            return PointFlag.NONE
        seen = 0
        for bits in np.nan_to_num(column, nan=ANY_OVERLOAD).astype(np.int64).tolist():
            seen |= bits
            self._in_a_row = self._in_a_row + 1 if bits & ANY_OVERLOAD else 0
            allowed = MOST_SETTLING_SAMPLES if bits & ANY_OVERLOAD == CURRENT else 1
            self._uncleared = bits if self._in_a_row > allowed else 0
            if self._in_a_row * period_s >= LASTING_S:
                self._lasting |= self._uncleared
        for place in range(seen.bit_length()):
            if seen >> place & 1:
                meaning = MEANINGS.get(1 << place, f"flag {place + 1} of the Over column")
                self._warn(f"flagged a sample ({meaning}). It is kept, but its values may be wrong.")
        return PointFlag.OVERLOAD if seen & ANY_OVERLOAD else PointFlag.POOR_QUALITY

    def raise_if_lasting(self, is_the_end: bool = False) -> None:
        """At the end of a short signal, one that has not cleared counts as lasting."""
        bits = self._lasting | (self._uncleared if is_the_end else 0)
        if parts := [part for bit, part in OVERLOADS.items() if bits & bit]:
            raise SafetyError(f"{' and '.join(parts)} overload: check the cell's leads")
