"""Start-up, speed and memory of a dry run, each beside a peer in the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

REPEATS = 15
EISACQ = [sys.executable, "-m", "eisacq"]

# The DC steps of soc-sweep, logged each second like ours.
PYBAMM = """
import pybamm
steps = []
for rest in (30, 60, 120):
    steps += ["Charge at C/2 until 4.1 V", "Hold at 4.1 V until C/20"]
    steps += ["Discharge at C/2 for 24 minutes", f"Rest for {rest} minutes"] * 4
model = pybamm.equivalent_circuit.Thevenin()
values = model.default_parameter_values
values.update({"Lower voltage cut-off [V]": 2.5})
experiment = pybamm.Experiment(steps, period="1 second")
solution = pybamm.Simulation(model, parameter_values=values, experiment=experiment).solve()
assert len(solution.cycles) == len(steps) and len(solution["Voltage [V]"].entries) > 60_000
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def cost(command: list[str]) -> Cost:
    environment = {**os.environ, "PYBAMM_DISABLE_TELEMETRY": "true"}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            raise SystemExit(f"failed: {command}")
        return Cost(time.perf_counter() - began, usage.ru_maxrss / 1024)


def compare(title: str, ours: list[str], peer: list[str], field: str, unit: str) -> None:
    cost(ours), cost(peer)  # fills the caches of both
    pairs = [(getattr(cost(ours), field), getattr(cost(peer), field)) for _ in range(REPEATS)]
    mine, theirs = (statistics.median(values) for values in zip(*pairs, strict=True))
    # Pair by pair, since a shared machine's speed drifts.
    ratio = statistics.median(one / other for one, other in pairs)
    print(f"{title}: {mine:.3g} {unit} against {theirs:.3g} {unit}, ratio {ratio:.2f}")


def main() -> None:
    python, dry_run = [sys.executable, "-c"], [*EISACQ, "run", "soc-sweep", "--simulate"]
    compare("--help against import numpy", [*EISACQ, "--help"], [*python, "import numpy"], "seconds", "s")
    compare("soc-sweep against PyBaMM's Thevenin", dry_run, [*python, PYBAMM], "seconds", "s")
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder, "long.yaml")
        subprocess.run([*EISACQ, "new", "soc-sweep", "-o", plan], check=True, stdout=subprocess.DEVNULL)
        rests = "30 min, 1 h, 2 h"
        plan.write_text(plan.read_text("utf-8").replace(rests, ", ".join([rests] * 10)), "utf-8")
        compare(
            "Memory, ten times as long", [*EISACQ, "run", str(plan), "--simulate"], dry_run, "peak_mb", "MB"
        )


if __name__ == "__main__":
    main()
