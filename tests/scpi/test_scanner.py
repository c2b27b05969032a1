import math

import pytest
from pydantic import ValidationError

from eisacq.conformance import CELL
from eisacq.driver import Connection
from eisacq.errors import InstrumentError
from eisacq.simulation import Lead

MODULE = CELL.model_copy(update={"blocks": 2, "voltage": (6.0, 8.4)})
WIRING = Connection(instrument="unit", blocks=["104", "102", "105"], thermocouples="103")


def opened(scanner, device):
    scanner.stack.callback(device.close)
    device.open()
    return device


def test_a_scan_is_one_query_and_keeps_the_order_of_the_bench_file(bench):
    fault = {"at": "0 s", "kind": "block-overvoltage"}
    scanner = bench("scanner", leads=[Lead("A1", "monitor", WIRING)], cell=MODULE, faults=[fault])
    address, requests = scanner.tap()
    monitor = opened(scanner, scanner.driver(address=address).monitor(WIRING))
    assert "TEMP:TRAN:TC:CHEC ON,(@103)" in requests
    requests.clear()
    temperatures_c, blocks_v = monitor.scan()
    assert requests == ["ROUT:SCAN (@102,103,104,105);:READ?;:SYST:ERR?"]
    assert temperatures_c == [25]
    assert blocks_v == pytest.approx([4.8, 3.6, 0])


def test_an_open_thermocouple_reads_nan(bench):
    scanner = bench("scanner", leads=[Lead("A1", "monitor", WIRING)])
    monitor = opened(scanner, scanner.driver().monitor(Connection(instrument="unit", channel=9)))
    assert math.isnan(monitor.scan().temperatures_c[0])


def test_stations_share_the_scanner(bench):
    leads = [Lead(f"A{n}", "monitor", Connection(instrument="unit", channel=n)) for n in (1, 2)]
    scanner = bench("scanner", leads=leads)
    scanner.lab.specimens["A2"].ambient_c = 40
    scanner.clock.sleep(1e5)
    driver = scanner.driver()
    first, second = (opened(scanner, driver.monitor(lead.connection)) for lead in leads)
    assert first.scan().temperatures_c == [25]
    first.close()
    assert second.scan().temperatures_c == pytest.approx([40], abs=0.01)


def test_a_route_breaks_every_other(bench):
    relays = {"A1": [201, 202], "A2": [203], "A3": [301]}
    leads = [
        Lead(station, "multiplexer", Connection(instrument="unit", relays=own), "pstat")
        for station, own in relays.items()
    ]
    scanner = bench("scanner", leads=leads)
    driver = scanner.driver()
    routes = {lead.station: opened(scanner, driver.multiplexer(lead.connection)) for lead in leads}
    for station in ("A1", "A3", "A2"):
        routes[station].connect()
        assert scanner.lab.routed("pstat", list(relays)) == station
    routes["A2"].disconnect()
    assert scanner.lab.routed("pstat", list(relays)) is None


def test_no_route_is_made_while_a_relay_is_stuck(bench):
    scanner = bench("scanner")
    address, requests = scanner.tap(spoil=lambda _, reply: reply.replace(b"1;0;", b"1;1;"))
    route = opened(scanner, scanner.driver(address=address).multiplexer(Connection(instrument="unit")))
    with pytest.raises(InstrumentError, match="relay 201 did not open"):
        route.connect()
    assert not any("EXCL" in request for request in requests)


@pytest.mark.parametrize("options", [{"blocks": [7]}, {"blocks": [101], "thermocouples": [101]}])
def test_bad_inputs_are_refused(bench, options):
    with pytest.raises(ValidationError, match="scanner channel"):
        bench("scanner").driver().monitor(Connection(instrument="unit", **options))
