"""The stages of each kind of question, from the explored states and the numbers that the question gives them."""

import math

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, SMALLEST_NORMAL
from subreach.runtime.arrays import Mask, Values
from subreach.runtime.errors import UnsupportedError
from subreach.solver.interface import Bounds
from subreach.solver.submodel.automaton import Automaton, with_fringe_as, with_kind
from subreach.solver.submodel.border import holds_anywhere, largest_of_all
from subreach.solver.submodel.end_components import find_end_components
from subreach.solver.submodel.matrix import ROUNDING_UNIT
from subreach.solver.submodel.qualitative import qualitative_values
from subreach.solver.submodel.quotient import EndComponentQuotient, resolve_end_components

from .chain import StageChain
from .earnings import Earnings
from .endless import time_passing
from .explored import Explored
from .long_run import LongRunStage
from .rare_exits import IteratedOrEliminated
from .reward_sinks import instant_choices, with_sinks
from .stage import PROBABILITY, KnownValues, Stage
from .timed import Payoff, Wanted
from .total_reward import TotalRewardStage
from .untimed import as_instant, earning_stage, reaching_stage

_FURTHER_ROUNDINGS = 9  # of an earning, beside one for each branch


def _with_time_passing_in_deadlocks(explored: Explored, safe: Mask) -> Explored:
    """Returns the states as a Markov automaton in which a run stays in a safe deadlock, and is not lost there."""
    return explored.waiting((explored.automaton.kind == ABSORBING) & safe).as_markov_automaton()


def until(
    explored: Explored, safe: Mask, goal: Mask, start: float | None, end: float, *, is_negated: bool
) -> StageChain:
    """Returns the stages of `safe U[start,end] goal`, or of its negation.

    With a `start`, the graph must go on beyond the goal. Until then, only `safe` counts.
    """
    if start is not None or end < math.inf:
        explored = _with_time_passing_in_deadlocks(explored, safe)
    goal = explored.extended(goal)

    def quotient_of(automaton: Automaton) -> EndComponentQuotient:
        quotient = resolve_end_components(automaton, maximise=explored.maximise)
        return quotient.complement() if is_negated else quotient

    def timed(automaton: Automaton, duration: float, later: Stage, wanted: Wanted) -> Stage:
        payoff = Payoff(
            valued=later.may_be_nonzero, fringe=PROBABILITY, signs=PROBABILITY, bounding=explored.fringe_values
        )
        return explored.timed_stage(quotient_of(automaton), duration, payoff, wanted)

    def untimed(automaton: Automaton) -> Stage:
        quotient = quotient_of(automaton)
        if start is not None:
            return reaching_stage(automaton, quotient, watched=np.ones(explored.states, bool))
        stage = reaching_stage(automaton, quotient, explored.watched)
        return IteratedOrEliminated(stage, quotient, explored.order) if explored.starts.is_the_root else stage

    # Each stage is made from the one after it.
    ending_at_goal = with_kind(explored.automaton, goal, GOAL)
    stages: list[Stage]
    if end == math.inf:
        stages = [untimed(as_instant(ending_at_goal))]
    else:
        is_won = ~goal if is_negated else goal
        stages = [KnownValues(is_won.astype(float))]
        if start is None:
            stages.insert(0, timed(ending_at_goal, end, stages[0], explored.wanted))
        elif start != end:
            stages.insert(0, timed(ending_at_goal, end - start, stages[0], "timed"))
    if start is not None:
        stages.insert(0, timed(explored.automaton, start, stages[0], explored.wanted))
    return explored.chain(PROBABILITY, *stages)


def qualitative_until(
    explored: Explored, safe: Mask, goal: Mask, start: float | None, end: float
) -> tuple[Values, Values]:
    """Returns each state's value in the lower and in the upper sub-model, as 0, 1 or something in between."""
    explored = _with_time_passing_in_deadlocks(explored, safe)
    maximise = explored.maximise
    ending_at_goal = with_kind(explored.automaton, explored.extended(goal), GOAL)
    if end == math.inf:
        ending_at_goal = as_instant(ending_at_goal)

    def values_with_fringe_as(kind: int) -> Values:
        in_window = with_fringe_as(ending_at_goal, kind)
        values = qualitative_values(in_window, maximise=maximise, at_end=0.0, time_passes=end > (start or 0))
        if start is None:
            return values
        before_window = with_fringe_as(explored.automaton, kind)
        return qualitative_values(before_window, maximise=maximise, at_end=values, time_passes=start > 0)

    return values_with_fringe_as(ABSORBING), values_with_fringe_as(GOAL)


def known_values(explored: Explored, values: Values, limits: Bounds) -> StageChain:
    """Returns the one stage of a question whose value in each state is given."""
    return explored.chain(limits, KnownValues(values))


