"""An exact set of states: their keys in order of arrival, and an open-addressing index over them.

A slot holds the upper half of the key's hash and the key's number plus 1. The hash only saves comparisons: two
states are the same only if all words of their keys are.
"""

from typing import NamedTuple

import numpy as np

from subreach.model.generator.keys import compare_keys, copy_key, hash_key
from subreach.runtime.arrays import Array, Indices, Keys
from subreach.runtime.cancellation import poll
from subreach.runtime.intrinsics import address_of, prefetch
from subreach.runtime.jit import inline, kernel

MOST_KEYS = 2**31 - 2
_NUMBER_BITS = 0xFFFFFFFF
_NO_NUMBERS = np.empty(0, np.int32)
_FIRST_CAPACITY = 256
_SLICE = 1 << 21  # the keys that are indexed between two polls
_LEAST_PART = 16_384  # of the keys that are added at once
_AHEAD = 12  # slots are fetched this many keys early


class KeyIndex(NamedTuple):
    """A KeySet as kernels see it. They pass a key by its address, and call its hash a digest."""

    keys: Keys  # int64[capacity, words]
    slots: Array  # int64[twice the capacity, a power of two]
    size: Array  # int64[1]


@inline
def key_address(keys: Keys, number: int) -> int:
    return int(address_of(keys) + 8 * keys.shape[1] * number)


@inline
def prefetch_slot(index: KeyIndex, digest: int) -> None:
    prefetch(address_of(index.slots) + 8 * (digest & (len(index.slots) - 1)))


@inline
def probe(index: KeyIndex, key: int, digest: int) -> int:
    """Returns the key's number, or -1 - slot for the free slot where it belongs."""
    mask = len(index.slots) - 1
    slot = digest & mask
    while True:
        entry = index.slots[np.uint64(slot)]
        if entry == 0:
            return -1 - slot
        hashes_agree = (entry ^ digest) >> 32 == 0
        if hashes_agree:
            number = (entry & _NUMBER_BITS) - 1
            if compare_keys(key, key_address(index.keys, number), index.keys.shape[1]) == 0:
                return int(number)
        slot = (slot + 1) & mask


@inline
def find(index: KeyIndex, key: int) -> int:
    """Returns the key's number, or something negative if it is not in the set."""
    return probe(index, key, hash_key(key, index.keys.shape[1]))


@inline
def insert(index: KeyIndex, key: int, digest: int) -> int:
    """Adds the key unless it is there, and returns its number. There must be room for it."""
    number = probe(index, key, digest)
    if number < 0:
        slot = -1 - number
        number = index.size[0]
        index.slots[slot] = (digest & ~_NUMBER_BITS) | (number + 1)
        copy_key(key, key_address(index.keys, number), index.keys.shape[1])
        index.size[0] = number + 1
    return number


@inline
def _fetch_ahead(index: KeyIndex, keys: Keys, at: int) -> None:
    """Starts loading a later key's slot, and the key in the slot of a nearer one."""
    if at + 2 * _AHEAD < len(keys):
        prefetch_slot(index, hash_key(key_address(keys, at + 2 * _AHEAD), keys.shape[1]))
        digest = hash_key(key_address(keys, at + _AHEAD), keys.shape[1])
        entry = index.slots[np.uint64(digest & (len(index.slots) - 1))]
        prefetch(key_address(index.keys, (entry & _NUMBER_BITS) - 1))


@kernel
def _insert_all(index: KeyIndex, keys: Keys, numbers: Indices) -> None:
    """Adds the keys, and writes the number of each unless `numbers` is empty."""
    words = keys.shape[1]
    for i in range(len(keys)):
        _fetch_ahead(index, keys, i)
        key = key_address(keys, i)
        number = insert(index, key, hash_key(key, words))
        if len(numbers):
            numbers[i] = number


@kernel
def _find_all(index: KeyIndex, keys: Keys, numbers: Indices) -> None:
    for i in range(len(keys)):
        _fetch_ahead(index, keys, i)
        numbers[i] = max(-1, find(index, key_address(keys, i)))


def numbers_of(index: KeyIndex, keys: Keys) -> Array:
    """Returns each key's number, or -1 for one that is not in the set."""
    numbers = np.empty(len(keys), np.int64)
    _find_all(index, np.ascontiguousarray(keys), numbers)
    return numbers


def _next_power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


class KeySet:
    """A growing set of keys, numbered in order of arrival. The first `reserved` numbers are never given to a key."""

    def __init__(self, words: int, reserved: int = 0) -> None:
        self._reserved = reserved
        self.index = KeyIndex(
            keys=np.zeros((_FIRST_CAPACITY, words), np.int64),
            slots=np.zeros(2 * _FIRST_CAPACITY, np.int64),
            size=np.array([reserved]),
        )

    @classmethod
    def without_index(cls, keys: Keys) -> "KeySet":
        """Makes a set of these distinct keys, which it does not copy."""
        made = cls(keys.shape[1])
        made.index = KeyIndex(keys, slots=np.zeros(0, np.int64), size=np.array([len(keys)]))
        return made

    def __len__(self) -> int:
        return int(self.index.size[0])

    @property
    def keys(self) -> Array:
        return self.index.keys[: len(self)]

    @property
    def capacity(self) -> int:
        return len(self.index.keys)

    @property
    def is_indexed(self) -> bool:
        return len(self.index.slots) > 0

    def drop_index(self) -> None:
        """Frees the slots. Until `build_index`, no key can be added or found."""
        self.index = self.index._replace(slots=np.zeros(0, np.int64))

    def build_index(self) -> None:
        """Makes new slots for all the keys."""
        size = len(self)
        if size > MOST_KEYS:
            raise MemoryError
        keys = self.index.keys[:MOST_KEYS]
        slots = np.zeros(2 * _next_power_of_two(len(keys)), np.int64)
        index = KeyIndex(keys, slots, size=np.array([self._reserved]))
        for first in range(self._reserved, size, _SLICE):
            if first > _SLICE:
                poll()  # a large index takes seconds to build
            _insert_all(index, keys[first : min(size, first + _SLICE)], _NO_NUMBERS)
        self.index = index

    def reserve(self, more: int) -> None:
        """Makes room for so many further keys."""
        needed = len(self) + more
        if needed <= self.capacity:
            return
        was_indexed = self.is_indexed
        if needed > MOST_KEYS:
            raise MemoryError
        self.drop_index()
        keys = np.empty((_next_power_of_two(needed), self.index.keys.shape[1]), np.int64)
        keys[: len(self)] = self.keys
        self.index = self.index._replace(keys=keys)
        if was_indexed:
            self.build_index()

    def add(self, keys: Keys, numbers: Indices = _NO_NUMBERS) -> Keys:
        """Adds the keys, and returns those that are new. The number of each is written to `numbers`, if given."""
        size_before = len(self)
        keys = np.ascontiguousarray(keys)
        while len(keys):  # in parts, since most keys may be known and need no room
            part = max(_LEAST_PART, len(self) // 4)
            self.reserve(min(part, len(keys)))
            _insert_all(self.index, keys[:part], numbers[:part])
            keys = keys[part:]
            numbers = numbers[part:]
        return self.keys[size_before:]

    def number(self, keys: Keys) -> Indices:
        """Adds the keys, and returns the number of each."""
        numbers = np.empty(len(keys), np.int32)
        self.add(keys, numbers)
        return numbers
