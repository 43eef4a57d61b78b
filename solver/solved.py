"""A solved pair of sub-models, and what can be read from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from subreach.runtime.arrays import Array
from subreach.solver.algorithms.hitting import FringeHits, fringe_hits, row_visits
from subreach.solver.schedulers.policy import Policy, StateMapping
from subreach.solver.schedulers.switches import without_idle_switches
from subreach.solver.submodel.matrix import SubModel

from .interface import LOWER, UPPER, Bounds, Query, Solution
from .registry import find_solver


class Solved(Protocol):
    """The result of one round's solve. For a maximum the upper sub-model is the optimistic one, else the lower."""

    @property
    def query(self) -> Query: ...

    @property
    def solution(self) -> Solution: ...

    @property
    def can_stall(self) -> bool:
        """Whether the minimum counts on staying on an instant cycle that has a way out."""

    @property
    def is_in_this_process(self) -> bool:
        """Whether the sub-model is here. If not, `curve` needs the workers, and there are no `decision_visits`."""

    def decision_visits(self) -> tuple[Array, Array]:
        """Returns the states with a real choice, and an estimate of how often the scheduler meets each."""

    def at_earlier_time(self, number: int) -> "Solved":
        """Returns the result as if that one of the query's earlier times had been the time bound."""

    def policy(self, optimistic: bool) -> Policy:
        """Returns a policy by state.

        The optimistic one steers exploration; the other achieves its bound whatever the fringe holds.
        """

    def fringe_hits(self, off_policy_share: float) -> FringeHits:
        """Estimates where the optimistic policy hits the fringe, if that share of the mass takes any choice."""

    def curve(self, query: Query) -> Sequence[Bounds]:
        """Solves again, for the query's earlier times."""


@dataclass(frozen=True)
class SolvedSubModel:
    """A pair of sub-models that was solved in this process. Its methods are those of `Solved`."""

    submodel: SubModel
    state_mapping: StateMapping
    query: Query
    solution: Solution

    is_in_this_process = True

    @property
    def can_stall(self) -> bool:
        return self.state_mapping.can_stall

    def curve(self, query: Query) -> Sequence[Bounds]:
        return find_solver()(self.submodel, query).curve

    def at_earlier_time(self, number: int) -> "SolvedSubModel":
        assert self.solution.histories
        time = self.query.earlier_times[number]
        lower, upper = (side.with_less_time(number, self.query.time_bound - time) for side in self.solution.histories)
        query = replace(self.query, time_bound=time, earlier_times=())
        return replace(self, query=query, solution=Solution(self.solution.earlier[number], (lower, upper)))

    def _recorded_policy(self, *, optimistic: bool) -> Policy:
        assert self.solution.histories
        lane = UPPER if optimistic == self.submodel.maximise else LOWER
        return self.solution.histories[lane].policy()

    @cached_property
    def _achieving_policy(self) -> Policy:
        """The policy by node that is handed out."""
        recorded = self._recorded_policy(optimistic=False)
        if self.submodel.border:  # another policy cannot be checked on one part alone
            return recorded
        return without_idle_switches(self.submodel, self.query, self.solution, recorded)

    def policy(self, optimistic: bool) -> Policy:
        by_node = self._recorded_policy(optimistic=True) if optimistic else self._achieving_policy
        return self.state_mapping.translate(by_node, self.query.time_bound)

    def fringe_hits(self, off_policy_share: float) -> FringeHits:
        visits = self.solution.hits
        if visits is None:
            policy = self._recorded_policy(optimistic=True)
            visits = row_visits(self.submodel, policy, self.query, off_policy_share)
        return fringe_hits(self.submodel, visits)

    def decision_visits(self) -> tuple[Array, Array]:
        by_row, _ = row_visits(self.submodel, self._achieving_policy, self.query, off_policy_share=0.0)
        choice_start = self.submodel.matrix.choice_start.astype(np.int64)
        by_node = np.add.reduceat(by_row, choice_start[:-1])
        is_deciding = (np.diff(choice_start) > 1) & (self.state_mapping.state_of_node >= 0)
        return self.state_mapping.states_of(np.flatnonzero(is_deciding)), by_node[is_deciding]
