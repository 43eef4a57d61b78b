"""Time-dependent choices by number: a solver's record of them, and their translation to the explored states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Array, Indices, Mask, Values, offsets
from subreach.runtime.jit import inline
from subreach.solver.submodel.end_components import EndComponents


class Policy(NamedTuple):
    """Item i has the entries start[i] to start[i + 1] - 1. The first whose `until` is not yet past applies."""

    start: Indices  # int64[items + 1]
    until: Values  # the time since the start of the run
    rank: Indices  # int32: which of the item's choices


@inline
def entry_at(policy: Policy, item: int, time: float) -> int:
    """Returns the item's entry for this time. It must have entries."""
    low, high = policy.start[item], policy.start[item + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if policy.until[middle] < time:
            low = middle + 1
        else:
            high = middle
    return int(low)


@inline
def rank_at(policy: Policy, item: int, time: float) -> int:
    """Returns the item's choice at this time, or -1 if the policy has none for it."""
    if policy.start[item] == policy.start[item + 1]:
        return -1
    return int(policy.rank[entry_at(policy, item, time)])


def policy_from_entries(items: int, item: Indices, until: Values, rank: Indices) -> Policy:
    """Makes a policy from entries, which must rise in time for each item. Neighbours with one rank are joined."""
    order = np.argsort(item, kind="stable")
    item = item[order]
    until = until[order]
    rank = rank[order]
    kept = np.ones(len(item), bool)
    kept[:-1] = (item[:-1] != item[1:]) | (rank[:-1] != rank[1:])
    return Policy(offsets(np.bincount(item[kept], minlength=items)), until[kept], rank[kept].astype(np.int32))


class Entries(NamedTuple):
    """Some entries of a policy, each with its item."""

    item: Indices
    until: Values
    rank: Indices

    def where(self, kept: Mask) -> "Entries":
        return Entries(self.item[kept], self.until[kept], self.rank[kept])


def entries_of(policy: Policy) -> Entries:
    counts = np.diff(policy.start)
    return Entries(np.repeat(np.arange(len(counts)), counts), policy.until, policy.rank)


def constant_entries(items: Indices, ranks: Indices, until: float) -> Entries:
    """Returns one entry for each item, all of which end at the same time."""
    return Entries(items, np.full(len(items), until), ranks)


def joined_entries(parts: Iterable[Entries]) -> Entries:
    item, until, rank = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Entries(item, until, rank)


NO_POLICY = Policy(np.zeros(1, np.int64), np.empty(0), np.empty(0, np.int32))
NO_ENTRIES = Entries(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))


class _Change(NamedTuple):
    """The nodes that take these choices until this time, and other ones after it."""

    until: float
    nodes: Array
    ranks: Array


class _Start(NamedTuple):
    """Where a run with less time begins in a history, and how its first choices differ from the history's there."""

    changes: int  # so many of the changes apply to it
    nodes: Array
    ranks: Array


@dataclass
class PolicyHistory:
    """The choices of the instant nodes, recorded from the time bound backward, as changes."""

    current: Indices
    changes: list[_Change] = field(default_factory=list)
    starts: list[_Start] = field(default_factory=list)  # of the runs that have less time

    def _differing_nodes(self, ranks: Indices) -> Indices:
        return np.flatnonzero(ranks != self.current).astype(np.int32)

    def record(self, until: float, ranks: Indices) -> None:
        """Notes the choices that hold up to `until`, which is earlier than any time recorded so far."""
        nodes = self._differing_nodes(ranks)
        if len(nodes):
            self.current[nodes] = ranks[nodes]
            self.changes.append(_Change(until, nodes, self.current[nodes]))

    def bring_forward(self, missing: float) -> None:
        """Lets all switches so far happen earlier by this time. The last choices still hold until the time bound."""
        self.changes[1:] = [change._replace(until=change.until - missing) for change in self.changes[1:]]

    def mark_start(self, ranks: Indices) -> None:
        """Notes that a run which has only the time recorded so far begins with these choices."""
        nodes = self._differing_nodes(ranks)
        self.starts.append(_Start(len(self.changes), nodes, ranks[nodes]))

    def with_less_time(self, start: int, missing: float) -> "PolicyHistory":
        """Returns the history of the run of that mark. That of a chain has no marks, and holds for any time."""
        if not self.starts:
            return self
        mark = self.starts[start]
        changes = [change._replace(until=change.until - missing) for change in self.changes[: mark.changes]]
        return PolicyHistory(self.current, [*changes, _Change(0.0, mark.nodes, mark.ranks)])

    def policy(self) -> Policy:
        """Returns the recorded choices as a policy by instant node."""
        untils, nodes, ranks = zip(*reversed(self.changes), strict=True)
        until = np.repeat(untils, [len(part) for part in nodes])
        return policy_from_entries(len(self.current), np.concatenate(nodes), until, np.concatenate(ranks))


