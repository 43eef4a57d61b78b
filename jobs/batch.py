"""Checks several questions about one model in a row, so that the later ones gain from the earlier.

They gain in two ways. Questions with the same goal use one graph. And of questions that differ only in their time
bound, the run for the longest also gives bounds for the others.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from subreach.distrib.coordinator import LastSolve
from subreach.distrib.plan import answers_shorter_time_bounds
from subreach.distrib.preparation import SharedGraph
from subreach.distrib.stopping import criterion_for
from subreach.model.definition import ModelDefinition
from subreach.model.language.network import Network
from subreach.model.language.properties import Formula, Property
from subreach.runtime.errors import SubreachError
from subreach.runtime.monitor import BY_SIGNAL, RunMonitor

from .check import SMALL_NOTE, check_formula, check_property, given_constants, is_small
from .explaining import showing_the_way
from .options import CheckOptions
from .result import Result

Answer = Result | SubreachError


class Question(NamedTuple):
    """All that one check needs."""

    model: ModelDefinition
    formula: Formula
    options: CheckOptions

    @property
    def can_run_on_worker(self) -> bool:
        """Whether the whole check can be sent to a worker.

        A store or a table may be out of a worker's reach, and a function of the user's may not be picklable.
        """
        options = self.options
        is_portable = options.store is None and isinstance(options.solver, str) and options.solve_on != "workers"
        return is_portable and isinstance(self.model.source, Network)

    def with_options(self, **changes: Any) -> "Question":
        return self._replace(options=replace(self.options, **changes))

    def in_one_process(self, max_states: int | None) -> "Question":
        """Gives the same question without workers and without reports of progress."""
        return self.with_options(workers=0, address=None, progress=None, max_states=max_states)


def can_share_graph(first: Question | Answer, second: Question | Answer) -> bool:
    """Whether both are questions that have the same graph, once that is complete."""
    if not (isinstance(first, Question) and isinstance(second, Question)):
        return False
    if first.model.source is not second.model.source or first.options.store is not None:
        return False
    one, other = first.formula, second.formula
    if not (isinstance(one, Property) and isinstance(other, Property)):
        return False
    return (one.goal, one.safe, one.filter) == (other.goal, other.safe, other.filter)


def key_without_time_bound(question: Question) -> Hashable | None:
    """Gives a key that is equal for the questions on one model that a single run can answer.

    It is None for a question that needs a run of its own.
    """
    prop = question.formula
    if not answers_shorter_time_bounds(prop, question.options, is_stored=question.options.store is not None):
        return None
    assert isinstance(prop, Property)
    return replace(prop, text="", measure=replace(prop.measure, end=0.0))


def _time_bound(question: Question) -> float:
    assert isinstance(question.formula, Property)
    return question.formula.time_bound


def _answer_from_longest(question: Question, longest: Result) -> Result | None:
    """Reads the answer to a question off the run with the longest time bound.

    Gives None if that run has no bounds for it, or only too wide ones. After a signal, any bounds will do.
    """
    model, prop, options = question
    record = longest._record
    last_solve = record.last_solve
    if not (isinstance(prop, Property) and last_solve):
        return None
    solved = last_solve.solved
    position = bisect_left(solved.query.earlier_times, prop.time_bound)
    is_earlier = position < len(solved.query.earlier_times)
    if not is_earlier and prop.time_bound != record.prop.time_bound:
        return None  # that solve has left the shorter time bounds out

    bounds = solved.solution.curve[position] if is_earlier else solved.solution.interval
    criterion = criterion_for(prop, options)
    is_met = criterion.is_met(bounds)
    stopped = None if is_met else longest.stopped
    if is_earlier and not is_met and stopped not in BY_SIGNAL:
        return None

    def own_solve() -> LastSolve:
        return replace(last_solve, solved=solved.at_earlier_time(position) if is_earlier else solved)

    notes = [note for note in longest.notes if note != SMALL_NOTE]
    if is_small(bounds, prop, options) and not stopped:
        notes.append(SMALL_NOTE)
    history = [replace(record.history[-1], lower=bounds.lower, upper=bounds.upper)] if is_earlier else record.history
    return replace(
        longest,
        lower=bounds.lower,
        upper=bounds.upper,
        converged=stopped is None,
        verdict=criterion.verdict(bounds),
        stopped=stopped,
        constants=given_constants(model),
        property=prop.text,
        notes=tuple(notes),
        _record=replace(record, model=model, prop=prop, history=history, last_solve=None, redo=own_solve),
    )


def _check_in_one_run(alike: Mapping[int, Question], monitor: RunMonitor, shared: SharedGraph) -> dict[int, Answer]:
    """Checks questions that differ only in their time bound, and gives the answers under the questions' numbers.

    At least the one with the longest time bound is answered. The time of the run is split among the answers.
    """
    longest_number = max(alike, key=lambda number: _time_bound(alike[number]))
    time_bounds = sorted({_time_bound(question) for question in alike.values()})
    model, prop, options = alike[longest_number]
    assert isinstance(prop, Property)
    longest = check_property(model, prop, options, monitor, shared, earlier_times=time_bounds[:-1])

    results = {longest_number: longest}
    for number, question in alike.items():
        result = _answer_from_longest(question, longest)
        if result:
            results[number] = result
    if results[longest_number].stopped == "precision limit":  # the earlier times may be to blame
        results[longest_number] = check_property(model, prop, options, monitor.anew(), shared)

    seconds = longest.seconds / len(results)
    timings = {phase: spent / len(results) for phase, spent in longest.timings.items()}
    return {number: replace(result, seconds=seconds, timings=timings) for number, result in results.items()}


def _next_answers(
    number: int, alike: Mapping[int, Question], monitor: RunMonitor, shared: SharedGraph
) -> dict[int, Answer]:
    """Makes one run towards the answer to question `number`, and gives all the answers that it finds among `alike`."""
    if len(alike) > 1 and not monitor.is_signalled:
        # If the run for the longest time bound meets a fault in the model, this question's own run may not.
        with suppress(SubreachError):
            return _check_in_one_run(alike, monitor, shared)
    model, formula, options = alike[number]
    try:
        with showing_the_way(model, formula, monitor):
            return {number: check_formula(model, formula, options, monitor, shared)}
    except SubreachError as error:
        return {number: error.with_traceback(None)}


def check_together(questions: Sequence[Question], monitor: RunMonitor) -> Iterator[Answer]:
    """Gives the answers to questions about one model, in their order.

    `monitor` is for the first run. Each of the others has its own limits.
    """
    # A question that needs a run of its own has its number as its key.
    keys = [key_without_time_bound(question) or number for number, question in enumerate(questions)]
    waiting: dict[Hashable, dict[int, Question]] = defaultdict(dict)
    for number, key in enumerate(keys):
        waiting[key][number] = questions[number]

    shared = SharedGraph()
    answers: dict[int, Answer] = {}
    for number, key in enumerate(keys):
        while number not in answers:
            shared.is_needed_later = number < len(questions) - 1
            answers |= _next_answers(number, waiting[key], monitor, shared)
            waiting[key] = {other: question for other, question in waiting[key].items() if other not in answers}
            monitor = monitor.anew()
        yield answers.pop(number)
