"""Channel 1 of the function generator. Its output stays as it is when a client goes."""

from collections.abc import Callable

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.instrument import Shape
from eisacq.signals.generators import periodic

from ..scpi import ScpiDevice
from ..scpi_values import INFINITY, Argument, Choice, Number, RefusedError, Switch

MID_CODE, TOP_CODE = 8191, 16383
SOURCE_OHM = 50.0
SHAPES: dict[str, Shape] = {"SIN": "sine", "SQU": "square", "RAMP": "triangle"}
POINTS_IN_A_SHAPE = 256


class Generator(ScpiDevice):
    no_error = '0,"No error"'
    number_format = ".10E"

    def __init__(self) -> None:
        super().__init__("TEKTRONIX,AFG1062,SIMULATED,SCPI:99.0 FV:V1.0.1")
        self.changed: Callable[[], None] = lambda: None
        self._codes = np.full(2, MID_CODE)
        source, level = "[:SOURce[1]]", "[:SOURce[1]]:VOLTage[:LEVel][:IMMediate]"
        hertz = Number(1e3, 1e-6, 60e6, lambda value: round(value, 6))
        # The query's reply holds an ohm sign that is not ASCII.
        self.on("OUTPut[1]:IMPedance?", lambda: f"{self.values['load_ohm']:.1E}".encode() + b"\xa6\xb8")
        for name, pattern, kind in (
            ("output", "OUTPut[1][:STATe]", Switch()),
            ("load_ohm", "OUTPut[1]:IMPedance", Number(SOURCE_OHM, 1, 10e3, infinite=True)),
            ("shape", f"{source}:FUNCtion[:SHAPe]", Choice("SINusoid|SQUare|RAMP|EMEMory")),
            ("frequency_hz", f"{source}:FREQuency[:FIXed]", hertz),
            ("amplitude_vpp", f"{level}[:AMPLitude]", Number(1.0, 1e-3, 20, lambda value: round(value, 3))),
            ("offset_v", f"{level}:OFFSet", Number(0.0, -10, 10, lambda value: round(value, 3))),
        ):
            self.setting(name, pattern, kind, lambda: self.changed())
        self.on("DATA[:DATA]", self._load)
        self.on("DATA:POINts?", lambda memory: str(len(self._codes)))

    def reset(self) -> None:
        super().reset()
        self.changed()

    def signal(self) -> tuple[FloatArray, float, float]:
        """One period into a high impedance: its swing, its offset and its length in seconds."""
        values = self.values
        if not values["output"]:
            return np.zeros(0), 0.0, 1.0
        # It scales its level for the load that it was told of, so 50 Ω doubles it.
        scale = 1.0 if values["load_ohm"] == INFINITY else 1 + SOURCE_OHM / values["load_ohm"]
        if values["shape"] == "EMEM":
            shape = (self._codes - MID_CODE) / MID_CODE
        else:
            shape = periodic(SHAPES[values["shape"]], 1.0, POINTS_IN_A_SHAPE)
        return (
            scale * values["amplitude_vpp"] / 2 * shape,
            scale * values["offset_v"],
            1 / values["frequency_hz"],
        )

    def _load(self, memory: Argument, block: Argument) -> None:
        Choice("EMEMory").parse(memory)
        if not isinstance(block, bytes) or len(block) % 2:
            raise RefusedError(-161, "Invalid block data")
        codes = np.frombuffer(block, ">u2").astype(int)
        if not 2 <= len(codes) <= 1_000_000 or codes.max() > TOP_CODE:
            raise RefusedError(-222, "Data out of range")
        self._codes = codes
        self.changed()
