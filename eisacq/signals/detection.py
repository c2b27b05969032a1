"""Finds the frequencies in an excitation when nobody says what they were."""

import math

import numpy as np

from eisacq.arrays import BoolArray, FloatArray

WEAKEST_TONE = 0.02
"""As a share of the strongest."""
MOST_TONES = 64
FEWEST_CYCLES = 0.7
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
    residual = signal - np.polyval(np.polyfit(times, signal, 1), times)
    if not np.ptp(residual) > 1e-9 * np.ptp(signal):
        return []
    cycles, amplitudes = np.empty(0), np.empty(0)
    for _ in range(ROUNDS):
        new = _peaks(times, residual, cycles, WEAKEST_TONE * amplitudes.max(initial=0))
        if not len(new := new[: min(MOST_TONES, len(times) // 4) - len(cycles)]):
            break
        cycles, amplitudes, residual = _refined(times, signal, np.concatenate([cycles, new]))
        if not (real := _real(cycles, amplitudes)).all():
            if not real.any():
                return []
            cycles, amplitudes, residual = _refined(times, signal, cycles[real])
    order = np.argsort(-amplitudes)
    cycles = _as_harmonics(cycles[order], amplitudes[order])
    return list(zip((cycles / duration_s).tolist(), amplitudes[order].tolist(), strict=True))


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


def _refined(
    times: FloatArray, signal: FloatArray, cycles: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Gauss-Newton on every frequency at once: the cycles, their amplitudes, and what is left."""
    centred, n = times - 0.5, len(cycles)
    rows = np.empty((3 * n + 2, len(times)))
    rows[0], rows[1] = 1, centred
    linear, cosines, sines, slopes = rows[: 2 * n + 2], rows[2 : n + 2], rows[n + 2 : -n], rows[-n:]
    for steps_left in reversed(range(REFINEMENTS)):
        np.multiply.outer(2 * np.pi * cycles, centred, out=slopes)
        np.cos(slopes, out=cosines)
        np.sin(slopes, out=sines)
        weights = _solved(linear, signal)
        a, b = weights[2 : n + 2], weights[n + 2 :]
        residual, amplitudes = signal - weights @ linear, np.hypot(a, b)
        phases = np.arctan2(b, a)
        for line in range(n):
            slopes[line] = (
                math.sin(phases[line]) * cosines[line] - math.cos(phases[line]) * sines[line]
            ) * centred
        step = _solved(rows, residual)[-n:] / (2 * np.pi * np.maximum(amplitudes, 1e-300))
        cycles = cycles + np.clip(step, -0.3, 0.3)
        if np.abs(step).max() < 1e-4 or not steps_left:
            break
    return cycles, amplitudes, residual


def _solved(rows: FloatArray, signal: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.solve(rows @ rows.T + 1e-10 * len(signal) * np.eye(len(rows)), rows @ signal))


def _real(cycles: FloatArray, amplitudes: FloatArray) -> BoolArray:
    """Not faint, not mere drift, and not a twin of a stronger tone."""
    shadowed = (np.abs(cycles[:, None] - cycles) < 0.5) & (amplitudes[:, None] < amplitudes)
    kept = (cycles >= FEWEST_CYCLES) & ~shadowed.any(axis=1)
    return np.asarray(kept & (amplitudes >= WEAKEST_TONE * amplitudes[kept].max(initial=0)))


def _as_harmonics(cycles: FloatArray, amplitudes: FloatArray) -> FloatArray:
    """Makes near multiples of the strongest tone exact, which also sharpens its own frequency."""
    if not len(cycles):
        return cycles
    orders = np.rint(cycles / cycles[0])
    family = (orders > 0) & (np.abs(cycles - orders * cycles[0]) < 0.02 + 0.005 * orders)
    weights = (orders * amplitudes**2)[family]
    return np.where(family, orders * (weights @ cycles[family]) / (weights @ orders[family]), cycles)
