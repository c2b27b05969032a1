"""The `simulation:` section of a plan, which only dry runs and forecasts read."""

from typing import Annotated, Literal

from pydantic import Field

from eisacq.fields import Celsius, Fraction, Model, Number, Seconds
from eisacq.signals.imperfections import Imperfections

FaultKind = Literal["overtemperature", "block-overvoltage", "sense-open", "link-loss", "hang", "overload"]


class Fault(Model):
    at: Seconds
    kind: FaultKind
    duration: Seconds | None = None
    """By default a lost link returns after 10 s, a hang ends after 2 min, and the others stay."""


class SimulationSettings(Model):
    soc: Annotated[Fraction, Field(ge=0, le=1)] = 1.0
    noise: bool = True
    """False also turns off drift from day to day and spread from cell to cell."""
    model: Literal["ecm", "p2d"] = "ecm"
    temperature: Celsius = 25.0
    faults: tuple[Fault, ...] = ()
    circuit: str | None = None
    parameters: dict[str, Number] = Field(default_factory=dict)
    parameter_set: str | None = None
    """For `p2d`: the name of a PyBaMM parameter set, or a BPX file."""
    hardware: Imperfections = Field(default_factory=Imperfections)
