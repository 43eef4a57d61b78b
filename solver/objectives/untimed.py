"""A stage without a time bound: reaching a goal at all, or the reward until then.

Time plays no part, so every state is taken as an instant one, whose weights are divided by their sum. The graph
settles the values 0, 1 and infinity. End components are then gone, or staying in one is worth minus infinity, and
`fixed_point` bounds the rest. The fringe is a goal in one sub-model and a dead end in the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Mask, Values
from subreach.runtime.errors import UnsupportedError
from subreach.runtime.jit import kernel
from subreach.solver.algorithms.fixed_point import BELOW, FixedPoint, best_ranks, equations_of
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.interface import Bounds, Query, ValueBounds
from subreach.solver.schedulers.policy import Policy, policy_from_entries, routed
from subreach.solver.submodel.automaton import ROOT, Automaton, branches_of, choices_of, with_fringe_as
from subreach.solver.submodel.components import strong_components
from subreach.solver.submodel.end_components import find_end_components
from subreach.solver.submodel.qualitative import prune
from subreach.solver.submodel.weights import weight_of

from .stage import NO_VALUES, Resolved, SolvedStage, resolved

_COARSEST, _BONUS_SHARE, _SMALLEST = 1e-2, 1e-3, 1e-270  # the bonus adds up over the steps of a run
_VISITING_SWEEPS = 60


def as_instant(automaton: Automaton) -> Automaton:
    return automaton._replace(kind=np.where(automaton.kind >= TIMED, np.int8(INSTANT), automaton.kind))


def _with_kind(automaton: Automaton, states: Mask, kind: int) -> Automaton:
    return automaton._replace(kind=np.where(states, np.int8(kind), automaton.kind))


@kernel
def _visit(
    automaton: Automaton, order: Indices, ranks: Indices, off_policy_share: float, mass: Values, visits: Values
) -> None:
    """Passes each state's mass on once."""
    for state in order[::-1]:
        held, mass[state] = mass[state], 0.0
        visits[state] += held
        first, end = automaton.first[state], automaton.end[state]
        for choice in range(first, end if held > _SMALLEST else first):
            share = off_policy_share / (end - first) + (1 - off_policy_share) * (choice - first == ranks[state])
            begin, stop, total = automaton.branch_start[choice], automaton.branch_start[choice + 1], 0.0
            for branch in range(begin, stop):
                total += weight_of(automaton.weight, branch) * (automaton.target[branch] != state)
            for branch in range(begin, stop):
                if automaton.target[branch] != state:
                    mass[automaton.target[branch]] += held * share * (weight_of(automaton.weight, branch) / total)


class _Lane:
    """One sub-model. `known` is the value of each state that is not instant in `problem`."""

    def __init__(self, problem: Resolved, known: Values, earning: Values, limits: Bounds) -> None:
        self.problem, self.known, self._limits = problem, known, limits
        self._sign, components = 1.0 if problem.maximise else -1.0, strong_components(problem.automaton)
        self._order = components.order
        self._equations = equations_of(problem.automaton, components, self._sign * known, self._sign * earning)
        self._fixed_point = FixedPoint(self._equations)

    def solve(self, query: Query, watched: Mask) -> tuple[Values, Values, Indices]:
        """Each state's bounds, and the rank of its choice in the resolved automaton."""

        def share(estimate: Values) -> tuple[float, float]:
            size = float(np.abs(estimate[watched[self._order]]).max(initial=0)) or _SMALLEST
            relative = min(_COARSEST, query.precision / size, 16 * query.relative_precision or 1)
            return _BONUS_SHARE * relative, max(_SMALLEST, _BONUS_SHARE * min(size, query.precision))

        below, above = self._fixed_point.bounds(share, lambda: query.poll(0.0))
        low, high, ranks = self.known.copy(), self.known.copy(), np.zeros(len(self.known), np.int32)
        low[self._order], high[self._order] = (below, above) if self._sign > 0 else (-above, -below)
        ranks[self._order] = best_ranks(self._equations, below, BELOW)
        for states, fixed in self.problem.fixed:
            ranks[states] = fixed
        return np.clip(low, *self._limits), np.clip(high, *self._limits), ranks

    def policy(self, ranks: Indices) -> Policy:
        policy = policy_from_entries(len(ranks), np.arange(len(ranks)), np.full(len(ranks), math.inf), ranks)
        cycles = self.problem.cycles
        if not (cycles and self.problem.is_merged):
            return policy
        has_entry = np.ones(len(ranks), bool)
        has_entry[cycles.leaders[np.diff(cycles.exit_start) == 0]] = False
        states = np.flatnonzero(has_entry)
        return routed(policy_from_entries(len(ranks), states, policy.until[states], ranks[states]), cycles, math.inf)


def _probability_lane(problem: Resolved) -> _Lane:
    automaton, never, never_ranks = prune(problem.automaton, problem.maximise)
    opposite = problem._replace(automaton=automaton).complement()
    remaining, surely, sure_ranks = prune(opposite.automaton, opposite.maximise)
    is_won = remaining.kind == ABSORBING
    fixed = [*problem.fixed, (never, never_ranks), (surely, sure_ranks)]
    problem = problem._replace(automaton=_with_kind(automaton, is_won, GOAL), fixed=fixed)
    return _Lane(problem, is_won.astype(float), NO_VALUES, Bounds(0.0, 1.0))


def _towards(automaton: Automaton, states: Indices, wanted: Mask) -> Indices:
    """For each state, the rank of a choice that can lead to a wanted one."""
    choices, counts = choices_of(automaton, states)
    branches, widths = branches_of(automaton, choices)
    ranks, owner = np.zeros(len(states), np.int32), np.repeat(np.arange(len(states)), counts)
    leading = np.repeat(np.arange(len(choices)), widths)[wanted[automaton.target[branches]]]
    ranks[owner[leading]] = choices[leading] - automaton.first[states[owner[leading]]]
    return ranks


