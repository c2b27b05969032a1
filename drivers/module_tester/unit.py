"""One output: its connection, protections, status and charge counter."""

import math
from typing import NamedTuple

from eisacq.errors import InstrumentError
from eisacq.instrument import Identity
from eisacq.limits import Limits

from ..scpi import OVERLOAD, ScpiLink
from .commands import Commands

OUTPUT_OFF, CAPTURE_ARMED, ARB_ARMED, CAPTURE_ACTIVE = 4, 8, 16, 32
AT_VOLTAGE_LIMIT = 128
OUT_OF_REGULATION = 128 | 256 | 1024
WATCHDOG_TRIP = 2048
SECOND_REGISTER = 1 << 16
TRIPS = {
    1: "over-voltage",
    2: "over-current",
    4: "mains failure",
    8 | 32: "over-power",
    16: "its own over-temperature",
    64: "reversed sense leads",
    512: "the inhibit input",
    WATCHDOG_TRIP: "the watchdog, as this computer fell silent",
    4096: "excessive output dynamics",
    16 * SECOND_REGISTER: "a fault in a paralleled unit",
    32 * SECOND_REGISTER: "the safety disconnect",
    64 * SECOND_REGISTER: "under-voltage",
}
ANY_TRIP = sum(TRIPS)
TICK_S = 20.48e-6
POINTS_IN_A_READING = 977
"""20 ms, a whole cycle of 50 Hz mains."""
CEILING_ABOVE_TRIP = 1.01
"""Reaching the cell's limit must trip the output, and not hold the cell there."""


class Status(NamedTuple):
    operation: int
    faults: int
    """Both questionable registers, the second above the first."""
    counter_ah: float | None

    @property
    def protection(self) -> str | None:
        if self.faults & ANY_TRIP:
            causes = [cause for bits, cause in TRIPS.items() if self.faults & bits]
            return f"the output was disabled by {' and '.join(causes)}"
        return "the output was switched off at the unit" if self.operation & OUTPUT_OFF else None


class Unit:
    def __init__(self, link: ScpiLink, words: Commands, watchdog_s: int, highest_v: float) -> None:
        self.link = link
        self.words = words
        self.kept_its_settings = False
        """It has not been reset or powered down since we last drove it."""
        self._watchdog_s = watchdog_s
        self._highest_v = highest_v
        self._ours = self._driving = False
        status = [words.operation_status, words.fault_status, words.second_fault_status, words.charge]
        self._status_query = ";:".join(f"{word}?" for word in status if word)
        self._status_count = sum(map(bool, status))
        self._reading_query = f"{words.measure_voltage}?;:{words.fetch_current}?"

    def open(self) -> Identity:
        identity = self._connect()
        if not self._ours:
            raise self.link.fault(
                "its output is on, and eisacq did not switch it on. End that test, or use another channel."
            )
        self._switch_off()
        words = self.words
        self.link.send(
            words.clear_protection, words.sense_voltage, words.sense_current, words.no_capture_delay
        )
        return identity

    def switch_off(self) -> None:
        try:
            self._switch_off()
        except InstrumentError:
            self._connect()
            self._switch_off()

    def switch_on(self, limits: Limits, current_a: float, ceiling_v: float = math.inf) -> None:
        """The protections and the watchdog are in place before any current flows."""
        words = self.words
        low_v, high_v = limits.voltage_v[0], min(limits.voltage_v[1], self._highest_v)
        self.link.send(words.current_priority)
        self.set(words.current_mode, "FIX")
        self.set(words.current, current_a)
        self.set(words.voltage_limit, min(ceiling_v, high_v * CEILING_ABOVE_TRIP))
        self.set(words.over_voltage, high_v)
        self.set(words.under_voltage, max(low_v, 0.0))
        self.set(words.under_voltage_state, int(low_v > 0))
        self.set(words.watchdog_delay, self._watchdog_s)
        self.link.send(words.clear_protection)
        self.set(words.watchdog, 1)
        self._driving = True
        self.set(words.output, 1)

    def set(self, word: str, value: float | str) -> None:
        if word:
            self.link.send(f"{word} {value if isinstance(value, str) else format(value, '.9g')}")

    def set_interval(self, word: str, seconds: float) -> float:
        """The interval that the unit made of it, read in a message of its own so as not to be stale."""
        self.set(word, seconds)
        used_s = self.link.number(f"{word}?")
        if not 0.5 * seconds <= used_s <= 2 * seconds:
            raise self.link.fault(f"`{word}` was set to {seconds:.6g} s, but reads back {used_s:.6g} s.")
        return used_s

    def read(self) -> tuple[float, float]:
        """Current and voltage from one acquisition, which would replace a capture under way."""
        voltage_v, current_a = self.link.numbers(self._reading_query, 2)
        return _in_range(current_a), _in_range(voltage_v)

    def status(self) -> Status:
        return self._status(self.link.numbers(self._status_query, self._status_count))

    def read_with_status(self) -> tuple[float, float, Status]:
        query = f"{self._reading_query};:{self._status_query}"
        voltage_v, current_a, *status = self.link.numbers(query, 2 + self._status_count)
        return _in_range(current_a), _in_range(voltage_v), self._status(status)

    def _status(self, fields: list[float]) -> Status:
        faults = int(fields[1]) + (int(fields[2]) * SECOND_REGISTER if self.words.second_fault_status else 0)
        return Status(int(fields[0]), faults, _in_range(fields[-1]) if self.words.charge else None)

    def _connect(self) -> Identity:
        """Also finds out whose the output is: we never leave it on without our watchdog."""
        words = self.words
        self.link.connect()
        if self._driving:
            # Before any query, whose reply might be garbled again.
            self.link.write(f"{words.output} 0")
        identity = self.link.identify(f"{words.identity}?")
        self.link.send(words.clear_status)
        query = f"{words.output}?;:{words.watchdog}?;:{words.watchdog_delay}?"
        is_on, is_guarded, delay_s = self.link.numbers(query, 3)
        self.kept_its_settings = delay_s == self._watchdog_s
        self._ours = self._driving or not is_on or (bool(is_guarded) and self.kept_its_settings)
        return identity

    def _switch_off(self) -> None:
        if self.link.connected and not self._ours:
            return
        words = self.words
        self.set(words.output, 0)
        self.link.send(words.arb_abort, words.capture_abort, words.log_abort)
        if self.link.number(f"{words.output}?"):
            raise self.link.fault("the output is still on after it was switched off.")
        self._driving = False
        self.set(words.watchdog, 0)
        # A capture leaves its length behind, and each later reading would take as long.
        self.set(words.capture_interval, TICK_S)
        self.set(words.capture_points, POINTS_IN_A_READING)


class ChargeMeter:
    """The charge that one action has moved: by the unit's counter, or else from the readings."""

    def __init__(self, counter_ah: float | None, time_s: float, current_a: float) -> None:
        self.moved_ah = 0.0
        self.counter_ah = counter_ah
        self._last = time_s, current_a

    def update(self, counter_ah: float | None, time_s: float, current_a: float) -> float:
        if counter_ah is None or self.counter_ah is None:
            last_s, last_a = self._last
            self.moved_ah += (last_a + current_a) / 2 * (time_s - last_s) / 3600
        else:
            self.moved_ah += counter_ah - self.counter_ah
        self.counter_ah, self._last = counter_ah, (time_s, current_a)
        return self.moved_ah


def _in_range(value: float) -> float:
    return value if abs(value) < OVERLOAD else math.nan
