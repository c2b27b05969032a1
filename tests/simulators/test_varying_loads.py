import json

import numpy as np
import pytest

from eisacq.clock import VirtualClock
from eisacq.instrument import Cccv, HoldCurrent, HoldPower, HoldResistance, PlayTable, RampVoltage
from eisacq_simulators.lab import Lab

TIMES_S = np.arange(201) / 2
AMPS = np.random.default_rng(0).uniform(-8, 3, 201)


def table(rig, times_s=TIMES_S, values=AMPS, quantity="current", **more):
    arrays = {"times_s": np.array(times_s, float), "values": np.array(values, float)}
    return PlayTable(quantity=quantity, window_v=(3.0, 4.2), max_current_a=12, **arrays, **more, **rig.common)


def cccv(rig, current_a=4.2, voltage_v=4.1):
    return Cccv(current_a=current_a, voltage_v=voltage_v, until_current_a=0.2, duration_s=2e4, **rig.common)


def power(rig):
    return HoldPower(power_w=-15, max_current_a=6.2, duration_s=2e4, until_voltage_v=2.5, **rig.common)


def voltage_ramp(rig):
    return RampVoltage(from_v=3.75, to_v=3.85, duration_s=1000, max_current_a=4, **rig.common)


@pytest.fixture
def half_full(bench):
    return lambda **more: bench(soc="50 %", noise=False, **more)


@pytest.mark.parametrize(("current_a", "voltage_v"), [(4.2, 4.1), (-4.2, 3.3)])
def test_cccv_is_a_current_step_and_then_a_hold(half_full, current_a, voltage_v):
    one, two = half_full(), half_full()
    whole = one.run(cccv(one, current_a, voltage_v))
    parts = two.current(current_a, until_voltage_v=voltage_v), two.hold(voltage_v, 4.2, until_current_a=0.2)
    assert whole.reason == "current"
    assert whole.duration_s == pytest.approx(sum(part.duration_s for part in parts), rel=2e-3)
    assert whole.charge_ah[-1] == pytest.approx(sum(part.charge_ah[-1] for part in parts), rel=1e-3)
    assert ((whole.voltage_v - voltage_v) * np.sign(current_a)).max() < 1e-3


def test_cccv_never_discharges_a_cell_that_is_above_its_voltage(bench):
    rig = bench(noise=False)
    outcome = rig.run(cccv(rig, voltage_v=4.0))
    assert (outcome.reason, outcome.duration_s, outcome.current_a.min()) == ("current", 0, 0)


def test_power_is_constant_down_to_the_knee(half_full):
    rig = half_full()
    outcome = rig.run(power(rig))
    assert (outcome.reason, outcome.voltage_v[-1]) == ("voltage", pytest.approx(2.5))
    assert outcome.current_a * outcome.voltage_v == pytest.approx(-15, rel=2e-3)


def test_power_settles_on_a_resistor_too(bench):
    rig = bench("dummy-cell", noise=False)
    outcome = rig.run(HoldPower(power_w=1e-4, max_current_a=0.01, duration_s=20, **rig.common))
    assert outcome.current_a * outcome.voltage_v == pytest.approx(1e-4, rel=2e-3)


def test_a_resistance_draws_no_more_than_its_most_current(half_full):
    rig = half_full()
    outcome = rig.run(HoldResistance(resistance_ohm=-1, max_current_a=3.5, duration_s=1500, **rig.common))
    assert outcome.current_a == pytest.approx(-np.minimum(outcome.voltage_v, 3.5), rel=1e-3)
    assert outcome.current_a[0] == -3.5 < outcome.current_a[-1]


def test_a_table_is_its_rows_one_after_another(half_full):
    rig, stepwise = half_full(period_s=0.25), half_full(period_s=0.25)
    outcome = rig.run(table(rig))
    assert (outcome.reason, outcome.duration_s) == ("duration", 100)
    assert outcome.current_a[:-1] == pytest.approx(AMPS[:-1].repeat(2))
    assert outcome.charge_ah[-1] == pytest.approx(AMPS[:-1].sum() / 7200, rel=1e-5)
    volts = [stepwise.current(amps, 0.5).voltage_v[1] for amps in AMPS[:40]]
    assert outcome.voltage_v[1:80:2] == pytest.approx(volts, abs=5e-4)


def test_a_table_of_power_ends_at_the_window_that_it_is_moving_towards(half_full):
    rig = half_full()
    outcome = rig.run(table(rig, [0, 10, 20, 9000], [8, 0, -20, 0], "power"))
    assert (outcome.reason, outcome.voltage_v[-1]) == ("voltage", pytest.approx(3.0))
    watts = outcome.current_a * outcome.voltage_v
    assert watts == pytest.approx(np.r_[[8] * 10, [0] * 10, [-20] * (len(watts) - 20)], rel=2e-3, abs=1e-6)


def test_ramps_are_straight(half_full):
    rig = half_full()
    outcome = rig.run(table(rig, [0, 100], [2, -2], is_ramp=True))
    assert outcome.current_a == pytest.approx(np.linspace(2, -2, 101), abs=1e-5)
    outcome = rig.run(voltage_ramp(rig))
    assert outcome.voltage_v == pytest.approx(np.linspace(3.75, 3.85, 1001), abs=1e-5)


@pytest.mark.parametrize("make", [cccv, power, table, voltage_ramp])
def test_a_state_saved_in_mid_action_restores(half_full, make):
    rig = half_full()
    rig.instrument.start(make(rig))
    rig.instrument.poll(20)
    rig.specimen.ambient_c = 30
    rig.instrument.poll(50.2)
    later = Lab(VirtualClock(), 0)
    state = json.loads(json.dumps(rig.lab.state("A1")))
    later.add_cell("A1", rig.cell, rig.settings, origin_s=-70.2, state=state)
    rig.instrument.switch_off()
    assert later.specimens["A1"].read().voltage_v == pytest.approx(rig.specimen.read().voltage_v, abs=1e-5)


def test_a_poll_stops_at_the_reading_where_the_engine_will_end_the_action(half_full):
    def first_end(readings):
        return next(iter(np.flatnonzero(readings.time_s >= 42)), None)

    rig = half_full()
    rig.instrument.start(HoldCurrent(current_a=-1, duration_s=100, first_end=first_end, **rig.common))
    poll = rig.instrument.poll(1000)
    assert (poll.readings.time_s[-1], rig.clock.now(), poll.end_reason) == (42, 42, None)
