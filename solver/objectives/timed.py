"""A stage of finite length: the default solver, started from the values that the later stage gives.

The values are divided by a power of two so that no two differ by more than 1, as the solver's error bounds assume.

A reward r is a further branch of weight TINY r / unit to a *sink*, a state that never moves and is worth
unit / TINY. Taking it ends the run, which changes the value by a factor within 1 +- 2^-100: far less than one
rounding. Rewards thus pass through elimination and the Bellman step like any other branch. If no scheduler earns
more than p per jump, then k jumps earn at most (k + 1) p. The division covers all k that a Poisson sum reaches, and
the mean of those that it cuts off.
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, INSTANT, TIMED
from subreach.runtime.arrays import Indices, Mask, Values
from subreach.solver.algorithms import automatic
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.interface import LOWER, UPPER, Bounds, Ending, Query, ValueBounds
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.bellman_operator import threaded_operator
from subreach.solver.solved import SolvedSubModel
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.automaton import ROOT
from subreach.solver.submodel.matrix import FRINGE_NODE, GOAL_NODE
from subreach.solver.submodel.node_layout import Purpose
from subreach.solver.submodel.qualitative import prune

from .stage import Resolved, SolvedStage

TINY = 2.0**-400
Wanted = Literal["root", "timed", "all"]  # the states whose bounds are read
_COARSEST = 0.05
_LONGEST_SUM, _FURTHER_TERMS = 4, 3000  # no Poisson sum has more terms than that many times its mean, and these
_LOST_TO_UNDERFLOW = 1e-150  # of the rewards, per unit of time


class TimedStage:
    def __init__(
        self,
        problem: Resolved,
        order: Indices,
        duration: float,
        valued: Mask,
        fringe: Bounds,
        wanted: Wanted,
        sinks: tuple[int, ...] = (),
        is_signed: bool = False,
        roundings: int = 0,
    ) -> None:
        """`valued` states may be worth something at the end."""
        automaton, maximise = problem.automaton, problem.maximise
        valued = valued & (automaton.kind == TIMED)
        automaton, dead, ranks = prune(automaton, maximise or is_signed, valued)
        self.duration, self.can_stall, self.may_be_nonzero = duration, problem.can_stall, automaton.kind != ABSORBING
        self._fringe, self._sinks, self._is_signed = fringe, sinks, is_signed
        automaton.kind[ROOT] = INSTANT
        least_rate, self._is_for_the_root = 1 / duration if sinks and duration else 0.0, wanted == "root"
        purpose = Purpose(True, wanted == "all", least_rate=least_rate, reward_sinks=sinks)
        submodel, mapping = assemble(automaton, order, maximise, "early", 1.0, None, purpose)
        self._submodel = replace(submodel, roundings=submodel.roundings + roundings)
        fixed = [*problem.fixed, (dead, ranks)]
        self._mapping = replace(mapping, fixed=fixed, cycles=problem.cycles, maximise=problem.is_merged)
        self._node, self._timed = mapping.node_of_state[: len(order)].copy(), np.flatnonzero(automaton.kind == TIMED)
        self._node[automaton.kind == GOAL], self._has_goal = GOAL_NODE, GOAL in automaton.kind
        self._per_jump: float | None = None

    def _earned_per_jump(self, query: Query, low: Values) -> float:
        """The most, in size. Instant cycles are iterated, and the share that is then missing is the leak."""
        if self._per_jump is None:
            sinks, submodel = self._node[list(self._sinks)], replace(self._submodel, lanes=1)
            start = np.zeros((submodel.first_instant, 1))
            start[sinks, 0] = np.abs(low[sinks, 0])
            with threaded_operator(submodel, replace(query, precision=1.0)) as operator:
                earned = operator.apply(start, 1, BellmanSettings(Mode.OPTIMISE))
                earned[sinks] = 0
                self._per_jump = 1.01 * float(earned.max()) / (1 - operator.leak) if operator.leak < 0.5 else math.inf
        return self._per_jump

    def _ending(self, later: ValueBounds) -> ValueBounds:
        sides = []
        for by_state in later:
            values = np.zeros((self._submodel.first_instant, 2))
            values[self._node[self._timed]], values[GOAL_NODE] = by_state[self._timed], self._has_goal
            values[FRINGE_NODE] = self._fringe if self._submodel.lanes == 2 else 0.0
            sides.append(values)
        is_one_lane = self._submodel.lanes == 1 and all((side[:, LOWER] == side[:, UPPER]).all() for side in sides)
        return ValueBounds(*(side[:, :1].copy() if is_one_lane else side for side in sides))

    def _sizes(self, query: Query, ending: ValueBounds) -> tuple[float, float]:
        """Bounds on the size of a value, and on the difference of two within any Poisson sum."""
        sizes = np.maximum(-ending.low, ending.high)
        if not self._sinks:
            return float(sizes.max()), float(sizes.max()) * (1 + self._is_signed)
        sizes[self._node[list(self._sinks)]] = 0
        jumps, per_jump = self._submodel.rate * self.duration, self._earned_per_jump(query, ending.low)
        at_end = float(sizes.max())
        return at_end + per_jump * (jumps + 1), 2 * (at_end + per_jump * (_LONGEST_SUM * jumps + _FURTHER_TERMS))

    def _by_state(self, by_node: Values, unit: float, slack: float) -> Values:
        values = np.broadcast_to(unit * by_node + slack, (len(by_node), 2))[self._node]
        values[~self.may_be_nonzero | (self._node < 0)] = 0.0
        return values if self._is_signed else np.maximum(values, 0.0)

    def solve(self, query: Query, later: ValueBounds | None) -> SolvedStage:
        assert later
        query, ending = replace(query, time_bound=self.duration), self._ending(later)
        size, spread = self._sizes(query, ending)
        is_bounded = spread < math.inf
        if not is_bounded:  # the solve is then only for a scheduler
            size, spread, ending = 1.0, 1.0, ValueBounds(*map(np.zeros_like, ending))
        unit, size = 2.0 ** math.ceil(math.log2(spread or 1)), size or 1.0
        submodel = replace(self._submodel, lanes=ending.low.shape[1])
        values, sinks = ValueBounds(ending.low / unit, ending.high / unit), self._node[list(self._sinks)]
        own = replace(
            query,
            precision=max(min(query.precision, _COARSEST * size) / unit, 1e-228),
            scale=max(min(query.scale, size) / unit, 1e-228),
            final_precision=query.final_precision / unit,
            calibration=None,
            ending=Ending(values, 2 * size / unit * self._is_signed, tuple(sinks.tolist()), self._is_for_the_root),
        )
        solved = SolvedSubModel(submodel, self._mapping, own, automatic.solve(submodel, own))
        assert solved.solution.by_node
        slack = _LOST_TO_UNDERFLOW * size * (1 + self.duration) * bool(self._sinks) if is_bounded else math.inf
        low, high = solved.solution.by_node

        def fringe_hits(off_policy_share: float, horizon: float) -> FringeHits:
            solution = solved.solution if horizon == self.duration else replace(solved.solution, hits=None)
            longer = replace(solved, query=replace(own, time_bound=horizon), solution=solution)
            return longer.fringe_hits(off_policy_share)

        values = ValueBounds(self._by_state(low, unit, -slack), self._by_state(high, unit, slack))
        return SolvedStage(values, solved.policy, fringe_hits, solved.decision_visits)
