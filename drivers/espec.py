"""Espec climate chambers, over their text protocol on TCP."""

import re
import threading
from functools import partial
from typing import Annotated

from pydantic import AfterValidator, Field

from eisacq.cell import TemperatureRange
from eisacq.driver import Chamber, Connection, Context, Driver, DriverSettings
from eisacq.errors import InstrumentError, SafetyError
from eisacq.instrument import Identity

from .tcp import TcpLink, full_address

ESPEC_PORT = 57732
TIMEOUT_S = 3.0
PAUSE_AFTER_QUERY_S = 0.2
PAUSE_AFTER_SETTING_S = 0.5
SHARED_READING_S = 2.0
"""Stations that ask within this time get one reading, so that they do not queue for the pauses."""
LONGEST_REPLY = 256

_MONITOR = re.compile(r" ?(-?\d{1,3}\.\d), ?-?[\d.]*, ?([A-Z][A-Z\d ]*), ?(\d+)")
_ANYTHING = re.compile(r".*")
_ADVICE = {
    "PROTECT ON": " Turn off the remote-operation protection on its panel.",
    # The alarm limits are the operator's protection, so they are never moved from here.
    "DATA OUT OF RANGE": " Check the temperature alarm limits on its panel.",
}


class EspecSettings(DriverSettings):
    address: Annotated[str, AfterValidator(partial(full_address, usual_port=ESPEC_PORT))]
    range: TemperatureRange = (-40.0, 100.0)
    unit: int | None = Field(default=None, ge=1, le=32)
    """Its RS-485 address, behind a serial forwarder."""


class Controller:
    """The chamber's one connection, which leaves it the pause that it needs after each command."""

    def __init__(self, name: str, settings: EspecSettings, context: Context) -> None:
        self.title = f'"{name}" (espec)'
        self.link = TcpLink(self.title, settings.address, context.timeout_s(TIMEOUT_S))
        self.lock = threading.Lock()
        self._clock = context.clock
        self._prefix = "" if settings.unit is None else f"{settings.unit},"
        self._ready_s = 0.0
        self._monitored: tuple[float, re.Match[str]] | None = None

    def monitor(self) -> tuple[float, str, int]:
        """The air temperature, the operating mode and the number of alarms."""
        monitored = self._monitored
        if monitored is None or self._clock.now() - monitored[0] > SHARED_READING_S:
            reply = self.ask("MON?", _MONITOR)
            monitored = self._monitored = self._clock.now(), reply
        celsius, mode, alarms = monitored[1].groups()
        return float(celsius), mode, int(alarms)

    def set(self, command: str) -> None:
        self.ask(command, re.compile("OK:.*" + re.escape(command).replace(r"\ ", " ?")))
        self._monitored = None

    def ask(self, command: str, expected: re.Pattern[str]) -> re.Match[str]:
        while True:
            with self.lock:
                if self._clock.now() >= self._ready_s:
                    return self._exchange(command, expected)
            self._clock.sleep_until(self._ready_s)

    def _exchange(self, command: str, expected: re.Pattern[str]) -> re.Match[str]:
        raw = self.link.exchange(
            f"{self._prefix}{command}\r\n".encode(),
            lambda reply: b"\n" in reply or len(reply) > LONGEST_REPLY,
        )
        self._ready_s = self._clock.now() + (PAUSE_AFTER_QUERY_S if "?" in command else PAUSE_AFTER_SETTING_S)
        reply = raw[:-2].decode("latin-1")
        if len(raw) <= LONGEST_REPLY and raw.endswith(b"\r\n") and reply.isascii() and reply.isprintable():
            if match := expected.fullmatch(reply):
                return match
            if reply.startswith("NA:"):
                reason = reply[3:].strip()
                raise InstrumentError(f"{self.title} refused `{command}`: {reason}.{_ADVICE.get(reason, '')}")
        self.link.close()
        raise InstrumentError(f"{self.title} sent a garbled reply to `{command}`: {raw[:60]!r}.")


class EspecDriver(Driver[EspecSettings]):
    summary = "Espec climate chamber, over TCP"
    settings_model = EspecSettings

    def __init__(self, name: str, settings: EspecSettings, context: Context) -> None:
        super().__init__(name, settings, context)
        self.controller = Controller(name, settings, context)
        self.users: set[Chamber] = set()
        self.wishes_c: dict[Chamber, float] = {}
        """The temperature that each station needs, until it is done with the chamber."""
        self.identity: Identity | None = None
        self.commanded_c: float | None = None
        self.confirmed = False

    def chamber(self, connection: Connection) -> Chamber:
        return EspecChamber(self)


class EspecChamber(Chamber):
    """One station's share of a chamber. The set point moves only when all stations want it to."""

    def __init__(self, driver: EspecDriver) -> None:
        self.name = driver.name
        self.range_c = driver.settings.range
        self._driver = driver
        self._controller = driver.controller

    def open(self) -> Identity:
        driver, controller = self._driver, self._controller
        with controller.lock:
            driver.users.add(self)
            if not controller.link.connected:
                driver.identity = None
                controller.link.connect("Check the address, and that its LAN interface is enabled.")
        if driver.identity is None:
            firmware = controller.ask("ROM?", _ANYTHING)[0]
            driver.identity = Identity("Espec", "chamber", firmware="" if firmware[:3] == "NA:" else firmware)
        return driver.identity

    def close(self) -> None:
        with self._controller.lock:
            self._driver.users.discard(self)
            # After a lost link the station comes back, and still needs its temperature.
            if self._controller.link.connected:
                self._driver.wishes_c.pop(self, None)
                if not self._driver.users:
                    self._driver.commanded_c = None
            if not self._driver.users:
                self._controller.link.close()

    def set_temperature(self, celsius: float) -> None:
        low, high = self.range_c
        if not low <= celsius <= high:
            raise InstrumentError(
                f"{self._controller.title} reaches {low:g} to {high:g} °C, not {celsius:g} °C."
            )
        self._driver.wishes_c[self] = round(celsius, 1) + 0.0
        self._follow_wishes()

    def temperature_c(self) -> float:
        self._follow_wishes()
        controlling = self._driver.confirmed and self._driver.commanded_c is not None
        celsius, mode, alarms = self._controller.monitor()
        if alarms:
            raise SafetyError(
                f"{self._controller.title} reports {alarms} alarm(s) at {celsius:g} °C. See its panel."
            )
        if controlling and self._driver.confirmed and not mode.startswith("CONSTANT"):
            raise InstrumentError(f"{self._controller.title} was switched to {mode} during the run.")
        return celsius

    def standby(self) -> None:
        self._driver.wishes_c.pop(self, None)
        if not self._driver.wishes_c:
            self._driver.commanded_c, self._driver.confirmed = None, False
            self._controller.set("MODE, STANDBY")

    def _follow_wishes(self) -> None:
        driver = self._driver
        with self._controller.lock:
            wishes_c = set(driver.wishes_c.values())
            if len(wishes_c) != 1 or driver.commanded_c in wishes_c:
                return
            celsius = wishes_c.pop()
            driver.commanded_c, driver.confirmed = celsius, False
        try:
            self._controller.set(f"TEMP, S{celsius:.1f}")
            self._controller.set("MODE, CONSTANT")
        except BaseException:
            driver.commanded_c = None
            raise
        driver.confirmed = True