def reward_at(explored: Explored, of_state: Values, time: float, limits: Bounds) -> StageChain:
    """Returns the stages of the expected state reward at a point in time."""
    explored, quotient = explored.waiting(explored.automaton.kind == ABSORBING).letting_time_pass()
    last = KnownValues(explored.extended(of_state))
    possible = limits if explored.has_fringe() else explored.enclosing(min(0, of_state.min()), max(0, of_state.max()))
    payoff = Payoff(valued=last.may_be_nonzero, fringe=possible, signs=possible)
    return explored.chain(limits, explored.timed_stage(quotient, time, payoff, explored.wanted), last)


def _refuse_rewards_on_instant_cycles(automaton: Automaton, earning: Earnings) -> None:
    cycles = find_end_components(automaton)
    if cycles and not earning.is_free[cycles.staying_choices()].all():
        raise UnsupportedError(
            "rewards on a cycle of instant transitions that can be repeated for ever are unsupported"
        )


def _has_underflowed(numbers: Values) -> bool:
    """Whether some number is too small to have all its digits, and is not 0."""
    return bool(((numbers != 0) & (np.abs(numbers) < SMALLEST_NORMAL)).any())


def reward_up_to(explored: Explored, earning: Earnings, when_stuck: Values, time: float, limits: Bounds) -> StageChain:
    """Returns the stages of the expected reward that is accumulated up to a time.

    `earning` is by choice, and `when_stuck` is what each state earns if it is a deadlock. `limits` holds from any
    state on.
    """
    _refuse_rewards_on_instant_cycles(explored.automaton, earning)
    # A branch whose weight has underflowed leads to the fringe, even if every state is explored.
    has_fringe = explored.has_fringe() or holds_anywhere(
        explored.border, _has_underflowed(explored.automaton.weight.table)
    )
    is_stuck = explored.automaton.kind == ABSORBING
    explored = explored.waiting(is_stuck)
    earning = earning.with_exact(when_stuck[is_stuck])

    can_earn = instant_choices(explored.automaton) | (time > 0)
    [widest_choice] = largest_of_all(explored.border, np.diff(explored.automaton.branch_start).max())
    roundings = int(widest_choice) + _FURTHER_ROUNDINGS
    net = np.where(can_earn, earning.net, 0.0)
    doubt = np.where(can_earn, roundings * ROUNDING_UNIT * earning.cancelled, 0.0)
    explored, sinks = with_sinks(explored, net, doubt, time)
    explored, quotient = explored.letting_time_pass(sinks.states)

    at_end = np.zeros(explored.states)
    at_end[sinks.gain] = sinks.worth
    at_end[sinks.loss] = -sinks.worth
    fringe = limits if has_fringe else Bounds(0.0, 0.0)
    signs = explored.enclosing((net - doubt).min(initial=fringe.lower), (net + doubt).max(initial=fringe.upper))
    is_sink = np.isin(np.arange(explored.states), sinks.states)
    payoff = Payoff(valued=is_sink, fringe=fringe, signs=signs, sinks=sinks, roundings=roundings)
    stage = explored.timed_stage(quotient, time, payoff, explored.wanted)
    return explored.chain(limits, stage, KnownValues(at_end))


def _refuse_underflow(automaton: Automaton, earning: Earnings, question: str) -> None:
    """Without a time bound, an earning is divided by its state's rates, so lost digits could be all that there is."""
    if _has_underflowed(automaton.weight.table) or _has_underflowed(earning.net):
        raise UnsupportedError(
            f"{question} is unsupported where a rate, a probability or a reward per unit of time is below 2e-308"
        )


def reward_until(explored: Explored, earning: Earnings, limits: Bounds) -> StageChain:
    """Returns the one stage of the expected reward that is accumulated until the goal."""
    _refuse_underflow(explored.automaton, earning, "a time or reward until a goal")
    stage = earning_stage(explored.automaton, earning, limits, explored.watched, maximise=explored.maximise)
    return explored.chain(limits, stage)


def total_reward(explored: Explored, earning: Earnings, when_stuck: Values, limits: Bounds) -> StageChain:
    """Returns the one stage of the expected reward that is accumulated for ever."""
    _refuse_underflow(explored.automaton, earning, "a total reward")
    _refuse_rewards_on_instant_cycles(explored.automaton, earning)
    return explored.chain(limits, TotalRewardStage(explored, time_passing(explored, earning, when_stuck), limits))


def long_run(
    explored: Explored, earning: Earnings, when_stuck: Values, limits: Bounds, *, is_exact: bool
) -> StageChain:
    """Returns the one stage of the reward per unit of time, in the long run. Exact earnings have not been rounded."""
    _refuse_underflow(explored.automaton, earning, "a long-run average")
    _refuse_rewards_on_instant_cycles(explored.automaton, earning)
    model = time_passing(explored, earning, when_stuck)
    roundings = 0 if is_exact else int(np.diff(explored.automaton.branch_start).max()) + _FURTHER_ROUNDINGS
    doubt = roundings * ROUNDING_UNIT * (np.abs(model.earning.net) + model.earning.cancelled)
    return explored.chain(limits, LongRunStage(explored, model, doubt, limits))
