"""How many states fit on the head and on the workers, and when a run should move to the workers."""

from subreach.explore.graph import Graph
from subreach.runtime.monitor import RunMonitor

from .pool import Cluster
from .settings import Method

# Peak bytes in a round, for the graph, the sub-model and the solver's vectors together.
_BYTES_PER_STATE, _BYTES_PER_WORD, _BYTES_PER_BRANCH = 90, 16, 13
_BYTES_PER_STATE_WITHOUT_ROWS = 50
_BYTES_PER_PROCESS = 250e6
_FASTER_FROM_STATES, _FASTER_FROM_CORE_RATIO = 2_000_000, 4


class Capacity:
    def __init__(self, graph: Graph, monitor: RunMonitor) -> None:
        self._graph, self._monitor = graph, monitor
        self._branches = 8.0  # per state

    def _bytes_per_state(self) -> float:
        graph = self._graph
        if graph.keeps_rows and graph.explored:
            self._branches = len(graph.automaton.target) / graph.explored
        return _BYTES_PER_STATE + _BYTES_PER_WORD * graph.generator.words + _BYTES_PER_BRANCH * self._branches

    def on_head(self) -> int:
        """Of the peak, the states so far hold about half already."""
        return int(self._graph.explored / 2 + self._monitor.free_memory() / self._bytes_per_state())

    def on_workers(self, cluster: Cluster) -> int:
        limit = self._monitor.memory_limit
        memory = min(cluster.memory, cluster.workers * (1e9 * limit - _BYTES_PER_PROCESS)) if limit else cluster.memory
        on_head = _BYTES_PER_STATE_WITHOUT_ROWS + _BYTES_PER_WORD * self._graph.generator.words
        return int(
            min(memory / self._bytes_per_state(), self._graph.explored / 2 + self._monitor.free_memory() / on_head)
        )

    def is_faster_on(self, cluster: Cluster, options: Method) -> bool:
        has_the_cores = cluster.workers >= _FASTER_FROM_CORE_RATIO * options.thread_count
        return has_the_cores and self._graph.explored >= _FASTER_FROM_STATES
