"""A parameter set like the Molicel INR-21700-P45B. docs/physics.md gives the source of each value.

It starts from PyBaMM's `Chen2020`, another 21700 cell with a silicon-graphite negative electrode.
"""

import json
from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from eisacq.physics.backend import load_pybamm
from eisacq.physics.curves import ELECTRODES, Electrode

CAPACITY_AH = 4.471
INDUCTANCE_H = 280e-9
FARADAY_AH = 96485.33212 / 3600
GAS_CONSTANT = 8.314462618
REFERENCE_K = 298.15

# From About:Energy's parameterisation of the P45B, doi:10.1149/1945-7111/aea1c1.
# Its graphite and silicon phases are merged into one, and its electrolyte is read at 1 mol/L and 25 °C.
P45B_VALUES = {
    "Electrode height [m]": 0.065,
    "Electrode width [m]": 0.1647 / 0.065,
    "Contact resistance [Ohm]": 2.41e-3,
    "Negative electrode thickness [m]": 51e-6,
    "Negative electrode porosity": 0.273,
    "Negative electrode active material volume fraction": 0.644,
    "Negative electrode conductivity [S.m-1]": 7.27,
    "Negative particle radius [m]": 5.78e-6,
    "Negative particle diffusivity [m2.s-1]": 6.18e-14,
    "Positive electrode thickness [m]": 40e-6,
    "Positive electrode porosity": 0.206,
    "Positive electrode active material volume fraction": 0.717,
    "Positive electrode conductivity [S.m-1]": 0.794,
    "Positive particle radius [m]": 6.38e-6,
    "Positive particle diffusivity [m2.s-1]": 1.10e-13,
    "Electrolyte diffusivity [m2.s-1]": 2.98e-10,
    "Cation transference number": 0.22,
    "Thermodynamic factor": 2.18,
}
EXCHANGE_CURRENT_A_PER_M2 = {"negative": 4.4, "positive": 4.2}
ACTIVATION_J_PER_MOL = {"negative": 20.1e3, "positive": 31.1e3}
# Assumed, as no set measures them. With PyBaMM's 0.2 for both, the two arcs would coincide.
DOUBLE_LAYER_F_PER_M2 = {"negative": 0.2, "positive": 1.0}

# A half cell shows only part of its material's range. Beyond that part the potential runs away.
MEASURED_STOICHIOMETRY = {"negative": (0.01, 0.90), "positive": (0.20, 0.96)}
RUNAWAY_V = 0.5


def built_in_electrodes() -> Any:
    return json.loads(files(__package__).joinpath("p45b.json").read_text(encoding="utf-8"))


def parameter_values(electrodes: Mapping[str, Any]) -> Any:
    """PyBaMM's values for a cell of this build, with the curves and windows of `Balance.electrodes`."""
    values = load_pybamm().ParameterValues("Chen2020")
    low_v, high_v = map(float, electrodes["voltage_v"])
    values.update(
        {
            **P45B_VALUES,
            "Nominal cell capacity [A.h]": CAPACITY_AH,
            "Lower voltage cut-off [V]": low_v,
            "Upper voltage cut-off [V]": high_v,
        }
    )
    for name in ELECTRODES:
        values.update(_electrode(name, **electrodes[name]))
    return values


def _electrode(name: Electrode, lithiation: list[float], knots: list[list[float]]) -> dict[str, Any]:
    title = name.capitalize()
    empty, full = np.interp(lithiation, (0, 1), MEASURED_STOICHIOMETRY[name])
    solid_m3 = (
        P45B_VALUES["Electrode height [m]"]
        * P45B_VALUES["Electrode width [m]"]
        * P45B_VALUES[f"{title} electrode thickness [m]"]
        * P45B_VALUES[f"{title} electrode active material volume fraction"]
    )
    most_mol_per_m3 = CAPACITY_AH / FARADAY_AH / solid_m3 / float(abs(full - empty))
    return {
        f"Maximum concentration in {name} electrode [mol.m-3]": most_mol_per_m3,
        f"Initial concentration in {name} electrode [mol.m-3]": most_mol_per_m3 * float(full),
        f"{title} electrode double-layer capacity [F.m-2]": DOUBLE_LAYER_F_PER_M2[name],
        f"{title} electrode OCP [V]": _potential(name, knots),
        f"{title} electrode exchange-current density [A.m-2]": _exchange_current(name),
    }


def _potential(name: Electrode, knots: list[list[float]]) -> Callable[[Any], Any]:
    lithiation, measured_v = np.array(knots, dtype=float).T
    if not (np.all(np.diff(lithiation) > 0) and np.all(np.diff(measured_v) < 0)):
        raise ValueError(f"the {name} potential must fall as lithiation rises")
    places = np.r_[0, np.interp(lithiation, (0, 1), MEASURED_STOICHIOMETRY[name]), 1]
    volts = np.r_[measured_v[0] + RUNAWAY_V, measured_v, measured_v[-1] - RUNAWAY_V]
    return lambda stoichiometry: load_pybamm().Interpolant(places, volts, stoichiometry, interpolator="pchip")


def _exchange_current(name: Electrode) -> Callable[..., Any]:
    def density(electrolyte: Any, surface: Any, most: Any, kelvin: Any) -> Any:
        warmth = np.exp(ACTIVATION_J_PER_MOL[name] / GAS_CONSTANT * (1 / REFERENCE_K - 1 / kelvin))
        activity = (electrolyte / 1000) ** 0.5 * surface**0.5 * (most - surface) ** 0.5 / (most / 2)
        return EXCHANGE_CURRENT_A_PER_M2[name] * warmth * activity

    return density
