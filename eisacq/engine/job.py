"""Everything that the steps of one cell's run work with."""

from dataclasses import dataclass, replace

from eisacq.cell import Cell
from eisacq.engine.conductor import Conductor
from eisacq.engine.operator import Operator
from eisacq.engine.state import RunState, StepState
from eisacq.engine.station import Station
from eisacq.engine.tape import Tape
from eisacq.plan.actions import Setting
from eisacq.plan.checks import setting_for
from eisacq.plan.plan import Plan
from eisacq.simulation import SimulatedLab


@dataclass
class Job:
    plan: Plan
    conductor: Conductor
    operator: Operator
    lab: SimulatedLab | None = None
    """None in a real run."""

    @property
    def state(self) -> RunState:
        return self.conductor.state

    @property
    def tape(self) -> Tape:
        return self.conductor.tape

    @property
    def station(self) -> Station:
        return self.conductor.station

    @property
    def step(self) -> StepState:
        assert self.state.step is not None
        return self.state.step

    @property
    def cell(self) -> Cell:
        return self.plan.cells[self.state.cell]

    @property
    def setting(self) -> Setting:
        return replace(
            setting_for(self.plan, self.cell, self.station.equipment),
            capacity_ah=self.state.measured_capacity_ah or self.cell.capacity,
            previous_current_a=self.state.previous_current_a,
        )
