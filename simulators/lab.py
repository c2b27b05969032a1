"""The simulated lab: a cell at each station, and the simulated instruments wired to them."""

import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from eisacq.cell import Cell
from eisacq.clock import Clock
from eisacq.driver import Chamber
from eisacq.instrument import Identity, ImpedanceInstrument
from eisacq.simulation import Lead, Served, SimulatedLab
from eisacq.simulation_settings import FaultKind, SimulationSettings
from eisacq.support.plugins import load_plugin

from .cell.specimen import Specimen
from .instruments.built_in.instrument import BuiltInInstrument

if TYPE_CHECKING:
    from .instruments.wire import WireSimulator


class Lab(SimulatedLab):
    def __init__(self, clock: Clock, seed: int) -> None:
        super().__init__(clock, seed)
        self.lock = threading.RLock()
        """Held by whoever touches a cell or a simulator, and never while sleeping."""
        self.specimens: dict[str, Specimen] = {}
        self.simulators: dict[str, WireSimulator] = {}
        self.fault_kinds: set[FaultKind] = set()
        """Those that any station rehearses."""
        self._settings: dict[str, SimulationSettings] = {}
        self._first_cells: dict[str, str] = {}
        self._replacements: dict[str, int] = {}
        self._saved: dict[str, Mapping[str, Any]] = {}
        self._routes: dict[str, str | None] = {}
        self._instruments: dict[str, BuiltInInstrument] = {}

    def add_cell(
        self,
        station: str,
        cell: Cell,
        settings: SimulationSettings,
        *,
        origin_s: float = 0.0,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        with self.lock:
            faults = tuple(f for f in settings.faults if f.station in (None, station) and f.until > f.at)
            self._settings[station] = settings.model_copy(update={"faults": faults})
            self._first_cells[station] = state["first_cell"] if state else cell.name
            self._replacements[station] = state["replacements"] if state else 0
            self._saved[station] = state["simulators"] if state else {}
            self._instruments.pop(station, None)
            self.fault_kinds.update(fault.kind for fault in faults)
            identity = state["identity"] if state else self._identity(station, cell)
            its_settings = self._settings_for(station, cell)
            if station in self.specimens:  # simulators that are being served hold on to it
                self.specimens[station].start_afresh(cell, its_settings, identity, origin_s, state)
            else:
                self.specimens[station] = Specimen(
                    cell,
                    its_settings,
                    self.clock,
                    seed=self.seed,
                    identity=identity,
                    origin_s=origin_s,
                    state=state,
                )

    def state(self, station: str) -> Mapping[str, Any]:
        with self.lock:
            simulators = {}
            for name, simulator in self.simulators.items():
                if any(lead.station == station for lead in simulator.leads):
                    simulator.catch_up()
                    simulators[name] = simulator.save(station)
            return {
                **self.specimens[station].state(),
                "identity": self.specimens[station].identity,
                "first_cell": self._first_cells[station],
                "replacements": self._replacements[station],
                "simulators": simulators,
            }

    def saved(self, name: str, station: str) -> Any:
        """What simulator `name` saved in the state that this station began with, or None."""
        return self._saved.get(station, {}).get(name)

    def instrument(self, station: str) -> ImpedanceInstrument:
        if station not in self._instruments:
            self._instruments[station] = BuiltInInstrument(self.specimens[station], self.lock)
        return self._instruments[station]

    def chamber(self, station: str) -> Chamber:
        return _InstantChamber(self, station)

    def serve(
        self, name: str, driver: str, settings: Mapping[str, Any], leads: Sequence[Lead], port: int = 0
    ) -> Served:
        simulator: WireSimulator = load_plugin("simulators", driver)(name, settings, leads, self)
        with self.lock:
            self._routes.update({lead.switches: None for lead in leads if lead.switches})
            served = simulator.start(port)
            self.simulators[name] = simulator
        simulator.keep_time()
        return served

    def move_leads(self, name: str, station: str | None) -> None:
        """A multiplexer's simulator does this too, with None when every route is open."""
        with self.lock:
            self._routes[name] = station

    def routed(self, name: str, stations: Sequence[str]) -> str | None:
        """Which of the stations that share a channel of instrument `name` has its leads now."""
        if name not in self._routes:
            return stations[0] if stations else None
        station = self._routes[name]
        if station is None or station in stations:
            return station
        return stations[0] if len(stations) == 1 else None

    def replace_cell(self, station: str, cell: Cell) -> None:
        with self.lock:
            self._replacements[station] += 1
            self.specimens[station].mount(
                cell, self._settings_for(station, cell), self._identity(station, cell)
            )

    def outputs_on(self) -> list[str]:
        with self.lock:
            for simulator in self.simulators.values():
                simulator.catch_up()
            built_in = [each.name for each in self._instruments.values() if each.output_on()]
            return built_in + [name for name, each in self.simulators.items() if each.outputs_on()]

    def close(self) -> None:
        for simulator in self.simulators.values():
            simulator.stop()

    def _settings_for(self, station: str, cell: Cell) -> SimulationSettings:
        """A plan's `circuit` stands for the plan's own cell, not for a standard that takes its place."""
        settings = self._settings[station]
        if cell.name == self._first_cells[station]:
            return settings
        model = settings.model if cell.capacity else "ecm"
        return settings.model_copy(update={"circuit": None, "parameters": {}, "model": model})

    def _identity(self, station: str, cell: Cell) -> str:
        """A cell with an id of its own is the same cell wherever it is put."""
        taken = {specimen.identity for other, specimen in self.specimens.items() if other != station}
        if cell.id and cell.id not in taken:
            return cell.id
        return f"{cell.id or cell.name} at {station}, number {self._replacements[station] + 1}"


class _InstantChamber(Chamber):
    name = "simulated chamber"
    range_c = (-80.0, 200.0)

    def __init__(self, lab: Lab, station: str) -> None:
        self._lock, self._specimen = lab.lock, lab.specimens[station]

    def open(self) -> Identity:
        return Identity("eisacq", "simulated chamber")

    def set_temperature(self, celsius: float) -> None:
        with self._lock:
            self._specimen.ambient_c = celsius

    def temperature_c(self) -> float:
        return self._specimen.ambient_c

    def standby(self) -> None:
        self.set_temperature(self._specimen.settings.temperature)

    def close(self) -> None:
        """There is no connection to release."""
