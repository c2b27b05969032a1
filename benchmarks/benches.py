"""Whole plans through the real drivers and their simulators, by the `eisacq` command.

`python benchmarks/benches.py agreement` or `... plans` runs one half.
"""

import csv
import io
import json
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from itertools import combinations, count
from pathlib import Path

import numpy as np

TARGET = 0.005
BENCHES = ("gamry-5000p", "arbin-gamry", "module-tester")
HEAD = "name: agreement\ncell: molicel-p42a\nsimulation: {{soc: {soc} %, noise: false}}\nsteps:\n"
SWEEP = "  - eis: {{from: {} Hz, to: {} Hz, points_per_decade: 5, amplitude: {} A}}\n"
# The Hioki sets two digits of a frequency, and spectra can be compared only at the same frequencies.
_HIOKI_HZ = [f"{step * 10.0**decade:g} Hz" for decade in (2, 1, 0, -1) for step in (10, 6.3, 4, 2.5, 1.6)]
HIOKI_SWEEP = f"  - eis: {{frequencies: [{', '.join(_HIOKI_HZ)}, 0.1 Hz], amplitude: 0.5 A}}\n"
# Discharge current in A, share of the capacity in %, rest in s, then the sweep's ends and amplitude.
CASES = (
    (2.1, 20, 1800, 1000, 0.01, 0.1),
    (2.1, 10, 60, 10000, 0.01, 0.03),
    (4.2, 5, 10, 1000, 0.1, 0.5),
    (4.2, 20, 10, 10000, 0.01, 0.1),
    (4.2, 2, 1, 5000, 0.05, 0.05),
)
_numbers = count()


def eisacq(*arguments: object) -> str:
    done = subprocess.run([sys.executable, "-m", "eisacq", *map(str, arguments)], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode("utf-8"))
    return done.stdout.decode("utf-8")


def dry_run(folder: Path, plan: str, bench: str) -> Path:
    """`plan` is a built-in's name, or a plan's text."""
    path = folder / f"{next(_numbers)}.h5"
    if "\n" in plan:
        path.with_suffix(".yaml").write_text(plan, encoding="utf-8")
        plan = str(path.with_suffix(".yaml"))
    eisacq("run", plan, "--bench", bench, "--simulate", "--quiet", "-o", path)
    return path


def spectrum(path: Path) -> np.ndarray:
    rows = csv.DictReader(io.StringIO(eisacq("export", path, "--format", "spectra")))
    return np.array([complex(float(row["z_real_ohm"]), float(row["z_imag_ohm"])) for row in rows])


def widest_gap(values: list[np.ndarray]) -> float:
    return max(float(np.abs(one / other - 1).max()) for one, other in combinations(values, 2))


def agreement(folder: Path) -> bool:
    gaps = []
    print(f"{'Widest gap between benches, noise off':<66}{'charge':>9}{'spectrum':>10}")
    for amps, share, rest_s, *sweep in CASES:
        plan = HEAD.format(soc=80) + f"  - discharge: {{current: {amps} A, capacity: {share} %}}\n"
        plan += f"  - rest: {rest_s} s\n" + SWEEP.format(*sweep)
        runs = [dry_run(folder, plan, bench) for bench in BENCHES]
        charges = [
            np.array(json.loads(eisacq("show", run, "--json"))["steps"][0]["capacity_ah"]) for run in runs
        ]
        gaps += [widest_gap(charges), widest_gap([spectrum(run) for run in runs])]
        title = "{} % at {} A, rest {} s, {} Hz to {} Hz at {} A".format(share, amps, rest_s, *sweep)
        print(f"{title:<66}{gaps[-2]:>9.4%}{gaps[-1]:>10.3%}", flush=True)
    plan = HEAD.format(soc=60) + HIOKI_SWEEP
    gaps.append(widest_gap([spectrum(dry_run(folder, plan, bench)) for bench in (*BENCHES, "hioki-bt4560")]))
    print(f"{'A sweep alone, with hioki-bt4560':<75}{gaps[-1]:>10.3%}")
    return max(gaps) <= TARGET


def one_check_up() -> str:
    text = (files("eisacq_protocols") / "plans" / "module-ageing.yaml").read_text(encoding="utf-8")
    return text[: text.index("      - repeat: 50")].replace("[300, 350, 400, 450]", "[300]")


def plans(folder: Path) -> bool:
    passed = True
    print(f"{'Plan':<28}{'Bench':<15}{'Status':<11}{'Spectra':>7}{'Simulated':>11}{'Took':>8}")
    for title, plan, bench, n_spectra in (
        ("soc-sweep", "soc-sweep", "arbin-gamry", 60),
        ("daily-trials", "daily-trials", "gamry-5000p", 9),
        ("module-ageing, one check-up", one_check_up(), "module-tester", 11),
    ):
        started_s = time.monotonic()
        path = dry_run(folder, plan, bench)
        took_s, shown = time.monotonic() - started_s, json.loads(eisacq("show", path, "--json"))
        found, hours = len(shown["spectra"]), shown["duration_s"] / 3600
        print(
            f"{title:<28}{bench:<15}{shown['status']:<11}{found:>7}{hours:>9.1f} h{took_s:>6.0f} s",
            flush=True,
        )
        passed &= (shown["status"], found) == ("completed", n_spectra)
    return passed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        halves = [half for half in (agreement, plans) if sys.argv[1:] in ([], [half.__name__])]
        sys.exit(not all([half(Path(scratch)) for half in halves] or [False]))
