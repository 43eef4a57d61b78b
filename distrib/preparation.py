"""What happens to a model before its first round: a filter picks its initial states, and it is reduced and compiled."""

from copy import copy
from dataclasses import dataclass

from subreach.explore.abstraction.bound import FringeBound, Sides
from subreach.explore.graph import NEVER, Graph
from subreach.explore.reductions.interface import ReducedModel
from subreach.explore.reductions.registry import reduce_model, restore_reductions
from subreach.model.definition import ModelDefinition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.expressions import Expr
from subreach.model.rows import sorted_keys
from subreach.runtime.arrays import Keys
from subreach.runtime.cancellation import Stop, interruptible
from subreach.runtime.errors import InputError, StoreError
from subreach.runtime.monitor import RunMonitor

from .checkpoint import RunState
from .plan import Plan


@dataclass
class SharedGraph:
    """Lets the next property of a model start from a graph that is complete."""

    is_needed_later: bool = False  # whether anything reads the graph after the current run
    graph: Graph | None = None
    explored_for: object = None  # all that decides which states the graph has, and what their keys mean

    def complete_graph_for(self, explored_for: object) -> Graph | None:
        """The graph, if it serves. If not, it is let go, so that its memory is free for the next."""
        graph = self.graph
        if not (graph and self.explored_for == explored_for and graph.is_complete):
            self.graph = None
        return self.graph


@dataclass(frozen=True)
class PreparedModel:
    """A model that is ready for its first round."""

    reduced: ReducedModel
    fringe_bound: FringeBound
    generator: NextStateGenerator
    shared: SharedGraph  # its graph is of the initial states alone, unless an earlier property has completed it


def _reachable_where(model: ModelDefinition, condition: Expr, max_states: int | None) -> Keys:
    """The reachable states that satisfy a condition, sorted. All reachable states are explored for it."""
    graph = Graph(NextStateGenerator(compile_model(model, labels=[condition])), model.initial)
    graph.expand_breadth_first(max_states or NEVER)
    if graph.fringe:
        raise Stop("state limit")
    keys = graph.keys[1:]  # without the root
    _is_goal, _is_safe, satisfies = graph.generator.test(keys)
    return sorted_keys(keys[satisfies])


def at_the_filters_states(model: ModelDefinition, plan: Plan, monitor: RunMonitor) -> ModelDefinition:
    """The model with the states of the property's filter as its initial ones. Some filters may have none."""
    chosen = plan.prop.filter
    if chosen is None or plan.prop.is_checked_by_state:  # the latter picks them from its graph
        return model
    starts = model.initial
    if chosen.states is not None:
        monitor.enter("filtering")
        starts = _reachable_where(model, chosen.states, plan.settings.max_states)
        if len(starts) != 1 and chosen.function == "state":
            raise InputError(f"the filter 'state' needs exactly one state, but {len(starts):,} satisfy it")
        if not len(starts) and chosen.function not in ("forall", "exists", "count", "sum"):
            raise InputError("no reachable state satisfies the filter")
    model = copy(model)
    model.initial = starts[:1] if chosen.function == "first" else starts
    return model


def reduce_for_run(model: ModelDefinition, plan: Plan, state: RunState) -> ReducedModel:
    """Makes the plan's reductions, and notes them in `state`. A resumed run keeps those that it began with."""
    if state.round == 0:
        reduced = reduce_model(model, plan.prop, plan.reductions, plan.settings.max_states)
        state.reductions = reduced.stored
        return reduced
    reduced = restore_reductions(model, plan.prop, state.reductions)
    if reduced.reductions and plan.settings.explore == "full":
        raise StoreError(
            "the stored run left out variables or states, so --explore full cannot go on; choose another folder"
        )
    return reduced


def prepare(reduced: ReducedModel, plan: Plan, shared: SharedGraph) -> PreparedModel:
    """Compiles the model, and gives it a graph: the shared one if that serves, and else a new one."""
    model = reduced.model
    prop = plan.prop
    sides = plan.fringe_sides if reduced.allows_fringe_bound else Sides.NEITHER
    fringe_bound = interruptible(lambda: FringeBound(model, prop, sides, reduced.symmetry))

    def compile_generator() -> NextStateGenerator:
        return NextStateGenerator(reduced.compiled(prop, fringe_bound.distances))

    explored_for = (prop.goal, prop.safe, reduced.reductions, model.initial.tobytes())
    graph = shared.complete_graph_for(explored_for)
    if graph is None:
        graph = Graph(interruptible(compile_generator), model.initial, plan.settings.thread_count)
        shared.graph = graph
        shared.explored_for = explored_for
    return PreparedModel(reduced, fringe_bound, graph.generator, shared)
