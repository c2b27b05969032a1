"""Open circuit, constant current and constant voltage.

A Gamry has no watchdog, and is taken to keep its last level when a signal ends or is stopped. So a
current is applied as a chain of leases: short signals that end at zero, each replaced before it does.
"""

import math
from collections import deque
from collections.abc import Generator

from eisacq.instrument import Action, EndReason, HoldCurrent, HoldVoltage, Rest

from .potentiostat import Potentiostat
from .task import SHORTEST_PERIOD_S, Playback, Report, Task, open_circuit_v, stop_tests

LEASE_S = (1.0, 20.0)
FIRST_LEASE_S = 3.0
LEASE_SHARE = 0.125
"""Of the time that the voltage would take to reach its limit at the present rate, which a knee multiplies."""
STOP_TEST_BEYOND_S = 400.0
"""A stop test keeps an abandoned signal from reaching zero, so none is set with the limit any nearer."""
VOLTAGE_SIGNAL_S = 600.0
RAMP_S, RAMP_STEPS = 2.0, 25
CURRENT_TOLERANCE = 1.02


def rest(pstat: Potentiostat, report: Report, action: Rest) -> Task:
    pstat.widest_voltage_range()
    end_s = report.clock.now() + action.duration_s
    while True:
        yield end_s
        now_s = report.clock.now()
        report.count(0.0, now_s)
        report.read(0.0, pstat.com.MeasureV())
        if now_s >= end_s:
            return EndReason.DURATION


def _period_s(action: Action) -> float:
    return min(max(action.sample_period_s, 0.01), 1.0)


def _even_steps(length_s: float, action: Action, fewest: int = 1) -> tuple[int, float]:
    """How many samples make up exactly `length_s`, and their period."""
    count = max(math.ceil(length_s / _period_s(action) - 1e-6), fewest)
    return count, max(length_s / count, SHORTEST_PERIOD_S)


