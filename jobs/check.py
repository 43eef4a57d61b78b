"""`check`: one model, one property, one interval."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, Unpack

from subreach.distrib.checkpoint import Checkpoint, open_checkpoint
from subreach.distrib.coordinator import Coordinator
from subreach.distrib.pool import Role
from subreach.distrib.workers import crew
from subreach.model.definition import Model
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import Machine
from subreach.model.generator.program import compile_model
from subreach.model.language.properties import Property
from subreach.runtime.monitor import Stop, Watch
from subreach.storage.loading import PathLike, as_model
from subreach.storage.location import Location

from .options import CheckKeywords, CheckOptions, from_keywords
from .result import Background, Result

_SMALL_BESIDE_EPSILON = 10


def _notes(model: Model, coordinator: Coordinator, stopped: str | None) -> Iterator[str]:
    prop, options, reached, outcome = coordinator.prop, coordinator.options, coordinator.reached, coordinator.outcome
    if len(model._initial) > 1:
        yield f"this is the {'best' if prop.direction == 'max' else 'worst'} of {len(model._initial):,} initial states"
    if outcome and outcome.solved.origins.can_stall:
        yield "the minimum lets a scheduler stay on a cycle of instant transitions for ever, and so miss the goal"
    is_small = reached.lower < _SMALL_BESIDE_EPSILON * options.epsilon and reached.lower < 0.9 * reached.upper
    if is_small and not (stopped or options.relative or prop.threshold):
        yield "the lower bound is small beside epsilon; --relative gives significant digits"
    if stopped == "precision limit":
        yield (
            "rounding errors, a rate times time beyond reach, or an instant cycle that is left very rarely "
            "rule out a narrower interval"
        )


def _open_checkpoint(stack: ExitStack, model: Model, prop: Property, options: CheckOptions) -> Checkpoint | None:
    if options.store is None:
        return None
    semantics = options.semantics if model.type == "ctmdp" else "early"
    fingerprints = {"model": model._fingerprint, "property": prop.fingerprint(), "semantics": semantics}
    description = {"name": model.name, "constants": model.constants, "property": prop.text}
    return stack.enter_context(open_checkpoint(Location.of(options.store), fingerprints, description, options.resume))


def check_property(model: Model, prop: Property, options: CheckOptions, watch: Watch) -> Result:
    coordinator, stopped = Coordinator(prop, options, watch), None
    try:
        with watch.on_duty(), ExitStack() as stack:
            checkpoint = _open_checkpoint(stack, model, prop, options)
            coordinator.prepare(Machine(compile_model(model, prop.goal, prop.safe)), model._initial, checkpoint)
            roles: tuple[Role, ...] = ("shard",) if options.explore == "full" else ("sampler", "shard")
            coordinator.run(stack.enter_context(crew(coordinator.graph.machine, options, watch, *roles)), checkpoint)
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
        seconds=watch.seconds,
        model=model.name,
        constants={name: model.constants[name] for name in model._scope.constants.given},
        property=prop.text,
        notes=tuple(_notes(model, coordinator, stopped)),
        timings=dict(watch.timings),
        _history=coordinator.course.history,
        _background=Background(model, prop, options, coordinator.outcome),
    )


def check(
    model: Model | PathLike,
    property: str | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    **options: Unpack[CheckKeywords],
) -> Result:
    """Bounds the best or worst probability of reaching a goal in time.

    `model` is a Model or anything that `load` reads. `property` is a formula such as 'Pmax=? [F<=2 "done"]' or the
    name of one; a model with a single or a default property needs none. The options are those of the command line.
    A limit or Ctrl-C ends the run early, and the result then says so.
    """
    settings = from_keywords(CheckOptions, options)
    watch = Watch(settings)
    loaded = as_model(model, constants, properties)
    return check_property(loaded, find_property(loaded, property), settings, watch)
