"""The usual integrator: a scheduler that is fixed on each segment of time, and a bound on its regret.

After Buchholz and Schulz, "Numerical analysis of continuous time Markov decision processes over finite horizons"
(2011). Notation, beside that of `bellman_kernel`:

    t       the time left
    V(t)    the optimal values. They solve V' = rate (P V - V), where instant nodes take their best choice.
    W(t)    the values of the fixed scheduler. They solve the same with its choices, so W <= V.
    E(t)    the regret V - W
    A_c(t)  the advantage of choice c: its value under W minus that of the scheduler's choice

Uniformisation gives W. The regret solves the equation of V too, with each choice c earning A_c(t).
Within a segment of m expected jumps, W at x <= m jumps is a Poisson(x) average of the w[k]. Because
P_x(k) / P_m(k) falls with k, that is a convex mix of the running Poisson(m) averages, so their largest advantage
bounds A_c on the whole segment. A scheduler that is told the number of jumps can only do better, so one optimising
pass with those rewards bounds E. A choice has a positive advantage only near a switch, and then in proportion
to the segment's length: the error is of second order.

Cutting the Poisson sums off, and leaks on instant cycles, add to `slack`, which widens both sides.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from subreach.solver.interface import UNDERFLOW, Query, Solution
from subreach.solver.numerics import poisson
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.bellman_operator import BellmanOperator
from subreach.solver.numerics.halo_operator import open_operator
from subreach.solver.submodel.matrix import FIRST_TIMED, SubModel

from .backward_sweep import SLACK_SHARE, BackwardSweep, OutOfBudgetError
from .integrator import Integrator, cut_to_find_the_size, expected_jumps, work_of_a_jump

_AIM = 0.6  # the share of the precision that the regret should take
_LONGEST_SEGMENT = 50_000.0  # in expected jumps
_SHORTEST_SHARE = 1e-12  # of the time bound, for one segment
_FIRST_SEGMENT_OF_A_CHAIN = 500.0
_MOST_GROWTH = 3.0  # from one segment to the next
_SETTLED_SEGMENT = 50  # values may have settled once a segment is longer
_FINELY_CUT_SEGMENTS = 12  # over more, a finer cut than the precision asks for is not cheap
_LOOK_AHEAD = 8.0  # at most so many jumps are tried out before a segment's choices are fixed
_REJECTED_ABOVE = 6.0  # times the tolerance
_COARSEST_TOLERANCE = 16.0
_FIRST_CALIBRATION = 0.03  # regret per unit of tolerance, relative to the value
_ROUNDING_SHARE = 0.1
_ATTEMPTS = 12
_FINER_FOR_A_CHAIN = 1e-5  # its finer solve takes hardly any longer, and saves a second one
_FINER_FOR_FEW_JUMPS = 1e-7  # over many, this would keep it from seeing that the values have settled
_FEW_JUMPS = 20_000


@dataclass
class _Segment:
    jumps: float  # its length, in expected jumps
    steps: int  # the terms of its Poisson sum
    tolerance: float  # for cutting off one Poisson sum
    advantage: float = 0.0  # the largest of any choice
    relative_regret: float = 0.0  # its share of the regret, in units of the tolerance


class _UniformisedSweep(BackwardSweep):
    """A sweep with segments whose jumps times relative advantage stay near `tolerance`. Its `values` are W."""

    def __init__(self, operator: BellmanOperator, tolerance: float, most_jumps: float) -> None:
        super().__init__(operator)
        self._asked_tolerance = tolerance
        self._most_jumps = most_jumps
        [self._largest_regret] = operator.largest(self.regret.max())
        has_terminal_values = self.query.terminal is not None
        # The root chooses against the final values, so a choice that only it has causes no regret.
        self._is_free_of_regret = has_terminal_values and operator.submodel.chooses_only_its_start
        self._has_choices = operator.has_choices and not self._is_free_of_regret
        self._length = 4 * math.sqrt(self._tolerance)  # of the next segment
        if has_terminal_values and not self._has_choices:
            self._length = _FIRST_SEGMENT_OF_A_CHAIN

    @property
    def _tolerance(self) -> float:
        """The asked tolerance, but never far below the rounding so far, to which shorter segments would only add."""
        return max(self._asked_tolerance, _ROUNDING_SHARE * self.operator.relative_rounding(2 * self.steps + 100))

    def _choose_for(self, jumps: float) -> None:
        """Sets the operator's policy to the choices that look best in the middle of the next segment."""
        reach = min(jumps / 2, _LOOK_AHEAD)
        steps = max(1, math.ceil(reach))
        ahead = self.operator.apply(self.values, steps, BellmanSettings(Mode.OPTIMISE, step=reach / steps))
        self.operator.apply(ahead[: len(self.values)], 0, BellmanSettings(Mode.CHOOSE, hysteresis=self.hysteresis))

    def _try(self, jumps: float) -> _Segment:
        """Fixes the choices for a segment and follows them. The new values are left in the operator's `average`."""
        operator = self.operator
        if self._has_choices:
            self._choose_for(jumps)
        tolerance = SLACK_SHARE * self.query.precision * self.share_of_segment(jumps) / 3
        if self.segments < _FINELY_CUT_SEGMENTS:
            tolerance = min(tolerance, cut_to_find_the_size(operator.submodel, self.query))
        steps = max(1, poisson.enough_steps(jumps, tolerance) - 1)
        last = operator.apply(self.values, steps, BellmanSettings(Mode.FOLLOW, mean=jumps))
        if self._is_free_of_regret:
            return _Segment(jumps, steps, tolerance)
        advantage, relative = operator.largest_advantage(last)
        return _Segment(jumps, steps, tolerance, advantage, relative_regret=jumps * relative / self._tolerance)

    def _accept(self, segment: _Segment) -> None:
        """Takes over the values of the segment that was just tried."""
        self.record_policy()
        self.values[...] = self.operator.vectors.average
        cut_off = -math.log1p(-poisson.tail(segment.jumps, segment.steps + 1))
        self.slack += cut_off + 2 * segment.jumps * self.operator.leak
        self.steps += segment.steps
        self.segments += 1
        self._carry_regret_through(segment)

    def _carry_regret_through(self, segment: _Segment) -> None:
        """Bounds E at the far end of the segment, by an optimising pass in which each choice earns its advantage."""
        operator = self.operator
        # No path earns more than this per jump, and so the regret's Poisson sum can end sooner.
        per_jump = min(1.0, segment.advantage * operator.decisions_per_jump)
        ceiling = self._largest_regret + segment.jumps * per_jump
        if ceiling <= segment.tolerance:
            self.slack += ceiling
            self.regret[...] = 0.0
            self._largest_regret = 0.0
            return
        steps = poisson.enough_steps(segment.jumps, segment.tolerance / ceiling)
        operator.apply(self.regret, steps, BellmanSettings(Mode.REWARDED, mean=segment.jumps))
        self.regret[...] = operator.vectors.average
        [self._largest_regret] = operator.largest(self.regret.max())
        self.slack += ceiling * poisson.tail(segment.jumps, steps)

    def _drift_if_settled(self) -> float | None:
        """Returns how far a value can still move per jump, or None if that is too far to skip the jumps.

        No value can later move faster than the fastest one does now.
        """
        operator = self.operator
        nodes = len(self.values)
        allowed = SLACK_SHARE * self.query.precision / self.total
        followed = operator.apply(self.values, 1, BellmanSettings(Mode.FOLLOW))[:nodes]
        [falling] = operator.largest((self.values - followed).max())
        if falling > allowed:
            return None
        best = self.values + self.regret
        optimised = operator.apply(best, 1, BellmanSettings(Mode.OPTIMISE))[:nodes]
        rising, magnitude = operator.largest((optimised - best).max(), np.abs(best[FIRST_TIMED:]).max(initial=0))
        unseen = 3 * operator.relative_rounding(1) * magnitude + operator.leak
        drift = float(max(falling, rising, 0) + unseen)
        return drift if drift <= allowed + 6 * operator.relative_rounding(1) * self.query.scale else None

    def _skip_if_settled(self, stop: float) -> bool:
        """Skips to `stop` if the values have settled, and tells whether it did."""
        drift = self._drift_if_settled()
        if drift is None:
            return False
        self.slack += (stop - self.position) * drift
        self.record_policy()
        self.position = stop
        return True

    def advance_to(self, stop: float) -> None:
        growth = _MOST_GROWTH
        shortest = _SHORTEST_SHARE * self.total
        while self.position < stop:
            if self.position > self._most_jumps:
                raise OutOfBudgetError
            self.operator.done = self.position / self.total
            may_have_settled = self.segments > 0 and self._length > _SETTLED_SEGMENT
            if may_have_settled and (self.is_goal_certain() or self._skip_if_settled(stop)):
                break
            left = stop - self.position
            segments_left = max(1, math.ceil(left / (1.1 * self._length)))
            segment = self._try(left / segments_left)
            # The regret is of second order in the length.
            ideal = segment.jumps * 0.9 / math.sqrt(max(segment.relative_regret, 1e-6))
            if segment.relative_regret > _REJECTED_ABOVE and segment.jumps > shortest:
                self._length = max(ideal, segment.jumps / 5)
                growth = 1.0
                continue
            self._accept(segment)
            self.position = stop if segment.jumps == left else self.position + segment.jumps
            self._length = max(min(ideal, growth * self._length, _LONGEST_SEGMENT), shortest)
            growth = min(_MOST_GROWTH, growth + 1)


