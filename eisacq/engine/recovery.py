"""Getting outputs off whatever has happened, getting a lost link back, and accounting for the time away."""

import math
from collections.abc import Iterator

from eisacq.engine.conductor import Conductor
from eisacq.engine.control import StopRequested
from eisacq.errors import InstrumentError, LinkError
from eisacq.units import format_duration

_LONGEST_BACK_OFF_S = 15.0
_SWITCH_OFF_PATIENCE_S = 30.0


def _back_off(conductor: Conductor, for_s: float, heed_stop: bool) -> Iterator[None]:
    """Yields after 1, 2, 4 ... seconds, and one last time when `for_s` is over."""
    clock = conductor.clock
    give_up_s, delay_s = clock.now() + for_s, 1.0
    while clock.now() < give_up_s:
        wake_s = min(clock.now() + delay_s, give_up_s)
        while clock.now() < wake_s:
            clock.sleep_until(min(clock.now() + 1.0, wake_s))
            if heed_stop and conductor.control.stop_reason:
                raise StopRequested
        yield
        delay_s = min(2 * delay_s, _LONGEST_BACK_OFF_S)


def reconnect(conductor: Conductor, error: LinkError, for_s: float) -> None:
    """No command is repeated. Opening switches the output off, and the step then does what is left."""
    station, tape = conductor.station, conductor.tape
    lost_s, conductor.out_of_touch = tape.now(), True
    station.switch_off()  # whatever can still be reached
    tape.samples.end()
    tape.event("link-lost", f"{error} Trying to reconnect for {format_duration(for_s)}.")
    tape.save()
    for _ in _back_off(conductor, for_s, heed_stop=True):
        try:
            station.close()
            station.open()
        except LinkError as again:
            error = again
            continue
        account_for_absence(conductor, lost_s)
        conductor.out_of_touch = False
        gap_s = tape.now() - lost_s
        tape.event("gap", f"The link is back after {format_duration(gap_s)} with no readings.", gap_s=gap_s)
        return
    raise InstrumentError(f"{error} It did not come back within {format_duration(for_s)}.")


def make_safe(conductor: Conductor) -> list[str]:
    """Switch everything off. Returns why not, for each instrument that may still be driving the cell."""
    failures = conductor.station.switch_off()
    if failures and conductor.state.driving:
        conductor.tape.event("alarm", f"OUTPUT NOT CONFIRMED OFF, trying again: {' '.join(failures)}")
        conductor.tape.hand_on()
        for _ in _back_off(conductor, _SWITCH_OFF_PATIENCE_S, heed_stop=False):
            if not (failures := conductor.station.switch_off()):
                break
    return failures if conductor.state.driving else []


def account_for_absence(conductor: Conductor, since_s: float) -> None:
    """After `open`: count what the instrument moved unseen, or record the doubt where it cannot tell."""
    state, step, resident = conductor.state, conductor.state.step, conductor.station.resident
    if not state.driving or step is None:
        return
    current_a = step.request.get("current_a") or (
        state.last.current_a if state.last and "voltage_v" in step.request else 0.0
    )
    moved_ah = resident.charge_since(state.bookmark) if resident else None
    if moved_ah is not None:
        state.net_ah += moved_ah
        step.moved_ah += moved_ah
        away_s = conductor.tape.now() - since_s
        step.driven_s += min(abs(moved_ah * 3600 / current_a), away_s + 1.0) if current_a else 0.0
        if moved_ah:
            conductor.tape.event(
                "unseen", f"The instrument counted {moved_ah:+.4g} Ah while out of touch.", charge_ah=moved_ah
            )
    elif current_a:
        doubt_ah = abs(current_a) * (conductor.tape.now() - since_s) / 3600
        doubt_ah = min(doubt_ah, step.request.get("capacity_ah", math.inf) - abs(step.moved_ah))
        step.results["doubt_ah"] = step.results.get("doubt_ah", 0.0) + doubt_ah
        conductor.tape.event(
            "doubt",
            f"The instrument cannot tell what it moved while out of touch. Up to {doubt_ah:.3g} Ah is not counted.",
            doubt_ah=doubt_ah,
        )
    conductor.note_off()
