"""One worker's part of the states: the graph of those that it owns, and of the others that those lead to.

A state of another part stays on the fringe here, and its owner is told of it as soon as it is seen. All parts call each
method that talks to the others at the same time.
"""

from typing import NamedTuple

import numpy as np

from subreach.explore.graph import Graph
from subreach.explore.graph_kernels import CURSOR, EXPANDED, EXPLORED, GraphArrays, expand_state
from subreach.explore.keyset import key_address, numbers_of
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.rows import UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Keys, Mask, enlarged
from subreach.runtime.jit import kernel
from subreach.runtime.peers import Peers
from subreach.solver.submodel.automaton import ROOT

from .cut import OWNER_TYPE, Cut, owner_of, owners_of

_NOBODY = np.iinfo(OWNER_TYPE).max  # owns the root
_LARGEST_MESSAGE = 1 << 22  # words


class Counts(NamedTuple):
    """Of the states that one part owns, or that all do."""

    explored: int
    fringe: int


@kernel
def _expand_own_in_order(arrays: GraphArrays, frame: Array, cut: Cut, part: int, explored_limit: int) -> int:
    """Explores the part's own fringe breadth-first, up to the limit. Returns EXPANDED, NO_ROOM or FAULT."""
    counters = arrays.counters
    while counters[CURSOR] < arrays.known.size[0] and counters[EXPLORED] < explored_limit:
        state = counters[CURSOR]
        if arrays.automaton.kind[state] == UNEXPLORED and owner_of(cut, key_address(arrays.known.keys, state)) == part:
            status = expand_state(arrays, frame, state)
            if status != EXPANDED:
                return status
        counters[CURSOR] += 1
    return EXPANDED


def positions_by_owner(owners: Indices) -> dict[int, Indices]:
    """Gives, for each part that occurs, where it does."""
    order = np.argsort(owners, kind="stable")
    parts, first = np.unique(owners[order], return_index=True)
    return dict(zip(parts.tolist(), np.split(order, first[1:]), strict=False))


def sent_to(peers: Peers, receivers: Indices, rows: Array) -> Array:
    """Sends each row to its receiver, and returns those that come here, by sender."""
    most_rows = _LARGEST_MESSAGE // rows.shape[1]
    received = [rows[:0]]
    first = 0
    goes_on = True
    while goes_on:
        some = slice(first, first + most_rows)
        first = some.stop
        outgoing = {part: rows[some][positions] for part, positions in positions_by_owner(receivers[some]).items()}
        incoming, goes_on = peers.scatter_and_ask(outgoing, wants_more=first < len(rows))
        received += incoming.values()
    return np.concatenate(received)


class Part:
    """Without `keeps_rows`, it holds only the keys, and cannot be solved."""

    def __init__(
        self, generator: NextStateGenerator, initial: Keys, cut: Cut, peers: Peers, *, keeps_rows: bool
    ) -> None:
        self.graph = Graph(generator, initial, is_auxiliary=True)
        self.peers = peers
        self._cut = cut
        self._keeps_rows = keeps_rows
        self._owners: Indices = np.full(1, _NOBODY, OWNER_TYPE)
        self._seen = ROOT + 1  # the states before this one have an owner, who knows of them
        self._foreign = 0  # how many of those are on the fringe or copied, and not this part's own
        self._copies = 0

    @property
    def owners(self) -> Indices:
        """By state."""
        return self._owners[: self._seen]

    @property
    def counts(self) -> Counts:
        return Counts(self.graph.explored - self._copies, self.graph.fringe - self._foreign + self._copies)

    def own_explored(self, since: int = 0) -> Indices:
        """Lists its own states among those that have got their rows, from that position in the graph's order on."""
        states = self.graph.explored_states[since:]
        own: Indices = states[self.owners[states] == self.peers.number]
        return own

    def own_fringe(self, since: int = 0) -> Indices:
        """Lists its own unexplored states, from that number on."""
        is_own = self.owners[since:] == self.peers.number
        return since + np.flatnonzero(is_own & (self.graph.kind[since:] == UNEXPLORED))

    def has_explored(self, keys: Keys) -> Mask:
        """Tells which of these states, which it owns, are explored."""
        numbers = numbers_of(self.graph.key_index(), keys)
        is_explored: Mask = (numbers >= 0) & (self.graph.kind[numbers] != UNEXPLORED)
        return is_explored

    def to_owners(self, rows: Array) -> Array:
        """Sends each row to the owner of the key that it begins with, and returns those that come here."""
        return sent_to(self.peers, owners_of(self._cut, rows[:, : self.graph.generator.words]), rows)

    def _note_owners(self) -> Indices:
        """Looks up the owners of the new states, and returns those that other parts must explore."""
        graph = self.graph
        new = slice(self._seen, graph.states)
        self._owners = enlarged(self._owners, self._seen, graph.capacity)
        self._owners[new] = owners_of(self._cut, graph.keys[new])
        self._seen = graph.states
        foreign = new.start + np.flatnonzero((self._owners[new] != self.peers.number) & (graph.kind[new] == UNEXPLORED))
        self._foreign += len(foreign)
        return foreign

    def numbers_of(self, keys: Keys) -> Indices:
        """Gives the numbers of states that it owns. Those that are new join its fringe.

        The owners must have been told of all states that were found here, as `hand_on` does.
        """
        numbers = self.graph.numbers_of(keys)
        self._note_owners()
        return numbers

    def hand_on(self) -> None:
        """Tells the owners of the states that were found here, and learns of those that were found elsewhere."""
        foreign = self._note_owners()
        self.numbers_of(sent_to(self.peers, self.owners[foreign], self.graph.keys[foreign]))

    def explore(self, keys: Keys) -> None:
        """Explores these of its own states. `hand_on` must follow."""
        for first in range(0, len(keys), self.graph.slice):
            self._reuse_rows()
            self.graph.expand(keys[first : first + self.graph.slice])

    def explore_in_order(self, most_states: int) -> None:
        """Goes on breadth-first through its own states, for as long as it has any. `hand_on` must follow."""
        graph = self.graph
        limit = graph.explored + most_states
        graph.build_index()
        self._reuse_rows()
        while graph.arrays.counters[CURSOR] < graph.states and graph.explored < limit:
            graph.poll()
            graph.make_room()
            until = min(limit, graph.explored + graph.piece)
            status = _expand_own_in_order(graph.arrays, graph.generator.frame, self._cut, self.peers.number, until)
            graph.generator.checked(status)

    def _reuse_rows(self) -> None:
        if not self._keeps_rows:
            self.graph.overwrite_rows()

    def copy_rows(self, states: Indices) -> None:
        """Gives rows to states that their owners have explored. Those have told of their successors too."""
        self.graph.expand_all(self.graph.keys[states])
        self._copies += len(states)
        self._note_owners()
