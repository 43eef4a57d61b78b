"""How many states fit on the head and on the workers, and when the workers are the faster place to solve."""

from subreach.explore.graph import NEVER, ExploredSet
from subreach.runtime.monitor import RunMonitor

from .pool import Cluster

# Peak bytes in a round, for the graph, the sub-model and the solver's vectors together.
_BYTES_PER_STATE = 90
_BYTES_PER_WORD = 16
_BYTES_PER_BRANCH = 13
_OVERHEAD_OF_PARTS = 1.5  # for ghosts, for plain rows beside the bundles, and for a part that is larger than its share
_BYTES_PER_PROCESS = 250e6
_FASTER_FROM_STATES = 2_000_000
_FASTER_FROM_CORE_RATIO = 4  # of the workers to the head's threads


def _bytes_per_state(states: ExploredSet) -> float:
    return _BYTES_PER_STATE + _BYTES_PER_WORD * states.generator.words + _BYTES_PER_BRANCH * states.branches_per_state


def on_head(states: ExploredSet, monitor: RunMonitor, memory_factor: float) -> int:
    """Estimates how many explored states this process can solve, for an objective with this factor."""
    # The states so far hold about half of their peak already.
    return int(states.explored / 2 + monitor.free_memory() / (memory_factor * _bytes_per_state(states)))


def on_workers(states: ExploredSet, monitor: RunMonitor, cluster: Cluster, memory_factor: float) -> int:
    """Estimates how many explored states the workers can solve."""
    memory = cluster.memory
    if monitor.memory_limit:
        memory = min(memory, cluster.cpus * (1e9 * monitor.memory_limit - _BYTES_PER_PROCESS))
    return int(memory / (_OVERHEAD_OF_PARTS * memory_factor * _bytes_per_state(states)))


def faster_on_workers_from(cluster: Cluster, threads_on_head: int) -> int:
    """From how many states on the workers are the faster place."""
    return _FASTER_FROM_STATES if cluster.cpus >= _FASTER_FROM_CORE_RATIO * threads_on_head else NEVER