def _sweep_until_narrow(operator: BellmanOperator, most_jumps: float) -> Solution:
    """Sweeps with shorter and shorter segments, until the regret fits into the precision."""
    query = operator.query
    calibration = query.calibration or _FIRST_CALIBRATION
    tolerance = min(_COARSEST_TOLERANCE, _AIM * query.precision / (calibration * query.scale))
    for _ in range(_ATTEMPTS):
        sweep = _UniformisedSweep(operator, tolerance, most_jumps)
        solution = sweep.run()
        regret = sweep.regret_at_root
        del sweep  # its vectors go before the next one's come
        solution = replace(solution, calibration=min(10.0, max(1e-3, regret / (tolerance * query.scale))))
        error = solution.solver_error
        allowed = query.allowed_error(solution.interval.least_size)
        # Shorter segments help neither against rounding and leaks, nor against a wide exploration gap.
        is_due_to_regret = regret >= error / 4
        is_below_the_gap = solution.exploration_gap > max(4 * error, query.final_precision)
        if error <= allowed or not is_due_to_regret or is_below_the_gap:
            break
        tolerance *= min(0.5, max(1e-3, _AIM * 0.8 * allowed / regret))
    return solution


def _precision_of_a_stage(submodel: SubModel, query: Query) -> float:
    """Returns the precision to aim for with terminal values: a finer one, where no choice makes that costly."""
    precision = query.precision
    if not submodel.has_choices or submodel.chooses_only_its_start:
        precision *= _FINER_FOR_FEW_JUMPS if expected_jumps(submodel, query) < _FEW_JUMPS else _FINER_FOR_A_CHAIN
    return max(precision, 100 * UNDERFLOW)


class UniformisedSegments(Integrator):
    """Takes every jump backward, unless the values settle. It applies to everything, a part of a sub-model included."""

    def __init__(self, submodel: SubModel, query: Query) -> None:
        if query.terminal:
            query = replace(query, precision=_precision_of_a_stage(submodel, query))
        super().__init__(submodel, query)

    @staticmethod
    def applies_to(_submodel: SubModel, _query: Query) -> bool:
        return True

    def solve(self, budget: float = math.inf) -> Solution | None:
        with suppress(OutOfBudgetError), open_operator(self.submodel, self.query) as operator:
            return _sweep_until_narrow(operator, most_jumps=budget / work_of_a_jump(self.submodel))
        return None
