"""CPU time of sixteen cells on one simulated Arbin and one Gamry, as a multiple of that of one cell.

By default each cell runs one twelfth of soc-sweep. `--whole` runs all of it.
A shared machine's speed drifts, so one cell is run again and again in this process
for as long as the sixteen take in another. `--in-turn` runs one before and one after instead.
"""

import argparse
import contextlib
import io
import json
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from eisacq.cli.main import main as eisacq

PLAN = """
name: {name}
cell: molicel-p42a
steps:
  - discharge: {{current: C/2, capacity: 20 %}}
  - rest: {rest}
  - for_each: {{amplitude: [30 mA, 50 mA, 100 mA, 500 mA, 1 A]}}
    steps:
      - eis: {{from: 10 kHz, to: {lowest}, points_per_decade: 10, amplitude: $amplitude}}
"""


def cpu_seconds(plan: str | Path, cells: int) -> float:
    """Of drivers, simulators, engine and store together."""
    stations = [f"--station=A{number}=cell{number}" for number in range(1, cells + 1)]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as summary:
        output = Path(folder, "runs" if cells > 1 else "run.h5")
        command = ["run", str(plan), "--bench=arbin-gamry", "--simulate", "--seed=1", "--quiet", "--json"]
        started_s = time.process_time()
        status = eisacq([*command, *stations, "-o", str(output)])
        spent_s = time.process_time() - started_s
    if status:
        raise SystemExit(f"The run failed: {json.loads(summary.getvalue() or 'null')}")
    return spent_s


def side_by_side(plan: str | Path, warm_up: Path) -> tuple[list[float], float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        other.submit(cpu_seconds, warm_up, 1).result()
        sixteen, ones_s = other.submit(cpu_seconds, plan, 16), []
        while not sixteen.done():
            ones_s.append(cpu_seconds(plan, 1))
        return ones_s, sixteen.result()


def in_turn(plan: str | Path) -> tuple[list[float], float]:
    before_s, sixteen_s, after_s = (cpu_seconds(plan, cells) for cells in (1, 16, 1))
    return [before_s, after_s], sixteen_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--in-turn", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        warm_up, twelfth = Path(folder, "warm-up.yaml"), Path(folder, "twelfth.yaml")
        warm_up.write_text(PLAN.format(name="warm-up", rest="1 s", lowest="1 kHz"), encoding="utf-8")
        twelfth.write_text(PLAN.format(name="twelfth", rest="90 min", lowest="10 mHz"), encoding="utf-8")
        cpu_seconds(warm_up, 1)
        plan = "soc-sweep" if options.whole else twelfth
        ones_s, sixteen_s = in_turn(plan) if options.in_turn else side_by_side(plan, warm_up)
    one_s = statistics.mean(ones_s)
    print(f"one cell {one_s:.1f} s (mean of {len(ones_s)}, from {min(ones_s):.1f} to {max(ones_s):.1f} s)")
    print(f"sixteen {sixteen_s:.1f} s: {sixteen_s / one_s:.1f} times")


if __name__ == "__main__":
    main()
