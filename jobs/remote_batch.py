"""Checks many small questions at once, each whole on one worker."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice

from subreach.distrib.coordinator import LastSolve
from subreach.distrib.pool import Task
from subreach.model import limits
from subreach.runtime.cancellation import poll
from subreach.runtime.monitor import BY_SIGNAL, RunMonitor
from subreach.solver.schedulers.scheduler import Scheduler, description_of

from .batch import Answer, Question, check_together
from .check import given_constants
from .options import CheckOptions
from .result import Rerun, Result

_SMALL_STATES = 2_000_000  # a larger point is checked with the whole cluster


def _without_states(result: Result) -> Result:
    """Makes a worker's result small enough to send back.

    A stopped run takes its scheduler along, since a second run could end elsewhere.
    """
    record = result._record
    decisions = None
    if result.stopped and record.has_solution and record.options.policy is None:
        decisions = result.scheduler
    return replace(result, _record=replace(record, last_solve=None, redo=None, decisions=decisions))


def _check_on_worker(number: int, questions: Sequence[Question]) -> tuple[int, list[Answer] | None]:
    """Checks group `number` on this worker, and returns that number with the answers.

    The answers are None if the group is too large for a worker, or if the worker is told to end, which must not end
    the sweep.
    """
    users_limit = questions[0].options.max_states
    max_states = min(users_limit or _SMALL_STATES, _SMALL_STATES)
    questions = [question.with_options(max_states=max_states, threads=1) for question in questions]
    monitor = questions[0].options.new_monitor()
    monitor.beside_ray = True
    answers: list[Answer] = []
    for answer in check_together(questions, monitor):
        if isinstance(answer, Result):
            has_too_many_states = answer.stopped == "state limit" and max_states != users_limit
            if has_too_many_states or answer.stopped in ("memory limit", *BY_SIGNAL):
                return number, None
            answers.append(_without_states(answer))
        else:
            answers.append(answer)
    return number, answers


def _check_again(questions: Sequence[Question], position: int, max_states: int | None) -> LastSolve | None:
    """Repeats a worker's checks in this process, up to the one at `position`, and returns that one's last solve."""
    local = [question.with_options(max_states=max_states, time_limit=None) for question in questions]
    answers = check_together(local, local[0].options.new_monitor())
    answer = next(islice(answers, position, None))
    if isinstance(answer, Result) and answer._record.has_solution:
        return answer._record.finished_solve()
    return None


def _received(answer: Answer, questions: Sequence[Question], position: int) -> Answer:
    """Gives a worker's answer the model and the options of the question at `position`, and a way to its states.

    One seed gives one result, so the states can be found again if they are wanted.
    """
    if not isinstance(answer, Result):
        return answer
    question = questions[position]
    constants = given_constants(question.model)
    max_states = answer.explored if answer.stopped else question.options.max_states
    redo = Rerun(_check_again, (questions, position, max_states)) if answer.rounds else None
    decisions = answer._record.decisions
    if decisions:
        decisions = Scheduler(decisions.table, description_of(decisions) | {"constants": constants}, question.model)
    record = replace(answer._record, model=question.model, options=question.options, redo=redo, decisions=decisions)
    return replace(answer, constants=constants, _record=record)


def check_on_workers(
    groups: Iterator[list[Question]], options: CheckOptions, monitor: RunMonitor
) -> Iterator[list[Answer] | None]:
    """Gives the answers of each group, in order, or None for one that the caller must check itself.

    Raises Stop at a signal.
    """
    from subreach.distrib.ray.pool import RayPool

    # Both are by the number of the group.
    sent: dict[int, list[Question]] = {}
    answered: dict[int, list[Answer] | None] = {}

    def tasks() -> Iterator[Task]:
        for number, group in enumerate(groups):
            poll()
            if not group:
                answered[number] = []
            elif all(question.can_run_on_worker for question in group):
                sent[number] = [question.in_one_process(options.max_states) for question in group]
                model = group[0].model.portable()
                portable = [question._replace(model=model) for question in sent[number]]
                yield Task((number, portable))
            else:
                answered[number] = None

    def take_in(number: int, answers: list[Answer] | None) -> None:
        group = sent.pop(number)
        if answers is not None:
            answers = [_received(answer, group, position) for position, answer in enumerate(answers)]
        answered[number] = answers

    monitor.enter("checking on the workers")
    with closing(RayPool(None, most_workers=options.workers, most_shards=1, monitor=monitor)) as pool:
        outcomes = pool.run("sampler", _check_on_worker, tasks())
        next_to_give = 0
        while True:
            # The monitor runs only while we wait: the caller's code between two answers has its own signals.
            with monitor.running(), limits.nesting_room("the model"):
                outcome = next(outcomes, None)
            if outcome is not None:
                take_in(*outcome)
            while next_to_give in answered:
                yield answered.pop(next_to_give)
                next_to_give += 1
            if outcome is None:
                return
