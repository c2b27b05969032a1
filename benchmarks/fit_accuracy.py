"""How often random circuits are recovered, 95 % intervals hold, and R_d of the simulated cells is right."""

import sys
from collections.abc import Iterator
from importlib.resources import files
from itertools import product

import numpy as np
from ruamel.yaml import YAML

from eisacq.analysis.arcs import measure_arcs
from eisacq.analysis.fit import fit_spectra
from eisacq.cell import Cell
from eisacq.circuit import Circuit
from eisacq.simulation_settings import SimulationSettings
from eisacq.spectrum import Spectrum
from eisacq_simulators.cell.ecm import EcmModel
from eisacq_simulators.cell.model import Conditions
from eisacq_simulators.cell.networks import _emptiness

FREQUENCY_HZ = np.geomspace(1e4, 0.01, 61)
CIRCUITS = (
    *("ar-ecm", "ar-ecm-cpe", "randles-module", "R0-p(R1,C1)-p(R2-Wo1,C2)"),
    *("R0-p(R1,CPE1)-p(R2-Ws1,CPE2)", "R0-p(C1,R1-p(R2,C2))"),
)
P42A = {"L0": 2.8e-7, "R0": 0.0114, "R1": 0.0024, "C1": 0.12, "R2": 0.0032, "W1": 0.0019, "C2": 0.7}
CELLS = ("molicel-p42a", "molicel-p45b", "module-8s5p", "bexel-158309", "samsung-18650", "samsung-4s7p")
STATES = ((80, 25, 0), (100, 25, 0), (5, 25, 0), (50, 0, 0), (50, 45, 0), (20, -20, 0), (50, 20, 500))
"""Per cent of charge, degrees Celsius and cycles of age."""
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


def simulated_sweeps(noise: float) -> Iterator[tuple[Spectrum, float]]:
    """Each with its true R_d. A sweep covers the arcs if it goes five times below the slower one's peak."""
    for name, (soc, celsius, age) in product(CELLS, STATES):
        text = files("eisacq_protocols").joinpath(f"cells/{name}.yaml").read_text(encoding="utf-8")
        settings = SimulationSettings(soc=f"{soc} %", temperature=f"{celsius} °C", age=age)
        model = EcmModel(Cell.model_validate(YAML(typ="base").load(text)), settings)
        network = model._network
        truth = network._parameters(
            _emptiness(soc / 100), network._tens_colder(celsius), age, Conditions(celsius)
        )
        for high, low, per_decade in product((1e4, 1e3), (1, 0.1, 0.01, 0.004, 0.001), (10, 4)):
            if 5 * low * 2 * np.pi * truth["R2"] * truth["C2"] <= 1:
                frequency = np.geomspace(high, low, round(per_decade * np.log10(high / low)) + 1)
                z = model.impedance(frequency, Conditions(celsius))
                scatter = [1, 1j] @ random.normal(0, noise, (2, len(z)))
                yield Spectrum(frequency, z + abs(z) * scatter), truth["R1"] + truth["R2"]


def r_d_errors(noise: float) -> np.ndarray:
    spectra, truths = zip(*simulated_sweeps(noise), strict=True)
    return abs(np.array([each.resistances.r_d_ohm for each in measure_arcs(spectra)]) / truths - 1)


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
    for noise in (0, 0.003):
        errors = r_d_errors(noise)
        print(
            f"noise {noise:.1%}: R_d within 10 % on {(errors < 0.1).sum()} of {len(errors)} sweeps, "
            f"withheld on {np.isnan(errors).sum()}, and off by {np.nanmax(errors):.1%} at worst"
        )
        met &= bool(noise or (errors < 0.1).all())
    return not met


if __name__ == "__main__":
    sys.exit(main())
