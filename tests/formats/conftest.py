import numpy as np
import pytest

from eisacq.formats import ReadOptions, read_file
from eisacq.spectrum import Spectrum


@pytest.fixture
def cell():
    """A battery's spectrum, from 10 kHz down."""
    frequency_hz = np.geomspace(1e4, 0.01, 19)
    s = 2j * np.pi * frequency_hz
    return Spectrum(frequency_hz, 0.012 + 3e-7 * s + 0.008 / (1 + 0.004 * s) + 0.002 / np.sqrt(s))


@pytest.fixture
def read(tmp_path):
    """Reads text, or bytes, as a file whose name gives no hint."""

    def read(content, **options):
        path = tmp_path / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path, ReadOptions(**options))

    return read


@pytest.fixture
def rows(cell):
    """Lines of text, one for each point of `cell`, from a template."""

    def rows(template, comma=False, stop=None):
        lines = []
        for n, (f, z) in enumerate(zip(cell.frequency_hz.tolist(), cell.z_ohm.tolist(), strict=True)):
            angle = float(np.angle(z))
            parts = {"re": z.real, "im": z.imag, "neg": -z.imag, "mod": abs(z), "rad": angle}
            milli = {f"m{name}": value * 1000 for name, value in parts.items()}
            lines.append(template.format(n=n, f=f, deg=np.degrees(angle).item(), **parts, **milli) + "\n")
        text = "".join(lines[:stop])
        return text.replace(".", ",") if comma else text

    return rows


@pytest.fixture
def is_cell(cell):
    def check(spectrum):
        np.testing.assert_allclose(spectrum.frequency_hz, cell.frequency_hz, rtol=1e-12)
        np.testing.assert_allclose(spectrum.z_ohm, cell.z_ohm, rtol=1e-12)

    return check
