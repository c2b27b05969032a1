"""Splits a sampled signal into spectral lines, a slow baseline and a residual.

Time runs from 0 to 1 over the record, so a line's frequency is its number of cycles in the record.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray

SIGNIFICANCE = 12.0
"""A baseline term is kept when it explains this many times the noise variance."""
TRANSIENT_TIMES = 0.4 ** np.arange(1, 9)
"""Time constants whose sums stand for any start-up transient, that of diffusion too."""


class LockIn:
    """Lines that fit the record a whole number of times, which an FFT separates exactly."""

    def __init__(self, cycles: FloatArray, n_samples: int) -> None:
        self._bins = np.concatenate([[0], np.rint(cycles).astype(int)])
        self._n_samples = n_samples
        self._scale = np.where((self._bins == 0) | (2 * self._bins == n_samples), 1, 2) / n_samples
        self.variance: FloatArray = self._scale[1:]

    def analyse(self, signals: FloatArray) -> ComplexArray:
        """The mean of each signal, then the complex peak amplitude of each line."""
        return np.asarray(np.fft.rfft(signals)[..., self._bins] * self._scale)

    def synthesise(self, amplitudes: ComplexArray) -> FloatArray:
        spectrum = np.zeros((*amplitudes.shape[:-1], self._n_samples // 2 + 1), dtype=complex)
        spectrum[..., self._bins] = amplitudes / self._scale
        return np.fft.irfft(spectrum, self._n_samples)


class LeastSquares:
    """Any lines, at any sample times."""

    def __init__(self, cycles: FloatArray, times: FloatArray) -> None:
        self._n_lines = n = len(cycles)
        self._rows = np.ones((2 * n + 1, len(times)))
        for line, count in enumerate(cycles, start=1):
            angle = 2 * np.pi * count * times
            self._rows[line], self._rows[n + line] = np.cos(angle), -np.sin(angle)
        # The ridge turns lines that the sampling cannot tell apart into a huge variance.
        self._inverse = np.linalg.inv(self._rows @ self._rows.T + 1e-13 * len(times) * np.eye(2 * n + 1))
        diagonal = np.abs(self._inverse.diagonal())
        self.variance: FloatArray = (diagonal[1 : n + 1] + diagonal[n + 1 :]) / 2

    def analyse(self, signals: FloatArray) -> ComplexArray:
        solution = signals @ self._rows.T @ self._inverse
        amplitudes: ComplexArray = solution[..., : self._n_lines + 1].astype(complex)
        amplitudes[..., 1:] += 1j * solution[..., self._n_lines + 1 :]
        return amplitudes

    def synthesise(self, amplitudes: ComplexArray) -> FloatArray:
        return np.concatenate([amplitudes.real, amplitudes.imag[..., 1:]], axis=-1) @ self._rows


class Fit(NamedTuple):
    mean: float
    amplitudes: ComplexArray
    """Peak, one for each line."""
    variance: FloatArray
    """Of each amplitude's real part, and equally its imaginary part, for noise of unit variance."""
    residual: FloatArray
    terms: list[int]
    """The rows of `Model.baseline` that were needed."""


class Model:
    """Lines, a straight drift, and as much curved drift and start-up transient as the signal shows."""

    def __init__(self, cycles: FloatArray, times: FloatArray, evenly_sampled: bool) -> None:
        self.cycles, self.times = cycles, times
        bins = np.rint(cycles)
        whole = np.abs(cycles - bins).max() < 1e-7 and bins.min() >= 1 and 2 * bins.max() <= len(times)
        coherent = evenly_sampled and whole and len(set(bins)) == len(bins)
        self.lines = LockIn(cycles, len(times)) if coherent else LeastSquares(cycles, times)
        self.baseline = _baseline_terms(times, float(cycles.min()))
        self._leakage = self.lines.analyse(self.baseline)
        self._distinct = self.baseline - self.lines.synthesise(self._leakage)
        self._gram = self._distinct @ self._distinct.T
        self._freedom = len(times) - 2 * len(cycles) - 1

    def fit(self, signal: FloatArray) -> Fit:
        offset = signal[0]  # A cell's volts would swamp the rounding of its microvolts.
        residual = signal - offset
        amplitudes = self.lines.analyse(residual)
        residual -= self.lines.synthesise(amplitudes)
        overlap = self._distinct @ residual
        terms = self._select(overlap, float(residual @ residual))
        inverse = np.linalg.inv(self._gram[np.ix_(terms, terms)])
        weights, leakage = inverse @ overlap[terms], self._leakage[terms, 1:]
        for term, weight in zip(terms, weights, strict=True):
            residual -= weight * self._distinct[term]
        inflation = (leakage.conj() * (inverse @ leakage)).real.sum(axis=0) / 2
        mean = float(offset + amplitudes[0].real)
        return Fit(mean, amplitudes[1:] - weights @ leakage, self.lines.variance + inflation, residual, terms)

    def _select(self, overlap: FloatArray, energy: float) -> list[int]:
        """Forward selection: a term that is not needed would only add noise to the lines."""
        gram, floor = self._gram, 1e-10 * len(self.times)
        terms: list[int] = []
        while len(terms) < self._freedom // 3:
            gains = np.where(gram.diagonal() > floor, overlap**2 / np.maximum(gram.diagonal(), floor), -1.0)
            best = int(np.argmax(gains)) if terms else 0
            noise = max(energy - gains[best], 0.0) / (self._freedom - len(terms) - 1)
            if gains[best] < 0 or (terms and gains[best] <= SIGNIFICANCE * noise):
                break
            terms.append(best)
            share = gram[best] / gram[best, best]
            energy -= gains[best]
            overlap, gram = overlap - share * overlap[best], gram - np.outer(share, gram[best])
        return terms


@lru_cache(maxsize=3)
def even_model(cycles: tuple[float, ...], n_samples: int) -> Model:
    """Sweeps and streams ask for the same model again and again."""
    return Model(np.array(cycles), np.arange(n_samples) / n_samples, evenly_sampled=True)


def _baseline_terms(times: FloatArray, fewest_cycles: float) -> FloatArray:
    """The straight line comes first. Within a cycle or two, slow curves would pass for the tone itself."""
    centred = 2 * times - 1
    slowest = 1.0 if fewest_cycles >= 1.9 else 0.07
    curves = [centred * centred, centred * centred * centred] if fewest_cycles >= 1.9 else []
    decays = [
        np.exp(-np.minimum(times / time, 50)) for time in TRANSIENT_TIMES if 0.5 / len(times) < time < slowest
    ]
    return np.array([centred, *curves, *decays])
