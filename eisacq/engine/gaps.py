"""Records every hole in a cell's readings."""

import math

import numpy as np

from eisacq.actions import Action
from eisacq.arrays import FloatArray
from eisacq.engine.recorder import Recorder
from eisacq.units import format_duration

# Outside a sweep, a reading that is this much later than due leaves a gap.
_LATE_S = 1.5
_SETTING_UP_S = 0.5


class GapWatch:
    def __init__(self, recorder: Recorder, now_s: float, is_resumed: bool) -> None:
        self.heard_s = now_s
        """When the cell was last read, or an action that need not read it ended."""
        self._recorder = recorder
        self._first_s = self._usual_s = math.inf
        # The hole that a resumed run began with lasts until its first reading, even in a sweep.
        self._is_unread = is_resumed
        self._last_heard: tuple[float, FloatArray] = (now_s, np.empty(0))
        self._noted_until_s = -math.inf

    def begin(self, action: Action, max_silence_s: float) -> None:
        self._first_s = self._usual_s = max_silence_s
        if math.isfinite(max_silence_s):
            if action.role == "dc":
                self._usual_s = action.sample_period_s + _LATE_S
            if action.role == "dc" or self._is_unread:
                self._first_s = action.sample_period_s + _LATE_S + _SETTING_UP_S

    def excuse_next(self) -> None:
        """The caller records the hole that the next reading ends."""
        self._first_s = math.inf

    def hear(self, times_s: FloatArray) -> None:
        first_s, last_s = times_s.item(0), times_s.item(-1)
        if first_s - self.heard_s > self._first_s:
            self._note(self.heard_s, first_s)
        if last_s - first_s > self._usual_s:
            for row in np.flatnonzero(np.diff(times_s) > self._usual_s):
                self._note(float(times_s[row]), float(times_s[row + 1]))
        is_excused = self._first_s == math.inf
        self._last_heard = first_s if is_excused else self.heard_s, times_s
        self.heard_s, self._first_s, self._is_unread = last_s, self._usual_s, False

    def note_stall(self) -> None:
        """The process stood still, so the silence before its last readings is a gap, even in a sweep."""
        times_s, self._last_heard = np.append(*self._last_heard), (self.heard_s, np.empty(0))
        for row in np.flatnonzero((np.diff(times_s) > 2 * _LATE_S) & (times_s[1:] > self._noted_until_s)):
            self._note(float(times_s[row]), float(times_s[row + 1]))

    def end(self, action: Action, has_last_reading: bool, now_s: float) -> None:
        """A slow link can take seconds to switch off, and that time belongs to the next hole."""
        if not has_last_reading or action.role == "eis" or action.sample_period_s > _LATE_S:
            self.heard_s = now_s

    def _note(self, from_s: float, to_s: float) -> None:
        self._noted_until_s = to_s
        message = f"The cell was not read for {format_duration(to_s - from_s)}."
        self._recorder.event("gap", message, gap_s=to_s - from_s, from_s=from_s - self._recorder.origin_s)
