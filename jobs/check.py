"""`check`: one model, one property, one interval."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, Unpack

from subreach.distrib.checkpoint import Checkpoint, open_checkpoint
from subreach.distrib.coordinator import Coordinator, SharedGraph
from subreach.distrib.workers import open_pool
from subreach.model.definition import Model, ModelDefinition
from subreach.model.formats.reading import find_property
from subreach.model.language.expressions import Variable
from subreach.model.language.properties import Combination, Formula, Property, StateValue
from subreach.model.language.property_data import fingerprint_of
from subreach.runtime.jit import on_compile
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.solver.interface import Bounds
from subreach.solver.warming import warm_solver_beside
from subreach.storage.loading import PathLike, load_definition
from subreach.storage.location import Location

from .combination import check_combination
from .options import CheckKeywords, CheckOptions, from_keywords
from .result import Result, RunRecord

_SMALL_BESIDE_EPSILON = 10
_LISTED_VARIABLES = 8
_EXTREMES = {
    True: {"max": "best", "min": "worst"},
    False: {"max": "largest", "min": "smallest"},
}  # of probabilities or not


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
    is_small = answer.least_size < min(_SMALL_BESIDE_EPSILON * options.epsilon, 0.9 * answer.largest_size)
    if is_small and not (stopped or options.relative or prop.threshold):
        yield "the lower bound is small beside epsilon; --relative gives significant digits"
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
) -> Result:
    coordinator, stopped = Coordinator(prop, options, monitor, keep_graph), None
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


def check(
    model: Model | PathLike,
    property: str | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    **options: Unpack[CheckKeywords],
) -> Result:
    """Bounds the value of a property, such as the best probability of reaching a goal in time.

    A limit or Ctrl-C ends the run early. The bounds still hold, and the result's `stopped` says why.

    Args:
        model: A Model, or anything that `load` reads.
        constants, properties: As for `load`.
        property: A formula, or the name of one. A model with a single or a default property needs none.
        epsilon: The width of the interval; 1e-4 unless given. With `relative`, as a share of the lower bound.
        semantics: "early" or "late": whether a CTMDP may change its action while it waits.
        solver: "adaptive", "unif", "discrete", or a function of a `Problem` and a width.
        explore: "auto", "uniform", "optimal" or "full". `nsim` fixes the runs of a round, and `seed` their numbers.
        fringe: "auto" bounds unexplored states from the model's structure, and "trivial" by 0 and 1.
        store: A folder or s3:// URI to commit each round to. `resume` continues the run that is there.
        solve_on: "head", "workers", or "auto" for the workers once the head is outgrown.
        time_limit, memory_limit, max_states: In seconds, GB and explored states.
        workers, address, threads: How many Ray workers, the cluster to join, and the threads of this process.
        progress: A function that is called with a `Progress` a few times a second.

    >>> result = subreach.check("polling", 'Pmax=? [F<=2 "one_empty"]', constants={"capacity": 8})
    >>> round(result.lower, 2), result.converged
    (0.72, True)
    """
    settings = from_keywords(CheckOptions, options)
    monitor = settings.new_monitor()
    loaded = load_definition(model, constants, properties)
    return check_formula(loaded, find_property(loaded, property), settings, monitor)
