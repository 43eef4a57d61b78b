"""Time-dependent choices by number: a solver's record of them, and their translation to the explored states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Array, Indices, Values, offsets
from subreach.runtime.jit import inline
from subreach.solver.submodel.end_components import EndComponents


class Policy(NamedTuple):
    """Item i has the entries start[i] to start[i + 1] - 1. The first whose `until` is not yet past applies."""

    start: Indices  # int64[items + 1]
    until: Values  # the time since the start of the run
    rank: Indices  # int32: which of the item's choices


@inline
def rank_at(policy: Policy, item: int, time: float) -> int:
    """The choice, or -1 if the policy has none."""
    low, high = policy.start[item], policy.start[item + 1] - 1
    if low > high:
        return -1
    while low < high:
        middle = (low + high) // 2
        if policy.until[middle] < time:
            low = middle + 1
        else:
            high = middle
    return int(policy.rank[low])


def policy_from_entries(items: int, item: Indices, until: Values, rank: Indices) -> Policy:
    """Each item's entries must already rise in time."""
    order = np.argsort(item, kind="stable")
    item, until, rank = item[order], until[order], rank[order]
    kept = np.ones(len(item), bool)
    kept[:-1] = (item[:-1] != item[1:]) | (rank[:-1] != rank[1:])
    return Policy(offsets(np.bincount(item[kept], minlength=items)), until[kept], rank[kept].astype(np.int32))


NO_POLICY = Policy(np.zeros(1, np.int64), np.empty(0), np.empty(0, np.int32))


@dataclass
class PolicyHistory:
    """The choices of the instant nodes, recorded from the time bound backward, as changes."""

    current: Indices
    changes: list[tuple[float, Array, Array]] = field(default_factory=list)
    starts: list[tuple[int, Array, Array]] = field(default_factory=list)  # of the runs that have less time

    def record(self, until: float, ranks: Indices) -> None:
        changed = np.flatnonzero(ranks != self.current).astype(np.int32)
        if len(changed):
            self.current[changed] = ranks[changed]
            self.changes.append((until, changed, self.current[changed]))

    def mark_start(self, ranks: Indices) -> None:
        """A run that has only the time recorded so far begins with these choices."""
        changed = np.flatnonzero(ranks != self.current).astype(np.int32)
        self.starts.append((len(self.changes), changed, ranks[changed]))

    def with_less_time(self, start: int, missing: float) -> "PolicyHistory":
        """For the run of that mark. The history of a chain has no marks, and holds for any time."""
        if not self.starts:
            return self
        count, nodes, ranks = self.starts[start]
        changes = [(until - missing, changed, chosen) for until, changed, chosen in self.changes[:count]]
        return PolicyHistory(self.current, [*changes, (0.0, nodes, ranks)])

    def policy(self) -> Policy:
        untils, nodes, ranks = zip(*reversed(self.changes), strict=True)
        until = np.repeat(untils, [len(part) for part in nodes])
        return policy_from_entries(len(self.current), np.concatenate(nodes), until, np.concatenate(ranks))


def empty_history(nodes: int) -> PolicyHistory:
    return PolicyHistory(np.full(nodes, -1, np.int32))


def choiceless_history(time_bound: float) -> PolicyHistory:
    """Of a chain, whose only instant node is the root."""
    history = empty_history(1)
    history.record(time_bound, np.zeros(1, np.int32))
    return history


@dataclass(frozen=True)
class StateMapping:
    """Where the instant nodes of a sub-model come from, and the choices that were settled in making it."""

    states: int
    state_of_node: Indices  # may be a state that was added for a CTMDP; -1 for a bounding node
    first_choice: Indices  # per instant node
    rank_of_choice: Indices
    owner_of_added: Indices
    fixed: Sequence[tuple[Array, Array]]  # states and their ranks
    cycles: EndComponents | None
    maximise: bool
    node_of_state: Indices  # only for a sub-model that is a part of a larger one

    @property
    def can_stall(self) -> bool:
        """Whether the minimum counts on staying on an instant cycle that has a way out."""
        return not self.maximise and self.cycles is not None and len(self.cycles.exit_choice) > 0

    def states_of(self, nodes: Indices) -> Array:
        state = self.state_of_node[nodes].astype(np.int64)
        added = state >= self.states
        state[added] = self.owner_of_added[state[added] - self.states]
        return state

    def translate(self, by_node: Policy, time_bound: float) -> Policy:
        """The same policy by state. Where it has no entry, the first choice is as good as any."""
        node = np.repeat(np.arange(len(self.state_of_node)), np.diff(by_node.start))
        state = self.states_of(node)
        rank = self.rank_of_choice[self.first_choice[node] + by_node.rank]
        settled = state < 0
        for states, _ in self.fixed:
            settled |= np.isin(state, states)
        parts = [(state[~settled], by_node.until[~settled], rank[~settled])]
        parts += [(states, np.full(len(states), time_bound), ranks) for states, ranks in self.fixed]
        policy = policy_from_entries(self.states, *map(np.concatenate, zip(*parts, strict=True)))
        return routed(policy, self.cycles, time_bound) if self.cycles and self.maximise else policy


def routed(policy: Policy, cycles: EndComponents, time_bound: float) -> Policy:
    """Replaces each merged end component's choice of an exit by its members' way to that exit."""
    state = np.repeat(np.arange(len(policy.start) - 1), np.diff(policy.start))
    outside = ~np.isin(state, cycles.members)
    parts = [(state[outside], policy.until[outside], policy.rank[outside])]
    route, leaders = cache(cycles.route), cycles.leaders
    for component in np.flatnonzero(np.diff(cycles.exit_start)):
        entries = slice(policy.start[leaders[component]], policy.start[leaders[component] + 1])
        for until, exit_rank in list(zip(policy.until[entries], policy.rank[entries], strict=True)) or [
            (time_bound, 0)
        ]:
            members, ranks = route(component, exit_rank)
            parts.append((members, np.full(len(members), until), ranks))
    return policy_from_entries(len(policy.start) - 1, *map(np.concatenate, zip(*parts, strict=True)))
