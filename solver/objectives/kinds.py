"""The objective of each kind of question, from the explored states and the numbers that the question gives them."""

import math
from dataclasses import dataclass, field

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Mask, Values, offsets
from subreach.runtime.errors import UnsupportedError
from subreach.solver.interface import Bounds
from subreach.solver.submodel.assembly import with_added_states
from subreach.solver.submodel.automaton import (
    ROOT,
    Automaton,
    Semantics,
    choices_of,
    with_choices,
    with_fringe_as,
    without_controlled_states,
)
from subreach.solver.submodel.components import strong_components
from subreach.solver.submodel.end_components import find_end_components
from subreach.solver.submodel.qualitative import qualitative_values
from subreach.solver.submodel.weights import Weights, encoded, joined

from .objective import Objective, Starts
from .stage import NO_STATES, KnownValues, Stage, resolved
from .timed import TINY, TimedStage, Wanted
from .untimed import as_instant, earning_stage, reaching_stage

_PROBABILITY = Bounds(0.0, 1.0)


@dataclass(frozen=True)
class Explored:
    """What every kind starts from."""

    automaton: Automaton
    order: Indices
    maximise: bool  # before any negation
    semantics: Semantics
    starts: Starts
    owners: Indices = field(default_factory=lambda: NO_STATES)  # of the states that were added to the graph's

    @property
    def by_start(self) -> bool:
        return bool(self.starts.states[0] != ROOT)

    @property
    def wanted(self) -> Wanted:
        """Of the first stage."""
        return "all" if self.by_start else "root"

    @property
    def watched(self) -> Mask:
        return np.isin(np.arange(len(self.order)), self.starts.states)

    def extended(self, by_state: Array) -> Array:
        return np.append(by_state, by_state[self.owners])

    def with_states(self, automaton: Automaton, owners: Indices) -> "Explored":
        order = with_added_states(self.order, owners)
        return Explored(automaton, order, self.maximise, self.semantics, self.starts, np.append(self.owners, owners))

    def waiting(self, states: Mask) -> "Explored":
        """These states have no transitions, but time passes in them."""
        stuck, first = np.flatnonzero(states), len(self.automaton.branch_start) - 1
        result = with_choices(self.automaton, 0, np.ones(len(stuck), np.int64), stuck, np.ones(len(stuck)))
        result.kind[stuck], result.first[stuck] = TIMED, first + np.arange(len(stuck))
        result.end[stuck] = result.first[stuck] + 1
        return self.with_states(result, NO_STATES)

    def as_markov_automaton(self) -> "Explored":
        return self.with_states(*without_controlled_states(self.automaton, self.semantics))

    def objective(self, limits: Bounds, *stages: Stage) -> Objective:
        automaton, states = self.automaton, len(self.order) - len(self.owners)
        deciders = np.flatnonzero((automaton.kind > TIMED) & (automaton.end - automaton.first > 1))
        return Objective(
            stages, self.starts, limits, states, self.owners, deciders, np.flatnonzero(automaton.kind == UNEXPLORED)
        )


def _at_goal(automaton: Automaton, goal: Mask) -> Automaton:
    return automaton._replace(kind=np.where(goal, np.int8(GOAL), automaton.kind))


def until(explored: Explored, safe: Mask, goal: Mask, start: float | None, end: float, is_negated: bool) -> Objective:
    """With a `start`, the graph must go on beyond the goal. Until then, only `safe` counts."""
    if start is not None or end < math.inf:
        explored = explored.waiting((explored.automaton.kind == ABSORBING) & safe).as_markov_automaton()
    automaton, goal = explored.automaton, explored.extended(goal)

    def timed(automaton: Automaton, duration: float, later: Stage, wanted: Wanted) -> Stage:
        problem = resolved(automaton, explored.maximise)
        problem = problem.complement() if is_negated else problem
        return TimedStage(problem, explored.order, duration, later.may_be_nonzero, _PROBABILITY, wanted)

    stages: list[Stage]
    if end == math.inf:
        watched = explored.watched if start is None else np.ones(len(goal), bool)
        stages = [reaching_stage(_at_goal(automaton, goal), explored.maximise, is_negated, watched)]
    else:
        stages = [KnownValues((goal != is_negated).astype(float))]
        if start != end:
            wanted = explored.wanted if start is None else "timed"
            stages.insert(0, timed(_at_goal(automaton, goal), end - (start or 0), stages[0], wanted))
    if start is not None:
        stages.insert(0, timed(automaton, start, stages[0], explored.wanted))
    return explored.objective(_PROBABILITY, *stages)


