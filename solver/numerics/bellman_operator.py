"""Drives the backward sweep for one query: its vectors, its threads, and the errors that it adds.

Instant nodes that remain on a cycle are swept J times, starting from 0. What is then missing is at most the
*leak*: the largest probability, under any scheduler, of still being on the cycle after J sweeps.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from subreach.model.layout import Array
from subreach.runtime.jit import kernel
from subreach.runtime.threads import Team, even_split, slices
from subreach.solver.interface import LOWER, UNDERFLOW, UPPER, Bounds, Query, widened
from subreach.solver.submodel.matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, ROUNDING_UNIT, Matrix, SubModel

from .bellman_kernel import OPTIMISE, Pass, Vectors, sweep

_NO_SINKS = np.empty((0, 2, 2))
_SHARED_STAGE_NODES = 512  # a smaller stage is not worth sharing
_MOST_CYCLE_WORK = 30_000_000


@kernel
def _sweeps_for_cycles(matrix: Matrix, begin: int, end: int, tolerance: float) -> tuple[int, float]:
    """How often to sweep a stage, and the error of that. Each decision on the way may be off by twice the leak."""
    staying = np.ones(end - begin)
    rows = matrix.choice_start[begin - len(matrix.leave) :]
    work = np.int64(matrix.row_start[rows[end - begin]]) - np.int64(matrix.row_start[rows[0]])
    sweeps = 0
    while True:
        sweeps += 1
        leak = 0.0
        for node in range(end - begin):
            most = 0.0
            for row in range(rows[node], rows[node + 1]):
                total = 0.0
                for branch in range(matrix.row_start[row], matrix.row_start[row + 1]):
                    if matrix.target[branch] >= begin:
                        total += matrix.weight[branch] * staying[matrix.target[branch] - begin]
                most = max(most, total)
            staying[node], leak = most, max(leak, most)
        error = leak * (2 + 2 * (sweeps + 1) * (end - begin))
        if error <= tolerance or (sweeps > 1000 and sweeps * work > _MOST_CYCLE_WORK):
            return sweeps + 1, error


class Sweeper:
    def __init__(self, submodel: SubModel, query: Query, team: Team, jumps: float) -> None:
        self.submodel, self.matrix, self._query, self._team = submodel, submodel.matrix, query, team
        self.sign = 1.0 if submodel.maximise else -1.0
        self.steps = 0
        self.done = 0.0  # the share of the solve, for the progress display
        self.leak = 0.0  # the error of one evaluation of the instant nodes
        self.decisions_per_jump = 0
        self._rounding = submodel.rounding_per_step()
        self._work = submodel.size
        self._plan = self._make_plan(max(UNDERFLOW, 1e-4 * query.precision / (jumps + 1)))
        choices = np.diff(self.matrix.choice_start)
        self.vectors = Vectors(
            np.zeros((2, submodel.nodes, 2)),
            np.zeros((submodel.first_instant, 2)),
            np.zeros((int(choices.sum()), 2)),
            np.zeros((int(choices.sum()), 2)),
            np.zeros((submodel.instant_nodes, 2), np.int32),
            np.zeros((team.threads, int(choices.max()) + 8, 2)),
        )

    def _make_plan(self, tolerance: float) -> Array:
        threads, base = self._team.threads, self.submodel.first_instant
        timed_work = self.matrix.row_start[: base + 1] + 2 * np.arange(base + 1)
        instant_work = self.matrix.row_start[self.matrix.choice_start]
        plan = [[*even_split(timed_work, FIRST_TIMED, base, threads), 1]]
        joinable = False
        for begin, end, cyclic in self.submodel.stages.tolist():
            sweeps, error = _sweeps_for_cycles(self.matrix, begin, end, tolerance) if cyclic else (1, 0.0)
            self.leak += error
            self.decisions_per_jump += sweeps * (end - begin) if cyclic else 1
            self._work += (sweeps - 1) * int(instant_work[end - base] - instant_work[begin - base])
            if cyclic:  # each further sweep evaluates one row of each node, whose own sum is rounded too
                rows = self.matrix.choice_start[begin - base : end - base + 1].astype(np.int64)
                widths = np.diff(self.matrix.row_start[rows[0] : rows[-1] + 1])
                widest = np.maximum.reduceat(widths, rows[:-1] - rows[0])
                self._rounding += (sweeps - 1) * 2 * int((widest + 1).sum()) * ROUNDING_UNIT
            shared = not cyclic and threads > 1 and end - begin >= _SHARED_STAGE_NODES
            if shared:
                plan.append([*(base + even_split(instant_work, begin - base, end - base, threads)), 1])
            else:
                plan.append([plan.pop()[0] if joinable and not cyclic else begin, *[end] * threads, sweeps])
            joinable = not (shared or cyclic)
        return np.array(plan, np.int64)

    def at_time_bound(self) -> Array:
        """The values of the nodes below the instant ones when no time is left."""
        values = np.zeros((self.submodel.first_instant, 2))
        values[GOAL_NODE] = values[FRINGE_NODE, UPPER] = self.sign
        if self._query.goes_on:
            values[FIRST_TIMED:, UPPER] = self.sign
        return values

    def run(self, start: Array, steps: int, job: Pass, sinks: Array = _NO_SINKS) -> Array:
        """w[steps] for all nodes, from w[0] for those below the instant ones. It lasts until the next run."""
        values = self.vectors.values
        values[0, : len(start)] = start
        values[1, :FIRST_TIMED] = start[:FIRST_TIMED]
        if job.mean > 0:
            self.vectors.average[...] = start
        ratio = 1.0
        for first, last in slices(steps, self._work):
            self._query.poll(self.done)
            ratio = self._team.run(sweep, self.matrix, self._plan, self.vectors, job, first or -1, last, ratio, sinks)
        self.steps += steps
        result: Array = values[steps % 2]
        return result

    def best_at_root(self, values: Array) -> Array:
        result: Array = self.run(values, 0, Pass(OPTIMISE, 1.0, 0.0, 0.0))[self.submodel.root].copy()
        return result

    def bounds(self, achieved: Array, best: Array, steps: int, slack: float) -> tuple[Bounds, Bounds]:
        """Both sub-models' bounds, from signed values at the root that `steps` jumps have gone into."""
        low, high = (achieved, best) if self.submodel.maximise else (-best, -achieved)
        relative, absolute = self.relative_rounding(steps + 1), slack + UNDERFLOW
        return widened(low[LOWER], high[LOWER], relative, absolute), widened(
            low[UPPER], high[UPPER], relative, absolute
        )

    def relative_rounding(self, steps: float) -> float:
        return steps * self._rounding


@contextmanager
def sweeper_for(submodel: SubModel, query: Query) -> Iterator[Sweeper]:
    with Team(query.threads, submodel.size) as team:
        yield Sweeper(submodel, query, team, submodel.rate * query.time_bound)
