"""Bench files: which instruments a lab has, and how each station is wired to them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from eisacq.clock import VirtualClock
from eisacq.documents.catalog import Document, open_document
from eisacq.documents.problems import Place, PlanError, Problem, Problems
from eisacq.documents.validation import known_keys, validate
from eisacq.documents.yaml_tree import Keys, parse_yaml
from eisacq.driver import Chamber, Connection, Context, Driver, DriverSettings, Monitor, Multiplexer
from eisacq.errors import InputError, did_you_mean
from eisacq.instrument import Action, ImpedanceInstrument
from eisacq.support.plugins import load_plugin

if TYPE_CHECKING:
    from eisacq.analysis.calibration import Calibration

Role = Literal["dc", "eis", "monitor", "chamber", "multiplexer"]
ROLES: tuple[Role, ...] = get_args(Role)
Drivers = Mapping[str, Driver[Any]]
_LOGIN_KEYS = ("user", "username", "password", "login")


class InstrumentEntry(NamedTuple):
    driver: str
    driver_class: type[Driver[Any]]
    typed: Mapping[str, Any]
    settings: DriverSettings


@dataclass(frozen=True)
class Wiring:
    connections: Mapping[Role, Connection]
    place: Place
    calibration: Path | None = None

    @property
    def has_own_potentiostat(self) -> bool:
        """Sweeps are measured by another instrument than the one that charges."""
        dc, eis = self.connections.get("dc"), self.connections.get("eis")
        return dc is not None and eis is not None and dc != eis


@dataclass(frozen=True)
class Equipment:
    """What one station has. `dc` and `eis` may be one object."""

    dc: ImpedanceInstrument | None = None
    eis: ImpedanceInstrument | None = None
    monitor: Monitor | None = None
    chamber: Chamber | None = None
    multiplexer: Multiplexer | None = None
    titles: Mapping[Role, str] = field(default_factory=dict)
    """How messages name each of them."""

    @property
    def primary(self) -> ImpedanceInstrument:
        """The instrument that is always connected, and reads the cell at rest."""
        instrument = self.dc or self.eis
        assert instrument is not None
        return instrument

    def instrument_for(self, action: Action) -> ImpedanceInstrument | None:
        return self.eis if action.role == "eis" else self.dc

    @property
    def n_sensors(self) -> int:
        return self.primary.capabilities.n_sensors + (self.monitor.n_sensors if self.monitor else 0)

    @property
    def n_block_inputs(self) -> int:
        return (self.monitor.n_blocks if self.monitor else 0) or self.primary.capabilities.n_blocks


@dataclass(frozen=True, eq=False)
class Bench:
    document: Document
    instruments: Mapping[str, InstrumentEntry]
    stations: Mapping[str, Wiring]

    def wiring(self, station: str) -> Wiring:
        if station not in self.stations:
            raise InputError(
                f"{self.document.source} has no station `{station}`. {did_you_mean(station, self.stations)}"
            )
        return self.stations[station]

    def drivers(self, context: Context) -> Drivers:
        """Nothing is opened."""
        drivers = {
            name: entry.driver_class(name, entry.settings, context)
            for name, entry in self.instruments.items()
        }
        self.declare_routes(drivers)
        return drivers

    def declare_routes(self, drivers: Drivers) -> None:
        for wiring in self.stations.values():
            if (relays := wiring.connections.get("multiplexer")) and (eis := wiring.connections.get("eis")):
                drivers[relays.instrument].declare_route(relays, eis.instrument)

    def equipment(self, station: str, drivers: Drivers | None = None) -> Equipment:
        """With no `drivers`, good only for asking what the station can do."""
        from eisacq.lab.regulation import regulated  # a dry run with no bench starts sooner without it

        drivers = drivers or self.drivers(Context(VirtualClock()))
        wired = self.wiring(station).connections
        parts: dict[str, Any] = {}
        for role, connection in wired.items():
            if role == "eis" and connection == wired.get("dc"):
                parts[role] = parts["dc"]
            else:
                parts[role] = getattr(drivers[connection.instrument], _maker(role))(connection)
            if role == "dc":
                parts[role] = regulated(parts[role], drivers[connection.instrument].context.clock)
        titles = {
            role: f'"{to.instrument}" ({self.instruments[to.instrument].driver})'
            for role, to in wired.items()
        }
        return Equipment(**parts, titles=titles)

    def calibration(self, station: str) -> "Calibration | None":
        from eisacq.analysis.calibration import Calibration

        path = self.wiring(station).calibration
        return None if path is None else Calibration.load(path)


def _maker(role: Role) -> str:
    return "instrument" if role in ("dc", "eis") else role


def load_bench(bench: str | Path) -> Bench:
    """Read `bench`, which is a bench file or the name of a built-in one. No instrument is touched."""
    return read_bench(open_document("bench", bench))


def read_bench(document: Document) -> Bench:
    problems = Problems()
    top = Place(document.source, 1)
    tree = parse_yaml(document.text, document.source, problems)
    if not isinstance(tree, Keys):
        raise PlanError(
            [Problem(top, "a bench needs `instruments` and `stations`. Start from `eisacq new gamry-5000p`.")]
        )
    keys = known_keys(tree, ("name", "description", "instruments", "stations"), problems)
    entries = {name: _instrument(*entry, problems) for name, entry in _section(keys, "instruments", problems)}
    stations = {
        name: _wiring(*entry, entries, document, problems)
        for name, entry in _section(keys, "stations", problems)
    }
    problems.raise_errors()
    bench = Bench(document, {name: entry for name, entry in entries.items() if entry}, stations)
    _check_roles(bench, problems)
    problems.raise_errors()
    return bench


def _section(keys: Keys, name: str, problems: Problems) -> Iterator[tuple[str, tuple[Keys, Place]]]:
    section = keys.get(name)
    if not isinstance(section, Keys) or not section:
        problems.error(keys.places.get(name, keys.place), f"the bench needs `{name}`, with a name for each.")
        return
    for key, value in section.items():
        if isinstance(value, Keys):
            yield key, (value, section.places[key])
        else:
            problems.error(section.places[key], f"`{key}` must have keys and values, such as {{key: value}}.")


def _instrument(keys: Keys, place: Place, problems: Problems) -> InstrumentEntry | None:
    typed = Keys(place)
    for key, value in keys.items():
        if key.lower() in _LOGIN_KEYS:
            problems.error(
                keys.places[key],
                f"`{key}` would be copied into every run file. Set the login in the environment.",
            )
        else:
            typed.put(key.lower() if key.lower() == "driver" else key, value, keys.places[key])
    if not isinstance(name := typed.pop("driver", None), str):
        problems.error(place, "this instrument needs `driver`. See `eisacq list` for those installed.")
        return None
    try:
        driver_class = load_plugin("drivers", name.lower())
    except InputError as error:
        problems.error(typed.places["driver"], str(error))
        return None
    settings = validate(driver_class.settings_model, typed, place, problems, name)
    return settings and InstrumentEntry(name.lower(), driver_class, typed, settings)


def _wiring(
    node: Keys,
    place: Place,
    entries: Mapping[str, InstrumentEntry | None],
    document: Document,
    problems: Problems,
) -> Wiring:
    keys = known_keys(node, (*ROLES, "calibration"), problems, "a station")
    found = {
        role: _connection(keys[role], keys.places[role], role, entries, problems)
        for role in ROLES
        if role in keys
    }
    wired = {role: connection for role, connection in found.items() if connection}
    if not found.keys() & {"dc", "eis"}:
        problems.error(place, "a station needs `dc`, `eis` or both.")
    dc, eis = wired.get("dc"), wired.get("eis")
    if (
        dc
        and eis
        and dc.instrument == eis.instrument
        and (eis.channel == dc.channel or "channel" not in eis.model_fields_set)
    ):
        wired["dc"] = wired["eis"] = Connection(
            instrument=dc.instrument, channel=dc.channel, **dc.options | eis.options
        )
    calibration = document.folder / str(keys["calibration"]) if "calibration" in keys else None
    return Wiring(wired, place, calibration)


def _connection(
    node: Any, place: Place, role: Role, entries: Mapping[str, InstrumentEntry | None], problems: Problems
) -> Connection | None:
    connection = validate(
        Connection, {"instrument": node} if isinstance(node, str) else node, place, problems, role
    )
    if connection is None:
        return None
    if connection.instrument not in entries:
        problems.error(
            place,
            f"no instrument is named `{connection.instrument}`. {did_you_mean(connection.instrument, entries)}",
        )
        return None
    if entry := entries[connection.instrument]:
        options = Keys(place)
        for key, value in connection.options.items():
            options.put(key, value, node.places[key])
        fields = entry.driver_class.options_model.model_fields
        options = known_keys(options, ("instrument", "channel", *fields), problems, role)
        if options.keys() <= fields.keys():
            validate(entry.driver_class.options_model, options, place, problems, role)
            return Connection(
                **connection.model_dump(include={"instrument", "channel"}, exclude_unset=True), **options
            )
        problems.error(place, "write `instrument` and `channel` in lower case.")
    return connection


def _check_roles(bench: Bench, problems: Problems) -> None:
    drivers = bench.drivers(Context(VirtualClock()))
    taken: dict[tuple[str, int], str] = {}
    for name, wiring in bench.stations.items():
        try:
            bench.equipment(name, drivers)
        except InputError as error:
            problems.error(wiring.place, f"station {name}: {error}")
        if dc := wiring.connections.get("dc"):
            other = taken.setdefault((dc.instrument, dc.channel), name)
            if other != name:
                problems.error(
                    wiring.place,
                    f'stations {other} and {name} both use channel {dc.channel} of "{dc.instrument}". Give each its own.',
                )
