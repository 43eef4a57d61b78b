"""What a strategy is given for one round, and what it carries over to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subreach.explore.abstraction.guide import FringeGuide
from subreach.explore.graph import ExploredSet, Graph
from subreach.explore.keyset import KeySet
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.simulation.stepping import SimulationScheduler, stream_of
from subreach.model.rows import sorted_keys
from subreach.runtime.arrays import Indices, Keys, Values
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
class Round:
    """What a strategy may use, wherever the states are."""

    graph: ExploredSet
    exploration: ExplorationState
    solved: Solved | None  # None in the first round
    time_bound: float
    late: bool
    seed: int
    nsim: int | None
    aim: float  # the width that the run must reach
    is_relative: bool  # whether that is a share of the value
    explored_limit: int
    guide: FringeGuide

    @property
    def is_guided(self) -> bool:
        """Whether there is a fringe bound to steer by."""
        return len(self.guide.node_of_class) > 0

    @property
    def seeks_the_size(self) -> bool:
        """Whether the last solve has left the value 0 possible, so that a relative width is only a guess."""
        return self.is_relative and self.solved is not None and self.solved.solution.interval.least_size == 0

    def double_the_runs(self, found_after: Callable[[range], int], runs: int, *, enough: int) -> tuple[int, int]:
        """Lets `found_after` simulate the runs, and returns how many states they have found, and how many they were.

        If the user has fixed their number, it may be far too large, and so it is only the most. The runs are then
        doubled until they have found `enough` states. They also end once a doubling has found few more, but not before
        they are as many as they would be by default.
        """
        done = min(runs, _FIRST_RUNS) if self.nsim else runs
        found = found_after(range(done))
        while done < runs and found < enough:
            found_before = found
            found = found_after(range(done, min(2 * done, runs)))
            done = min(2 * done, runs)
            if found <= (1 + _LEAST_GAIN) * found_before and done >= self.exploration.nsim:
                break
        return found, done

    def task_from(self, starts: Keys, probability: Values, time: Values, max_path_length: int) -> SamplingTask:
        """Describes the next sampling, whose runs follow no policy, and counts it."""
        words = self.graph.generator.words
        self.exploration.samplings += 1
        scheduler = SimulationScheduler(
            known=KeySet(words).index,
            policy=NO_POLICY,
            time_bound=self.time_bound,
            late=self.late,
            mask=np.full(words, -1),  # every bit
        )
        cumulative = np.cumsum(probability)
        return SamplingTask(
            scheduler=scheduler,
            kind=np.zeros(1, np.int8),
            start=starts,
            start_share=cumulative / cumulative[-1],
            start_time=time,
            stream=stream_of(self.seed, self.exploration.samplings),
            max_path_length=max_path_length,
            guide=self.guide,
            wanders=False,
            negligible=_NEGLIGIBLE_SHARE * self.aim,
        )


@dataclass(frozen=True)
class ExplorationRound(Round):
    """A round whose states are in this process."""

    graph: Graph
    present_limit: Callable[[], int]  # `explored_limit`, estimated anew from the states that are explored by now
    sample: Callable[[SamplingTask, range], Sample]  # simulates the runs with these numbers

    def sample_up_to(self, task: SamplingTask, runs: int, *, enough: int) -> Sample:
        """Simulates the runs, as `double_the_runs` says."""
        found = KeySet(self.graph.generator.words)
        cut_short = 0

        def found_after(some_runs: range) -> int:
            nonlocal cut_short
            more = self.sample(task, some_runs)
            found.add(more.keys)
            cut_short += more.cut_short
            return len(found)

        _, runs = self.double_the_runs(found_after, runs, enough=enough)
        return Sample(sorted_keys(found.keys), runs, cut_short)

    def sampling_task(self, starts: FringeHits, policy: Policy | None, max_path_length: int) -> SamplingTask:
        """Describes the next sampling, whose runs begin in `starts`, and counts it.

        Without a `policy`, the samplers need to know nothing of the graph.
        """
        graph = self.graph
        task = self.task_from(graph.keys[starts.state], starts.probability, starts.time, max_path_length)
        if policy is None:
            return task
        return task._replace(scheduler=task.scheduler._replace(known=graph.key_index(), policy=policy), kind=graph.kind)


Strategy = Callable[[ExplorationRound], None]


def evenly_at_time_0(states: Indices) -> FringeHits:
    """Returns the distribution that starts in each of these states with the same probability."""
    probability = np.full(len(states), 1 / max(1, len(states)))
    return FringeHits(states, probability, time=np.zeros(len(states)))
