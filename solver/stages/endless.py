"""What the questions about endless runs share: time must pass, and a run may stay in an end component for good."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, INSTANT, TIMED
from subreach.runtime.arrays import Array, Indices, Mask, Values
from subreach.solver.schedulers.policy import (
    FixedChoices,
    Policy,
    constant_entries,
    entries_of,
    policy_from_entries,
    routed,
)
from subreach.solver.submodel.automaton import Automaton, with_kind, with_sure_choices
from subreach.solver.submodel.end_components import EndComponents
from subreach.solver.submodel.quotient import EndComponentQuotient

from .earnings import Earnings
from .explored import Explored
from .stage import SolvedStage
from .time_locks import letting_time_pass, straight_to_the_fringe
from .untimed import as_instant
from .visits import visits_of_decisions


class TimePassing(NamedTuple):
    """The explored states with the choices that let time pass. Every end component has a timed state.

    A deadlock has a loop on which it earns. A time lock is a goal, since it earns no more. The states of a CTMDP stay
    as they are: without a time bound, an action that is best on entering a state stays so.
    """

    automaton: Automaton  # all that moves is instant in it
    is_timed: Mask
    earning: Earnings
    quotient: EndComponentQuotient

    def as_explored(self, solved: SolvedStage) -> SolvedStage:
        """Translates a stage whose policy is over these choices to one over those of the explored states."""
        allowed = self.quotient.allowed
        cycles = self.quotient.cycles

        def policy(optimistic: bool) -> Policy:
            own = solved.policy(optimistic)
            if allowed:
                own = allowed.with_original_ranks(own, math.inf)
            return routed(own, cycles, math.inf) if cycles else own

        def decision_visits() -> tuple[Array, Array]:
            return visits_of_decisions(self.automaton, solved.policy(False))

        return solved._replace(policy=policy, decision_visits=decision_visits)


def time_passing(explored: Explored, earning: Earnings, when_stuck: Values) -> TimePassing:
    """Applies the rule of `time_locks`. `earning` is by choice, and `when_stuck` is what a deadlock earns."""
    automaton = explored.automaton
    is_stuck = automaton.kind == ABSORBING
    if is_stuck.any():
        automaton = explored.waiting(is_stuck).automaton
        earning = earning.with_exact(when_stuck[is_stuck])
    is_timed = (automaton.kind >= TIMED) & (automaton.kind != INSTANT)
    quotient = letting_time_pass(automaton, is_timed, maximise=explored.maximise)

    # The choices that were added are copies, and earn what the originals do.
    cycles = quotient.cycles
    if cycles:
        earning = earning.with_copies(cycles.exit_choice).with_exact(np.zeros(len(cycles.members)))
    if quotient.allowed:
        states, start, rank = quotient.allowed
        first = (cycles.merged() if cycles else automaton).first
        earning = earning.with_copies(np.repeat(first[states], np.diff(start)) + rank)
    if explored.has_fringe():
        earning = earning.with_free(straight_to_the_fringe(quotient.automaton, is_timed))
    automaton = with_kind(quotient.automaton, quotient.automaton.kind == ABSORBING, GOAL)
    return TimePassing(as_instant(automaton), is_timed, earning, quotient)


@dataclass(frozen=True)
class Staying:
    """An automaton in which each of some end components is one state, whose first choice is to stay for good.

    That choice leads to a further state, the last, which is a goal. The others are the component's exits. Nothing is
    lost by this: within an end component, a scheduler can come to any exit with probability 1.
    """

    automaton: Automaton
    components: EndComponents | None
    origin: Indices  # for each choice that was added: the exit that it copies, or -1
    stay: Indices  # by component: its choice to stay

    def earnings(self, earning: Earnings) -> Earnings:
        """Extends the earnings of the original choices. Staying earns nothing, and nor does moving within."""
        is_copy = self.origin >= 0
        return Earnings(*(np.append(each, np.where(is_copy, each[self.origin], 0.0)) for each in earning))

    def original_policy(self, policy: Policy, inside: FixedChoices) -> Policy:
        """Translates a policy of this automaton. `inside` has the choices with which the members stay."""
        states = len(self.automaton.kind) - 1
        entries = entries_of(policy)
        entries = entries.where(entries.item < states)
        components = self.components
        if components is None:
            return policy_from_entries(states, *entries)
        rank = np.zeros(states, np.int32)
        rank[entries.item] = entries.rank
        exit_rank = rank[components.leaders] - 1
        rank[inside.states] = inside.ranks
        for component in np.flatnonzero(exit_rank >= 0).tolist():
            members, ranks = components.route(component, exit_rank[component])
            rank[members] = ranks
        return policy_from_entries(states, *constant_entries(np.arange(states), rank, math.inf))


def staying_in(automaton: Automaton, components: EndComponents | None) -> Staying:
    """Merges these end components of the automaton, and gives each the choice to stay."""
    count = len(components.leaders) if components else 0
    goal = len(automaton.kind)
    with_goal = with_sure_choices(automaton, np.full(count, goal), added_states=1)
    with_goal.kind[goal] = GOAL
    if components is None:
        nothing = np.zeros(0, np.int64)
        return Staying(with_goal, None, origin=nothing, stay=nothing)
    first_exit = components.exit_start[:-1]
    exit_start = components.exit_start + np.arange(count + 1)
    with_stays = replace(
        components,
        automaton=with_goal,
        exit_choice=np.insert(components.exit_choice, first_exit, automaton.choices + np.arange(count)),
        exit_start=exit_start,
    )
    of_exits = np.insert(components.exit_choice, first_exit, -1)
    origin = np.pad(of_exits, (count, len(components.members)), constant_values=-1)
    return Staying(with_stays.merged(), components, origin, stay=with_goal.choices + exit_start[:-1])
