"""One jump of the uniformised sub-models, backward in time: the step that all solvers share.

Notation, with `rate` the sub-model's largest exit rate:

    w[k](s)       the value of node s with k jumps left. Its lanes are the lower and the upper sub-model.
    weight(s, t)  the rate from s to t divided by `rate`; for a choice c of an instant node, a probability
    exit(s)       the exit rate of s divided by `rate`
    step          the length of a jump in units of 1 / `rate`, at most 1

    timed node:    w[k+1](s) = (1 - step * exit(s)) w[k](s) + step * sum_t weight(s, t) w[k](t)
    instant node:  w[k](s)   = max over its choices c, or one fixed c, of sum_t weight(c, t) w[k](t)

A minimum is the maximum of the negated values. Let N be Poisson with the given `mean` m. Then `average` follows
sum_{j<=k} P(N=j) w[j] / P(N<=k), whose newest term has the share 1 / r[k], where r[k] = 1 + r[k-1] k / m.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from subreach.runtime.arrays import Array, Indices, Values
from subreach.runtime.intrinsics import address_of
from subreach.runtime.jit import inline, kernel
from subreach.runtime.threads import next_part
from subreach.solver.submodel.matrix import FIRST_TIMED, Matrix
from subreach.solver.submodel.weights import weight_of

from .lanes import add_scaled, filled, lane, lanes_at, larger, minus, plus, scaled, with_lane

_FLOOR = 1e-250  # every sum starts here, since subnormal numbers are slow
_WORST = -1e300
Lanes = Any  # a pointer to the lanes of each node or choice


class Mode(IntEnum):
    """What an instant node does."""

    OPTIMISE = 0
    REWARDED = 1  # optimise, with `peak` added to each choice
    FOLLOW = 2  # take the choice in `policy`, and track every choice's advantage over it
    CHOOSE = 3  # optimise, and write the best choice to `policy`


class _Tracking(IntEnum):
    """What following a policy does to `advantage` and `peak`."""

    SKIP = 0
    RESET = 1
    ACCUMULATE = 2


class Vectors(NamedTuple):
    """The last axis of each is the lanes."""

    values: Values  # [2, nodes]: w[k] is in values[k % 2]
    average: Values  # [nodes below the instant ones]: the running Poisson average of w
    advantage: Values  # [choices]: its value minus that of the policy's choice, averaged like w
    peak: Values  # [choices]: the largest `advantage` so far
    policy: Indices  # int32[instant nodes]: the rank of a choice
    scratch: Values  # [threads, most choices of one node]
    like: tuple[float, ...]  # an entry for each lane


class BellmanSettings(NamedTuple):
    mode: Mode
    step: float = 1.0
    mean: float = 0.0  # of the Poisson average; 0 for none
    hysteresis: float = 0.0  # how much better, relatively, a choice must be to replace the current one


@inline
def _dot(matrix: Matrix, values: Lanes, row: int) -> Any:
    total = filled(values, _FLOOR)
    branch, end = np.uint64(matrix.row_start[np.uint64(row)]), np.uint64(matrix.row_start[np.uint64(row + 1)])
    while branch < end:
        total = add_scaled(total, weight_of(matrix.weight, branch), values[matrix.target[branch]])
        branch += np.uint64(1)
    return total


@inline
def _update_timed(
    matrix: Matrix, old: Lanes, new: Lanes, average: Lanes, begin: int, end: int, step: float, share: float
) -> None:
    for node in range(begin, end):
        stay = 1 - step * matrix.exit_probability[np.uint64(node)]
        value = add_scaled(scaled(step, _dot(matrix, old, node)), stay, old[node])
        new[node] = value
        if share > 0:
            average[node] = add_scaled(scaled(share, value), 1 - share, average[node])


@inline
def _rows(matrix: Matrix, node: int) -> tuple[Any, Any]:
    index = np.uint64(node - len(matrix.exit_probability))
    return np.int64(matrix.choice_start[index]), np.int64(matrix.choice_start[index + np.uint64(1)])


@inline
def _by_row(matrix: Matrix, vectors: Vectors, by_choice: Values) -> Lanes:
    return lanes_at(vectors.like, address_of(by_choice) - 8 * len(vectors.like) * len(matrix.exit_probability))


@inline
def _optimise(matrix: Matrix, vectors: Vectors, values: Lanes, begin: int, end: int, rewarded: bool) -> None:
    peak = _by_row(matrix, vectors, vectors.peak)
    for node in range(begin, end):
        best = filled(values, _WORST)
        first, last = _rows(matrix, node)
        for row in range(first, last):
            value = _dot(matrix, values, row)
            best = larger(plus(value, peak[row]) if rewarded else value, best)
        values[node] = best


@inline
def _bound(matrix: Matrix, values: Lanes, begin: int, end: int, sign: float) -> None:
    """Bounding nodes take the largest probability, jump by jump, which no real scheduler can beat."""
    for node in range(begin, end):
        best = filled(values, _WORST)
        first, last = _rows(matrix, node)
        for row in range(first, last):
            best = larger(scaled(sign, _dot(matrix, values, row)), best)
        values[node] = scaled(sign, best)


@inline
def _follow(
    matrix: Matrix,
    vectors: Vectors,
    values: Lanes,
    scratch: Lanes,
    begin: int,
    end: int,
    share: float,
    tracking: _Tracking,
) -> None:
    advantage, peak = _by_row(matrix, vectors, vectors.advantage), _by_row(matrix, vectors, vectors.peak)
    forget = filled(values, _WORST) if tracking == _Tracking.RESET else filled(values, 0.0)
    for node in range(begin, end):
        first, last = _rows(matrix, node)
        for row in range(first, last):
            scratch[row - first] = _dot(matrix, values, row)
        index = np.uint64(node - len(matrix.exit_probability))
        own = scratch[vectors.policy[index, 0]]
        for side in range(1, len(vectors.like)):
            own = with_lane(own, side, lane(scratch[vectors.policy[index, side]], side))
        values[node] = own
        if tracking != _Tracking.SKIP:
            for row in range(first, last):
                mixed = add_scaled(scaled(share, minus(scratch[row - first], own)), 1 - share, advantage[row])
                advantage[row] = mixed
                peak[row] = larger(mixed, plus(peak[row], forget))


@inline
def _choose(
    matrix: Matrix, vectors: Vectors, values: Lanes, scratch: Lanes, begin: int, end: int, margin: float
) -> None:
    for node in range(begin, end):
        first, last = _rows(matrix, node)
        best = filled(values, _WORST)
        for row in range(first, last):
            scratch[row - first] = _dot(matrix, values, row)
            best = larger(scratch[row - first], best)
        values[node] = best
        for side in range(len(vectors.like)):
            rank = vectors.policy[node - len(matrix.exit_probability), side]
            enough = lane(best, side) - margin * abs(lane(best, side))
            if lane(scratch[rank], side) < enough:
                rank = 0
                while lane(scratch[rank], side) < enough:
                    rank += 1
                vectors.policy[node - len(matrix.exit_probability), side] = rank


@inline
def _update_instant(
    matrix: Matrix,
    vectors: Vectors,
    settings: BellmanSettings,
    values: Lanes,
    scratch: Lanes,
    begin: int,
    end: int,
    iterations: int,
    bounding_sign: int,
    share: float,
) -> None:
    """Nodes on a cycle take several iterations, starting from 0. Only the last one chooses or tracks."""
    if iterations > 1:
        for node in range(begin, end):
            values[node] = filled(values, 0.0)
    for left in range(iterations - 1, -1, -1):
        if bounding_sign:
            _bound(matrix, values, begin, end, bounding_sign)
        elif settings.mode == Mode.FOLLOW:
            tracking = _Tracking.SKIP if left else _Tracking.RESET if share == 1 else _Tracking.ACCUMULATE
            _follow(matrix, vectors, values, scratch, begin, end, share, tracking)
        elif settings.mode == Mode.REWARDED:
            _optimise(matrix, vectors, values, begin, end, True)
        elif settings.mode == Mode.OPTIMISE or left:
            _optimise(matrix, vectors, values, begin, end, False)
        else:
            _choose(matrix, vectors, values, scratch, begin, end, settings.hysteresis)


@kernel
def bellman_kernel(
    matrix: Matrix,
    phases: Indices,
    vectors: Vectors,
    settings: BellmanSettings,
    first: int,
    last: int,
    ratio: float,
    first_phase: int,
    sinks: Values,
    barrier: Array,
    thread: int,
) -> float:
    """Computes w[first] to w[last], given r[first - 1], and returns r[last]. Of w[0], only the instant nodes.

    `phases` is int64[phases, threads + 3]: first the timed nodes, then the stages of instant ones, each with the
    bounds of its parts, its number of iterations, and the sign of the values if its nodes are bounding ones, else 0.
    Those before `first_phase` are left out. `sinks[k]`, where it exists, holds the values of the goal and the
    fringe in w[k].
    """
    stride, phase = 8 * len(vectors.like) * vectors.values.shape[1], 0
    average = lanes_at(vectors.like, address_of(vectors.average))
    scratch = lanes_at(
        vectors.like, address_of(vectors.scratch) + 8 * len(vectors.like) * vectors.scratch.shape[1] * thread
    )
    for k in range(first, last + 1):
        new = lanes_at(vectors.like, address_of(vectors.values) + stride * (k % 2))
        old = lanes_at(vectors.like, address_of(vectors.values) + stride * (1 - k % 2))
        share = 1.0 if k == 0 else 0.0
        if k > 0 and settings.mean > 0:
            ratio = 1 + ratio * k / settings.mean
            share = 1 / ratio
        for stage in range(max(first_phase, int(k == 0)), len(phases)):
            phase += 1
            part = next_part(barrier, phase, thread, False)
            while part >= 0:
                begin, end = phases[stage, part], phases[stage, part + 1]
                if stage > 0:
                    iterations, sign = phases[stage, -2], phases[stage, -1]
                    _update_instant(matrix, vectors, settings, new, scratch, begin, end, iterations, sign, share)
                else:
                    _update_timed(matrix, old, new, average, begin, end, settings.step, share)
                    for node in range(FIRST_TIMED if part == 0 and k < len(sinks) else 0):
                        new[node] = lanes_at(vectors.like, address_of(sinks))[FIRST_TIMED * k + node]
                part = next_part(barrier, phase, thread, True)
    return ratio
