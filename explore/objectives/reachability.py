"""Time-bounded reachability, the paper's question, and safety, which is one minus that.

It has a single stage, and only the root's value is read. So no values by state are held, and the sub-model is all
that stays of the graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from subreach.explore.graph_order import solving_order, solving_order_of_explored
from subreach.model.rows import GOAL
from subreach.runtime.arrays import Array
from subreach.runtime.cancellation import interruptible
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.interface import UNDERFLOW, Bounds, Query, Solution
from subreach.solver.schedulers.policy import Policy
from subreach.solver.solved import Solved, SolvedSubModel
from subreach.solver.stages.chain import SolvedChain, StageChain
from subreach.solver.stages.explored import Explored
from subreach.solver.stages.starts import Starts
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.automaton import ROOT
from subreach.solver.submodel.node_layout import LayoutOptions
from subreach.solver.submodel.qualitative import qualitative_bounds

from .interface import ExploredStates, Objective, SubModels

# One minus a probability has few digits left if it is below the first, and is costly to a width below the second.
_RARELY_SAFE = 1e-3
_FINE_WIDTH = 1e-7


class Reachability(Objective):
    """`safe U<=T goal`."""

    def assemble(self, explored: ExploredStates) -> SubModels:
        graph = explored.graph
        if explored.is_last_use:
            graph.close()
        reaching = interruptible(lambda: self._assemble_reaching(explored))
        if explored.is_last_use:
            graph.release_rows()
        return reaching

    def _assemble_reaching(self, explored: ExploredStates) -> SubModels:
        """The sub-models whose value is the probability of reaching the goal in time."""
        graph = explored.graph
        maximise = self.prop.maximises
        time_bound = self.prop.time_bound
        fringe_values = explored.fringe_values()
        order = solving_order_of_explored(graph)
        options = LayoutOptions(border=graph.border)
        submodel, mapping = assemble(
            graph.automaton, order, maximise, self.semantics, time_bound, fringe_values, options=options
        )
        qualitative = None
        if self.prop.is_qualitative:
            automaton = fringe_values.without_hopeless_states(graph.automaton) if fringe_values else graph.automaton
            qualitative = qualitative_bounds(automaton, maximise, time_bound)
        solver = self.solver

        def solve(query: Query) -> Solved:
            return SolvedSubModel(submodel, mapping, query, explored.capped(solver(submodel, query)))

        return SubModels(solve, len(submodel.fringe_transitions.row) > 0, qualitative)


class Safety(Reachability):
    """`G<=T`, `W<=T` and every other negation of `safe U<=T goal`.

    It is solved as one minus reachability, and so has all that reachability has. Only where that difference leaves too
    few digits are the same explored states solved for staying safe, which keeps its relative accuracy.
    """

    def _from_reaching(self, reaching: SubModels) -> SubModels:
        def solve(query: Query) -> Solved:
            return SolvedSafety.from_reaching(reaching.solve(_query_for_reaching(query)), reaching)

        qualitative = reaching.qualitative_bounds
        return SubModels(solve, reaching.can_explore, qualitative.complement() if qualitative else None)

    def assemble(self, explored: ExploredStates) -> SubModels:
        """Assembles for reaching the goal at once, and for staying safe only when a solve needs that."""
        if explored.narrowest_aim >= _FINE_WIDTH:  # none will, so the graph's rows may go
            return self._from_reaching(super().assemble(explored))
        reaching = interruptible(lambda: self._assemble_reaching(explored))
        by_difference = self._from_reaching(reaching)
        staying_safe = cache(lambda: interruptible(lambda: self._staying_safe(explored)))

        def solve(query: Query) -> Solved:
            needs_digits = query.final_precision < _FINE_WIDTH
            if not (needs_digits and query.known.upper < _RARELY_SAFE):
                solved = by_difference.solve(query)
                is_fine_enough = solved.solution.solver_error <= query.precision
                if is_fine_enough or not (needs_digits and solved.solution.interval.upper < _RARELY_SAFE):
                    return solved
            direct = staying_safe().solve(replace(query, earlier_times=()))
            return SolvedSafety(direct, direct.solution, reaching)

        return by_difference._replace(solve=solve)

    def uses_fringe_bound(self, solved: Solved) -> bool:
        return not (isinstance(solved, SolvedSafety) and isinstance(solved.decided, SolvedChain))

    def _staying_safe(self, explored: ExploredStates) -> StageChain:
        """Builds the stages whose value is the probability of staying safe.

        Of the abstraction they use only which states cannot reach the goal. Those must count as safe, since no round
        will explore them.
        """
        from subreach.solver.stages import builders  # it loads every kind of stage

        graph = explored.graph
        fringe_values = explored.fringe_values()
        automaton = fringe_values.without_hopeless_states(graph.automaton) if fringe_values else graph.automaton
        root = Starts(np.array([ROOT]))
        states = Explored(
            automaton, solving_order(graph), self.prop.maximises, self.semantics, root, border=graph.border
        )
        # The graph ends where the goal holds or `safe` does not, and no state is left before its end.
        never_waits = np.zeros(graph.states, bool)
        return builders.until(states, never_waits, graph.kind == GOAL, None, self.prop.time_bound, is_negated=True)


def _query_for_reaching(query: Query) -> Query:
    """A width that is small beside the chance of reaching the goal need not be small beside one minus that."""
    most_reached = query.known.complement().upper
    return replace(query, scale=max(most_reached, 100 * UNDERFLOW), relative_precision=0.0)


def _complement(solution: Solution) -> Solution:
    """The bounds on one minus the value. What was the upper sub-model is then the lower one."""

    def swapped(pair: tuple[Bounds, Bounds]) -> tuple[Bounds, Bounds]:
        lower, upper = pair
        return upper.complement(), lower.complement()

    earlier = [swapped(pair) for pair in solution.earlier]
    return Solution(swapped(solution.bounds), calibration=solution.calibration, earlier=earlier, steps=solution.steps)


@dataclass(frozen=True)
class SolvedSafety:
    """The decisions that make reaching the goal least likely make staying safe most likely, and so are shared."""

    decided: Solved  # for reaching the goal, or for staying safe
    solution: Solution  # for staying safe
    reaching: SubModels

    @classmethod
    def from_reaching(cls, solved: Solved, reaching: SubModels) -> "SolvedSafety":
        return cls(solved, _complement(solved.solution), reaching)

    @property
    def query(self) -> Query:
        return self.decided.query

    @property
    def can_stall(self) -> bool:
        return self.decided.can_stall

    @property
    def is_in_this_process(self) -> bool:
        return self.decided.is_in_this_process

    def policy(self, optimistic: bool) -> Policy:
        return self.decided.policy(optimistic)

    def fringe_hits(self, off_policy_share: float) -> FringeHits:
        return self.decided.fringe_hits(off_policy_share)

    def decision_visits(self) -> tuple[Array, Array]:
        return self.decided.decision_visits()

    def at_earlier_time(self, number: int) -> Solved:
        return SolvedSafety.from_reaching(self.decided.at_earlier_time(number), self.reaching)

    def curve(self, query: Query) -> Sequence[Bounds]:
        query = replace(query, precision=max(query.precision, _FINE_WIDTH), scale=1.0, relative_precision=0.0)
        return [bounds.complement() for bounds in self.reaching.solve(query).solution.curve]
