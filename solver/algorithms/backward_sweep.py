"""What the integrators share that go back from the time bound, one segment of time after another.

Time counts in expected jumps, and a minimum is the maximum of the negated values. Between two segments,

    values - slack  <=  the values of the recorded policy  <=  the optimal values  <=  values + regret + slack

holds for the nodes below the instant ones, up to the rounding of `steps` jumps. A subclass keeps it so in `advance_to`.

More time never makes the goal less likely. So once it is all but certain with the time that has been swept, the sweep
may end: a run follows the recorded policy from its start, the lower bounds stand, and the upper ones are 1.
"""

from abc import ABC, abstractmethod

import numpy as np

from subreach.runtime.arrays import Mask, Values
from subreach.runtime.jit import kernel
from subreach.solver.interface import LOWER, UPPER, Bounds, Solution, TerminalValues, ValueBounds
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.bellman_operator import BellmanOperator
from subreach.solver.schedulers.policy import empty_history
from subreach.solver.submodel.compressed_rows import Matrix
from subreach.solver.submodel.matrix import ROUNDING_UNIT

SLACK_SHARE = 0.12  # of the precision, for each cause of slack
_CERTAIN_SHARE = 0.8  # of the precision: a probability that is nearer to 1 ends the sweep


class OutOfBudgetError(Exception):
    """Ends a sweep that has spent its budget of work. It never leaves the integrator."""


@kernel
def _mark_reached_at_time_0(matrix: Matrix, root: int, is_reached: Mask) -> None:
    """Marks the instant nodes that a run can be in at time 0."""
    first_instant = len(matrix.exit_probability)
    pending = np.empty(len(is_reached), np.int64)
    is_reached[root - first_instant] = True
    pending[0] = root - first_instant
    count = 1
    while count:
        count -= 1
        rows = matrix.choice_start[pending[count] :]
        for branch in range(matrix.row_start[rows[0]], matrix.row_start[rows[1]]):
            node = np.int64(matrix.target[branch]) - first_instant
            if node >= 0 and not is_reached[node]:
                is_reached[node] = True
                pending[count] = node
                count += 1


