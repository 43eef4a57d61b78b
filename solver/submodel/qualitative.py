"""What the graph alone shows: which states are worth exactly 0, and whether the value is 0, 1 or in between.

A state is *alive* if it is a goal, is on the fringe, or leads to a state that is alive: by some choice for a
maximum, by every choice for a minimum. From any other state the best scheduler reaches neither.

A state that waits may wait beyond any time bound, so the value is 1 only if instant states alone lead to the goal
for certain. Once their end components are resolved, that fails exactly if a dead end can be reached.
"""

from typing import NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, CONTROLLED, GOAL, TIMED
from subreach.runtime.arrays import Indices, Mask, Values
from subreach.runtime.jit import inline, kernel
from subreach.solver.interface import Bounds

from .automaton import ROOT, Automaton, branches_of, choices_of, with_fringe_as, with_kind, without_time
from .border import Border, holds_anywhere
from .quotient import resolve_end_components

_SWEEPS = 6
_NO_RANK = -1
IN_BETWEEN = 0.5  # stands for any value other than 0 and 1


@inline
def _leads_to_life(automaton: Automaton, alive: Mask, choice: int) -> bool:
    for branch in range(automaton.branch_start[choice], automaton.branch_start[choice + 1]):
        if alive[automaton.target[branch]]:
            return True
    return False


@inline
def _revives(automaton: Automaton, alive: Mask, state: int, by_some_choice: bool) -> bool:
    """Tells whether some choice of the state leads to a live one, or else whether every choice does."""
    for choice in range(automaton.first[state], automaton.end[state]):
        if _leads_to_life(automaton, alive, choice) == by_some_choice:
            return by_some_choice
    return not by_some_choice


@kernel
def _list_moving_states(automaton: Automaton, states: Indices) -> int:
    """Writes the states that have choices, and returns how many they are."""
    count = 0
    for state in range(len(automaton.kind)):
        states[count] = state
        count += 1 if automaton.kind[state] >= TIMED else 0
    return count


@kernel
def _sweep(automaton: Automaton, alive: Mask, doubtful: Indices, by_some_choice: bool, backward: bool) -> int:
    """Looks once at each doubtful state. Moves those that are still not alive to the front, and returns their count."""
    for step in range(len(doubtful)):
        state = doubtful[len(doubtful) - 1 - step if backward else step]
        alive[state] = _revives(automaton, alive, state, by_some_choice)
    count = 0
    for state in doubtful:
        doubtful[count] = state
        count += 0 if alive[state] else 1
    return count


@kernel
def _search_backward(automaton: Automaton, alive: Mask, doubtful: Indices, by_some_choice: bool) -> None:
    """Settles the doubtful states, by looking at each again whenever one of its successors has come alive."""
    kind, first, end, branch_start, target, _ = automaton

    # A counting sort of their branches by target. It leaves the predecessors of s from start[s] to start[s + 1] - 1.
    start = np.zeros(len(kind) + 2, np.int64)
    for state in doubtful:
        for branch in range(branch_start[first[state]], branch_start[end[state]]):
            if not alive[target[branch]]:
                start[target[branch] + 2] += 1
    for i in range(len(kind)):
        start[i + 2] += start[i + 1]
    predecessor = np.empty(start[-1], np.int32)
    for state in doubtful:
        for branch in range(branch_start[first[state]], branch_start[end[state]]):
            if not alive[target[branch]]:
                predecessor[start[target[branch] + 1]] = state
                start[target[branch] + 1] += 1

    stack = np.empty(len(doubtful), np.int32)  # of revived states whose predecessors are still to be looked at
    stack_size = 0
    for state in doubtful:
        if _revives(automaton, alive, state, by_some_choice):
            alive[state] = True
            stack[stack_size] = state
            stack_size += 1
    while stack_size:
        stack_size -= 1
        revived = stack[stack_size]
        for state in predecessor[start[revived] : start[revived + 1]]:
            if not alive[state] and _revives(automaton, alive, state, by_some_choice):
                alive[state] = True
                stack[stack_size] = state
                stack_size += 1


@kernel
def _write_avoiding_ranks(automaton: Automaton, alive: Mask, states: Indices, ranks: Indices) -> None:
    """Finds each state's first choice that leads to no live state."""
    for i in range(len(states)):
        first = automaton.first[states[i]]
        ranks[i] = _NO_RANK
        for choice in range(first, automaton.end[states[i]]):
            if not _leads_to_life(automaton, alive, choice):
                ranks[i] = choice - first
                break


def _moving_states(automaton: Automaton, as_found: Indices | None) -> Indices:
    """Lists the states that have choices, in the order in which they were found. Added states come last."""
    if as_found is None:
        states = np.empty(len(automaton.kind), np.int32)
        return states[: _list_moving_states(automaton, states)]
    all_states = np.append(as_found, np.arange(len(as_found), len(automaton.kind), dtype=np.int32))
    moving: Indices = all_states[(automaton.kind >= TIMED)[all_states]]
    return moving


