"""The strategies that take states in the order in which they were found."""

from .interface import ExplorationRound, Round

_FIRST_ROUND_STATES = 50_000
_GROWTH = 8


def full(current: ExplorationRound) -> None:
    """Explores every state before the goal, or as many as the limit allows."""
    current.graph.expand_breadth_first(current.explored_limit)


def target_of_a_round(current: Round) -> int:
    return min(max(_FIRST_ROUND_STATES, _GROWTH * current.graph.explored), current.explored_limit)


def breadth_first_in_rounds(current: ExplorationRound) -> None:
    """Grows the explored set by a fixed factor, for a fringe whose value has no bound.

    Only the whole model then gives an answer. The rounds serve a run that is stopped before.
    """
    current.graph.expand_breadth_first(target_of_a_round(current))