class BackwardSweep(ABC):
    """One way back from the time bound to time 0, for the operator's sub-model and query."""

    def __init__(self, operator: BellmanOperator) -> None:
        query = operator.query
        self.operator = operator
        self.query = query
        self.total = operator.submodel.rate * query.time_bound
        self.position = 0.0  # the jumps between here and the time bound
        self.steps = 0
        self.segments = 0
        self.values = operator.at_time_bound()
        self.regret = np.zeros_like(self.values)
        self.slack = 0.0
        self.regret_at_root = 0.0  # the largest at any of the query's times
        decisions = (self.total + 1) * operator.decisions_per_jump
        self.hysteresis = min(1e-10, max(1e-15, 0.01 * query.precision / (query.scale * decisions)))
        self._histories = [empty_history(operator.submodel.instant_nodes) for _ in range(operator.lanes)]
        self._by_node: ValueBounds | None = None
        operator.vectors.policy[...] = 0
        if query.terminal:
            self._allow_for_width_of(query.terminal)

    def _allow_for_width_of(self, terminal: TerminalValues) -> None:
        """Counts what is not known of the terminal values as regret, or as slack if it is not worth following."""
        unknown = terminal.values.high - terminal.values.low
        [widest] = self.operator.largest(unknown.max())
        if widest <= SLACK_SHARE * self.query.precision:
            self.slack = widest
        else:
            self.regret = unknown

    @abstractmethod
    def advance_to(self, stop: float) -> None:
        """Moves `position` to `stop`, and calls `record_policy` before each segment is added to it.

        It may return earlier if `is_goal_certain`.
        """

    @property
    def _slack_of_an_early_end(self) -> float:
        """The switches then have rounded times. One that is off by d jumps moves a probability by d at most."""
        return 8 * ROUNDING_UNIT * self.total * self.segments

    def is_goal_certain(self) -> bool:
        """Tells whether the lower bound is so near to 1 that the rest of the time cannot matter."""
        query = self.query
        if query.terminal or query.earlier_times or query.horizon_is_truncated:
            return False
        operator = self.operator
        least_likely = self.values if operator.submodel.maximise else self.values + self.regret
        probability = operator.sign * operator.best_at_root(least_likely)[LOWER]
        error = self.slack + self._slack_of_an_early_end + operator.relative_rounding(2 * self.steps + 1)
        return bool(1 - probability + error <= _CERTAIN_SHARE * query.allowed_error(probability))

    def _bounds_of_an_early_end(self) -> tuple[Bounds, Bounds]:
        """Returns bounds for the whole time bound, from a sweep that has ended at `position`."""
        for history in self._histories:
            history.bring_forward(self.query.time_bound * (1 - self.position / self.total))
        self.slack += self._slack_of_an_early_end
        lower, upper = self._bounds(is_final=True)
        return lower._replace(upper=1.0), upper._replace(upper=1.0)

    def record_policy(self) -> None:
        """Notes the operator's policy as the one of the segment that begins at `position`."""
        self._record_until(self.query.time_bound * (1 - self.position / self.total))

    def _record_until(self, time: float) -> None:
        for lane, history in enumerate(self._histories):
            history.record(time, self.operator.vectors.policy[:, lane])

    def share_of_segment(self, jumps: float) -> float:
        """Returns the next segment's share of an allowed error. The shares of all segments sum to less than 2."""
        return jumps / self.total + 3 / (self.segments + 6) ** 2

    def _start_now(self, *, is_final: bool) -> Values:
        """Records the choices of a run that starts at `position`, and returns what they achieve in every node.

        States reached at time 0 choose against the present values; all others keep the last segment's action.
        """
        operator = self.operator
        policy = operator.vectors.policy
        of_last_segment = policy.copy()
        operator.apply(self.values, 0, BellmanSettings(Mode.CHOOSE, hysteresis=self.hysteresis))
        if self.segments:
            is_reached = np.zeros(len(policy), bool)
            _mark_reached_at_time_0(operator.submodel.beside_bundles, operator.submodel.root, is_reached)
            policy[~is_reached] = of_last_segment[~is_reached]
        achieved = operator.apply(self.values, 0, BellmanSettings(Mode.FOLLOW))
        if is_final:
            self._record_until(0.0 if self.segments else self.query.time_bound)
        else:
            for lane, history in enumerate(self._histories):
                history.mark_start(policy[:, lane])
        policy[...] = of_last_segment
        return achieved

    def _bounds(self, *, is_final: bool) -> tuple[Bounds, Bounds]:
        """Returns both sub-models' bounds for a run that starts at `position`."""
        operator = self.operator
        achieved = self._start_now(is_final=is_final)
        achieved_at_root = operator.at_root(achieved)
        if self.query.terminal:
            achieved = achieved.copy()  # the next step overwrites it
        best = operator.apply(self.values + self.regret, 0, BellmanSettings(Mode.OPTIMISE))
        best_at_root = operator.at_root(best)
        self.regret_at_root = max(float((best_at_root - achieved_at_root).max()), self.regret_at_root)
        steps = 2 * self.steps  # the regret has taken as many as the values
        slack = self.slack + operator.leak
        if not self.query.terminal:
            return operator.bounds(achieved_at_root, best_at_root, steps, slack)
        self._by_node = operator.bounds_by_node(achieved, best, steps, slack)
        low = operator.at_root(self._by_node.low).tolist()
        high = operator.at_root(self._by_node.high).tolist()
        return Bounds(low[LOWER], high[LOWER]), Bounds(low[UPPER], high[UPPER])

    def run(self) -> Solution:
        """Sweeps to time 0, and takes the bounds at each of the query's times."""
        earlier = []
        for time in self.query.earlier_times:
            self.advance_to(self.operator.submodel.rate * time)
            earlier.append(self._bounds(is_final=False))
        self.advance_to(self.total)
        bounds = self._bounds_of_an_early_end() if self.position < self.total else self._bounds(is_final=True)
        return Solution(
            bounds,
            histories=(self._histories[0], self._histories[-1]),
            calibration=self.query.calibration,
            earlier=earlier,
            by_node=self._by_node,
            steps=self.operator.steps,
        )
