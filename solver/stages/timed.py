"""A stage of finite length: an integrator, started from the terminal values that the later stage gives.

The values are divided by a power of two so that no two differ by more than 1, as the solver's error bounds assume.

A reward r is a further branch of weight TINY r / unit to a *sink*, a state that never moves and is worth
unit / TINY. Taking it ends the run, which changes the value by a factor within 1 +- 2^-100: far less than one
rounding. Rewards thus pass through elimination and the Bellman step like any other branch. If no scheduler earns
more than p per jump, then k jumps earn at most (k + 1) p. The division covers all k that a Poisson sum reaches, and
the mean of those that it cuts off. What rounding may have taken from an earning leads to a third sink in the same way.
That one is worth 0 in the solve, and its own (k + 1) p widens both bounds.

Where values have both signs, rounding is relative to the sizes of a sum's terms. Those are at most the largest value,
and at most the expected size of the payoff under a scheduler that makes it largest and knows the number of jumps. The
second bound costs a pass, and keeps a wide range of the fringe from counting where the fringe is hardly reached.

Bounding nodes run on through all stages, so that they follow the time until the end of the last, where they are worth
0. Their values are passed from stage to stage after those of the states, and an unexplored state then has none.

A stage of too many jumps, for the work or for rounding, is first solved up to an earlier time. A state that never moves
then has its last value, and any other lies between the least and the most that a state can be worth. The solution is
monotone in these values, so both give bounds.

A stage may be one part of a larger one (`submodel.border`). Every size above is then the largest of all parts.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, INSTANT, TIMED
from subreach.runtime.arrays import Indices, Mask, Values
from subreach.solver.algorithms import selection
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.interface import LOWER, UPPER, Bounds, Query, TerminalValues, ValueBounds
from subreach.solver.numerics import poisson
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.halo_operator import open_operator
from subreach.solver.schedulers.policy import FixedChoices, Policy, routed
from subreach.solver.solved import SolvedSubModel
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.automaton import ROOT, Automaton
from subreach.solver.submodel.border import Border, holds_anywhere, largest_of_all
from subreach.solver.submodel.fringe import FringeValues
from subreach.solver.submodel.matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, SubModel
from subreach.solver.submodel.node_layout import LayoutOptions
from subreach.solver.submodel.qualitative import prune
from subreach.solver.submodel.quotient import EndComponentQuotient

from .stage import SolvedStage

TINY = 2.0**-400
Wanted = Literal["root", "timed", "all"]  # the states whose bounds are read
_COARSEST = 0.05  # precision, as a share of the values' size
_FINEST = 1e-228  # precision or scale, after the division
# No Poisson sum has more terms than _LONGEST_SUM times its mean, plus _FURTHER_TERMS.
_LONGEST_SUM = 4
_FURTHER_TERMS = 3000
_LOST_TO_UNDERFLOW = 1e-150  # of the rewards, per unit of time
_LEAST_SIZE = 1e-30  # of the largest earning; a smaller unit could make a sink's worth overflow
_LARGEST_SPREAD = 1e300
_SHORTEST_TIME = 1e-300


class Sinks(NamedTuple):
    """The states that stand for rewards."""

    gain: int
    loss: int
    doubt: int
    worth: float

    @property
    def states(self) -> tuple[int, ...]:
        return self.gain, self.loss, self.doubt


class Payoff(NamedTuple):
    """What is known of a stage's values before it is solved."""

    valued: Mask  # the states that may be worth something at the end
    fringe: Bounds
    signs: Bounds  # a side is 0 if no value has its sign
    sinks: Sinks | None = None
    roundings: int = 0  # of an earning
    bounding: FringeValues | None = None  # nodes that stand for the unexplored states

    @property
    def is_signed(self) -> bool:
        return self.signs.lower < 0

    def is_0_by_choice(self, maximise: bool) -> bool:
        """Whether 0 is the best value there is, so that one choice which achieves it settles a state."""
        return self.signs.upper <= 0 if maximise else self.signs.lower >= 0


class _PerJump(NamedTuple):
    """The most that any scheduler collects."""

    earned: float  # in size
    doubt: float


class _Sizes(NamedTuple):
    size: float  # a bound on that of any value
    spread: float  # a bound on the difference of two values within any Poisson sum


class _Attempt(NamedTuple):
    """The result of one solve, up to the stage's end or an earlier one."""

    values: ValueBounds  # by state
    solved: SolvedSubModel


def _largest_sizes(values: ValueBounds) -> Values:
    sizes: Values = np.maximum(-values.low, values.high)
    return sizes


