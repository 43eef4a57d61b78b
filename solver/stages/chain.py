"""A chain of stages, which is solved from the last to the first, and what can be read from the solved chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subreach.runtime.arrays import Array, Indices, spans
from subreach.runtime.cancellation import interruptible
from subreach.runtime.errors import UnsupportedError
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.interface import LOWER, UPPER, Bounds, Query, Solution, ValueBounds
from subreach.solver.schedulers.policy import (
    NO_ENTRIES,
    Entries,
    Policy,
    constant_entries,
    joined_entries,
    policy_from_entries,
)
from subreach.solver.submodel.automaton import ROOT
from subreach.solver.submodel.border import Border

from .stage import KnownValues, SolvedStage, Stage, clipped
from .starts import Starts

# Shares of the precision.
_SHARE_OF_FIRST_STAGE = 0.9
_SHARE_OF_LATER_STAGE = 0.1

_ATTEMPTS = 6
_STALLED = 0.7  # an attempt that leaves more than this share of the error has not helped
_AIMED_SHARE = 0.3  # of the allowed error
_GENTLEST_FALL = 0.5  # of the precision, from one attempt to the next
_STEEPEST_FALL = 1e-6
_FINER_FOR_A_COUNT = 30
_CLOSEST_TO_A_THRESHOLD = 1e-9  # relative; a value that is closer stays undecided, unless epsilon is finer
_SMALLEST_MASS = 1e-250


@dataclass(frozen=True)
class StageChain:
    """The stages of a question, from the first in time to the last."""

    stages: Sequence[Stage]
    starts: Starts
    limits: Bounds  # of any state's value
    states: int  # of the graph; the stages may have more
    owners: Indices  # for each further state, the one that it belongs to
    deciders: Indices  # the states of the stages that have a choice
    fringe: Indices
    border: Border | None = None  # if this is one part of the chain

    def solve(self, query: Query) -> "SolvedChain":
        """Bounds the result. Graph searches and factorisations cannot poll, so a stop cuts the solve off."""
        return interruptible(lambda: self._count(query) if self.starts.counted else self._solve(query))

    def solve_once(self, query: Query) -> "SolvedChain":
        """The same, for a caller that reads the values by state, and so must see for itself whether they will do."""
        return interruptible(lambda: self._solve_once(query, query.precision))

    def _solve_once(self, query: Query, precision: float) -> "SolvedChain":
        """Solves each stage from the values at the start of the next."""
        solved: list[SolvedStage] = []
        later = None
        for number in reversed(range(len(self.stages))):
            share = _SHARE_OF_FIRST_STAGE if number == 0 else _SHARE_OF_LATER_STAGE
            solved.insert(0, self.stages[number].solve(replace(query, precision=share * precision), later))
            later = solved[0].values
        solution = self.starts.solution(clipped(solved[0].values, self.limits))
        if self.border:  # every part has the starts. Those of the first count, so that all decide alike
            lower, upper = self.border.peers.of_the_first(np.array(solution.bounds)).tolist()
            solution = Solution((Bounds(*lower), Bounds(*upper)))
        return SolvedChain(self, solved, replace(query, earlier_times=()), solution)

    def _count(self, query: Query) -> "SolvedChain":
        """Solves more and more finely, for as long as the solver's error leaves the threshold of a state open."""
        assert self.starts.counted
        share = min(query.relative_precision or _CLOSEST_TO_A_THRESHOLD, _CLOSEST_TO_A_THRESHOLD)
        finest = share * (abs(self.starts.counted.bound) or 1)
        precision = query.precision
        while True:
            finer = replace(query, relative_precision=0.0, final_precision=precision)
            solved = self._solve_once(finer, precision)
            errors = self.starts.errors_of_undecided(solved.values)
            if not errors or precision <= finest:
                return solved
            precision = max(finest, min(precision, max(errors)) / _FINER_FOR_A_COUNT)

    def _solve(self, query: Query) -> "SolvedChain":
        """Solves more finely for as long as that helps, since no stage sees how its error carries over."""
        precision = query.precision
        if self.starts.function == "sum":
            precision /= len(self.starts.states)
        last_error = math.inf
        for _ in range(_ATTEMPTS):
            solved = self._solve_once(query, precision)
            error = solved.solution.solver_error
            allowed = query.allowed_error(solved.solution.interval.least_size)
            gap_dominates = solved.solution.exploration_gap > max(4 * error, query.final_precision)
            # Bounds that the limits cut off do not show whether the last attempt has helped.
            has_stalled = _STALLED * last_error < error < self.limits.width
            if error <= allowed or gap_dominates or has_stalled or error == math.inf:
                break
            fall = min(_GENTLEST_FALL, max(_STEEPEST_FALL, _AIMED_SHARE * allowed / error))
            precision = min(precision, error) * fall
            last_error = error
        return solved

    def state_of(self, states: Indices) -> Indices:
        """Returns the graph's state for each state of the stages."""
        return np.append(np.arange(self.states), self.owners)[states]


