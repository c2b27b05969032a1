"""Finds the frequencies in an excitation when nobody says what they were."""

import math
from typing import NamedTuple

import numpy as np

from eisacq.arrays import BoolArray, FloatArray

WEAKEST_TONE = 0.02
"""As a share of the strongest."""
MOST_TONES = 128
MOST_CELLS = 3_000_000
"""Tones times samples, which bounds the memory and the time of a fit."""
FEWEST_CYCLES = 0.7
DRIFTS = ((1, FEWEST_CYCLES), (6, 2.5))
"""The degree of a drift, and the fewest cycles that can be told from it. The second is for a decaying bias."""
PADDING = 4
ROUNDS = 8
REFINEMENTS = 6


def find_tones(time_s: FloatArray, signal: FloatArray) -> list[tuple[float, float]]:
    """The frequency and peak amplitude of each tone that stands out of the noise, strongest first.

    Peaks of the spectrum are refined together by least squares and taken out, until none is left.
    """
    duration_s = (time_s[-1] - time_s[0]) * len(time_s) / (len(time_s) - 1)
    times = (time_s - time_s[0]) / duration_s
    signal = _without_spikes(signal - signal[0])
    for degree, fewest_cycles in DRIFTS:
        drift = np.polynomial.legendre.legvander(2 * times - 1, degree).T
        cycles, amplitudes = _tones_above(drift, times, signal, fewest_cycles)
        if len(cycles):
            break
    order = np.argsort(-amplitudes)
    cycles = _as_harmonics(cycles[order], amplitudes[order])
    return list(zip((cycles / duration_s).tolist(), amplitudes[order].tolist(), strict=True))


