"""A Keysight DAQ970A or 34970A-family scanner: thermocouples, block voltages and relays."""

import math
import threading
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from eisacq.driver import (
    Connection,
    ConnectionOptions,
    Context,
    Device,
    Driver,
    DriverSettings,
    Monitor,
    Multiplexer,
    Scan,
)
from eisacq.errors import InputError
from eisacq.instrument import Identity

from .scpi import OVERLOAD, TIMEOUT_S, Address, ScpiLink

SLOWEST_INPUT_S = 0.1
FIRST_INPUT_SLOT = 100
FIRST_RELAY_SLOT = 200


def _on_a_module(channel: int) -> int:
    if channel // 100 not in (1, 2, 3) or not 1 <= channel % 100 <= 48:
        raise InputError(f"{channel} is not a scanner channel. Write the slot, then two digits, as in 101.")
    return channel


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Channels = Annotated[tuple[Annotated[int, AfterValidator(_on_a_module)], ...], BeforeValidator(_listed)]


class ScannerSettings(DriverSettings):
    address: Address


class ScannerOptions(ConnectionOptions):
    thermocouples: Channels = ()
    thermocouple_type: Literal["B", "E", "J", "K", "N", "R", "S", "T"] = "K"
    blocks: Channels = ()
    """One input across each block, from the module's negative end."""
    relays: Channels = ()
    """Closed to route a shared potentiostat to this station."""

    @model_validator(mode="after")
    def _each_used_once(self) -> Self:
        channels = [*self.thermocouples, *self.blocks, *self.relays]
        if twice := [channel for channel in channels if channels.count(channel) > 1]:
            raise InputError(f"scanner channel {twice[0]} is listed twice. Give each input its own.")
        return self


def _channel_list(channels: Iterable[int]) -> str:
    return f"(@{','.join(map(str, channels))})"


class ScannerDriver(Driver[ScannerSettings]):
    summary = "Keysight DAQ970A scanner: thermocouples, block voltages and multiplexer relays"
    settings_model = ScannerSettings
    options_model = ScannerOptions

    def __init__(self, name: str, settings: ScannerSettings, context: Context) -> None:
        super().__init__(name, settings, context)
        self.link = ScpiLink(f'"{name}" (scanner)', settings.address, context)
        self.lock = threading.RLock()
        self.users: set[Device] = set()
        self.relays: set[int] = set()

    def monitor(self, connection: Connection) -> Monitor:
        options = ScannerOptions.model_validate(connection.options)
        if not options.thermocouples and not options.blocks:
            only = _on_a_module(FIRST_INPUT_SLOT + connection.channel)
            options = options.model_copy(update={"thermocouples": (only,)})
        return ScannerMonitor(self, options)

    def multiplexer(self, connection: Connection) -> Multiplexer:
        relays = ScannerOptions.model_validate(connection.options).relays
        relays = relays or (_on_a_module(FIRST_RELAY_SLOT + connection.channel),)
        self.relays.update(relays)
        return ScannerRoute(self, relays)


class _SharedScanner(Device):
    """Stations share one connection, since the scan list belongs to the whole instrument."""

    def __init__(self, driver: ScannerDriver) -> None:
        self.name = driver.name
        self._driver = driver
        self._link = driver.link

    def open(self) -> Identity:
        with self._driver.lock:
            self._driver.users.add(self)
            if not self._link.connected:
                self._link.connect()
            identity = self._link.identify()
            self._link.send("*CLS")
            return identity

    def close(self) -> None:
        with self._driver.lock:
            self._driver.users.discard(self)
            if not self._driver.users:
                self._link.close()


class ScannerMonitor(_SharedScanner, Monitor):
    def __init__(self, driver: ScannerDriver, options: ScannerOptions) -> None:
        super().__init__(driver)
        self._options = options
        self.n_sensors = len(options.thermocouples)
        self.n_blocks = len(options.blocks)
        inputs = options.thermocouples + options.blocks
        # The instrument scans in rising channel order, whatever the order of the list.
        scanned = sorted(inputs)
        self._places = [scanned.index(channel) for channel in inputs]
        self._query = f"ROUT:SCAN {_channel_list(scanned)};:READ?"

    def open(self) -> Identity:
        with self._driver.lock:
            identity = super().open()
            self._link.send("ABOR")
            if self.n_sensors:
                sensors = _channel_list(self._options.thermocouples)
                self._link.send(
                    f"CONF:TEMP TC,{self._options.thermocouple_type},{sensors}",
                    f"UNIT:TEMP C,{sensors}",
                    f"TEMP:TRAN:TC:RJUN:TYPE INT,{sensors}",
                    # Without this check a broken thermocouple reads a plausible room temperature.
                    f"TEMP:TRAN:TC:CHEC ON,{sensors}",
                )
            if self.n_blocks:
                self._link.send(f"CONF:VOLT:DC AUTO,DEF,{_channel_list(self._options.blocks)}")
            self._link.send(
                *(f"FORM:READ:{field} OFF" for field in ("CHAN", "TIME", "UNIT", "ALAR")),
                "TRIG:SOUR IMM",
                "TRIG:COUN 1",
            )
            return identity

    def scan(self) -> Scan:
        count = len(self._places)
        with self._driver.lock:
            scanned = self._link.numbers(self._query, count, TIMEOUT_S + count * SLOWEST_INPUT_S)
        values = [scanned[place] if abs(scanned[place]) < OVERLOAD else math.nan for place in self._places]
        return Scan(values[: self.n_sensors], values[self.n_sensors :])


class ScannerRoute(_SharedScanner, Multiplexer):
    def __init__(self, driver: ScannerDriver, relays: tuple[int, ...]) -> None:
        super().__init__(driver)
        self._relays = relays

    def connect(self) -> None:
        with self._driver.lock:
            # Break before make: two routes closed together would join two cells.
            self._open_relays(sorted(self._driver.relays))
            self._link.send(f"ROUT:CLOS:EXCL {_channel_list(self._relays)}")
            self._confirm(list(self._relays), closed=True)

    def disconnect(self) -> None:
        with self._driver.lock:
            self._open_relays(list(self._relays))

    def _open_relays(self, relays: list[int]) -> None:
        self._link.send(f"ROUT:OPEN {_channel_list(relays)}")
        self._confirm(relays, closed=False)

    def _confirm(self, relays: list[int], closed: bool) -> None:
        _, *states = self._link.numbers(f"*OPC?;:ROUT:CLOS? {_channel_list(relays)}", 1 + len(relays))
        for relay, state in zip(relays, states, strict=True):
            if state != closed:
                raise self._link.fault(f"relay {relay} did not {'close' if closed else 'open'}.")
