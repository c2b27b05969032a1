"""Different plans that share a potentiostat and a chamber."""

import pytest
from service.labs import LONG, SHORT, plan, row_of, wait_for, wait_until

import eisacq
from eisacq.engine.time_left import Timetable
from eisacq.engine.waits import Outlook, estimate_waits
from eisacq.errors import InputError
from eisacq.lab.chamber_lease import ChamberLease, Occupant
from eisacq.lab.potentiostat_lease import PotentiostatLease


def temperature(celsius):
    return {"temperature": {"set": f"{celsius} °C", "tolerance": "20 K"}}


def test_time_left_includes_the_waits(open_lab, submit):
    sweep = {"eis": {"frequencies": ["1 mHz"], "cycles": 3, "amplitude": "0.1 A"}}
    with open_lab():
        submit(plan(temperature(26), LONG), "H1=first")
        warmer = submit(plan(temperature(30), SHORT), "H2=second")
        assert "shares the chamber with first at station H1" in warmer.notes[0]
        holder = submit(plan(sweep), "A1=third")
        wait_for(holder.file, "running")
        waiter = submit(plan(sweep), "A2=fourth")
        sweep_s = waiter.checked.forecast.duration_s
        assert "first at station H1" in wait_until(lambda: row_of(warmer.file)["waiting_for"])
        assert "station A1" in wait_until(lambda: row_of(waiter.file)["waiting_for"])
        assert row_of(warmer.file)["time_left_s"] == pytest.approx(36_000, rel=0.05)
        assert 1.4 * sweep_s < row_of(waiter.file)["time_left_s"] <= 2 * sweep_s


def test_a_finished_cell_still_limits_the_chamber_after_a_restart(open_lab, submit):
    delicate = plan(SHORT, limits={"temperature": ["10 °C", "35 °C"]})
    with open_lab():
        wait_for(submit(delicate, "H1=delicate").file, "completed")
    with open_lab(wait_at_prompts=True):
        hot = submit(plan(temperature(40), LONG), "H2=hot")
        assert "Take delicate at station H1 out" in wait_until(lambda: row_of(hot.file)["waiting_for"])
        eisacq.send_command(hot.file, "confirm")
        with pytest.raises(InputError, match="outside the limits of delicate"):
            submit(delicate, "H1=delicate")


def test_skipping_a_wait_for_the_chamber_says_that_the_temperature_was_not_set(open_lab, submit):
    with open_lab():
        holder = submit(plan(temperature(26), LONG), "H1=holder")
        wait_until(lambda: eisacq.load(holder.file).steps)
        other = submit(plan(temperature(10), SHORT), "H2=other")
        wait_until(lambda: row_of(other.file)["waiting_for"])
        eisacq.skip(other.file)
        wait_for(other.file, "completed")
    assert any("never set to 10 °C" in event.message for event in eisacq.load(other.file).events)


def test_waits_follow_the_order_of_the_queue():
    lease = PotentiostatLease()
    for name in "BA":
        lease.ask(name, 0)
    twice = Timetable([0, 3], [0, 250], [(0, 100), (150, 250)])
    later = Timetable([0, 2], [0, 60], [(50, 60)])
    waits_s = estimate_waits(
        {
            "A": Outlook(twice, 250, lease, None),
            "B": Outlook(twice, 210, lease, None),
            "C": Outlook(later, 60, lease, None),
        }
    )
    # B until 60, A until 160, C until 170, B until 270, and A until 370.
    assert waits_s == {"A": 120, "B": 60, "C": 110}


def test_only_a_plan_for_another_temperature_waits_for_the_chamber():
    lease, outlooks = ChamberLease(), {}
    for name, celsius, length_s in (("A", 40, 100), ("B", 40, 300), ("C", 10, 50)):
        lease.join(name, Occupant(name, (0, 60), [celsius]), celsius)
        outlooks[name] = Outlook(Timetable([0, 1], [0, length_s], [], [(0, celsius)]), length_s, None, lease)
    assert estimate_waits(outlooks) == {"A": 0, "B": 0, "C": 300}
    assert (lease.set_c, lease.wanted_by("C")) == (40, 10)
