"""Finds a state that shows how a goal is missed.

Every unexplored state is taken to lead to the goal. So what is found holds for the whole model, however little of it
the search has seen.
"""

from typing import Literal, NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, TIMED
from subreach.runtime.arrays import Indices, Mask
from subreach.solver.submodel.automaton import ROOT, Automaton, choices_of
from subreach.solver.submodel.qualitative import can_reach

from .search import Search


class Miss(NamedTuple):
    """A reachable state from which the goal is missed."""

    # Nothing can happen in a deadlock. No path leads from a trap to the goal. A choice begins a way to avoid it.
    kind: Literal["deadlock", "trap", "choice"]
    state: int
    usable: Mask | None  # the choices that lead there, if not all may
    action: str = ""  # of a choice


def _may_reach_the_goal(automaton: Automaton, *, by_some_choice: bool) -> Mask:
    return can_reach(automaton, automaton.kind < ABSORBING, by_some_choice=by_some_choice)


def _choices_towards(automaton: Automaton, states: Mask) -> Mask:
    """Marks the choices that have a branch to one of these states."""
    leading = np.concatenate([[0], np.cumsum(states[automaton.target])])
    marked: Mask = np.diff(leading[automaton.branch_start]) > 0
    return marked


def _owners(automaton: Automaton) -> Indices:
    """The state of each choice."""
    states = np.flatnonzero(automaton.kind >= TIMED)
    choices, counts = choices_of(automaton, states)
    owner = np.zeros(automaton.choices, np.int64)
    owner[choices] = np.repeat(states, counts)
    return owner


def is_out_of_reach(search: Search) -> bool:
    """Whether the search has shown that no path leads to the goal."""
    return search.is_complete and not search.has_met_the_goal


def dead_end(search: Search, *, despite_trying: bool) -> Miss | None:
    """A deadlock, or else a trap. With `despite_trying`, no choice on the way gives the goal up needlessly."""
    automaton = search.graph.automaton
    has_hope = _may_reach_the_goal(automaton, by_some_choice=True)
    if has_hope.all():
        return None
    usable = _choices_towards(automaton, has_hope) | ~has_hope[_owners(automaton)] if despite_trying else None
    deadlock = search.nearest_of(automaton.kind == ABSORBING, usable)
    if deadlock is not None:
        return Miss("deadlock", deadlock, usable)
    trap = search.nearest_of(~has_hope, usable)
    return None if trap is None else Miss("trap", trap, usable)


def avoiding_choice(search: Search, *, from_the_start: bool) -> Miss | None:
    """A choice after which a scheduler can avoid the goal for certain, in a state that has other choices too.

    With `from_the_start`, the choices on the way to that state avoid the goal as well.
    """
    automaton = search.graph.automaton
    is_exposed = _may_reach_the_goal(automaton, by_some_choice=False)
    if is_exposed[ROOT] and from_the_start:
        return None
    is_risky = _choices_towards(automaton, is_exposed)
    has_risky_choice = np.bincount(_owners(automaton)[is_risky], minlength=len(is_exposed)) > 0
    usable = ~is_risky if from_the_start else None
    state = search.nearest_of(has_risky_choice & ~is_exposed, usable)
    if state is None:
        return None
    rank = is_risky[automaton.first[state] : automaton.end[state]].argmin()
    action = search.graph.actions(np.array([state]), np.array([rank])).item()
    return Miss("choice", state, usable, search.generator.program.action_names[action])


def first_miss(search: Search, *, under_every_scheduler: bool) -> Miss | None:
    """Searches until it can show how the goal is missed with a positive probability."""
    for _ in search.rounds():
        miss = dead_end(search, despite_trying=under_every_scheduler)
        if miss is None and not under_every_scheduler:
            miss = avoiding_choice(search, from_the_start=False)
        if miss:
            return miss
    return None
