"""A solve on a team of blocks, and what can still be asked of it once the blocks are gone."""

import math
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

_LAST_DIGITS = 1e-9  # relative; on instant cycles they can depend on the cut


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
        again = _solve(team, self.query).solution.interval
        if not all(map(lambda a, b: math.isclose(a, b, rel_tol=_LAST_DIGITS), again, self.solution.interval)):
            raise ResourceError(
                "a second run on the workers has ended with other bounds, as after a lack of memory, so its scheduler "
                "would not fit this result; ask for one from the start, with scheduler_out"
            )
        return joined_decisions(team.call("decisions"))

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
        solution, can_stall, uses_fringe_bound = team.do(lambda team: _solve(team, query))
        decisions = team.ask(lambda team: joined_decisions(team.call("decisions"))) if keeps_scheduler else None
        return SolvedOnWorkers(query, solution, can_stall, uses_fringe_bound, recipe, decisions)

    return SubModels(solve, can_explore)
