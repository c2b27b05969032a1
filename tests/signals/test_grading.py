import csv
import json
from pathlib import Path

import pytest

from eisacq.analysis.grading import Battery, batteries_in, grade
from eisacq.recording import RecordedStep, Recording

MILLIOHMS = {"a": 10.0, "b": 10.1, "c": 10.6, "d": 10.9, "e": 11.0, "worn": 19.0, "shorted": 2.0}
BATCH = [*(Battery(name, value / 1e3) for name, value in MILLIOHMS.items()), Battery("open", None)]


@pytest.mark.parametrize(
    ("rule", "bins"),
    [
        ({}, [1, 1, 2, 2, 2]),
        ({"tolerance": 0.02}, [1, 1, 2, 3, 3]),
        ({"bins": 2}, [1, 1, 1, 2, 2]),
        ({"size": 2}, [1, 1, None, 2, 2]),
    ],
)
def test_bins_and_outliers(rule, bins):
    grades = {each.battery.id: each for each in grade(BATCH, **rule)}
    assert [grades[name].bin for name in "abcde"] == bins
    verdicts = [grades[name].verdict for name in ("worn", "shorted", "open")]
    assert verdicts == ["high outlier", "low outlier", "no result"]


def test_the_last_result_of_a_battery_counts():
    steps = [
        RecordedStep("ohmic", 0, 1, labels={"battery": name}, results={"resistance_ohm": ohm})
        for name, ohm in [("007", 0.03), ("008", 0.011), ("007", 0.01)]
    ]
    batteries = batteries_in([Recording("tray.h5", "eisacq", steps=steps)])
    assert [(each.id, each.resistance_ohm) for each in batteries] == [("007", 0.01), ("008", 0.011)]
    assert batteries[0].note == "measured 2 times."


def test_a_folder_of_runs_to_a_table(cli):
    Path("runs").mkdir()
    assert cli("run", "fast-ohmic", "--simulate", "-o", "runs/tray.h5").status == 0
    outcome = cli("grade", "runs", "--size", "4", "-o", "bins.csv")
    assert "SIMULATED" in outcome.out
    rows = list(csv.DictReader(Path("bins.csv").read_text(encoding="utf-8").splitlines()))
    assert len({row["battery"] for row in rows}) == 24
    assert [row["bin"] for row in rows[:5]] == ["1", "1", "1", "1", "2"]
    assert cli("grade", "runs", "-o", "bins.csv").status == 2


def test_a_vendors_spectrum_is_graded_by_its_crossing(cli, data):
    path = data / "digatron" / "pf_25C_01.csv"
    (row,) = cli("grade", path, "--json").json
    assert row["battery"] == "pf_25C_01"
    assert 0.015 < row["resistance_ohm"] < 0.03


def test_an_id_may_be_asked_for_under_any_name():
    steps = [
        RecordedStep(kind, 0, 1, labels={"tag": name}, results={"resistance_ohm": 0.01})
        for name in ("x1", "x2")
        for kind in ("prompt", "ohmic")
    ]
    assert [each.id for each in batteries_in([Recording("tray.h5", "eisacq", steps=steps)])] == ["x1", "x2"]


def test_a_table_of_resistances_and_its_own_output(cli):
    Path("lab.csv").write_text("Serial;IR (mΩ)\n007;10,1\n008;10,3\n009;19\n010;\n", encoding="utf-8")
    first = cli("grade", "lab.csv", "-o", "bins.csv", "--json").json
    verdicts = [(row["battery"], row["verdict"]) for row in first]
    assert verdicts == [("007", "matched"), ("008", "matched"), ("009", "high outlier"), ("010", "no result")]
    assert first[0]["resistance_ohm"] == pytest.approx(0.0101)
    assert [row | {"source": "lab.csv"} for row in cli("grade", "bins.csv", "--json").json] == first
    Path("bare.csv").write_text("id,resistance\na,10\nb,11\n", encoding="utf-8")
    assert "names no unit" in cli("grade", "bare.csv").err


def test_a_folder_of_spectra_is_graded(cli):
    Path("tray").mkdir()
    for name, ohms in (("a", 0.010), ("b", 0.011)):
        Path(f"tray/{name}.csv").write_text(
            f"f,re,im\n1000,{ohms},0.001\n500,{ohms},-0.001\n100,0.02,-0.002\n"
        )
    rows = json.loads(cli("grade", "tray", "--json").out)
    assert {row["battery"]: row["resistance_ohm"] for row in rows} == pytest.approx({"a": 0.010, "b": 0.011})
