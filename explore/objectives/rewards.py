"""Expected rewards: at a time, up to a time, and until a goal."""

import math
from functools import cached_property

import numpy as np

from subreach.explore.abstraction.reward_range import reward_rate_range, state_reward_range
from subreach.explore.graph import Graph
from subreach.model.language.rewards import Reward
from subreach.model.rows import INSTANT, UNEXPLORED
from subreach.runtime.cancellation import interruptible
from subreach.solver.interface import Bounds
from subreach.solver.stages import builders
from subreach.solver.stages.chain import StageChain
from subreach.solver.submodel.automaton import ROOT, branches_of, choices_of

from .interface import ExploredStates, StagedObjective, Trend


def _over_time(rate: float, time: float) -> float:
    """What a rate earns in that time, rounded away from 0. Instant transitions earn infinitely fast."""
    if rate == 0 or math.isinf(rate):
        return rate
    return math.nextafter(rate * time, rate * math.inf) if time else 0.0


class _RewardObjective(StagedObjective):
    """An expected reward.

    `stages` evaluates it outside `interruptible`: that uses the graph's generator, which a stop must leave intact.
    """

    @property
    def reward(self) -> Reward:
        assert self.prop.measure.reward
        return self.prop.measure.reward

    @cached_property
    def limits(self) -> Bounds:
        least_rate, largest_rate = reward_rate_range(self.model, self.reward)
        return Bounds(_over_time(least_rate, self.prop.time_bound), _over_time(largest_rate, self.prop.time_bound))


class RewardWhileTimePasses(_RewardObjective):
    """An expected reward for which a scheduler must let time pass where it can."""

    @property
    def needs_unlikely_states(self) -> bool:
        return self.model.type == "ma"

    def complete_round(self, graph: Graph, explored_limit: int) -> None:
        """Explores what can follow instant states at once, since that decides which choices let time pass.

        Runs would find a rare one of these too late. It at most doubles the explored states.
        """
        if not self.needs_unlikely_states:
            return
        limit = min(explored_limit, 2 * graph.explored)
        states = np.arange(ROOT + 1, graph.states)
        while len(states) and graph.explored < limit:
            automaton = graph.automaton
            choices, _ = choices_of(automaton, states[automaton.kind[states] == INSTANT])
            branches, _ = branches_of(automaton, choices)
            successors = automaton.target[branches]
            states = np.unique(successors[automaton.kind[successors] == UNEXPLORED])[: limit - graph.explored]
            graph.expand_all(graph.keys[states])


class InstantaneousReward(RewardWhileTimePasses):
    """The reward of the state at a point in time: `I=t`."""

    @cached_property
    def limits(self) -> Bounds:
        return Bounds(*state_reward_range(self.model, self.reward))

    def stages(self, explored: ExploredStates) -> StageChain:
        graph = explored.graph
        of_state = explored.valuation.of_reward(self.reward).of_waiting_states(graph)
        time = self.prop.time_bound
        return interruptible(lambda: builders.reward_at(self.automaton_of(graph), of_state, time, self.limits))


class CumulativeReward(RewardWhileTimePasses):
    """The reward that is accumulated up to a time: `C<=T`."""

    def stages(self, explored: ExploredStates) -> StageChain:
        graph = explored.graph
        valuation = explored.valuation.of_reward(self.reward)
        earnings = valuation.earnings(graph)
        of_deadlocks = valuation.of_deadlocks(graph)
        time = self.prop.time_bound
        return interruptible(
            lambda: builders.reward_up_to(self.automaton_of(graph), earnings, of_deadlocks, time, self.limits)
        )


class ReachabilityReward(_RewardObjective):
    """The reward or the time until a goal. It is infinite where the goal may be missed."""

    @cached_property
    def limits(self) -> Bounds:
        least_rate, _ = reward_rate_range(self.model, self.reward)
        return Bounds(_over_time(least_rate, math.inf), math.inf)

    @property
    def trend(self) -> Trend:
        """A run meets a larger goal no later, which saves it something only if no reward is negative."""
        return "falls" if self.limits.lower >= 0 else None

    def stages(self, explored: ExploredStates) -> StageChain:
        graph = explored.graph
        earnings = explored.valuation.of_reward(self.reward).earnings(graph)
        return interruptible(lambda: builders.reward_until(self.automaton_of(graph), earnings, self.limits))
