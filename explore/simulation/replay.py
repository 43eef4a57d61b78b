"""Counts how many runs reach the goal in time under a given scheduler.

A run may stay among instant states for ever. A long stay is therefore watched: once every successor of the states
met is itself among them, the run is trapped for certain, and has missed the goal.
"""

from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import KeyIndex, KeySet, insert
from subreach.model.generator import frame as fr
from subreach.model.generator.keys import copy_key, hash_key
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.rows import ABSORBING, GOAL, INSTANT, UNEXPLORED
from subreach.runtime.arrays import Array, Keys, Mask
from subreach.runtime.intrinsics import address_of, int64_at
from subreach.runtime.jit import inline, kernel

from .stepping import DRAWS_PER_STEP, SimulationScheduler, choose, run_stream, step

_REACHED, _UNDECIDED, _STEPS = range(3)
_WATCHED_FROM = 64  # instant steps in a row; the watch starts afresh at each power of two
_LONGEST_STAY = 1 << 26
_WATCHED_STATES = 4096


class ReplayTask(NamedTuple):
    scheduler: SimulationScheduler
    initial: Keys  # a key
    stream: int


class ReplayCounts(NamedTuple):
    runs: int
    reached: int
    undecided: int  # runs that neither left the instant states nor were seen to be trapped
    steps: int


@inline
def _watch(frame: Array, scheduler: SimulationScheduler, watched: KeyIndex, met: Mask, state: int, time: float) -> int:
    """Notes the state and its successors. Returns 1 if the state is met for the first time."""
    words, choice = frame[fr.WORDS], choose(frame, scheduler, state, time, 0)
    begin, end = int64_at(frame[fr.BRANCH_START])[choice], int64_at(frame[fr.BRANCH_START])[choice + 1]
    if watched.size[0] + end - begin + 1 > len(met):
        return 0
    number = insert(watched, state, hash_key(state, words))
    if met[number]:
        return 0
    met[number] = True
    for branch in range(begin, end):
        successor = frame[fr.TARGETS] + 8 * words * branch
        insert(watched, successor, hash_key(successor, words))
    return 1


@kernel
def _replay(
    frame: Array, replay_task: ReplayTask, watched: KeyIndex, state_key: Array, first: int, end: int, counters: Array
) -> int:
    scheduler, state = replay_task.scheduler, address_of(state_key)
    met = np.zeros(len(watched.keys), np.bool_)
    for run in range(first, end):
        stream = run_stream(replay_task.stream, run)
        copy_key(address_of(replay_task.initial), state, frame[fr.WORDS])
        time, steps, stay, met_count = 0.0, 0, 0, 0
        while time <= scheduler.time_bound:
            kind = fr.classify(frame, state)
            if kind == UNEXPLORED:
                kind = fr.successors(frame, state, stay + 1 < _WATCHED_FROM)
            if kind == fr.FAULT:
                return fr.FAULT
            stay = stay + 1 if kind == INSTANT else 0
            if GOAL <= kind <= ABSORBING or stay == _LONGEST_STAY:
                counters[_REACHED] += kind == GOAL
                counters[_UNDECIDED] += kind == INSTANT
                break
            if stay >= _WATCHED_FROM:
                if stay & (stay - 1) == 0:
                    watched.slots[:], met[:], watched.size[0], met_count = 0, False, 0, 0
                met_count += _watch(frame, scheduler, watched, met, state, time)
                if 0 < met_count == watched.size[0]:
                    break
            time = step(frame, scheduler, state, kind, time, stream, DRAWS_PER_STEP * steps, 0)
            if time == fr.FAULT:
                return fr.FAULT
            steps += 1
        counters[_STEPS] += steps
    return 0


def replay_runs(generator: NextStateGenerator, replay_task: ReplayTask, first: int, end: int) -> ReplayCounts:
    watched, counters = KeySet(generator.words), np.zeros(3, np.int64)
    watched.reserve(_WATCHED_STATES)
    generator.checked(
        _replay(
            generator.frame, replay_task, watched.index, np.zeros(generator.words + 8, np.int64), first, end, counters
        )
    )
    return ReplayCounts(end - first, *counters.tolist())
