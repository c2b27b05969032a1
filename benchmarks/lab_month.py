"""A simulated month of `eisacq lab` on arbin-gamry with a chamber, audited afterwards from the run files alone.

Forty runs of four plans are submitted at random times. Some are amended, skipped or stopped, and the lab is killed
fifty times. The seed fixes what is submitted and done; the moments of the kills also depend on the computer's speed.
"""

import argparse
import json
import math
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import eisacq
from eisacq.documents.catalog import open_document
from eisacq.errors import InputError
from eisacq.recording import RecordedStep, Recording
from eisacq.service import confirm_queued, overview, release
from eisacq.service.client import ask_lab
from eisacq.store import read_metadata
from eisacq.store.commands import wait_until_not

Step = dict[str, Any]
SWEEP: Step = {"eis": {"from": "1 kHz", "to": "0.02 Hz", "points_per_decade": 3, "amplitude": "0.2 A"}}
DOWN: Step = {"discharge": {"current": "3 A", "capacity": "0.2 Ah"}}
UP: Step = {"charge": {"current": "3 A", "capacity": "0.2 Ah"}}
REST: Step = {"rest": "5 min"}
PLANS: dict[str, list[Step]] = {
    "cycling": [DOWN, REST, UP, REST, DOWN, UP],
    "sweeps": [SWEEP, DOWN, REST, SWEEP, UP, SWEEP, SWEEP],
    "warm": [{"temperature": {"set": "32 °C", "soak": "10 min"}}, SWEEP, DOWN, UP, SWEEP],
    "cool": [{"temperature": {"set": "18 °C", "soak": "10 min"}}, SWEEP, DOWN, UP],
}
ADDED = [{"rest": "1 min"}, SWEEP]
SHORTENINGS = {" min": " s", "0.2 Ah": "0.02 Ah", "0.02 Hz": "10 Hz", "32 °C": "26.5 °C", "18 °C": "23.5 °C"}
STATIONS = ("A1", "A2", "A3", "A4", "A5")
RUNS_AT_A_TIME = 4
SPEED = 40_000
LONGEST_WAIT_S = {"eis": 3600.0, "temperature": 12 * 3600.0}
PATIENCE_S = 600.0
WIDEST_SWING_K, THERMAL_TIME_S, SELF_HEATING_K = 14.0, 600.0, 2.0


@dataclass
class Job:
    plan: str
    station: str
    cell_id: str
    intent: str
    """What is to be done to it while it runs."""
    shortened: bool
    file: Path = Path()
    done: str = ""

    def text(self, amended: bool = False) -> dict[str, Any]:
        text = json.dumps([*PLANS[self.plan], *ADDED * amended], ensure_ascii=False)
        for usual, brief in SHORTENINGS.items() if self.shortened else ():
            text = text.replace(usual, brief)
        steps = json.loads(text)
        return {"name": self.plan, "cell": "molicel-p42a", "simulation": {"soc": "60 %"}, "steps": steps}


