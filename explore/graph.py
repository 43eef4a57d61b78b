"""The explored states and their fringe, on the head: a growing Automaton with a key per state.

States are numbered as they are first seen. Adding the same states in the same order therefore rebuilds the same
graph, which is what makes a resumed run end like an undisturbed one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from subreach.model.generator import frame as fr
from subreach.model.generator.keys import hash_key
from subreach.model.generator.next_state import Machine
from subreach.model.layout import Array
from subreach.model.rows import INSTANT, UNEXPLORED, Rows, key_order
from subreach.runtime.intrinsics import address_of, float64_at, int32_at, int64_at
from subreach.runtime.jit import inline, kernel, writable
from subreach.solver.submodel.automaton import ROOT, Automaton

from .keyset import KeyIndex, KeySet, insert, key_address, prefetch_slot

CHOICES, EXPLORED, FRINGE, CURSOR = range(4)
SLICE = 200_000  # states between two looks at the limits


class Storage(NamedTuple):
    """The graph's arrays at their full capacity."""

    known: KeyIndex
    automaton: Automaton
    action: Array
    history: Array  # the explored states in the order of their expansion
    tally: Array


@inline
def has_room(storage: Storage, branches: int) -> bool:
    choices = storage.tally[CHOICES]
    return bool(
        storage.known.size[0] + branches < len(storage.known.keys)
        and choices + branches < len(storage.action)
        and storage.automaton.branch_start[choices] + branches <= len(storage.automaton.target)
    )


@inline
def _intern(storage: Storage, frame: Array, key: int) -> int:
    known = storage.known.size[0]
    state = insert(storage.known, key, hash_key(key, frame[fr.WORDS]))
    if state == known:
        kind = fr.classify(frame, key)
        if kind == fr.FAULT:
            return fr.FAULT
        storage.automaton.kind[state] = kind
        storage.automaton.first[state] = storage.automaton.end[state] = 0
        storage.tally[FRINGE] += kind == UNEXPLORED
    return state


