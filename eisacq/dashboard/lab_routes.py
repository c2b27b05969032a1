"""The routes that show a lab's stations, and change its queue.

A request names a plan, a station or a queued run only by picking from a list that the server made.
"""

import hashlib
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field

from eisacq import service
from eisacq.dashboard.runs import Runs
from eisacq.documents.catalog import built_ins
from eisacq.errors import InputError
from eisacq.service.ledger import DamagedLedgerError
from eisacq.units import format_duration

Json = dict[str, Any]


class _Order(BaseModel):
    plan: str
    station: str
    cell_id: str = Field("", max_length=200)
    at: datetime | None = None
    checked: str = ""
    """The fingerprint of the plan whose check the viewer saw."""


class _QueueChange(BaseModel):
    verb: Literal["confirm", "cancel", "move"]
    file: str
    cell_id: str = Field("", max_length=200)
    position: int = 1


class _Release(BaseModel):
    station: str


class LabRoutes:
    def __init__(self, runs: Runs) -> None:
        self._runs = runs

    def view(self) -> Json | None:
        """None if the dashboard does not show a lab's folder."""
        try:
            lab = self._runs.folder and service.overview(self._runs.folder)
        except DamagedLedgerError as error:
            return {"running": False, "stations": [], "problem": str(error)}
        if not lab:
            return None
        stations = [
            each
            | {"file": each["file"] and Path(each["file"]).name, "queue": list(map(_queued, each["queue"]))}
            for each in lab["stations"]
        ]
        return {"running": lab["running"], "simulated": lab["simulated"], "stations": stations}

    def act(self, action: str, body: bytes) -> Json:
        """`action` is a key of `ACTIONS`."""
        folder = self._runs.folder
        if folder is None or (overview := service.overview(folder)) is None:
            raise InputError("This dashboard does not show the folder of a lab.")
        return ACTIONS[action](_Lab(folder, overview), body)


class _Lab(NamedTuple):
    """A lab as it stood when a request came."""

    folder: Path
    overview: Json

    def plans(self) -> dict[str, Path]:
        # The built-in plans assume a cell, which only a simulated lab can supply.
        built_in = built_ins("plan") if self.overview["simulated"] else {}
        own = service.plan_choices(self.folder)
        return own | {f"{name} (built in)": path for name, path in built_in.items()}

    def station(self, name: str) -> str:
        if name not in (each["name"] for each in self.overview["stations"]):
            raise InputError(f"The bench has no station `{name}`.")
        return name


def _list_plans(lab: _Lab, _body: bytes) -> Json:
    return {"plans": list(lab.plans()), "folder": lab.overview["plans"]}


def _read_order(lab: _Lab, body: bytes) -> tuple[_Order, Path, str, str]:
    order = _Order.model_validate_json(body)
    if (plan := lab.plans().get(order.plan)) is None:
        raise InputError(f"The lab's plan folder has no plan `{order.plan}`.")
    fingerprint = hashlib.sha256(plan.read_bytes()).hexdigest()
    return order, plan, f"{lab.station(order.station)}={order.cell_id}", fingerprint


def _check(lab: _Lab, body: bytes) -> Json:
    order, plan, station, fingerprint = _read_order(lab, body)
    preview = service.preview(plan, lab.folder, station, at=order.at, read_cell=True)
    return _described(preview) | {"checked": fingerprint}


def _submit(lab: _Lab, body: bytes) -> Json:
    order, plan, station, fingerprint = _read_order(lab, body)
    if order.checked != fingerprint:
        raise InputError("The plan has changed since it was checked. Check it again.")
    submission = service.submit(plan, lab.folder, station, at=order.at)
    assert submission is not None
    return _described(submission)


def _change_queue(lab: _Lab, body: bytes) -> Json:
    change = _QueueChange.model_validate_json(body)
    queued = (Path(row["file"]) for station in lab.overview["stations"] for row in station["queue"])
    if (file := next((each for each in queued if each.name == change.file), None)) is None:
        raise InputError("That run is no longer in the queue.")
    if change.verb == "confirm":
        service.confirm_queued(file, change.cell_id)
    elif change.verb == "cancel":
        service.cancel(file)
    else:
        service.move(file, change.position)
    return {}


def _release(lab: _Lab, body: bytes) -> Json:
    service.release(lab.folder, lab.station(_Release.model_validate_json(body).station))
    return {}


ACTIONS: dict[str, Callable[[_Lab, bytes], Json]] = {
    "plans": _list_plans,
    "check": _check,
    "submit": _submit,
    "queue": _change_queue,
    "release": _release,
}


def _queued(row: Json) -> Json:
    left_s = row["time_left_s"]
    return {
        **{
            name: row[name]
            for name in ("cell_id", "plan", "position", "waiting_for", "needs_operator", "problem")
        },
        "file": Path(row["file"]).name,
        "duration": format_duration(left_s) if left_s else "",
    }


def _described(submission: "service.Submission") -> Json:
    plan, forecast, volts = submission.checked.plan, submission.checked.forecast, submission.voltage_v
    facts = [
        ("Plan", plan.name),
        ("Cell", f"{plan.cell.name or ''} {submission.cell_id}".strip()),
        *([("Voltage now", f"{volts:.4f} V")] if volts is not None else []),
        *forecast.in_words().items(),
    ]
    return {
        "facts": facts,
        "warnings": [*map(str, submission.checked.warnings), *submission.notes],
        "waitingFor": submission.waiting_for,
        "file": submission.file.name,
    }
