"""Weights as codes into a table. Most models have few distinct ones, so a branch needs two bytes for its weight.

Codes widen to four bytes when a table outgrows them, and kernels are then compiled for those.
"""

from typing import Any, NamedTuple

import numpy as np

from subreach.runtime.arrays import Indices, Values, enlarged
from subreach.runtime.intrinsics import bits_of
from subreach.runtime.jit import inline

NARROW_CODES = 1 << 16
_SLOT_BITS = 17
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


class Weights(NamedTuple):
    code: Indices  # uint16 or uint32 [branches]
    table: Values

    def of(self, branches: Indices | slice) -> Values:
        return self.table[self.code[branches]]


class Dictionary(NamedTuple):
    """Finds the code of a weight in a growing table. Beyond NARROW_CODES entries, new weights may repeat there."""

    slots: Indices  # a code plus 1, or 0
    size: Indices  # int64[2]: the entries of the table, and the slots in use


def new_dictionary(entries: int = 0) -> Dictionary:
    """It takes no notice of the first `entries` of its table."""
    return Dictionary(np.zeros(1 << _SLOT_BITS, np.uint32), np.array([entries, 0]))


def code_type(entries: int) -> type[np.uint16] | type[np.uint32]:
    return np.uint16 if entries <= NARROW_CODES else np.uint32


def encoded(values: Values) -> Weights:
    table, code = np.unique(values, return_inverse=True)
    return Weights(code.astype(code_type(len(table))), table)


def joined(first: Weights, second: Weights) -> Weights:
    dtype = code_type(len(first.table) + len(second.table))
    shifted = (second.code.astype(np.int64) + len(first.table)).astype(dtype)
    return Weights(np.concatenate([first.code, shifted], dtype=dtype), np.append(first.table, second.table))


def with_room(weights: Weights, branches: tuple[int, int], entries: tuple[int, int]) -> Weights:
    """Each pair is how many are in use, and how many must fit."""
    code = enlarged(weights.code, *branches)
    if code.dtype != code_type(entries[1]) and entries[1] > NARROW_CODES:
        narrow, code = code, np.empty(len(code), np.uint32)
        code[: branches[0]] = narrow[: branches[0]]
    size = (
        len(weights.table)
        if entries[1] <= len(weights.table)
        else max(NARROW_CODES, entries[1] * (entries[1] > NARROW_CODES) * 3)
    )
    return Weights(code, enlarged(weights.table, entries[0], size))


@inline
def weight_of(weights: Weights, branch: Any) -> float:
    return float(weights.table[weights.code[np.uint64(branch)]])


@inline
def set_weight(weights: Weights, dictionary: Dictionary, branch: Any, weight: float) -> None:
    """The table must have room for one more entry."""
    slot = (np.uint64(bits_of(weight)) * _SPREAD) >> np.uint64(64 - _SLOT_BITS)
    while dictionary.slots[slot] and weights.table[dictionary.slots[slot] - np.uint64(1)] != weight:
        slot = (slot + np.uint64(1)) & np.uint64((1 << _SLOT_BITS) - 1)
    code = np.int64(dictionary.slots[slot]) - 1
    if code < 0:
        code = dictionary.size[0]
        weights.table[code] = weight
        dictionary.size[0] += 1
        if dictionary.size[1] < NARROW_CODES:
            dictionary.slots[slot] = code + 1
            dictionary.size[1] += 1
    weights.code[np.uint64(branch)] = code
