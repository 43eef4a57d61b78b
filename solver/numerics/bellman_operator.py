"""The Bellman operator of a sub-model: the one way in which a solver takes steps, and the errors that they add.

A solver holds its vectors as this process's part of them. It reads across parts only through `largest` and
`at_root`, so an operator may spread the rows over threads, as this one does, or over machines.

Instant nodes that remain on a cycle are iterated J times, starting from 0. What is then missing is at most the
*leak*: the largest probability, under any scheduler, of still being on the cycle after J iterations.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from subreach.runtime.arrays import Indices, Values, zeros_with_margins
from subreach.runtime.cancellation import poll
from subreach.runtime.jit import kernel
from subreach.runtime.threads import ThreadGroup, even_split, slices
from subreach.solver.interface import LOWER, UNDERFLOW, UPPER, Bounds, Query, ValueBounds, widened
from subreach.solver.submodel.bundles import WIDTH, between_bundles, whole_bundles
from subreach.solver.submodel.compressed_rows import Matrix
from subreach.solver.submodel.matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, SubModel
from subreach.solver.submodel.weights import weight_of

from .bellman_kernel import BOUNDING_SIGN, BellmanSettings, Mode, Steps, Vectors, bellman_kernel, largest_advantage

_SPLIT_POINTS = 4096  # the timed nodes are cut among so many samples
_SHARED_LAYER_NODES = 512  # a smaller layer is not worth sharing among threads
_MOST_CYCLE_WORK = 30_000_000
_LEAST_CYCLE_ITERATIONS = 1000  # are allowed whatever their work
_LEAK_SHARE = 1e-4  # of the precision
_SCRATCH_PADDING = 16  # keeps the threads off each other's cache lines


@kernel
def _iterations_for_cycles(matrix: Matrix, begin: int, end: int, least: int, tolerance: float) -> tuple[int, float]:
    """Returns how often to iterate the nodes begin to end - 1, and the error that is then left."""
    staying = np.ones(end - begin)
    rows = matrix.choice_start[begin - len(matrix.exit_probability) :]
    work = np.int64(matrix.row_start[rows[end - begin]]) - np.int64(matrix.row_start[rows[0]])
    iterations = 0
    while True:
        iterations += 1
        leak = 0.0
        for node in range(end - begin):
            most = 0.0
            for row in range(rows[node], rows[node + 1]):
                total = 0.0
                for branch in range(matrix.row_start[row], matrix.row_start[row + 1]):
                    if matrix.target[branch] >= begin:
                        total += weight_of(matrix.weight, branch) * staying[matrix.target[branch] - begin]
                most = max(most, total)
            staying[node] = most
            leak = max(leak, most)
        # The achieved and the best value each miss the leak, and each decision on the way compares two that do.
        decisions = (iterations + 1) * (end - begin)
        error = 2 * leak * (1 + decisions)
        is_too_costly = iterations > _LEAST_CYCLE_ITERATIONS and iterations * work > _MOST_CYCLE_WORK
        if iterations >= least and (error <= tolerance or is_too_costly):
            return iterations + 1, error


class BellmanOperator:
    """Takes Bellman steps on the threads of this process. Its values are negated for a minimum."""

    def __init__(self, submodel: SubModel, query: Query, group: ThreadGroup) -> None:
        self.submodel = submodel
        self._matrix = submodel.beside_bundles
        self._bundles = submodel.bundles
        self.query = query
        self.sign = 1.0 if submodel.maximise else -1.0
        self.lanes = 2 if query.horizon_is_truncated else submodel.lanes
        self.steps = 0
        self.done = 0.0  # the share of the solve, for the progress display
        self._group = group
        self._work = submodel.size  # of one step
        iterations = self._iterations_on_cycles()
        self._bound_errors(iterations)
        self.phases = self._split_into_phases(iterations)
        self.has_choices = submodel.has_choices
        self.vectors = self._new_vectors()

    def _new_vectors(self) -> Vectors:
        """Of the advantages and peaks, a node uses only those of its form. Memory that is not written costs nothing."""
        submodel = self.submodel
        lanes = self.lanes
        choices = np.diff(self._matrix.choice_start)
        wide_rows = self._bundles.wide_rows - int(self._bundles.first_row[submodel.first_instant // WIDTH])
        return Vectors(
            values=zeros_with_margins((2, whole_bundles(submodel.nodes), lanes)),
            average=zeros_with_margins((submodel.first_instant, lanes)),
            advantage=np.zeros((int(choices.sum()), lanes)),
            peak=np.zeros((int(choices.sum()), lanes)),
            wide_advantage=zeros_with_margins((WIDTH * wide_rows, lanes)),
            wide_peak=zeros_with_margins((WIDTH * wide_rows, lanes)),
            policy=np.zeros((submodel.instant_nodes, lanes), np.int32),
            scratch=zeros_with_margins((self._group.threads, WIDTH * int(choices.max()) + _SCRATCH_PADDING, lanes)),
            like=(0.0,) * lanes,
        )

    def _cycles(self) -> list[tuple[int, int]]:
        """Returns where each cyclic layer of instant nodes begins and ends."""
        return [(layer.begin, layer.end) for layer in self.submodel.instant_layers if layer.is_cyclic]

    def _iterations_on_cycles(self) -> int:
        """Returns how often the nodes on a cycle are iterated. All parts agree on it, since they may share nodes."""
        jumps = self.submodel.rate * self.query.time_bound
        tolerance = max(UNDERFLOW, _LEAK_SHARE * self.query.precision / (jumps + 1))
        needed = [_iterations_for_cycles(self._matrix, begin, end, 1, tolerance)[0] for begin, end in self._cycles()]
        [iterations] = self.largest(max(needed, default=1))
        return int(iterations)

    def _bound_errors(self, iterations: int) -> None:
        """Sets `leak`, the error of one evaluation of the instant nodes; `decisions_per_jump`; and the rounding."""
        matrix = self._matrix
        first_instant = self.submodel.first_instant
        leak = 0.0
        decisions = 0.0
        roundings = 0.0
        for begin, end in self._cycles():
            leak += _iterations_for_cycles(matrix, begin, end, iterations - 1, np.inf)[1]
            decisions += iterations * (end - begin)
            # Each further iteration evaluates one row of each node, whose own sum is rounded too.
            rows = matrix.choice_start[begin - first_instant : end - first_instant + 1].astype(np.int64)
            widths = np.diff(matrix.row_start[rows[0] : rows[-1] + 1])
            widest_by_node = np.maximum.reduceat(widths, rows[:-1] - rows[0])
            roundings += (iterations - 1) * 2 * int((widest_by_node + 1).sum())
            self._work += (iterations - 1) * int(widths.sum())
        self.leak, decisions, roundings, height = self.largest(leak, decisions, roundings, self.submodel.instant_height)
        self.decisions_per_jump = decisions + height + 1
        self._rounding = self.submodel.rounding_per_step(int(roundings))

    def _timed_phase(self) -> list[int]:
        """Returns the phase of the timed nodes, cut into parts of equal work."""
        end = self.submodel.first_instant
        sampled = np.append(np.arange(FIRST_TIMED, end, 1 + end // _SPLIT_POINTS), end)
        diagonals_before = self._bundles.row_start[self._bundles.first_row[sampled // WIDTH]]
        work_before = 2 * sampled + self._matrix.row_start[sampled] + diagonals_before
        parts = sampled[even_split(work_before, 0, len(sampled) - 1, self._group.threads)]
        return [*between_bundles(parts), 1, 0]

    def _split_into_phases(self, iterations: int) -> Indices:
        """Returns `Steps.phases`. A large layer is shared among the threads, and small ones in a row go to one."""
        threads = self._group.threads
        first_instant = self.submodel.first_instant
        work_before = self._matrix.row_start[self._matrix.choice_start]
        phases = [self._timed_phase()]
        last_can_grow = False
        for layer in self.submodel.instant_layers:
            is_bounding = layer.begin < first_instant + self.submodel.bounding_instant
            sign = int(self.sign) if is_bounding else 0
            if layer.begin < first_instant + self.submodel.minimising_instant:
                sign = -sign
            is_shared = not layer.is_cyclic and threads > 1 and layer.end - layer.begin >= _SHARED_LAYER_NODES
            if is_shared:
                split = even_split(work_before, layer.begin - first_instant, layer.end - first_instant, threads)
                parts = list(between_bundles(first_instant + split))
            else:
                joins_the_last = last_can_grow and not layer.is_cyclic and sign == phases[-1][BOUNDING_SIGN]
                begin = phases.pop()[0] if joins_the_last else layer.begin
                parts = [begin] + [layer.end] * threads  # all but the first are empty
            phases.append([*parts, iterations if layer.is_cyclic else 1, sign])
            last_can_grow = not (is_shared or layer.is_cyclic)
        return np.array(phases, np.int64)

    def at_time_bound(self) -> Values:
        """Returns the values of the nodes below the instant ones when no time is left: the worse of two bounds."""
        terminal = self.query.terminal
        if terminal:
            return terminal.values.low.copy() if self.submodel.maximise else -terminal.values.high
        values = np.zeros((self.submodel.first_instant, self.lanes))
        values[GOAL_NODE] = self.sign
        values[FRINGE_NODE, UPPER:] = self.sign
        if self.query.horizon_is_truncated:
            values[FIRST_TIMED:, UPPER] = self.sign
        return values

    def apply(self, start: Values, steps: int, settings: BellmanSettings, absorbing: Values | None = None) -> Values:
        """Returns w[steps] for all nodes, from w[0] for those below the instant ones. It lasts until the next call.

        `absorbing[k]` holds the values of the goal and the fringe in w[k], if they change.
        """
        values = self.vectors.values
        values[0, : len(start)] = start
        values[1, :FIRST_TIMED] = start[:FIRST_TIMED]
        if settings.mean > 0:
            self.vectors.average[...] = start
        if absorbing is None:
            absorbing = np.zeros((0, FIRST_TIMED, self.lanes))
        self.take_steps(steps, settings, absorbing)
        self.steps += steps
        result: Values = values[steps % 2, : self.submodel.nodes]
        return result

    def run_kernel(self, settings: BellmanSettings, steps: Steps) -> float:
        """Takes these steps on all threads, and returns the ratio with which to go on."""
        return self._group.run(bellman_kernel, self._matrix, self._bundles, self.vectors, settings, steps)

    def take_steps(self, steps: int, settings: BellmanSettings, absorbing: Values) -> None:
        """Computes w[0] to w[steps], in slices that are short enough to notice a stop."""
        ratio = 1.0
        for done, last in slices(steps, self._work):
            poll(self.done)
            first = done + 1 if done else 0
            ratio = self.run_kernel(
                settings, Steps(first, last, ratio, self.phases, first_phase=0, absorbing=absorbing)
            )

    def largest(self, *numbers: float) -> tuple[float, ...]:
        """Returns each number's maximum over all parts."""
        return tuple(map(float, numbers))

    def largest_advantage(self, values: Values) -> tuple[float, ...]:
        """Returns the largest advantage that any choice had in the steps just followed, which ended with `values`.

        The second number is the largest relative to its node's value. No node can matter more than the root, so the
        query's `scale` is added to each value.
        """
        return self.largest(*largest_advantage(self._matrix, self._bundles, self.vectors, values, self.query.scale))

    def at_root(self, values: Values) -> Values:
        """Returns the root's value in both sub-models, from a result of `apply`."""
        lanes: Values = values[self.submodel.root, [0, -1]]
        return lanes

    def best_at_root(self, values: Values) -> Values:
        """Returns the root's optimal value in both sub-models, from those of the nodes below the instant ones."""
        return self.at_root(self.apply(values, 0, BellmanSettings(Mode.OPTIMISE)))

    def _low_and_high(self, achieved: Values, best: Values) -> tuple[Values, Values]:
        """Undoes the negation of a minimum."""
        return (achieved, best) if self.submodel.maximise else (-best, -achieved)

    def bounds(self, achieved: Values, best: Values, steps: int, slack: float) -> tuple[Bounds, Bounds]:
        """Returns both sub-models' bounds on a probability, from values at the root that `steps` jumps went into."""
        low, high = self._low_and_high(achieved, best)
        relative = self.relative_rounding(steps + 1)
        absolute = slack + UNDERFLOW
        lower = widened(low[LOWER], high[LOWER], relative, absolute)
        upper = widened(low[UPPER], high[UPPER], relative, absolute)
        return lower, upper

    def bounds_by_node(self, achieved: Values, best: Values, steps: int, slack: float) -> ValueBounds:
        """Returns bounds for every node in the same way, under a query with terminal values."""
        assert self.query.terminal
        low, high = self._low_and_high(achieved, best)
        relative = 2 * self.relative_rounding(steps + 2)
        absolute = slack + UNDERFLOW + relative * self.query.terminal.signed_size if relative < 0.5 else np.inf
        return ValueBounds(low - relative * np.abs(low) - absolute, high + relative * np.abs(high) + absolute)

    def relative_rounding(self, steps: float) -> float:
        """Returns a bound on the relative error that so many steps add."""
        return steps * self._rounding


@contextmanager
def threaded_operator(submodel: SubModel, query: Query) -> Iterator[BellmanOperator]:
    """Gives an operator whose threads end with the block."""
    with ThreadGroup(query.threads, submodel.size) as group:
        yield BellmanOperator(submodel, query, group)
