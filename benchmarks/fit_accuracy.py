"""How often random circuits are recovered with no starting values, and how often 95 % intervals hold."""

import sys

import numpy as np

from eisacq.analysis.fit import fit_spectra
from eisacq.circuit import Circuit
from eisacq.spectrum import Spectrum

FREQUENCY_HZ = np.geomspace(1e4, 0.01, 61)
CIRCUITS = (
    *("ar-ecm", "ar-ecm-cpe", "randles-module", "R0-p(R1,C1)-p(R2-Wo1,C2)"),
    *("R0-p(R1,CPE1)-p(R2-Ws1,CPE2)", "R0-p(C1,R1-p(R2,C2))"),
)
P42A = {"L0": 2.8e-7, "R0": 0.0114, "R1": 0.0024, "C1": 0.12, "R2": 0.0032, "W1": 0.0019, "C2": 0.7}
DRAWS = 100
TRIALS = 1000
random = np.random.default_rng(0)


def between(low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def draw(circuit: Circuit) -> dict[str, float]:
    """From 1 mΩ to 10 kΩ, with arcs whose time constants lie at least five times apart."""
    scale, tau = between(1e-3, 1e4), between(1e-4, 1e-2)
    values = {"L0": scale * between(3e-6, 1e-4), "R0": scale, "W1": scale * between(0.02, 0.5)}
    for arc in "12":
        ohms, alpha = scale * between(0.2, 5), random.uniform(0.6, 0.98)
        values |= {
            f"R{arc}": ohms,
            f"C{arc}": tau / ohms,
            f"CPE{arc}_0": tau**alpha / ohms,
            f"CPE{arc}_1": alpha,
        }
        tau *= between(5, 300)
    for kind in ("Wo1", "Ws1"):
        values |= {f"{kind}_0": scale * between(0.2, 5), f"{kind}_1": between(3, 30)}
    return {name: values[name] for name in circuit.parameter_names}


def recovered(circuit: Circuit) -> int:
    truths = [draw(circuit) for _ in range(DRAWS)]
    fits = fit_spectra(
        [Spectrum(FREQUENCY_HZ, circuit.impedance(FREQUENCY_HZ, each)) for each in truths], circuit
    )
    return sum(
        all(abs(fit.parameters[name] / value - 1) < 1e-6 for name, value in truth.items())
        for fit, truth in zip(fits, truths, strict=True)
    )


def coverage(noise: float, weight: str) -> list[float]:
    z = Circuit.parse("ar-ecm").impedance(FREQUENCY_HZ, P42A)
    scatter = [1, 1j] @ random.normal(0, noise, (TRIALS, 2, len(z)))
    fits = fit_spectra([Spectrum(FREQUENCY_HZ, z + abs(z) * row) for row in scatter], weight=weight)
    return [
        np.mean([abs(fit.parameters[name] - truth) < 1.96 * fit.stderr[name] for fit in fits])
        for name, truth in P42A.items()
    ]


def main() -> int:
    met = True
    for text in CIRCUITS:
        count = recovered(Circuit.parse(text))
        print(f"{text:<30}{count} of {DRAWS} recovered to 1e-6")
        met &= count >= 0.98 * DRAWS
    for noise in (0.001, 0.005, 0.02):
        for weight in ("modulus", "unit"):
            shares = coverage(noise, weight)
            print(
                f"noise {noise:.1%}, {weight:<8} 95 % intervals hold {min(shares):.1%} to {max(shares):.1%}"
            )
            met &= min(shares) >= 0.9 and max(shares) <= 0.99
    return not met


if __name__ == "__main__":
    sys.exit(main())
