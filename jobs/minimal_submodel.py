"""`reduce`: the paper's greedy search for a smallest sub-model, with the solves spread over the workers."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from subreach.distrib.plan import require_reducible
from subreach.distrib.pool import Batches, Pool, Task
from subreach.distrib.preparation import SharedGraph
from subreach.distrib.ray.session import ray_session
from subreach.distrib.workers import open_pool
from subreach.explore.graph import Graph
from subreach.model.definition import Model, ModelDefinition
from subreach.model.formats.reading import find_property
from subreach.model.language import expressions as ex
from subreach.model.language.measures import Until
from subreach.model.language.properties import Property
from subreach.model.rows import GOAL, UNEXPLORED
from subreach.runtime.arrays import Array, Indices
from subreach.runtime.cancellation import Stop, poll
from subreach.runtime.errors import InputError, StoppedError, UnsupportedError
from subreach.runtime.monitor import RunMonitor
from subreach.solver.algorithms.greedy import ExploredModel, deepest_cut, reachable
from subreach.solver.interface import Query
from subreach.solver.submodel.automaton import Semantics
from subreach.storage.loading import PathLike, load_definition
from subreach.storage.location import Location
from subreach.storage.outputs import is_same_file

from .check import check_property
from .explaining import showing_the_way
from .listing import listing_of
from .model_files import model_file, write_listing
from .options import CheckKeywords, CheckOptions, from_keywords, load_within_limits
from .result import Result

_SOLVER_SHARE = 0.1  # of epsilon, as in the paper; the states to choose from are explored to the same width
_SECONDS_PER_BATCH = 0.3
_TINY = 1e-200  # stands in for 0, where the solver needs a positive number


@dataclass(frozen=True)
class Reduction:
    """`kept` of the `explored` states are enough for the bounds [lower, upper]."""

    lower: float
    upper: float
    explored: int
    kept: int
    seconds: float
    property: str


def _explore_finely(model: ModelDefinition, prop: Property, options: CheckOptions, monitor: RunMonitor) -> Result:
    """Checks the property more finely than was asked, which gives the states to choose from. Raises Stop at a limit."""
    finer = replace(options, fringe="trivial", solve_on="head", epsilon=_SOLVER_SHARE * options.epsilon)
    result = check_property(model, prop, finer, monitor, SharedGraph(is_needed_later=True))
    if result.stopped:
        raise Stop(result.stopped)
    return result


def _rank(explored_model: ExploredModel, states: Indices, query: Query, pool: Pool) -> Indices:
    """Sorts the states by rising influence on the bounds. Among equals, the one explored last goes first."""
    published = pool.publish(explored_model)
    batches = Batches(len(states), pool.workers, first_size=1, work_per_batch=_SECONDS_PER_BATCH)
    tasks = (Task((published, states[first:end], query)) for first, end in batches)
    influence = np.zeros(len(explored_model.order))
    done = 0
    last_arrival = time.monotonic()
    for batch, values in pool.run("sampler", "influences", tasks):
        batches.measured(len(batch), work=pool.workers * (time.monotonic() - last_arrival))
        last_arrival = time.monotonic()
        influence[batch] = values
        done += len(batch)
        poll(done=done / len(states))
    latest_first = states[::-1]
    return latest_first[np.argsort(influence[latest_first], kind="stable")]


def _write_submodel(
    model: ModelDefinition, prop: Property, graph: Graph, kind: Array, semantics: Semantics, out: PathLike
) -> None:
    """Writes the graph with its states of this `kind`, and with the two properties that give the bounds."""
    labels = {"goal": kind == GOAL, "fringe": kind == UNEXPLORED}
    listing = listing_of(model, graph, kind, labels, semantics)
    goal = ex.var(ex.Variable("goal", "bool"))
    fringe = ex.var(ex.Variable("fringe", "bool"))
    either = ex.any_of([goal, fringe])
    properties = {
        "lower": replace(prop, measure=Until(ex.TRUE, goal, prop.time_bound)),
        "upper": replace(prop, measure=Until(ex.TRUE, either, prop.time_bound)),
    }
    in_jani = {goal: "goal", either: {"op": "∨", "left": "goal", "right": "fringe"}, ex.TRUE: True}
    write_listing(listing, out, properties, in_jani.__getitem__)


def reduce(
    model: Model | PathLike,
    property: str | int | None = None,
    *,
    out: PathLike | None = None,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    **options: Unpack[CheckKeywords],
) -> Reduction:
    """Finds few states that still give an interval of width epsilon. Raises StoppedError at a limit.

    Args:
        model: A Model, or anything that `load` reads.
        constants, properties: As for `load`.
        property: What the sub-model must answer.
        out: A .jani, .drn or .umb file for the reduced model, with the labels `goal` and `fringe`. Reaching the goal
            gives the lower bound, and reaching either gives the upper one.
        options: As for `check`, but for `policy`.

    >>> reduction = subreach.reduce("erlang", constants={"k": 100}, epsilon=0.01)
    >>> reduction.kept < 100
    True
    """
    settings = from_keywords(CheckOptions, options)
    if settings.policy is not None:
        raise UnsupportedError("a reduction under a policy is unsupported; export the model with the policy first")
    monitor = settings.new_monitor()
    loaded = load_within_limits(monitor, model, lambda: load_definition(model, constants, properties, [property]))
    prop = require_reducible(find_property(loaded, property))
    if out is not None:
        model_file(out, loaded.files)
        if settings.store is not None and is_same_file(out, Location.of(settings.store).address):
            raise InputError("the reduced model and the store cannot have one name", str(out))
    try:
        session = ray_session(settings.workers, settings.address, is_quiet=monitor.is_quiet)
        with showing_the_way(loaded, prop, monitor), monitor.running(), session:
            checked = _explore_finely(loaded, prop, settings, monitor)
            graph = checked._record.finished_solve().graph
            width = settings.epsilon * checked.lower if settings.relative else settings.epsilon
            explored_model = ExploredModel(graph.automaton, graph.order(), prop.direction == "max", settings.semantics)
            query = Query(prop.time_bound, max(_SOLVER_SHARE * width, _TINY), max(checked.upper, _TINY))
            with open_pool(graph.generator, settings, monitor, "sampler") as pool:
                monitor.enter("ranking")
                ranked = _rank(explored_model, graph.explored_states, query, pool)
            monitor.enter("bisecting")
            cut, bounds = deepest_cut(explored_model, ranked, width, replace(query, threads=settings.thread_count))
    except Stop as stop:
        raise StoppedError(stop.reason, loaded.name) from None

    kind = explored_model.without(ranked[:cut])
    if out is not None:
        _write_submodel(loaded, prop, graph, kind, settings.semantics, out)
    is_reachable = reachable(graph.automaton._replace(kind=kind))
    return Reduction(
        lower=bounds.lower,
        upper=bounds.upper,
        explored=graph.explored,
        kept=int(is_reachable[ranked[cut:]].sum()),
        seconds=monitor.seconds,
        property=prop.text,
    )
