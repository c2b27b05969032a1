"""Labs' tables of one and the same slow charge must all give that charge."""

import gzip

import numpy as np
import pytest

from eisacq.errors import InputError
from eisacq.physics.curve_files import CurveOptions, read_full_cell, read_half_cell

N, AMPS, CAPACITY_AH, HYSTERESIS_V = 400, 0.1, 4.0, 0.03
SOC = np.linspace(0, 1, N)
AH, ON, OFF = CAPACITY_AH * SOC, np.full(N, AMPS), np.zeros(60)
UP = 3.4 + 0.8 * SOC - 0.7 * np.exp(-20 * SOC)
DOWN = UP[::-1] - HYSTERESIS_V
FULL_REST, EMPTY_REST = np.linspace(4.19, 4.14, 60), np.linspace(2.68, 2.7, 60)


def timed(current_a, **columns):
    time_s = np.arange(len(current_a)) * 3600 * AH[1] / AMPS
    return {"Test_Time(s)": time_s, "Current(A)": current_a, **columns}


CYCLES = {
    "arbin": timed(
        np.r_[-ON, OFF, ON],
        Voltage=np.r_[DOWN, EMPTY_REST, UP],
        **{
            "Charge_Capacity(Ah)": np.r_[0 * AH, OFF, AH],
            "Discharge_Capacity(Ah)": np.r_[AH, OFF + 4, 0 * AH + 4],
        },
    ),
    "time and current": timed(np.r_[ON, OFF, -ON], Voltage=np.r_[UP, FULL_REST, DOWN]),
    "unsigned current": {"I/mA": np.r_[ON, ON] * 1e3, "U/V": np.r_[UP, DOWN], "Q/mAh": np.r_[AH, AH] * 1e3},
    "net charge alone": {"Ah": np.r_[AH, AH[::-1]], "V": np.r_[UP, DOWN]},
    "two cycles": {"Amp-hr": np.tile(AH, 4), "Volts": np.r_[DOWN, UP, DOWN, UP]},
    "side by side": {
        "Discharge capacity (Ah)": AH,
        "Discharge voltage (V)": DOWN,
        "Charge capacity (Ah)": AH,
        "Charge voltage (V)": UP,
    },
}
CHARGES = {
    "mAh and mV": {"Capacity (mAh)": 1e3 * AH, "Voltage (mV)": 1e3 * UP},
    "counting down": {"Ah": -AH, "Voltage": UP[::-1]},
    "shuffled": {"Ah": AH[np.arange(N) * 173 % N], "V": UP[np.arange(N) * 173 % N]},
    "energy first": {"Charge (Wh)": np.cumsum(UP), "dq/mA.h": UP, "Q charge/mA.h": 1e3 * AH, "Ecell/V": UP},
    "rests with no current": {"Ah": np.r_[OFF, AH, OFF], "V": np.r_[EMPTY_REST, UP, FULL_REST]},
    "a hold": timed(np.r_[ON, AMPS * np.geomspace(0.9, 0.1, 60)], V=np.r_[UP, OFF + UP[-1]]),
    "a fast discharge first": timed(np.r_[OFF - 2, ON], V=np.r_[np.linspace(4.1, 2.6, 60), UP]),
    "a pause that restarts the count": timed(
        np.r_[ON[:200], OFF, ON[200:]],
        V=np.r_[UP[:200], OFF + UP[199] - 0.01, UP[200:]],
        Ah=np.r_[AH[:200], OFF, AH[200:] - AH[199]],
    ),
}


def assert_is_the_curve(full, lower_by_v=0.0):
    np.testing.assert_allclose(np.interp(SOC, full.soc, full.voltage_v)[8:], UP[8:] - lower_by_v, atol=0.02)
    assert np.median(np.interp(SOC, full.soc, full.voltage_v) - UP) == pytest.approx(-lower_by_v, abs=2e-3)


@pytest.mark.parametrize("name", [*CHARGES, *CYCLES])
def test_the_charge_is_found(write_csv, name):
    full = read_full_cell(write_csv((CHARGES | CYCLES)[name]))
    assert_is_the_curve(full)
    assert full.in_ah
    assert full.capacity == pytest.approx(CAPACITY_AH, rel=3e-3)


@pytest.mark.parametrize("name", CYCLES)
def test_the_discharge_is_found_when_asked_for(write_csv, name):
    full = read_full_cell(write_csv(CYCLES[name]), CurveOptions(step="discharge"))
    assert_is_the_curve(full, HYSTERESIS_V)
    assert full.capacity == pytest.approx(CAPACITY_AH, rel=3e-3)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("columns", [{"SOC [%]": 100 * SOC, "OCV": UP}, {"U": UP[::-1], "DoD": SOC}])
def test_a_gzipped_share_of_charge_is_no_capacity(write_csv, columns, header):
    path = write_csv(columns, header=header)
    (packed := path.with_suffix(".csv.gz")).write_bytes(gzip.compress(path.read_bytes()))
    full = read_full_cell(packed)
    assert_is_the_curve(full)
    assert not full.in_ah


def test_a_negative_half_cell_is_read_as_it_takes_up_lithium(write_csv):
    lithiating_v = 0.08 + np.exp(-15 * SOC) - 0.03 * SOC
    cycle = {
        "Capacity (mAh/g)": 400 * np.r_[SOC, SOC],
        "U vs Li/Li+": np.r_[lithiating_v[::-1] + 0.04, lithiating_v],
    }
    half = read_half_cell(write_csv(cycle), "negative")
    np.testing.assert_allclose(half.at(SOC), lithiating_v, atol=1e-9)
    bare = read_half_cell(write_csv({"x": 0.9 - 0.8 * SOC, "u": lithiating_v}, header=False), "negative")
    assert bare.axis_ends == pytest.approx((0.9, 0.1))


def test_our_own_run_and_its_export_give_the_slow_charge(cli):
    assert cli("run", "ocv-capacity", "--simulate", "--seed", 1, "-o", "run.h5").status == 0
    assert cli("export", "run.h5", "--format", "samples", "-o", "run.csv").status == 0
    charged_ah = cli("show", "run.h5", "--json").json["steps"][-1]["capacity_ah"]
    for path in ("run.h5", "run.csv"):
        full = read_full_cell(path)
        assert (full.source, full.simulated) == (f"{path} (charge)", True)
        assert full.capacity == pytest.approx(charged_ah, rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "options", "complaint"),
    [
        ({"a": AH, "b": UP, "c": UP}, CurveOptions(), "--voltage-column"),
        ({"a": AH, "b": AH, "Voltage": UP}, CurveOptions(), "--capacity-column"),
        ({"Ah": AH[:5], "V": UP[:5]}, CurveOptions(), "at least 10 points"),
        ({"Ah": AH, "V": 0 * UP + 3.7}, CurveOptions(), "never changes"),
        (timed(ON, V=UP), CurveOptions(step="discharge"), "holds no discharge"),
    ],
)
def test_an_unclear_table_is_refused(write_csv, columns, options, complaint):
    with pytest.raises(InputError, match=complaint):
        read_full_cell(write_csv(columns), options)


def test_columns_can_be_named(write_csv):
    options = CurveOptions(capacity_titles=["c"], voltage_titles=["B"])
    assert_is_the_curve(read_full_cell(write_csv({"a": UP, "b": UP, "c": AH}), options))
