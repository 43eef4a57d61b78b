"""Simulates runs and collects the states that they visit: Algorithm 2 of the paper."""

from typing import NamedTuple

import numpy as np

from subreach.explore.abstraction.guide import FringeGuide, best_choice, is_guiding, node_of, worth
from subreach.explore.keyset import key_address, numbers_of
from subreach.model.generator import frame as fr
from subreach.model.generator.keys import copy_key
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.rows import ABSORBING, UNEXPLORED
from subreach.runtime.arrays import Array, Keys, Values
from subreach.runtime.intrinsics import address_of
from subreach.runtime.jit import inline, kernel

from .stepping import DRAWS_PER_STEP, SimulationScheduler, run_stream, step, uniform
from .visited import Visited

_STEPS, _CUT_SHORT, _TRAIL = range(3)
_LEVELS_OF_RANDOMNESS = 5
_TRAIL_STATES = 16_384  # states are noted in bulk, which hides the memory's latency


class SamplingTask(NamedTuple):
    """All that a sampler needs for one sampling. It is published once, however many runs there are."""

    scheduler: SimulationScheduler  # its index holds the graph's states, or none
    kind: Array  # of those
    start: Keys  # the states in which runs start
    start_share: Values  # cumulative, ending in 1
    start_time: Values
    stream: int
    max_path_length: int  # the most steps of one run
    guide: FringeGuide  # chooses where the scheduler does not
    wanders: bool  # each run also chooses at random, with a probability of its own
    negligible: float  # a run ends in a state whose bound is lower


class SampleResult(NamedTuple):
    keys: Keys  # states that the task does not know to be explored
    runs: int
    steps: int
    cut_short: int  # runs that outlasted `max_path_length`


@inline
def _pick(cumulative: Values, random_number: float) -> int:
    """A kernel that used NumPy's search would import SciPy whenever it is loaded."""
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] <= random_number else (low, middle)
    return low


@kernel
def _simulate(
    frame: Array, sampling: SamplingTask, trail: Keys, state_key: Array, first: int, end: int, counters: Array
) -> int:
    """Writes the states to `trail`. Returns the first run that is not finished, for lack of room there."""
    scheduler, words, state = sampling.scheduler, frame[fr.WORDS], address_of(state_key)
    guide, length = sampling.guide, 0
    counters[_TRAIL] = 0
    for run in range(first, end):
        stream = run_stream(sampling.stream, run)
        start = _pick(sampling.start_share, uniform(stream, -1))
        copy_key(key_address(sampling.start, start), state, words)
        time, steps = sampling.start_time[start], 0
        is_guided = is_guiding(guide)
        randomness = (
            1.0
            if not (is_guided and guide.sign)
            else 0.25 ** int(_LEVELS_OF_RANDOMNESS * uniform(stream, -2)) * sampling.wanders
        )
        while time <= scheduler.time_bound:
            if steps == sampling.max_path_length:
                counters[_CUT_SHORT] += 1
                break
            status = fr.classify(frame, state)
            if status == fr.FAULT:
                return fr.FAULT
            if status != UNEXPLORED:
                break
            if (
                is_guided
                and worth(guide, node_of(frame, guide, state), 1 - time / scheduler.time_bound) < sampling.negligible
            ):
                break
            if length == len(trail):
                return run
            copy_key(state, key_address(trail, length), words)
            length += 1
            kind = fr.successors(frame, state, not is_guided)
            if kind == fr.FAULT:
                return fr.FAULT
            if kind == ABSORBING:
                break
            draw, otherwise = DRAWS_PER_STEP * steps, 0
            if frame[fr.CHOICES] > 1:
                chance = uniform(stream, draw)
                otherwise = (
                    int(chance / randomness * frame[fr.CHOICES])
                    if chance < randomness
                    else best_choice(frame, guide, state, kind)
                )
            time = step(frame, scheduler, state, kind, time, stream, draw, otherwise)
            if time == fr.FAULT:
                return fr.FAULT
            steps += 1
        counters[_STEPS] += steps
        counters[_TRAIL] = length
    return end


def simulate_runs(
    generator: NextStateGenerator, sampling: SamplingTask, visited: Visited, first: int, end: int
) -> SampleResult:
    """The unexplored states that these runs add to `visited`."""
    runs, counters = end - first, np.zeros(3, np.int64)
    state, trail = np.zeros(generator.words + 8, np.int64), np.empty((_TRAIL_STATES, generator.words), np.int64)
    new = [trail[:0]]
    while first < end:
        reached = generator.checked(_simulate(generator.frame, sampling, trail, state, first, end, counters))
        new.append(visited.add(trail[: counters[_TRAIL]]))
        if reached == first:
            trail = np.empty((4 * len(trail), generator.words), np.int64)
        first = reached
    keys = np.concatenate(new)
    numbers = numbers_of(sampling.scheduler.known, keys)
    return SampleResult(
        keys[(numbers < 0) | (sampling.kind[numbers] == UNEXPLORED)],
        runs,
        int(counters[_STEPS]),
        int(counters[_CUT_SHORT]),
    )
