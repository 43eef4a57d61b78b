"""The backward sweep that all solvers share: one jump of the uniformised sub-models, both at once.

    timed node:    w[k+1](s) = (1 - step * leave(s)) w[k](s) + step * sum_t weight(s, t) w[k](t)
    instant node:  w[k](s)   = max, or a fixed choice c, of sum_t weight(c, t) w[k](t)

A minimum is the maximum of the negated values. With a Poisson `mean` m, `average` follows
sum_{j<=k} P(N=j) w[j] / P(N<=k), whose newest term has the share 1 / r[k], where r[k] = 1 + r[k-1] k / m.
"""

from typing import Any, NamedTuple

import numpy as np

from subreach.model.layout import Array
from subreach.runtime.intrinsics import address_of
from subreach.runtime.jit import inline, kernel
from subreach.runtime.threads import next_part
from subreach.solver.submodel.matrix import FIRST_TIMED, Matrix

from .pair import add_scaled, lane, larger, pair, pairs_at

OPTIMISE = 0
REWARDED = 1  # optimise, with `peak` added to each choice
FOLLOW = 2  # take the choices in `policy`, and track every choice's advantage over them
CHOOSE = 3  # optimise, and write the best choices to `policy`

_FLOOR = 1e-250  # every sum starts here, since subnormal numbers are slow
_WORST = -1e300


class Vectors(NamedTuple):
    """Each has a last axis of two lanes."""

    values: Array  # [2, nodes]: w[k] is in values[k % 2]
    average: Array  # [nodes below the instant ones]
    advantage: Array  # [choices]: averaged like the values
    peak: Array  # [choices]: the largest `advantage` so far
    policy: Array  # int32[instant nodes]
    scratch: Array  # [threads, most choices]


class Pass(NamedTuple):
    mode: int
    step: float
    mean: float  # 0 for no average
    hysteresis: float  # how much better, relatively, a choice must be to replace the current one


@inline
def _dot(matrix: Matrix, values: Any, row: int) -> Any:
    total = pair(_FLOOR, _FLOOR)
    branch, end = np.uint64(matrix.row_start[np.uint64(row)]), np.uint64(matrix.row_start[np.uint64(row + 1)])
    while branch < end:
        total = add_scaled(total, matrix.weight[branch], values[matrix.target[branch]])
        branch += np.uint64(1)
    return total


@inline
def _jump(matrix: Matrix, old: Any, new: Any, average: Any, begin: int, end: int, step: float, share: float) -> None:
    for node in range(begin, end):
        value = add_scaled(
            pair(step, step) * _dot(matrix, old, node), 1 - step * matrix.leave[np.uint64(node)], old[node]
        )
        new[node] = value
        if share > 0:
            average[node] = add_scaled(pair(share, share) * value, 1 - share, average[node])


@inline
def _rows(matrix: Matrix, node: int) -> tuple[int, int]:
    index = np.uint64(node - len(matrix.leave))
    return np.int64(matrix.choice_start[index]), np.int64(matrix.choice_start[index + np.uint64(1)])  # type: ignore[return-value]


@inline
def _optimise(matrix: Matrix, vectors: Vectors, values: Any, begin: int, end: int, rewarded: bool) -> None:
    peak = pairs_at(address_of(vectors.peak) - 16 * len(matrix.leave))
    for node in range(begin, end):
        best = pair(_WORST, _WORST)
        first, last = _rows(matrix, node)
        for row in range(first, last):
            value = _dot(matrix, values, row)
            best = larger(value + peak[row] if rewarded else value, best)
        values[node] = best


