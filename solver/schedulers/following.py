"""Bounds what a given policy achieves in a sub-model, by following it back from the time bound.

Between two switches the policy makes the sub-model a chain. A short stretch is a Poisson sum of its jumps, with the
errors that `uniformised` allows for. A long one is given to an integrator, as a chain with terminal values. Each
stretch is monotone in the values at its end, and moves none by more than those move. So the errors add up.

Only one side is bounded, the one that a scheduler must achieve. As in `backward_sweep`, the values of a minimum are
negated, so that side is always the lower one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from subreach.runtime.arrays import Indices, Values, offsets, spans
from subreach.runtime.jit import kernel
from subreach.solver.algorithms.backward_sweep import OutOfBudgetError
from subreach.solver.algorithms.integrator import work_of_a_jump
from subreach.solver.algorithms.uniformised import UniformisedSegments
from subreach.solver.interface import LOWER, UNDERFLOW, UPPER, Query, Solution, TerminalValues, ValueBounds
from subreach.solver.numerics import poisson
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.bellman_operator import BellmanOperator
from subreach.solver.submodel.matrix import FringeTransitions, SubModel

from .policy import Policy, rank_at

_WORK_OF_A_STEP = 100  # beside that of its branches
_WORK_OF_A_STRETCH = 100_000  # what the calls from Python take
_LONG_JUMPS = 5_000  # a stretch is long if it has more jumps than this, and more work than the next
_LONG_WORK = 3e7
_IMPLICIT_PATIENCE = 10  # times the expected work
_LARGEST_SIGNED_SIZE = 2.0  # no two values differ by more than 1


@kernel
def _write_ranks(policy: Policy, time: float, ranks: Indices) -> None:
    """Writes each node's choice at this time into all its lanes."""
    for node in range(len(ranks)):
        rank = rank_at(policy, node, time)
        for lane in range(ranks.shape[1]):
            ranks[node, lane] = rank


def _chain_under(submodel: SubModel, ranks: Indices) -> SubModel:
    """Returns the sub-model in one lane, with only these choices. Bounding nodes keep all of theirs."""
    matrix = submodel.matrix
    choice_start = matrix.choice_start.astype(np.int64)
    is_bounding = np.arange(submodel.instant_nodes) < submodel.bounding_instant
    choices = np.where(is_bounding, np.diff(choice_start), 1)
    chosen = spans(choice_start[:-1] + np.where(is_bounding, 0, ranks), choices)
    rows = np.append(np.arange(submodel.first_instant), chosen)
    row_start = matrix.row_start.astype(np.int64)
    widths = np.diff(row_start)[rows]
    branches = spans(row_start[rows], widths)
    chain = matrix._replace(
        row_start=offsets(widths).astype(matrix.row_start.dtype),
        target=matrix.target[branches],
        weight=matrix.weight._replace(code=matrix.weight.code[branches]),
        choice_start=(submodel.first_instant + offsets(choices)).astype(matrix.choice_start.dtype),
    )
    no_fringe = FringeTransitions(np.zeros(0, np.uint32), np.zeros(0, np.int32), np.zeros(0))
    return replace(submodel, rows=chain, fringe_transitions=no_fringe, lanes=1)


class Follower:
    """Follows policies of the operator's sub-model. It raises OutOfBudgetError once `budget` is spent."""

    def __init__(self, operator: BellmanOperator, budget: float) -> None:
        self.operator = operator
        self.budget = budget  # the work that is left
        self.lane = LOWER if operator.submodel.maximise else operator.lanes - 1  # where the fringe is at its worst

    def spend(self, work: float) -> None:
        self.budget -= work
        if self.budget < 0:
            raise OutOfBudgetError

    def take_choices(self, policy: Policy, time: float) -> None:
        _write_ranks(policy, time, self.operator.vectors.policy)

    def solve_chain(self, chain: SubModel, query: Query) -> ValueBounds:
        """Bounds the values of a chain over a long stretch: by implicit segments, or in the hope that they settle."""
        from subreach.solver.algorithms.implicit import ImplicitSegments  # it loads SciPy

        solution: Solution | None = None
        if ImplicitSegments.applies_to(chain, query):
            implicit = ImplicitSegments(chain, query)
            work = implicit.expected_work()
            if work < min(self.budget, work_of_a_jump(chain) * chain.rate * query.time_bound):
                self.spend(work)
                solution = implicit.solve(_IMPLICIT_PATIENCE * work)
        solution = solution or UniformisedSegments(chain, query).solve(self.budget)
        if solution is None:
            raise OutOfBudgetError
        self.spend(solution.steps * (chain.size + _WORK_OF_A_STEP))
        assert solution.by_node
        return solution.by_node


