"""The two places where a run's states can live: in this process, on the *head*, or in parts on the workers."""

import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from subreach.explore.abstraction.abstraction import Abstraction
from subreach.explore.graph import NEVER, ExploredSet, Graph
from subreach.explore.objectives.interface import ExploredStates, SubModels
from subreach.explore.objectives.valuation import Valuation
from subreach.explore.strategies.auto import auto
from subreach.explore.strategies.interface import ExplorationRound, Round
from subreach.explore.strategies.simulated import optimal, uniform
from subreach.model.rows import UNEXPLORED
from subreach.runtime.arrays import Indices
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.progress import Progress

from . import capacity
from .block import Question
from .checkpoint import Checkpoint, RunState
from .plan import Plan
from .pool import Cluster, Pool
from .preparation import PreparedModel
from .sampling import sample
from .team import Step, Team
from .team_solve import assemble_on
from .team_strategies import ON_A_TEAM, TeamRound
from .workers import open_blocks

_LARGE_GRAPH = 1_000_000  # states; from here on, memory is given back as soon as it can be
_WORDS_PER_MESSAGE = 500_000


class Place(Protocol):
    """Where the states are explored, stored and solved."""

    @property
    def states(self) -> ExploredSet: ...

    def states_that_fit(self) -> int:
        """How many states could be explored, and still be solved here in the memory that is left."""

    def explore(self, current: Round, present_limit: Callable[[], int]) -> None:
        """Lets the plan's strategy add states."""

    def assemble(self, abstraction: Abstraction | None, narrowest_aim: float) -> SubModels:
        """Makes the two sub-models of the states that are explored now."""

    def unexplored_states(self) -> Indices:
        """Those in the graph that a scheduler of the last solve is for."""

    def restore(self, checkpoint: Checkpoint) -> None:
        """Explores the states of a stored run. None may be explored yet."""

    def commit_round(self, checkpoint: Checkpoint, state: RunState, reached: Progress) -> None: ...


class OnHead:
    """Holds the states in a graph of this process. Workers may still simulate runs and write the store."""

    def __init__(self, plan: Plan, prepared: PreparedModel, graph: Graph, pool: Pool, monitor: RunMonitor) -> None:
        self.states = graph
        self._plan = plan
        self._is_graph_needed_later = prepared.shared.is_needed_later
        self._valuation = Valuation(prepared.reduced.model, graph.generator)
        self._pool = pool
        self._monitor = monitor

    def states_that_fit(self) -> int:
        return capacity.on_head(self.states, self._monitor, self._plan.objective.memory_factor)

    def explore(self, current: Round, present_limit: Callable[[], int]) -> None:
        self._pool.spread_partitions()
        sample_on_pool = partial(sample, self._pool, self._monitor)
        self._plan.strategy(ExplorationRound(**vars(current), present_limit=present_limit, sample=sample_on_pool))
        self._plan.objective.complete_round(self.states, current.explored_limit)

    def assemble(self, abstraction: Abstraction | None, narrowest_aim: float) -> SubModels:
        graph = self.states
        is_last_use = graph.explored > _LARGE_GRAPH and not (graph.fringe or self._is_graph_needed_later)
        explored = ExploredStates(graph, self._valuation, abstraction, is_last_use, narrowest_aim)
        return self._plan.objective.assemble(explored)

    def unexplored_states(self) -> Indices:
        return np.flatnonzero(self.states.kind == UNEXPLORED)

    def restore(self, checkpoint: Checkpoint) -> None:
        checkpoint.restore_states(self.states)

    def commit_round(self, checkpoint: Checkpoint, state: RunState, reached: Progress) -> None:
        checkpoint.commit_round(self.states, state, self._pool, reached)


def _handing_over(graph: Graph, saved: int) -> Step:
    """Makes the step in which the blocks get the explored states of a graph, of which so many are in a store.

    The keys wait in a temporary file, for as long as the step may have to be taken again.
    """
    explored = graph.explored
    words = graph.generator.words
    file = tempfile.TemporaryFile()  # noqa: SIM115
    file.write(graph.explored_keys().data)

    def hand_over(team: Team) -> None:
        file.seek(0)
        done = 0
        while done < explored:
            arguments = []
            for _ in range(team.size):
                keys = np.frombuffer(file.read(8 * words * (1 + _WORDS_PER_MESSAGE // words)), np.int64)
                keys = keys.reshape(-1, words)
                arguments.append(tuple(np.split(keys, [max(0, saved - done)])))
                done += len(keys)
            team.call_each("take", arguments)
        team.cut_anew(explored)

    weakref.finalize(hand_over, file.close)
    return hand_over


class OnWorkers:
    """Holds the states on a team of blocks, which starts with its first step."""

    def __init__(self, plan: Plan, prepared: PreparedModel, cluster: Cluster, monitor: RunMonitor) -> None:
        model = prepared.reduced.model
        question = Question(plan.objective.portable(), model.portable())
        self.states = Team(cluster, prepared.generator, model.initial, question)
        self._plan = plan
        self._cluster = cluster
        self._monitor = monitor

    def can_start(self) -> bool:
        """Whether other jobs have left a CPU for a block."""
        return self._cluster.can_start_blocks()

    def take_over(self, graph: Graph, saved: int) -> None:
        """Starts from the explored states of a graph, of which so many are in the run's store."""
        self.states.do(_handing_over(graph, saved) if graph.explored else lambda _: None)

    def states_that_fit(self, like: ExploredSet | None = None) -> int:
        """`like` are the states to judge by, while they are not here yet."""
        memory_factor = self._plan.objective.memory_factor
        return capacity.on_workers(like or self.states, self._monitor, self._cluster, memory_factor)

    def faster_from(self) -> int:
        """How many states it takes for this to be the faster place. The head has faster methods for a chain."""
        if not self._plan.objective.model.has_choices:
            return NEVER
        return capacity.faster_on_workers_from(self._cluster, self._plan.settings.thread_count)

    def explore(self, current: Round, _present_limit: Callable[[], int]) -> None:
        has_state_limit = self._plan.settings.max_states is not None
        strategy = self._plan.strategy
        if self._plan.objective.needs_unlikely_states and strategy in (uniform, optimal):
            strategy = auto  # which finds those states by itself, as a team completes no round
        ON_A_TEAM[strategy](TeamRound(**vars(current), has_state_limit=has_state_limit))

    def assemble(self, abstraction: Abstraction | None, narrowest_aim: float) -> SubModels:
        settings = self._plan.settings
        without_limits = RunMonitor(time_limit=None, memory_limit=None, progress=None)
        reopen = partial(open_blocks, self.states.generator, settings, without_limits)
        return assemble_on(self.states, abstraction, narrowest_aim, reopen, keeps_scheduler=settings.keeps_scheduler)

    def unexplored_states(self) -> Indices:
        return np.zeros(0, np.int64)  # that graph has rows only for the states with a choice

    def restore(self, checkpoint: Checkpoint) -> None:
        checkpoint.restore_on(self.states)

    def commit_round(self, checkpoint: Checkpoint, state: RunState, reached: Progress) -> None:
        checkpoint.commit_round_of(self.states, state, reached)
