import sys

import numpy as np
import pytest

from eisacq.physics.p45b import built_in_electrodes

X = np.linspace(0, 1, 401)


def negative_v(x):
    return (
        0.08
        + 0.9 * np.exp(-40 * x)
        + 0.05 * (1 - np.tanh((x - 0.2) / 0.03))
        + 0.02 * (1 - np.tanh((x - 0.55) / 0.02))
    )


def positive_v(x):
    return 4.3 - 0.75 * x + 0.04 * np.sin(9 * x) - 0.6 * np.exp(40 * (x - 1))


def cell(positive_ah=5.0, negative_ah=5.2, lithium_ah=4.6, drop_v=0.0):
    """A slow curve from 3 to 4.15 V of a cell with these amounts, and its two windows."""
    stored_ah = np.linspace(0, lithium_ah, 2000)
    windows = (lithium_ah - stored_ah) / positive_ah, stored_ah / negative_ah
    volts = positive_v(windows[0]) - negative_v(windows[1])
    used = (volts > 3) & (volts < 4.15)
    columns = {"Capacity (Ah)": stored_ah[used], "Voltage (V)": volts[used] - drop_v}
    return columns, [window[used][[0, -1]] for window in windows]


@pytest.fixture
def halves(write_csv):
    positive = write_csv({"SOC (%)": 100 * (1 - X), "U": positive_v(X)}, "positive.csv")
    return "--positive", positive, "--negative", write_csv({"x": X, "U": negative_v(X)}, "negative.csv")


def test_the_real_p45b_is_balanced_without_pybamm_and_gives_the_built_in_set(cli, data, monkeypatch):
    monkeypatch.setitem(sys.modules, "pybamm", None)
    result = cli(
        *("physics", "balance", "--json", "--full", data / "ocv/p45b_pocv_charge_fresh.csv.gz"),
        *("--positive", data / "ocv/p45b_cathode_delithiation.csv"),
        *("--negative", data / "ocv/p45b_anode_lithiation.csv"),
    ).json
    assert result["rmse_v"] <= 6e-3
    assert result["worst_relative_error"] <= 0.015
    assert result["capacity_ah"] == pytest.approx(4.471, abs=1e-3)
    for name in ("negative", "positive"):
        found, built_in = result["electrodes"][name], built_in_electrodes()[name]
        np.testing.assert_allclose(found["knots"], built_in["knots"], atol=1e-5)
        np.testing.assert_allclose(found["lithiation"], built_in["lithiation"], atol=0.006)


def test_windows_come_back_in_each_files_own_axis(cli, write_csv, halves):
    columns, (positive, negative) = cell(drop_v=0.02)
    result = cli("physics", "balance", "--full", write_csv(columns), *halves, "--json").json
    assert result["positive_window"] == pytest.approx(100 * (1 - positive), abs=0.05)
    assert result["negative_window"] == pytest.approx(negative, abs=1e-3)
    assert result["ohmic_v"] == pytest.approx(0.02, abs=2e-4)
    assert result["loading_ratio"] == pytest.approx(5.2 / 5.0, rel=2e-3)
    assert result["offset"] == pytest.approx(1 - 4.6 / 5.0, abs=1e-3)


def test_an_aged_cell_shows_what_it_lost(cli, write_csv, halves, tmp_path):
    fresh = write_csv(cell()[0], "fresh.csv")
    aged = write_csv(cell(5.0 * 0.95, 5.2 * 0.92, 4.6 * 0.88, drop_v=0.01)[0], "aged.csv")
    result = cli(
        "physics", "balance", "--full", fresh, "--aged", aged, *halves, "--json", "--plot", "b.svg"
    ).json
    losses = [result[f"lost_{name}"] for name in ("positive_material", "negative_material", "lithium")]
    assert losses == pytest.approx([0.05, 0.08, 0.12], abs=2e-3)
    assert "Incremental capacity" in (tmp_path / "b.svg").read_text(encoding="utf-8")


def test_losses_need_capacities(cli, write_csv, halves):
    volts = cell()[0]["Voltage (V)"]
    fraction = write_csv({"soc": np.linspace(0, 1, len(volts)), "ocv": volts}, "fraction.csv")
    percent = write_csv({"soc": np.linspace(0, 100, len(volts)), "ocv": volts}, "percent.csv")
    arguments = "physics", "balance", "--full", fraction, "--aged", percent, *halves
    refused = cli(*arguments)
    assert refused.status == 2
    assert "--aged-capacity" in refused.err
    given = cli(*arguments, "--capacity", "4Ah", "--aged-capacity", "3600mAh", "--json").json
    assert given["lost_lithium"] == pytest.approx(0.1, abs=1e-3)
    assert "holds more charge" in cli(*arguments, "--capacity", "3Ah", "--aged-capacity", "4Ah").err


def test_swapped_electrodes_are_named(cli, write_csv, halves):
    outcome = cli(
        "physics", "balance", "--full", write_csv(cell()[0]), "--positive", halves[3], "--negative", halves[1]
    )
    assert outcome.status == 2
    assert "Swap --positive and --negative" in outcome.err


def test_a_curve_of_another_chemistry_is_warned_of(cli, write_csv, halves):
    staircase = write_csv({"soc": X, "ocv": 3.6 + 0.4 * np.tanh((X - 0.5) / 0.01)})
    assert "the fit is poor" in cli("physics", "balance", "--full", staircase, *halves).err
