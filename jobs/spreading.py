"""Checks many small questions at once, each whole on one worker."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from subreach.distrib.coordinator import LastSolve
from subreach.distrib.pool import Task
from subreach.model import limits
from subreach.model.definition import ModelDefinition
from subreach.model.language.network import Network
from subreach.model.language.properties import Property
from subreach.runtime.errors import SubreachError
from subreach.solver.schedulers.scheduler import description_of

from .check import check_property, given_constants
from .options import CheckOptions
from .result import Result

_SMALL_STATES = 2_000_000  # a larger point is checked with the whole cluster


class Question(NamedTuple):
    model: ModelDefinition
    prop: Property
    options: CheckOptions

    @property
    def can_travel(self) -> bool:
        """A store or a table may be out of a worker's reach, and a function of the user's may not be picklable."""
        options = self.options
        is_plain = options.store is None and isinstance(options.solver, str) and options.solve_on != "workers"
        return is_plain and isinstance(self.model.source, Network)

    def alone(self, max_states: int | None) -> CheckOptions:
        return replace(self.options, workers=0, address=None, progress=None, max_states=max_states)


def _check_on_worker(number: int, question: Question) -> tuple[int, Result | SubreachError | None]:
    """None if the point is not small."""
    limit = question.options.max_states
    options = replace(question.alone(min(limit or _SMALL_STATES, _SMALL_STATES)), threads=1)
    monitor = options.new_monitor()
    monitor.beside_ray = True
    try:
        result = check_property(question.model, question.prop, options, monitor)
    except SubreachError as error:
        return number, error.with_traceback(None)
    if result.stopped == "memory limit" or (result.stopped == "state limit" and options.max_states != limit):
        return number, None
    record = result._record
    decisions = (
        (result.scheduler.table, description_of(result.scheduler)) if result.stopped and record.last_solve else None
    )
    return number, replace(result, _record=replace(record, model=question.model, last_solve=None, decisions=decisions))


def _redo(question: Question, max_states: int | None) -> LastSolve | None:
    options = replace(question.alone(max_states), time_limit=None)
    return check_property(question.model, question.prop, options, options.new_monitor())._record.last_solve


def _at_home(result: Result, question: Question) -> Result:
    """One seed gives one result, so the states can be found again if they are wanted."""
    constants, decisions = given_constants(question.model), result._record.decisions
    redo = (
        partial(_redo, question, result.explored if result.stopped else question.options.max_states)
        if result.rounds
        else None
    )
    decisions = decisions and (decisions[0], decisions[1] | {"constants": constants})
    record = replace(result._record, model=question.model, options=question.options, redo=redo, decisions=decisions)
    return replace(result, constants=constants, _record=record)


def check_on_workers(
    questions: Iterator[Question | None], options: CheckOptions
) -> Iterator[Result | SubreachError | None]:
    """An answer for each, in order. It is None for a question that is None, or that the caller must check itself.

    Raises Stop at a signal.
    """
    from subreach.distrib.ray.pool import RayPool

    sent: dict[int, Question] = {}
    answers: dict[int, Result | SubreachError | None] = {}

    def tasks() -> Iterator[Task]:
        for number, question in enumerate(questions):
            if question and question.can_travel:
                sent[number] = question
                yield Task(
                    (number, Question(question.model.portable(), question.prop, question.alone(options.max_states)))
                )
            else:
                answers[number] = None

    monitor = replace(options, time_limit=None, memory_limit=None).new_monitor()
    monitor.enter("checking on the workers")
    with closing(RayPool(None, options.workers, 1, monitor)) as pool:
        finished, given = pool.run("sampler", _check_on_worker, tasks()), 0
        while True:
            with (
                monitor.running(),
                limits.nesting_room("the model"),
            ):  # the caller's code between two answers has its own signals
                number, answer = next(finished, (-1, None))
            if number >= 0:
                question = sent.pop(number)
                answers[number] = _at_home(answer, question) if isinstance(answer, Result) else answer
            while given in answers:
                yield answers.pop(given)
                given += 1
            if number < 0:
                return
