"""Three-term calibration: at each frequency, Z_true = (a·Z_raw + b)/(c·Z_raw + 1)."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eisacq.analysis.points import Curve
from eisacq.arrays import ComplexArray, FloatArray
from eisacq.errors import InputError
from eisacq.spectrum import Spectrum
from eisacq.units import format_si

FORMAT = "eisacq-calibration"
VERSION = 1
MAX_FILE_BYTES = 16 * 2**20
TERMS = ("a", "b_ohm", "c_per_ohm")


@dataclass(frozen=True, eq=False)
class Calibration:
    name: str
    frequency_hz: FloatArray
    """Rising."""
    terms: ComplexArray
    """Three rows, as in `TERMS`."""
    simulated: bool = False

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        try:
            with Path(path).open("rb") as file:
                content = file.read(MAX_FILE_BYTES)
        except OSError as error:
            raise InputError(f"cannot read the calibration {path}: {error.strerror or error}.") from error
        return cls.from_json(content.decode("utf-8-sig", errors="replace"), Path(path).name)

    @classmethod
    def from_json(cls, text: str, name: str) -> "Calibration":
        document = json.loads(text)
        terms = np.array([document[term] for term in TERMS], dtype=float) @ np.array([1, 1j])
        return cls(name, np.array(document["frequency_hz"], dtype=float), terms, document["simulated"])

    def to_json(self) -> str:
        terms = {name: [[z.real, z.imag] for z in row] for name, row in zip(TERMS, self.terms, strict=True)}
        header = {"format": FORMAT, "version": VERSION, "simulated": self.simulated}
        return json.dumps({**header, "frequency_hz": self.frequency_hz.tolist(), **terms})

    @property
    def frequency_range_hz(self) -> tuple[float, float]:
        """Lowest, then highest."""
        return float(self.frequency_hz[0]), float(self.frequency_hz[-1])

    def apply(self, spectrum: Spectrum) -> Spectrum:
        a, b, c = (Curve(self.frequency_hz, row).at(spectrum.frequency_hz) for row in self.terms)
        if np.isnan(a).any():
            low, high = (format_si(end, "Hz") for end in self.frequency_range_hz)
            raise InputError(f"the calibration {self.name} covers only {low} to {high}.")
        return replace(
            spectrum, z_ohm=(a * spectrum.z_ohm + b) / (c * spectrum.z_ohm + 1), calibration=self.name
        )