def _without_free_cycles(automaton: Automaton, earning: Values) -> tuple[Resolved, Values]:
    """For a minimum. Moving within an end component that earns nothing is free, so it is merged."""
    is_free = np.repeat(earning == 0, np.diff(automaton.branch_start))
    cycles = find_end_components(automaton, strong_components(automaton, is_free), is_free)
    if cycles is None:
        return Resolved(automaton, False, None, True, []), earning
    earning = np.concatenate([earning, earning[cycles.exit_choice], np.zeros(len(cycles.leaders))])
    return Resolved(cycles.merged(), False, cycles, True, []), earning


def _reward_lane(automaton: Automaton, maximise: bool, earning: Values, limits: Bounds) -> _Lane:
    reaching = resolved(automaton, not maximise)
    missing = reaching.complement()
    is_infinite = prune(missing.automaton, missing.maximise)[0].kind != ABSORBING
    known, finite = np.where(is_infinite, math.inf, 0.0), _with_kind(automaton, is_infinite, ABSORBING)
    if maximise:
        deciding = np.flatnonzero(is_infinite & (reaching.automaton.kind == INSTANT))
        fixed = [(deciding, _towards(automaton, deciding, is_infinite)), *reaching.fixed]
        return _Lane(Resolved(finite, True, None, True, fixed), known, earning, limits)
    if reaching.cycles and (earning[reaching.cycles.staying_choices()] < 0).any():
        raise UnsupportedError(
            "a minimum with negative rewards on a cycle that can be repeated for ever is unsupported"
        )
    problem, earning = (
        _without_free_cycles(finite, earning) if reaching.cycles else (Resolved(finite, False, None, True, []), earning)
    )
    return _Lane(problem, known, earning, limits)


@dataclass(frozen=True)
class UntimedStage:
    automaton: Automaton  # with the fringe
    lane: Callable[[int], _Lane]  # from what stands for the fringe
    fringe_kinds: tuple[int, int]  # in the lower and in the upper sub-model
    maximise: bool
    watched: Mask  # the states whose values are asked for
    has_lower_bound: bool = True  # while there is a fringe
    duration: float = math.inf
    can_stall: bool = False

    @cached_property
    def _lanes(self) -> list[_Lane]:
        return [self.lane(kind) for kind in self.fringe_kinds[: 1 + (UNEXPLORED in self.automaton.kind)]]

    @property
    def may_be_nonzero(self) -> Mask:
        upper = self._lanes[-1]
        nonzero: Mask = (upper.problem.automaton.kind == INSTANT) | (upper.known != 0)
        return nonzero

    def _visits(self, policy: Policy, off_policy_share: float) -> tuple[Values, Values]:
        """Estimates of the mass that ends in each state, and of the mass that passes it."""
        order, states = strong_components(self.automaton).order, len(self.automaton.kind)
        mass, visits, ranks = np.zeros(states), np.zeros(states), np.zeros(states, np.int32)
        mass[ROOT], has_entry = 1.0, np.diff(policy.start) > 0
        ranks[has_entry] = policy.rank[policy.start[:-1][has_entry]]
        for _ in range(_VISITING_SWEEPS):
            _visit(self.automaton, order, ranks, off_policy_share, mass, visits)
            if mass[order].sum() <= 1e-2 * mass[self.automaton.kind == UNEXPLORED].sum():
                break
        return mass, visits

    def solve(self, query: Query, _later: ValueBounds | None) -> SolvedStage:
        solved = [lane.solve(query, self.watched) for lane in self._lanes]
        low, high = np.column_stack([solved[0][0], solved[-1][0]]), np.column_stack([solved[0][1], solved[-1][1]])
        if len(solved) > 1 and not self.has_lower_bound:
            low[:, 0] = high[:, 0] = -math.inf

        def policy(optimistic: bool) -> Policy:
            lane = -1 if optimistic == self.maximise else 0
            return self._lanes[lane].policy(solved[lane][2])

        def fringe_hits(off_policy_share: float, _horizon: float) -> FringeHits:
            fringe = np.flatnonzero(self.automaton.kind == UNEXPLORED)
            return FringeHits(fringe, self._visits(policy(True), off_policy_share)[0][fringe], np.zeros(len(fringe)))

        def decision_visits() -> tuple[Array, Array]:
            states = np.flatnonzero((self.automaton.kind == INSTANT) & (self.automaton.end - self.automaton.first > 1))
            return states, self._visits(policy(False), 0.0)[1][states]

        return SolvedStage(ValueBounds(low, high), policy, fringe_hits, decision_visits)


def reaching_stage(automaton: Automaton, maximise: bool, is_negated: bool, watched: Mask) -> UntimedStage:
    """`maximise` is of the probability of reaching a goal, and the values are one minus that if it is negated."""
    automaton = as_instant(automaton)
    problem = resolved(automaton, maximise)
    problem = problem.complement() if is_negated else problem

    def lane(fringe: int) -> _Lane:
        return _probability_lane(problem._replace(automaton=with_fringe_as(problem.automaton, fringe)))

    return UntimedStage(automaton, lane, (ABSORBING, GOAL), problem.maximise, watched)


def earning_stage(automaton: Automaton, maximise: bool, earning: Values, limits: Bounds, watched: Mask) -> UntimedStage:
    automaton = as_instant(automaton)

    def lane(fringe: int) -> _Lane:
        return _reward_lane(with_fringe_as(automaton, fringe), maximise, earning, limits)

    return UntimedStage(automaton, lane, (GOAL, ABSORBING), maximise, watched, has_lower_bound=limits.lower == 0)
