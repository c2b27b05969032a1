"""A module tester that speaks Keysight's RP7900 SCPI. Each channel is a unit with its own address."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, Field

from eisacq.cell import VoltageRange
from eisacq.clock import Clock
from eisacq.driver import Connection, Driver, DriverSettings
from eisacq.errors import InputError
from eisacq.fields import Amperes, Hertz, Positive, Seconds
from eisacq.instrument import (
    Action,
    Capabilities,
    EndReason,
    HoldCurrent,
    HoldVoltage,
    Identity,
    ImpedanceInstrument,
    Method,
    Poll,
    Shape,
    Sweep,
)
from eisacq.readings import Readings
from eisacq.signals import sweeper
from eisacq.signals.planner import plan_records

from ..scpi import Address, ScpiLink
from ..scpi_activity import Activity, Declined, PolledInstrument
from .commands import Commands
from .holds import CeilingHold, CurrentHold, LoopHold
from .records import is_logged
from .sweep import FASTEST_HZ, SLOWEST_HZ, ArbSweep, constraints
from .unit import ChargeMeter, Unit

COUNTER_HEADROOM = 10
"""The counter is reset once it is this many times an action's charge limit, to keep its last digits."""


def _whole_seconds(seconds: float) -> float:
    # Above 20 s the data log would overflow, and lose samples, before the watchdog showed the stall.
    if seconds != round(seconds) or not 3 <= seconds <= 20:
        raise InputError("the watchdog takes whole seconds from 3 s to 20 s.")
    return seconds


class ModuleTesterSettings(DriverSettings):
    address: Address
    address_2: Address | None = None
    """The unit that is channel 2."""
    voltage: VoltageRange = (0.0, 200.0)
    max_current: Annotated[Amperes, Positive] = 750.0
    max_frequency: Hertz = 10e3
    watchdog: Annotated[Seconds, AfterValidator(_whole_seconds)] = 10.0
    commands: Commands = Field(default_factory=Commands)


class ModuleTesterDriver(Driver[ModuleTesterSettings]):
    summary = "Module tester with Keysight RP7900 SCPI: charge, discharge and impedance"
    settings_model = ModuleTesterSettings

    def instrument(self, connection: Connection) -> ImpedanceInstrument:
        settings = self.settings
        address = {1: settings.address, 2: settings.address_2}.get(connection.channel)
        if address is None:
            raise InputError(
                f'"{self.name}" (module-tester) has no channel {connection.channel}. Channel 1 is the unit '
                "at `address`, and channel 2 the unit at `address_2`."
            )
        link = ScpiLink(
            f'"{self.name}" (module-tester)', address, self.context, f"{settings.commands.error}?"
        )
        unit = Unit(link, settings.commands, round(settings.watchdog), settings.voltage[1])
        return ModuleTester(self.name, self.context.clock, unit, settings)


class ModuleTester(PolledInstrument):
    def __init__(self, name: str, clock: Clock, unit: Unit, settings: ModuleTesterSettings) -> None:
        super().__init__(name, clock)
        self._unit = unit
        self._meter: ChargeMeter | None = None
        self._most_ah = math.inf
        self.capabilities = Capabilities(
            voltage_v=settings.voltage,
            current_max_a=settings.max_current,
            holds_current=True,
            holds_voltage=True,
            frequency_hz=(SLOWEST_HZ, min(settings.max_frequency, FASTEST_HZ)),
            modes=frozenset({"galvanostatic"}),
            methods=frozenset(get_args(Method)),
            shapes=frozenset(get_args(Shape)),
            bias=True,
            precision=True,
            waveforms=True,
        )

    def open(self) -> Identity:
        return self._unit.open()

    def close(self) -> None:
        self._unit.link.close()

    def stop_output(self) -> None:
        self._unit.switch_off()

    def read(self) -> tuple[float, float]:
        return self._unit.read()

    def start(self, action: Action) -> None:
        self._meter = None
        super().start(action)

    def begin(self, action: Action) -> Activity:
        unit, clock = self._unit, self.clock
        _, rest_v, status = unit.read_with_status()
        if isinstance(action, HoldCurrent) and _is_past_its_voltage(action, rest_v):
            return Declined(Poll(Readings.single(clock.now(), 0.0, rest_v), end_reason=EndReason.VOLTAGE))
        if refusal := self.refusal(action.limits, rest_v):
            return refusal
        self._most_ah = action.limits.charge_ah
        if not abs(status.counter_ah or 0) <= COUNTER_HEADROOM * self._most_ah:
            unit.link.send(unit.words.reset_charge)
            status = unit.status()
        level_a = action.current_a if isinstance(action, HoldCurrent) else 0.0
        self._meter = meter = ChargeMeter(status.counter_ah, clock.now(), level_a)
        match action:
            case HoldCurrent():
                return CurrentHold(unit, clock, meter, action)
            case HoldVoltage() if action.voltage_v >= rest_v:
                return CeilingHold(unit, clock, meter, action)
            case HoldVoltage():
                return LoopHold(unit, clock, meter, action, rest_v)
            case Sweep(mode="galvanostatic"):
                return ArbSweep(unit, clock, meter, action, rest_v)
        raise InputError(f"{unit.link.label} drives a current only. Give the amplitude in A.")

    def objections(self, action: Action) -> list[str]:
        return sweeper.objections(action, constraints(action)) if isinstance(action, Sweep) else []

    def sweep_duration_s(self, sweep: Sweep) -> tuple[float, float]:
        return sweeper.sweep_duration_s(sweep, constraints(sweep))

    def max_silence_s(self, action: Action) -> float:
        records = plan_records(action, constraints(action)) if isinstance(action, Sweep) else []
        unseen_s = max((record.duration_s for record in records if not is_logged(record)), default=0.0)
        return super().max_silence_s(action) + unseen_s

    def bookmark(self) -> Mapping[str, Any]:
        counter_ah = self._meter.counter_ah if self._meter else None
        if counter_ah is None or not math.isfinite(counter_ah + self._most_ah):
            return {}
        return {"counter_ah": counter_ah, "most_ah": self._most_ah}

    def charge_since(self, bookmark: Mapping[str, Any]) -> float | None:
        if "counter_ah" not in bookmark or not self._unit.kept_its_settings:
            return None
        counter_ah = self._unit.status().counter_ah
        moved_ah = math.nan if counter_ah is None else counter_ah - float(bookmark["counter_ah"])
        # More than an action may move means that the counter was reset meanwhile.
        return moved_ah if abs(moved_ah) <= bookmark["most_ah"] else None


def _is_past_its_voltage(action: HoldCurrent, voltage_v: float) -> bool:
    until_v = action.until_voltage_v
    return until_v is not None and action.current_a != 0 and (voltage_v - until_v) * action.current_a >= 0
