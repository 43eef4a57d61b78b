"""The one search that parts make together, for a check and for a build.

It goes in *waves*: each part explores some of its own fringe, and then sends the successors straight to their owners.
The two orders differ in which states a wave takes:

- `AnyOrder` lets every part go as far as it can. Only the end, where nothing is left, is the same for every cut,
  so it is for a search that nothing but a lack of memory will stop.
- `ByPriority` takes the states above a threshold that all parts agree on. It explores the same states however they are
  cut, and wherever it is stopped. So one seed gives one result on any number of workers, and after any fault.
"""

import math
import time
from abc import ABC, abstractmethod

import numpy as np

from subreach.runtime.arrays import Indices
from subreach.runtime.peers import Peers

from .cut import hashes_of
from .part import Counts, Part

_DIGIT_BITS = 9  # of a priority, for each histogram
_PRIORITY_BITS = 63


def threshold_for(peers: Peers, priorities: Indices, wanted: int) -> int:
    """Returns the least priority that at most `wanted` states of all parts reach. It is found digit by digit."""
    threshold = 0
    for shift in range(_PRIORITY_BITS - _DIGIT_BITS, -1, -_DIGIT_BITS):
        digits = (priorities >> shift) & ((1 << _DIGIT_BITS) - 1)
        histogram = peers.combined(np.bincount(digits, minlength=1 << _DIGIT_BITS), np.add)
        at_least = np.append(np.cumsum(histogram[::-1])[::-1], 0)  # by digit
        first_taken = int(np.argmax(at_least <= wanted))
        wanted -= int(at_least[first_taken])
        if first_taken == 0 or wanted == 0 or shift == 0:
            return threshold + (first_taken << shift)
        threshold += (first_taken - 1) << shift
        priorities = priorities[digits == first_taken - 1]
    raise AssertionError("the last digit decides")


class Search(ABC):
    """A search until all parts together have explored `limit` states, or none is left. It can pause between waves."""

    def __init__(self, limit: int) -> None:
        self.limit = limit

    @abstractmethod
    def explore_a_wave(self, part: Part, total: Counts) -> None:
        """Explores some states and hands their successors on. `total` counts those of all parts."""

    def go_on(self, part: Part, seconds: float) -> bool:
        """Searches for about so long, and returns whether it has ended."""
        pause_at = time.monotonic() + seconds
        explored_before = -1
        while True:
            explored, fringe, overdue = part.peers.total(*part.counts, time.monotonic() > pause_at)
            if not fringe or explored >= self.limit or explored == explored_before:
                return True
            if overdue and explored_before >= 0:
                return False
            explored_before = explored
            self.explore_a_wave(part, Counts(explored, fringe))


class AnyOrder(Search):
    """For all states. It may pass the limit by one state for each part."""

    def explore_a_wave(self, part: Part, total: Counts) -> None:
        own_share = math.ceil((self.limit - total.explored) / part.peers.count)
        part.explore_in_order(min(own_share, part.graph.slice))
        part.hand_on()


class ByPriority(Search):
    """Breadth-first. Where not all states of a wave fit, their hashes decide."""

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self._listed_in: Part | None = None
        self._fringe: Indices = np.zeros(0, np.int64)
        self._listed = 0  # the states before this one are in `_fringe`, if they belong there

    def priorities(self, part: Part, fringe: Indices) -> Indices:
        """Gives each of the part's fringe states a number of 63 bits. The higher ones are explored first."""
        return hashes_of(part.graph.keys[fringe])

    def threshold(self, peers: Peers, priorities: Indices, total: Counts) -> int:
        """Returns the least priority that the next wave takes."""
        room = self.limit - total.explored
        return threshold_for(peers, priorities, room) if room < total.fringe else 0

    def explore(self, part: Part, states: Indices) -> None:
        part.explore(part.graph.keys[states])
        part.hand_on()

    def _own_fringe(self, part: Part) -> Indices:
        if part is not self._listed_in:  # the states have been cut anew
            self._listed_in = part
            self._fringe = self._fringe[:0]
            self._listed = 0
        self._fringe = np.append(self._fringe, part.own_fringe(since=self._listed))
        self._listed = part.graph.states
        return self._fringe

    def explore_a_wave(self, part: Part, total: Counts) -> None:
        fringe = self._own_fringe(part)
        priorities = self.priorities(part, fringe)
        is_taken = priorities >= self.threshold(part.peers, priorities, total)
        self._fringe = fringe[~is_taken]
        self.explore(part, fringe[is_taken])
