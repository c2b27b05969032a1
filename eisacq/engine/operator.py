"""Steps and moments that need a person. Outputs are off, and the cell is still watched."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from eisacq.engine.conductor import Conductor
from eisacq.instrument import Rest


class Request(NamedTuple):
    text: str
    asks_for: str | None = None


def hands_on(rest: Rest) -> Rest:
    return replace(rest, limits=rest.limits.for_loose_leads())


class Operator:
    """With `stand_in` set, as in a dry run, every request is confirmed at once."""

    def __init__(self, conductor: Conductor, stand_in: bool) -> None:
        self.request: Request | None = None
        self.stand_in = stand_in
        self._conductor = conductor

    def ask(self, request: Request, rest: Rest, rehearse: Callable[[], None] | None = None) -> str:
        """Returns the answer. `rehearse` does in the simulated lab what the request asks for."""
        conductor = self._conductor
        conductor.state.n_answers += request.asks_for is not None
        if self.stand_in:
            answer = f"SIM-{conductor.state.n_answers:03d}" if request.asks_for else ""
        else:
            answer = self._wait_for_answer(request, rest)
        conductor.tape.event(
            "confirmed", f"Confirmed: {request.text}", answer=answer, rehearsed=self.stand_in
        )
        if rehearse:
            rehearse()
        return answer

    def _wait_for_answer(self, request: Request, rest: Rest) -> str:
        conductor, control = self._conductor, self._conductor.control
        control.answer, self.request = None, request
        try:
            conductor.tape.event("prompt", request.text, asks_for=request.asks_for)
            conductor.tape.save()
            with conductor.clock.waiting_for_a_person():
                conductor.drive(hands_on(rest), lambda: math.inf if control.answer is None else 0.0)
        finally:
            self.request = None
        return control.answer or ""
