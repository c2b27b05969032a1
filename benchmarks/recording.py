"""Samples recorded each second, journal and final sync included, beside PyMeasure's worker and CSV file."""

import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
from pymeasure.experiment import Procedure, Results, Worker

from eisacq.records import SampleRows
from eisacq.samples import sample_dtype
from eisacq.store import RunWriter, read_run

N_SAMPLES = 200_000
BLOCK = 1000


def ours(folder: Path) -> None:
    """Every block is synced to the disk, which a run does only a few times a second."""
    dtype, path = sample_dtype(), folder / "run.h5"
    with closing(RunWriter.create(path, {"sample_columns": dtype.names, "simulated": True})) as writer:
        for first in range(0, N_SAMPLES, BLOCK):
            rows = np.zeros(BLOCK, dtype)
            rows["time_s"], rows["current_a"], rows["voltage_v"] = np.arange(first, first + BLOCK), 1.0, 3.7
            writer.write([SampleRows(rows)])
    assert len(read_run(path).samples) == N_SAMPLES


class Samples(Procedure):
    DATA_COLUMNS = ("time", "current", "voltage")

    def execute(self) -> None:
        for number in range(N_SAMPLES):
            self.emit("results", {"time": float(number), "current": 1.0, "voltage": 3.7})


def pymeasure(folder: Path) -> None:
    path = folder / "run.csv"
    worker = Worker(Results(Samples(), str(path)))
    worker.start()
    while worker.is_alive():
        time.sleep(0.005)
    assert path.read_text().count("\n") > N_SAMPLES


def rate(record: Callable[[Path], None]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        record(Path(folder))
        return N_SAMPLES / (time.perf_counter() - began)


def main() -> None:
    pairs = [(rate(ours), rate(pymeasure)) for _ in range(3)]
    mine, theirs = (statistics.median(rates) for rates in zip(*pairs, strict=True))
    print(
        f"eisacq {mine:,.0f} samples/s in blocks of {BLOCK}, PyMeasure {theirs:,.0f}: ratio {mine / theirs:.1f}"
    )


if __name__ == "__main__":
    main()
