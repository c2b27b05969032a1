"""The linear Kramers-Kronig test (Boukamp, doi:10.1149/1.2044210).

A chain of RC elements with fixed time constants, in series with R, L and C, can follow any linear,
causal and steady battery. What it cannot follow is noise if it scatters, and a fault if it lasts.
"""

import math
from dataclasses import dataclass

import numpy as np

from eisacq.analysis.points import weighable_points
from eisacq.analysis.stretch import worst_decade
from eisacq.arrays import ComplexArray, FloatArray
from eisacq.spectrum import Spectrum
from eisacq.units import format_si

TOLERANCE = 0.005
"""The lasting residual that a valid spectrum may have, as a fraction of |Z|."""
MAX_NOISE = 0.1
"""Beyond it, noise could hide any fault."""
WILD_RESIDUAL, WILD_IN_MEDIANS = 0.05, 20.0
"""One residual fails a spectrum when it exceeds both that fraction of |Z| and so many times the median."""
SHORT_OHM = 30e-6
"""Less than any battery has at low frequency."""
TOO_FAST_TO_DRIFT_HZ = 100.0
MIN_POINTS = 8
MIN_POINTS_PER_DECADE = 1.9
ELEMENTS_PER_DECADE = 4
MAX_ELEMENTS = 100
OVERHANG = 2.5
"""The time constants reach this factor beyond each end of the sweep."""


@dataclass(frozen=True, eq=False)
class Validity:
    valid: bool | None
    """None when there are too few points to tell, and for a short circuit."""
    reason: str
    frequency_hz: FloatArray
    residuals: ComplexArray
    """(Z − Z_KK)/|Z| at each of `frequency_hz`, which rise. Both are empty without a verdict."""
    noise: float | None = None
    """The scatter of Re Z, and equally of Im Z, as a fraction of |Z|."""
    misfit: float | None = None
    """The mean residual over the worst decade, as a fraction of |Z|."""


def check_validity(spectrum: Spectrum, tolerance: float = TOLERANCE) -> Validity:
    frequency, z = weighable_points(spectrum)
    distinct = len(set(frequency.tolist()))
    if distinct < MIN_POINTS or distinct < MIN_POINTS_PER_DECADE * math.log10(frequency[-1] / frequency[0]):
        needs = f"at least {MIN_POINTS} frequencies, and two a decade"
        return Validity(None, f"too few points: the test needs {needs}", frequency[:0], z[:0])
    if abs(z[: len(z) // 2]).mean() < SHORT_OHM:
        return Validity(None, "a short circuit, which leaves no impedance to test", frequency[:0], z[:0])

    residuals, noise = _residuals_and_noise(frequency, z, distinct)
    worst = worst_decade(frequency, residuals, noise)
    if noise > MAX_NOISE:
        valid, reason = False, f"the points scatter by {noise:.0%}, which could hide any fault"
    elif worst.exceeds(tolerance):
        low, high = (format_si(end, "Hz", 2) for end in worst.band_hz)
        cause = (
            "wiring or the instrument"
            if worst.band_hz[0] > TOO_FAST_TO_DRIFT_HZ
            else "drift or non-linearity"
        )
        valid, reason = False, f"off by {worst.size:.1%} from {low} to {high}: {cause}"
    elif (wild := _wild_point(residuals)) is not None:
        size, at = abs(residuals[wild]), format_si(frequency[wild], "Hz", 2)
        valid, reason = False, f"off by {size:.0%} at {at}: a disturbance, or a cell that had not settled"
    else:
        valid, reason = True, "consistent to within the noise"
    return Validity(valid, reason, frequency, residuals, noise, worst.size)


def _wild_point(residuals: ComplexArray) -> int | None:
    """A few points that are far out would pass for noise, as they raise its estimate by themselves."""
    sizes = abs(residuals)
    worst = int(sizes.argmax())
    is_wild = sizes[worst] > WILD_RESIDUAL and sizes[worst] > WILD_IN_MEDIANS * np.median(sizes)
    return worst if is_wild else None


def _residuals_and_noise(frequency: FloatArray, z: ComplexArray, distinct: int) -> tuple[ComplexArray, float]:
    low, high = frequency[0] / OVERHANG, frequency[-1] * OVERHANG
    wanted = round(ELEMENTS_PER_DECADE * math.log10(high / low)) + 1
    count = min(wanted, round(1.4 * distinct) - 3, MAX_ELEMENTS)
    corners = low * (high / low) ** (np.arange(count)[:, None] / (count - 1))
    s, modulus = 1j * frequency, abs(z)
    model = np.vstack([corners / (corners + s), np.ones_like(s), s / high, low / s]) * (
        modulus.min() / modulus
    )
    # Viewed as floats, real and imaginary parts alternate, and the coefficients stay real.
    basis = np.linalg.qr(model.view(float).T).Q
    target = (z / modulus).view(float)
    residuals = (target - basis @ (target @ basis)).view(complex)
    # Second differences ignore a smooth misfit. The fit has taken up a known share of them.
    freedom = 12 * (len(z) - 2) - (np.diff(basis.reshape(len(z), -1), 2, axis=0) ** 2).sum()
    return residuals, math.sqrt((abs(np.diff(residuals, 2)) ** 2).sum() / max(freedom, 1))
