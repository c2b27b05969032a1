"""PyBaMM's Doyle-Fuller-Newman model with double layers, scaled to a cell and built only once."""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.errors import InputError
from eisacq.physics import p45b
from eisacq.physics.backend import SolverError, load_pybamm
from eisacq.physics.equilibrium import Equilibrium, Rating
from eisacq.physics.mesh import MESH, stretching_meshes
from eisacq.physics.parameter_sets import ParameterSet, load_parameter_set
from eisacq.physics.parameters import (
    INDUCTANCE,
    PARAMETERS,
    RESISTANCE,
    check_names,
    completed_values,
    nominal_values,
    scaled_values,
)

STUDY_FREQUENCIES_HZ = np.geomspace(1e4, 0.1, 18)
ZERO_CELSIUS_K = 273.15


@dataclass(frozen=True)
class Condition:
    """A rested cell."""

    soc: float = 0.5
    temperature_c: float = 25.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    """Values in place of the set's own, by the names in `parameters.NAMES`."""

    def __post_init__(self) -> None:
        if not 0 <= self.soc <= 1:
            raise InputError(f"the state of charge must lie within 0 and 100 %, not {100 * self.soc:g} %.")
        if not self.temperature_c > -ZERO_CELSIUS_K:
            raise InputError(f"{self.temperature_c:g} °C is not above absolute zero.")
        check_names(self.parameters)
        for name, value in self.parameters.items():
            most = PARAMETERS[name].most if name in PARAMETERS else math.inf
            if not (0 < value < most or (value == 0 and name not in PARAMETERS)):
                raise InputError(f"`{name}` must lie between 0 and {most:g}, not {value:g}.")

    def changed(self, parameters: Mapping[str, float]) -> "Condition":
        return replace(self, parameters={**self.parameters, **parameters})

    def __str__(self) -> str:
        return f"{100 * self.soc:.4g} % SOC and {self.temperature_c:g} °C"


class Dfn:
    """Every parameter, the state of charge and the temperature are inputs, so no study rebuilds it."""

    def __init__(self, parameter_set: ParameterSet | None = None, rating: Rating | None = None) -> None:
        self.pybamm = load_pybamm()
        self.parameter_set = parameter_set or load_parameter_set()
        self._lock = threading.Lock()
        with self.building():
            self.equilibrium = Equilibrium(self.parameter_set, rating or Rating())
            self.nominal = nominal_values(self.parameter_set)
        self._ohm_scale = self.equilibrium.gain / self.equilibrium.parallel
        contact_ohm = completed_values(self.parameter_set)["Contact resistance [Ohm]"]
        self.nominal[RESISTANCE] = contact_ohm * self._ohm_scale
        # No set gives an inductance: a cell's is taken to fall with its capacity, as its resistance does.
        size = self.equilibrium.capacity_ah / p45b.CAPACITY_AH
        self.nominal[INDUCTANCE] = p45b.INDUCTANCE_H * self.equilibrium.gain / max(size, 1.0)

    def values(self, condition: Condition) -> dict[str, float]:
        return {**self.nominal, **condition.parameters}

    def impedance(
        self, frequency_hz: FloatArray, condition: Condition, state: FloatArray | None = None
    ) -> ComplexArray:
        """Linearised about `condition`, or about a `state` that a `Transient` reached from it, plus jωL."""
        simulation, at_rest = self._linearised
        start = at_rest if state is None else self.pybamm.Vector(state)
        with self.solving(f"the spectrum at {condition}"):
            simulation.built_model.concatenated_initial_conditions = start
            own_ohm = simulation.solve(frequency_hz, inputs=self.inputs(condition)).impedance
            if not np.all(np.isfinite(own_ohm)):
                raise FloatingPointError("the impedance is not finite")
        inductive_ohm = 2j * np.pi * frequency_hz * self.values(condition)[INDUCTANCE]
        return np.asarray(own_ohm * self._ohm_scale + inductive_ohm)

    def inputs(self, condition: Condition) -> dict[str, float]:
        values = self.values(condition)
        return {
            **{name: values[name] / self.nominal[name] for name in PARAMETERS},
            **self.equilibrium.concentrations(condition.soc),
            "Contact resistance [Ohm]": values[RESISTANCE] / self._ohm_scale,
            "kelvin": condition.temperature_c + ZERO_CELSIUS_K,
        }

    def blueprint(self, fixed: Condition | None = None) -> tuple[Any, dict[str, Any]]:
        """A model and the arguments of its simulation. With `fixed`, it takes no inputs."""
        given = self.inputs(fixed).__getitem__ if fixed else self.pybamm.InputParameter
        values = scaled_values(self.parameter_set, given)
        for key in (*self.equilibrium.concentrations(0.5), "Contact resistance [Ohm]"):
            values[key] = given(key)
        values["Ambient temperature [K]"] = values["Initial temperature [K]"] = given("kelvin")
        values["Number of cells connected in series to make a battery"] = 1
        model = self.pybamm.lithium_ion.DFN(self.parameter_set.model_options())
        model.events = []  # limits belong to the instrument and the supervisor
        model.convert_to_format = "rust"  # with CasADi, every spectrum compiles the voltage anew
        return model, {
            "parameter_values": values,
            "var_pts": model.default_var_pts | MESH,
            "submesh_types": model.default_submesh_types
            | ({} if fixed else stretching_meshes(self.parameter_set.values)),
        }

    @cached_property
    def _linearised(self) -> tuple[Any, Any]:
        with self.building():
            model, arguments = self.blueprint()
            simulation = self.pybamm.EISSimulation(model, **arguments)
            simulation.solve([1.0], inputs=self.inputs(Condition()))
        return simulation, simulation.built_model.concatenated_initial_conditions

    @contextmanager
    def building(self) -> Iterator[None]:
        try:
            yield
        except (ArithmeticError, LookupError, TypeError, ValueError, self.pybamm.ModelError) as error:
            cause = str(error).strip("\"'").split(". ")[0]
            raise InputError(
                f"`{self.parameter_set.name}` does not describe a whole lithium-ion cell for the DFN "
                f"({cause}). Choose another parameter set, such as Chen2020."
            ) from error

    @contextmanager
    def solving(self, what: str) -> Iterator[None]:
        """One solution at a time, as each sets the built model's starting state."""
        try:
            with self._lock, warnings.catch_warnings(action="ignore"):  # a singular matrix is reported below
                yield
        except (self.pybamm.SolverError, FloatingPointError) as error:
            raise SolverError(f"The model failed to solve {what}: {str(error).rstrip('.')}.") from error
