"""CPU and memory of a real `eisacq lab` in real time: 16 channels on one served Arbin simulator, and 96 on six.

The simulators are served by other processes, and only the lab's own process and its children are counted.
Each size is watched for five minutes once all channels are discharging. It reads /proc, so it needs Linux.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

import eisacq

PLAN = {
    "name": "steady",
    "cell": "molicel-p42a",
    "steps": [{"discharge": {"current": "1 A", "duration": "1 h"}}],
}
SERVE = """
import sys, eisacq
with eisacq.serve("arbin", 0) as server:
    print(server.addresses["address"], flush=True)
    sys.stdin.read()
"""
LOGIN = {"ARBIN_CTI_USERNAME": "benchmark", "ARBIN_CTI_PASSWORD": "benchmark"}
MOST_CORES, MOST_UNREAD_S = 0.5, 1.5
MOST_GROWTH = 1.02
"""Of the memory, over the second half of the time."""
SETTLING_S = 15.0


@contextmanager
def process(*arguments: str) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(
        [sys.executable, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,  # as a service is, and so that Ctrl-C does not end a cycler before the lab
        env=LOGIN | os.environ,
    ) as child:
        try:
            yield child
        finally:
            child.terminate()


def first_line(child: "subprocess.Popen[str]") -> str:
    assert child.stdout is not None
    return child.stdout.readline().strip()


def family(pid: int) -> list[int]:
    children = [
        int(each)
        for file in Path(f"/proc/{pid}/task").glob("*/children")
        for each in file.read_text().split()
    ]
    return [pid, *(each for child in children for each in family(child))]


def usage(pids: list[int]) -> tuple[float, float]:
    """CPU seconds, and resident megabytes."""
    fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    cpu_s = sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")
    return cpu_s, sum(int(each[21]) for each in fields) * os.sysconf("SC_PAGE_SIZE") / 1e6


def write_bench(path: Path, addresses: list[str]) -> list[str]:
    stations = {f"C{n}-{channel}": (n, channel) for channel in range(1, 17) for n in range(len(addresses))}
    lines = [
        "instruments:",
        *(f'  cycler{n}: {{driver: arbin, address: "{address}"}}' for n, address in enumerate(addresses)),
        "stations:",
        *(f"  {name}: {{dc: {{instrument: cycler{n}, channel: {c}}}}}" for name, (n, c) in stations.items()),
    ]
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return list(stations)


def measure(n_cyclers: int, seconds: float) -> bool:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        bench, folder = Path(name, "bench.yaml"), Path(name, "runs")
        servers = [stack.enter_context(process("-c", SERVE)) for _ in range(n_cyclers)]
        stations = write_bench(bench, [first_line(server) for server in servers])
        with process("-m", "eisacq", "lab", str(bench), "--folder", str(folder), "--port", "0") as lab:
            first_line(lab)
            began_s = time.monotonic()
            with ThreadPoolExecutor(2 * n_cyclers) as pool:
                runs = list(pool.map(lambda station: eisacq.submit(PLAN, folder, station), stations))
            print(f"{len(runs)} runs started in {time.monotonic() - began_s:.0f} s", flush=True)
            time.sleep(SETTLING_S)
            pids, began_s = family(lab.pid), time.monotonic()
            marks, first_s = [usage(pids)], time.time()
            for _ in range(4):
                time.sleep(seconds / 4)
                marks.append(usage(pids))
            cores = (marks[-1][0] - marks[0][0]) / (time.monotonic() - began_s)
            n_running = sum(row["status"] == "running" for row in eisacq.status(folder))
        gaps_s, means_s = [], []
        for run in filter(None, runs):
            recording = eisacq.load(run.file)
            assert recording.started is not None
            times_s = recording.samples.read()["time_s"] + recording.started.timestamp() - first_s
            gaps_s.append(np.diff([0, *times_s[(times_s > 0) & (times_s < seconds)], seconds]))
            means_s.append(gaps_s[-1][1:-1].mean())
    gap_s = np.concatenate(gaps_s)
    print(
        f"{n_running} of {len(stations)} channels running: {cores:.3f} of one core; "
        f"{' → '.join(f'{megabytes:.0f}' for _, megabytes in marks)} MB; "
        f"readings {np.mean(means_s):.3f} s apart, and at most {gap_s.max():.2f} s"
    )
    is_flat = marks[-1][1] <= MOST_GROWTH * marks[2][1]
    return bool(
        is_flat and n_running == len(stations) and cores <= MOST_CORES and gap_s.max() <= MOST_UNREAD_S
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300, help="how long to watch each size")
    parser.add_argument("--cyclers", type=int, nargs="+", default=[1, 6])
    options = parser.parse_args()
    passed = [measure(n_cyclers, options.seconds) for n_cyclers in options.cyclers]
    sys.exit(0 if all(passed) else "The lab missed readings, took over half a core, or grew.")


if __name__ == "__main__":
    main()
