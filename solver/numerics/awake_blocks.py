"""Which blocks of a chain's nodes a forward jump must compute. The others hold no mass and get none.

A block's *followers* are itself and the blocks that it has a branch into. A block that holds mass after jump k keeps
them awake for the jumps k + 1 and k + 2 at least: the first moves the mass, and the second clears the vector in which
it stood. So both vectors are 0 in a block that sleeps.

Threads may see a block wake one jump early. It then gets only zeros, so the result is the same.
"""

from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Indices, Values, offsets
from subreach.runtime.jit import inline
from subreach.runtime.threads import even_split

from .inflow import Inflow
from .series_kernel import BLOCK, blocks_of

_WAKING_JUMPS = 32  # more than are needed, so that a block need not be looked at after every jump
_WORK_OF_A_NODE = 3  # beside its branches
_SLEEPING_SHARE = 0.02  # of a block's work


class AwakeBlocks(NamedTuple):
    start: Indices  # [blocks + 1]: where the list of each one's other followers begins
    follower: Indices
    awake_until: Indices  # [blocks]: the last jump that must compute it
    woken_until: Indices  # [blocks]: the last jump for which it has woken its followers
    work: Values  # [blocks]: of one jump


def all_awake(inflow: Inflow) -> AwakeBlocks:
    """Returns the blocks of a chain before its first jump, when any of them may hold mass."""
    first_nodes = np.arange(0, len(inflow.start) - 2, BLOCK)
    count = len(first_nodes)
    blocks = blocks_of(inflow, count)
    feeder = blocks.feeder[: blocks.start[-1]]
    fed = np.repeat(np.arange(count), np.diff(blocks.start))
    branches = np.diff(np.append(inflow.start[first_nodes], len(inflow.source)))
    return AwakeBlocks(
        start=offsets(np.bincount(feeder, minlength=count)),
        follower=fed[np.argsort(feeder, kind="stable")],
        awake_until=np.ones(count, np.int64),
        woken_until=np.zeros(count, np.int64),
        work=branches + float(_WORK_OF_A_NODE * BLOCK),
    )


@inline
def is_awake(blocks: AwakeBlocks, block: int, jump: int) -> bool:
    return bool(blocks.awake_until[block] >= jump)


@inline
def must_wake_followers(blocks: AwakeBlocks, block: int, jump: int) -> bool:
    """Tells whether the block's followers may fall asleep too soon, if it holds mass after this jump."""
    return bool(blocks.woken_until[block] < jump + 2)


@inline
def wake_followers(blocks: AwakeBlocks, block: int, jump: int) -> None:
    """All threads write the same number in one jump, and a larger one in the next, so none shortens a time."""
    until = jump + _WAKING_JUMPS
    blocks.woken_until[block] = until
    blocks.awake_until[block] = until
    for i in range(blocks.start[block], blocks.start[block + 1]):
        blocks.awake_until[blocks.follower[i]] = until


def split_by_work(blocks: AwakeBlocks, jump: int, threads: int) -> Indices:
    """Cuts the blocks into one part for each thread, with equal work in this jump."""
    work = blocks.work * np.where(blocks.awake_until >= jump, 1.0, _SLEEPING_SHARE)
    return even_split(np.append(0, np.cumsum(work)), 0, len(work), threads)
