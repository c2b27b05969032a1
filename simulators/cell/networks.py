"""What stands in series with a cell's OCV: a circuit with laws for its parameters, or measured banks of RC pairs.

Either gives its impedance, and the pairs that carry the same impedance into the time domain.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.circuit import Circuit
from eisacq.modelling.measured import (
    FILM,
    OHMIC,
    PARTS,
    TRANSFER,
    ZERO_CELSIUS_K,
    ImpedanceMap,
    MeasuredImpedance,
)

from .description import CellDescription, Factors
from .model import Conditions
from .pair_table import Patch, Span
from .relaxation import FREQUENCIES_HZ, TIME_CONSTANTS_S, PairFit

LOW_SOC_WIDTH = 0.1
SMALLEST_SHARE = 0.01
"""No draw takes a resistance below this much of its nominal value."""
# The sides of a patch are whole multiples of these, so that one cycle after another meets the same few.
PATCH_STEP_K, PATCH_K, PATCH_CYCLES = 10, 30, 100
PATCHES_KEPT = 8
TAFEL_V_PER_K = 2 * 8.617333e-5
"""2R/F, from the Butler-Volmer law with a transfer coefficient of one half."""


class Transfer(NamedTuple):
    """The pairs that are charge transfer. Where they would show u volts, they show tafel·asinh(u/tafel)."""

    weights: FloatArray
    tafel_v: FloatArray


class Pairs(NamedTuple):
    """A row for each state of the cell, or one for all.

    The level of a pair relaxes towards its gain times the current, and its voltage is its weight times that.
    A circuit's levels are the currents through the resistors, which need no gain and have a closed form.
    A measured cell's are the capacitors' voltages, as in PyBaMM and in a BMS, so its exports are the same model.
    """

    weights: FloatArray
    inductance_h: FloatArray | float = 0.0
    gains: FloatArray | None = None
    transfer: Transfer | None = None

    def volts(self, levels: FloatArray) -> FloatArray:
        """The voltage across them all, for each row of levels."""
        volts: FloatArray = np.vecdot(levels, self.weights)
        if self.transfer is not None:
            linear_v, tafel_v = levels @ self.transfer.weights, self.transfer.tafel_v
            volts += tafel_v * np.arcsinh(linear_v / tafel_v) - linear_v
        return volts


class CircuitNetwork:
    time_constants_s = TIME_CONSTANTS_S

    def __init__(self, described: CellDescription) -> None:
        self._description = described
        self._circuit = Circuit.parse(described.circuit)
        self._fit = _pair_fit(self._circuit, tuple(described.parameters.items()))
        resistors = [element.name for element in self._circuit.elements if element.kind == "R"]
        self._ohmic, self._polarisation = resistors[:1], resistors[1:]
        self._patch = lru_cache(PATCHES_KEPT)(self._new_patch)

    def impedance(
        self,
        frequency_hz: FloatArray,
        soc: float,
        temperature_c: float,
        cycles: float,
        levels: FloatArray,
        conditions: Conditions,
    ) -> ComplexArray:
        parameters = self._parameters(_emptiness(soc), self._tens_colder(temperature_c), cycles, conditions)
        return self._circuit.impedance(frequency_hz, parameters)

    def pairs(
        self, soc: FloatArray, temperature_c: FloatArray, cycles: float, conditions: Conditions
    ) -> Pairs:
        patch = self._patch_for(temperature_c, cycles, conditions)
        rows = patch.rows(cycles, self._tens_colder(temperature_c), _emptiness(soc))
        return Pairs(rows[:, :-1], rows[:, -1])

    def relaxing_volts(
        self,
        soc: FloatArray,
        cycles: float,
        amps: float,
        departure_a: FloatArray,
        left: FloatArray,
        conditions: Conditions,
    ) -> Callable[[FloatArray], FloatArray]:
        """The voltage at each time as a function of the temperatures. See `Patch.volts_by_cold`."""
        by_cold = cache(lambda patch: patch.volts_by_cold(cycles, _emptiness(soc), amps, departure_a, left))

        def volts_at(temperature_c: FloatArray) -> FloatArray:
            patch = self._patch_for(temperature_c, cycles, conditions)
            volts: FloatArray = (by_cold(patch) * patch.cold.powers(self._tens_colder(temperature_c))).sum(
                axis=0
            )
            return volts

        return volts_at

    def _patch_for(self, temperature_c: FloatArray, cycles: float, conditions: Conditions) -> Patch:
        coldest_c = math.floor(temperature_c.min() / PATCH_STEP_K) * PATCH_STEP_K
        width_k = PATCH_K * (math.floor((temperature_c.max() - coldest_c) / PATCH_K) + 1)
        return self._patch(coldest_c, width_k, cycles // PATCH_CYCLES * PATCH_CYCLES, *conditions[1:])

    def _new_patch(self, coldest_c: int, width_k: int, cycles: float, *extra_ohm: float) -> Patch:
        described = self._description
        coldest, warmest = self._tens_colder(coldest_c), self._tens_colder(coldest_c + width_k)
        return Patch(
            Span(cycles, cycles + PATCH_CYCLES, self._rate(described.ageing) / 100),
            Span(coldest, warmest, self._rate(described.cooling)),
            Span(0.0, 1.0, self._rate(described.empty)),
            partial(self._fitted, conditions=Conditions(math.nan, *extra_ohm)),
        )

    def _rate(self, factors: Factors) -> float:
        used = factors.keys() & self._description.parameters.keys()
        return max((abs(math.log(factors[name])) for name in used), default=0.0)

    def _fitted(
        self, cycles: FloatArray, tens_colder: FloatArray, emptiness: FloatArray, conditions: Conditions
    ) -> FloatArray:
        parameters = self._parameters(emptiness, tens_colder, cycles, conditions)
        z_ohm = self._circuit.impedance(FREQUENCIES_HZ, parameters)
        return self._fit(np.broadcast_to(z_ohm, (len(cycles), len(FREQUENCIES_HZ))))

    def _tens_colder(self, temperature_c: float | FloatArray) -> Any:
        """The power to which Arrhenius' law raises a `cooling` factor."""
        reference_k = self._description.temperature + ZERO_CELSIUS_K
        scale = (reference_k - 10) / 10
        return reference_k * scale / (temperature_c + ZERO_CELSIUS_K) - scale

    def _parameters(
        self,
        emptiness: float | FloatArray,
        tens_colder: float | FloatArray,
        cycles: float | FloatArray,
        conditions: Conditions,
    ) -> dict[str, Any]:
        described = self._description
        values: dict[str, Any] = dict(described.parameters)
        for factors, power in (
            (described.cooling, tens_colder),
            (described.empty, emptiness),
            (described.ageing, cycles / 100),
        ):
            for name in factors.keys() & values.keys():
                values[name] = values[name] * factors[name] ** power
        _share_out(values, self._ohmic, conditions.extra_ohmic_ohm)
        _share_out(values, self._polarisation, conditions.extra_polarisation_ohm)
        return values


