"""The explored states and their fringe, on the head: a growing Automaton with a key per state.

States are numbered as they are first seen. Adding the same states in the same order therefore rebuilds the same
graph, which is what makes a resumed run end like an undisturbed one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from subreach.model.generator import frame as fr
from subreach.model.generator.keys import hash_key
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.rows import INSTANT, UNEXPLORED, Rows, key_order
from subreach.runtime.arrays import Array, Indices, Keys, enlarged
from subreach.runtime.intrinsics import address_of, float64_at, int32_at, int64_at
from subreach.runtime.jit import inline, kernel, writable
from subreach.solver.submodel.automaton import ROOT, Automaton

from .keyset import KeyIndex, KeySet, insert, key_address, prefetch_slot

CHOICES, EXPLORED, FRINGE, CURSOR = range(4)
SLICE = 200_000  # states between two looks at the limits


class GraphArrays(NamedTuple):
    """The graph's arrays at their full capacity."""

    known: KeyIndex
    automaton: Automaton
    action: Indices
    history: Indices  # the explored states in the order of their expansion
    counters: Array


@inline
def has_room(arrays: GraphArrays, branches: int) -> bool:
    choices = arrays.counters[CHOICES]
    return bool(
        arrays.known.size[0] + branches < len(arrays.known.keys)
        and choices + branches < len(arrays.action)
        and arrays.automaton.branch_start[choices] + branches <= len(arrays.automaton.target)
    )


@inline
def _intern(arrays: GraphArrays, frame: Array, key: int) -> int:
    known = arrays.known.size[0]
    state = insert(arrays.known, key, hash_key(key, frame[fr.WORDS]))
    if state == known:
        kind = fr.classify(frame, key)
        if kind == fr.FAULT:
            return fr.FAULT
        arrays.automaton.kind[state] = kind
        arrays.automaton.first[state] = arrays.automaton.end[state] = 0
        arrays.counters[FRINGE] += kind == UNEXPLORED
    return state


@inline
def _link(
    arrays: GraphArrays,
    frame: Array,
    state: int,
    kind: int,
    choices: int,
    start: Any,
    action: Any,
    targets: int,
    weight: Any,
) -> int:
    """Gives a fringe state its choices. `start` indexes the keys at `targets`, and `weight`."""
    automaton, words, first = arrays.automaton, frame[fr.WORDS], arrays.counters[CHOICES]
    shift = automaton.branch_start[first] - start[0]
    for branch in range(start[0], start[choices]):
        prefetch_slot(arrays.known, hash_key(targets + 8 * words * branch, words))
    for choice in range(choices):
        arrays.action[first + choice] = action[choice]
        automaton.branch_start[first + choice + 1] = shift + start[choice + 1]
    for branch in range(start[0], start[choices]):
        successor = _intern(arrays, frame, targets + 8 * words * branch)
        if successor == fr.FAULT:
            return fr.FAULT
        automaton.target[shift + branch], automaton.weight[shift + branch] = successor, weight[branch]
    automaton.kind[state], automaton.first[state], automaton.end[state] = kind, first, first + choices
    arrays.history[arrays.counters[EXPLORED]] = state
    arrays.counters[CHOICES] += choices
    arrays.counters[EXPLORED] += 1
    arrays.counters[FRINGE] -= 1
    return 0


@inline
def expand_state(arrays: GraphArrays, frame: Array, state: int) -> int:
    kind = fr.successors(frame, key_address(arrays.known.keys, state), False)
    if kind == fr.FAULT:
        return fr.FAULT
    start, action = int64_at(frame[fr.BRANCH_START]), int32_at(frame[fr.ACTIONS])
    return _link(
        arrays, frame, state, kind, frame[fr.CHOICES], start, action, frame[fr.TARGETS], float64_at(frame[fr.WEIGHTS])
    )


@kernel
def _expand_in_order(arrays: GraphArrays, frame: Array, explored_limit: int) -> int:
    counters = arrays.counters
    while counters[FRINGE] and counters[EXPLORED] < explored_limit and has_room(arrays, frame[fr.CAPACITY]):
        state = counters[CURSOR]
        if arrays.automaton.kind[state] == UNEXPLORED and expand_state(arrays, frame, state) == fr.FAULT:
            return fr.FAULT
        counters[CURSOR] += 1
    return 0


