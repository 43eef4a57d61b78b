"""Says which part owns a state. No bound depends on that, but the work that crosses between the parts does.

The states are halved again and again by the value of one variable, so a part is a box in several dimensions. A
transition changes a counter by little, and so only those at a box's faces cross. A hash would cut nearly all of them.
States with the very value at which a box is halved go by their keys, so that any share of them can be had.
"""

from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import key_address
from subreach.model.generator.keys import compare_keys, hash_key
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.layout import Field, Layout
from subreach.model.rows import sorted_keys
from subreach.runtime.arrays import Array, Indices, Keys
from subreach.runtime.intrinsics import int64_at
from subreach.runtime.jit import inline, kernel

OWNER_TYPE = np.uint16
HASH_BITS = 44

# The columns of `Cut.splits`.
_WORD = 0
_SHIFT = 1
_MASK = 2
_BELOW = 3  # the next split, or -1 - part
_ABOVE = 4

_SAMPLED_FOR_A_PART = 4096  # states
_LARGEST_SAMPLE = 200_000
_MOST_CANDIDATES = 12  # of the variables, those with the most values
_CLEARLY_FEWER = 0.85  # a later variable must cut at most this share of the transitions that an earlier one does
_NO_VARIABLE = Field(word=0, shift=0, bits=0, offset=0)


class Cut(NamedTuple):
    """A tree of splits, which begins with the last. Without any, the first part owns everything."""

    splits: Array  # int64[splits, 5]
    pivots: Keys  # of each split: the first state that is not below it


class _Sample(NamedTuple):
    """Some states in the order of their keys, and their transitions."""

    keys: Keys
    source: Keys
    target: Keys


@inline
def _value(key: int, split: Array) -> int:
    return int((int64_at(key)[split[_WORD]] >> split[_SHIFT]) & split[_MASK])


@inline
def owner_of(cut: Cut, key: int) -> int:
    """Returns the part that owns the state whose key is at this address."""
    at = len(cut.splits) - 1
    while at >= 0:
        split = cut.splits[at]
        pivot = key_address(cut.pivots, at)
        own, pivotal = _value(key, split), _value(pivot, split)
        is_below = own < pivotal or (own == pivotal and compare_keys(key, pivot, cut.pivots.shape[1]) < 0)
        at = split[_BELOW] if is_below else split[_ABOVE]
    return -1 - at


@kernel
def _write_owners(cut: Cut, keys: Keys, owners: Indices) -> None:
    for state in range(len(keys)):
        owners[state] = owner_of(cut, key_address(keys, state))


def owners_of(cut: Cut, keys: Keys) -> Indices:
    owners = np.empty(len(keys), OWNER_TYPE)
    _write_owners(cut, np.ascontiguousarray(keys), owners)
    return owners


@kernel
def _write_hashes(keys: Keys, hashes: Indices) -> None:
    for state in range(len(keys)):
        hashes[state] = hash_key(key_address(keys, state), keys.shape[1]) & ((1 << HASH_BITS) - 1)


def hashes_of(keys: Keys) -> Indices:
    """Gives each state a number of HASH_BITS bits that looks random, and is the same in every part."""
    hashes = np.empty(len(keys), np.int64)
    _write_hashes(np.ascontiguousarray(keys), hashes)
    return hashes


def sample_size(parts: int) -> int:
    """How many states it takes to find a fair cut."""
    return min(_SAMPLED_FOR_A_PART * parts, _LARGEST_SAMPLE)


def _values(field: Field, keys: Keys) -> Array:
    return (keys[:, field.word] >> field.shift) & field.mask


def _single_split(field: Field, keys: Keys, share_below: float) -> Cut:
    """Cuts sorted states in two by one variable."""
    by_value = np.argsort(_values(field, keys), kind="stable")
    pivot = keys[by_value[[int(share_below * len(keys))]]] if len(keys) else np.zeros((1, keys.shape[1]), np.int64)
    return Cut(np.array([[field.word, field.shift, field.mask, -1, -2]]), pivot)


def _best_split(fields: list[Field], sample: _Sample, share_below: float) -> Cut:
    """Picks the variable that cuts the fewest transitions. Where that does not tell, it is the one with most values."""
    widest_first = sorted(fields, key=lambda field: -len(np.unique(_values(field, sample.keys))))
    splits = [_single_split(field, sample.keys, share_below) for field in widest_first[:_MOST_CANDIDATES]]
    best = splits[0]
    fewest = np.inf
    for split in splits:
        crossing = int(np.count_nonzero(owners_of(split, sample.source) != owners_of(split, sample.target)))
        if crossing < _CLEARLY_FEWER * fewest:
            best = split
            fewest = crossing
    return best


def _cut_of(layout: Layout, sample: _Sample, parts: int) -> Cut:
    fields = [layout.fields[variable] for variable in layout.variables if layout.fields[variable].bits]
    splits: list[list[int]] = []
    pivots = [sample.keys[:0]]

    def divide(sample: _Sample, first: int, count: int) -> int:
        """Divides these states among so many parts, and returns where the tree goes on for them."""
        if count == 1:
            return -1 - first
        below = count // 2
        split = _best_split(fields or [_NO_VARIABLE], sample, share_below=below / count)
        of_state = owners_of(split, sample.keys)
        of_transition = owners_of(split, sample.source)
        lower, upper = (
            _Sample(sample.keys[of_state == side], *(ends[of_transition == side] for ends in sample[1:]))
            for side in (0, 1)
        )
        branches = [divide(lower, first, below), divide(upper, first + below, count - below)]
        splits.append([*split.splits[0, :_BELOW], *branches])
        pivots.append(split.pivots)
        return len(splits) - 1

    divide(sample, first=0, count=parts)
    return Cut(np.array(splits, np.int64).reshape(-1, _ABOVE + 1), np.concatenate(pivots))


def cut_by_sample(generator: NextStateGenerator, keys: Keys, parts: int) -> Cut:
    """Gives each part as many of these states, which must be reachable ones."""
    keys = sorted_keys(keys)
    rows = generator.expand(keys)
    source = np.repeat(keys, np.diff(rows.branch_start[rows.choice_start]), axis=0)
    return _cut_of(generator.program.layout, _Sample(keys, source, rows.target), parts)


def cut_by_ranges(layout: Layout, parts: int) -> Cut:
    """Gives each part as much of the variables' ranges. That is the best guess before any state is known."""
    random = np.random.default_rng(0)
    keys = np.zeros((sample_size(parts), layout.words), np.int64)
    for variable in layout.variables:
        field = layout.fields[variable]
        if 0 < field.bits < 64:
            highest = variable.high - variable.low if variable.type == "int" else 1
            keys[:, field.word] |= random.integers(highest, size=len(keys), endpoint=True) << field.shift
    return _cut_of(layout, _Sample(sorted_keys(keys), source=keys[:0], target=keys[:0]), parts)