def _expected_sizes(submodel: SubModel, query: Query, terminal: ValueBounds) -> Values:
    """Returns [nodes, 1]: a bound on the expected size of the payoff, under any scheduler."""
    jumps = submodel.rate * query.time_bound
    steps = poisson.enough_steps(jumps, query.precision) if jumps else 0
    sizes = _largest_sizes(terminal).max(axis=1, keepdims=True)
    with open_operator(replace(submodel, lanes=1), query) as operator:
        if jumps:
            operator.apply(sizes, steps, BellmanSettings(Mode.OPTIMISE, mean=jumps))
            sizes = operator.vectors.average
        missing = poisson.tail(jumps, steps + 1) + (steps + 1) * operator.leak
        return 1.01 * operator.apply(sizes, 0, BellmanSettings(Mode.OPTIMISE)) + missing


def _without_states_worth_0(
    quotient: EndComponentQuotient, duration: float, payoff: Payoff, border: Border | None
) -> tuple[Automaton, FixedChoices]:
    """Returns a copy of the automaton in which those states are absorbing, and the choices that make them worth 0."""
    automaton = quotient.automaton
    waits = automaton.kind == TIMED
    if border:
        waits[border.all_ghosts] = False  # only their owners know
    valued = payoff.valued & waits
    if duration == 0:
        is_left_with_0 = waits & ~valued
        automaton = automaton._replace(kind=np.where(is_left_with_0, np.int8(ABSORBING), automaton.kind))
    pruned = prune(automaton, maximise=not payoff.is_0_by_choice(quotient.maximise), valued=valued, border=border)
    return pruned.automaton, FixedChoices(pruned.states, pruned.ranks)


