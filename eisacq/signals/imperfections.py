"""How a simulated source and digitiser fall short of the ideal. `distortion` applies it."""

from typing import Annotated

from pydantic import Field

from eisacq.fields import Amperes, Fraction, Hertz, Model, NotNegative, Number, Seconds, Volts, VoltsPerSecond

Share = Annotated[Fraction, NotNegative]
ClipLevel = Annotated[Fraction, Field(gt=0, le=1)]


class Imperfections(Model):
    """The `simulation.hardware` section of a plan. The defaults are ideal."""

    # The source's errors pass through the cell.
    source_noise: Share = 0.0
    """RMS, as a share of the excitation's RMS."""
    ripple: Share = 0.0
    """RMS, as a share of the excitation's RMS."""
    ripple_frequency: Hertz = 100.0
    source_clipping: ClipLevel = 1.0
    """The share of its peak at which the excitation is cut off."""

    # The digitiser's errors do not.
    snr_db: Annotated[Number, Field(ge=-60, le=300)] | None = None
    """White noise on both channels, against the AC power of each."""
    current_noise: Annotated[Amperes, NotNegative] = 0.0
    voltage_noise: Annotated[Volts, NotNegative] = 0.0
    """RMS, on each sample."""
    offset_drift: VoltsPerSecond | None = None
    current_step: Annotated[Amperes, NotNegative] = 0.0
    voltage_step: Annotated[Volts, NotNegative] = 0.0
    """One count of the converter."""
    skew: Seconds = 0.0
    """How much later the voltage is sampled than the current."""
    current_clipping: ClipLevel = 1.0
    voltage_clipping: ClipLevel = 1.0
    """The share of the channel's AC peak at which it saturates."""
