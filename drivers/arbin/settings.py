"""What a bench file says about an Arbin cycler and its channels."""

import math
import re
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from eisacq.cell import VoltageRange
from eisacq.driver import ConnectionOptions, DriverSettings
from eisacq.errors import InputError
from eisacq.fields import Amperes, Hertz, Model, Number, Positive, Seconds, scalar_text
from eisacq.spectrum import Mode
from eisacq.units import Quantity, parse_quantity

from ..tcp import full_address
from .schedule import Step

CTI_PORT = 9031
LAST_STEP = 200
"""CTI jumps no further."""
SHORTEST_WATCHDOG_S = 3.0
USUAL_CYCLES = 3
POINT_OVERHEAD_S = 1.0


def _level(value: Any) -> Quantity:
    """A current or a voltage; as RMS where it says `peak`."""
    text, *suffix = re.split(r"\s*(peak|rms)\s*$", scalar_text(value), flags=re.IGNORECASE)
    level = parse_quantity(text, ("current", "voltage"))
    return level._replace(value=level.value / math.sqrt(2)) if "peak" in "".join(suffix).lower() else level


def unit_of(level: Quantity) -> str:
    return "A" if level.dimension == "current" else "V"


def _listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


Level = Annotated[
    Quantity, BeforeValidator(_level), PlainSerializer(lambda level: f"{level.value:.15g} {unit_of(level)}")
]
Inputs = tuple[Annotated[int, Field(ge=1)], ...]


class AcimStep(Model):
    """A sweep as it is set up in the host schedule. CTI can neither read nor change it."""

    step: int = Field(gt=max(Step), le=LAST_STEP)
    from_: Hertz = Field(alias="from")
    to: Hertz
    points_per_decade: Annotated[Number, Positive, Field(le=1000)]
    amplitude: Level
    bias: Level | None = None
    cycles: int | None = Field(default=None, ge=1)
    duration: Annotated[Seconds, Positive] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.amplitude.value <= 0:
            raise InputError("`amplitude` must be above zero.")
        if self.bias and self.bias.dimension != self.amplitude.dimension:
            raise InputError("`bias` and `amplitude` must both be currents, or both voltages.")
        return self

    @property
    def mode(self) -> Mode:
        return "galvanostatic" if self.amplitude.dimension == "current" else "potentiostatic"

    @property
    def frequencies_hz(self) -> list[float]:
        count = round(abs(math.log10(self.from_ / self.to)) * self.points_per_decade) + 1
        return [float(frequency) for frequency in np.geomspace(self.from_, self.to, count)]

    @property
    def duration_s(self) -> float:
        cycles = self.cycles or USUAL_CYCLES
        return self.duration or sum(
            cycles / frequency + POINT_OVERHEAD_S for frequency in self.frequencies_hz
        )


class ArbinSettings(DriverSettings):
    address: Annotated[str, AfterValidator(partial(full_address, usual_port=CTI_PORT))]
    schedule: str = Field(default="eisacq_host.sdx", min_length=1, max_length=199)
    channels: int = Field(default=16, ge=1, le=1024)
    voltage: VoltageRange = (0.0, 5.0)
    max_current: Annotated[Amperes, Positive] = 10.0
    watchdog: Seconds = 30.0
    acim: tuple[AcimStep, ...] = ()
    exports: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.watchdog < SHORTEST_WATCHDOG_S:
            raise InputError(f"`watchdog` must be at least {SHORTEST_WATCHDOG_S:g} s.")
        steps = [declared.step for declared in self.acim]
        if twice := [step for step in steps if steps.count(step) > 1]:
            raise InputError(f"`acim` declares step {twice[0]} twice. Give each sweep its own step.")
        return self


class ArbinOptions(ConnectionOptions):
    """Inputs count from 1, among those of their kind that MITS maps to the channel."""

    temperatures: Annotated[Inputs | None, BeforeValidator(_listed)] = None
    """By default, all of them."""
    blocks: Annotated[Inputs, BeforeValidator(_listed)] = ()