@inline
def _link(
    storage: Storage,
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
    automaton, words, first = storage.automaton, frame[fr.WORDS], storage.tally[CHOICES]
    shift = automaton.branch_start[first] - start[0]
    for branch in range(start[0], start[choices]):
        prefetch_slot(storage.known, hash_key(targets + 8 * words * branch, words))
    for choice in range(choices):
        storage.action[first + choice] = action[choice]
        automaton.branch_start[first + choice + 1] = shift + start[choice + 1]
    for branch in range(start[0], start[choices]):
        successor = _intern(storage, frame, targets + 8 * words * branch)
        if successor == fr.FAULT:
            return fr.FAULT
        automaton.target[shift + branch], automaton.weight[shift + branch] = successor, weight[branch]
    automaton.kind[state], automaton.first[state], automaton.end[state] = kind, first, first + choices
    storage.history[storage.tally[EXPLORED]] = state
    storage.tally[CHOICES] += choices
    storage.tally[EXPLORED] += 1
    storage.tally[FRINGE] -= 1
    return 0


@inline
def expand_state(storage: Storage, frame: Array, state: int) -> int:
    kind = fr.successors(frame, key_address(storage.known.keys, state), False)
    if kind == fr.FAULT:
        return fr.FAULT
    start, action = int64_at(frame[fr.BRANCH_START]), int32_at(frame[fr.ACTIONS])
    return _link(
        storage, frame, state, kind, frame[fr.CHOICES], start, action, frame[fr.TARGETS], float64_at(frame[fr.WEIGHTS])
    )


@kernel
def _expand_in_order(storage: Storage, frame: Array, explored_limit: int) -> int:
    tally = storage.tally
    while tally[FRINGE] and tally[EXPLORED] < explored_limit and has_room(storage, frame[fr.CAPACITY]):
        state = tally[CURSOR]
        if storage.automaton.kind[state] == UNEXPLORED and expand_state(storage, frame, state) == fr.FAULT:
            return fr.FAULT
        tally[CURSOR] += 1
    return 0


@kernel
def _add_rows(storage: Storage, frame: Array, rows: Rows, row: int, is_root: bool) -> int:
    """Adds rows from `row` on while there is room, and returns where it stopped."""
    while row < len(rows.keys):
        first, choices = rows.choice_start[row], rows.choice_start[row + 1] - rows.choice_start[row]
        start, action = (
            int64_at(address_of(rows.branch_start) + 8 * first),
            int32_at(address_of(rows.action) + 4 * first),
        )
        if not has_room(storage, start[choices] - start[0] + 1):
            break
        state = ROOT if is_root else _intern(storage, frame, key_address(rows.keys, row))
        if state == fr.FAULT:
            return fr.FAULT
        if storage.automaton.kind[state] == UNEXPLORED:
            targets, weight = address_of(rows.target), float64_at(address_of(rows.weight))
            if _link(storage, frame, state, rows.kind[row], choices, start, action, targets, weight) == fr.FAULT:
                return fr.FAULT
        row += 1
    return row


def enlarged(array: Array, used: int, size: int) -> Array:
    if size <= len(array):
        return array
    result = np.empty(size, array.dtype)
    result[:used] = array[:used]
    return result


class Graph:
    def __init__(self, machine: Machine, initial: Array) -> None:
        self.machine = machine
        self._keys = KeySet(machine.words, reserved=1)
        numbers = np.zeros(1, np.int32)
        empty = Automaton(np.zeros(1, np.int8), numbers, numbers, np.zeros(1, np.int64), numbers, np.zeros(1))
        self.storage = Storage(self._keys.index, empty, numbers[:0], numbers, np.array([0, 0, 1, 1]))
        count = len(initial)
        self.make_room(count + 1)
        choice = np.array([INSTANT], np.int8), np.array([0, count]), np.zeros(count, np.int32), np.arange(count + 1)
        root = Rows(initial[:1].copy(), *choice, initial.copy(), np.ones(count))
        machine.checked(_add_rows(self.storage, machine.frame, root, 0, True))
        self.storage.tally[EXPLORED] = 0

    @property
    def states(self) -> int:
        return len(self._keys)

    @property
    def explored(self) -> int:
        return int(self.storage.tally[EXPLORED])

    @property
    def fringe(self) -> int:
        return int(self.storage.tally[FRINGE])

    @property
    def keys(self) -> Array:
        return self._keys.keys

    @property
    def automaton(self) -> Automaton:
        kind, first, end, branch_start, target, weight = self.storage.automaton
        states, branch_start = self.states, branch_start[: self.storage.tally[CHOICES] + 1]
        branches = branch_start[-1]
        return Automaton(
            kind[:states], first[:states], end[:states], branch_start, target[:branches], weight[:branches]
        )

    def order(self) -> Array:
        """All states by key: neighbours in the model are then close in memory."""
        return np.append(ROOT, key_order(self.keys[1:]) + 1)

    def explored_keys(self, since: int = 0) -> Array:
        return self.keys[self.storage.history[since : self.explored]]

    def make_room(self, branches: int = 0) -> None:
        """Room for one more state, however wide. Memory that is not yet written costs nothing."""
        more = max(branches, self.machine.program.source.widest_state) + 2
        states, choices = self.states, int(self.storage.tally[CHOICES])
        self._keys.reserve(more)
        _, automaton, action, history, tally = self.storage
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
        self.storage = Storage(self._keys.index, automaton, action, history, tally)

    def add(self, rows: Rows) -> None:
        rows, done = Rows._make(map(writable, rows)), 0
        while done < len(rows.keys):
            self.make_room()
            done = self.machine.checked(_add_rows(self.storage, self.machine.frame, rows, done, False))

    def expand_breadth_first(self, explored_limit: int, poll: Callable[[], None]) -> None:
        while self.fringe and self.explored < explored_limit:
            poll()
            self.make_room()
            limit = min(explored_limit, self.explored + SLICE)
            self.machine.checked(_expand_in_order(self.storage, self.machine.frame, limit))
