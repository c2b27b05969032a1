"""Figures that are read straight off a spectrum, with no circuit."""

import numpy as np

from eisacq.analysis.points import Curve
from eisacq.spectrum import Spectrum


def zero_crossing(spectrum: Spectrum) -> float | None:
    """Re Z where Im Z turns from capacitive to inductive, or None if the sweep never gets there."""
    z = Curve.of(spectrum).values
    turns = np.flatnonzero((z.imag[:-1] < 0) & (z.imag[1:] >= 0))
    if not len(turns):
        return None
    below, above = z[turns[0] : turns[0] + 2]
    return float(below.real - below.imag * (above.real - below.real) / (above.imag - below.imag))