def qualitative_until(
    explored: Explored, safe: Mask, goal: Mask, start: float | None, end: float
) -> tuple[Values, Values]:
    """Each state's value in the lower and in the upper sub-model, as 0, 1 or something in between."""
    explored = explored.waiting((explored.automaton.kind == ABSORBING) & safe).as_markov_automaton()
    automaton, maximise = explored.automaton, explored.maximise

    def lane(fringe: int) -> Values:
        last = with_fringe_as(_at_goal(automaton, explored.extended(goal)), fringe)
        values = qualitative_values(as_instant(last) if end == math.inf else last, maximise, 0.0, end > (start or 0))
        return (
            values
            if start is None
            else qualitative_values(with_fringe_as(automaton, fringe), maximise, values, start > 0)
        )

    return lane(ABSORBING), lane(GOAL)


def known_values(explored: Explored, values: Values, limits: Bounds) -> Objective:
    return explored.objective(limits, KnownValues(values))


def reward_at(explored: Explored, of_state: Values, time: float, limits: Bounds) -> Objective:
    explored = explored.waiting(explored.automaton.kind == ABSORBING).as_markov_automaton()
    last = KnownValues(explored.extended(of_state))
    problem, is_signed = resolved(explored.automaton, explored.maximise, must_leave=True), limits.lower < 0
    fringe = limits if UNEXPLORED in explored.automaton.kind else Bounds(min(0, of_state.min()), max(0, of_state.max()))
    stage = TimedStage(problem, explored.order, time, last.may_be_nonzero, fringe, explored.wanted, (), is_signed)
    return explored.objective(limits, stage, last)


def _with_reward_branches(explored: Explored, earning: Values, time: float) -> tuple[Explored, float]:
    """The last two states are then the sinks of gains and of losses. Also returns what the first is worth."""
    automaton, states = explored.automaton, len(explored.order)
    earning = earning * (_is_instant(automaton) | (time > 0))
    unit = float(np.abs(np.where(_is_instant(automaton), earning, earning * time)).max(initial=0)) or 1.0
    choices = np.flatnonzero(earning)
    at, weights = (
        automaton.branch_start[choices + 1],
        joined(automaton.weight, encoded(TINY * np.abs(earning[choices] / unit))),
    )
    code = np.insert(weights.code[: len(automaton.target)], at, weights.code[len(automaton.target) :])
    automaton = automaton._replace(
        branch_start=automaton.branch_start + offsets(earning != 0),
        target=np.insert(automaton.target, at, states + (earning[choices] < 0)),
        weight=Weights(code, weights.table),
    )
    explored = explored.with_states(with_choices(automaton, 2, NO_STATES, NO_STATES, np.zeros(0)), np.full(2, ROOT))
    return explored.waiting(np.arange(states + 2) >= states), unit / TINY


def _is_instant(automaton: Automaton) -> Mask:
    """By choice."""
    states, mask = np.flatnonzero(automaton.kind == INSTANT), np.zeros(len(automaton.branch_start) - 1, bool)
    mask[choices_of(automaton, states)[0]] = True
    return mask


def reward_up_to(explored: Explored, earning: Values, when_stuck: Values, time: float, limits: Bounds) -> Objective:
    """`earning` is by choice, and `when_stuck` by state. `limits` holds from any state on."""
    cycles = find_end_components(explored.automaton, strong_components(explored.automaton))
    if cycles and earning[cycles.staying_choices()].any():
        raise UnsupportedError(
            "rewards on a cycle of instant transitions that can be repeated for ever are unsupported"
        )
    is_stuck = explored.automaton.kind == ABSORBING
    earning, states = np.append(earning, when_stuck[is_stuck]), len(explored.order)
    explored, worth = _with_reward_branches(explored.waiting(is_stuck), earning, time)
    explored, sinks = explored.as_markov_automaton(), (states, states + 1)
    values = np.zeros(len(explored.order))
    values[list(sinks)] = worth, -worth
    last, problem = KnownValues(values), resolved(explored.automaton, explored.maximise, must_leave=True)
    fringe = limits if UNEXPLORED in explored.automaton.kind else Bounds(0.0, 0.0)
    roundings = int(np.diff(explored.automaton.branch_start).max()) + 8  # of an earning
    is_signed = bool(earning.min(initial=0) < 0 or fringe.lower < 0)
    stage = TimedStage(
        problem, explored.order, time, last.may_be_nonzero, fringe, explored.wanted, sinks, is_signed, roundings
    )
    return explored.objective(limits, stage, last)


def reward_until(explored: Explored, earning: Values, limits: Bounds) -> Objective:
    return explored.objective(
        limits, earning_stage(explored.automaton, explored.maximise, earning, limits, explored.watched)
    )
