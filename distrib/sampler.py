"""The worker that computes: simulated runs, estimates, and the solves of a greedy reduction."""

from typing import TYPE_CHECKING

from subreach.explore.keyset import KeyIndex
from subreach.explore.simulation.sampling import SampleResult, SamplingTask, simulate_runs
from subreach.explore.simulation.visited import Visited
from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.arrays import Array, Indices
from subreach.solver.algorithms import greedy
from subreach.solver.interface import Query

if TYPE_CHECKING:
    from subreach.explore.simulation.runner import Experiment, Runner, Setup
    from subreach.explore.simulation.simulator import Share, ShareResult


class Sampler:
    """Its methods are the tasks that a pool can give it. One thread calls them."""

    def __init__(self, generator: NextStateGenerator) -> None:
        self._generator = generator
        self._stream: int | None = None
        self._visited = Visited(generator.words)
        self._runner: Runner | None = None

    def sample(self, sampling: SamplingTask, known: KeyIndex, first: int, end: int) -> SampleResult:
        """Simulates runs to find unexplored states.

        It reports a state once per sampling, so that traffic does not grow with the number of runs.
        """
        if sampling.stream != self._stream:
            self._stream = sampling.stream
            self._visited = Visited(self._generator.words)
        sampling = sampling._replace(scheduler=sampling.scheduler._replace(known=known))
        return simulate_runs(self._generator, sampling, self._visited, first, end)

    def simulate(self, setup: "Setup", experiment: "Experiment", share: "Share") -> "ShareResult":
        """Sums up some runs of an experiment. It hands back those that it cannot finish in the time for one task."""
        # A check needs none of this.
        from subreach.explore.simulation.runner import Runner
        from subreach.explore.simulation.simulator import simulate_share

        if self._runner is None or self._runner.setup.token != setup.token:
            self._runner = Runner(self._generator, setup, experiment.payoff)
        return simulate_share(self._runner, experiment, share)

    def influences(self, explored: greedy.ExploredModel, states: Indices, query: Query) -> tuple[Array, Array]:
        """Gives these states back with the influence of each on the bounds, for a greedy reduction."""
        return states, greedy.influences(explored, states, query)
