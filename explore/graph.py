"""The explored states and their fringe: a growing Automaton with a key per state.

States are numbered as they are first seen. Adding the same states in the same order therefore rebuilds the same
graph, whether this process expands them or the shards do. That is what makes a result independent of the workers,
and a resumed run end like an undisturbed one.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from subreach.model.generator.next_state import STATES_PER_PIECE, THREADED_BATCH, NextStateGenerator
from subreach.model.rows import INSTANT, TIMED, UNEXPLORED, Rows, key_order
from subreach.runtime.arrays import Array, Indices, Keys, Mask, enlarged
from subreach.solver.submodel.automaton import ROOT, Automaton
from subreach.solver.submodel.weights import Weights, new_dictionary, with_room

from .keyset import MOST_KEYS, KeySet
from .linking import (
    CHOICES,
    CODES_WANTED,
    CURSOR,
    EXPLORED,
    FRINGE,
    Discovery,
    Expansion,
    GraphArrays,
    add_expansion,
    add_rows,
    expand_in_order,
)

SLICE = 200_000  # states between two looks at the limits
_COSTLY = 5  # times fewer for such a generator, whose slices this process takes in pieces
WIDE_BATCH = 10_000  # states; fewer are not worth the messages to the shards
_STATES_PER_MESSAGE = 100_000  # that many keys are indexed in the time that the shards take for a narrow batch
NEVER = 1 << 62


class Shards(Protocol):
    """Workers that own the keys, by partition."""

    def expand(self, graph: "Graph", keys: Keys) -> None:
        """Expands these states, and adds them with `add_expansion`."""

    def discover(self, graph: "Graph", states: Indices) -> None:
        """The same for fringe states whose rows nobody will read, with `add_discovery`."""


class Graph:
    def __init__(self, generator: NextStateGenerator, initial: Keys, threads: int = 1) -> None:
        self.generator, self.initial = generator, initial
        self._threads = threads if generator.is_costly else 1
        self.slice = SLICE // _COSTLY if generator.is_costly else SLICE
        self.piece = STATES_PER_PIECE if generator.is_costly else SLICE
        self.shards: Shards | None = None
        self.keeps_rows = True
        self._narrow_batches = 0  # that the shards have taken since the index was dropped
        self._keys = KeySet(generator.words, reserved=1)
        first, end, target, history = (np.zeros(1, np.int32) for _ in range(4))
        weights = Weights(np.zeros(1, np.uint16), np.zeros(0))
        empty = Automaton(np.zeros(1, np.int8), first, end, np.zeros(1, np.int64), target, weights)
        count = len(initial)
        self.arrays = GraphArrays(self._keys.index, empty, new_dictionary(), history, np.array([0, 0, 1, 1, count]))
        self.make_room(count + 1)
        choice = np.array([INSTANT], np.int8), np.array([0, count]), np.zeros(count, np.int32), np.arange(count + 1)
        root = Rows(initial[:1].copy(), *choice, initial.copy(), np.ones(count))
        generator.checked(add_rows(self.arrays, generator.frame, root, 0, True))
        self.arrays.counters[EXPLORED] = 0

    def poll_with(self, poll: Callable[[], None]) -> None:
        """While the index grows. After a stop, the graph can still be read."""
        self._keys.poll = poll

    @property
    def states(self) -> int:
        return len(self._keys)

    @property
    def explored(self) -> int:
        return int(self.arrays.counters[EXPLORED])

    @property
    def fringe(self) -> int:
        return int(self.arrays.counters[FRINGE])

    @property
    def keys(self) -> Keys:
        return self._keys.keys

    @property
    def kind(self) -> Array:
        return self.arrays.automaton.kind[: self.states]

    @property
    def initial_states(self) -> Indices:
        return self.arrays.automaton.target[: len(self.initial)].astype(np.int64)

    @property
    def automaton(self) -> Automaton:
        assert self.keeps_rows
        kind, first, end, branch_start, target, weight = self.arrays.automaton
        states, branch_start = self.states, branch_start[: self.arrays.counters[CHOICES] + 1]
        weights = Weights(weight.code[: branch_start[-1]], weight.table[: self.arrays.dictionary.size[0]])
        return Automaton(kind[:states], first[:states], end[:states], branch_start, target[: branch_start[-1]], weights)

    def order(self) -> Indices:
        """All states by key: neighbours in the model are then close in memory."""
        order: Indices = np.zeros(self.states, np.int32 if self.states <= MOST_KEYS else np.int64)
        np.add(key_order(self.keys[1:]), 1, out=order[1:], casting="unsafe")
        return order

    def order_of_explored(self) -> Indices:
        """The same for the states that a matrix can hold. The others follow."""
        is_explored = self.kind >= TIMED
        is_explored[ROOT] = False
        states, others = (np.flatnonzero(flags).astype(np.int32) for flags in (is_explored, ~is_explored))
        return np.concatenate([others[:1], states[key_order(self.keys[states])], others[1:]])

    def explored_keys(self, since: int = 0) -> Keys:
        return self.keys[self.arrays.history[since : self.explored]]

    def choice_counts(self, states: Indices) -> Indices:
        return self.arrays.automaton.end[states] - self.arrays.automaton.first[states]

    def actions(self, states: Indices, ranks: Indices) -> Indices:
        """The action of one choice of each state, as an index into the generator's names."""
        pieces = [np.zeros(0, np.int32)]
        for first in range(0, len(states), SLICE):
            rows = self.generator.expand(self.keys[states[first : first + SLICE]])
            pieces.append(rows.action[rows.choice_start[:-1] + ranks[first : first + SLICE]])
        return np.concatenate(pieces)

    def drop_index(self) -> None:
        """It is built again when it is needed."""
        self._keys.drop_index()
        self.arrays = self.arrays._replace(known=self._keys.index)

    def close(self) -> None:
        """Gives back what only further exploring would need."""
        self.drop_index()
        self.arrays = self.arrays._replace(history=self.arrays.history[:0].copy())

    def build_index(self) -> None:
        if not self._keys.is_indexed:
            self._keys.build_index()
            self.arrays, self._narrow_batches = self.arrays._replace(known=self._keys.index), 0

    def drop_rows(self) -> None:
        """From now on a row is kept only until `forget_rows`. Numbers get 64 bits, as no matrix limits them."""
        if self.keeps_rows:
            self.keeps_rows, count = False, len(self.initial)
            kind, first, end, branch_start, target, (code, table) = self.arrays.automaton
            rest = (
                branch_start[: count + 1].copy(),
                target[:count].astype(np.int64),
                Weights(code[:count].copy(), table),
            )
            history = self.arrays.history[: self.explored].astype(np.int64)
            self.arrays = self.arrays._replace(automaton=Automaton(kind, first, end, *rest), history=history)
            self.forget_rows()

    def forget_rows(self) -> None:
        if not self.keeps_rows:
            self.arrays.counters[CHOICES] = len(self.initial)
            self.arrays = self.arrays._replace(dictionary=new_dictionary(1))

    def make_room(self, branches: int = 0) -> None:
        """Room for one more state, however wide. Memory that is not yet written costs nothing."""
        more = max(branches, self.generator.program.source.widest_state) + 2
        states, choices = self.states, int(self.arrays.counters[CHOICES])
        if choices + more >= 2**31 or (self.keeps_rows and states + more > MOST_KEYS):
            raise MemoryError
        if states + more > len(self._keys.index.keys):
            self.arrays = self.arrays._replace(known=KeySet(1).index)  # lets the old slots go first
            self._keys.reserve(more)
        _, (kind, first, end, branch_start, target, weight), dictionary, history, counters = self.arrays
        capacity, used, codes = len(self._keys.index.keys), int(branch_start[choices]), int(dictionary.size[0])
        choice_room = len(branch_start) if choices + more < len(branch_start) - 1 else min(2**31, 4 * (choices + more))
        branch_room = len(target) if used + more <= len(target) else 3 * (used + more)
        automaton = Automaton._make(
            (
                *(enlarged(array, states, capacity) for array in (kind, first, end)),
                enlarged(branch_start, choices + 1, choice_room),
                enlarged(target, used, branch_room),
                with_room(weight, (used, branch_room), (codes, codes + int(counters[CODES_WANTED]))),
            )
        )
        history = enlarged(history, self.explored, capacity)
        self.arrays = GraphArrays(self._keys.index, automaton, dictionary, history, counters)

    def add(self, rows: Rows) -> None:
        done = 0
        self.build_index()
        while done < len(rows.keys):
            self.make_room()
            done = self.generator.checked(add_rows(self.arrays, self.generator.frame, rows, done, False))

    def add_expansion(self, expansion: Expansion, place: Indices, number_at: Indices) -> None:
        done = 0
        self.drop_index()
        while done < len(expansion.source):
            self.make_room()
            done = add_expansion(self.arrays, expansion, place, number_at, done)

    def add_discovery(self, states: Indices, discovery: Discovery, is_new: Mask) -> None:
        """Numbers the new keys as `add_expansion` would."""
        self.drop_index()
        count, status = int(is_new.sum()), discovery.status[is_new]
        self.make_room(count)
        known, (kind, first, end, *_), _, history, counters = self.arrays
        new = slice(self.states, self.states + count)
        known.keys[new], kind[new], first[new], end[new] = discovery.keys[is_new], status, 0, 0
        known.size[0] += count
        kind[states], end[states] = discovery.kind, discovery.choices
        history[self.explored : self.explored + len(states)] = states
        counters[EXPLORED] += len(states)
        counters[FRINGE] += np.count_nonzero(status == UNEXPLORED) - len(states)

    @property
    def widest_own_batch(self) -> int:
        """A kernel of this process expands batches of fewer states, and leaves the others to `expand`."""
        widest = NEVER if self.shards is None else WIDE_BATCH if self._keys.is_indexed else 0
        return min(widest, THREADED_BATCH) if self._threads > 1 else widest

    def expand(self, keys: Keys, poll: Callable[[], None] = lambda: None) -> None:
        """Explores these states in order, unless they are explored already. Their rows stay until the next call."""
        self.forget_rows()
        is_narrow = len(keys) < WIDE_BATCH
        # Without an index, narrow batches go to the shards until that has cost as much as a new index.
        self._narrow_batches += is_narrow
        is_cheaper_here = self._keys.is_indexed or self._narrow_batches * _STATES_PER_MESSAGE > self.states
        if self.shards is None or (is_narrow and is_cheaper_here and self.states < MOST_KEYS // 2):
            for rows in self.generator.expand_on_threads(keys, self._threads):
                self.add(rows)
                poll()
        elif len(keys):
            self.shards.expand(self, keys)

    def expand_all(self, keys: Keys, poll: Callable[[], None]) -> None:
        for first in range(0, len(keys), self.slice):
            poll()
            self.expand(keys[first : first + self.slice], poll)

    def expand_breadth_first(self, explored_limit: int, poll: Callable[[], None]) -> None:
        counters = self.arrays.counters
        while self.fringe and self.explored < explored_limit:
            poll()
            limit = min(explored_limit, self.explored + self.slice)
            if self.fringe < self.widest_own_batch:
                self.forget_rows()
                self.build_index()
                self.make_room()
                limit = min(limit, self.explored + self.piece)
                self.generator.checked(expand_in_order(self.arrays, self.generator.frame, limit, self.widest_own_batch))
            else:
                end = min(self.states, counters[CURSOR] + limit - self.explored)
                states = counters[CURSOR] + np.flatnonzero(self.kind[counters[CURSOR] : end] == UNEXPLORED)
                if self.shards and not self.keeps_rows and len(states) >= WIDE_BATCH:
                    self.shards.discover(self, states)
                else:
                    self.expand(self.keys[states], poll)
                counters[CURSOR] = end
