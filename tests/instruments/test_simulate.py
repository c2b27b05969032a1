import re
import signal
import socket
import subprocess
import sys

import pytest

from eisacq.clock import real_seconds, real_sleep
from eisacq.commissioning.serving import serve


def ask(address, message):
    host, port = address.removeprefix("socket://").split(":")
    with socket.create_connection((host, int(port)), timeout=5) as link, link.makefile("rb") as lines:
        link.sendall(message.encode() + b"\r\n")
        return lines.readline().decode().strip()


@pytest.mark.skipif(sys.platform == "win32", reason="a child cannot be sent these signals there")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_the_command_says_where_it_listens_and_ends_cleanly(stop):
    command = [sys.executable, "-m", "eisacq", "simulate", "module-tester", "--port", "0"]
    options = ["--cell", "molicel-p42a", "--soc", "100%"]
    with subprocess.Popen(
        command + options, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            (address,) = re.findall(r"127\.0\.0\.1:\d+", child.stdout.readline())
            assert float(ask(address, "MEAS:VOLT?")) == pytest.approx(4.19, abs=0.02)
            child.send_signal(getattr(signal, stop))
            assert child.wait(10) == 0
        finally:
            child.kill()
        assert "Traceback" not in child.stderr.read()


@pytest.mark.parametrize(
    ("driver", "message", "reply"),
    [
        ("espec", "MON?", r"25\.0,45,STANDBY,0"),
        ("hioki-bt4560", ":FUNC RV;:RANG 0.1;:READ?", r"\+1\.\d+E-02,\S+,\+3\.74\d+E\+00"),
        ("module-tester", "MEAS:VOLT?", r"\+2\.96\d+E\+01"),
        ("scanner", "MEAS:TEMP? TC,K,(@101)", r"\+2\.[45]\d+E\+01"),
        ("scanner", "MEAS:VOLT:DC? (@101)", r"\+3\.70\d+E\+00"),
    ],
)
def test_a_plain_socket_finds_a_cell(driver, message, reply):
    with serve(driver, 0, speed=100) as server:
        assert re.fullmatch(reply, ask(server.addresses["address"], message))


def test_the_waveform_bench_has_three_addresses():
    with serve("waveform-bench", 0) as server:
        vendors = [ask(address, "*IDN?").split(",")[0] for address in server.addresses.values()]
    assert vendors == ["TEKTRONIX", "KEPCO", "KEYSIGHT TECHNOLOGIES"]


def test_speed_hurries_the_chamber():
    with serve("espec", 0, speed=5000) as server:
        address, give_up_s = server.addresses["address"], real_seconds() + 20
        assert ask(address, "TEMP, S40.0").startswith("OK")
        assert ask(address, "MODE, CONSTANT").startswith("OK")
        while not ask(address, "MON?").startswith("40.0"):
            assert real_seconds() < give_up_s, "15 K take 450 s of simulated time"
            real_sleep(0.02)


def test_a_plan_lends_its_faults(plan):
    faulty = plan("rest: 1 s", simulation="{faults: [{at: 0 s, kind: overtemperature}]}")
    with serve("espec", 0, plan=faulty) as server:
        assert ask(server.addresses["address"], "MON?").endswith(",1")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("gamry --port 5025", "no port"),
        ("arbn", "Did you mean `arbin`"),
        ("arbin --port 70000", "--port"),
        ("arbin --speed 0", "--speed"),
        ("arbin --soc 120%", "--soc"),
        ("arbin --soc full", "--soc"),
        ("arbin --cell p42", "p42"),
    ],
)
def test_bad_input(cli, arguments, words):
    outcome = cli("simulate", *arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


def test_a_port_in_use(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = cli("simulate", "espec", "--port", taken.getsockname()[1])
    assert outcome.status == 2
    assert "Choose another port" in outcome.err