@inline
def _follow(matrix: Matrix, vectors: Vectors, values: Any, scratch: Any, begin: int, end: int, share: float) -> None:
    """A `share` of 1 starts the tracking afresh, and a negative one leaves it alone."""
    advantage = pairs_at(address_of(vectors.advantage) - 16 * len(matrix.leave))
    peak = pairs_at(address_of(vectors.peak) - 16 * len(matrix.leave))
    forget = pair(_WORST, _WORST) if share == 1 else pair(0.0, 0.0)
    for node in range(begin, end):
        first, last = _rows(matrix, node)
        for row in range(first, last):
            scratch[row - first] = _dot(matrix, values, row)
        index = np.uint64(node - len(matrix.leave))
        own = pair(lane(scratch[vectors.policy[index, 0]], 0), lane(scratch[vectors.policy[index, 1]], 1))
        values[node] = own
        if share >= 0:
            for row in range(first, last):
                mixed = add_scaled(pair(share, share) * (scratch[row - first] - own), 1 - share, advantage[row])
                advantage[row] = mixed
                peak[row] = larger(mixed, peak[row] + forget)


@inline
def _choose(matrix: Matrix, vectors: Vectors, values: Any, scratch: Any, begin: int, end: int, margin: float) -> None:
    for node in range(begin, end):
        first, last = _rows(matrix, node)
        best = pair(_WORST, _WORST)
        for row in range(first, last):
            scratch[row - first] = _dot(matrix, values, row)
            best = larger(scratch[row - first], best)
        values[node] = best
        for side in range(2):
            rank = vectors.policy[node - len(matrix.leave), side]
            enough = lane(best, side) - margin * abs(lane(best, side))
            if lane(scratch[rank], side) < enough:
                rank = 0
                while lane(scratch[rank], side) < enough:
                    rank += 1
                vectors.policy[node - len(matrix.leave), side] = rank


@inline
def _settle(
    matrix: Matrix,
    vectors: Vectors,
    job: Pass,
    values: Any,
    scratch: Any,
    begin: int,
    end: int,
    sweeps: int,
    share: float,
) -> None:
    """Gives some instant nodes their values. Cycles are swept several times, from 0."""
    if sweeps > 1:
        for node in range(begin, end):
            values[node] = pair(0.0, 0.0)
    for left in range(sweeps - 1, -1, -1):
        if job.mode == FOLLOW:
            _follow(matrix, vectors, values, scratch, begin, end, -1.0 if left else share)
        elif job.mode == REWARDED:
            _optimise(matrix, vectors, values, begin, end, True)
        elif job.mode == OPTIMISE or left:
            _optimise(matrix, vectors, values, begin, end, False)
        else:
            _choose(matrix, vectors, values, scratch, begin, end, job.hysteresis)


@kernel
def sweep(
    matrix: Matrix,
    plan: Array,
    vectors: Vectors,
    job: Pass,
    first: int,
    last: int,
    ratio: float,
    sinks: Array,
    board: Array,
    thread: int,
) -> float:
    """Computes w[first + 1] to w[last], and returns r[last]. With `first` = -1 it completes w[0] before.

    Each row of `plan` is a phase, with the bounds of its parts and a number of sweeps: first the timed nodes, then
    the stages. `sinks[k]`, where it exists, holds the values of the goal and the fringe in w[k].
    """
    stride, phase = 16 * vectors.values.shape[1], 0
    average = pairs_at(address_of(vectors.average))
    scratch = pairs_at(address_of(vectors.scratch) + 16 * vectors.scratch.shape[1] * thread)
    for k in range(first + 1, last + 1):
        new = pairs_at(address_of(vectors.values) + stride * (k % 2))
        old = pairs_at(address_of(vectors.values) + stride * (1 - k % 2))
        share = 1.0 if k == 0 else 0.0
        if k > 0 and job.mean > 0:
            ratio = 1 + ratio * k / job.mean
            share = 1 / ratio
        for stage in range(1 if k == 0 else 0, len(plan)):
            phase += 1
            part = next_part(board, phase, thread, False)
            while part >= 0:
                begin, end = plan[stage, part], plan[stage, part + 1]
                if stage > 0:
                    _settle(matrix, vectors, job, new, scratch, begin, end, plan[stage, -1], share)
                else:
                    _jump(matrix, old, new, average, begin, end, job.step, share)
                    for node in range(FIRST_TIMED if part == 0 and k < len(sinks) else 0):
                        new[node] = pair(sinks[k, node, 0], sinks[k, node, 1])
                part = next_part(board, phase, thread, True)
    return ratio