def can_reach(automaton: Automaton, ends: Mask, *, by_some_choice: bool, as_found: Indices | None = None) -> Mask:
    """Tells whether each state reaches one of `ends` with a positive probability, by some choices or by all.

    It is fastest in the order in which the states were found. `as_found` gives that, if they are numbered otherwise.
    """
    automaton = with_kind(automaton, ends, GOAL)
    alive = ends.copy()
    doubtful = _moving_states(automaton, as_found)
    # Sweeps in turn backward and forward settle most states, so only the rest pay for a list of predecessors.
    for sweep in range(_SWEEPS):
        backward = sweep % 2 == 0
        left = _sweep(automaton, alive, doubtful, by_some_choice, backward)
        if left == len(doubtful):
            return alive
        doubtful = doubtful[:left]
    _search_backward(automaton, alive, doubtful, by_some_choice)
    return alive


class Ways(NamedTuple):
    """Shortest ways, by state. Each entry is negative where there is no way."""

    following: Indices  # the next state on a shortest way
    end: Indices  # where that way ends


def shortest_ways(automaton: Automaton, ends: Mask) -> Ways:
    """Finds each state's shortest way to one of `ends`, by any choices."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    moving = np.flatnonzero(automaton.kind >= TIMED)
    choices, counts = choices_of(automaton, moving)
    branches, widths = branches_of(automaton, choices)
    source = np.repeat(np.repeat(moving, counts), widths).astype(np.int32)
    backward = csr_array((np.ones(len(source)), (automaton.target[branches], source)), (len(ends), len(ends)))
    _, following, end = dijkstra(
        backward, indices=np.flatnonzero(ends), unweighted=True, min_only=True, return_predecessors=True
    )
    return Ways(following, end)


def ranks_towards_a_dead_end(automaton: Automaton, states: Indices) -> Indices:
    """Gives each state a choice that begins a shortest way to an absorbing one."""
    ranks = np.zeros(len(states), np.int32)
    choices, counts = choices_of(automaton, states)
    if len(choices) == len(states):  # none has more than one
        return ranks
    following = shortest_ways(automaton, automaton.kind == ABSORBING).following
    branches, widths = branches_of(automaton, choices)
    owner = np.repeat(np.arange(len(states)), counts)  # by choice, as a position among `states`
    is_on_the_way = automaton.target[branches] == np.repeat(following[states[owner]], widths)
    leading = np.repeat(np.arange(len(choices)), widths)[is_on_the_way]
    ranks[owner[leading]] = choices[leading] - automaton.first[states[owner[leading]]]
    return ranks


class Pruned(NamedTuple):
    """An automaton in which the states that are not alive are absorbing."""

    automaton: Automaton
    states: Indices  # those of them that had a choice
    ranks: Indices  # for each, a choice that is worth 0


def _can_reach_in_any_part(automaton: Automaton, ends: Mask, border: Border | None, *, by_some_choice: bool) -> Mask:
    """Does what `can_reach` does, for all parts together. Each searches on from the ghosts that have come alive."""
    as_found = border.as_found if border else None
    alive = can_reach(automaton, ends, by_some_choice=by_some_choice, as_found=as_found)
    while border:
        as_numbers = alive.astype(float).reshape(-1, 1)
        border.pull(as_numbers)
        told = as_numbers[:, 0] > 0
        if not holds_anywhere(border, (told != alive).any()):
            break
        alive = can_reach(automaton, told, by_some_choice=by_some_choice, as_found=as_found)
    return alive


def prune(automaton: Automaton, maximise: bool, valued: Mask | None = None, border: Border | None = None) -> Pruned:
    """Makes the states absorbing that are not alive. The `valued` ones are alive in any case; no ghost is one."""
    ends = automaton.kind < ABSORBING  # the goals and the fringe
    if valued is not None:
        ends |= valued
    alive = _can_reach_in_any_part(automaton, ends, border, by_some_choice=maximise)
    deciding = np.flatnonzero(~alive & (automaton.kind > TIMED))
    ranks = np.zeros(len(deciding), np.int32)  # for a maximum, all their choices are worth 0
    if not maximise and len(deciding):
        _write_avoiding_ranks(automaton, alive, deciding, ranks)
    return Pruned(with_kind(automaton, ~alive, ABSORBING), deciding, ranks)


def qualitative_values(automaton: Automaton, *, maximise: bool, at_end: Values | float, time_passes: bool) -> Values:
    """Returns each state's value as 0, IN_BETWEEN or 1, from those of the waiting states at the time bound.

    No state may be unexplored.
    """
    waits = np.isin(automaton.kind, (TIMED, CONTROLLED))
    if not time_passes:
        automaton = without_time(automaton)
    automaton = resolve_end_components(automaton, maximise=maximise).automaton
    wins = (automaton.kind == GOAL) | (waits & (at_end > 0))
    loses = np.where(waits, at_end < 1, automaton.kind == ABSORBING)
    may_win = can_reach(automaton, wins, by_some_choice=maximise)
    may_lose = can_reach(automaton, loses, by_some_choice=not maximise)
    values = np.where(may_lose, IN_BETWEEN, 1.0)
    values[~may_win] = 0.0
    return values


def qualitative_bounds(automaton: Automaton, maximise: bool, time_bound: float) -> Bounds:
    """Returns the values of the lower and the upper sub-model of time-bounded reachability, as 0, IN_BETWEEN or 1."""

    def value_with_fringe_as(kind: int) -> float:
        submodel = with_fringe_as(automaton, kind)
        return float(qualitative_values(submodel, maximise=maximise, at_end=0.0, time_passes=time_bound > 0)[ROOT])

    return Bounds(value_with_fringe_as(ABSORBING), value_with_fringe_as(GOAL))
