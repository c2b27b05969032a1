"""One impedance spectrum, wherever it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntFlag
from typing import Literal

from eisacq.arrays import ComplexArray, FloatArray, IntArray

Label = float | int | str
Labels = Mapping[str, Label]
Mode = Literal["galvanostatic", "potentiostatic"]


def format_labels(labels: Labels) -> str:
    return " ".join(
        f"{name}={value:{'g' if isinstance(value, float) else ''}}" for name, value in labels.items()
    )


class PointFlag(IntFlag):
    """Doubts about one point. The values are stored in run files, so they never change."""

    NONE = 0
    POOR_QUALITY = 1
    RETRIED = 2
    OVERLOAD = 4
    CLIPPED = 8
    REPAIRED = 16
    ALIASED = 32
    PRECISION_MISSED = 64


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Points in measured order. Im Z is negative when capacitive.

    Each optional array has one value for each point, NaN where that one is unknown.
    """

    frequency_hz: FloatArray
    z_ohm: ComplexArray
    labels: Labels = field(default_factory=dict)

    time_s: FloatArray | None = None
    """When each point ended, from the start of the recording."""
    amplitude_rms: FloatArray | None = None
    """In A when galvanostatic, in V when potentiostatic."""
    dc_current_a: FloatArray | None = None
    dc_voltage_v: FloatArray | None = None
    stderr_ohm: FloatArray | None = None
    """Standard error of Re Z, and equally of Im Z."""
    snr_db: FloatArray | None = None
    thd: FloatArray | None = None
    flags: IntArray | None = None
    """`PointFlag` bits."""

    mode: Mode | None = None
    step: int | None = None
    """Index into the recording's steps."""
    rest_s: float | None = None
    """How long the cell had really rested when the sweep began."""
    partial: bool = False
    """The sweep was broken off."""
    pending: bool = False
    """The instrument measured it, but its export has not been attached yet."""
    kk_valid: bool | None = None
    """The Kramers-Kronig verdict given during the run."""
    noise: float | None = None
    """The scatter found during the run, as a fraction of |Z|."""
    simulated: bool = False
    calibration: str | None = None
    """The name of the calibration applied on reading; None for raw data."""
    source: str = ""

    def __post_init__(self) -> None:
        if self.frequency_hz.ndim != 1 or self.frequency_hz.shape != self.z_ohm.shape:
            raise ValueError("frequency_hz and z_ohm must be one-dimensional and of one length")

    def __len__(self) -> int:
        return len(self.frequency_hz)