class MeasuredNetwork:
    def __init__(self, described: CellDescription, measured: MeasuredImpedance, blocks: int) -> None:
        self._map = ImpedanceMap.of(measured)
        # Each time constant has two pairs: all that is linear, and then charge transfer.
        self.time_constants_s = np.tile(self._map.time_constants_s, 2)
        self._weights = np.ones((1, len(self.time_constants_s)))
        self._is_transfer = np.repeat([0.0, 1.0], len(self._map.time_constants_s))
        self._ageing = np.array([described.ageing.get(name, 1.0) for name in PARTS])[:, None]
        self._tafel_v_per_k = TAFEL_V_PER_K * blocks if measured.butler_volmer else None

    def impedance(
        self,
        frequency_hz: FloatArray,
        soc: float,
        temperature_c: float,
        cycles: float,
        levels: FloatArray,
        conditions: Conditions,
    ) -> ComplexArray:
        """Under a bias, charge transfer has the slope that the time response has there."""
        _, _, ohms, transfer = self.pairs(np.array([soc]), np.array([temperature_c]), cycles, conditions)
        assert ohms is not None
        slope = 1 / np.hypot(1, levels @ transfer.weights / transfer.tafel_v) if transfer else 1.0
        linear_ohm, transfer_ohm = ohms.reshape(2, -1)
        return self._map.impedance(frequency_hz, linear_ohm + slope * transfer_ohm)

    def pairs(
        self, soc: FloatArray, temperature_c: FloatArray, cycles: float, conditions: Conditions
    ) -> Pairs:
        parts = self._map.parts(soc, temperature_c) * self._ageing ** (cycles / 100)
        for some, extra_ohm in (
            (parts[:, OHMIC : OHMIC + 1], conditions.extra_ohmic_ohm),
            (parts[:, FILM : TRANSFER + 1], conditions.extra_polarisation_ohm),
        ):
            if extra_ohm:
                some *= _growth(some.sum(axis=(1, 2), keepdims=True), extra_ohm)
        transfer = None
        if self._tafel_v_per_k:
            transfer = Transfer(self._is_transfer, self._tafel_v_per_k * (temperature_c + ZERO_CELSIUS_K))
        ohms = np.hstack([parts.sum(axis=1) - parts[:, TRANSFER], parts[:, TRANSFER]])
        return Pairs(self._weights, self._map.inductance_h, ohms, transfer)


@lru_cache(maxsize=16)
def _pair_fit(circuit: Circuit, parameters: tuple[tuple[str, float], ...]) -> PairFit:
    """The check, the forecast and every station of a run all ask for the same one."""
    return PairFit(circuit.impedance(FREQUENCIES_HZ, dict(parameters)))


def _emptiness(soc: float | FloatArray) -> Any:
    return np.exp(np.maximum(soc, 0) / -LOW_SOC_WIDTH)


def _growth(total_ohm: Any, extra_ohm: float) -> Any:
    return np.maximum(1 + extra_ohm / np.maximum(total_ohm, 1e-15), SMALLEST_SHARE)


def _share_out(values: dict[str, Any], names: list[str], extra_ohm: float) -> None:
    """Add `extra_ohm` to the sum of these resistances, in proportion."""
    if extra_ohm and names:
        factor = _growth(sum(values[name] for name in names), extra_ohm)
        values.update({name: values[name] * factor for name in names})
