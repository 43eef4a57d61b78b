"""The kernels that give explored states their rows in the graph, and number the states that those lead to."""

from typing import Any, NamedTuple

from subreach.model.generator import frame as fr
from subreach.model.generator.keys import hash_key
from subreach.model.rows import UNEXPLORED, Rows
from subreach.runtime.arrays import Array, Indices, Keys
from subreach.runtime.intrinsics import address_of, float64_at, int64_at
from subreach.runtime.jit import inline, kernel
from subreach.solver.submodel.automaton import ROOT, Automaton
from subreach.solver.submodel.weights import Dictionary, set_weight

from .keyset import KeyIndex, insert, key_address, prefetch_slot

# The entries of `GraphArrays.counters`.
CHOICES = 0
EXPLORED = 1
FRINGE = 2
CURSOR = 3  # breadth-first search goes on from this state; none before it is on the fringe
CODES_WANTED = 4  # how many further weights the table must have room for
COUNTERS = 5

# What expanding a state returns, besides FAULT.
EXPANDED = 0
NO_ROOM = 1

_AHEAD = 12  # slots are fetched this many keys early
NOT_LAZY = False  # asks the generator for the targets of all branches at once


class GraphArrays(NamedTuple):
    """The graph as kernels see it: its arrays at their full capacity."""

    known: KeyIndex
    automaton: Automaton
    dictionary: Dictionary
    history: Indices  # the explored states in the order of their expansion
    counters: Indices


class _Row(NamedTuple):
    """The choices of one state, without their targets."""

    kind: int
    choices: int  # how many
    branch_start: Any  # points to int64[choices + 1]
    weight: Any  # points to doubles, by branch


@inline
def _row_at(rows: Rows, number: int) -> _Row:
    """Returns one of the rows."""
    first = rows.choice_start[number]
    return _Row(
        rows.kind[number],
        rows.choice_start[number + 1] - first,
        int64_at(address_of(rows.branch_start) + 8 * first),
        float64_at(address_of(rows.weight)),
    )


@inline
def _has_room(arrays: GraphArrays, branches: int) -> bool:
    """Tells whether so many further branches fit, even if each is a choice of its own and leads to a new state."""
    choices = arrays.counters[CHOICES]
    return bool(
        arrays.known.size[0] + branches < len(arrays.known.keys)
        and choices + branches < len(arrays.automaton.branch_start) - 1
        and arrays.automaton.branch_start[choices] + branches <= len(arrays.automaton.target)
    )


@inline
def _has_codes(arrays: GraphArrays, branches: int) -> bool:
    """Tells whether so many further weights fit into the table, and notes the number for `Graph.make_room`.

    It is asked with a state's real width, since the widest possible one would often widen the codes for nothing.
    """
    arrays.counters[CODES_WANTED] = branches
    return bool(arrays.dictionary.size[0] + branches <= len(arrays.automaton.weight.table))


@inline
def _fits(arrays: GraphArrays, row: _Row) -> bool:
    """Tells whether there is room for a row, and for its own state, which may be new."""
    branches = row.branch_start[row.choices] - row.branch_start[0]
    return _has_room(arrays, branches + 1) and _has_codes(arrays, branches)


@inline
def _init_state(arrays: GraphArrays, state: int, kind: int) -> None:
    arrays.automaton.kind[state] = kind
    arrays.automaton.first[state] = 0
    arrays.automaton.end[state] = 0
    if kind == UNEXPLORED:
        arrays.counters[FRINGE] += 1


@inline
def _state_of(arrays: GraphArrays, frame: Array, key: int) -> int:
    """Returns the number of the state with this key, or FAULT. A new state is added and classified."""
    next_number = arrays.known.size[0]
    state = insert(arrays.known, key, hash_key(key, frame[fr.WORDS]))
    if state == next_number:
        kind = fr.classify(frame, key)
        if kind == fr.FAULT:
            return fr.FAULT
        _init_state(arrays, state, kind)
    return state