@kernel
def _add_rows(arrays: GraphArrays, frame: Array, rows: Rows, row: int, is_root: bool) -> int:
    """Adds rows from `row` on while there is room, and returns where it stopped."""
    while row < len(rows.keys):
        first, choices = rows.choice_start[row], rows.choice_start[row + 1] - rows.choice_start[row]
        start, action = (
            int64_at(address_of(rows.branch_start) + 8 * first),
            int32_at(address_of(rows.action) + 4 * first),
        )
        if not has_room(arrays, start[choices] - start[0] + 1):
            break
        state = ROOT if is_root else _intern(arrays, frame, key_address(rows.keys, row))
        if state == fr.FAULT:
            return fr.FAULT
        if arrays.automaton.kind[state] == UNEXPLORED:
            targets, weight = address_of(rows.target), float64_at(address_of(rows.weight))
            if _link(arrays, frame, state, rows.kind[row], choices, start, action, targets, weight) == fr.FAULT:
                return fr.FAULT
        row += 1
    return row


class Graph:
    def __init__(self, generator: NextStateGenerator, initial: Keys) -> None:
        self.generator = generator
        self._keys = KeySet(generator.words, reserved=1)
        numbers = np.zeros(1, np.int32)
        empty = Automaton(np.zeros(1, np.int8), numbers, numbers, np.zeros(1, np.int64), numbers, np.zeros(1))
        self.arrays = GraphArrays(self._keys.index, empty, numbers[:0], numbers, np.array([0, 0, 1, 1]))
        count = len(initial)
        self.make_room(count + 1)
        choice = np.array([INSTANT], np.int8), np.array([0, count]), np.zeros(count, np.int32), np.arange(count + 1)
        root = Rows(initial[:1].copy(), *choice, initial.copy(), np.ones(count))
        generator.checked(_add_rows(self.arrays, generator.frame, root, 0, True))
        self.arrays.counters[EXPLORED] = 0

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
    def keys(self) -> Array:
        return self._keys.keys

    @property
    def automaton(self) -> Automaton:
        kind, first, end, branch_start, target, weight = self.arrays.automaton
        states, branch_start = self.states, branch_start[: self.arrays.counters[CHOICES] + 1]
        branches = branch_start[-1]
        return Automaton(
            kind[:states], first[:states], end[:states], branch_start, target[:branches], weight[:branches]
        )

    def order(self) -> Array:
        """All states by key: neighbours in the model are then close in memory."""
        return np.append(ROOT, key_order(self.keys[1:]) + 1)

    def explored_keys(self, since: int = 0) -> Array:
        return self.keys[self.arrays.history[since : self.explored]]

    def make_room(self, branches: int = 0) -> None:
        """Room for one more state, however wide. Memory that is not yet written costs nothing."""
        more = max(branches, self.generator.program.source.widest_state) + 2
        states, choices = self.states, int(self.arrays.counters[CHOICES])
        self._keys.reserve(more)
        _, automaton, action, history, counters = self.arrays
        capacity, used = len(self._keys.index.keys), int(automaton.branch_start[choices])
        if choices + more >= 2**31:
            raise MemoryError
        choice_room = len(action) if choices + more < len(action) else min(2**31 - 1, 4 * (choices + more))
        branch_room = len(automaton.target) if used + more <= len(automaton.target) else 3 * (used + more)
        automaton = Automaton._make(
            (
                *(enlarged(array, states, capacity) for array in automaton[:3]),
                enlarged(automaton.branch_start, choices + 1, choice_room + 1),
                *(enlarged(array, used, branch_room) for array in automaton[4:]),
            )
        )
        action, history = enlarged(action, choices, choice_room), enlarged(history, self.explored, capacity)
        self.arrays = GraphArrays(self._keys.index, automaton, action, history, counters)

    def add(self, rows: Rows) -> None:
        rows, done = Rows._make(map(writable, rows)), 0
        while done < len(rows.keys):
            self.make_room()
            done = self.generator.checked(_add_rows(self.arrays, self.generator.frame, rows, done, False))

    def expand_breadth_first(self, explored_limit: int, poll: Callable[[], None]) -> None:
        while self.fringe and self.explored < explored_limit:
            poll()
            self.make_room()
            limit = min(explored_limit, self.explored + SLICE)
            self.generator.checked(_expand_in_order(self.arrays, self.generator.frame, limit))
