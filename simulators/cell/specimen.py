"""One simulated cell on the bench, in clock time. Any number of instruments may be wired to it.

Every call catches up with the clock first. Callers on several threads hold the lab's lock.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.cell import Cell
from eisacq.clock import Clock
from eisacq.instrument import EndReason, ImpedancePoint
from eisacq.readings import Readings
from eisacq.simulation_settings import FaultKind, SimulationSettings, Variability
from eisacq.spectrum import Mode
from eisacq.support.plugins import load_plugin

from .course import CHARGE, TEMPERATURE, VOLTAGE, Course, restore_saved
from .description import describe
from .drive import STOPPED, Drive, End, Stop
from .fixture import through_fixture
from .lock_in import Source, measure_points
from .model import OPEN_CIRCUIT, CellModel, Conditions, SteadyLoad
from .randomness import Wander, generator
from .sensors import Reading, Sensors
from .varying_loads import VaryingLoad

AMBIENT_STEP_K = 0.1
# The state behind the impedance is found anew once the cell has moved by this much of its capacity or
# this many kelvin, or the time under its load has doubled.
SOC_STEP, TEMPERATURE_STEP_K = 0.001, 0.05
SETTLED_FOR_S, SETTLED_V, SETTLED_K = 30.0, 5e-6, 0.005


class Specimen:
    def __init__(
        self,
        cell: Cell,
        settings: SimulationSettings,
        clock: Clock,
        *,
        seed: int = 0,
        identity: str = "",
        origin_s: float = 0.0,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        """`seed` and `identity` decide how this cell differs from others. Faults count from `origin_s`."""
        self.clock = clock
        self.drive: Drive | None = None
        """The output that was on at the last catch-up."""
        self._seed = seed
        self.start_afresh(cell, settings, identity, origin_s, state)

    def start_afresh(
        self,
        cell: Cell,
        settings: SimulationSettings,
        identity: str,
        origin_s: float,
        state: Mapping[str, Any] | None,
    ) -> None:
        """As `mount`, for a new run, with its own air temperature and its own time for faults."""
        self.origin_s = origin_s
        self._ambient_c = settings.temperature if state is None else state["ambient_c"]
        self.mount(cell, settings, identity, state)

    def mount(
        self, cell: Cell, settings: SimulationSettings, identity: str, state: Mapping[str, Any] | None = None
    ) -> None:
        """Put a cell between the leads, in place of any other."""
        model: CellModel = load_plugin("cell_models", settings.model)(cell, settings)
        if self.drive and self.drive.course.load != OPEN_CIRCUIT:
            self.end_drive(self.drive)
        self.cell, self.settings, self.identity = cell, settings, identity
        description = describe(cell, settings)
        own_variability = description.variability if settings.noise else Variability()
        self._wander = Wander(settings.variability or own_variability, self._seed, identity)
        self.noise_v = description.noise if settings.noise else 0.0
        """The scatter of the voltage found from one cycle at 1 Hz."""
        self.sensors = Sensors(cell, settings, self.origin_s, generator(self._seed, identity, "sensors"))
        now = since_s = self.clock.now()
        self.rng = generator(self._seed, identity, "points", round(now - self.origin_s) if state else 0)
        """For noise that an instrument adds. Draw from it by the measurement, never by the poll."""
        if state is not None:
            restore_saved(model, state["course"])
            self._wander.restore(state["wander"])
            since_s = min(self.origin_s + state["time_s"], now)
        self.course = Course(model, OPEN_CIRCUIT, since_s, self._conditions())
        self._model = model
        self._linearised: tuple[object, Mapping[str, Any]] = (None, {})
        if self.drive:
            self.drive.follow(self.course, now)

    def state(self) -> dict[str, Any]:
        now = self.catch_up()
        return {
            "time_s": now - self.origin_s,
            "ambient_c": self._ambient_c,
            "wander": self._wander.save(),
            "course": self.course.save(now),
        }

    def catch_up(self) -> float:
        """Returns the clock's time."""
        now = self.clock.now()
        if self.drive and (end := self.drive.end_by(now)):
            self._finish(self.drive, end)
        return now

    def apply(
        self, load: SteadyLoad | VaryingLoad, stop: Stop | None = None, at: float | None = None
    ) -> Drive:
        """Switch an output on, in place of any other. `OPEN_CIRCUIT` makes a timed rest.

        `at` backdates it, so that a schedule's next step begins exactly at `drive.end.time_s`.
        """
        self.end_drive(self.drive, at)
        start_s = max(self.clock.now() if at is None else at, self.course.start_s)
        at_rest = self.course
        self._load(load, start_s)
        self.drive = drive = Drive(self, self.course, stop or Stop(), start_s)
        if (end := drive.end_by(start_s)) and end.reason == EndReason.VOLTAGE:
            # The end voltage is met while the current is still rising, so the cell never sees it all.
            self.course = at_rest
            drive.follow(at_rest, start_s)
            self._finish(drive, end)
        return drive

    def end_drive(self, drive: Drive | None, at: float | None = None) -> None:
        if drive is not None and drive is self.drive:
            time_s = max(self.clock.now() if at is None else at, drive.start_s)
            self._finish(drive, drive.end_by(time_s) or End(time_s, STOPPED))

    @property
    def ambient_c(self) -> float:
        return float(self._ambient_c)

    @ambient_c.setter
    def ambient_c(self, celsius: float) -> None:
        """May be set as often as a chamber likes: the cell follows in steps of 0.1 K."""
        now = self.catch_up()
        self._ambient_c = celsius
        if abs(celsius - self.course.conditions.ambient_c) >= AMBIENT_STEP_K:
            self.course.change(self._conditions(), now)
            if self.drive:
                self.drive.look_again(now)

    def has_fault(self, kind: FaultKind) -> bool:
        return self.sensors.fault_during(kind, now := self.clock.now(), now) is not None

    def read(self) -> Reading:
        """What sensors show now, with noise and faults."""
        return self._read(self.catch_up())

    def settled_until_s(self) -> float:
        """Until when only noise would change its readings, unless it is driven or its air changes."""
        now = self.catch_up()
        if self.drive or self.settings.faults:
            return now
        _, volts, _, celsius = self.course.at(now)
        _, later_v, _, later_c = self.course.at(now + SETTLED_FOR_S)
        settled = abs(later_v - volts) < SETTLED_V and abs(later_c - celsius) < SETTLED_K
        return now + SETTLED_FOR_S if settled else now

    def readings(self, times_s: FloatArray, drive: Drive, sine: FloatArray | None = None) -> Readings:
        """The same at rising times within `drive`. The rows of `sine` add to current, voltage and charge."""
        rows = drive.course.sample_all(times_s)
        rows[2] -= drive.start_ah
        for row, added in zip(rows, () if sine is None else sine, strict=False):
            row += added
        return self.sensors.readings(times_s, *rows)

    def begin_sweep(self) -> None:
        """Start a new trial, and perhaps a new day, each with its own RΩ and R_d."""
        self._wander.begin_trial(self.clock.now() - self.origin_s)

    def impedance(self, frequency_hz: ArrayLike, at: ArrayLike | None = None) -> ComplexArray:
        """The cell's true impedance now, or `at` rising times, one for each frequency."""
        frequencies = np.asarray(frequency_hz, dtype=float)
        times = np.full(len(frequencies), self.catch_up()) if at is None else np.asarray(at, dtype=float)
        soc = self.course.sample(CHARGE, times) / (self.cell.capacity or math.inf)
        celsius = self.course.sample(TEMPERATURE, times)
        points = list(zip(np.rint(soc / SOC_STEP), np.rint(celsius / TEMPERATURE_STEP_K), strict=True))
        firsts = [row for row, point in enumerate(points) if row == 0 or point != points[row - 1]]
        loaded_s = times[0] - self.course.start_s if self._model.impedance_relaxes else 0.0
        doublings = int(math.log2(max(loaded_s, 1)))
        parts = []
        for first, part in zip(firsts, np.split(frequencies, firsts[1:]), strict=True):
            if self._linearised[0] != (key := (self.course, doublings, points[first])):
                self._linearised = key, self.course.model_at(float(times[first])).snapshot()
            self._model.restore(self._linearised[1])
            parts.append(self._model.impedance(part, self._conditions()))
        return np.concatenate(parts)

    def seen_impedance(self, frequency_hz: ArrayLike, at: ArrayLike | None = None) -> ComplexArray:
        """The same through the fixture."""
        frequencies = np.asarray(frequency_hz, dtype=float)
        return through_fixture(self.impedance(frequencies, at), frequencies, self.settings.fixture)

    def measure(
        self,
        frequency_hz: float,
        rms: float,
        cycles: float,
        mode: Mode = "galvanostatic",
        end_s: float | None = None,
    ) -> ImpedancePoint:
        """One point of `analyse`, over the `cycles` that end now, or at `end_s`."""
        ends = np.array([self.catch_up() if end_s is None else end_s])
        return self.analyse(np.array([frequency_hz], dtype=float), rms, cycles, mode, ends)[0]

    def analyse(
        self, frequency_hz: FloatArray, rms: float, cycles: float, mode: Mode, ends_s: FloatArray
    ) -> list[ImpedancePoint]:
        """Points from a vendor's own analyser: a plain lock-in, or with noise off an ideal one.

        An ideal one rejects drift, as eisacq's estimator does, so that benches can be compared. For
        the same reason the cell's state is that at the start of a point, as it is for a played waveform.
        """
        z_ohm = self.impedance(frequency_hz, np.maximum(ends_s - cycles / frequency_hz, self.course.start_s))
        points = self.measure_sweep(frequency_hz, rms, cycles, mode, ends_s, z_ohm)
        if self.settings.noise:
            return points
        seen = through_fixture(z_ohm, frequency_hz, self.settings.fixture).tolist()
        return [point._replace(z_ohm=z) for point, z in zip(points, seen, strict=True)]

    def measure_sweep(
        self,
        frequency_hz: FloatArray,
        rms: float,
        cycles: float,
        mode: Mode,
        ends_s: FloatArray,
        z_ohm: ComplexArray,
    ) -> list[ImpedancePoint]:
        """What a plain lock-in makes of the true `z_ohm` under the present load, even ahead of the clock."""
        seen = through_fixture(z_ohm, frequency_hz, self.settings.fixture)
        source = Source(self.course, self.drifts, self.noise_v, self.rng)
        return measure_points(source, seen, frequency_hz, rms, cycles, mode, ends_s)

    @property
    def drifts(self) -> bool:
        """Whether a voltage that is still settling disturbs impedance points. Not for a fixed circuit."""
        return not (self.settings.circuit or self.settings.parameters)

    def periodic_response(self, current_a: FloatArray, sample_period_s: float) -> FloatArray:
        """The settled voltage, less its mean and free of noise, for whole periods of this current."""
        frequencies = np.fft.rfftfreq(len(current_a), sample_period_s)
        z_ohm = np.append(0, self.seen_impedance(frequencies[1:]))
        return np.fft.irfft(np.fft.rfft(current_a) * z_ohm, len(current_a))

    def baseline_v(self, times_s: FloatArray) -> FloatArray:
        """What a response rides on: the voltage under the present load alone, at rising times."""
        if not self.drifts:
            return np.full(len(times_s), self.course.at(float(times_s[0]))[1])
        return self.course.sample_smoothly(VOLTAGE, times_s)

    def _conditions(self) -> Conditions:
        return Conditions(self._ambient_c, *self._wander.extra_ohm)

    def _read(self, time_s: float) -> Reading:
        current, voltage, _, celsius = self.course.at(time_s)
        if self.drive and self.drive.sine:
            amps, volts, _ = self.drive.sine.at(time_s)
            current, voltage = current + amps, voltage + volts
        return self.sensors.read(time_s, current, voltage, celsius)

    def _finish(self, drive: Drive, end: End) -> None:
        drive.last, drive.end = self._read(end.time_s), end
        self.drive = None
        self._load(OPEN_CIRCUIT, end.time_s)

    def _load(self, load: SteadyLoad | VaryingLoad, time_s: float) -> None:
        if not load == self.course.load == OPEN_CIRCUIT:
            self.course = Course(self.course.model_at(time_s), load, time_s, self._conditions())
