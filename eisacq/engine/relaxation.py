"""Says when a resting cell's voltage has settled."""

import numpy as np

from eisacq.instrument import Poll

_CHECK_EVERY_S = 10.0
# The slope is fitted over the time in which the threshold moves the voltage by well over its noise.
_RESOLVED_V = 0.2e-3
_WINDOW_S = (60.0, 1800.0)


class Relaxation:
    """Checked at fixed times, so that the answer does not depend on how the readings are batched."""

    def __init__(self, volts_per_second: float, now_s: float, earliest_s: float) -> None:
        self._threshold = volts_per_second
        self._window_s = float(np.clip(_RESOLVED_V / volts_per_second, *_WINDOW_S))
        self._due_s = max(earliest_s, now_s + self._window_s)
        self._time_s = self._voltage_v = np.empty(0)
        self.settled = False

    def watch(self, poll: Poll) -> None:
        if poll.readings is not None:
            time_s = np.concatenate([self._time_s, poll.readings.time_s])
            recent = time_s >= time_s[-1] - self._window_s
            self._time_s = time_s[recent]
            self._voltage_v = np.concatenate([self._voltage_v, poll.readings.voltage_v])[recent]

    def seconds_left(self, now_s: float) -> float:
        """Zero once settled; otherwise the time to the next check."""
        if now_s >= self._due_s - 1e-3:
            self._due_s += _CHECK_EVERY_S
            self.settled = len(self._time_s) > 2 and abs(self._slope()) <= self._threshold
        return 0.0 if self.settled else max(self._due_s - now_s, 1e-3)

    def _slope(self) -> float:
        centred = self._time_s - self._time_s.mean()
        return float(centred @ (self._voltage_v - self._voltage_v.mean()) / (centred @ centred))
