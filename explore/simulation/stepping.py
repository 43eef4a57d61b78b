"""One step of a simulated run under a scheduler.

A run's random numbers are a function of the seed, the sampling and the run's number. It therefore comes out the
same on whichever worker, in whichever batch, and however often it is repeated.
"""

import math
from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import KeyIndex, find
from subreach.model.generator import frame as fr
from subreach.model.generator.composer import target_of
from subreach.model.generator.keys import copy_key, mix
from subreach.model.rows import CONTROLLED, INSTANT
from subreach.runtime.arrays import Array
from subreach.runtime.intrinsics import float64_at, int64_at
from subreach.runtime.jit import inline
from subreach.solver.schedulers.policy import Policy, rank_at

DRAWS_PER_STEP = 3
_STRIDE = 0x9E3779B97F4A7C15 - 2**64


class SimulationScheduler(NamedTuple):
    """A scheduler: a policy over the states of an index."""

    known: KeyIndex
    policy: Policy
    time_bound: float
    late: bool
    mask: Array  # int64[words]: the bits of a state that the index holds


def stream_of(seed: int, sampling: int) -> int:
    return int(np.random.SeedSequence([seed, sampling]).generate_state(1, np.uint64).view(np.int64)[0])


@inline
def run_stream(stream: int, run: int) -> int:
    return mix(stream ^ mix(run))


@inline
def uniform(stream: int, draw: int) -> float:
    """In [0, 1)."""
    return ((mix(stream + draw * _STRIDE) >> 11) & (2**53 - 1)) * 2.0**-53


@inline
def choose(frame: Array, scheduler: SimulationScheduler, state: int, time: float, otherwise: int) -> int:
    choices = frame[fr.CHOICES]
    if choices == 1:
        return 0
    number = find(scheduler.known, fr.masked(frame, state, scheduler.mask)) if len(scheduler.policy.rank) else -1
    rank = rank_at(scheduler.policy, number, time) if number >= 0 else -1
    return rank if 0 <= rank < choices else otherwise


@inline
def _total(frame: Array, choice: int) -> float:
    total = 0.0
    for branch in range(int64_at(frame[fr.BRANCH_START])[choice], int64_at(frame[fr.BRANCH_START])[choice + 1]):
        total += float64_at(frame[fr.WEIGHTS])[branch]
    return total


@inline
def step(
    frame: Array,
    scheduler: SimulationScheduler,
    state: int,
    kind: int,
    time: float,
    stream: int,
    draw: int,
    otherwise: int,
) -> float:
    """Moves `state` along one of the transitions in the frame, and returns the new time, or FAULT.

    `otherwise` is the choice where the policy has none. The step uses the two random numbers after `draw`.
    """
    deciding_late = kind == CONTROLLED and scheduler.late
    if deciding_late:
        # A clock at the largest exit rate rings; the action of that moment may then let the ring pass.
        rate = 0.0
        for other in range(frame[fr.CHOICES]):
            rate = max(rate, _total(frame, other))
        time -= math.log(1 - uniform(stream, draw + 1)) / rate
    choice = choose(frame, scheduler, state, time, otherwise)
    if kind == INSTANT:
        rate = 1.0
    elif not deciding_late:
        rate = _total(frame, choice)
        time -= math.log(1 - uniform(stream, draw + 1)) / rate
    begin, end = int64_at(frame[fr.BRANCH_START])[choice], int64_at(frame[fr.BRANCH_START])[choice + 1]
    left, taken = rate * uniform(stream, draw + 2), begin
    for branch in range(begin, end):  # without a jump, which the processor could not predict
        left -= float64_at(frame[fr.WEIGHTS])[branch]
        taken += left >= 0
    if taken < end or not deciding_late:
        target = target_of(frame, state, min(taken, end - 1))
        if target == fr.FAULT:
            return fr.FAULT
        copy_key(target, state, frame[fr.WORDS])
    return time
