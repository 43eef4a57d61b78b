"""`check`: one model, one property, one interval."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from subreach.distrib.checkpoint import Checkpoint, open_checkpoint
from subreach.distrib.coordinator import Coordinator, SharedGraph
from subreach.distrib.settings import Method
from subreach.distrib.workers import open_pool
from subreach.model.definition import Model, ModelDefinition, definition_of
from subreach.model.formats.reading import find_property
from subreach.model.language.builder import ModelBuilder
from subreach.model.language.constants import parse_value
from subreach.model.language.expressions import FALSE, Variable
from subreach.model.language.properties import Combination, Formula, Property, StateValue
from subreach.model.language.property_data import fingerprint_of
from subreach.runtime.credentials import redacted
from subreach.runtime.jit import on_compile
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.solver.interface import Bounds
from subreach.solver.warming import warm_solver_beside
from subreach.storage.loading import PathLike, load_definition
from subreach.storage.location import Location

from .combination import check_combination
from .options import CheckOptions
from .result import Result, RunRecord

_SMALL_BESIDE_EPSILON = 10
_LISTED_VARIABLES = 8
_PROBABILITY = re.compile(r"\s*P\s*(min|max)?\s*(=\s*\?|[<>][^\[]*)\s*\[([^\[\]]|\[[^\[\]]*\])*\]\s*;?\s*")
# Of probabilities, and of other values.
_EXTREMES = {True: {"max": "best", "min": "worst"}, False: {"max": "largest", "min": "smallest"}}
SMALL_NOTE = "the lower bound is small beside epsilon; --relative gives significant digits"


def is_small(answer: Bounds, prop: Property, options: Method) -> bool:
    has_few_digits = answer.least_size < min(_SMALL_BESIDE_EPSILON * options.epsilon, 0.9 * answer.largest_size)
    return has_few_digits and not (options.relative or prop.threshold)


def _notes(model: ModelDefinition, coordinator: Coordinator, stopped: str | None) -> Iterator[str]:
    prop, options, reached, last_solve = (
        coordinator.prop,
        coordinator.options,
        coordinator.reached,
        coordinator.last_solve,
    )
    among = "states of the filter" if prop.filter and prop.filter.states is not None else "initial states"
    if coordinator.starts > 1 and (function := prop.over_starts or prop.direction) in _EXTREMES[prop.is_probability]:
        yield f"this is the {_EXTREMES[prop.is_probability][function]} of {coordinator.starts:,} {among}"
    if prop.filter and not (coordinator.starts or stopped):
        yield "no reachable state satisfies the filter"
    if coordinator.needs_every_state and not isinstance(prop.measure, StateValue):
        yield "what an unexplored state can earn has no finite bound, so states are explored breadth-first"
    if last_solve and last_solve.solved.can_stall:
        yield "the minimum lets a scheduler stay on a cycle of instant transitions for ever, and so miss the goal"
    answer = Bounds(reached.lower, reached.upper)
    if is_small(answer, prop, options) and not stopped:
        yield SMALL_NOTE
    yield from coordinator.monitor.remarks
    if stopped == "precision limit":
        yield (
            "rounding errors, a rate times time beyond reach, or an instant cycle that is left very rarely "
            "rule out a narrower interval"
        )
        if answer.least_size > 1 and not options.relative:
            yield "epsilon is an absolute width; for a large value, give --relative"


def given_constants(model: ModelDefinition) -> dict[str, Any]:
    return {name: model.constants[name] for name in model.scope.constants.given}


def _kept_variables(model: ModelDefinition, coordinator: Coordinator) -> list[Variable]:
    return [variable for variable in model.layout.variables if variable.name not in coordinator.run_state.dropped]


def _fringe_text(model: ModelDefinition, coordinator: Coordinator) -> str:
    text = coordinator.last_solve.fringe if coordinator.last_solve else coordinator.plain_fringe
    if coordinator.run_state.is_reduced:
        return f"{text}; instant steps that commute are taken in one order, and dead automata are reset"
    dropped = [name for name in model.variables if name in coordinator.run_state.dropped]
    listed = ", ".join(dropped) if len(dropped) <= _LISTED_VARIABLES else f"{len(dropped)} variables"
    return f"{text}; {listed} cannot influence the property" if dropped else text


def _open_checkpoint(
    stack: ExitStack, model: ModelDefinition, prop: Property, options: CheckOptions, monitor: RunMonitor
) -> Checkpoint | None:
    if options.store is None:
        return None
    semantics = options.semantics if model.type == "ctmdp" else "early"
    fingerprints = {"model": model.fingerprint, "property": fingerprint_of(prop), "semantics": semantics}
    description = {"name": model.name, "constants": model.constants, "property": prop.text}
    return stack.enter_context(
        open_checkpoint(Location.of(options.store), fingerprints, description, options.resume, monitor)
    )


def check_property(
    model: ModelDefinition,
    prop: Property,
    options: CheckOptions,
    monitor: RunMonitor,
    shared: SharedGraph | None = None,
    keep_graph: bool = False,
    earlier_times: Sequence[float] = (),
) -> Result:
    coordinator, stopped = Coordinator(prop, options, monitor, keep_graph, earlier_times), None
    try:
        with monitor.running(), ExitStack() as stack:
            if options.thread_count > 1:
                stack.enter_context(on_compile(warm_solver_beside))
            checkpoint = _open_checkpoint(stack, model, prop, options, monitor)
            if coordinator.prepare(model, checkpoint, shared):
                pool = open_pool(coordinator.graph.generator, options, monitor, *coordinator.first_roles())
                coordinator.run(stack.enter_context(pool), checkpoint)
    except Stop as stop:
        stopped = stop.reason
    reached = coordinator.reached
    return Result(
        lower=reached.lower,
        upper=reached.upper,
        converged=stopped is None,
        verdict=coordinator.verdict,
        stopped=stopped,
        explored=reached.explored,
        rounds=reached.round,
        seconds=monitor.seconds,
        model=model.name,
        constants=given_constants(model),
        property=prop.text,
        fringe=_fringe_text(model, coordinator),
        notes=tuple(_notes(model, coordinator, stopped)),
        timings=dict(monitor.timings),
        _record=RunRecord(
            model,
            prop,
            options,
            coordinator.run_state.history,
            _kept_variables(model, coordinator),
            coordinator.last_solve,
        ),
    )


def check_formula(
    model: ModelDefinition,
    formula: Formula,
    options: CheckOptions,
    monitor: RunMonitor,
    shared: SharedGraph | None = None,
    keep_graph: bool = False,
) -> Result:
    if isinstance(formula, Combination):
        check_part = partial(check_property, model, monitor=monitor, shared=shared or SharedGraph(), keep_graph=True)
        return check_combination(formula, options, monitor, check_part)
    return check_property(model, formula, options, monitor, shared, keep_graph)


def stopped_before_reading(
    model: object,
    asked: object,
    constants: Mapping[str, Any] | None,
    options: CheckOptions,
    reason: str,
    seconds: float,
) -> Result:
    """All that is known of the value is what the text of the property says of its kind."""
    text, name = "" if asked is None else str(asked), redacted(str(getattr(model, "name", model)))
    lower, upper = (0.0, 1.0) if _PROBABILITY.fullmatch(text) else (-math.inf, math.inf)
    no_model = definition_of(ModelBuilder("ctmc", name).build())
    record = RunRecord(no_model, Property(text, "max", StateValue(FALSE)), options, (), (), None, is_read=False)
    notes, timings = ("nothing is known of the value yet",), {"loading": seconds}
    given = {key: parse_value(key, value) for key, value in (constants or {}).items()}
    return Result(
        lower, upper, False, None, reason, 0, 0, seconds, name, given, text, "every state", notes, timings, record
    )


def load_and_check(
    model: Model | PathLike,
    asked: str | int | None,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    options: CheckOptions,
) -> Result:
    def read() -> tuple[ModelDefinition, Formula]:
        loaded = load_definition(model, constants, properties, [asked])
        return loaded, find_property(loaded, asked)

    monitor = options.new_monitor()
    try:
        question = monitor.load(read)
    except Stop as stop:
        return stopped_before_reading(model, asked, constants, options, stop.reason, monitor.seconds)
    return check_formula(*question, options, monitor)
