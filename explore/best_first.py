"""Expands the fringe in the order of its probability mass, passing each state's mass on to its successors.

The masses are estimates: choices share theirs evenly, and mass that reaches an expanded state is dropped. The
next forward pass corrects them.

With a fringe bound, a mass is a probability times the gap between the state's bounds, and all of it goes to the
choice that looks best.
"""

from typing import NamedTuple

import numpy as np

from subreach.model.generator import frame as fr
from subreach.model.rows import INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Values
from subreach.runtime.jit import inline, kernel
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.submodel.weights import weight_of

from .abstraction.guide import FringeGuide, best_choice, gap_of, is_guiding
from .graph import Graph
from .graph_kernels import EXPANDED, EXPLORED, NOT_LAZY, GraphArrays, expand_state
from .keyset import key_address
from .mass_queue import (
    BATCH_LEFT,
    ENTRIES,
    PASSED_ON,
    STATES,
    MassQueue,
    add_mass,
    empty_queue,
    front,
    open_batch,
    pop,
    rest_of_batch,
    with_room,
)

# Why the kernel has returned, unless for a FAULT.
_QUEUE_IS_EMPTY = 0
_NEEDS_QUEUE_ROOM = 1
_AT_FRINGE_STATE = 2  # that is beyond the limit, has no room, or is in a batch for the threads

LATE_DISCOUNT = 0.6  # per jump that is expected only after the time bound
_SMALLEST_GAP = 1e-200


class _Limits(NamedTuple):
    """Where the kernel stops."""

    explored: int
    widest_batch: int


@inline
def _gap(arrays: GraphArrays, frame: Array, guide: FringeGuide, state: int, time: float) -> float:
    """Returns the gap of a state at this share of the time bound. It is positive, so that one can divide by it."""
    if not is_guiding(guide):
        return 1.0
    return max(gap_of(frame, guide, key_address(arrays.known.keys, state), 1 - time), _SMALLEST_GAP)


@inline
def _pass_on(
    arrays: GraphArrays, frame: Array, guide: FringeGuide, queue: MassQueue, state: int, time_bound: float
) -> None:
    """Shares a state's mass out among its successors. With a guide, the frame must hold the state's choices."""
    kind, first, end, branch_start, target, weight = arrays.automaton
    first_choice = np.int64(first[state])
    choices = np.int64(end[state] - first[state])
    probability = queue.mass[state]
    if is_guiding(guide):
        if guide.sign and choices > 1:
            first_choice += best_choice(frame, guide, key_address(arrays.known.keys, state), kind[state])
            choices = np.int64(1)
        probability = min(1.0, probability / _gap(arrays, frame, guide, state, queue.time[state]))
    queue.mass[state] = PASSED_ON
    for choice in range(first_choice, first_choice + choices):
        mass_per_weight = probability / choices
        time = float(queue.time[state])
        if kind[state] != INSTANT:
            exit_rate = 0.0
            for branch in range(branch_start[choice], branch_start[choice + 1]):
                exit_rate += weight_of(weight, branch)
            expected_jumps = exit_rate * time_bound
            jumps_in_time = expected_jumps / (1 + expected_jumps)  # roughly the probability of that
            discount = LATE_DISCOUNT if time > 1 else 1.0
            mass_per_weight *= jumps_in_time * discount / exit_rate
            time += 1 / (2 + expected_jumps)
        for branch in range(branch_start[choice], branch_start[choice + 1]):
            if queue.mass[target[branch]] != PASSED_ON:
                gap = _gap(arrays, frame, guide, target[branch], time)
                add_mass(queue, target[branch], mass_per_weight * weight_of(weight, branch) * gap, time)


@inline
def _take_in_new_states(arrays: GraphArrays, queue: MassQueue) -> None:
    """Gives the states that the queue has not seen yet their first mass. Only those on the fringe can gain any."""
    for state in range(queue.counters[STATES], arrays.known.size[0]):
        queue.mass[state] = 0.0 if arrays.automaton.kind[state] == UNEXPLORED else PASSED_ON
        queue.time[state] = 0.0
    queue.counters[STATES] = arrays.known.size[0]


