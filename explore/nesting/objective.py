"""A formula that is checked state by state: one with inner operators, or whose result is a table of states.

The graph has no goal, since an inner operator looks beyond that of the outer one. Each round bounds the operators from
the inside out. The claim, for each operator and each state that it is asked of, is that its interval contains the true
value. A truth value is 0 or 1, so a condition is *surely true*, *surely false* or *open*.

1. **Expressions.** The key of a state gives the value of what holds no operator, on the fringe too. Interval arithmetic
   joins that with the intervals of the inner operators (`expressions.py`). So each condition C of a measure has sets
   with  sure(C) <= C <= possible(C).  Negation lies within C, and swaps the two there. No condition holds in
   the graph's root, and a copy that a uniform policy makes of a state has the inner results of that state.
2. **Runs.** With a set of states in place of each condition, the measure is one without nesting, and its own objective
   bounds it (`views.py`). Those bounds hold whatever lies beyond the fringe, and so also if the true conditions go on
   there. A state on the fringe gets the limits of the measure. There are two solves: one with the sure sets, and one
   with the possible sets.
3. **Monotonicity.** Take any run. If it satisfies `safe U goal` in any window, or `X goal`, it does so for larger sets
   too, and its share of time in a set grows with the set. The negation of a path falls. So does what the run earns
   until a goal, if nothing earns less than 0: it meets a larger goal no later, and to miss the goal is worth infinity.
   What holds for every run holds for the expectation under every scheduler, and so for the maximum and the minimum.
   The objective states this as its `trend`. The lower bound is then taken from the solve that gives less, and the upper
   bound from the other.
4. **No trend**, as with negative rewards until a goal. The solve with the sure sets is kept in the states from which no
   run meets an open state before it ends. The conditions are the true ones on all such runs. Other states get the
   limits.
5. **Thresholds** are decided by the two ends of an interval, and stay open otherwise. One at 0 or 1 is decided from
   whether a probability is 0, 1 or in between. The graph shows that exactly, and points 2 and 3 hold for it as well.
6. **Filters** join the intervals of all that may be their states (`filters.py`). One that picks among the reachable
   states needs the whole model; until that is explored, nothing is claimed. Only `print` has a result before, since
   its states give the table alone.

No step depends on the precision of a solve. That decides only how many states are open, and `precision.py` makes it
finer where they keep the result from being narrow enough. A threshold that a value meets exactly stays open, and
widens the result. A run that is stopped has the bounds of the last pass that was finished.

The scheduler is that of the outermost operator: for a maximum, from the solve that gave the lower bound. By point 3 its
own value under the true conditions is at least that bound. For a minimum it is the other way round. An inner operator
has an optimum of its own in each state, whatever the outer scheduler does.

The reductions see the plain terms of all operators, and must keep the value of each (`distrib/plan.py`). A reduced
state then has the inner values of the states that it stands for. Under any filter no reduction is made, so tables,
counts and sums are of the model's own states.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subreach.explore.objectives.interface import ExploredStates, Objective, SubModels
from subreach.model.definition import ModelDefinition
from subreach.model.language.properties import ARG_FILTERS, Filter, Property
from subreach.runtime.arrays import Indices, Keys
from subreach.solver.interface import Bounds, Query, Solution, Solver
from subreach.solver.stages.chain import SolvedChain, StageChain
from subreach.solver.stages.stage import NO_STATES
from subreach.solver.stages.starts import Starts
from subreach.solver.submodel.automaton import ROOT, Semantics

from .expressions import Intervals
from .filters import Members, attaining, joined
from .operators import Operator, OperatorBounds, Setting
from .table import StateTable


@dataclass(frozen=True)
class Asked:
    """The states that the result is about."""

    members: Members
    values: Intervals  # by member
    truth: Intervals | None  # by member: of the threshold, or of having the extreme for `argmax` and `argmin`


@dataclass(frozen=True)
class NestedSolution(Solution):
    """The result of one pass over the operators. Both sub-models have its interval."""

    outermost: OperatorBounds | None = None  # None while a filter waits for the whole model
    verdict: bool | None = None
    joined: Members | None = None  # the states whose values give the interval, unless it only encloses a table
    listed: Asked | None = None
    table: StateTable | None = None
    undecided: int = 0  # the states in which an inner condition is open
    start_keys: Keys | None = None  # the one state in which its scheduler starts, under a filter
    has_scheduler: bool = False


def _listed(outermost: OperatorBounds) -> Asked:
    """The rows of the table. Those of `argmax`, `argmin` and `range` are the states that may have an extreme."""
    function = outermost.prop.filter_function
    members = outermost.members
    values = outermost.values
    truth = outermost.unfiltered if outermost.prop.threshold else None
    is_listed = np.ones(len(values.low), bool)
    if function in ARG_FILTERS:
        truth = attaining(ARG_FILTERS[function], values, members)
        is_listed = truth.high > 0
    elif function == "range":
        is_listed = attaining("min", values, members).high + attaining("max", values, members).high > 0
    kept = is_listed[members.states]
    states = members.states[kept]
    return Asked(Members(states, members.is_sure[kept]), values.at(states), truth.at(states) if truth else None)


def _joining(outermost: OperatorBounds, initial_states: Indices) -> tuple[str, Members]:
    """The filter that gives the interval, with its states. `print` leaves the result to the initial states."""
    prop = outermost.prop
    function = prop.filter_function
    if function is None:
        return "state", outermost.members
    if function == "print":
        return prop.direction or "max", Members.exactly(initial_states)
    return ARG_FILTERS.get(function, function), outermost.members


def _answer(outermost: OperatorBounds, function: str, members: Members) -> tuple[Bounds, bool | None]:
    """The interval of the result, and its verdict."""
    prop = outermost.prop
    verdict = None
    if prop.is_boolean:
        of_truths = function
        if function in ("max", "min"):  # the value of that start is compared
            assert prop.threshold
            of_truths = "forall" if function == prop.threshold.deciding(every=True) else "exists"
        least, most = joined(of_truths, outermost.unfiltered, members)
        verdict = bool(least) if least == most else None
    if not len(members.states):
        return Bounds(0.0, 0.0), verdict
    if function == "count":
        return joined(function, outermost.unfiltered, members), verdict
    if function in ("forall", "exists"):
        function = prop.over_starts or function
    # The scheduler achieves the bounds of the solve, and not always the exact 0 or 1 that the graph shows.
    values = outermost.run.values if prop.has_one_scheduler else outermost.values
    return joined(function, values, members), verdict


def _without_stages(solution: NestedSolution, query: Query) -> SolvedChain:
    """A solve that has only a result."""
    chain = StageChain((), Starts(np.array([ROOT])), solution.interval, 0, NO_STATES, NO_STATES, NO_STATES)
    return SolvedChain(chain, (), query, solution)


class NestedFormula(Objective):
    """Each call of a round's `solve` is one pass. Between two, the criterion says what to narrow."""

    def __init__(self, model: ModelDefinition, prop: Property, semantics: Semantics, solver: Solver) -> None:
        super().__init__(model, prop, semantics, solver)
        self._outermost = Operator.of(model, prop, semantics, solver, is_inner=False)

    @cached_property
    def limits(self) -> Bounds:
        return self._outermost.objective.limits

    def assemble(self, explored: ExploredStates) -> SubModels:
        graph = explored.graph
        outermost: OperatorBounds | None = None

        def solve(query: Query) -> SolvedChain:
            nonlocal outermost
            if graph.fringe and self.prop.filters_all_states:
                return self._before_the_whole_model(explored, query)
            if outermost is None:
                outermost = OperatorBounds(self._outermost, Setting(self.model, explored, query), is_inner=False)
            outermost.update()
            return self._solved(outermost, explored, query)

        return SubModels(solve, can_explore=graph.fringe > 0)

    @cached_property
    def _of_the_start(self) -> "NestedFormula | None":
        """A formula with the same result, in which no filter needs the whole model."""
        prop = self.prop.without_table()
        if prop.filters_all_states:
            return None
        return NestedFormula(self.model, replace(prop, filter=Filter("print", None)), self.semantics, self.solver)

    def _before_the_whole_model(self, explored: ExploredStates, query: Query) -> SolvedChain:
        """What is known while a filter may have unexplored states. It has no table, and so the run goes on."""
        if self._of_the_start is None:
            return _without_stages(NestedSolution((self.limits_of_result, self.limits_of_result)), query)
        solved = self._of_the_start.assemble(explored).solve(query)
        assert isinstance(solved, SolvedChain)
        assert isinstance(solved.solution, NestedSolution)
        return replace(solved, solution=replace(solved.solution, outermost=None, listed=None, table=None))

    def _solved(self, outermost: OperatorBounds, explored: ExploredStates, query: Query) -> SolvedChain:
        prop = self.prop
        graph = explored.graph
        function, members = _joining(outermost, graph.initial_states)
        answer, verdict = _answer(outermost, function, members)
        solution = NestedSolution((answer, answer), outermost=outermost, verdict=verdict, undecided=outermost.undecided)
        if prop.filter_function == "print" or not prop.lists_states:
            solution = replace(solution, joined=members)
        if prop.lists_states:
            listed = _listed(outermost)
            keys = graph.keys[listed.members.states]
            table = StateTable(self.model.layout, keys, listed.values, listed.truth, listed.members.is_sure)
            solution = replace(solution, listed=listed, table=table)
        solved = outermost.run.solved
        if not (solved and prop.has_one_scheduler and len(members.states)):
            return _without_stages(solution, query)
        solution = replace(solution, has_scheduler=True)
        if prop.filter:
            start = _start_of_scheduler(outermost, function, members)
            solved = replace(solved, chain=replace(solved.chain, starts=Starts(start)))
            solution = replace(solution, start_keys=graph.keys[start])
        return replace(solved, solution=solution)


def _start_of_scheduler(outermost: OperatorBounds, function: str, members: Members) -> Indices:
    """The one state that the scheduler starts in: the sure member that gives the bound of an extreme."""
    states = members.states[members.is_sure] if members.is_sure.any() else members.states
    low, high = outermost.run.values.at(states)
    if function == "first":
        return states[:1]
    is_minimum = "min" in (function, outermost.prop.over_starts)
    start: Indices = states[[np.argmin(high) if is_minimum else np.argmax(low)]]
    return start
