"""The distribution of relaxation times: Z = R∞ + jωL + ∫ γ(τ)/(1 + jωτ) d ln τ, with γ ≥ 0."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eisacq.analysis.points import weighable_points
from eisacq.arrays import FloatArray
from eisacq.spectrum import Spectrum

MIN_POINTS = 8
TIMES_PER_DECADE = 10
MAX_TIMES = 200
SLOW_OVERHANG = 30.0
"""Diffusion goes on below the sweep, and needs time constants this much longer than its last."""
SMOOTHINGS = np.geomspace(1, 1e-4, 9)
COST_ALLOWANCE = 1.2
MISFIT_FLOOR = 1e-3
"""Smoothing may raise the cost by that factor, and by this fraction of |Z| at each point."""
LEAST_PEAK_SHARE = 0.02


@dataclass(frozen=True)
class Peak:
    tau_s: float
    resistance_ohm: float
    """The area between the valleys on each side."""


@dataclass(frozen=True, eq=False)
class Relaxations:
    tau_s: FloatArray
    gamma_ohm: FloatArray
    """For each unit of ln τ."""
    r_infinity_ohm: float
    inductance_h: float
    peaks: tuple[Peak, ...]
    """Those within the sweep's range, fastest first."""
    smoothing: float
    rms_relative: float


def relaxation_times(spectrum: Spectrum, smoothing: float | None = None) -> Relaxations | None:
    """Non-negative Tikhonov, by default as smooth as the noise allows. None with too few points."""
    from scipy.optimize import nnls

    frequency, z = weighable_points(spectrum)
    if len(set(frequency.tolist())) < MIN_POINTS:
        return None
    omega, modulus = 2 * np.pi * frequency, abs(z)
    fastest, slowest = 1 / omega[-1], SLOW_OVERHANG / omega[0]
    count = min(round(TIMES_PER_DECADE * math.log10(slowest / fastest)) + 1, MAX_TIMES)
    tau = np.geomspace(fastest, slowest, count)
    width = math.log(tau[1] / tau[0])
    # Each unknown is relative to |Z| at its own frequency, so that one smoothing suits any cell.
    scales = np.array([*np.interp(1 / tau, omega, modulus), modulus.min(), modulus[-1] / omega[-1]])
    model = np.vstack([width / (1 + 1j * np.outer(tau, omega)), np.ones_like(z), 1j * omega])
    design, target = (model * scales[:, None] / modulus).view(float).T, (z / modulus).view(float)

    def solve(strength: float) -> tuple[float, FloatArray, float]:
        stacked = np.vstack([design, strength * np.eye(count, count + 2)])
        unknowns = nnls(stacked, np.concatenate([target, np.zeros(count)]), maxiter=100 * count)[0]
        return strength, unknowns * scales, float(((design @ unknowns - target) ** 2).sum())

    trials = [solve(float(strength)) for strength in (SMOOTHINGS if smoothing is None else [smoothing])]
    allowed = COST_ALLOWANCE * trials[-1][2] + MISFIT_FLOOR**2 * len(z)
    strength, values, cost = next(trial for trial in trials if trial[2] <= allowed)
    gamma, (r_infinity, inductance) = values[:count], values[count:].tolist()
    peaks = _peaks(tau, gamma * width, 1 / omega[0])
    return Relaxations(tau, gamma, r_infinity, inductance, peaks, strength, math.sqrt(cost / len(z)))


def _peaks(tau: FloatArray, resistance: FloatArray, slowest_seen: float) -> tuple[Peak, ...]:
    valleys = np.flatnonzero((resistance[1:-1] <= resistance[:-2]) & (resistance[1:-1] < resistance[2:])) + 1
    least = LEAST_PEAK_SHARE * resistance[tau <= slowest_seen].sum()
    peaks = []
    for start, stop in pairwise([0, *valleys, len(tau)]):
        part = resistance[start:stop]
        if part.sum() > least and tau[0] < tau[start + part.argmax()] <= slowest_seen:
            peaks.append(Peak(math.exp(np.average(np.log(tau[start:stop]), weights=part)), float(part.sum())))
    return tuple(peaks)
