"""The default strategy. A round takes four steps:

1. Rank the fringe by how likely the optimistic scheduler is to hit each state, times the gap between its bounds.
2. Pick how many states the next solve should have (`growth`).
3. Expand most of them best-first.
4. Find the rest with simulated runs from the fringe that remains, or finish a model that is running out.

A model that is known to end soon is finished at once. A round that follows a stalled one also explores without those
estimates.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from subreach.explore.abstraction.guide import gaps_of, no_guide
from subreach.explore.best_first import BestFirst
from subreach.model.rows import UNEXPLORED
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.solved import Solved

from .growth import (
    FARTHEST_END,
    FIRST_STATES,
    LEAST_GROWTH,
    GraphSize,
    Target,
    ends_within_a_round,
    has_stalled,
    is_better_finished,
    is_small,
    target_after_a_solve,
)
from .interface import ExplorationRound, Round, evenly_at_time_0

AnyRound = TypeVar("AnyRound", bound=Round)

# Mass for the choices not taken. Without it the optimistic scheduler meets their fringes one round at a time.
_OFF_POLICY_SHARE = 0.1
_MOST_POOR_ROUNDS = 2
_IGNORED_SHARE = 0.1  # of the width, and of the mass: what the fringe states that are passed over may hold
_SAMPLED_SHARE = 1 / 16  # of a round's new states; expanding best-first is cheaper for the rest
_STALLED_GROWTH = 1.2
_AMPLE_TIME = 4.0  # times the time bound
_THIN_FRINGE = 0.03  # relative to the explored states
_RUNNING_OUT = 0.4  # a fringe that has fallen to this share is followed however far the end is
_LEAST_BATCH_SHARE = 0.01  # of the explored states
_FRINGE_RUN_STEPS = 48
_LEAST_STATES_PER_RUN = 8.0


def auto(current: ExplorationRound) -> None:
    """Explores the states that are likely to matter most."""
    solved = current.solved
    if solved is None:
        _first_round(current)
        return
    gap = solved.solution.exploration_gap
    current = with_a_guide_that_helps(current, gap)
    target = target_after_a_solve(current, gap)
    if ends_within_a_round(current, target):
        current.graph.expand_breadth_first(current.explored_limit)
        return
    hits = _ranked_fringe(current, solved)
    size = solved.solution.interval.least_size
    is_stalled = has_stalled(current, gap, size)
    explored_before = current.graph.explored
    current.exploration.last_explored = explored_before
    current.exploration.last_gap = gap
    _grow(current, hits, target)
    if not is_stalled:
        return
    limit = min(current.graph.explored + explored_before, current.explored_limit)
    if current.is_guided and is_small(gap, size):
        _follow_fast_runs(current, limit)
    else:
        current.graph.expand_breadth_first(limit)


def _follow_fast_runs(current: ExplorationRound, explored_limit: int) -> None:
    """Explores the likeliest ways from the start, with no guide and as if there were ample time.

    A rare goal may be reached only by runs that are unusually fast. The estimates know only the mean time at which a
    state is hit, and so the guide gives no weight to the later part of those runs.
    """
    graph = current.graph
    starts = evenly_at_time_0(graph.initial_states)
    ample_time = _AMPLE_TIME * current.time_bound
    search = BestFirst(graph, starts, ample_time, no_guide(graph.generator.words), passes_explored=True)
    search.expand(explored_limit)


def _first_round(current: ExplorationRound) -> None:
    initial = current.graph.initial_states
    hits = evenly_at_time_0(initial[current.graph.kind[initial] == UNEXPLORED])
    wanted = min(FIRST_STATES + len(initial), current.explored_limit)
    _grow(current, hits, Target(wanted, should_close_the_gap=False))


def with_a_guide_that_helps(current: AnyRound, gap: float) -> AnyRound:
    """Counts the rounds in which the guide's choices led nowhere, and stops following them after too many."""
    exploration = current.exploration
    found_few = current.graph.explored < LEAST_GROWTH * exploration.last_explored
    gained_little = gap > exploration.last_gap / 10
    if current.is_guided and found_few and gained_little:
        exploration.poor_rounds += 1
    if exploration.poor_rounds < _MOST_POOR_ROUNDS:
        return current
    return replace(current, guide=current.guide._replace(sign=0.0))


def off_policy_share(current: Round) -> float:
    """Says how much mass the choices get that the optimistic scheduler does not take."""
    return 0.0 if current.is_guided and current.guide.sign != 0 else _OFF_POLICY_SHARE


