"""A block of readings from one instrument."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eisacq.arrays import BoolArray, FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class Readings:
    """At least one row, in time order. A sensor that fails to read gives NaN."""

    time_s: FloatArray
    current_a: FloatArray
    voltage_v: FloatArray
    charge_ah: FloatArray
    """Signed, measured, and counted from the start of the action."""
    temperatures_c: FloatArray | None = None
    """One column for each sensor."""
    blocks_v: FloatArray | None = None
    """One column for each block of a module."""

    @classmethod
    def single(
        cls,
        time_s: float,
        current_a: float,
        voltage_v: float,
        charge_ah: float = 0.0,
        temperatures_c: Sequence[float] = (),
        blocks_v: Sequence[float] = (),
    ) -> "Readings":
        row = np.array([(time_s, current_a, voltage_v, charge_ah, *temperatures_c, *blocks_v)], dtype=float)
        first_block = 4 + len(temperatures_c)
        temperatures = row[:, 4:first_block] if len(temperatures_c) else None
        blocks = row[:, first_block:] if len(blocks_v) else None
        return cls(row[:, 0], row[:, 1], row[:, 2], row[:, 3], temperatures, blocks)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | BoolArray) -> "Readings":
        return Readings(
            self.time_s[rows],
            self.current_a[rows],
            self.voltage_v[rows],
            self.charge_ah[rows],
            None if self.temperatures_c is None else self.temperatures_c[rows],
            None if self.blocks_v is None else self.blocks_v[rows],
        )
