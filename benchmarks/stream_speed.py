"""How much faster than it arrives one core extracts two channels at 1 MS/s, beside a plain FFT ratio."""

import math
import os
import time
import tracemalloc
from collections.abc import Sequence

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.cli.printing import print_table
from eisacq.signals.ohmic import ohmic_tones
from eisacq.signals.stream import Stream

RATE = 1_000_000
SECONDS = 20
TARGET = 10
SIGNALS = {
    "1 kHz sine": (1000.0,),
    "100 kHz sine": (100_000.0,),
    "37 tones, 100 Hz to 1 kHz": ohmic_tones(),
    "6 tones, 1 Hz to 100 kHz": (1.0, 10.0, 100.0, 1e3, 1e4, 1e5),
}


def impedance(frequency_hz: float) -> complex:
    return 0.012 + 0.005 / (1 + 2e-3j * np.pi * frequency_hz)


def one_second(frequencies_hz: Sequence[float]) -> tuple[FloatArray, FloatArray]:
    rng = np.random.default_rng(0)
    current, voltage = rng.normal(0, 1e-3, RATE), rng.normal(3.7, 1e-4, RATE)
    for frequency in frequencies_hz:
        tone = np.exp(2j * np.pi * (frequency * np.arange(RATE) / RATE + rng.random()))
        current += tone.real
        voltage += (tone * impedance(frequency)).real
    return current, voltage


def extract(frequencies_hz: Sequence[float], current: FloatArray, voltage: FloatArray) -> float:
    """Returns the worst relative error."""
    stream = Stream(frequencies_hz, 1 / RATE)
    for _ in range(SECONDS):
        stream.feed(current, voltage)
    return max(abs(tone.z_ohm / impedance(tone.frequency_hz) - 1) for tone in stream.finish())


def main() -> None:
    rows, slowest = [], math.inf
    for name, frequencies_hz in SIGNALS.items():
        current, voltage = one_second(frequencies_hz)
        began = time.process_time()
        error = extract(frequencies_hz, current, voltage)
        ours = SECONDS / (time.process_time() - began)
        slowest = min(slowest, ours)
        began = time.process_time()
        for _ in range(SECONDS):
            np.fft.rfft([current, voltage])
        fft = SECONDS / (time.process_time() - began)
        tracemalloc.start()
        extract(frequencies_hz, current, voltage)
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append((name, f"{ours:.0f}×", f"{fft:.0f}×", f"{error:.0e}", f"{peak_mb:.0f} MB"))
    print(f"Speed over real time, in CPU time, on {SECONDS} s of two channels at 1 MS/s.")
    print_table(("Signal", "eisacq", "Plain FFT", "Worst error", "Peak memory"), rows)
    if slowest < TARGET:
        raise SystemExit(f"Missed: the slowest is under {TARGET}×.")


if __name__ == "__main__":
    main()