def _ranked_fringe(current: ExplorationRound, solved: Solved) -> FringeHits:
    """Returns the fringe states with their masses: the probability of hitting each, times its gap."""
    hits = solved.fringe_hits(off_policy_share(current))
    if not current.is_guided:
        return hits
    graph = current.graph
    follows_the_guide = current.guide.sign != 0
    time_left = 1 - hits.time / current.time_bound
    gaps = gaps_of(graph.generator.frame, current.guide, graph.keys, hits.state, time_left)
    hits = hits._replace(probability=hits.probability * gaps)
    if not follows_the_guide:
        return hits
    gap = max(solved.solution.exploration_gap, current.aim)
    return _without_the_lightest(hits, share=min(_IGNORED_SHARE, _IGNORED_SHARE * current.aim / gap))


def _without_the_lightest(hits: FringeHits, share: float) -> FringeHits:
    """Drops the states of least mass that together hold less than this share of it."""
    by_mass = np.argsort(hits.probability, kind="stable")
    cumulative = np.cumsum(hits.probability[by_mass])
    kept = np.sort(by_mass[cumulative >= cumulative[-1] * share])
    return FringeHits(hits.state[kept], hits.probability[kept], hits.time[kept])


def _grow(current: ExplorationRound, hits: FringeHits, target: Target) -> None:
    """Explores from these fringe states towards the target: best-first, and then by simulation."""
    graph = current.graph
    before = GraphSize(graph.explored, graph.fringe)
    to_sample = int((target.explored - graph.explored) * _SAMPLED_SHARE)
    best_first_limit = target.explored - to_sample

    search = BestFirst(graph, hits, current.time_bound, current.guide)
    search.expand((graph.explored + 3 * best_first_limit) // 4)
    fringe_at_three_quarters = graph.fringe
    search.expand(best_first_limit)

    least_explored = min(best_first_limit, int(_STALLED_GROWTH * before.explored))
    if current.is_guided and graph.fringe and graph.explored < least_explored:
        # The search has stalled at explored states, so pass the mass on through them. Otherwise each unexplored
        # state behind them would cost a round.
        search = BestFirst(graph, hits, current.time_bound, current.guide, passes_explored=True)
        search.expand(least_explored)
        return

    # Where the model is running out, finishing it now is cheaper than solving most of it first.
    is_thin = graph.fringe < _THIN_FRINGE * graph.explored
    is_shrinking = graph.fringe < fringe_at_three_quarters
    if is_thin or (is_shrinking and not target.should_close_the_gap):
        search.expand(min(2 * target.explored, current.explored_limit) - to_sample)

    remaining = search.remaining()
    if not target.should_close_the_gap and is_better_finished(current, before, remaining):
        _finish_breadth_first(current)
    elif len(remaining.state) and (to_sample or current.nsim):
        _sample_from_the_fringe(current, search, remaining, to_sample)


def _finish_breadth_first(current: ExplorationRound) -> None:
    """Explores in the cheapest order, for as long as the fringe's share stays below what it is after one doubling."""
    graph = current.graph
    farthest = 4 * FARTHEST_END * graph.explored
    first_share = math.inf
    while graph.fringe and graph.fringe <= first_share * graph.explored:
        # Later states tend to have fewer transitions, so more of them fit than the first ones suggest.
        limit = current.present_limit()
        if graph.fringe > _RUNNING_OUT * graph.explored:
            limit = min(limit, farthest)
        if limit - graph.explored < min(graph.fringe, _LEAST_BATCH_SHARE * graph.explored):
            return
        graph.expand_breadth_first(min(limit, 2 * graph.explored))
        if first_share == math.inf:
            first_share = graph.fringe / graph.explored


def _sample_from_the_fringe(current: ExplorationRound, search: BestFirst, starts: FringeHits, wanted: int) -> None:
    """Explores about `wanted` states by short runs from `starts`. If they find too many, the search goes on instead."""
    graph = current.graph
    runs = current.nsim or math.ceil(wanted / current.exploration.states_per_run)
    starts = starts._replace(time=np.minimum(starts.time, current.time_bound))
    task = current.sampling_task(starts, policy=None, max_path_length=_FRINGE_RUN_STEPS)
    keys, runs, _ = current.sample_up_to(task, runs, enough=wanted)
    explored_before = graph.explored
    if explored_before + len(keys) > current.explored_limit:
        search.expand(current.explored_limit)
        return
    graph.expand_all(keys)
    current.exploration.states_per_run = max(_LEAST_STATES_PER_RUN, (graph.explored - explored_before) / runs)
