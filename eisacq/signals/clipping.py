"""Restores the peaks that a saturated digitiser cut off.

One channel is the other through a smooth impedance, so the sound channel predicts the missing peaks. A flat
top that is real, as when the source itself limits, is predicted flat and left alone.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from eisacq.arrays import BoolArray, ComplexArray, FloatArray
from eisacq.signals.filter_bank import filtered, gains
from eisacq.signals.regression import Model

FEWEST_AT_RAIL = 4
LEAST_EXCESS = 0.004
"""Of a channel's span. Peaks that would rise less above the rail are not clipped."""
LEAST_MISFIT = 0.001
"""Of a channel's span. One that follows the other more closely than this is not clipped."""
FLAT_BY_DESIGN = {False: 0.7, True: 0.9}
"""By whether a sine is expected: an excitation that spends more time at its extremes is a square wave."""
NEWTON_STEPS = 12
PRIOR = 10.0
MOST_GROWTH = 5.0
"""A repair that makes the span so much larger is guesswork, and the record is only flagged."""


class Declipped(NamedTuple):
    signals: FloatArray
    clipped_share: float = 0.0
    """Of the samples in the worse channel."""
    repaired: bool = False


def declip(model: Model, signals: FloatArray, n_tones: int, sinusoidal: bool) -> Declipped:
    """`signals` holds the excitation, then the response."""
    sides = [_rail_sides(signal, model.cycles[0]) for signal in signals]
    shares = [np.count_nonzero(side) / len(side) if side is not None else 0.0 for side in sides]
    if sides[0] is not None and shares[0] > FLAT_BY_DESIGN[sinusoidal] and not _is_ragged(sides[0]):
        sides[0] = None
    both = sides[0] is not None and sides[1] is not None
    result = Declipped(signals)
    for channel, side in enumerate(sides):
        if side is None:
            continue
        rows = _tones(model, n_tones) if both and sinusoidal else _predictors(model, signals[1 - channel])
        rows = np.vstack([np.ones(len(side)), rows, model.baseline[:1]])
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        signal, span = signals[channel], float(np.ptp(signals[channel]))
        # The top count of a coarse converter holds many samples too, but they lie within a count of it.
        count = float(np.diff(np.unique(signal)).min())
        if _misfit(signal, rows) < max(0.6 * count, LEAST_MISFIT * span):
            continue
        if (restored := _restored(signal, side, rows)) is None:
            return Declipped(signals, shares[channel])
        if np.abs(restored - signal)[side != 0].mean() > max(count, LEAST_EXCESS * span):
            mended = result.signals.copy()
            mended[channel] = restored
            result = Declipped(mended, max(result.clipped_share, shares[channel]), repaired=True)
    if both and not sinusoidal:  # Neither channel can vouch for the other.
        return Declipped(signals, result.clipped_share)
    return result


def _rail_sides(signal: FloatArray, cycles: float) -> FloatArray | None:
    """+1 or −1 for each sample that sits on a rail, or None if none piles up there."""
    high, low = _on_rail(signal, signal.max(), cycles), _on_rail(signal, signal.min(), cycles)
    return None if high.all() or not (high.any() or low.any()) else high.astype(float) - low


def _is_ragged(side: FloatArray) -> bool:
    """A square wave leaves its level only to cross to the other. Noise under a rail leaves it and returns."""
    return bool(np.mean((side[1:-1] == 0) & (side[:-2] * side[2:] > 0)) > 0.005)


def _on_rail(signal: FloatArray, rail: float, cycles: float) -> BoolArray:
    on_rail: BoolArray = signal == rail
    count = np.count_nonzero(on_rail)
    if count < max(FEWEST_AT_RAIL, len(signal) / 500):
        return np.zeros_like(on_rail)
    if count < min(1.5 * cycles, len(signal) / 10):
        # A noiseless signal repeats its peak once a cycle, and so too the value next to it.
        depths = np.abs(signal[~on_rail] - rail)
        on_rail &= np.count_nonzero(depths < depths.min() + 1e-9 * depths.max()) == 1
    return on_rail


