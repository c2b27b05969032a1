"""Figures that are read straight off a spectrum, with no circuit. None is ever extrapolated."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eisacq.analysis.points import Curve
from eisacq.spectrum import Spectrum

DEFAULT_FREQUENCIES_HZ = (0.01, 0.1, 1000.0)
LAMBDA_IMAGINARY_HZ, LAMBDA_REAL_HZ = 3.0, 0.1
PHASE_ERROR_DEG = 0.2
VALLEY_IN_NOISES = 5.0
VALLEY_SHARE = 0.3
"""A valley counts when it stands out from the noise, and has this share of the deepest one's depth."""


class Point(NamedTuple):
    frequency_hz: float
    z_ohm: complex


class Estimate(NamedTuple):
    value: float
    uncertainty: float


@dataclass(frozen=True)
class Features:
    """Each is None where the sweep does not show it."""

    crossing: Point | None
    local_minimum: Point | None
    lambda_ratio: Estimate | None
    real_ohm: Mapping[float, float | None]
    """Re Z by frequency."""


def find_features(
    spectrum: Spectrum,
    frequencies_hz: Iterable[float] = DEFAULT_FREQUENCIES_HZ,
    *,
    noise: float | None = None,
    phase_error_deg: float = PHASE_ERROR_DEG,
) -> Features:
    """`noise` is the scatter as a fraction of |Z|, as `check_validity` finds it."""
    curve = Curve.of(spectrum)
    readings = {frequency: curve.measured_near(frequency) for frequency in frequencies_hz}
    crossing = _crossing(curve)
    below = curve.frequency_hz < (crossing.frequency_hz if crossing else math.inf)
    return Features(
        crossing=crossing,
        local_minimum=_local_minimum(Curve(curve.frequency_hz[below], curve.values[below]), noise or 0.0),
        lambda_ratio=_lambda_ratio(curve, noise or 0.0, math.radians(phase_error_deg)),
        real_ohm={frequency: None if z is None else z.real for frequency, z in readings.items()},
    )


def zero_crossing(spectrum: Spectrum) -> float | None:
    """Re Z where Im Z turns from capacitive to inductive, or None if the sweep never gets there."""
    crossing = _crossing(Curve.of(spectrum))
    return None if crossing is None else crossing.z_ohm.real


def _crossing(curve: Curve) -> Point | None:
    """The first turn above all the arcs, so neither noise below it nor the leads' resonance above counts."""
    z = curve.values
    turns = np.flatnonzero((z.imag[:-1] <= 0) & (z.imag[1:] >= 0) & (z.imag[:-1] < z.imag[1:]))
    if not len(turns):
        return None
    # Stray capacitance can make Re Z fall again at the top, but never for as long as the arcs last.
    end_of_arcs = np.angle(z).cumsum().argmin()
    for turn in turns:
        above = z[turn + 1 :]
        if turn == end_of_arcs or not (above.real[above.imag < 0] < z[turn].real).any():
            share = z[turn].imag / (z[turn].imag - above[0].imag)
            low, high = curve.frequency_hz[turn : turn + 2]
            real = z[turn].real + share * (above[0].real - z[turn].real)
            return Point(float(low * (high / low) ** share), complex(real))
    return None


def _local_minimum(curve: Curve, noise: float) -> Point | None:
    """The measured point at the bottom of the valley of −Im Z between the diffusion tail and the arcs."""
    height = -curve.values.imag
    if len(height) < 3:
        return None
    rims = np.minimum(np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1])
    depths = np.where(rims > 0, rims - height, 0)
    needed = np.maximum(VALLEY_SHARE * depths.max(), max(VALLEY_IN_NOISES * noise, 1e-9) * abs(curve.values))
    bottom = None
    for index in range(len(height)):
        if bottom is not None and height[index] >= height[bottom] + needed[bottom]:
            return Point(float(curve.frequency_hz[bottom]), complex(curve.values[bottom]))
        if depths[index] > needed[index] and (bottom is None or height[index] < height[bottom]):
            bottom = index
    return None


def _lambda_ratio(curve: Curve, noise: float, phase_error: float) -> Estimate | None:
    """Λ = −Im Z(3 Hz)/Re Z(0.1 Hz). An error of magnitude cancels; one of phase, and noise, remain."""
    fast, slow = curve.measured_near(LAMBDA_IMAGINARY_HZ), curve.measured_near(LAMBDA_REAL_HZ)
    if fast is None or slow is None or slow.real == 0:
        return None
    ratio = -fast.imag / slow.real
    from_phase = phase_error * (abs(fast.real) + abs(ratio * slow.imag))
    from_noise = noise * math.hypot(abs(fast), ratio * abs(slow))
    return Estimate(ratio, math.hypot(from_phase, from_noise) / abs(slow.real))
