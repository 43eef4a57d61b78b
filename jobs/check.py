"""`check`: one model, one property, one interval."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from subreach.distrib.checkpoint import Checkpoint, open_checkpoint
from subreach.distrib.coordinator import Coordinator, LastSolve
from subreach.distrib.plan import make_plan
from subreach.distrib.preparation import SharedGraph, at_the_filters_states, prepare, reduce_for_run
from subreach.distrib.settings import CheckSettings
from subreach.distrib.state_space import StateSpace
from subreach.distrib.workers import open_pool
from subreach.explore.reductions.interface import ReducedModel
from subreach.model.definition import Model, ModelDefinition, definition_of
from subreach.model.formats.reading import find_property
from subreach.model.language.builder import ModelBuilder
from subreach.model.language.constants import parse_value
from subreach.model.language.expressions import FALSE
from subreach.model.language.measures import StateValue
from subreach.model.language.properties import Formula, Property
from subreach.model.language.property_data import fingerprint_of
from subreach.runtime.cancellation import Stop
from subreach.runtime.credentials import redacted
from subreach.runtime.errors import StoppedError
from subreach.runtime.jit import on_compile
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.wording import counted
from subreach.solver.interface import Bounds
from subreach.solver.warming import warm_solver_beside
from subreach.storage.loading import PathLike, load_under_policy
from subreach.storage.location import Location

from .advice import with_advice
from .combination import check_combination
from .explaining import Reasons, showing_the_way
from .options import CheckOptions
from .result import PRECISION_NOTE, REPEATABLE_STOPS, Result, RunRecord

if TYPE_CHECKING:
    from subreach.explore.nesting.objective import NestedSolution

SMALL_NOTE = "the lower bound is small beside epsilon; --relative gives significant digits"

_SMALL_BESIDE_EPSILON = 10  # a value below so many times epsilon has no significant digit
_ONE_PROBABILITY = re.compile(r"\s*P\s*(min|max)?\s*(=\s*\?|[<>][^\[]*)\s*\[([^\[\]]|\[[^\[\]]*\])*\]\s*;?\s*")
_EXTREMES_OF_PROBABILITIES = {"max": "best", "min": "worst"}
_EXTREMES_OF_VALUES = {"max": "largest", "min": "smallest"}
_INTERVALS_BESIDE_A_TABLE = {
    "print": "the result itself is that of the start",
    "values": "the interval encloses the values of all these states",
    "range": "the interval reaches from the least value to the greatest",
}


def is_small(answer: Bounds, prop: Property, options: CheckSettings) -> bool:
    """Whether the user should be told that an absolute width leaves this answer few digits."""
    has_few_digits = answer.least_size < min(_SMALL_BESIDE_EPSILON * options.epsilon, 0.9 * answer.largest_size)
    return has_few_digits and not (options.relative or prop.threshold)


def given_constants(model: ModelDefinition) -> dict[str, Any]:
    return {name: model.constants[name] for name in model.scope.constants.given}


class _Run:
    """The check of one property. It has a result however far it got."""

    def __init__(
        self,
        model: ModelDefinition,
        prop: Property,
        options: CheckOptions,
        monitor: RunMonitor,
        earlier_times: Sequence[float],
    ) -> None:
        self._model = model
        self._options = options
        self._monitor = monitor
        self._plan = make_plan(model, prop, options, is_stored=options.store is not None)
        self._prop = self._plan.prop
        self._coordinator = Coordinator(self._plan, monitor, earlier_times)
        self._reduced = ReducedModel(model)
        self._starts: int | None = None  # how many states the value is asked of, once that is known
        self._explored = 0  # a run that is stopped within a round has explored more states than it has solved

    def run(self, shared: SharedGraph) -> None:
        """Prepares the model, starts the workers, and runs the rounds. Raises Stop."""
        plan = self._plan
        coordinator = self._coordinator
        with self._monitor.running(), ExitStack() as stack:
            if self._options.thread_count > 1:
                stack.enter_context(on_compile(warm_solver_beside))
            checkpoint = self._open_checkpoint(stack)
            model = at_the_filters_states(self._model, plan, self._monitor)
            self._starts = len(model.initial)
            if self._starts == 0:
                self._answer_for_no_states()
                return
            if checkpoint and checkpoint.has_rounds:
                coordinator.state, reached = checkpoint.saved_run_state()
                coordinator.start_from(reached)
            self._reduced = reduce_for_run(model, plan, coordinator.state)
            # A stored run numbers its states by its own rounds, so it shares no graph.
            prepared = prepare(self._reduced, plan, SharedGraph(shared.is_needed_later) if checkpoint else shared)
            generator = prepared.generator
            pool = stack.enter_context(open_pool(generator, self._options, self._monitor, *plan.first_roles))
            space = StateSpace(plan, prepared, pool, checkpoint, self._monitor)
            try:
                coordinator.run(space)
            finally:
                self._explored = space.states.explored

    def _open_checkpoint(self, stack: ExitStack) -> Checkpoint | None:
        model = self._model
        options = self._options
        if options.store is None:
            return None
        fingerprints = {
            "model": model.fingerprint,
            "property": fingerprint_of(self._prop),
            "semantics": options.semantics if model.type == "ctmdp" else "early",
        }
        description = {"name": model.name, "constants": model.constants, "property": self._prop.text}
        location = Location.of(options.store)
        return stack.enter_context(open_checkpoint(location, fingerprints, description, options.resume, self._monitor))

    def _answer_for_no_states(self) -> None:
        """A sum or a count over no states is 0. All of them satisfy a threshold, and none does."""
        coordinator = self._coordinator
        coordinator.start_from(replace(coordinator.reached, lower=0.0, upper=0.0))
        assert self._prop.filter
        coordinator.verdict = self._prop.filter.function == "forall" if self._prop.is_boolean else None

    @property
    def _nested(self) -> "NestedSolution | None":
        """The last solution of a formula that is checked state by state."""
        last_solve = self._coordinator.last_solve
        if not (last_solve and self._prop.is_checked_by_state):
            return None
        from subreach.explore.nesting.objective import NestedSolution

        solution = last_solve.solved.solution
        return solution if isinstance(solution, NestedSolution) else None

    def _notes_on_the_starts(self) -> Iterator[str]:
        prop = self._prop
        nested = self._nested
        starts = self._starts
        if prop.is_checked_by_state and prop.filter:
            starts = len(nested.joined.states) if nested and nested.joined and nested.joined.is_sure.all() else None
        is_print = prop.filter_function == "print"
        extremes = _EXTREMES_OF_PROBABILITIES if prop.is_probability else _EXTREMES_OF_VALUES
        extreme = extremes.get((None if is_print else prop.over_starts) or prop.direction or "")
        is_of_filter = prop.filter and prop.filter.states is not None and not is_print
        if starts == 0:
            yield "no reachable state satisfies the filter"
        elif starts and starts > 1 and extreme:
            yield f"this is the {extreme} of {starts:,} {'states of the filter' if is_of_filter else 'initial states'}"

    def _notes(self, answer: Bounds, stopped: str | None) -> Iterator[str]:
        """Remarks on the answer, for the user."""
        last_solve = self._coordinator.last_solve
        yield from self._notes_on_the_starts()
        if self._starts:
            yield from self._plan.notes
        if self._prop.filter_function in _INTERVALS_BESIDE_A_TABLE:
            yield _INTERVALS_BESIDE_A_TABLE[self._prop.filter_function]
        if last_solve and last_solve.solved.can_stall:
            yield "the minimum lets a scheduler stay on a cycle of instant transitions for ever, and so miss the goal"
        if is_small(answer, self._prop, self._options) and not (stopped or self._prop.lists_states):
            yield SMALL_NOTE
        yield from self._monitor.remarks
        undecided = self._nested.undecided if self._nested else 0
        if stopped == "precision limit" and undecided:
            yield f"an inner condition is undecided in {counted(undecided, 'state')}, which widens the interval"
        elif stopped == "precision limit":
            yield PRECISION_NOTE
            if answer.least_size > 1 and not self._options.relative:
                yield "epsilon is an absolute width; for a large value, give --relative"

    def _record(self) -> RunRecord:
        last_solve = self._coordinator.last_solve
        history = self._coordinator.state.history
        record = RunRecord(self._model, self._prop, self._options, history, last_solve, solve_again=_solve_again)
        nested = self._nested
        if not (nested and last_solve):
            return record
        if not nested.has_scheduler:
            return replace(record, table=nested.table, last_solve=None)
        if nested.start_keys is not None:
            last_solve = replace(last_solve, lifting=replace(last_solve.lifting, starts=nested.start_keys))
        return replace(record, table=nested.table, last_solve=last_solve)

    def result(self, stopped: str | None) -> Result:
        """What is known now. `stopped` is why the run has ended early, if it has."""
        coordinator = self._coordinator
        reached = coordinator.reached
        last_solve = coordinator.last_solve
        fringe = last_solve.fringe if last_solve else self._plan.trivial_fringe_text
        return Result(
            lower=reached.lower,
            upper=reached.upper,
            converged=stopped is None,
            verdict=coordinator.verdict,
            stopped=stopped,
            explored=max(reached.explored, self._explored),
            rounds=reached.round,
            seconds=self._monitor.seconds,
            model=self._model.name,
            constants=given_constants(self._model),
            property=self._prop.text,
            fringe="; ".join([fringe, *self._reduced.descriptions]),
            notes=tuple(self._notes(Bounds(reached.lower, reached.upper), stopped)),
            timings=dict(self._monitor.timings),
            _record=self._record(),
        )


def check_property(
    model: ModelDefinition,
    prop: Property,
    options: CheckOptions,
    monitor: RunMonitor,
    shared: SharedGraph | None = None,
    earlier_times: Sequence[float] = (),
) -> Result:
    """Bounds one operator. `earlier_times` are shorter time bounds, rising, to get bounds for along the way."""
    run = _Run(model, prop, options, monitor, earlier_times)
    try:
        run.run(shared or SharedGraph())
    except Stop as stop:
        return run.result(stop.reason)
    return run.result(stopped=None)


def _solve_again(model: ModelDefinition, prop: Property, options: CheckOptions) -> LastSolve | None:
    """Repeats the run of a result that was pickled without its states."""
    result = check_property(model, prop, options, options.new_monitor())
    if result.stopped and result.stopped not in REPEATABLE_STOPS:
        raise StoppedError(result.stopped, model.name)
    return result._record.last_solve


def check_formula(
    model: ModelDefinition,
    formula: Formula,
    options: CheckOptions,
    monitor: RunMonitor,
    shared: SharedGraph | None = None,
) -> Result:
    """Bounds any formula, by the kind of the node at its top."""
    shared = shared or SharedGraph()
    if isinstance(formula, Property):
        return check_property(model, formula, options, monitor, shared)
    shared.is_needed_later = True  # each part may be checked again, more finely

    def check_part(part: Formula, part_options: CheckOptions) -> Result:
        return check_formula(model, part, part_options, monitor, shared)

    return check_combination(formula, options, monitor, check_part)


def stopped_before_reading(
    model: object,
    asked: object,
    constants: Mapping[str, Any] | None,
    options: CheckOptions,
    reason: str,
    seconds: float,
) -> Result:
    """The result of a run that never had a model. All that is known is what the property's text says of its kind."""
    text = "" if asked is None else str(asked)
    name = redacted(str(getattr(model, "name", model)))
    lower, upper = (0.0, 1.0) if _ONE_PROBABILITY.fullmatch(text) else (-math.inf, math.inf)
    no_model = definition_of(ModelBuilder("ctmc", name).build())
    no_property = Property(text, "max", StateValue(FALSE))
    return Result(
        lower=lower,
        upper=upper,
        converged=False,
        verdict=None,
        stopped=reason,
        explored=0,
        rounds=0,
        seconds=seconds,
        model=name,
        constants={key: parse_value(key, value) for key, value in (constants or {}).items()},
        property=text,
        fringe="every state",
        notes=("nothing is known of the value yet",),
        timings={"loading": seconds},
        _record=RunRecord(no_model, no_property, options, history=(), last_solve=None, is_read=False),
    )


def load_and_check(
    model: Model | PathLike,
    asked: str | int | None,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    options: CheckOptions,
) -> Result:
    """Reads a model and a property within the limits, and checks it."""

    def read() -> tuple[ModelDefinition, Formula]:
        loaded = load_under_policy(
            model, constants, properties, [asked], policy=options.policy, semantics=options.semantics
        )
        return loaded, find_property(loaded, asked)

    monitor = options.new_monitor()
    try:
        loaded, formula = monitor.load(read)
    except Stop as stop:
        return stopped_before_reading(model, asked, constants, options, stop.reason, monitor.seconds)
    with showing_the_way(loaded, formula, monitor):
        result = check_formula(loaded, formula, options, monitor)
    return with_advice(Reasons(monitor).added_to(result), model, asked, properties)
