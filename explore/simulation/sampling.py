"""Simulates runs and collects the states that they visit: Algorithm 2 of the paper."""

from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import find, key_address, numbers_of
from subreach.model.generator import frame as fr
from subreach.model.generator.keys import copy_key
from subreach.model.generator.next_state import Machine
from subreach.model.layout import Array
from subreach.model.rows import ABSORBING, UNEXPLORED
from subreach.runtime.intrinsics import address_of
from subreach.runtime.jit import inline, kernel, writable

from .stepping import DRAWS_PER_STEP, Guide, run_stream, step, uniform
from .visited import Visited

_STEPS, _CUT_SHORT, _TRAIL = range(3)
_TRAIL_STATES = 16_384  # states are noted in bulk, which hides the memory's latency


class Plan(NamedTuple):
    """All that a sampler needs for one sampling. It is published once, however many runs there are."""

    guide: Guide  # its index holds the head's states
    kind: Array  # of the head's states
    start: Array  # the states in which runs start
    start_share: Array  # cumulative, ending in 1
    start_time: Array
    stream: int
    patience: int  # the most steps of one run
    stop_at_explored: bool

    def for_kernels(self) -> "Plan":
        kind, start, share, time = map(writable, self[1:5])
        return self._replace(guide=self.guide.for_kernels(), kind=kind, start=start, start_share=share, start_time=time)


class Harvest(NamedTuple):
    keys: Array  # unexplored states
    runs: int
    steps: int
    cut_short: int  # runs that outlasted the plan's patience


@inline
def _pick(cumulative: Array, luck: float) -> int:
    """A kernel that used NumPy's search would import SciPy whenever it is loaded."""
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] <= luck else (low, middle)
    return low


@kernel
def _simulate(frame: Array, plan: Plan, trail: Array, state_key: Array, first: int, end: int, tally: Array) -> int:
    """Writes the states to `trail`. Returns the first run that is not finished, for lack of room there."""
    guide, words, state = plan.guide, frame[fr.WORDS], address_of(state_key)
    length = tally[_TRAIL] = 0
    for run in range(first, end):
        stream = run_stream(plan.stream, run)
        start = _pick(plan.start_share, uniform(stream, -1))
        copy_key(key_address(guide.known.keys, plan.start[start]), state, words)
        time, steps = plan.start_time[start], 0
        while time <= guide.time_bound:
            if steps == plan.patience:
                tally[_CUT_SHORT] += 1
                break
            status = fr.classify(frame, state)
            if status == fr.FAULT:
                return fr.FAULT
            if status != UNEXPLORED:
                break
            if plan.stop_at_explored:
                number = find(guide.known, state)
                if number >= 0 and plan.kind[number] != UNEXPLORED:
                    break
            if length == len(trail):
                return run
            copy_key(state, key_address(trail, length), words)
            length += 1
            kind = fr.successors(frame, state, True)
            if kind == fr.FAULT:
                return fr.FAULT
            if kind == ABSORBING:
                break
            time = step(frame, guide, state, kind, time, stream, DRAWS_PER_STEP * steps)
            if time == fr.FAULT:
                return fr.FAULT
            steps += 1
        tally[_STEPS] += steps
        tally[_TRAIL] = length
    return end


def simulate_runs(machine: Machine, plan: Plan, visited: Visited, first: int, end: int) -> Harvest:
    """The unexplored states that these runs add to `visited`."""
    runs, tally = end - first, np.zeros(3, np.int64)
    state, trail = np.zeros(machine.words + 8, np.int64), np.empty((_TRAIL_STATES, machine.words), np.int64)
    new = [trail[:0]]
    while first < end:
        reached = machine.checked(_simulate(machine.frame, plan, trail, state, first, end, tally))
        new.append(visited.add(trail[: tally[_TRAIL]]))
        if reached == first:
            trail = np.empty((4 * len(trail), machine.words), np.int64)
        first = reached
    keys = np.concatenate(new)
    numbers = numbers_of(plan.guide.known, keys)
    return Harvest(
        keys[(numbers < 0) | (plan.kind[numbers] == UNEXPLORED)], runs, int(tally[_STEPS]), int(tally[_CUT_SHORT])
    )
