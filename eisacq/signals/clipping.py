"""Restores the peaks that a saturated digitiser cut off.

One channel is the other through a smooth impedance, so the sound channel predicts the missing peaks. A flat
top that is real, as when the source itself limits, is predicted flat and left alone.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from eisacq.arrays import BoolArray, ComplexArray, FloatArray
from eisacq.signals.regression import Model

FEWEST_AT_RAIL = 4
LEAST_EXCESS = 0.004
"""Of a channel's span. Peaks that would rise less above the rail are not clipped."""
FLAT_BY_DESIGN = 0.7
"""An excitation that spends more of its time at its extremes is a square wave."""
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
    if shares[0] > FLAT_BY_DESIGN:
        sides[0] = None
        if shares[1] > FLAT_BY_DESIGN and abs(np.asarray(np.corrcoef(signals))[0, 1]) > 0.999999:
            sides[1] = None  # A resistor answers a square with a square.
    both = sides[0] is not None and sides[1] is not None
    result = Declipped(signals)
    for channel, side in enumerate(sides):
        if side is None:
            continue
        rows = _tones(model, n_tones) if both and sinusoidal else _filtered(model, signals[1 - channel])
        restored = _restored(signals[channel], side, np.vstack([rows, model.baseline[:1]]))
        if restored is None:
            return Declipped(signals, shares[channel])
        if _matters(signals[channel], restored, side):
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


def _matters(signal: FloatArray, restored: FloatArray, side: FloatArray) -> bool:
    """The top count of a coarse converter holds many samples too, but they lie within a count of it."""
    count = np.diff(np.unique(signal)).min()
    excess = np.abs(restored - signal)[side != 0].mean()
    return bool(excess > max(count, LEAST_EXCESS * np.ptp(signal)))


def _tones(model: Model, n_tones: int) -> FloatArray:
    angles = 2 * np.pi * np.outer(model.cycles[:n_tones], model.times)
    return np.vstack([np.cos(angles), np.sin(angles)])


def _filtered(model: Model, other: FloatArray) -> FloatArray:
    """The other channel, rid of its noise, through each of a bank of filters that spans any impedance."""
    fit = model.fit(other)
    rest = np.fft.rfft(fit.residual)
    noise = np.median(np.abs(rest) ** 2) / math.log(2)
    rest[np.abs(rest) ** 2 < 12 * noise] = 0
    lines = fit.amplitudes * (np.abs(fit.amplitudes) ** 2 > 12 * model.lines.variance * noise / len(other))
    corners = np.geomspace(model.cycles.min() / 2, len(other) / 2, int(2 * math.log10(len(other))) + 2)

    def bank(cycles: FloatArray) -> ComplexArray:
        rising = 1j * cycles / len(other)
        return np.vstack([np.ones(len(cycles)), rising, 1 / (1 + 1j * cycles / corners[:, None])])

    of_lines = model.lines.synthesise(bank(np.r_[0, model.cycles]) * np.r_[0, lines])
    return of_lines + np.fft.irfft(bank(np.arange(len(rest), dtype=np.float64)) * rest, len(other))


def _restored(signal: FloatArray, side: FloatArray, rows: FloatArray) -> FloatArray | None:
    """Censored (Tobit) regression on `rows`. A clipped sample becomes its expected value beyond the rail."""
    rows = np.vstack([np.ones(len(signal)), rows])
    clipped = side != 0
    if np.count_nonzero(~clipped) < 2 * len(rows):
        return None
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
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
