"""The parameters that studies vary, and how each becomes an input of the PyBaMM model."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from eisacq.errors import InputError, did_you_mean
from eisacq.physics.backend import load_pybamm
from eisacq.physics.curves import ELECTRODES, Electrode
from eisacq.physics.p45b import REFERENCE_K
from eisacq.physics.parameter_sets import ParameterSet

RESISTANCE, INDUCTANCE = "series_resistance_ohm", "inductance_h"
USUAL_DOUBLE_LAYER_F_PER_M2 = 0.2


class Parameter(NamedTuple):
    symbol: str
    key: str
    """PyBaMM's name for it."""
    spread: float = 1000.0
    """A fit stays within this factor of the starting value."""
    free: bool = True
    """False where a spectrum cannot tell it from the others, so that a fit leaves it alone unless asked."""
    most: float = math.inf


def _of_electrode(name: Electrode) -> dict[str, Parameter]:
    short, electrode, particle = name[:3], f"{name.capitalize()} electrode", f"{name.capitalize()} particle"
    return {
        f"{name}_double_layer_f_per_m2": Parameter(
            f"Cdl,{short}", f"{electrode} double-layer capacity [F.m-2]"
        ),
        f"{name}_exchange_current_a_per_m2": Parameter(
            f"k,{short}", f"{electrode} exchange-current density [A.m-2]"
        ),
        f"{name}_transfer_coefficient": Parameter(
            f"α,{short}", f"{electrode} Butler-Volmer transfer coefficient", spread=2, free=False, most=1
        ),
        f"{name}_porosity": Parameter(f"ε,{short}", f"{electrode} porosity", spread=2, most=1),
        f"{name}_diffusivity_m2_per_s": Parameter(f"Ds,{short}", f"{particle} diffusivity [m2.s-1]"),
        f"{name}_conductivity_s_per_m": Parameter(f"σ,{short}", f"{electrode} conductivity [S.m-1]"),
        f"{name}_radius_m": Parameter(f"R,{short}", f"{particle} radius [m]", spread=10, free=False),
        f"{name}_thickness_m": Parameter(f"L,{short}", f"{electrode} thickness [m]", spread=3, free=False),
    }


PARAMETERS = {
    **_of_electrode("negative"),
    **_of_electrode("positive"),
    "separator_porosity": Parameter("ε,sep", "Separator porosity", spread=2, most=1),
    "electrolyte_conductivity_s_per_m": Parameter("κ", "Electrolyte conductivity [S.m-1]", spread=30),
    "electrolyte_diffusivity_m2_per_s": Parameter("De", "Electrolyte diffusivity [m2.s-1]", spread=30),
}
"""The 19 of Chen et al. `RESISTANCE` and `INDUCTANCE` stand in series with the model."""

NAMES = (*PARAMETERS, RESISTANCE, INDUCTANCE)


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if name not in NAMES:
            raise InputError(
                f"the electrochemical model has no parameter `{name}`. {did_you_mean(name, NAMES)}"
            )


def completed_values(parameter_set: ParameterSet) -> Any:
    """A copy of the set, with the usual values of what only an impedance model needs."""
    values = parameter_set.values.copy()
    usual = {"Contact resistance [Ohm]": 0.0}
    for name in ELECTRODES:
        usual[PARAMETERS[f"{name}_double_layer_f_per_m2"].key] = USUAL_DOUBLE_LAYER_F_PER_M2
        for prefix in parameter_set.phases(name):
            usual[prefix + PARAMETERS[f"{name}_transfer_coefficient"].key] = 0.5
    values.update({key: value for key, value in usual.items() if key not in values})
    return values


def nominal_values(parameter_set: ParameterSet) -> dict[str, float]:
    """A function is read at 25 °C and half lithiation. Of a blend, the first material counts."""
    pybamm = load_pybamm()
    values = completed_values(parameter_set)
    cell = pybamm.LithiumIonParameters(parameter_set.model_options())
    kelvin, salt = pybamm.Scalar(REFERENCE_K), cell.c_e_init
    symbols = {
        "separator_porosity": pybamm.xyz_average(cell.s.epsilon_init),
        "electrolyte_conductivity_s_per_m": cell.kappa_e(salt, kelvin),
        "electrolyte_diffusivity_m2_per_s": cell.D_e(salt, kelvin),
    }
    for name, electrode in zip(ELECTRODES, (cell.n, cell.p), strict=True):
        solid, half_full = electrode.prim, electrode.prim.c_max / 2
        symbols |= {
            f"{name}_double_layer_f_per_m2": electrode.C_dl(kelvin),
            f"{name}_exchange_current_a_per_m2": solid.j0(salt, half_full, kelvin),
            f"{name}_transfer_coefficient": solid.alpha_bv,
            f"{name}_porosity": pybamm.xyz_average(electrode.epsilon_init),
            f"{name}_diffusivity_m2_per_s": solid.D(half_full, kelvin),
            f"{name}_conductivity_s_per_m": electrode.sigma(pybamm.Scalar(0.5), kelvin),
            f"{name}_radius_m": solid.R_typ,
            f"{name}_thickness_m": electrode.L,
        }
    nominal = {key: float(np.mean(values.evaluate(symbols[key]))) for key in PARAMETERS}
    for key, value in nominal.items():
        if not 0 < value < math.inf:
            raise ValueError(f"`{PARAMETERS[key].key}` is {value:g}")
    return nominal


def scaled_values(parameter_set: ParameterSet, factor: Callable[[str], Any]) -> Any:
    """The set with each parameter multiplied by `factor(name)`, a number or a PyBaMM input."""
    values = completed_values(parameter_set)
    for name in ELECTRODES:
        for prefix in parameter_set.phases(name):
            key = prefix + PARAMETERS[f"{name}_exchange_current_a_per_m2"].key
            alpha = values[prefix + PARAMETERS[f"{name}_transfer_coefficient"].key]
            change = alpha * (factor(f"{name}_transfer_coefficient") - 1)
            values[key] = _tilted(
                values[key], change, values["Initial concentration in electrolyte [mol.m-3]"]
            )
    for varied, parameter in PARAMETERS.items():
        for key in [key for key in values.keys() if key.rpartition(": ")[2] == parameter.key]:  # noqa: SIM118
            values[key] = _times(values[key], factor(varied))
    return values


def _evaluate(value: Any, arguments: tuple[Any, ...]) -> Any:
    return value(*arguments) if callable(value) else value


def _times(value: Any, factor: Any) -> Any:
    return (lambda *arguments: factor * value(*arguments)) if callable(value) else factor * value


def _tilted(exchange_current: Any, alpha_change: Any, initial_salt: float) -> Callable[..., Any]:
    """j0 ∝ ce^α (cmax − c)^α c^(1 − α), whose exponents PyBaMM's sets fix at one half."""

    def tilted(salt: Any, surface: Any, most: Any, kelvin: Any) -> Any:
        # The small terms keep the logarithm finite where a phase runs out.
        odds = (salt / initial_salt + 1e-6) * (1 - surface / most + 1e-6) / (surface / most + 1e-6)
        tilt = np.exp(alpha_change * np.log(odds))
        # With √ce alone the salt runs out in finite time, which stalls the solver. This acts below 5 %.
        starvation = np.tanh(salt / initial_salt / 0.02)
        return _evaluate(exchange_current, (salt, surface, most, kelvin)) * tilt * starvation

    return tilted
