"""The electrochemical model in the time domain, integrated by PyBaMM's IDAKLU solver."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.physics.backend import SolverError
from eisacq.physics.dfn import Condition, Dfn

RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-6, 1e-7
STALL_STEPS = 2000


class Response(NamedTuple):
    """One value for each time asked for. Positive current charges."""

    current_a: FloatArray
    voltage_v: FloatArray
    """Without the drop across the inductance."""
    charge_ah: FloatArray
    """From time zero."""
    last_state: FloatArray


class StalledError(SolverError):
    """The solver could go no further, most often because the electrolyte or a particle ran out."""

    def __init__(self, message: str, so_far: Response) -> None:
        super().__init__(message)
        self.so_far = so_far


class Transient:
    """The model while `control(current, voltage)`, an expression with inputs of its own, is held at zero."""

    def __init__(self, dfn: Dfn, control: Callable[[Any, Any], Any]) -> None:
        self._dfn = dfn
        pybamm, size = dfn.pybamm, dfn.equilibrium

        def terminals(variables: Mapping[str, Any]) -> tuple[Any, Any]:
            current = -size.parallel * variables["Current [A]"]
            return current, size.shift_v + size.gain * variables["Voltage [V]"]

        with dfn.building():
            model, arguments = dfn.blueprint()
            # The same kind of step as in `EISSimulation`, so that both order their states alike.
            step = pybamm.step.CustomStepImplicit(lambda variables: control(*terminals(variables)))
            model, arguments["parameter_values"] = step.set_up(model, arguments["parameter_values"])
            model.initial_conditions[model.variables["Current [A]"]] = pybamm.Scalar(0)
            current, voltage = terminals(model.variables)
            charge = -size.parallel * model.variables["Discharge capacity [A.h]"]
            outputs = {"current_a": current, "voltage_v": voltage, "charge_ah": charge}
            model.variables.update(outputs)
            simulation = pybamm.Simulation(model, **arguments)
            simulation.build()
        self._outputs = list(outputs)
        self._model = simulation.built_model
        self._at_rest = self._model.concatenated_initial_conditions
        self._solver = cache(self._new_solver)

    def _new_solver(self, stall_s: float) -> Any:
        return self._dfn.pybamm.IDAKLUSolver(
            rtol=RELATIVE_TOLERANCE,
            atol=ABSOLUTE_TOLERANCE,
            on_extrapolation="ignore",
            on_failure="ignore",
            options={
                "silence_sundials_errors": True,
                "num_steps_no_progress": STALL_STEPS,
                "t_no_progress": stall_s,
            },
        )

    def solve(
        self,
        times_s: FloatArray,
        condition: Condition,
        inputs: Mapping[str, Any],
        what: str,
        stall_s: float,
        state: FloatArray | None = None,
    ) -> Response:
        """From rest at `condition`, or from a `state` reached from it. `times_s` are above zero, and rise.

        The solver gives up on `what` when `STALL_STEPS` of its steps cover less than `stall_s`.
        """
        start = self._at_rest if state is None else self._dfn.pybamm.Vector(state)
        with self._dfn.solving(what):
            self._model.concatenated_initial_conditions = start
            solution = self._solver(stall_s).solve(
                self._model,
                [0, times_s[-1]],
                inputs={**self._dfn.inputs(condition), **inputs},
                t_interp=np.r_[0, times_s],
            )
        reached_s = np.r_[0, times_s[times_s <= solution.t[-1]]]
        current, voltage, charge = (
            np.interp(reached_s, solution.t, solution[name].entries) for name in self._outputs
        )
        last_state = np.array(solution.all_ys[-1][:, -1])
        response = Response(current[1:], voltage[1:], charge[1:] - charge[0], last_state)
        if solution.termination == "failure":
            raise StalledError(
                f"The model failed to solve {what}: it stalled after {solution.t[-1]:.3g} s.", response
            )
        return response
