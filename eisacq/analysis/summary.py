"""All that `eisacq analyze` finds in each spectrum, in one call."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from eisacq.analysis.features import DEFAULT_FREQUENCIES_HZ, PHASE_ERROR_DEG, Features, find_features
from eisacq.analysis.fit import Fit, fit_spectra
from eisacq.analysis.resistances import Resistances, resistances_of
from eisacq.analysis.validity import TOLERANCE, Validity, check_validity
from eisacq.circuit import DEFAULT_CIRCUIT, Circuit
from eisacq.spectrum import Spectrum


@dataclass(frozen=True)
class Analysis:
    validity: Validity
    features: Features
    fit: Fit
    resistances: Resistances


def analyze(
    spectra: Sequence[Spectrum],
    circuit: Circuit | str = DEFAULT_CIRCUIT,
    *,
    frequencies_hz: Sequence[float] = DEFAULT_FREQUENCIES_HZ,
    phase_error_deg: float = PHASE_ERROR_DEG,
    tolerance: float = TOLERANCE,
    executor: Executor | None = None,
) -> list[Analysis]:
    """One for each spectrum, in order, however few its points."""
    results = []
    fits = fit_spectra(spectra, circuit, prefer_order=True, executor=executor)
    for spectrum, fit in zip(spectra, fits, strict=True):
        validity = check_validity(spectrum, tolerance)
        features = find_features(
            spectrum, frequencies_hz, noise=validity.noise, phase_error_deg=phase_error_deg
        )
        results.append(Analysis(validity, features, fit, resistances_of(fit)))
    return results
