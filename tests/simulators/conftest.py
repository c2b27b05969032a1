from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import pytest
from ruamel.yaml import YAML

from eisacq.cell import Cell
from eisacq.clock import VirtualClock
from eisacq.instrument import HoldCurrent, HoldVoltage, Rest, Sweep
from eisacq.simulation_settings import SimulationSettings
from eisacq_simulators.lab import Lab


@cache
def _built_in_cell(name):
    text = files("eisacq_protocols").joinpath(f"cells/{name}.yaml").read_text(encoding="utf-8")
    return Cell.model_validate(YAML(typ="base", pure=True).load(text))


@dataclass
class Outcome:
    polls: list
    duration_s: float

    def __getattr__(self, column):
        return np.concatenate([getattr(poll.readings, column) for poll in self.polls if poll.readings])

    @property
    def reason(self):
        return self.polls[-1].end_reason

    @property
    def points(self):
        return [point for poll in self.polls for point in poll.points]

    @property
    def z(self):
        return np.array([point.z_ohm for point in self.points])


class Bench:
    """One cell on the built-in instrument."""

    def __init__(self, cell="molicel-p42a", seed=0, wait_s=16000.0, period_s=1.0, **simulation):
        self.cell = _built_in_cell(cell) if isinstance(cell, str) else cell
        self.settings = SimulationSettings.model_validate(simulation)
        self.clock = VirtualClock()
        self.lab = Lab(self.clock, seed)
        self.lab.add_cell("A1", self.cell, self.settings)
        self.specimen = self.lab.specimens["A1"]
        self.instrument = self.lab.instrument("A1")
        self.instrument.open()
        self.wait_s = wait_s
        self.common = {"limits": self.cell.default_limits(), "sample_period_s": period_s}

    def run(self, action):
        """Until it ends, trips or breaches a limit."""
        start_s, polls = self.clock.now(), []
        self.instrument.start(action)
        while True:
            polls.append(poll := self.instrument.poll(self.wait_s))
            breach = poll.readings and action.limits.first_breach(poll.readings)
            if poll.end_reason or poll.protection or breach:
                return Outcome(polls, self.clock.now() - start_s)

    def rest(self, duration_s):
        return self.run(Rest(duration_s=duration_s, **self.common))

    def current(self, current_a, duration_s=2e5, **until):
        return self.run(HoldCurrent(current_a=current_a, duration_s=duration_s, **until, **self.common))

    def hold(self, voltage_v, max_current_a, duration_s=2e4, **until):
        action = HoldVoltage(
            voltage_v=voltage_v, max_current_a=max_current_a, duration_s=duration_s, **until, **self.common
        )
        return self.run(action)

    def sweep(self, frequencies_hz, rms=0.1, **options):
        frequencies = tuple(map(float, frequencies_hz))
        return self.run(Sweep(frequencies_hz=frequencies, peak=rms * 2**0.5, **options, **self.common))


@pytest.fixture
def bench():
    return Bench


@pytest.fixture
def built_in_cell():
    return _built_in_cell
