"""A priority queue of states by their mass, with a first-in, first-out bucket for each power of two.

Masses only grow. A state is queued again whenever its mass reaches a higher bucket, and its older entries are
skipped later. A *batch* is what the top bucket holds at one moment. It is worked off whole, so threads can expand
it all at once.
"""

from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Indices, Values, enlarged
from subreach.runtime.intrinsics import address_of, int64_at
from subreach.runtime.jit import inline, kernel

PASSED_ON = -1.0  # in place of the mass of a state that takes no more

# The entries of `MassQueue.counters`.
ENTRIES = 0
STATES = 1  # how many have a mass and a time
BATCH_LEFT = 2  # the entries of the batch that are still to be worked off
_BATCH = 3  # its bucket
_TOP = 4  # no higher bucket has entries
_COUNTERS = 5

_BUCKETS = 2048  # one per exponent of a double
_MANTISSA_BITS = 52
_NO_ENTRY = -1
_SMALLEST_MASS = 1e-280


class MassQueue(NamedTuple):
    """Each bucket is a linked list of entries."""

    mass: Values  # by state
    time: Values  # by state: the mean time of arrival, as a share of the time bound
    state: Indices  # by entry
    following: Indices  # by entry
    head: Indices  # by bucket: its first entry
    tail: Indices  # by bucket: its last entry
    length: Indices  # by bucket
    counters: Indices


def empty_queue(states: int, entries: int) -> MassQueue:
    """Returns a queue with room for so many states and entries."""
    return MassQueue(
        mass=np.empty(states),
        time=np.empty(states, np.float32),
        state=np.empty(entries, np.int32),
        following=np.empty(entries, np.int32),
        head=np.full(_BUCKETS, _NO_ENTRY),
        tail=np.full(_BUCKETS, _NO_ENTRY),
        length=np.zeros(_BUCKETS, np.int64),
        counters=np.zeros(_COUNTERS, np.int64),
    )


def with_room(queue: MassQueue, states: int, more_entries: int) -> MassQueue:
    """Returns the queue with room for so many states in all, and for further entries."""
    entries = int(queue.counters[ENTRIES])
    needed = entries + more_entries
    if needed > np.iinfo(queue.state.dtype).max:
        raise MemoryError
    room = len(queue.state) if needed <= len(queue.state) else 3 * needed
    return queue._replace(
        mass=enlarged(queue.mass, queue.counters[STATES], states),
        time=enlarged(queue.time, queue.counters[STATES], states),
        state=enlarged(queue.state, entries, room),
        following=enlarged(queue.following, entries, room),
    )


@inline
def _bucket(queue: MassQueue, state: int) -> int:
    """Returns the exponent of the state's mass, from its bits."""
    return int(int64_at(address_of(queue.mass))[state] >> _MANTISSA_BITS)


@inline
def _append(queue: MassQueue, bucket: int, state: int) -> None:
    """Makes a new entry at the end of a bucket. There must be room for it."""
    entry = queue.counters[ENTRIES]
    queue.counters[ENTRIES] += 1
    queue.state[entry] = state
    queue.following[entry] = _NO_ENTRY
    if queue.head[bucket] == _NO_ENTRY:
        queue.head[bucket] = entry
    else:
        queue.following[queue.tail[bucket]] = entry
    queue.tail[bucket] = entry
    queue.length[bucket] += 1
    queue.counters[_TOP] = max(queue.counters[_TOP], bucket)


@inline
def add_mass(queue: MassQueue, state: int, mass: float, time: float) -> None:
    """Adds mass that arrives in a state at this time."""
    bucket_before = _bucket(queue, state)
    mass = max(mass, _SMALLEST_MASS)
    queue.mass[state] += mass
    queue.time[state] += (time - queue.time[state]) * mass / queue.mass[state]
    bucket = _bucket(queue, state)
    if bucket > bucket_before:
        _append(queue, bucket, state)


@inline
def open_batch(queue: MassQueue) -> bool:
    """Makes the top bucket the batch, once the last is worked off. Returns False if the queue is empty."""
    counters = queue.counters
    while counters[BATCH_LEFT] == 0:
        if counters[_TOP] == 0:
            return False
        counters[_BATCH] = counters[_TOP]
        counters[BATCH_LEFT] = queue.length[counters[_TOP]]
        if counters[BATCH_LEFT] == 0:
            counters[_TOP] -= 1
    return True


@inline
def front(queue: MassQueue) -> int:
    """Returns the next state of the batch."""
    return int(queue.state[queue.head[queue.counters[_BATCH]]])


@inline
def pop(queue: MassQueue) -> None:
    """Removes the next entry of the batch."""
    bucket = queue.counters[_BATCH]
    queue.head[bucket] = queue.following[queue.head[bucket]]
    queue.length[bucket] -= 1
    queue.counters[BATCH_LEFT] -= 1


@kernel
def _write_rest_of_batch(queue: MassQueue, states: Indices) -> int:
    entry = queue.head[queue.counters[_BATCH]]
    count = 0
    for _ in range(queue.counters[BATCH_LEFT]):
        if count == len(states):
            break
        if queue.mass[queue.state[entry]] != PASSED_ON:
            states[count] = queue.state[entry]
            count += 1
        entry = queue.following[entry]
    return count


def rest_of_batch(queue: MassQueue, most: int) -> Indices:
    """Returns the next states of the batch that still hold their mass."""
    states = np.empty(most, np.int64)
    return states[: _write_rest_of_batch(queue, states)]
