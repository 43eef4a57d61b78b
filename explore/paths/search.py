"""A search of limited size in the model as the user wrote it: without reductions, and in this process.

It shares nothing with the run of a check, whose states may be reduced ones, or may lie on the workers.

A path costs the sum of -log p over its steps, where p is the chance of the step among those that leave its state.
A choice costs nothing. The cheapest path is therefore the likeliest one, if the choices are made in its favour.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from subreach.explore.graph import Graph
from subreach.model.definition import ModelDefinition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr
from subreach.model.rows import GOAL, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Indices, Keys, Mask, Values, enlarged, offsets
from subreach.runtime.cancellation import interruptible
from subreach.runtime.errors import InputError, ModelFaultError
from subreach.solver.submodel.automaton import ROOT, Automaton, branches_of, choices_of

MOST_STATES = 250_000  # breadth-first; a dive may explore as many again

_FIRST_ROUND = 32  # states
_GROWTH = 8  # from one round to the next
_BRANCHES_PER_STATE = 16  # a model with more gets fewer states
_COSTLY_SHARE = 4  # a costly generator gets that many times fewer states
_BEAM = 64  # states that a dive explores at each depth
_MOST_DEPTHS = 10_000
_MOST_RESTARTS = 100
_STEP_COST = 1e-9  # of equally likely paths, the shorter one wins


class Way(NamedTuple):
    """The states of a path, and the rank of the choice that is taken in each but the last."""

    keys: Keys
    ranks: Indices


class _Branches(NamedTuple):
    """The branches of some states, in the order of those."""

    source: Indices
    choice: Indices
    target: Indices
    cost: Values

    def where(self, kept: Mask) -> "_Branches":
        return _Branches(self.source[kept], self.choice[kept], self.target[kept], self.cost[kept])


def _branches(automaton: Automaton, states: Indices) -> _Branches:
    choices, counts = choices_of(automaton, states)
    branches, widths = branches_of(automaton, choices)
    position = np.repeat(np.arange(len(choices)), widths)  # of each branch's choice, among `choices`
    source = np.repeat(states, counts)[position]
    target = automaton.target[branches]
    leaves = target != source  # a loop only delays the next step
    position = position[leaves]
    weight = automaton.weight.of(branches[leaves])
    total = np.bincount(position, weight)
    cost = np.log(total[position]) - np.log(weight) + _STEP_COST
    return _Branches(source[leaves], choices[position], target[leaves], cost)


def _distances(evaluator: NextStateGenerator, keys: Keys) -> Values:
    """How far these states are from a condition. A part of it may have no value where another part guards it."""
    try:
        distances: Values = evaluator.evaluate(keys)[0]
    except InputError:
        return np.zeros(len(keys))
    return distances


class CheapestPaths:
    """The cheapest path from the root to each state, by the `usable` choices or by all."""

    def __init__(self, graph: Graph, usable: Mask | None = None) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        self._graph = graph
        branches = _branches(graph.automaton, np.flatnonzero(graph.kind >= TIMED))
        if usable is not None:
            branches = branches.where(usable[branches.choice])
        self._branches = branches
        self._start = offsets(np.bincount(branches.source, minlength=graph.states))
        # In this form, parallel branches stay apart, and their costs are not added up.
        matrix = csr_array((branches.cost, branches.target, self._start.astype(np.int32)), (graph.states,) * 2)
        self.cost, self._previous = dijkstra(matrix, indices=ROOT, return_predecessors=True)

    def cheapest_of(self, states: Mask) -> int | None:
        """The one of these states that has the cheapest path, or None if none has a path."""
        cost = np.where(states, self.cost, np.inf)
        return int(cost.argmin()) if cost.min() < np.inf else None

    def _rank(self, source: int, target: int) -> int:
        own = slice(self._start[source], self._start[source + 1])
        cost = np.where(self._branches.target[own] == target, self._branches.cost[own], np.inf)
        return int(self._branches.choice[own][cost.argmin()] - self._graph.arrays.automaton.first[source])

    def way_to(self, state: int) -> Way:
        states = [state]
        while self._previous[states[-1]] != ROOT:
            states.append(int(self._previous[states[-1]]))
        states.reverse()
        ranks = [self._rank(source, target) for source, target in pairwise(states)]
        return Way(self._graph.keys[states], np.array(ranks, np.int64))


class Search:
    """Explores from the initial states, up to the goal and the unsafe states.

    It ends at the first transition that has a fault, and keeps that. A fault in a condition is raised.
    """

    def __init__(
        self, model: ModelDefinition, goal: Expr, safe: Expr, most_states: int, labels: Sequence[Expr] = ()
    ) -> None:
        self._model = model
        self.generator = interruptible(lambda: NextStateGenerator(compile_model(model, goal, safe, labels)))
        self.graph = Graph(self.generator, model.initial, is_auxiliary=True)
        self._most_states = most_states // _COSTLY_SHARE if self.generator.is_costly else most_states
        self.fault: ModelFaultError | None = None

    @property
    def is_complete(self) -> bool:
        return not self.graph.fringe

    @property
    def has_met_the_goal(self) -> bool:
        return bool((self.graph.kind == GOAL).any())

    @property
    def instant_choices(self) -> Mask:
        automaton = self.graph.automaton
        is_instant = np.zeros(automaton.choices, bool)
        is_instant[choices_of(automaton, np.flatnonzero(automaton.kind == INSTANT))[0]] = True
        return is_instant

    @property
    def _state_limit(self) -> int:
        return int(self._most_states * min(1.0, _BRANCHES_PER_STATE / max(1.0, self.graph.branches_per_state)))

    @contextmanager
    def _keeping_a_fault(self) -> Iterator[None]:
        try:
            yield
        except ModelFaultError as fault:
            self.fault = fault

    def rounds(self) -> Iterator[None]:
        """Explores breadth-first, and pauses each time that the states have multiplied."""
        size = _FIRST_ROUND
        while True:
            with self._keeping_a_fault():
                self.graph.expand_breadth_first(min(size, self._state_limit))
            yield
            if self.fault or self.is_complete or self.graph.explored >= self._state_limit:
                return
            size *= _GROWTH

    def _distance_program(self, condition: Expr) -> NextStateGenerator:
        from subreach.explore.abstraction.distance import distances_to
        from subreach.explore.simulation.payoff import state_program

        distances = distances_to(condition) or [ex.ZERO]
        nearest = ex.expect(reduce(partial(ex.apply, "min"), distances), "real", "a distance")
        return NextStateGenerator(state_program(self._model, nearest))

    def dive(self, towards: Expr) -> Iterator[None]:
        """Goes deeper from the few fringe states that are nearest to a condition, and pauses at each depth.

        Of equally near states it takes the likeliest. Where they lead to nothing new, it starts again from the fringe.
        """
        graph = self.graph
        if self.fault or self.is_complete:
            return
        distance = interruptible(partial(self._distance_program, towards))
        cost = CheapestPaths(graph).cost
        explored_before = graph.explored
        candidates = np.zeros(0, np.int64)
        starts = 0
        for _ in range(_MOST_DEPTHS):
            if not len(candidates):
                candidates = np.flatnonzero(graph.kind == UNEXPLORED)
                starts += 1
            if self.is_complete or starts > _MOST_RESTARTS or graph.explored - explored_before >= self._state_limit:
                return
            order = np.lexsort((cost[candidates], _distances(distance, graph.keys[candidates])))
            beam = candidates[order[:_BEAM]]
            first_new = graph.states
            with self._keeping_a_fault():
                graph.expand(graph.keys[beam])
            if self.fault:
                return
            cost = enlarged(cost, first_new, graph.capacity)
            cost[first_new : graph.states] = np.inf
            branches = _branches(graph.automaton, beam)
            np.minimum.at(cost, branches.target, cost[branches.source] + branches.cost)
            candidates = first_new + np.flatnonzero(graph.kind[first_new:] == UNEXPLORED)
            yield

    def nearest_of(self, states: Mask, usable: Mask | None = None) -> int | None:
        """The one of these states that the fewest steps lead to, by the `usable` choices or by all.

        Ask this only before a dive, while the states are numbered breadth-first.
        """
        candidates = np.flatnonzero(states[ROOT + 1 :]) + ROOT + 1
        if usable is None or not len(candidates):
            return int(candidates[0]) if len(candidates) else None
        automaton = self.graph.automaton
        seen = {ROOT}
        queue = deque(seen)
        while queue:
            state = queue.popleft()
            if states[state] and state != ROOT:
                return state
            for choice in range(automaton.first[state], automaton.end[state]):
                if usable[choice]:
                    targets = automaton.target[automaton.branch_start[choice] : automaton.branch_start[choice + 1]]
                    new = [target for target in dict.fromkeys(targets.tolist()) if target not in seen]
                    seen.update(new)
                    queue.extend(new)
        return None
