import numpy as np
import pytest

from eisacq.signals.generators import periodic


class Cell:
    """R0-p(R1,C1), with a settled response to any periodic current."""

    @staticmethod
    def z(frequency_hz):
        return 0.012 + 0.008 / (1 + 2j * np.pi * np.asarray(frequency_hz) * 0.1)

    def response(self, current, period_s):
        gain = self.z(np.fft.rfftfreq(len(current), period_s))
        return 3.7 + np.fft.irfft(np.fft.rfft(current) * gain, len(current))

    def record(self, shape="sine", cycles=8, points=128):
        """Current, voltage and sample period at 1 Hz and 1 A peak."""
        current = np.tile(periodic(shape, 1.0, points), cycles)
        return current, self.response(current, 1 / points), 1 / points

    def at(self, time_s, tones):
        """Current and voltage at any times, for a mapping from frequency to peak current."""
        phasors = [
            peak * np.exp(1j * (2 * np.pi * f * time_s + k * k)) for k, (f, peak) in enumerate(tones.items())
        ]
        voltage = sum(phasor * self.z(f) for phasor, f in zip(phasors, tones, strict=True))
        return sum(phasors).real, 3.7 + voltage.real

    def error(self, tone):
        return abs(tone.z_ohm / self.z(tone.frequency_hz) - 1)


@pytest.fixture
def cell():
    return Cell()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