def empty_history(nodes: int) -> PolicyHistory:
    return PolicyHistory(np.full(nodes, -1, np.int32))


def choiceless_history(time_bound: float) -> PolicyHistory:
    """Returns the history of a chain, whose only instant node is the root."""
    history = empty_history(1)
    history.record(time_bound, np.zeros(1, np.int32))
    return history


class FixedChoices(NamedTuple):
    """Choices that the graph alone has settled, and that hold at all times."""

    states: Indices
    ranks: Indices


class AllowedChoices(NamedTuple):
    """The choices that are left to the states from which some were taken away."""

    states: Indices  # rising
    start: Indices  # by state, into `rank`
    rank: Indices  # which of the state's original choices each one is

    def with_original_ranks(self, policy: Policy, duration: float) -> Policy:
        """Translates a policy over the allowed choices. Where it is silent, the first allowed one is written out."""
        entries = entries_of(policy)
        rank = entries.rank.copy()
        is_restricted = np.isin(entries.item, self.states)
        first = self.start[np.searchsorted(self.states, entries.item[is_restricted])]
        rank[is_restricted] = self.rank[first + rank[is_restricted]]
        silent = np.flatnonzero(np.diff(policy.start)[self.states] == 0)
        defaults = constant_entries(self.states[silent], self.rank[self.start[silent]], duration)
        return policy_from_entries(len(policy.start) - 1, *joined_entries([entries._replace(rank=rank), defaults]))


@dataclass(frozen=True)
class StateMapping:
    """Where the instant nodes of a sub-model come from, and the choices that were settled in making it."""

    states: int
    state_of_node: Indices  # may be a state that was added for a CTMDP; -1 for a bounding node
    first_choice: Indices  # per instant node, into `rank_of_choice`
    rank_of_choice: Indices  # which of its state's choices each instant row is
    owner_of_added: Indices
    fixed: Sequence[tuple[Array, Array]]  # states and their ranks
    cycles: EndComponents | None
    maximise: bool
    node_of_state: Indices  # only for a sub-model that keeps all its nodes

    @property
    def can_stall(self) -> bool:
        """Whether the minimum counts on staying on an instant cycle that has a way out."""
        return not self.maximise and self.cycles is not None and len(self.cycles.exit_choice) > 0

    def states_of(self, nodes: Indices) -> Array:
        """Returns the explored state that each instant node decides for, or -1 for a bounding node."""
        state = self.state_of_node[nodes].astype(np.int64)
        is_added = state >= self.states
        state[is_added] = self.owner_of_added[state[is_added] - self.states]
        return state

    def translate(self, by_node: Policy, time_bound: float) -> Policy:
        """Returns the same policy by state. Where it has no entry, the first choice is as good as any."""
        node, until, rank = entries_of(by_node)
        solved = Entries(self.states_of(node), until, self.rank_of_choice[self.first_choice[node] + rank])
        is_needed = solved.item >= 0
        for states, _ in self.fixed:
            is_needed &= ~np.isin(solved.item, states)
        fixed = [constant_entries(states, ranks, time_bound) for states, ranks in self.fixed]
        policy = policy_from_entries(self.states, *joined_entries([solved.where(is_needed), *fixed]))
        if self.cycles and self.maximise:
            return routed(policy, self.cycles, time_bound)
        return policy


def routed(policy: Policy, cycles: EndComponents, time_bound: float) -> Policy:
    """Replaces each merged end component's choice of an exit by its members' way to that exit."""
    entries = entries_of(policy)
    parts = [entries.where(~np.isin(entries.item, cycles.members))]
    route = cache(cycles.route)
    leaders = cycles.leaders
    for component in np.flatnonzero(cycles.has_exit):
        leader = leaders[component]
        own = slice(policy.start[leader], policy.start[leader + 1])
        exits = list(zip(policy.until[own], policy.rank[own], strict=True))
        if not exits:  # any exit will do, but the members must still take one
            exits = [(time_bound, 0)]
        for until, exit_rank in exits:
            members, ranks = route(component, exit_rank)
            parts.append(constant_entries(members, ranks, until))
    return policy_from_entries(len(policy.start) - 1, *joined_entries(parts))
