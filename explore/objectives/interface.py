"""What an objective is: one kind of question, and how it turns the explored states into two sub-models."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from subreach.explore.abstraction.abstraction import Abstraction
from subreach.explore.graph import Graph
from subreach.explore.graph_order import solving_order
from subreach.model.definition import ModelDefinition
from subreach.model.language.properties import Property
from subreach.runtime.arrays import Indices, Values
from subreach.runtime.cancellation import interruptible
from subreach.solver.interface import ANY_NUMBER, Bounds, Query, Solution, Solver
from subreach.solver.solved import Solved
from subreach.solver.stages.chain import StageChain
from subreach.solver.stages.explored import Explored
from subreach.solver.stages.starts import Starts
from subreach.solver.submodel.automaton import ROOT, Semantics
from subreach.solver.submodel.fringe import FringeValues

from .valuation import Valuation

Trend = Literal["rises", "falls"] | None


class SubModels(NamedTuple):
    """The lower and the upper sub-model of one round, ready to be solved to any precision."""

    solve: Callable[[Query], Solved]
    can_explore: bool  # whether an unexplored state matters to them
    qualitative_bounds: Bounds | None = None  # for a threshold at 0 or 1: their values as 0, 1 or in between


@dataclass(frozen=True)
class ExploredStates:
    """What an objective is assembled from."""

    graph: Graph
    valuation: Valuation  # evaluates expressions and rewards in the graph's states
    abstraction: Abstraction | None  # bounds the unexplored states, if the plan allows it and it is worth its cost
    is_last_use: bool  # whether the graph's rows may be given back once the sub-models are made
    narrowest_aim: float  # no solve of this run works towards a narrower width

    def fringe_values(self) -> FringeValues | None:
        """Looks up the unexplored states in the abstraction, if there is one."""
        graph = self.graph
        return self.abstraction.values(graph.generator.frame, graph.keys, graph.kind) if self.abstraction else None

    def capped(self, solution: Solution) -> Solution:
        """Narrows a solution for reaching the goal by what the abstraction knows of the initial states."""
        return self.abstraction.capped(solution) if self.abstraction else solution


class Objective(ABC):
    """One property of one model, as the round loop sees it."""

    needs_closed_classes = False  # whether only the sets of states that no run leaves say anything of the value
    memory_factor = 1.0  # what a state takes while it is solved, beside one for time-bounded reachability

    def __init__(self, model: ModelDefinition, prop: Property, semantics: Semantics, solver: Solver) -> None:
        self.model = model  # the original one
        self.prop = prop
        self.semantics = semantics
        self.solver = solver

    @cached_property
    def limits(self) -> Bounds:
        """Bounds on the value of any state, and so on what an unexplored one is worth."""
        return Bounds(*self.prop.measure.limits)

    @property
    def limits_of_result(self) -> Bounds:
        """The same for the result, in which a filter may count or add states."""
        if self.prop.over_starts == "count":
            return Bounds(0.0, math.inf)
        if self.prop.over_starts == "sum":
            return Bounds(0.0, math.inf) if self.limits.lower >= 0 else ANY_NUMBER
        return self.limits

    def portable(self) -> "Objective":
        """The same objective for a worker, which may not see the model's files."""
        other = copy(self)
        other.limits = self.limits
        other.model = self.model.portable()
        return other

    @abstractmethod
    def assemble(self, explored: ExploredStates) -> SubModels:
        """Makes the two sub-models of these states."""

    def uses_fringe_bound(self, solved: Solved) -> bool:
        """Whether this solution has counted the unexplored states by the abstraction, if there was one."""
        return True

    @property
    def needs_unlikely_states(self) -> bool:
        """Whether `complete_round` adds states that simulated runs would hardly find."""
        return False

    def complete_round(self, graph: Graph, explored_limit: int) -> None:  # noqa: B027
        """Explores the states that this kind of question needs beyond those that a strategy has added."""


class StagedObjective(Objective):
    """An objective that is a chain of stages, each of which gives bounds for every state."""

    @abstractmethod
    def stages(self, explored: ExploredStates) -> StageChain:
        """The stages over these states."""

    @property
    def trend(self) -> Trend:
        """How the value of every run changes when the measure's conditions hold in more states. None if either way."""
        return None

    def qualitative_values(self, explored: ExploredStates) -> tuple[Values, Values]:
        """Of a probability or a share: each state's value in both sub-models, as 0, 1 or in between."""
        raise AssertionError("the measure is no probability and no share")

    def assemble(self, explored: ExploredStates) -> SubModels:
        qualitative_bounds = None
        if self.prop.is_qualitative:
            starts = self.starts(explored.graph)
            qualitative_bounds = interruptible(lambda: starts.joined(*self.qualitative_values(explored)))
        chain = self.stages(explored)
        if explored.abstraction is None:
            return SubModels(chain.solve, explored.graph.fringe > 0, qualitative_bounds)
        # The plan allows an abstraction only where no values but those of the initial states are read.
        chain = replace(chain, limits=explored.abstraction.narrowed(chain.limits))
        return SubModels(chain.solve, len(chain.fringe) > 0, qualitative_bounds)

    def starts(self, graph: Graph) -> Starts:
        """The states whose values give the result."""
        return starts_of_filter(self.prop, graph) if self.prop.is_by_start else Starts(np.array([ROOT]))

    def order(self, graph: Graph) -> Indices:
        """All states, in the order in which they are best solved."""
        return solving_order(graph)

    def automaton_of(self, graph: Graph) -> Explored:
        """Gives the graph's automaton with this question's direction and starts, as the `builders` take it."""
        return Explored(
            graph.automaton,
            self.order(graph),
            self.prop.maximises,
            self.semantics,
            self.starts(graph),
            border=graph.border,
        )


def starts_of_filter(prop: Property, graph: Graph) -> Starts:
    """The graph's initial states, joined as the property's filter says."""
    function = prop.over_starts or "max"
    return Starts(graph.initial_states, function, prop.threshold if function == "count" else None)