class Month:
    """`shortened` makes every step brief, for a quick test."""

    def __init__(self, home: Path, seed: int, shortened: bool = False) -> None:
        self._shortened = shortened
        self.folder, self.jobs = home / "runs", list[Job]()
        self.n_kills = self.n_killed_runs = 0
        self._bench, self._seed, self._random = home / "bench.yaml", seed, random.Random(seed)
        self._moments = random.Random(seed + 1)
        text = open_document("bench", "arbin-gamry").text.replace("eis: pstat}", "eis: pstat, chamber: oven}")
        oven = '  oven: {driver: espec, address: "chamber:57732"}\nstations:'
        self._bench.write_text(text.replace("\nstations:", f"\n{oven}"), "utf-8")
        self._log = home / "lab.log"

    def live(self, n_runs: int, n_kills: int, days: float) -> None:
        self._start_lab()
        try:
            began, n_rounds = self._now(), n_runs // RUNS_AT_A_TIME
            for number in range(n_rounds):
                self._submit(
                    began + timedelta(days=days * (number + self._random.uniform(0.6, 1)) / n_rounds)
                )
                self._attend(n_kills * (number + 1) // n_rounds)
        finally:
            self._lab.kill()
            self._lab.communicate()

    def _start_lab(self) -> None:
        command = [
            sys.executable,
            "-m",
            "eisacq",
            "lab",
            str(self._bench),
            f"--folder={self.folder}",
            "--port=0",
        ]
        options = ["--simulate", "--auto-resume", f"--speed={SPEED}", f"--seed={self._seed}"]
        with self._log.open("ab") as log:
            self._lab = subprocess.Popen([*command, *options], stdout=subprocess.PIPE, stderr=log)
        assert self._lab.stdout is not None
        if not self._lab.stdout.readline():
            raise RuntimeError(f"The lab did not start: {self._log.read_text('utf-8')}")

    def _now(self) -> datetime:
        return datetime.fromisoformat(ask_lab(self.folder, {"verb": "time"}))

    def _submit(self, around: datetime) -> None:
        """Runs that start close together, so that they meet at the potentiostat and in the chamber."""
        choose = self._random.choice
        for plan in self._random.sample(list(PLANS), RUNS_AT_A_TIME):
            station, intent = choose(STATIONS), choose(["", "", "", "amend", "skip", "stop"])
            job = Job(plan, station, f"{station}-{choose('aab')}", intent, self._shortened)
            at = around + timedelta(minutes=self._random.uniform(0, 0.1 if self._shortened else 3))
            submission = eisacq.submit(job.text(), self.folder, f"{station}={job.cell_id}", at=at)
            assert submission is not None
            job.file = submission.file
            self.jobs.append(job)

    def _attend(self, n_kills: int) -> None:
        """Be the operator, and the power cuts, until every station is free."""
        give_up_s, kill_at = time.monotonic() + PATIENCE_S, None
        while time.monotonic() < give_up_s:
            lab = overview(self.folder)
            assert lab is not None
            stations = [each for each in lab["stations"] if each["state"] != "free" or each["queue"]]
            running = [each for each in stations if each["state"] == "running"]
            if self.n_kills < n_kills and (running or not stations):
                kill_at = kill_at or self._now() + timedelta(
                    minutes=self._moments.uniform(0, 1 if self._shortened else 15)
                )
                if self._now() > kill_at:
                    self._lab.kill()
                    self._lab.communicate()
                    self.n_kills, kill_at = self.n_kills + 1, None
                    self.n_killed_runs += sum(row["status"] == "interrupted" for row in self._rows(running))
                    self._start_lab()
                    continue
            elif not stations:
                return
            for station in stations:
                self._tend(station)
            time.sleep(0.05)
        raise TimeoutError(f"The lab stands still: {stations}")

    def _rows(self, stations: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [read_metadata(each["file"]) for each in stations]

    def _tend(self, station: dict[str, Any]) -> None:
        job = next((each for each in self.jobs if str(each.file) == station["file"]), None)
        if job and station["state"] == "held":
            if job.done != "stop":
                raise RuntimeError(f"A run that nobody stopped holds its station: {station}")
            release(self.folder, station["name"])
        elif job and station["state"] == "running" and job.intent:
            with suppress(InputError):  # it has ended meanwhile
                self._interfere(job)
        elif station["queue"] and station["queue"][0]["needs_operator"]:
            confirm_queued(station["queue"][0]["file"])

    def _interfere(self, job: Job) -> None:
        intent, job.intent = job.intent, ""
        if intent == "amend":
            eisacq.amend(job.file, job.text(amended=True))
        elif intent == "skip":
            eisacq.skip(job.file)
        else:
            eisacq.send_command(job.file, "stop")
            if wait_until_not(job.file, ["running"]) == "completed":
                return
        job.done = intent


def faults_of(job: Job, run: Recording) -> Iterator[str]:
    """What is wrong with one run's file."""
    planned = job.text(job.done == "amend")["steps"]
    kinds, found = [next(iter(step)) for step in planned], [step.kind for step in run.steps]
    if run.status != ("interrupted" if job.done == "stop" else "completed"):
        yield f"it is {run.status}: {run.events[-1].message}"
    if found != (kinds[: len(found)] if job.done == "stop" else kinds):
        yield f"its steps are {found}, not {kinds}"
    whole = [step for step in run.steps if step.end_reason not in ("skipped", "interrupted")]
    if sum(step.end_reason == "skipped" for step in run.steps) > (job.done == "skip"):
        yield "a step was skipped that nobody skipped"
    asked_ah = 0.02 if job.shortened else 0.2
    for step in whole:
        if step.kind in ("charge", "discharge") and abs(abs(step.capacity_ah) / asked_ah - 1) > 0.02:
            yield f"a {step.kind} moved {step.capacity_ah:.4f} Ah"
        if step.duration_s > LONGEST_WAIT_S.get(step.kind, float("inf")):
            yield f"it was starved: one {step.kind} step took {step.duration_s:.0f} s"
    if (n_spectra := sum(not each.partial for each in run.spectra)) != sum(
        step.kind == "eis" for step in whole
    ):
        yield f"it has {n_spectra} whole spectra"
    if any(a.start_s + a.duration_s > b.start_s + 1e-6 for a, b in pairwise(run.steps)):
        yield "two of its steps overlap"
    if (run.samples.read()["time_s"][1:] < run.samples.read()["time_s"][:-1]).any():
        yield "its time goes back"
    if kinds[0] == "temperature" and whole and whole[0] is run.steps[0]:
        yield from temperature_faults(whole, run)


def temperature_faults(steps: list[RecordedStep], run: Recording) -> Iterator[str]:
    """The cell lags behind the air, so what is allowed shrinks from the start of the soak."""
    set_c = steps[0].request["set_c"]
    soak_began_s = steps[0].start_s + steps[0].duration_s - steps[0].request["soak_s"]
    for step in steps:
        lag_k = WIDEST_SWING_K * math.exp((soak_began_s - step.start_s - step.duration_s) / THERMAL_TIME_S)
        if (off_k := abs(step.results["end_temperature_c"] - set_c)) > lag_k + SELF_HEATING_K:
            yield f"its cell was {off_k:.1f} K from {set_c:g} °C at the end of a {step.kind} step"
    if any("°C set" in event.message for event in run.events if event.kind == "warning"):
        yield f"its chamber was not kept at {set_c:g} °C"


def times_at_potentiostat(run: Recording) -> Iterator[tuple[float, float]]:
    """From each impedance point to the next of its sweep, on the lab's clock, unless the lab was killed between."""
    assert run.started is not None
    began_s, gaps_s = run.started.timestamp(), [each.time_s for each in run.events if each.kind == "gap"]
    for spectrum in run.spectra:
        assert spectrum.time_s is not None
        for first_s, last_s in pairwise(spectrum.time_s.tolist()):
            if not any(first_s <= gap_s <= last_s for gap_s in gaps_s):
                yield began_s + first_s, began_s + last_s


def audit(month: Month) -> tuple[list[str], str]:
    """The faults, and a summary."""
    runs = [eisacq.load(job.file) for job in month.jobs]
    faults = [
        f"{job.file.name}: {fault}"
        for job, run in zip(month.jobs, runs, strict=True)
        for fault in faults_of(job, run)
    ]
    if len(eisacq.status(month.folder)) != len(runs):
        faults.append("the folder holds runs that nobody submitted")
    turns = sorted((*times, run.source) for run in runs for times in times_at_potentiostat(run))
    faults += [
        f"{a[2]} and {b[2]} had the potentiostat at once" for a, b in pairwise(turns) if b[0] < a[1] - 1e-3
    ]
    steps = [step for run in runs for step in run.steps]
    longest = {
        kind: max((step.duration_s for step in steps if step.kind == kind), default=0)
        for kind in LONGEST_WAIT_S
    }
    waits = Counter(
        "chamber" in each.message for run in runs for each in run.events if each.kind == "waiting"
    )
    starts = [run.started for run in runs if run.started]
    done = Counter(job.done for job in month.jobs)
    return faults, (
        f"{len(runs)} runs over {(max(starts) - min(starts)) / timedelta(days=1):.1f} days, {len(steps)} steps; "
        f"{done['amend']} amended, {done['skip']} skipped, {done['stop']} stopped; "
        f"{month.n_kills} kills, which cut a live run short {month.n_killed_runs} times; "
        f"{waits[False]} waits for the potentiostat and {waits[True]} for the chamber; longest sweep step "
        f"{longest['eis'] / 60:.0f} min and temperature step {longest['temperature'] / 60:.0f} min; {len(faults)} faults"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--days", type=float, default=33)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="work in this new folder, and keep it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = (options.keep or Path(scratch)).resolve()
        home.mkdir(exist_ok=True)
        month = Month(home, options.seed)
        month.live(options.runs, options.kills, options.days)
        faults, summary = audit(month)
    print(*faults, summary, sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
