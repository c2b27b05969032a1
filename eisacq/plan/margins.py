"""Steps that are within every limit, and still would not end well."""

from collections.abc import Iterator

from eisacq.instrument import Action, HoldCurrent, HoldVoltage, Sweep
from eisacq.plan.actions import Setting, action_for
from eisacq.plan.steps import ConstantCurrent, Hold, Step, Temperature

Finding = tuple[str, str]
"""The key of the step that is at fault, and what is wrong with it."""

_LONGEST_STEP_S = 10 * 365.25 * 86400
_CURRENT_MARGIN = 0.01
_VOLTAGE_MARGIN_V = 0.002
_TEMPERATURE_MARGIN_K = 1.0


def peak_current(action: Action) -> tuple[str, float]:
    """With the key that sets it."""
    match action:
        case HoldCurrent():
            return "current", abs(action.current_a)
        case HoldVoltage():
            return "max_current", action.max_current_a
        case Sweep(mode="galvanostatic"):
            return "amplitude", action.peak + abs(action.bias)
    return "", 0.0


def endless(step: Step, action: Action, setting: Setting) -> Iterator[Finding]:
    duration_s = getattr(step, "duration", None) or getattr(step, "soak", 0.0) or getattr(step, "max", 0.0)
    if isinstance(action, Sweep):
        duration_s = action.burst_s or action.cycles * sum(1 / hertz for hertz in action.frequencies_hz)
    elif isinstance(action, HoldCurrent):
        charge_ah = action.until_charge_ah or setting.cell.capacity or float("inf")
        duration_s = min(action.duration_s, 3600 * charge_ah / abs(action.current_a))
    if duration_s > _LONGEST_STEP_S:
        yield "", f"{step.kind}: this step would take over ten years. Check its numbers and units."


def thin_margins(step: Step, setting: Setting) -> Iterator[Finding]:
    action, limits = action_for(step, setting), setting.limits
    key, peak_a = peak_current(action)
    gaps = {key: limits.current_a * (1 - _CURRENT_MARGIN) - peak_a}
    if isinstance(step, Hold):
        gaps["voltage"] = min(abs(step.voltage - limit) for limit in limits.voltage_v) - _VOLTAGE_MARGIN_V
    if isinstance(step, ConstantCurrent) and step.until is not None:
        gaps["until"] = min(abs(step.until - limit) for limit in limits.voltage_v) - _VOLTAGE_MARGIN_V
    if isinstance(step, Temperature):
        gaps["set"] = min(abs(step.set - limit) for limit in limits.temperature_c) - _TEMPERATURE_MARGIN_K
    for key in (key for key, gap in gaps.items() if gap < 0):
        yield key, f"{step.kind}: `{key}` is so near its limit that noise will trip the run. Leave a margin."