class Followed:
    """One policy's way back from the time bound. Its values are at least `values`, up to `slack` and rounding."""

    def __init__(self, follower: Follower, policy: Policy) -> None:
        self._follower = follower
        self._operator = follower.operator
        self._policy = policy
        self._values = self._operator.at_time_bound()  # of the nodes below the instant ones
        self._slack = 0.0
        self._steps = 0

    def back_through(self, times: Values) -> Iterator[float]:
        """Goes back from the last of these rising times to the first, and yields each one that it arrives at.

        They must include all switches.
        """
        operator = self._operator
        tolerance = max(operator.query.precision / len(times), UNDERFLOW)
        for end, begin in pairwise(times[::-1].tolist()):
            self._follower.spend(_WORK_OF_A_STRETCH)
            self._follower.take_choices(self._policy, end)
            jumps = operator.submodel.rate * (end - begin)
            if jumps > _LONG_JUMPS and jumps * (operator.submodel.size + _WORK_OF_A_STEP) > _LONG_WORK:
                self._follow_as_a_chain(end - begin)
            elif jumps > 0:
                self._follow_jumps(jumps, tolerance)
            yield begin

    def _follow_jumps(self, jumps: float, tolerance: float) -> None:
        operator = self._operator
        steps = max(1, poisson.enough_steps(jumps, tolerance) - 1)
        self._follower.spend(steps * (operator.submodel.size + _WORK_OF_A_STEP))
        operator.apply(self._values, steps, BellmanSettings(Mode.FOLLOW, mean=jumps))
        self._values[...] = operator.vectors.average
        self._slack += -math.log1p(-poisson.tail(jumps, steps + 1)) + 2 * jumps * operator.leak
        self._steps += steps

    def _follow_as_a_chain(self, duration: float) -> None:
        operator = self._operator
        submodel = operator.submodel
        lane = self._follower.lane
        whole = operator.query.terminal
        at_end = operator.sign * self._values[:, [lane]]
        terminal = TerminalValues(
            ValueBounds(at_end, at_end),
            signed_size=_LARGEST_SIGNED_SIZE if whole and whole.is_signed else 0.0,
            sinks=whole.sinks if whole else (),
        )
        query = replace(operator.query, time_bound=duration, terminal=terminal, horizon_is_truncated=False)
        low, high = self._follower.solve_chain(_chain_under(submodel, operator.vectors.policy[:, lane]), query)
        if not terminal.is_signed:
            low = np.maximum(low, 0)
        achieved = low if submodel.maximise else -high
        moving = np.flatnonzero(submodel.beside_bundles.exit_probability > 0)
        self._values[moving] = achieved[moving]

    def values_at(self, time: float) -> Values:
        """Returns the value of every node, with the choices for this time. It must be the time that was arrived at."""
        self._follower.spend(self._operator.submodel.size)
        self._follower.take_choices(self._policy, time)
        return self._operator.apply(self._values, 0, BellmanSettings(Mode.FOLLOW))[:, self._follower.lane].copy()

    def achieves(self, solution: Solution) -> bool:
        """Tells whether the policy surely achieves all bounds of a solution that are read. It must be at time 0."""
        operator = self._operator
        submodel = operator.submodel
        terminal = operator.query.terminal
        values = self.values_at(0.0)
        steps = 2 * self._steps  # the second half covers the rounding of the stretches' lengths
        slack = self._slack + operator.leak
        if terminal is None:
            at_root = values[[submodel.root, submodel.root]]
            own, _ = operator.bounds(at_root, at_root, steps, slack)
            if submodel.maximise:
                return own.lower >= solution.bounds[LOWER].lower
            return own.upper <= solution.bounds[UPPER].upper

        assert solution.by_node
        lane = self._follower.lane
        low, high = operator.bounds_by_node(values[:, None], values[:, None], steps, slack)
        if submodel.maximise:
            is_achieved = (low if terminal.is_signed else np.maximum(low, 0))[:, 0] >= solution.by_node.low[:, lane]
        else:
            is_achieved = high[:, 0] <= solution.by_node.high[:, lane]
        # A node that never moves has one value under all policies.
        is_achieved[: submodel.first_instant] |= submodel.beside_bundles.exit_probability == 0
        return bool(is_achieved[submodel.root] if terminal.is_for_the_root else is_achieved.all())
