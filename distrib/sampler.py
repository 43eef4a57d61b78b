"""The worker that computes: simulated runs, replays, and the solves of a greedy reduction."""

from subreach.explore.keyset import KeyIndex
from subreach.explore.simulation.outcomes import Outcomes, OutcomeSimulator
from subreach.explore.simulation.replay import ReplayCounts, ReplayTask, replay_runs
from subreach.explore.simulation.sampling import SampleResult, SamplingTask, simulate_runs
from subreach.explore.simulation.visited import Visited
from subreach.model.definition import ModelDefinition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.language.properties import Property
from subreach.runtime.arrays import Array, Indices
from subreach.solver.algorithms import greedy
from subreach.solver.interface import Query


class Sampler:
    def __init__(self, generator: NextStateGenerator) -> None:
        self._generator = generator
        self._stream: int | None = None
        self._visited = Visited(generator.words)
        self._simulator: OutcomeSimulator | None = None

    def sample(self, sampling: SamplingTask, known: KeyIndex, first: int, end: int) -> SampleResult:
        """Reports a state once per sampling, so that traffic does not grow with the number of runs."""
        if sampling.stream != self._stream:
            self._stream, self._visited = sampling.stream, Visited(self._generator.words)
        sampling = sampling._replace(scheduler=sampling.scheduler._replace(known=known))
        return simulate_runs(self._generator, sampling, self._visited, first, end)

    def replay(self, replay_task: ReplayTask, first: int, end: int) -> ReplayCounts:
        return replay_runs(self._generator, replay_task, first, end)

    def outcomes(
        self, model: ModelDefinition, prop: Property, replay_task: ReplayTask, first: int, end: int
    ) -> tuple[int, Outcomes]:
        self._simulator = self._simulator or OutcomeSimulator(self._generator, model, prop)
        return first, self._simulator.simulate(replay_task, first, end)

    def influences(self, explored: greedy.ExploredModel, states: Indices, query: Query) -> tuple[Array, Array]:
        return states, greedy.influences(explored, states, query)
