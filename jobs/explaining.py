"""Adds what helps to find a fault in a model: the reason for a value of 0 or infinity, and the way to an error.

Most runs need neither, so the modules that search are imported late.
"""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from subreach.model.definition import ModelDefinition
from subreach.model.language.properties import Formula, Property
from subreach.runtime.cancellation import Stop
from subreach.runtime.errors import InputError, ModelFaultError
from subreach.runtime.monitor import RunMonitor

from .result import Result, record_of


class Reasons:
    """Gives results their reasons. Consecutive ones on one model share what the searches have found."""

    def __init__(self, whole: RunMonitor) -> None:
        """`whole` is the monitor of the job, which a signal during a search stops too."""
        self._whole = whole
        self._model: ModelDefinition | None = None
        self._findings: dict[Hashable, Any] = {}

    def _findings_on(self, model: ModelDefinition) -> dict[Hashable, Any]:
        if not (self._model and self._model.source is model.source and self._model.policy == model.policy):
            self._model = model
            self._findings = {}
        return self._findings

    def added_to(self, result: Result) -> Result:
        """The result with the reason as its first note, if its value is exactly 0 or infinite and one is known."""
        if result.lower != result.upper or result.lower not in (0, math.inf):
            return result
        from .reasons import reason_for

        record = record_of(result)
        note = None
        with suppress(Stop), replace(record.options, progress=None).new_monitor().within(self._whole).running():
            note = reason_for(
                record.model, record.asked, result.lower, result.explored, self._findings_on(record.model)
            )
        return replace(result, notes=(note, *result.notes)) if note else result


def notes_on_missed_goal(model: ModelDefinition, formula: Formula, monitor: RunMonitor) -> tuple[str, ...]:
    """Says why a time or a reward is infinite, once a simulated run has missed its goal."""
    if not isinstance(formula, Property):
        return ()
    from .reasons import reason_for

    note = None
    with suppress(Stop), monitor.running():
        # One run shows only that some way of choosing can miss the goal.
        worst = replace(formula, direction="max", filter=None)
        note = reason_for(model, worst, math.inf, explored=0, findings={})
    return (note,) if note else ()


@contextmanager
def showing_the_way(model: ModelDefinition, formula: Formula | None, monitor: RunMonitor) -> Iterator[None]:
    """If the block meets a transition with a fault, a path to its state is added to the error as notes."""
    try:
        yield
    except ModelFaultError as fault:
        from .paths import way_to_fault

        with suppress(Stop, InputError), monitor.running():
            monitor.enter("searching for the way to a fault")
            path = way_to_fault(model, formula, fault)
            for line in path.lines() if path else ():
                fault.add_note(line)
        raise
