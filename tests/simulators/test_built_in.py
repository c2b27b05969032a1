from contextlib import contextmanager

import numpy as np
import pytest

from eisacq import conformance
from eisacq.clock import VirtualClock
from eisacq.errors import LinkError
from eisacq.instrument import HoldCurrent
from eisacq.simulation_settings import SimulationSettings
from eisacq_simulators.lab import Lab

SWEEP_HZ = np.logspace(3, -2, 11)
STEPS = {
    "rest": lambda rig: rig.rest(3000),
    "discharge": lambda rig: rig.current(-1, 3000),
    "hold": lambda rig: rig.hold(rig.specimen.course.at(0)[1] + 0.02, 1, 3000),
    "slow point": lambda rig: rig.sweep([1e-3]),
}


class TestBuiltInInstrument(conformance.Conformance):
    @contextmanager
    def rig(self):
        lab = Lab(VirtualClock(), 0)
        lab.add_cell("A1", conformance.CELL, SimulationSettings.model_validate(conformance.SIMULATION))
        yield conformance.Rig(lab.instrument("A1"), lab.clock, lambda: bool(lab.outputs_on()))


def short_plan(rig):
    return [
        rig.current(-2.1, until_charge_ah=0.21),
        rig.rest(100.5),
        rig.sweep(SWEEP_HZ[:-1]),
        rig.current(4.2, until_voltage_v=4.2),
        rig.hold(4.2, 4.2, until_current_a=1),
    ]


def test_a_fifth_of_the_capacity_at_half_c_takes_24_minutes(bench):
    outcome = bench().current(-2.1, until_charge_ah=0.84)
    assert (outcome.reason, outcome.duration_s) == ("capacity", pytest.approx(1440, abs=1e-6))
    assert outcome.charge_ah[-1] == pytest.approx(-0.84, abs=1e-12)
    assert outcome.time_s == pytest.approx(np.arange(1441))


def test_a_seeded_run_repeats_exactly_whatever_the_poll_blocks(bench):
    for whole, pieces in zip(short_plan(bench(seed=3)), short_plan(bench(seed=3, wait_s=7.3)), strict=True):
        assert whole.z.tolist() == pieces.z.tolist()
        for column in ("time_s", "current_a", "voltage_v", "charge_ah", "temperatures_c"):
            assert np.array_equal(getattr(whole, column), getattr(pieces, column))


def test_another_seed_gives_other_noise(bench):
    assert not np.array_equal(bench(seed=1).rest(9).voltage_v, bench(seed=2).rest(9).voltage_v)


def test_results_do_not_depend_on_the_sample_period(bench):
    for fine, coarse in zip(short_plan(bench()), short_plan(bench(period_s=60)), strict=True):
        assert (fine.duration_s, fine.charge_ah[-1]) == (coarse.duration_s, coarse.charge_ah[-1])
        assert fine.z.tolist() == coarse.z.tolist()


def test_the_charge_of_a_hold_is_the_integral_of_its_current(bench):
    hold = short_plan(bench(noise=False))[-1]
    assert hold.voltage_v == pytest.approx(4.2, abs=1e-6)
    assert np.trapezoid(hold.current_a, hold.time_s) / 3600 == pytest.approx(hold.charge_ah[-1], rel=1e-3)


def test_a_fast_charge_of_a_full_cell_ends_at_once_inside_the_limits(bench):
    outcome = bench().current(20, until_voltage_v=4.2)
    assert (outcome.reason, outcome.duration_s) == ("voltage", 0)
    assert outcome.voltage_v.max() < 4.2


def test_a_poll_stops_at_the_first_reading_beyond_the_limits(bench):
    outcome = bench(soc="10 %").current(-4.2)
    assert outcome.reason is None
    assert outcome.voltage_v[-1] < 2.45 <= outcome.voltage_v[-2]
    assert outcome.duration_s == outcome.time_s[-1]


@pytest.mark.parametrize(("mode", "rms"), [("galvanostatic", 0.5), ("potentiostatic", 0.01)])
def test_the_readings_of_a_slow_point_hold_its_impedance(bench, mode, rms):
    outcome = bench(soc="50 %", noise=False).sweep([0.01], rms, mode=mode)
    current, voltage = (np.fft.rfft(values[1:301])[3] for values in (outcome.current_a, outcome.voltage_v))
    assert voltage / current == pytest.approx(outcome.z[0], rel=1e-6)
    assert np.trapezoid(outcome.current_a[:51], dx=1) / 3600 == pytest.approx(outcome.charge_ah[50], rel=5e-3)


