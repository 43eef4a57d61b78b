"""Hashing, comparing and copying keys, given by address. Stores depend on the hash function."""

import numpy as np

from subreach.runtime.arrays import Array
from subreach.runtime.intrinsics import address_of, int64_at
from subreach.runtime.jit import inline, kernel


@inline
def mix(value: int) -> int:
    """The SplitMix64 finaliser: a bijection on 64 bits that spreads every input bit."""
    bits = np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@inline
def hash_words(address: int, count: int, seed: int) -> int:
    words = int64_at(address)
    for i in range(count):
        seed = mix(seed ^ words[i])
    return seed


@inline
def hash_key(key: int, words: int) -> int:
    first = mix(int64_at(key)[0])
    return first if words == 1 else hash_words(key + 8, words - 1, first)


@inline
def compare_keys(left: int, right: int, words: int) -> int:
    a, b = int64_at(left), int64_at(right)
    i = 0
    while a[i] == b[i]:
        i += 1
        if i == words:
            return 0
    return -1 if a[i] < b[i] else 1


@inline
def copy_key(source: int, target: int, words: int) -> None:
    # Most keys are one word, and should not pay for the set-up of a vectorised loop.
    int64_at(target)[0] = int64_at(source)[0]
    if words > 1:
        for i in range(1, words):
            int64_at(target)[i] = int64_at(source)[i]


@inline
def partition_of(key: int, words: int, partitions: int) -> int:
    # Hashed twice, so that the keys of one partition do not crowd the slots of a hash table.
    return (mix(hash_key(key, words)) & 0x7FFFFFFF) % partitions


@kernel
def _group(keys: Array, partitions: int, order: Array, start: Array) -> None:
    count, words = keys.shape
    owner = np.empty(count, np.int32)
    for i in range(count):
        owner[i] = partition_of(address_of(keys) + 8 * words * i, words, partitions)
        start[owner[i] + 2] += 1
    for partition in range(partitions):
        start[partition + 2] += start[partition + 1]
    for i in range(count):
        order[start[owner[i] + 1]] = i
        start[owner[i] + 1] += 1


def indices_by_partition(keys: Array, partitions: int) -> list[Array]:
    order, start = np.empty(len(keys), np.int64), np.zeros(partitions + 2, np.int64)
    _group(keys, partitions, order, start)
    return np.split(order, start[1:partitions])


@kernel
def _ranks(ordered: Array, keys: Array, ranks: Array) -> None:
    words = keys.shape[1]
    for i in range(len(keys)):
        low, high = 0, len(ordered)
        while low < high:
            middle = (low + high) // 2
            is_below = (
                compare_keys(address_of(ordered) + 8 * words * middle, address_of(keys) + 8 * words * i, words) < 0
            )
            low, high = (middle + 1, high) if is_below else (low, middle)
        ranks[i] = low


def ranks_among(ordered: Array, keys: Array) -> Array:
    """For each key, how many of the sorted ones come before it."""
    ranks = np.empty(len(keys), np.int64)
    _ranks(np.ascontiguousarray(ordered), np.ascontiguousarray(keys), ranks)
    return ranks
