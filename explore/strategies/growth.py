"""How far a round of `auto` grows the explored set. These are estimates, and no bound depends on them."""

import math
from typing import NamedTuple

from subreach.solver.algorithms.hitting import FringeHits

from .interface import Round

FIRST_STATES = 100
LEAST_GROWTH = 1.5
FARTHEST_END = 16  # times the explored states: a model that ends later is not worth finishing
_USUAL_GROWTH = 4.0
_MOST_GROWTH = 7.0
_LEAST_BLIND_GROWTH = 3.0  # while the width to reach is only a guess
_COSTLY_ROUND = 20_000  # states
_LEAST_COSTLY_GROWTH = 1.2  # for rounds that are ten times as large
_TELLING_GAP = 0.7  # a wider one says nothing about how many states are needed
_WIDEST_GAP = 0.99  # keeps the logarithm of a gap away from 0
_LEAST_POWER = 0.2
_AIMED_SHARE = 0.4  # of the width, for the gap
_NODES_PER_STATE = 3  # a round explores at least one state for so many bounding nodes
_THICK_FRINGE = 0.4  # relative to the explored states
_STALLED_SHARE = 0.8  # of the last gap
_SMALL_GAP = 0.1  # of the value
_HOPELESS = 1000  # times the width: with so much mass on the fringe, a solve would not come close
_HOPELESS_MASS = 0.01  # the same, where the width is not known yet


class Target(NamedTuple):
    """The size that a round aims for."""

    explored: int
    should_close_the_gap: bool


class GraphSize(NamedTuple):
    explored: int
    fringe: int


def _closing_growth(current: Round, gap: float) -> float | None:
    """Returns the factor on the explored states that would close the gap, or None if that is out of reach.

    It assumes that log(gap) is proportional to a power of the states, and fits that power to the last two rounds.
    """
    explored = current.graph.explored
    last_explored = max(1, current.exploration.last_explored)
    last_gap = current.exploration.last_gap
    if not (0 < gap < min(last_gap, _TELLING_GAP) and last_explored < explored):
        return None
    gained = math.log(gap) / math.log(min(last_gap, _WIDEST_GAP))
    power = math.log(gained) / math.log(explored / last_explored)
    power = min(1.0, max(_LEAST_POWER, power))
    to_gain = math.log(min(gap, _AIMED_SHARE * current.aim)) / math.log(gap)
    needed: float = to_gain ** (1 / power)
    least = _LEAST_COSTLY_GROWTH if explored > 10 * _COSTLY_ROUND else LEAST_GROWTH
    if current.seeks_the_size:
        least = _LEAST_BLIND_GROWTH
    return max(least, needed) if needed <= _MOST_GROWTH else None


def target_after_a_solve(current: Round, gap: float) -> Target:
    """Returns how many states should be explored at the next solve, from the exploration gap of the last."""
    closing = _closing_growth(current, gap)
    wanted = max(FIRST_STATES, math.ceil(current.graph.explored * (closing or _USUAL_GROWTH)))
    # While the abstraction takes most of a solve's time, small rounds would only repeat that.
    wanted = max(wanted, len(current.guide.promise) // _NODES_PER_STATE)
    return Target(min(wanted, current.explored_limit), should_close_the_gap=closing is not None)


def ends_within_a_round(current: Round, target: Target) -> bool:
    """Tells whether the ranges of the variables leave room for no more than one usual round beyond a costly one.

    The whole model needs only one of the two sub-models, so its solve then takes hardly longer than this round's.
    """
    layout = current.graph.generator.program.layout
    most = min(_USUAL_GROWTH * target.explored, current.explored_limit)
    return current.graph.explored > _COSTLY_ROUND and layout.most_states <= most


def is_small(gap: float, size: float) -> bool:
    """Tells whether a gap is small beside a value of this size."""
    return gap < _SMALL_GAP * size


def has_stalled(current: Round, gap: float, size: float) -> bool:
    """Tells whether the last round has hardly narrowed a gap that is already small beside the value, of this size.

    The estimates of where the fringe matters are then wrong, as they are for runs that must be unusually fast. In a
    costly round that follows a guide, a wider gap counts too: it lies behind the choices that the guide passes over.
    """
    is_costly_and_guided = current.is_guided and current.graph.explored > _COSTLY_ROUND
    counts = gap < _TELLING_GAP if is_costly_and_guided else is_small(gap, size)
    return counts and gap > _STALLED_SHARE * current.exploration.last_gap


def is_better_finished(current: Round, before: GraphSize, remaining: FringeHits) -> bool:
    """Tells whether the fringe still holds far too much mass, while its share of the states falls towards an early end.

    A thin fringe says nothing: with few dimensions, its share falls as fast in a model that has no end.
    """
    explored = current.graph.explored
    fringe = current.graph.fringe
    if current.is_guided or not fringe:
        return False
    if not (explored > _COSTLY_ROUND and 0 < before.explored < explored):
        return False
    share = fringe / explored
    fall_per_log_growth = (before.fringe / before.explored - share) / math.log(explored / before.explored)
    ends_soon = _THICK_FRINGE < share < fall_per_log_growth * math.log(FARTHEST_END)
    hopeless = _HOPELESS * current.aim
    if current.seeks_the_size:
        hopeless = min(hopeless, _HOPELESS_MASS)
    return bool(ends_soon and remaining.probability.sum() > hopeless)
