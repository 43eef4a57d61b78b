"""Explores the states that simulated runs visit, as `strategies.simulated` does, for states that are cut into parts.

Each part simulates its share of the runs, wherever those lead, and sends the states on their way to the owners.
"""

import numpy as np

from subreach.explore.keyset import KeyIndex, KeySet
from subreach.explore.simulation.sampling import SamplingTask, simulate_runs
from subreach.explore.simulation.visited import Visited
from subreach.model.rows import UNEXPLORED
from subreach.runtime.cancellation import poll
from subreach.solver.schedulers.policy import Policy

from .part import Part

_RUNS_AT_ONCE = 2000


class SimulatedSearch:
    """One round. Its runs follow the policy over the states of an index, if they are given one."""

    def __init__(self, followed: tuple[KeyIndex, Policy] | None) -> None:
        self._followed = followed
        self._stream: int | None = None

    def simulate(self, part: Part, sampling: SamplingTask, runs: range) -> tuple[int, int]:
        """Returns how many unexplored states the sampling has found in this part, and how many runs were cut short."""
        generator = part.graph.generator
        if sampling.stream != self._stream:
            self._stream = sampling.stream
            self._visited = Visited(generator.words)
            self._found = KeySet(generator.words)
        if self._followed:
            known, policy = self._followed
            scheduler = sampling.scheduler._replace(known=known, policy=policy)
            # Only the owners know what is explored, so every state is reported.
            sampling = sampling._replace(scheduler=scheduler, kind=np.full(len(known.keys), UNEXPLORED, np.int8))
        visited = [sampling.start[:0]]
        cut_short = 0
        own_first, own_end = (runs.start + len(runs) * (part.peers.number + i) // part.peers.count for i in (0, 1))
        for first in range(own_first, own_end, _RUNS_AT_ONCE):
            poll()
            result = simulate_runs(generator, sampling, self._visited, first, min(first + _RUNS_AT_ONCE, own_end))
            visited.append(result.keys)
            cut_short += result.cut_short
        keys = part.to_owners(np.concatenate(visited))
        self._found.add(keys[~part.has_explored(keys)])
        return len(self._found), cut_short

    def explore(self, part: Part) -> None:
        """Explores what the last sampling has found."""
        part.explore(self._found.keys)
        part.hand_on()
