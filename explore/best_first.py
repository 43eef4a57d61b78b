"""Expands the fringe in the order of its probability mass, passing each state's mass on to its successors.

The masses are estimates: choices share theirs evenly, and mass that reaches an expanded state is dropped. The
next forward pass corrects them. The queue has a first-in, first-out bucket for each power of two.

With a fringe bound, a mass is a probability times the state's bound, and all of it goes to the choice that looks best.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subreach.model.generator import frame as fr
from subreach.model.rows import INSTANT, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Values, enlarged
from subreach.runtime.intrinsics import address_of, int64_at
from subreach.runtime.jit import inline, kernel
from subreach.solver.algorithms.hitting import FringeHits

from .abstraction.guide import FringeGuide, best_choice, is_guiding, node_of, worth
from .graph import EXPLORED, SLICE, Graph, GraphArrays, expand_state, has_room
from .keyset import key_address

_BUCKETS = 2048  # one per exponent of a double
_ENTRIES, _TOP = 0, 1
_LATE_DISCOUNT = 0.6  # per jump that is expected only after the time bound
_SMALLEST_MASS, _SMALLEST_BOUND = 1e-280, 1e-200


class _Queue(NamedTuple):
    """A state is queued again whenever its mass reaches a higher bucket."""

    mass: Values
    time: Values  # the mean time of arrival, as a share of the time bound
    state: Indices  # per entry
    following: Indices
    ends: Array  # [buckets, 2]: the first and the last entry, or -1
    counters: Array


@inline
def _bucket(queue: _Queue, state: int) -> int:
    return int(int64_at(address_of(queue.mass))[state] >> 52)


@inline
def _add_mass(queue: _Queue, state: int, mass: float, time: float) -> None:
    before, mass = _bucket(queue, state), max(mass, _SMALLEST_MASS)
    queue.mass[state] += mass
    queue.time[state] += (time - queue.time[state]) * mass / queue.mass[state]
    bucket = _bucket(queue, state)
    if bucket > before:
        entry = queue.counters[_ENTRIES]
        queue.state[entry], queue.following[entry] = state, -1
        if queue.ends[bucket, 0] < 0:
            queue.ends[bucket, 0] = entry
        else:
            queue.following[queue.ends[bucket, 1]] = entry
        queue.ends[bucket, 1] = entry
        queue.counters[_ENTRIES] += 1
        queue.counters[_TOP] = max(queue.counters[_TOP], bucket)


@inline
def _worth(arrays: GraphArrays, frame: Array, guide: FringeGuide, state: int, time: float) -> float:
    if not is_guiding(guide):
        return 1.0
    return max(worth(guide, node_of(frame, guide, key_address(arrays.known.keys, state)), 1 - time), _SMALLEST_BOUND)


@inline
def _pass_on(
    arrays: GraphArrays, frame: Array, guide: FringeGuide, queue: _Queue, state: int, time_bound: float
) -> None:
    """The frame holds the state's choices."""
    kind, first, end, branch_start, target, weight = arrays.automaton
    begin, choices = np.int64(first[state]), np.int64(end[state] - first[state])
    if is_guiding(guide) and choices > 1:
        begin, choices = (
            begin + best_choice(frame, guide, key_address(arrays.known.keys, state), kind[state]),
            np.int64(1),
        )
    probability = (
        min(1.0, queue.mass[state] / _worth(arrays, frame, guide, state, queue.time[state]))
        if is_guiding(guide)
        else queue.mass[state]
    )
    for choice in range(begin, begin + choices):
        mass, time = probability / choices, float(queue.time[state])
        if kind[state] != INSTANT:
            exit_rate = 0.0
            for branch in range(branch_start[choice], branch_start[choice + 1]):
                exit_rate += weight[branch]
            jumps_in_time = exit_rate * time_bound
            mass *= jumps_in_time / (1 + jumps_in_time) * (_LATE_DISCOUNT if time > 1 else 1.0) / exit_rate
            time += 1 / (2 + jumps_in_time)
        for branch in range(branch_start[choice], branch_start[choice + 1]):
            if kind[target[branch]] == UNEXPLORED:
                bound = _worth(arrays, frame, guide, target[branch], time)
                _add_mass(queue, target[branch], mass * weight[branch] * bound, time)


@kernel
def _seed(queue: _Queue, states: Indices, masses: Values, times: Values) -> None:
    for i in range(len(states)):
        _add_mass(queue, states[i], masses[i], times[i])


@kernel
def _expand(
    arrays: GraphArrays, frame: Array, guide: FringeGuide, queue: _Queue, time_bound: float, explored_limit: int
) -> int:
    widest, counters = frame[fr.CAPACITY], queue.counters
    while counters[_TOP] > 0 and arrays.counters[EXPLORED] < explored_limit:
        entry = queue.ends[counters[_TOP], 0]
        if entry < 0:
            counters[_TOP] -= 1
            continue
        if not has_room(arrays, widest) or counters[_ENTRIES] + widest > len(queue.state):
            break
        state, queue.ends[counters[_TOP], 0] = queue.state[entry], queue.following[entry]
        if arrays.automaton.kind[state] == UNEXPLORED:
            known = arrays.known.size[0]
            if expand_state(arrays, frame, state) == fr.FAULT:
                return fr.FAULT
            for new in range(known, arrays.known.size[0]):
                queue.mass[new] = queue.time[new] = 0.0
            _pass_on(arrays, frame, guide, queue, state, time_bound)
    return 0


class BestFirst:
    def __init__(self, graph: Graph, hits: FringeHits, time_bound: float, guide: FringeGuide) -> None:
        self._graph, self._time_bound, self._guide = graph, time_bound, guide
        entries = np.empty(len(hits.state), np.int32), np.empty(len(hits.state), np.int32)
        per_state = np.zeros(graph.states), np.zeros(graph.states, np.float32)
        self._queue = _Queue(*per_state, *entries, np.full((_BUCKETS, 2), -1), np.zeros(2, np.int64))
        _seed(self._queue, hits.state, hits.probability, hits.time / (time_bound or 1.0))

    def _make_room(self) -> None:
        graph, (mass, time, state, following, ends, counters) = self._graph, self._queue
        graph.make_room()
        capacity, entries = len(graph.arrays.known.keys), int(counters[_ENTRIES])
        needed = entries + graph.generator.program.source.widest_state
        room = len(state) if needed <= len(state) else 3 * needed
        if needed >= 2**31:
            raise MemoryError
        mass, time = enlarged(mass, graph.states, capacity), enlarged(time, graph.states, capacity)
        self._queue = _Queue(
            mass, time, enlarged(state, entries, room), enlarged(following, entries, room), ends, counters
        )

    def expand(self, explored_limit: int, poll: Callable[[], None]) -> None:
        graph = self._graph
        while self._queue.counters[_TOP] > 0 and graph.explored < explored_limit:
            poll()
            self._make_room()
            limit = min(explored_limit, graph.explored + SLICE)
            graph.generator.checked(
                _expand(graph.arrays, graph.generator.frame, self._guide, self._queue, self._time_bound, limit)
            )

    def remaining(self) -> FringeHits:
        """The fringe as it is now."""
        states = np.flatnonzero(
            (self._graph.automaton.kind == UNEXPLORED) & (self._queue.mass[: self._graph.states] > 0)
        )
        return FringeHits(states, self._queue.mass[states], self._queue.time[states].astype(float) * self._time_bound)
