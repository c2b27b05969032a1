"""Applies `Imperfections` to evenly sampled signals: `at_source`, then the cell, then `at_digitiser`."""

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.signals.imperfections import Imperfections


def at_source(
    excitation: FloatArray, sample_period_s: float, hardware: Imperfections, rng: np.random.Generator
) -> FloatArray:
    """What the source really gives the cell when asked for `excitation`, which has no bias."""
    rms, limit = float(excitation.std()), hardware.source_clipping * np.abs(excitation).max()
    given: FloatArray = np.clip(excitation, -limit, limit)
    if hardware.source_noise:
        given += rng.normal(0, hardware.source_noise * rms, len(given))
    # The digitiser's filter hides ripple that is too fast for it.
    if hardware.ripple and (per_sample := hardware.ripple_frequency * sample_period_s) < 0.5:
        cycles = per_sample * np.arange(len(given)) + rng.random()
        given += hardware.ripple * rms * np.sqrt(2) * np.sin(2 * np.pi * cycles)
    return given


def at_digitiser(
    current_a: FloatArray,
    voltage_v: FloatArray,
    sample_period_s: float,
    hardware: Imperfections,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """What the digitiser reports of the cell's true current and voltage."""
    if hardware.skew:
        voltage_v = _advanced(voltage_v, hardware.skew / sample_period_s)
    drift = (hardware.offset_drift or 0.0) * sample_period_s * np.arange(len(voltage_v))
    current_error = _noise(current_a, hardware.current_noise, hardware.snr_db, rng)
    voltage_error = _noise(voltage_v, hardware.voltage_noise, hardware.snr_db, rng) + drift
    return (
        _converted(current_a, current_error, hardware.current_clipping, hardware.current_step),
        _converted(voltage_v, voltage_error, hardware.voltage_clipping, hardware.voltage_step),
    )


def _advanced(signal: FloatArray, samples: float) -> FloatArray:
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(len(signal)) * samples)
    return np.fft.irfft(np.fft.rfft(signal) * turn, len(signal))


def _noise(signal: FloatArray, rms: float, snr_db: float | None, rng: np.random.Generator) -> FloatArray:
    if snr_db is not None:
        rms = float(np.hypot(rms, signal.std() * 10 ** (-snr_db / 20)))
    return rng.normal(0, rms, len(signal)) if rms else np.zeros(len(signal))


def _converted(signal: FloatArray, error: FloatArray, clipping: float, step: float) -> FloatArray:
    reading = signal + error
    if clipping < 1:
        centre = signal.mean()
        reach = clipping * np.abs(signal - centre).max()
        reading = np.clip(reading, centre - reach, centre + reach)
    return np.round(reading / step) * step if step else reading
