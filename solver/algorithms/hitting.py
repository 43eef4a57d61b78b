"""Estimates how likely and how soon each fringe state is hit, by a forward pass under a scheduler.

This only steers exploration: no bound depends on it. The k-th uniformised jump is taken to happen at time
k / rate, and counts with the probability that it happens in time at all.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Array, Indices, Values
from subreach.runtime.cancellation import poll
from subreach.runtime.jit import inline, kernel
from subreach.runtime.threads import slices
from subreach.solver.interface import Query
from subreach.solver.numerics import poisson
from subreach.solver.schedulers.policy import Policy, rank_at
from subreach.solver.submodel.compressed_rows import Matrix
from subreach.solver.submodel.matrix import SubModel
from subreach.solver.submodel.weights import weight_of

_NEGLIGIBLE = 1e-250
_MOST_JUMPS = 20_000  # a cap on steps; it affects the order of exploration, never a bound
_JUMPS_PER_LOOK = 128
_IGNORED_SHARE = 1e-4  # of the precision: the pass ends once less mass is on its way


class FringeHits(NamedTuple):
    """Fringe states, each with an estimate of how likely and how soon it is hit."""

    state: Indices
    probability: Values
    time: Values  # the mean time of the hit


class _Flow(NamedTuple):
    """A forward pass under a policy."""

    policy: Policy
    off_policy_share: float
    pace: float  # the time of one jump
    in_time: Values  # for each jump, the probability that it happens in time; jump 0 is the start
    masses: Values  # [2, nodes]: after jump k, at k % 2
    visits: Values  # [rows, 2]: their number, and that times their mean time


@inline
def _scatter(matrix: Matrix, flow: _Flow, k: int, row: int, mass: float, into: Values) -> None:
    """Sends mass along a row in jump k, and counts the visit."""
    flow.visits[row, 0] += flow.in_time[k] * mass
    flow.visits[row, 1] += flow.in_time[k] * mass * (k * flow.pace)
    branch = np.uint64(matrix.row_start[row])
    end = np.uint64(matrix.row_start[row + 1])
    while branch < end:
        into[matrix.target[branch]] += mass * weight_of(matrix.weight, branch)
        branch += np.uint64(1)


@kernel
def _advance(matrix: Matrix, flow: _Flow, timed_from: int, instant_from: int, first: int, last: int) -> None:
    """Takes the jumps from `first` to `last - 1`, in the timed and in the instant nodes from the given ones on."""
    first_instant = len(matrix.exit_probability)
    for k in range(first, last):
        old = flow.masses[1 - k % 2]
        new = flow.masses[k % 2]
        for node in range(np.uint64(timed_from), np.uint64(first_instant)):
            mass = old[node]
            old[node] = 0.0
            if mass > _NEGLIGIBLE:
                new[node] += mass * (1 - matrix.exit_probability[node])
                _scatter(matrix, flow, k, node, mass, new)
        for node in range(len(new) - 1, instant_from - 1, -1):
            # On a cycle, mass that comes back to a node waits there for a later jump.
            mass = new[node] + old[node]
            new[node] = 0.0
            old[node] = 0.0
            if mass > _NEGLIGIBLE:
                begin = np.int64(matrix.choice_start[node - first_instant])
                end = np.int64(matrix.choice_start[node - first_instant + 1])
                taken = begin + rank_at(flow.policy, node - first_instant, k * flow.pace)
                spare = mass * flow.off_policy_share / (end - begin)
                for row in range(begin, end):
                    share = spare + mass * (1 - flow.off_policy_share) if row == taken else spare
                    _scatter(matrix, flow, k, row, share, new)


def _batches(jumps: int, size: int) -> Iterator[tuple[int, int]]:
    """Cuts the jumps into ranges, after each of which the pass may end."""
    for begin in range(0, jumps, _JUMPS_PER_LOOK):
        for first, last in slices(min(_JUMPS_PER_LOOK, jumps - begin), 2 * size):
            yield begin + first, begin + last


def _moving_mass(submodel: SubModel, flow: _Flow, jump: int) -> float:
    """Returns the mass in the explored states after this jump."""
    masses = flow.masses[jump % 2]
    timed = masses[submodel.first_timed_state : submodel.first_instant]
    instant = masses[submodel.first_instant + submodel.bounding_instant :]
    return float(timed.sum() + instant.sum())


def row_visits(submodel: SubModel, policy: Policy, query: Query, off_policy_share: float) -> tuple[Values, Values]:
    """Returns for each row how often it is expected to be taken, and that number times the mean time.

    `off_policy_share` of the mass is spread over all choices, whichever the policy takes.
    """
    window = poisson.window(min(submodel.rate * query.time_bound, _MOST_JUMPS), min(1e-3, query.precision))
    in_time = np.append(np.ones(window.first), window.at_least())
    flow = _Flow(
        policy,
        off_policy_share,
        pace=1 / (submodel.rate or 1.0),
        in_time=in_time,
        masses=np.zeros((2, submodel.nodes)),
        visits=np.zeros((len(submodel.matrix.row_start) - 1, 2)),
    )
    border = submodel.border
    if border is None or border.peers.number == 0:  # every part has a root, but runs start in only one
        flow.masses[0, submodel.root] = 1.0
    # Bounding nodes take no part.
    timed_from = submodel.first_timed_state
    instant_from = submodel.first_instant + submodel.bounding_instant
    # Across a border, masses are exchanged after every jump.
    batches = pairwise(range(len(in_time) + 1)) if border else _batches(len(in_time), submodel.size)
    negligible = _IGNORED_SHARE * min(query.precision, query.final_precision)
    for first, last in batches:
        poll(first / len(in_time))
        if border and border.after_instant:
            _advance(submodel.matrix, flow, timed_from, submodel.nodes, first, last)  # only the timed nodes
            border.push(flow.masses[first % 2])
            _advance(submodel.matrix, flow, submodel.first_instant, instant_from, first, last)  # only the instant ones
        else:
            _advance(submodel.matrix, flow, timed_from, instant_from, first, last)
            if border:
                border.push(flow.masses[first % 2])
            elif _moving_mass(submodel, flow, jump=last - 1) < negligible:
                break
    counts, weighted_times = flow.visits.T
    return counts, weighted_times


def fringe_hits(submodel: SubModel, visits: tuple[Array, Array]) -> FringeHits:
    """Returns every fringe state that matters to the sub-model, even if the scheduler never comes near it."""
    row, state, weight = submodel.fringe_transitions
    fringe = np.flatnonzero(np.bincount(state))
    counts, weighted_times = visits
    probability = np.bincount(state, counts[row] * weight)[fringe].astype(float)
    weighted_time = np.bincount(state, weighted_times[row] * weight)[fringe].astype(float)
    return FringeHits(fringe, probability, weighted_time / np.maximum(probability, _NEGLIGIBLE))