class CurrentHold:
    def __init__(self, pstat: Potentiostat, report: Report, action: HoldCurrent) -> None:
        self._pstat = pstat
        self._report = report
        self._action = action
        self._sign = math.copysign(1.0, action.current_a)
        self._end_s = report.clock.now() + action.duration_s
        self._trend: deque[tuple[float, float]] = deque(maxlen=4)
        self._current_a = 0.0
        self._voltage_v = math.nan

    def run(self) -> Task:
        self._pstat.prepare_array("galvanostatic", abs(self._action.current_a), 0.0, _period_s(self._action))
        while True:
            if end_reason := (yield from self._lease()):
                return end_reason

    def _lease(self) -> Generator[float, None, EndReason | None]:
        report, action = self._report, self._action
        report.count(self._current_a, report.clock.now())
        left_s, end_reason = self._time_left()
        if left_s <= 0:
            report.read(self._current_a, self._voltage_v)
            return end_reason
        lease_s, stops = self._terms()
        is_last = left_s <= lease_s
        # A lease is replaced halfway, which takes two samples.
        count, period_s = _even_steps(min(left_s, lease_s), action, fewest=1 if is_last else 2)
        levels = [float(action.current_a)] * count + [0.0]
        playback = Playback(self._pstat, report, "galvanostatic", levels, period_s, stops)
        report.count(self._current_a, playback.started_s)
        needed = count if is_last else max(count // 2, 1)
        while playback.received < needed:
            yield report.due(playback.time_of(needed))
            if self._take(playback, count if is_last else count + 1):
                return EndReason.VOLTAGE
        return end_reason if is_last else None

    def _take(self, playback: Playback, most: int) -> bool:
        """Report what is new, and say whether the end voltage was reached."""
        until_v = self._action.until_voltage_v
        for block in playback.blocks(most):
            self._report.add(block)
            time_s, self._current_a, self._voltage_v = (float(column[-1]) for column in block)
            self._trend.append((time_s, self._voltage_v))
            if until_v is not None and (self._sign * (block.voltage_v - until_v) >= 0).any():
                return True
        if self._pstat.events.done:
            self._current_a = 0.0
            self._trend.clear()
        return False

    def _time_left(self) -> tuple[float, EndReason]:
        action = self._action
        left = [(self._end_s - self._report.clock.now(), EndReason.DURATION)]
        if action.until_charge_ah is not None and action.current_a:
            left_ah = action.until_charge_ah - self._sign * self._report.charge_ah
            left.append((left_ah * 3600 / abs(action.current_a), EndReason.CAPACITY))
        return min(left)

    def _terms(self) -> tuple[float, dict[str, float]]:
        """How long the next lease may be, and its stop tests."""
        if len(self._trend) < 2:
            return FIRST_LEASE_S, {}
        (then_s, then_v), (now_s, now_v) = self._trend[0], self._trend[-1]
        headroom_v = self._sign * (self._action.limits.voltage_v[self._sign > 0] - now_v)
        to_limit_s = headroom_v * (now_s - then_s) / max(abs(now_v - then_v), 1e-9)
        # In this order a reading that is not a number gives the shortest lease.
        lease_s = math.floor(min(LEASE_S[1], max(LEASE_S[0], LEASE_SHARE * to_limit_s)))
        return lease_s, stop_tests(
            "V", *self._action.limits.voltage_v
        ) if to_limit_s >= STOP_TEST_BEYOND_S else {}


class VoltageHold:
    """A potentiostat has no adjustable current limit, so it runs at constant current where that binds."""

    def __init__(self, pstat: Potentiostat, report: Report, action: HoldVoltage) -> None:
        self._pstat = pstat
        self._report = report
        self._action = action
        self._end_s = report.clock.now() + action.duration_s
        rated_a = min(action.limits.current_a, pstat.model.current_a)
        self._most_a = min(action.max_current_a, rated_a / CURRENT_TOLERANCE)

    def run(self) -> Task:
        rest_v = open_circuit_v(self._pstat, self._report, self._action.limits)
        current_a = math.copysign(self._most_a, self._action.voltage_v - rest_v)
        limited = not (yield from self._ramp_reaches_voltage(current_a))
        while self._left_s() > SHORTEST_PERIOD_S:
            if limited:
                yield from self._at_current(math.copysign(self._most_a, current_a))
                limited = False
                continue
            current_a = yield from self._at_voltage()
            if self._has_tapered(current_a):
                return EndReason.CURRENT
            limited = True
        return EndReason.DURATION

    def _ramp_reaches_voltage(self, current_a: float) -> Generator[float, None, bool]:
        """Applied at once, the voltage could draw too much current, and the current pass the voltage."""
        report, step_s = self._report, max(min(RAMP_S, self._left_s()) / RAMP_STEPS, SHORTEST_PERIOD_S)
        levels = [current_a * (step + 1) / RAMP_STEPS for step in range(RAMP_STEPS)] + [0.0]
        self._pstat.prepare_array("galvanostatic", abs(current_a), 0.0, step_s)
        playback = Playback(self._pstat, report, "galvanostatic", levels, step_s, {})
        while playback.received < RAMP_STEPS:
            yield report.due(playback.time_of(playback.received + 1))
            for block in playback.blocks(RAMP_STEPS):
                report.add(block)
                if (current_a * (block.voltage_v - self._action.voltage_v) >= 0).any():
                    return True
        return False

    def _left_s(self) -> float:
        return self._end_s - self._report.clock.now()

    def _has_tapered(self, current_a: float) -> bool:
        return self._action.until_current_a is not None and abs(current_a) <= self._action.until_current_a

    def _at_current(self, current_a: float) -> Task:
        hold = HoldCurrent(
            limits=self._action.limits,
            sample_period_s=self._action.sample_period_s,
            current_a=current_a,
            duration_s=self._left_s(),
            until_voltage_v=self._action.voltage_v,
        )
        return CurrentHold(self._pstat, self._report, hold).run()

    def _at_voltage(self) -> Generator[float, None, float]:
        """Hold the voltage until the time is up or the current is too small or too large, and return it."""
        action, report, current_a = self._action, self._report, 0.0
        self._pstat.prepare_array("potentiostatic", self._most_a, action.voltage_v, _period_s(action))
        stops = stop_tests("I", -action.limits.current_a, action.limits.current_a)
        while (left_s := self._left_s()) > SHORTEST_PERIOD_S:
            count, period_s = _even_steps(min(left_s, VOLTAGE_SIGNAL_S), action)
            levels = [float(action.voltage_v)] * count
            playback = Playback(self._pstat, report, "potentiostatic", levels, period_s, stops)
            while playback.received < count:
                yield report.due(playback.time_of(count))
                for block in playback.blocks(count):
                    report.add(block)
                    current_a = float(block.current_a[-1])
                    if self._has_tapered(current_a) or abs(current_a) > CURRENT_TOLERANCE * self._most_a:
                        return current_a
        return current_a
