"""Bounds a reward that is a weighted sum of counters, such as a holding cost, one term at a time.

Take a counter's value, counted from 1, as a distance, and no state as a goal. Steps 2 and 3 of `upper` then show that a
run keeps its distance at or above the bound of its class on a grid, and those of `lower` that it keeps it at or below
that on a ladder. Neither abstraction ends anywhere: standing still is one more choice, and beyond the ladder the
counter has its largest value for ever. Time passes in both and in the model, since no instant commands may lead around
a cycle of controls.

Let each class earn its bound. Then the least expected reward on the grid, and the greatest on the ladder, enclose that
of the counter under every scheduler, at a time and up to a time. Expectations add up. What else the reward has, such as
a reward for transitions, counts by its range.

Each term has a scheduler of its own. So the sum is exact for queues that do not compete, and wide for those that do.
It is taken for the initial states alone, where it narrows the answer.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subreach.model.definition import ModelDefinition
from subreach.model.language import expressions as ex
from subreach.model.language.measures import RewardAt, RewardUpTo
from subreach.model.language.rewards import EXIT, NOTHING, TIME, total
from subreach.model.rows import ABSORBING, GOAL, INSTANT
from subreach.solver.interface import Bounds, Query
from subreach.solver.stages.chain import StageChain
from subreach.solver.stages.earnings import Earnings
from subreach.solver.stages.explored import Explored
from subreach.solver.stages.starts import Starts
from subreach.solver.submodel.automaton import ROOT, choices_of
from subreach.solver.submodel.matrix import ROUNDING_UNIT

from .classes import Blueprint
from .grid import Grid, Ladder
from .lower import has_instant_cycle, with_standing_still
from .progress import ProgressModel, Start
from .reward_range import reward_rate_range, state_reward_range
from .rough_values import SUMMED_RATES_ROUNDINGS
from .views import Optimistic, Pessimistic

MOST_VALUES = 2_000  # of a counter, that are told apart
_MOST_TERMS = 64
_MOST_NODES = 1_000  # of a reward that is taken apart
_LARGEST_WEIGHT = 1e50  # keeps the model's own arithmetic away from overflow and underflow
_MOST_WORK = 3e8  # states times jumps, of all terms together
_COARSE = 1e-3  # of a term's range: the precision that shows whether a finer one is of use


class Terms(NamedTuple):
    """A state's reward is the sum of each counter times its weight, and of the other terms."""

    counters: Sequence[ex.Expr]
    weights: Sequence[float]
    others: Sequence[ex.Expr]

    @property
    def distances(self) -> list[ex.Expr]:
        """Each counter, counted from 1."""
        return [ex.apply("+", counter, ex.const(1 - counter.low)) for counter in self.counters]


def terms_of(measure: RewardAt | RewardUpTo) -> Terms | None:
    """Takes the reward of a state apart. Returns None if it has no counter, or earns in other ways than over time."""
    reward = measure.reward
    if isinstance(measure, RewardUpTo) and (EXIT in reward.accumulates or TIME not in reward.accumulates):
        return None
    counters: list[ex.Expr] = []
    weights = []
    others = []
    pending = [(reward.of_state or NOTHING, 1.0)]
    for term, weight in pending:
        if len(pending) > _MOST_NODES or not 1 / _LARGEST_WEIGHT < abs(weight) < _LARGEST_WEIGHT:
            return None
        if term.op == "real":
            pending.append((term.args[0], weight))
        elif term.op in ("+", "-"):
            pending += [(term.args[0], weight), (term.args[1], weight if term.op == "+" else -weight)]
        elif term.op == "*" and any(factor.is_constant for factor in term.args):
            constant, factor = sorted(term.args, key=lambda factor: not factor.is_constant)
            pending.append((factor, weight * constant.value))
        elif term.op == "/" and term.args[1].is_constant and term.args[1].value:
            pending.append((term.args[0], weight / term.args[1].value))
        elif term.op == "var" and term.type == "int" and not term.value.transient and term.high - term.low < 2**52:
            counters.append(term)
            weights.append(weight)
        else:
            others.append(ex.apply("*", ex.const(weight), term))
    return Terms(counters, weights, others) if 0 < len(counters) <= _MOST_TERMS else None


class _Side(NamedTuple):
    """One abstraction of one counter."""

    blueprint: Blueprint
    grid: Grid | Ladder
    distance: int
    span: int  # the counter's greatest value minus its least