@inline
def _append_row(arrays: GraphArrays, state: int, row: _Row) -> int:
    """Gives a fringe state its choices, all but their targets. Returns by how much its branches' numbers have moved."""
    automaton = arrays.automaton
    first = arrays.counters[CHOICES]
    shift = automaton.branch_start[first] - row.branch_start[0]
    for choice in range(row.choices):
        automaton.branch_start[first + choice + 1] = shift + row.branch_start[choice + 1]
    for branch in range(row.branch_start[0], row.branch_start[row.choices]):
        set_weight(automaton.weight, arrays.dictionary, shift + branch, row.weight[branch])
    automaton.kind[state] = row.kind
    automaton.first[state] = first
    automaton.end[state] = first + row.choices
    arrays.history[arrays.counters[EXPLORED]] = state
    arrays.counters[CHOICES] += row.choices
    arrays.counters[EXPLORED] += 1
    arrays.counters[FRINGE] -= 1
    return int(shift)


@inline
def _add_row(arrays: GraphArrays, frame: Array, state: int, row: _Row, targets: int) -> int:
    """Gives a fringe state its row, whose targets' keys lie at the address `targets`. Returns EXPANDED or FAULT."""
    words = frame[fr.WORDS]
    begin, end = row.branch_start[0], row.branch_start[row.choices]
    for branch in range(begin, end):
        prefetch_slot(arrays.known, hash_key(targets + 8 * words * branch, words))
    shift = _append_row(arrays, state, row)
    for branch in range(begin, end):
        successor = _state_of(arrays, frame, targets + 8 * words * branch)
        if successor == fr.FAULT:
            return fr.FAULT
        arrays.automaton.target[shift + branch] = successor
    return EXPANDED


@inline
def expand_state(arrays: GraphArrays, frame: Array, state: int) -> int:
    """Explores a fringe state, and leaves its choices in the frame. Returns EXPANDED, NO_ROOM or FAULT."""
    if not _has_room(arrays, frame[fr.CAPACITY]):
        return NO_ROOM
    kind = fr.successors(frame, key_address(arrays.known.keys, state), NOT_LAZY)
    if kind == fr.FAULT:
        return fr.FAULT
    row = _Row(kind, frame[fr.CHOICES], int64_at(frame[fr.BRANCH_START]), float64_at(frame[fr.WEIGHTS]))
    if not _has_codes(arrays, row.branch_start[row.choices]):
        return NO_ROOM
    return _add_row(arrays, frame, state, row, frame[fr.TARGETS])


@kernel
def expand_in_order(arrays: GraphArrays, frame: Array, explored_limit: int, widest_fringe: int) -> int:
    """Explores breadth-first until one of the limits is reached. Returns EXPANDED, NO_ROOM or FAULT."""
    counters = arrays.counters
    while 0 < counters[FRINGE] < widest_fringe and counters[EXPLORED] < explored_limit:
        if arrays.automaton.kind[counters[CURSOR]] == UNEXPLORED:
            status = expand_state(arrays, frame, counters[CURSOR])
            if status != EXPANDED:
                return status
        counters[CURSOR] += 1
    return EXPANDED


@kernel
def add_rows(arrays: GraphArrays, frame: Array, rows: Rows, first: int, is_root: bool) -> int:
    """Adds the rows from `first` on while there is room. Returns where it has stopped, or FAULT."""
    for number in range(first, len(rows.keys)):
        row = _row_at(rows, number)
        if not _fits(arrays, row):
            return number
        state = ROOT if is_root else _state_of(arrays, frame, key_address(rows.keys, number))
        if state == fr.FAULT:
            return fr.FAULT
        if arrays.automaton.kind[state] != UNEXPLORED:
            continue
        if _add_row(arrays, frame, state, row, address_of(rows.target)) == fr.FAULT:
            return fr.FAULT
    return len(rows.keys)


@kernel
def add_states(arrays: GraphArrays, frame: Array, keys: Keys, numbers: Indices, first: int) -> int:
    """Numbers the states from `first` on while there is room. Returns where it has stopped, or FAULT."""
    for position in range(first, len(keys)):
        if not _has_room(arrays, 1):
            return position
        if position + _AHEAD < len(keys):
            prefetch_slot(arrays.known, hash_key(key_address(keys, position + _AHEAD), keys.shape[1]))
        numbers[position] = _state_of(arrays, frame, key_address(keys, position))
        if numbers[position] == fr.FAULT:
            return fr.FAULT
    return len(keys)
