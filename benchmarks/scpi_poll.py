"""The CPU time of one poll of the module tester, driver and simulator together, against bare PyVISA."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import cast

import pyvisa
from pyvisa.resources import MessageBasedResource

from eisacq.clock import VirtualClock
from eisacq.conformance import CELL, LIMITS
from eisacq.driver import Connection, Context
from eisacq.instrument import HoldCurrent
from eisacq.simulation import Lead
from eisacq.simulation_settings import SimulationSettings
from eisacq_drivers.module_tester import ModuleTesterDriver, ModuleTesterSettings
from eisacq_drivers.scpi import visa_resource
from eisacq_simulators.lab import Lab

POLLS = 5000
QUERIES = ("MEAS:VOLT?", "FETC:CURR?", "STAT:OPER:COND?", "STAT:QUES1:COND?", "STAT:QUES2:COND?", "FETC:AHO?")


def cpu_us(call: Callable[[], object]) -> float:
    started_s = time.process_time()
    for _ in range(POLLS):
        call()
    return 1e6 * (time.process_time() - started_s) / POLLS


def main() -> None:
    clock, wiring = VirtualClock(), Connection(instrument="tester")
    with closing(Lab(clock, 0)) as lab:
        lab.add_cell("M1", CELL, SimulationSettings())
        served = lab.serve("tester", "module-tester", {}, [Lead("M1", "dc", wiring)])
        settings = ModuleTesterSettings.model_validate(served.settings)
        with closing(ModuleTesterDriver("tester", settings, Context(clock)).instrument(wiring)) as tester:
            tester.open()
            tester.start(HoldCurrent(limits=LIMITS, current_a=-0.05, duration_s=1e6, until_voltage_v=3.0))
            ours_us = cpu_us(lambda: tester.poll(1.0))
            with pyvisa.ResourceManager("@py").open_resource(visa_resource(settings.address)) as resource:
                peer = cast(MessageBasedResource, resource)
                peer.read_termination = "\n"
                peer_us = cpu_us(lambda: [peer.query(query) for query in (*QUERIES, "SYST:ERR?")])
    print(f"eisacq, one compound query   {ours_us:6.0f} µs a poll")
    print(f"PyVISA, one query a value    {peer_us:6.0f} µs a poll, {peer_us / ours_us:.1f} times as much")


if __name__ == "__main__":
    main()