@kernel
def _seed(
    arrays: GraphArrays, queue: MassQueue, states: Indices, masses: Values, times: Values, passes_explored: bool
) -> None:
    """Puts the first masses into an empty queue."""
    _take_in_new_states(arrays, queue)
    if passes_explored:
        for state in range(arrays.known.size[0]):
            if arrays.automaton.kind[state] >= TIMED:
                queue.mass[state] = 0.0
    for i in range(len(states)):
        add_mass(queue, states[i], masses[i], times[i])


@kernel
def _expand(
    arrays: GraphArrays, frame: Array, guide: FringeGuide, queue: MassQueue, time_bound: float, limits: _Limits
) -> int:
    """Explores the states of the queue and passes their mass on, for as long as it can. Returns why it has stopped."""
    _take_in_new_states(arrays, queue)
    while open_batch(queue):
        if queue.counters[ENTRIES] + frame[fr.CAPACITY] > len(queue.state):
            return _NEEDS_QUEUE_ROOM
        state = front(queue)
        if queue.mass[state] != PASSED_ON:
            if arrays.automaton.kind[state] == UNEXPLORED:
                if arrays.counters[EXPLORED] >= limits.explored or queue.counters[BATCH_LEFT] >= limits.widest_batch:
                    return _AT_FRINGE_STATE
                status = expand_state(arrays, frame, state)
                if status != EXPANDED:
                    return fr.FAULT if status == fr.FAULT else _AT_FRINGE_STATE
                _take_in_new_states(arrays, queue)
            elif is_guiding(guide):  # it was explored elsewhere, so its choices are not in the frame
                fr.successors(frame, key_address(arrays.known.keys, state), NOT_LAZY)
            _pass_on(arrays, frame, guide, queue, state, time_bound)
        pop(queue)
    return _QUEUE_IS_EMPTY


class BestFirst:
    """A search that begins with the masses in `hits`, and can be continued.

    With `passes_explored`, each state that is explored already passes its mass on too, once.
    """

    def __init__(
        self, graph: Graph, hits: FringeHits, time_bound: float, guide: FringeGuide, *, passes_explored: bool = False
    ) -> None:
        self._graph = graph
        self._time_bound = time_bound
        self._guide = guide
        self._queue = empty_queue(graph.states, len(hits.state))
        times = hits.time / (time_bound or 1.0)
        _seed(graph.arrays, self._queue, hits.state, hits.probability, times, passes_explored)

    def expand(self, explored_limit: int) -> None:
        """Goes on until the graph has so many explored states, or no state has mass."""
        graph = self._graph
        graph.build_index()
        while True:
            graph.poll()
            status = self._expand_one_by_one(min(explored_limit, graph.explored + graph.piece))
            if status == _QUEUE_IS_EMPTY:
                return
            if status == _AT_FRINGE_STATE:
                if graph.explored >= explored_limit:
                    return
                if self._queue.counters[BATCH_LEFT] >= graph.widest_own_batch:
                    states = rest_of_batch(self._queue, most=min(graph.slice, explored_limit - graph.explored))
                    graph.expand(graph.keys[states])

    def _expand_one_by_one(self, explored_limit: int) -> int:
        """Makes room, and runs the kernel. Returns why that has stopped."""
        graph = self._graph
        generator = graph.generator
        graph.make_room()
        self._queue = with_room(self._queue, graph.capacity, more_entries=generator.program.source.widest_state)
        limits = _Limits(explored_limit, graph.widest_own_batch)
        status = _expand(graph.arrays, generator.frame, self._guide, self._queue, self._time_bound, limits)
        return generator.checked(status)

    def remaining(self) -> FringeHits:
        """Returns the fringe states that hold mass now."""
        has_mass = self._queue.mass[: self._graph.states] > 0
        states = np.flatnonzero(has_mass & (self._graph.kind == UNEXPLORED))
        return FringeHits(states, self._queue.mass[states], self._queue.time[states].astype(float) * self._time_bound)
