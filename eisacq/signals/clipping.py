"""Restores the peaks that a saturated digitiser cut off.

One channel is the other through a smooth impedance, so the sound channel predicts the missing peaks. A flat
top that is real, as when the source itself limits, is predicted flat and left alone.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.signals.regression import Model

FEWEST_AT_RAIL = 4
LEAST_EXCESS = 0.004
"""Of a channel's span. Peaks that would rise less above the rail are not clipped."""
FLAT_BY_DESIGN = 0.7
"""An excitation that spends more of its time at its extremes is a square wave."""
NEWTON_STEPS = 20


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
    high, low = signal == signal.max(), signal == signal.min()
    # A noiseless signal reaches the very same peak once in each cycle.
    fewest = max(FEWEST_AT_RAIL, len(signal) / 500, min(1.5 * cycles, len(signal) / 10))
    piled = [np.count_nonzero(rail) >= fewest for rail in (high, low)]
    if not any(piled) or high.all():
        return None
    return np.asarray(high * float(piled[0]) - low * float(piled[1]))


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
    gram = free @ free.T + 1e-11 * np.eye(len(rows))
    weights = np.linalg.solve(gram, free @ target[~clipped])
    sigma = max(float(np.std(target[~clipped] - weights @ free)), 1e-4 * float(np.ptp(signal)))
    for _ in range(NEWTON_STEPS):
        error = target[~clipped] - weights @ free
        shortfall = sign * (target[clipped] - weights @ cut) / sigma
        hazard = _hazard(shortfall)
        variance = (error @ error + sigma**2 * np.sum(1 + shortfall * hazard)) / len(signal)
        curvature = gram + (cut * np.clip(hazard * (hazard - shortfall), 0, 1)) @ cut.T
        weights += np.linalg.solve(curvature, free @ error + cut @ (sign * sigma * hazard) - 1e-11 * weights)
        sigma = max(math.sqrt(variance), 1e-4 * float(np.ptp(signal)))
    shortfall = sign * (target[clipped] - weights @ cut) / sigma
    restored = signal.copy()
    restored[clipped] += sign * sigma * (_hazard(shortfall) - shortfall)
    return restored


def _hazard(x: FloatArray) -> FloatArray:
    """The mean of a standard normal variable, given that it exceeds `x`."""
    grid, values = _hazard_table()
    return np.where(x < grid[-1], np.interp(x, grid, values), x + 1 / np.maximum(x, 1))


@cache
def _hazard_table() -> tuple[FloatArray, FloatArray]:
    grid = np.linspace(-8, 16, 2401)
    tails = np.array([math.erfc(x / math.sqrt(2)) for x in grid])
    return grid, math.sqrt(2 / math.pi) * np.exp(-(grid**2) / 2) / tails