def _stages(side: _Side, starts: Sequence[Start], measure: RewardAt | RewardUpTo) -> StageChain:
    """Returns the stages for a reward that is the counter's bound minus its least value."""
    from subreach.solver.stages import builders  # it loads every kind of stage

    is_ladder = isinstance(side.grid, Ladder)
    points = np.array([start.distances[side.distance] - 1 for start in starts])
    controls = np.array([start.control for start in starts])
    automaton = side.blueprint.automaton_from(side.grid, np.minimum(points, side.grid.points - 1), controls)
    automaton.kind[automaton.kind == GOAL] = ABSORBING  # no state has a distance of 0
    order = np.arange(len(automaton.kind), dtype=np.int32)
    explored = Explored(automaton, order, maximise=is_ladder, semantics="late", starts=Starts(np.array([ROOT])))
    of_state = side.blueprint.point_of_states(side.grid, out_of_reach=side.span).astype(float)
    if isinstance(measure, RewardAt):
        return builders.reward_at(explored, of_state, measure.end, Bounds(0.0, side.span))
    waiting = np.flatnonzero(automaton.kind != INSTANT)
    choices, counts = choices_of(automaton, waiting)
    earnings = Earnings(np.zeros(automaton.choices), np.zeros(automaton.choices))
    earnings.net[choices] = np.repeat(of_state[waiting], counts)
    return builders.reward_up_to(explored, earnings, of_state, measure.end, Bounds(0.0, 2 * side.span * measure.end))


def _sides(progress: ProgressModel, terms: Terms) -> list[tuple[_Side, _Side]]:
    """Returns the abstractions that bound each counter from below and from above."""
    moves = with_standing_still(progress)
    pairs = []
    for distance, counter in enumerate(terms.counters):
        span = counter.high - counter.low
        depth = min(span + 1, MOST_VALUES)
        below = _Side(Blueprint(moves, Optimistic((distance,)), earns=True), Grid(1, depth, lead=0), distance, span)
        above = _Side(Blueprint(moves, Pessimistic(distance), earns=True), Ladder(depth), distance, span)
        pairs.append((below, above))
    return pairs


def _range_of_the_rest(model: ModelDefinition, measure: RewardAt | RewardUpTo, terms: Terms) -> Bounds:
    """Returns what a state earns beside its counters: at a time, or per unit of time."""
    rest = replace(measure.reward, of_state=total(terms.others))
    return Bounds(*(state_reward_range if isinstance(measure, RewardAt) else reward_rate_range)(model, rest))


def sum_over_terms(
    model: ModelDefinition,
    measure: RewardAt | RewardUpTo,
    terms: Terms,
    progress: ProgressModel,
    starts: Sequence[Start],
    query: Query,
) -> Bounds | None:
    """Returns bounds on the value of every initial state under every scheduler, or None if they cost too much."""
    rest = _range_of_the_rest(model, measure, terms)
    is_beyond_the_ladder = any(max(start.distances) > MOST_VALUES for start in starts)
    if has_instant_cycle(progress) or is_beyond_the_ladder or not math.isfinite(rest.width):
        return None
    pairs = _sides(progress, terms)
    sides = [side for pair in pairs for side in pair]
    jumps = 1 + measure.end * max(side.blueprint.largest_rate for side in sides)
    if jumps * sum(side.grid.points * side.blueprint.slots for side in sides) > _MOST_WORK:
        return None
    time = 1.0 if isinstance(measure, RewardAt) else measure.end
    counters = list(zip(terms.weights, terms.counters, strict=True))
    at_least_values = math.fsum(weight * counter.low for weight, counter in counters)
    size = rest.width + sum(abs(weight) * (abs(counter.low) + abs(counter.high)) for weight, counter in counters)
    size += sum(
        Bounds(*state_reward_range(model, replace(measure.reward, of_state=term))).width for term in terms.others
    )
    # The abstraction's rates are rounded, which changes each jump's probabilities, and so are the sums of the terms.
    rounding = 4 * (SUMMED_RATES_ROUNDINGS * jumps + _MOST_NODES) * ROUNDING_UNIT * size * time
    chains = [(_stages(below, starts, measure), _stages(above, starts, measure)) for below, above in pairs]

    def added_up(precision: float) -> tuple[Bounds, float]:
        """Returns the bounds, and the part of their width that is the solver's error."""
        lower = time * (at_least_values + rest.lower) - rounding
        upper = time * (at_least_values + rest.upper) + rounding
        error = 0.0
        each = replace(query, precision=precision, final_precision=precision, scale=time * MOST_VALUES)
        for weight, pair in zip(terms.weights, chains, strict=True):
            below, above = (chain.solve(each).solution.interval for chain in pair)
            least, most = sorted((weight * below.lower, weight * above.upper))
            lower += least
            upper += most
            error += abs(weight) * (below.width + above.width)
        return Bounds(lower, upper), error

    fine = query.precision / (4 * sum(map(abs, terms.weights)))
    coarse = _COARSE * time * max(side.grid.points for side in sides)
    bounds, error = added_up(max(coarse, fine))
    may_be_narrow_enough = bounds.width - error <= query.precision < bounds.width
    if may_be_narrow_enough and coarse > fine:
        bounds, _ = added_up(fine)
    return bounds if math.isfinite(bounds.width) else None
