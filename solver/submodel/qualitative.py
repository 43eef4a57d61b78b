"""What the graph alone shows: which states are worth exactly 0, and whether the value is 0, 1 or in between.

A state is *alive* if it is a goal, is on the fringe, or leads to a state that is alive: by some choice for a
maximum, by every choice for a minimum. From any other state the best scheduler reaches neither.

A state that waits may wait beyond any time bound, so the value is 1 only if instant states alone lead to the goal
for certain. Once their end components are resolved, that fails exactly if a dead end can be reached.
"""

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, TIMED, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Mask
from subreach.runtime.jit import inline, kernel
from subreach.solver.interface import Bounds

from .automaton import ROOT, Automaton, without_time
from .components import strong_components
from .end_components import find_end_components

_PASSES = 6
IN_BETWEEN = 0.5  # stands for any value other than 0 and 1


@inline
def _first_choice(automaton: Automaton, alive: Mask, state: int, leading_on: bool) -> int:
    """The rank of the first choice that leads to a live state, or of the first that does not; else -1."""
    for choice in range(automaton.first[state], automaton.end[state]):
        found = False
        for branch in range(automaton.branch_start[choice], automaton.branch_start[choice + 1]):
            if alive[automaton.target[branch]]:
                found = True
                break
        if found == leading_on:
            return choice - int(automaton.first[state])
    return -1


@inline
def _revives(automaton: Automaton, alive: Mask, state: int, maximise: bool) -> bool:
    return (_first_choice(automaton, alive, state, maximise) >= 0) == maximise


@kernel
def _spread(automaton: Automaton, alive: Mask, maximise: bool) -> None:
    kind, first, end, branch_start, target, _ = automaton
    doubtful, count = np.empty(len(kind), np.int32), 0
    for state in range(len(kind)):
        doubtful[count] = state
        count += kind[state] >= TIMED
    # Passes in turn backward and forward settle most states, so only the rest pay for a list of predecessors.
    for turn in range(_PASSES):
        for i in range(count):
            state = doubtful[i if turn % 2 else count - 1 - i]
            alive[state] = _revives(automaton, alive, state, maximise)
        before, count = count, 0
        for state in doubtful[:before]:
            doubtful[count] = state
            count += not alive[state]
        if count == before:
            return
    start = np.zeros(len(kind) + 2, np.int64)
    for state in doubtful[:count]:
        for branch in range(branch_start[first[state]], branch_start[end[state]]):
            start[target[branch] + 2] += not alive[target[branch]]
    for i in range(len(kind)):
        start[i + 2] += start[i + 1]
    predecessor = np.empty(start[-1], np.int32)
    for state in doubtful[:count]:
        for branch in range(branch_start[first[state]], branch_start[end[state]]):
            if not alive[target[branch]]:
                predecessor[start[target[branch] + 1]] = state
                start[target[branch] + 1] += 1
    revived, pending = np.empty(count, np.int32), 0
    for state in doubtful[:count]:
        if _revives(automaton, alive, state, maximise):
            alive[state], revived[pending] = True, state
            pending += 1
    while pending:
        pending -= 1
        for state in predecessor[start[revived[pending]] : start[revived[pending] + 1]]:
            if not alive[state] and _revives(automaton, alive, state, maximise):
                alive[state], revived[pending] = True, state
                pending += 1


@kernel
def _avoiding(automaton: Automaton, alive: Mask, states: Indices, ranks: Indices) -> None:
    for i in range(len(states)):
        ranks[i] = _first_choice(automaton, alive, states[i], False)


def prune(automaton: Automaton, maximise: bool) -> tuple[Automaton, Array, Array]:
    """The automaton with those states made absorbing, the ones of them with a choice, and a choice worth 0."""
    alive = automaton.kind < ABSORBING
    _spread(automaton, alive, maximise)
    dead = np.flatnonzero(~alive & (automaton.kind > TIMED))
    ranks = np.zeros(len(dead), np.int32)
    if not maximise and len(dead):
        _avoiding(automaton, alive, dead, ranks)
    return automaton._replace(kind=np.where(alive, automaton.kind, np.int8(ABSORBING))), dead, ranks


def _leads_to(automaton: Automaton, kinds: tuple[int, ...], by_some_choice: bool) -> bool:
    """Whether the root reaches a state of these kinds with a positive probability, by some choices or by all."""
    alive = np.isin(automaton.kind, kinds)
    _spread(automaton, alive, by_some_choice)
    return bool(alive[ROOT])


def qualitative_bounds(automaton: Automaton, maximise: bool, time_bound: float) -> Bounds:
    """The values of the lower and the upper sub-model, each as 0, IN_BETWEEN or 1."""
    at_once = without_time(automaton)
    in_time = automaton if time_bound > 0 else at_once
    if cycles := find_end_components(at_once, strong_components(at_once)):
        at_once = cycles.merged() if maximise else cycles.as_traps()[0]

    def value(won: tuple[int, ...], lost: tuple[int, ...]) -> float:
        if not _leads_to(in_time, won, maximise):
            return 0.0
        return IN_BETWEEN if _leads_to(at_once, lost, not maximise) else 1.0

    return Bounds(value((GOAL,), (ABSORBING, UNEXPLORED)), value((GOAL, UNEXPLORED), (ABSORBING,)))
