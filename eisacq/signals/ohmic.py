"""Ohmic resistance from one short multisine: Re Z where Im Z crosses zero."""

import math
from typing import Any

import numpy as np

from eisacq.errors import InputError
from eisacq.spectrum import PointFlag, Spectrum
from eisacq.units import format_duration, format_si

N_TONES = 37
REFERENCE_HZ = 1000.0


def ohmic_tones(low_hz: float = 100.0, high_hz: float = 1000.0, burst_s: float = 1.0) -> tuple[float, ...]:
    """Evenly spaced tones, highest first, each of a whole number of cycles. 1 kHz is one if in the band."""
    low, high = sorted((round(low_hz * burst_s), round(high_hz * burst_s)))
    if low < 2 or low == high:
        raise InputError(
            f"a burst of {format_duration(burst_s)} needs a band that starts at "
            f"{format_si(2 / burst_s, 'Hz')} or above, and is {format_si(1 / burst_s, 'Hz')} wide or more."
        )
    # Even steps over more than a decade would leave the lowest tones too far apart to interpolate.
    spaced = np.linspace if high <= 10 * low else np.geomspace
    bins = {low, high} | (
        {reference} if low <= (reference := round(REFERENCE_HZ * burst_s)) <= high else set()
    )
    # Tones with a common divisor repeat within the burst, and so need a far shorter table.
    common, finest = math.gcd(*bins), max(min(low // 4, (high - low) // (N_TONES - 1)), 1)
    step = next(divisor for divisor in range(finest, 0, -1) if common % divisor == 0)
    bins |= {step * round(cycles / step) for cycles in spaced(low, high, N_TONES).tolist()}
    return tuple(cycles / burst_s for cycles in sorted(bins, reverse=True))


def ohmic_result(spectrum: Spectrum) -> dict[str, Any]:
    """Rs = R1 − X1(R2 − R1)/(X2 − X1), from the two points either side of the crossing.

    Without a crossing, `resistance_ohm` is None and `note` says why: nothing is extrapolated.
    """
    usable = np.flatnonzero(np.isfinite(spectrum.z_ohm))
    rising = usable[np.argsort(spectrum.frequency_hz[usable])]
    frequency, z = spectrum.frequency_hz[rising], spectrum.z_ohm[rising]
    result: dict[str, Any] = {"resistance_ohm": None, "crossing_hz": None, "resistance_1khz_ohm": None}
    if spectrum.flags is not None and (spectrum.flags & PointFlag.OVERLOAD).any():
        return {
            **result,
            "note": "the instrument was overloaded, so no resistance is given. Check the leads.",
        }
    if len(z) < 2:
        return {**result, "note": "too few points were measured to find a crossing."}
    if 0.99 * frequency[0] <= REFERENCE_HZ <= 1.01 * frequency[-1]:
        result["resistance_1khz_ohm"] = float(np.interp(REFERENCE_HZ, frequency, z.real))
    crossings = np.flatnonzero((z.imag[:-1] < 0) & (z.imag[1:] >= 0))
    if not len(crossings):
        side, mend = ("capacitive", "higher") if z.imag[-1] < 0 else ("inductive", "lower")
        band = f"{format_si(frequency[0], 'Hz')} and {format_si(frequency[-1], 'Hz')}"
        return {**result, "note": f"no crossing between {band}: the cell is {side} there. Try a {mend} band."}
    below = crossings[len(crossings) // 2]  # Noise can make several, around the true one.
    share = z.imag[below] / (z.imag[below] - z.imag[below + 1])
    result["resistance_ohm"] = float(z.real[below] + share * (z.real[below + 1] - z.real[below]))
    result["crossing_hz"] = float(frequency[below] + share * (frequency[below + 1] - frequency[below]))
    return result
