"""The explored states as every question starts from them, with the states that are added on the way to its stages."""

from dataclasses import dataclass, field, replace

import numpy as np

from subreach.model.rows import INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Mask
from subreach.solver.interface import Bounds
from subreach.solver.submodel.automaton import Automaton, Semantics, assign_choices, with_sure_choices
from subreach.solver.submodel.border import Border, holds_anywhere, largest_of_all
from subreach.solver.submodel.ctmdp import with_added_states, without_controlled_states
from subreach.solver.submodel.fringe import FringeValues
from subreach.solver.submodel.quotient import EndComponentQuotient

from .chain import StageChain
from .stage import NO_STATES, Stage
from .starts import Starts
from .time_locks import letting_time_pass
from .timed import Payoff, TimedStage, Wanted


@dataclass(frozen=True)
class Explored:
    """The graph's automaton, and what the question says about its choices and its start."""

    automaton: Automaton
    order: Indices  # of all states, so that neighbours are close
    maximise: bool  # before any negation
    semantics: Semantics
    starts: Starts
    owners: Indices = field(default_factory=lambda: NO_STATES)  # of the states that were added to the graph's
    fringe_values: FringeValues | None = None  # upper bounds on reaching the goal, for the stages of a window
    border: Border | None = None  # if other processes hold the rest of the states; only timed stages allow that

    @property
    def states(self) -> int:
        """How many there are, with the added ones."""
        return len(self.order)

    @property
    def wanted(self) -> Wanted:
        """Whose bounds the first stage must give."""
        return "root" if self.starts.is_the_root else "all"

    @property
    def watched(self) -> Mask:
        """The states whose values give the result."""
        return np.isin(np.arange(self.states), self.starts.states)

    def has_fringe(self) -> bool:
        """Tells whether any state is unexplored. With a border, all parts must ask together."""
        return holds_anywhere(self.border, UNEXPLORED in self.automaton.kind)

    def enclosing(self, lower: float, upper: float) -> Bounds:
        """Returns the range that holds this one, and those of all other parts."""
        negated_lower, upper = largest_of_all(self.border, -lower, upper)
        return Bounds(-negated_lower, upper)

    def timed_stage(
        self, quotient: EndComponentQuotient, duration: float, payoff: Payoff, wanted: Wanted
    ) -> TimedStage:
        """Makes a stage over a quotient of these states."""
        return TimedStage(quotient, self.order, duration, payoff, wanted, self.border)

    def extended(self, by_state: Array) -> Array:
        """Lengthens an array over the graph's states: each added state takes its owner's entry."""
        return np.append(by_state, by_state[self.owners])

    def with_states(self, automaton: Automaton, owners: Indices) -> "Explored":
        """Goes over to an automaton that has a further state for each of these owners."""
        order = with_added_states(self.order, owners)
        return replace(self, automaton=automaton, order=order, owners=np.append(self.owners, owners))

    def bounded_by(self, values: FringeValues | None) -> "Explored":
        """Lets bounding nodes stand for the unexplored states."""
        if values is None:
            return self
        return replace(self, automaton=values.without_hopeless_states(self.automaton), fringe_values=values)

    def waiting(self, states: Mask) -> "Explored":
        """Gives these states, which have no transitions, a loop at the rate 1, so that time passes in them."""
        stuck = np.flatnonzero(states)
        automaton = with_sure_choices(self.automaton, stuck)
        assign_choices(automaton, stuck, TIMED, first=self.automaton.choices + np.arange(len(stuck)), counts=1)
        return replace(self, automaton=automaton)

    def as_markov_automaton(self) -> "Explored":
        return self.with_states(*without_controlled_states(self.automaton, self.semantics))

    def letting_time_pass(self, sinks: tuple[int, ...] = ()) -> tuple["Explored", EndComponentQuotient]:
        """Returns the states as a Markov automaton, and its quotient for a reward. No state may be absorbing."""
        waits = (self.automaton.kind >= TIMED) & (self.automaton.kind != INSTANT)
        waits[list(sinks)] = False
        markov = self.as_markov_automaton()
        waits = np.append(waits, np.ones(markov.states - self.states, bool))
        return markov, letting_time_pass(markov.automaton, waits, maximise=self.maximise)

    def chain(self, limits: Bounds, *stages: Stage) -> StageChain:
        """Joins stages over these states, from the first in time to the last."""
        automaton = self.automaton
        has_a_choice = (automaton.kind > TIMED) & (automaton.end - automaton.first > 1)
        return StageChain(
            stages,
            self.starts,
            limits,
            states=self.states - len(self.owners),
            owners=self.owners,
            deciders=np.flatnonzero(has_a_choice),
            fringe=np.flatnonzero(automaton.kind == UNEXPLORED),
            border=self.border,
        )
