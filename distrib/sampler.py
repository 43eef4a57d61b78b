"""The worker that computes: simulated runs, replays, and the solves of a greedy reduction."""

from subreach.explore.simulation.replay import Count, Trial, replay_runs
from subreach.explore.simulation.sampling import Harvest, Plan, simulate_runs
from subreach.explore.simulation.visited import Visited
from subreach.model.generator.next_state import Machine
from subreach.model.layout import Array
from subreach.solver.algorithms import greedy
from subreach.solver.interface import Query


class Sampler:
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._stream: int | None = None
        self._visited = Visited(machine.words)

    def sample(self, plan: Plan, first: int, end: int) -> Harvest:
        """Reports a state once per sampling, so that traffic does not grow with the number of runs."""
        if plan.stream != self._stream:
            self._stream, self._visited = plan.stream, Visited(self._machine.words)
        return simulate_runs(self._machine, plan.for_kernels(), self._visited, first, end)

    def replay(self, trial: Trial, first: int, end: int) -> Count:
        return replay_runs(self._machine, trial, first, end)

    def influences(self, candidate: greedy.Candidate, states: Array, query: Query) -> tuple[Array, Array]:
        return states, greedy.influences(candidate, states, query)
