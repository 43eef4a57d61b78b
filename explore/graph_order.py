"""The order of the states in a matrix: by key, but with the counters as its last digits. No bound depends on it.

A variable is a *counter* where a state with its next value makes the same changes to the variables. With the most
regular one innermost, neighbours lead to neighbours, and their rows can be bundled: see `solver.submodel.bundles`.
"""

import re

import numpy as np

from subreach.model.layout import Field
from subreach.model.rows import TIMED, Rows, key_order
from subreach.runtime.arrays import Array, Indices, Keys, Mask

from .graph import SLICE, Graph
from .keyset import KeySet, numbers_of

_LEAST_STATES = 4000  # fewer are solved too quickly for their order to matter
_SAMPLED_STATES = 128
_LEAST_REGULAR_SHARE = 0.15  # of the states, for a counter
_WIDEST_JOINED_KEY = 63  # bits


def _changes(rows: Rows) -> Array:
    """Returns for each state a few sums, which are equal for two states that change their variables alike."""
    first_branch = rows.branch_start[rows.choice_start]
    branches = np.diff(first_branch)
    changes = rows.target - np.repeat(rows.keys, branches, axis=0)
    return np.column_stack([rows.kind, branches, np.add.reduceat(changes, first_branch[:-1])])


def _have_rows(graph: Graph, keys: Keys) -> Mask:
    """Tells which of a few keys are of states with rows. It needs no index over the graph's own keys."""
    wanted = KeySet(graph.generator.words)
    numbers = wanted.number(keys)
    is_found = np.zeros(len(wanted) + 1, bool)  # the last entry stands for all other keys
    for first in range(1, graph.states, SLICE):  # the root has no key
        part = slice(first, first + SLICE)
        is_found[numbers_of(wanted.index, graph.keys[part])[graph.kind[part] >= TIMED]] = True
    return is_found[numbers]


def counters_of(graph: Graph) -> tuple[Field, ...]:
    """Finds the counters from a sample of the states. The most regular one comes last."""
    if graph.border:
        return graph.border.counters
    layout = graph.generator.program.layout
    fields = [layout.fields[variable] for variable in layout.variables if variable.type == "int"]
    fields = [field for field in fields if field.bits > 1]
    if graph.explored < _LEAST_STATES or not fields:
        return ()
    with_rows = np.flatnonzero(graph.kind[1:] >= TIMED)
    if not len(with_rows):  # dead ends count as explored
        return ()
    sampled = graph.keys[1 + with_rows[:: 1 + len(with_rows) // _SAMPLED_STATES]]
    neighbours = np.tile(sampled, (len(fields), 1, 1))
    for keys, field in zip(neighbours, fields, strict=True):
        values = (sampled[:, field.word] >> field.shift) & field.mask
        stride = max(1, np.gcd.reduce(values - values[0]))
        keys[:, field.word] += stride << field.shift
    is_regular = _have_rows(graph, neighbours.reshape(-1, layout.words)).reshape(len(fields), -1)
    if not is_regular.any():
        return ()
    own_changes = _changes(graph.generator.expand(sampled))[np.nonzero(is_regular)[1]]
    is_alike = _changes(graph.generator.expand(neighbours[is_regular])) == own_changes
    is_regular[is_regular.copy()] = is_alike.all(axis=1)
    share = is_regular.mean(axis=1)
    return tuple(fields[i] for i in np.argsort(share, kind="stable") if share[i] >= _LEAST_REGULAR_SHARE)


def _order_with_counters_last(keys: Keys, counters: tuple[Field, ...]) -> Array:
    """Returns the permutation that sorts the keys by all other variables, and then by one counter after another."""
    if not counters or not len(keys):
        return key_order(keys)
    others = np.full(keys.shape[1], -1)
    for field in counters:
        others[field.word] &= ~(field.mask << field.shift)
    # The digits of the new key: what is left of each word, and then the counters. Each drops the bits that never vary.
    varying = np.bitwise_or.reduce(keys, axis=0) ^ np.bitwise_and.reduce(keys, axis=0)
    masks = [*enumerate(others.tolist()), *((field.word, field.mask << field.shift) for field in counters)]
    columns: list[list[Field]] = [[]]
    for word, mask in masks:
        for digit in _digits(word, mask & int(varying[word])):
            if sum(field.bits for field in columns[-1]) + digit.bits > _WIDEST_JOINED_KEY:
                columns.append([])
            columns[-1].append(digit)
    joined = np.zeros((len(columns), len(keys)), np.int64)
    for first in range(0, len(keys), SLICE):
        for column, digits in zip(joined[:, first : first + SLICE], columns, strict=True):
            for digit in digits:
                column <<= digit.bits
                column |= (keys[first : first + SLICE, digit.word] >> digit.shift) & digit.mask
    if len(joined) > 1:
        return np.lexsort(joined[::-1])
    return _sorted_positions(joined[0], bits=sum(digit.bits for digit in columns[0]))


def _sorted_positions(numbers: Array, bits: int) -> Array:
    """Returns the permutation that sorts distinct numbers of so many bits, and may overwrite them."""
    position_bits = len(numbers).bit_length()
    if bits + position_bits > _WIDEST_JOINED_KEY:
        return np.argsort(numbers)
    # It is several times as fast to sort numbers that carry their positions with them.
    numbers <<= position_bits
    numbers |= np.arange(len(numbers), dtype=np.int32)
    numbers.sort()
    numbers &= (1 << position_bits) - 1
    return numbers


def _digits(word: int, mask: int) -> list[Field]:
    """Returns the stretches of set bits in a word's mask, from the highest on.

    A whole word is cut in two. It would have a sign, and the order of two keys would then hang on the other keys.
    """
    stretches = re.finditer(f"1{{1,{_WIDEST_JOINED_KEY}}}", f"{mask % 2**64:064b}")
    return [Field(word, 64 - found.end(), len(found[0]), offset=0) for found in stretches]


def order_from_the_root(keys: Keys, counters: tuple[Field, ...]) -> Indices:
    """Returns the root, which is the first state and has no key, and then the others with the counters last."""
    order = np.zeros(len(keys), np.int32)
    np.add(_order_with_counters_last(keys[1:], counters), 1, out=order[1:], casting="unsafe")
    return order


def solving_order(graph: Graph) -> Indices:
    """Returns all states, in the order that their nodes should have."""
    return order_from_the_root(graph.keys, counters_of(graph))


def solving_order_of_explored(graph: Graph) -> Indices:
    """Returns the same for the root and the states with rows, and then the others as they come."""
    if not graph.fringe:
        return solving_order(graph)
    has_rows = graph.kind >= TIMED  # the root is the first of them
    with_rows = np.flatnonzero(has_rows).astype(np.int32)
    others = np.flatnonzero(~has_rows).astype(np.int32)
    return np.append(with_rows[order_from_the_root(graph.keys[with_rows], counters_of(graph))], others)
