"""The Tektronix AFG1062, whose channel 1 drives the amplifier's analog input."""

import math

import numpy as np

from eisacq.arrays import FloatArray

from ..scpi import ScpiLink

TOP_CODE = 16382
"""Even, so that zero has a code of its own."""
AMPLITUDE_STEP_VPP = 1e-3
AMPLITUDE_VPP = (2e-3, 20.0)
"""Into a high impedance."""


class Generator:
    def __init__(self, link: ScpiLink, amperes_per_volt: float) -> None:
        self.link = link
        self._amperes_per_volt = amperes_per_volt

    @property
    def peak_a(self) -> tuple[float, float]:
        """The smallest and the largest that it can ask of the amplifier."""
        low_vpp, high_vpp = AMPLITUDE_VPP
        return low_vpp / 2 * self._amperes_per_volt, high_vpp / 2 * self._amperes_per_volt

    def plays_a_table(self) -> bool:
        return self.link.ask("SOUR1:FUNC:SHAP?").upper().startswith("EMEM")

    def switch_off(self) -> None:
        self.link.send("OUTP1:STAT OFF")
        if self.link.ask("OUTP1:STAT?").upper() not in ("0", "OFF"):
            raise self.link.fault("the output is still on after it was switched off.")

    def prepare(self) -> None:
        # Left at 50 Ω, it would give the amplifier's high-impedance input twice the level that is set.
        self.link.send("OUTP1:IMP INF", "SOUR1:FUNC:SHAP EMEM", "SOUR1:VOLT:LEV:IMM:OFFS 0")

    def play(self, table_a: FloatArray, peak_a: float, period_s: float) -> float:
        """Repeat the table until told otherwise. Returns its true period."""
        # Round the amplitude up and scale the codes down, so that the coarse steps cost no accuracy.
        steps = math.ceil(2 * peak_a / self._amperes_per_volt / AMPLITUDE_STEP_VPP - 1e-9)
        amplitude_vpp = steps * AMPLITUDE_STEP_VPP
        codes = TOP_CODE // 2 + np.trunc(table_a / self._amperes_per_volt / amplitude_vpp * TOP_CODE)
        self.link.send("OUTP1:STAT OFF")
        self.link.send_block("DATA:DATA EMEM,{}", codes.astype(">u2").tobytes())
        self.link.send(f"SOUR1:FREQ:FIX {1 / period_s:.6f}", f"SOUR1:VOLT:LEV:IMM:AMPL {amplitude_vpp:.3f}")
        frequency_hz = self.link.number("SOUR1:FREQ:FIX?")
        if abs(frequency_hz * period_s - 1) > 0.01:
            raise self.link.fault(
                f"it was set to {1 / period_s:.6g} Hz, but reads back {frequency_hz:.6g} Hz."
            )
        self.link.send("OUTP1:STAT ON")
        return 1 / frequency_hz