def _misfit(signal: FloatArray, rows: FloatArray) -> float:
    """The RMS that `rows` leave unexplained in the signal as it stands."""
    target = signal - signal.mean()
    weights = np.linalg.solve(rows @ rows.T + 1e-10 * np.eye(len(rows)), rows @ target)
    return float(np.std(target - weights @ rows))


def _tones(model: Model, n_tones: int) -> FloatArray:
    angles = 2 * np.pi * np.outer(model.cycles[:n_tones], model.times)
    return np.vstack([np.cos(angles), np.sin(angles)])


def _predictors(model: Model, other: FloatArray) -> FloatArray:
    """The other channel, rid of its noise, through each of a bank of filters that spans any impedance."""
    fit = model.fit(other)
    rest = np.fft.rfft(fit.residual)
    noise = np.median(np.abs(rest) ** 2) / math.log(2)
    rest[np.abs(rest) ** 2 < 12 * noise] = 0
    lines = fit.amplitudes * _wiener_gains(fit.amplitudes, 2 * model.lines.variance * noise / len(other))
    of_lines = model.lines.synthesise(gains(model, np.r_[0, model.cycles]) * np.r_[0, lines])
    return of_lines + filtered(model, rest)


def _wiener_gains(amplitudes: ComplexArray, noise: FloatArray) -> FloatArray:
    """Harmonics too faint to tell one by one still shape an edge, so odd and even ones are judged in groups."""
    ratios = np.abs(amplitudes) ** 2 / np.maximum(noise, 1e-300)
    faint = np.pad(np.minimum(ratios, 6), 8, "reflect" if len(ratios) > 8 else "constant")
    typical = np.convolve(faint, np.arange(1, 18) % 2 / 9, "valid")
    return np.asarray(1 - 1 / np.where(ratios > 6, ratios, np.maximum(typical, 1)))


def _restored(signal: FloatArray, side: FloatArray, rows: FloatArray) -> FloatArray | None:
    """Censored (Tobit) regression on `rows`. A clipped sample becomes its expected value beyond the rail."""
    clipped = side != 0
    if np.count_nonzero(~clipped) < 2 * len(rows):
        return None
    target, sign = signal - signal.mean(), side[clipped]
    free, cut = rows[:, ~clipped], rows[:, clipped]
    gram, unit = free @ free.T, np.eye(len(rows))
    weights = np.linalg.solve(gram + 1e-6 * unit, free @ target[~clipped])
    sigma = max(float(np.std(target[~clipped] - weights @ free)), 1e-4 * float(np.ptp(signal)))
    for _ in range(NEWTON_STEPS):
        error = target[~clipped] - weights @ free
        shortfall = sign * (target[clipped] - weights @ cut) / sigma
        hazard = _hazard(shortfall)
        variance = (error @ error + sigma**2 * np.sum(1 + shortfall * hazard)) / len(signal)
        curvature = gram + (cut * np.clip(hazard * (hazard - shortfall), 0, 1)) @ cut.T
        # No filter's share is much larger than the signal: this holds what the free samples leave open.
        prior = PRIOR * sigma**2 / (target @ target)
        slope = free @ error + cut @ (sign * sigma * hazard) - prior * weights
        weights += np.linalg.solve(curvature + prior * unit, slope)
        sigma = max(math.sqrt(variance), 1e-4 * float(np.ptp(signal)))
    shortfall = sign * (target[clipped] - weights @ cut) / sigma
    restored = signal.copy()
    restored[clipped] += sign * sigma * (_hazard(shortfall) - shortfall)
    return restored if np.ptp(restored) < MOST_GROWTH * np.ptp(signal) else None


def _hazard(x: FloatArray) -> FloatArray:
    """The mean of a standard normal variable, given that it exceeds `x`."""
    grid, values = _hazard_table()
    return np.where(x < grid[-1], np.interp(x, grid, values), x + 1 / np.maximum(x, 1))


@cache
def _hazard_table() -> tuple[FloatArray, FloatArray]:
    grid = np.linspace(-8, 16, 2401)
    tails = np.array([math.erfc(x / math.sqrt(2)) for x in grid])
    return grid, math.sqrt(2 / math.pi) * np.exp(-(grid**2) / 2) / tails