def _entries_of_stage(policy: Policy, deciders: Indices, begin: float, end: float) -> list[Entries]:
    """Returns a stage's entries, in the time since the start of the run. Where it has none, the first choice holds."""
    counts = np.diff(policy.start)[deciders]
    entries = spans(policy.start[deciders], counts)
    silent = deciders[counts == 0]
    return [
        Entries(np.repeat(deciders, counts), begin + policy.until[entries], policy.rank[entries]),
        constant_entries(silent, np.zeros(len(silent), np.int32), end),
    ]


@dataclass(frozen=True)
class SolvedChain:
    """The solved stages, which answer what the round loop asks of a solve."""

    chain: StageChain
    stages: Sequence[SolvedStage]
    query: Query
    solution: Solution

    is_in_this_process = True

    @property
    def can_stall(self) -> bool:
        return any(stage.can_stall for stage in self.chain.stages)

    @property
    def values(self) -> ValueBounds:
        """The bounds by state, which hold for the chain's starts."""
        return clipped(self.stages[0].values, self.chain.limits)

    def _extreme_start(self) -> int:
        """Returns the rank of the initial state with the best proven value."""
        starts = self.chain.starts
        low, high = self.stages[0].values
        if starts.function == "min":
            return int(np.argmin(high[starts.states, UPPER]))
        return int(np.argmax(low[starts.states, LOWER]))

    def policy(self, optimistic: bool) -> Policy:
        """Joins the stages' policies. A state with a choice has entries for every stage that takes time."""
        chain = self.chain
        parts = [NO_ENTRIES]
        begin = 0.0
        for stage, solved in zip(chain.stages, self.stages, strict=True):
            if not isinstance(stage, KnownValues):
                end = begin + stage.duration
                parts += _entries_of_stage(solved.policy(optimistic), chain.deciders, begin, end)
                begin = end
        state, until, rank = joined_entries(parts)
        if not chain.starts.is_the_root:
            rank[state == ROOT] = self._extreme_start()
        return policy_from_entries(chain.states, chain.state_of(state), until, rank)

    def fringe_hits(self, off_policy_share: float) -> FringeHits:
        """Estimates where runs meet the fringe. Each stage is followed from the start, since this only steers."""
        chain = self.chain
        horizon = sum(stage.duration for stage in chain.stages if stage.duration < math.inf)
        is_endless = chain.stages[-1].duration == math.inf
        followed = self.stages if is_endless else self.stages[:1]
        hits = interruptible(lambda: [stage.fringe_hits(off_policy_share, horizon) for stage in followed])
        state, probability, time = (np.concatenate(column) for column in zip(*hits, strict=True))

        def by_fringe_state(amounts: Array) -> Array:
            return np.bincount(state, amounts, chain.states)[chain.fringe].astype(float)

        total = by_fringe_state(probability)
        mean_time = by_fringe_state(probability * time) / np.maximum(total, _SMALLEST_MASS)
        return FringeHits(chain.fringe, total, mean_time)

    def decision_visits(self) -> tuple[Array, Array]:
        states, visits = self.stages[0].decision_visits()
        return self.chain.state_of(states), visits

    def at_earlier_time(self, number: int) -> "SolvedChain":
        raise AssertionError("a chain of stages is solved for one time bound")

    def curve(self, query: Query) -> Sequence[Bounds]:
        raise UnsupportedError("a curve is only for time-bounded reachability")
