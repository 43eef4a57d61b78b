"""A solve on a team of blocks, and what can still be asked of it once the blocks are gone."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from subreach.explore.abstraction.abstraction import Abstraction
from subreach.explore.graph import Graph
from subreach.explore.objectives.interface import SubModels
from subreach.explore.parts.decisions import Decisions, as_graph_and_policy, joined_decisions
from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.arrays import Array, Keys
from subreach.runtime.errors import ResourceError
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.interface import Bounds, Query, Solution
from subreach.solver.schedulers.policy import Policy

from .block import BlockSolution, Question
from .pool import Blocks
from .team import Step, Team

T = TypeVar("T")
Reopen = Callable[[], AbstractContextManager[Blocks]]  # gives blocks once the run's own are gone

_FINER = (1.0, 0.2, 0.04)  # the precisions of a second run, as shares of the first one's error


@dataclass(frozen=True)
class _Recipe:
    """All that it takes to bring new blocks to where a team was."""

    generator: NextStateGenerator
    initial: Keys
    question: Question | None
    journal: Sequence[Step]
    reopen: Reopen

    def ask_a_new_team(self, step: Callable[[Team], T]) -> T:
        with self.reopen() as blocks:
            return Team(blocks, self.generator, self.initial, self.question, self.journal).ask(step)


def _solve(team: Team, query: Query) -> BlockSolution:
    by_block: list[BlockSolution] = team.call("solve", query)
    return by_block[0]._replace(can_stall=any(answer.can_stall for answer in by_block))


def _decisions(team: Team) -> Decisions:
    return joined_decisions(team.call("decisions"))


@dataclass(frozen=True)
class SolvedOnWorkers:
    """A `Solved` whose sub-model is on the blocks, or was. Only its bounds are here, unless more was asked for."""

    query: Query
    solution: Solution
    can_stall: bool
    uses_fringe_bound: bool
    recipe: _Recipe  # up to the assembly
    decisions: Decisions | None

    is_in_this_process = False

    def _decide_again(self, team: Team) -> Decisions:
        """Solves until the bounds lie within those of the first run, which the scheduler then achieves too.

        They are the very same at once, unless decisions lie on instant cycles or memory has cut a round short.
        """
        first = self.solution.interval
        for share in _FINER:
            precision = self.query.precision if share == 1 else share * self.solution.solver_error
            again = _solve(team, replace(self.query, precision=precision)).solution.interval
            if first.lower <= again.lower and again.upper <= first.upper:
                return _decisions(team)
        raise ResourceError(
            "a second run on the workers has ended with other bounds, so its scheduler would not fit this result; "
            "ask for one from the start, with scheduler_out"
        )

    @cached_property
    def gathered(self) -> tuple[Graph, Policy]:
        """The states with a choice, and the policy that achieves the bounds. It may take as long as the run has."""
        decisions = self.decisions or self.recipe.ask_a_new_team(self._decide_again)
        return as_graph_and_policy(decisions, self.recipe.generator, self.recipe.initial)

    def policy(self, optimistic: bool) -> Policy:
        assert not optimistic, "the blocks steer by that one themselves"
        return self.gathered[1]

    def curve(self, query: Query) -> Sequence[Bounds]:
        def solve_for_a_curve(team: Team) -> Sequence[Bounds]:
            _solve(team, self.query)
            curve: Sequence[Bounds] = team.call("curve", replace(query, threads=1))[0]
            return curve

        return self.recipe.ask_a_new_team(solve_for_a_curve)

    def fringe_hits(self, _off_policy_share: float) -> FringeHits:
        raise AssertionError("the fringe is on the workers")

    def decision_visits(self) -> tuple[Array, Array]:
        raise AssertionError("the sub-model is on the workers")

    def at_earlier_time(self, _number: int) -> "SolvedOnWorkers":
        raise AssertionError("the workers solve for one time bound")


def assemble_on(
    team: Team, abstraction: Abstraction | None, narrowest_aim: float, reopen: Reopen, *, keeps_scheduler: bool
) -> SubModels:
    """Lets the blocks make their parts of the two sub-models. With `keeps_scheduler`, each solve gathers its own."""

    def assemble(team: Team) -> bool:
        team.balance_for_a_solve()
        counters = team.call("counters")[team.fullest_block]
        return any(team.call("assemble", counters, team.publish(abstraction), narrowest_aim))

    can_explore = team.do(assemble)
    recipe = _Recipe(team.generator, team.initial, team.question, tuple(team.journal), reopen)

    def solve(query: Query) -> SolvedOnWorkers:
        query = replace(query, earlier_times=(), threads=1)  # a shorter time bound gets a run of its own
        team.journal = list(recipe.journal)  # only the last solve steers the next round

        def solve_and_decide(team: Team) -> SolvedOnWorkers:
            """They are one step, since new blocks may have other states after a round that memory has cut short."""
            solution, can_stall, uses_fringe_bound = _solve(team, query)
            decisions = _decisions(team) if keeps_scheduler else None
            return SolvedOnWorkers(query, solution, can_stall, uses_fringe_bound, recipe, decisions)

        solved = team.ask(solve_and_decide)
        team.journal.append(lambda team: _solve(team, query))
        return solved

    return SubModels(solve, can_explore)