class TimedStage:
    """Turns bounds on the states' values at the end of a stretch of time into bounds at its start."""

    def __init__(
        self,
        quotient: EndComponentQuotient,
        order: Indices,
        duration: float,
        payoff: Payoff,
        wanted: Wanted,
        border: Border | None = None,
    ) -> None:
        self.duration = duration
        self.can_stall = quotient.can_stall
        self._payoff = payoff
        self._allowed = quotient.allowed
        self._merged = quotient.cycles if quotient.is_merged else None
        self._is_for_the_root = wanted == "root"
        self._per_jump: _PerJump | None = None

        automaton, settled = _without_states_worth_0(quotient, duration, payoff, border)
        self.may_be_nonzero = automaton.kind != ABSORBING
        automaton.kind[ROOT] = INSTANT

        sinks = payoff.sinks.states if payoff.sinks else ()
        least_rate = 1 / max(duration, _SHORTEST_TIME) if sinks and duration else 0.0
        options = LayoutOptions(
            keeps_all_nodes=True, is_bounding=wanted == "all", border=border, least_rate=least_rate, reward_sinks=sinks
        )
        submodel, mapping = assemble(
            automaton, order, quotient.maximise, "early", time_bound=1.0, values=payoff.bounding, options=options
        )
        self._submodel = replace(submodel, roundings=submodel.roundings + payoff.roundings)
        self._mapping = replace(mapping, fixed=[*quotient.fixed, settled], cycles=None)

        self._timed_states = np.flatnonzero(automaton.kind == TIMED)
        self._has_goal = holds_anywhere(border, GOAL in automaton.kind)
        self._node = mapping.node_of_state[: len(order)].copy()  # by state
        self._node[automaton.kind == GOAL] = GOAL_NODE
        self._sink_nodes = self._node[list(sinks)]
        self._bounding_nodes = np.arange(FIRST_TIMED, submodel.first_timed_state)

    def _most_per_jump(self, query: Query) -> _PerJump:
        """Returns what one jump can collect at most. It is worked out once."""
        sinks = self._payoff.sinks
        if not sinks:
            return _PerJump(0.0, 0.0)
        if self._per_jump is None:
            self._per_jump = self._collect_one_jump(sinks, query)
        return self._per_jump

    def _collect_one_jump(self, sinks: Sinks, query: Query) -> _PerJump:
        """Takes one Bellman step, with the earnings in one lane and the doubt in the other."""
        submodel = replace(self._submodel, lanes=2)
        start = np.zeros((submodel.first_instant, 2))
        start[self._node[[sinks.gain, sinks.loss]]] = (sinks.worth, 0.0)
        start[self._node[sinks.doubt]] = (0.0, sinks.worth)
        with open_operator(submodel, replace(query, precision=1.0)) as operator:
            collected = operator.apply(start, 1, BellmanSettings(Mode.OPTIMISE))
        collected[self._sink_nodes] = 0
        earned, doubt = operator.largest(*collected.max(axis=0))
        # Instant cycles are iterated, and the share that is then missing is the leak.
        margin = 1.01 / (1 - operator.leak) if operator.leak < 0.5 else math.inf
        return _PerJump(margin * earned, margin * doubt)

    def _by_node(self, by_state: Values) -> Values:
        """Returns one side of the terminal values, for the nodes below the instant ones."""
        values = np.zeros((self._submodel.first_instant, 2))
        values[self._node[self._timed_states]] = by_state[self._timed_states]
        of_bounding_nodes = by_state[len(self._node) :]
        if len(of_bounding_nodes):
            values[self._bounding_nodes] = of_bounding_nodes
        values[GOAL_NODE] = 1.0 if self._has_goal else 0.0
        values[FRINGE_NODE] = self._payoff.fringe if self._submodel.lanes == 2 else 0.0
        if self._submodel.border:
            self._submodel.border.clear(values)
        return values

    def _terminal_values(self, later: ValueBounds) -> ValueBounds:
        """Returns the later stage's values by node, in one lane if both sub-models are the same."""
        low = self._by_node(later.low)
        high = self._by_node(later.high)
        lanes_differ = self._submodel.lanes == 2 or any(
            (side[:, LOWER] != side[:, UPPER]).any() for side in (low, high)
        )
        if not holds_anywhere(self._submodel.border, lanes_differ):
            return ValueBounds(low[:, :1].copy(), high[:, :1].copy())
        return ValueBounds(low, high)

    def _sizes(self, query: Query, terminal: ValueBounds) -> _Sizes:
        """Bounds the values within the query's time, the sinks aside."""
        sizes = _largest_sizes(terminal)
        sizes[self._sink_nodes] = 0
        [at_end] = largest_of_all(self._submodel.border, sizes.max())
        if not self._payoff.sinks:
            return _Sizes(at_end, spread=2 * at_end if self._payoff.is_signed else at_end)
        at_end = max(at_end, _LEAST_SIZE * TINY * self._payoff.sinks.worth)
        jumps = self._submodel.rate * query.time_bound
        per_jump = sum(self._most_per_jump(query))
        most_terms = _LONGEST_SUM * jumps + _FURTHER_TERMS
        return _Sizes(at_end + per_jump * (jumps + 1), spread=2 * (at_end + per_jump * most_terms))

    def _by_state(self, by_node: Values, unit: float, slack: float) -> Values:
        """Returns one side of a solution by state, multiplied back and moved by `slack`."""
        of_nodes = np.broadcast_to(unit * by_node + slack, (len(by_node), 2))
        values = of_nodes[np.maximum(self._node, 0)]
        values[~self.may_be_nonzero | (self._node < 0)] = 0.0
        if self._payoff.bounding:
            values = np.vstack([values, of_nodes[self._bounding_nodes]])
        return values if self._payoff.is_signed else np.maximum(values, 0.0)

    def _signed_size(self, query: Query, terminal: ValueBounds, size: float) -> float | Values:
        """Returns what rounding is relative to, beside each value itself."""
        if not self._payoff.is_signed:
            return 0.0
        jumps = self._submodel.rate * query.time_bound
        allowance = selection.ROUNDING_ALLOWANCE * (jumps + 50) * self._submodel.rounding_per_step() * size
        if allowance <= query.precision or jumps > selection.LONG:
            return 2 * size
        return 2 * np.minimum(size, _expected_sizes(self._submodel, query, terminal))

    def _slack(self, query: Query, size: float) -> float:
        """Returns what the rewards may be off by, apart from the solver's own error."""
        if not self._payoff.sinks:
            return math.ulp(0.0)  # for scaling back
        doubt = self._most_per_jump(query).doubt * (self._submodel.rate * query.time_bound + 1)
        return doubt + _LOST_TO_UNDERFLOW * size * (1 + self.duration)

    def _solve_from(self, query: Query, terminal: ValueBounds) -> _Attempt:
        """Solves back from these values at the query's time bound."""
        size, spread = self._sizes(query, terminal)
        if spread < _LARGEST_SPREAD:
            slack = self._slack(query, size)
        else:  # the solve is then only for a scheduler
            size = 1.0
            spread = 1.0
            slack = math.inf
            terminal = ValueBounds(np.zeros_like(terminal.low), np.zeros_like(terminal.high))
        unit = 2.0 ** math.ceil(math.log2(spread or 1))
        divided = self._divided_query(query, terminal, size or 1.0, unit)
        submodel = replace(self._submodel, lanes=terminal.low.shape[1])
        solution = selection.integrate(submodel, divided)
        assert solution.by_node
        if submodel.border:
            for side in solution.by_node:
                submodel.border.pull(side)
        low = self._by_state(solution.by_node.low, unit, -slack)
        high = self._by_state(solution.by_node.high, unit, slack)
        return _Attempt(ValueBounds(low, high), SolvedSubModel(submodel, self._mapping, divided, solution))

    def _divided_query(self, query: Query, terminal: ValueBounds, size: float, unit: float) -> Query:
        """Returns the integrator's query, in which all values are divided by `unit`."""
        values = ValueBounds(terminal.low / unit, terminal.high / unit)
        divided = replace(
            query,
            precision=max(min(query.precision, _COARSEST * size) / unit, _FINEST),
            scale=max(min(query.scale, size) / unit, _FINEST),
            final_precision=query.final_precision / unit,
            calibration=None,
        )
        terminal_values = TerminalValues(
            values,
            signed_size=self._signed_size(divided, values, size / unit),
            sinks=tuple(self._sink_nodes.tolist()),
            is_for_the_root=self._is_for_the_root,
        )
        return replace(divided, terminal=terminal_values)

    def _solve_until(self, time: float, query: Query, terminal: ValueBounds) -> _Attempt:
        """Solves each sub-model up to an earlier time, with the least and the most that moving runs can still get."""
        size = self._sizes(query, terminal).size
        least = -size if self._payoff.signs.lower < 0 else 0.0
        most = size if self._payoff.signs.upper > 0 else 0.0
        moves = self._submodel.matrix.exit_probability[:, None] > 0
        shorter = replace(query, time_bound=time, precision=query.precision / 4)

        def solve(in_lower: float, in_upper: float) -> _Attempt:
            low = np.where(moves, [in_lower, in_upper], terminal.low)
            high = np.where(moves, [in_lower, in_upper], terminal.high)
            return self._solve_from(shorter, ValueBounds(low, high))

        outer = solve(in_lower=least, in_upper=most)
        inner = solve(in_lower=most, in_upper=least)
        low = np.column_stack([outer.values.low[:, LOWER], inner.values.low[:, UPPER]])
        high = np.column_stack([inner.values.high[:, LOWER], outer.values.high[:, UPPER]])
        return _Attempt(ValueBounds(low, high), outer.solved)

    def _is_narrow_enough(self, values: ValueBounds, query: Query) -> bool:
        """Tells whether the wanted bounds are narrow beside the precision, or beside the gap between the sub-models."""
        wanted = slice(ROOT + 1) if self._is_for_the_root else slice(None)
        low, high = values.low[wanted], values.high[wanted]
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            return False
        gap = low[:, [UPPER]] - high[:, [LOWER]]
        allowed = np.maximum(query.precision, query.relative_precision * np.maximum(low, -high))
        return bool((high - low <= np.maximum(allowed, gap / 8)).all())

    def _solve_or_end_earlier(self, query: Query, terminal: ValueBounds) -> _Attempt:
        """Solves up to the first earlier end that will do, and else through the whole stage if that is in reach."""
        earlier_ends = selection.earlier_ends_of_a_stage(self._submodel, query)
        if not earlier_ends:
            return self._solve_from(query, terminal)
        is_unbounded = not self._sizes(query, terminal).spread < _LARGEST_SPREAD
        for time in earlier_ends:
            attempt = self._solve_until(time, query, terminal)
            is_too_wide = holds_anywhere(self._submodel.border, not self._is_narrow_enough(attempt.values, query))
            if is_unbounded or not is_too_wide:
                return attempt
        return self._solve_from(query, terminal) if selection.is_in_reach(self._submodel, query) else attempt

    def _policy(self, solved: SolvedSubModel, optimistic: bool) -> Policy:
        """Returns the policy in the terms of the explored states. After an earlier end, each keeps its last choice."""
        policy = solved.policy(optimistic)
        last_entries = policy.start[1:][np.diff(policy.start) > 0] - 1
        policy.until[last_entries] = self.duration
        if self._allowed:
            policy = self._allowed.with_original_ranks(policy, self.duration)
        return routed(policy, self._merged, self.duration) if self._merged else policy

    def solve(self, query: Query, later: ValueBounds | None) -> SolvedStage:
        """Returns the values at the start of the stage, from those at its end."""
        assert later
        own_query = replace(query, time_bound=self.duration)
        values, solved = self._solve_or_end_earlier(own_query, self._terminal_values(later))

        def fringe_hits(off_policy_share: float, horizon: float) -> FringeHits:
            # Hits that came with the solution hold only for the stage's own duration.
            solution = solved.solution if horizon == self.duration else replace(solved.solution, hits=None)
            longer = replace(solved, query=replace(solved.query, time_bound=horizon), solution=solution)
            return longer.fringe_hits(off_policy_share)

        return SolvedStage(values, partial(self._policy, solved), fringe_hits, solved.decision_visits)