def test_a_short_rest_disturbs_only_the_slow_points(bench):
    def error(rest_s):
        rig = bench(noise=False)
        rig.current(-2.1, 1440)
        rig.rest(rest_s)
        truth = rig.specimen.impedance(SWEEP_HZ)
        return np.abs(rig.sweep(SWEEP_HZ, 0.03).z / truth - 1)

    assert error(10)[SWEEP_HZ < 1].min() > 0.03
    assert error(10)[SWEEP_HZ > 50].max() < 0.005
    assert error(7200).max() < 0.002


def test_the_disturbance_of_a_bias_is_what_a_lock_in_finds_in_the_readings(bench):
    rig = bench(soc="60 %", noise=False, period_s=0.1)
    rig.current(-1, 600)
    truth = rig.specimen.impedance([0.01])[0]
    outcome = rig.sweep([0.01], bias=-1.0)
    current, voltage = (np.fft.rfft(values[1:3001])[3] for values in (outcome.current_a, outcome.voltage_v))
    assert abs(outcome.z[0] - truth) > 0.3 * abs(truth)
    assert outcome.z[0] == pytest.approx(voltage / current, rel=0.02)
    assert outcome.charge_ah[-1] == pytest.approx(-300.1 / 3600)


def test_noise_falls_with_amplitude_and_cycles_as_each_point_says(bench):
    def scatter(rms, cycles):
        outcome = bench(soc="50 %", period_s=600).sweep([1.0] * 400, rms, cycles=cycles)
        assert outcome.z.real.std() == pytest.approx(outcome.points[0].stderr_ohm, rel=0.15)
        return outcome.z.imag.std()

    assert scatter(0.03, 3) == pytest.approx(150e-6, rel=0.2)
    assert scatter(0.03, 3) / scatter(0.3, 3) == pytest.approx(10, rel=0.1)
    assert scatter(0.03, 3) / scatter(0.03, 12) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("cell", "kind", "quantity"),
    [
        ("molicel-p42a", "overtemperature", "temperature"),
        ("molicel-p42a", "block-overvoltage", "voltage"),
        ("module-8s5p", "block-overvoltage", "block voltage"),
        ("module-8s5p", "sense-open", "voltage"),
    ],
)
def test_a_sensor_fault_shows_at_its_time(bench, step, cell, kind, quantity):
    rig = bench(cell, soc="30 %", faults=[{"at": "400 s", "kind": kind}])
    outcome = STEPS[step](rig)
    assert outcome.duration_s == 400
    assert rig.cell.default_limits().first_breach(outcome.polls[-1].readings).quantity == quantity


@pytest.mark.parametrize("step", STEPS)
def test_an_overload_switches_the_output_off(bench, step):
    rig = bench(soc="30 %", faults=[{"at": "400 s", "kind": "overload"}])
    outcome = STEPS[step](rig)
    assert (outcome.duration_s, rig.lab.outputs_on()) == (400, [])
    assert "overload" in outcome.polls[-1].protection


@pytest.mark.parametrize(("kind", "lasts_s"), [("link-loss", 10), ("hang", 75)])
def test_its_watchdog_acts_while_it_cannot_be_reached(bench, kind, lasts_s):
    rig = bench(faults=[{"at": "100 s", "kind": kind}])
    rig.instrument.start(HoldCurrent(current_a=-3.6, duration_s=900, **rig.common))
    rig.instrument.poll(1000)
    bookmark = rig.instrument.bookmark()
    for call in (lambda: rig.instrument.poll(1), rig.instrument.switch_off, rig.instrument.open):
        with pytest.raises(LinkError, match=kind):
            call()
    assert (rig.clock.now(), rig.lab.outputs_on()) == (100, ["simulator"])
    rig.clock.sleep(lasts_s)
    assert rig.lab.outputs_on() == []
    rig.instrument.open()
    assert rig.instrument.charge_since(bookmark) == pytest.approx(-0.005)


def test_a_fault_with_a_duration_passes(bench):
    rig = bench(faults=[{"at": "5 s", "kind": "overtemperature", "duration": "1 min"}])
    assert rig.rest(100).reason is None
    rig.clock.sleep(60)
    assert rig.rest(100).reason == "duration"
