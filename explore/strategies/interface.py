"""What a strategy is given for one round, and what it carries over to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subreach.explore.abstraction.guide import FringeGuide
from subreach.explore.graph import Graph
from subreach.explore.keyset import KeySet
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.simulation.stepping import SimulationScheduler, stream_of
from subreach.model.rows import sorted_keys
from subreach.runtime.arrays import Indices, Keys
from subreach.solver.algorithms.hitting import FringeHits
from subreach.solver.schedulers.policy import NO_POLICY, Policy
from subreach.solver.solved import Solved

_NEGLIGIBLE_SHARE = 1e-2  # of the width: a sampled run ends where its bounds are closer
_FIRST_RUNS = 100
_LEAST_GAIN = 0.1  # in states, from twice the runs


class Sample(NamedTuple):
    """What some runs have found."""

    keys: Keys  # of unexplored states, in order
    runs: int
    cut_short: int  # runs that outlasted the longest path


@dataclass
class ExplorationState:
    """What the strategies carry from round to round. A checkpoint holds it."""

    samplings: int = 0  # so far; each has its own stream of random numbers
    nsim: int = 1000  # the runs of a sampling, unless the user has fixed them
    max_path_length: int = 10_000
    states_per_run: float = 8.0  # the new states that a run from the fringe found, last time
    last_explored: int = 0  # before the last round
    last_gap: float = 1.0  # the exploration gap of those states
    poor_rounds: int = 0  # in which following the fringe bound found few states and little of the gap


@dataclass(frozen=True)
class ExplorationRound:
    """What a strategy may use."""

    graph: Graph
    exploration: ExplorationState
    solved: Solved | None  # None in the first round
    time_bound: float
    late: bool
    seed: int
    nsim: int | None
    aim: float  # the width that the run must reach
    is_relative: bool  # whether that is a share of the value
    explored_limit: int
    present_limit: Callable[[], int]  # the same, estimated anew from the states that are explored by now
    sample: Callable[[SamplingTask, range], Sample]  # simulates the runs with these numbers
    guide: FringeGuide

    @property
    def is_guided(self) -> bool:
        """Whether there is a fringe bound to steer by."""
        return len(self.guide.node_of_class) > 0

    @property
    def seeks_the_size(self) -> bool:
        """Whether the last solve has left the value 0 possible, so that a relative width is only a guess."""
        return self.is_relative and self.solved is not None and self.solved.solution.interval.least_size == 0

    def sample_up_to(self, task: SamplingTask, runs: int, *, enough: int) -> Sample:
        """Simulates the runs. If the user has fixed their number, it may be far too large, and so it is only the most.

        The runs are then doubled until they have found `enough` states. They also end once a doubling has found few
        more, but not before they are as many as they would be by default.
        """
        found = self.sample(task, range(min(runs, _FIRST_RUNS) if self.nsim else runs))
        while found.runs < runs and len(found.keys) < enough:
            more = self.sample(task, range(found.runs, min(2 * found.runs, runs)))
            keys = KeySet(self.graph.generator.words).add(np.concatenate([found.keys, more.keys]))
            has_gained_little = len(keys) <= (1 + _LEAST_GAIN) * len(found.keys)
            found = Sample(sorted_keys(keys), found.runs + more.runs, found.cut_short + more.cut_short)
            if has_gained_little and found.runs >= self.exploration.nsim:
                break
        return found

    def sampling_task(self, starts: FringeHits, policy: Policy | None, max_path_length: int) -> SamplingTask:
        """Describes the next sampling, whose runs begin in `starts`, and counts it.

        Without a `policy`, the samplers need to know nothing of the graph.
        """
        graph = self.graph
        words = graph.generator.words
        self.exploration.samplings += 1
        scheduler = SimulationScheduler(
            known=graph.key_index() if policy else KeySet(words).index,
            policy=policy or NO_POLICY,
            time_bound=self.time_bound,
            late=self.late,
            mask=np.full(words, -1),  # every bit
        )
        cumulative = np.cumsum(starts.probability)
        return SamplingTask(
            scheduler=scheduler,
            kind=graph.kind if policy else np.zeros(1, np.int8),
            start=graph.keys[starts.state],
            start_share=cumulative / cumulative[-1],
            start_time=starts.time,
            stream=stream_of(self.seed, self.exploration.samplings),
            max_path_length=max_path_length,
            guide=self.guide,
            wanders=False,
            negligible=_NEGLIGIBLE_SHARE * self.aim,
        )


Strategy = Callable[[ExplorationRound], None]


def evenly_at_time_0(states: Indices) -> FringeHits:
    """Returns the distribution that starts in each of these states with the same probability."""
    probability = np.full(len(states), 1 / max(1, len(states)))
    return FringeHits(states, probability, time=np.zeros(len(states)))