def _tones_above(
    drift: FloatArray, times: FloatArray, signal: FloatArray, fewest_cycles: float
) -> tuple[FloatArray, FloatArray]:
    """Cycles and amplitudes. None at all where a peak turns out to be a drift that `drift` does not span."""
    nothing = np.empty(0), np.empty(0)
    residual = signal - _solved(drift, signal) @ drift
    if not np.ptp(residual) > 1e-7 * np.ptp(signal):
        return nothing
    cycles, amplitudes = nothing
    for _ in range(ROUNDS):
        new = _peaks(times, residual, cycles, WEAKEST_TONE * amplitudes.max(initial=0))
        new = new[new >= fewest_cycles][
            : min(MOST_TONES, MOST_CELLS // len(times), len(times) // 4) - len(cycles)
        ]
        if not len(new):
            break
        cycles, amplitudes, residual = _best_fit(drift, times, signal, np.concatenate([cycles, new]))
        if cycles[np.argmax(amplitudes)] < fewest_cycles:
            return nothing
        while not (real := _real(cycles, amplitudes)).all():
            if not real.any():
                return nothing
            cycles, amplitudes, residual = _refined(drift, times, signal, cycles[real])
    return cycles, amplitudes


def _without_spikes(signal: FloatArray) -> FloatArray:
    low, high = np.quantile(signal, [0.02, 0.98])
    return np.asarray(np.clip(signal, low - (high - low) / 2, high + (high - low) / 2))


def _peaks(times: FloatArray, residual: FloatArray, known: FloatArray, weakest: float) -> FloatArray:
    """Rough places, in cycles, of the tallest new peaks. Lower ones may be their side lobes."""
    n = min(round(1 / max(float(np.median(np.diff(times))), 1e-12)), 4 * len(times))
    spectrum = np.abs(np.fft.rfft(np.interp(np.arange(n) / n, times, residual), PADDING * n)) * 2 / n
    if not len(known) and len(whole := _whole_cycles(spectrum[::PADDING])):
        return whole
    inner = spectrum[1:-1]
    places = np.flatnonzero((inner >= spectrum[:-2]) & (inner > spectrum[2:]) & (inner > weakest)) + 1
    places = places[(places >= FEWEST_CYCLES * PADDING) & (places < PADDING * (n / 2 - 0.5))]
    # The median of noise alone lies at 0.83 of its RMS, and the tallest of n bins near √ln n.
    noise = np.median(spectrum) / 0.83 * math.sqrt(math.log(n) + 8)
    found: list[float] = []
    for place in places[np.argsort(-spectrum[places])][: 4 * MOST_TONES]:
        if spectrum[place] < max(noise, 0.45 * spectrum[round(found[0] * PADDING)] if found else 0):
            break
        if np.abs(np.r_[known, found] - place / PADDING).min(initial=np.inf) > 0.7:
            found.append(place / PADDING)
    return np.array(found)


def _whole_cycles(spectrum: FloatArray) -> FloatArray:
    """The bins that tower over all others, as in a coherent multisine, whose peaks may touch."""
    order = np.argsort(-spectrum[1:-1])[: MOST_TONES + 1] + 1
    heights = spectrum[order]
    cliffs = np.flatnonzero((heights[1:] < 0.25 * heights[:-1]) & (heights[:-1] > 0.3 * heights[0]))
    return order[: cliffs[0] + 1].astype(float) if len(cliffs) else np.empty(0)


class _Fit(NamedTuple):
    cycles: FloatArray
    amplitudes: FloatArray
    residual: FloatArray


def _best_fit(drift: FloatArray, times: FloatArray, signal: FloatArray, cycles: FloatArray) -> _Fit:
    """Whole numbers of cycles stay whole, unless moving them gains more than it would on noise alone."""
    free = _refined(drift, times, signal, cycles)
    if not np.array_equal(cycles, np.rint(cycles)):
        return free
    whole, n = _refined(drift, times, signal, cycles, most_steps=0), len(cycles)
    chance = (n + 2 * math.sqrt(2 * n)) / max(len(times) - 3 * n - len(drift), 1)
    return whole if whole.residual.var() <= (1 + chance) * free.residual.var() else free


def _refined(
    drift: FloatArray,
    times: FloatArray,
    signal: FloatArray,
    cycles: FloatArray,
    most_steps: int = REFINEMENTS,
) -> _Fit:
    """Gauss-Newton on every frequency at once."""
    centred, n = times - 0.5, len(cycles)
    rows = np.vstack([drift, np.empty((3 * n, len(times)))])
    linear, cosines, sines, slopes = rows[:-n], rows[-3 * n : -2 * n], rows[-2 * n : -n], rows[-n:]
    for steps_left in reversed(range(most_steps + 1)):
        np.multiply.outer(2 * np.pi * cycles, centred, out=slopes)
        np.cos(slopes, out=cosines)
        np.sin(slopes, out=sines)
        weights = _solved(linear, signal)
        a, b = weights[-2 * n : -n], weights[-n:]
        residual, amplitudes = signal - weights @ linear, np.hypot(a, b)
        if not steps_left:
            break
        phases = np.arctan2(b, a)
        for line in range(n):
            slopes[line] = (
                math.sin(phases[line]) * cosines[line] - math.cos(phases[line]) * sines[line]
            ) * centred
        step = _solved(rows, residual)[-n:] / (2 * np.pi * np.maximum(amplitudes, 1e-300))
        cycles = cycles + np.clip(step, -0.3, 0.3)
        if np.abs(step).max() < 1e-4:
            break
    return _Fit(cycles, amplitudes, residual)


def _solved(rows: FloatArray, signal: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.solve(rows @ rows.T + 1e-10 * len(signal) * np.eye(len(rows)), rows @ signal))


def _real(cycles: FloatArray, amplitudes: FloatArray) -> BoolArray:
    """Not faint, not mere drift, and not a twin of a stronger tone."""
    shadowed = (np.abs(cycles[:, None] - cycles) < 0.5) & (amplitudes[:, None] < amplitudes)
    kept = (cycles >= FEWEST_CYCLES) & ~shadowed.any(axis=1)
    # Twins grow huge and cancel, so faintness can be judged only once they are gone.
    return np.asarray(amplitudes >= WEAKEST_TONE * amplitudes.max() if kept.all() else kept)


def _as_harmonics(cycles: FloatArray, amplitudes: FloatArray) -> FloatArray:
    """Makes near multiples of the strongest tone exact, which also sharpens its own frequency."""
    if not len(cycles):
        return cycles
    orders = np.rint(cycles / cycles[0])
    family = (orders > 0) & (np.abs(cycles - orders * cycles[0]) < 0.02 + 0.005 * orders)
    weights = (orders * amplitudes**2)[family]
    return np.where(family, orders * (weights @ cycles[family]) / (weights @ orders[family]), cycles)
