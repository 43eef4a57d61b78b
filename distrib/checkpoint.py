"""A run's store: the explored states by round and partition, and what the coordinator needs to go on.

A round is committed after its exploration and before its solves. Resuming rebuilds the graph and repeats those
solves from the same starting point, so it goes on exactly as the first process would have.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from subreach.explore.graph import Graph
from subreach.explore.strategies.interface import ExplorationState
from subreach.model.generator.keys import indices_by_partition
from subreach.runtime.cancellation import poll
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.progress import Progress
from subreach.storage.location import Location
from subreach.storage.manifest import corrupt
from subreach.storage.writer import StoreWriter, open_store

from .pool import Pool, Task
from .stopping import SolverTuning
from .table_writer import Destination, finish_writing
from .team import Team, reading
from .workers import PARTITIONS

_NO_REDUCTIONS = {"dropped": [], "is_reduced": False}


@dataclass
class RunState:
    """All of a run's state besides its graph."""

    round: int = 0
    exploration: ExplorationState = field(default_factory=ExplorationState)
    tuning: SolverTuning = field(default_factory=SolverTuning)
    history: list[Progress] = field(default_factory=list)
    reductions: dict[str, Any] = field(default_factory=dict)  # what each `Reduction` stores of itself


def _progress_as_data(progress: Progress) -> dict[str, Any]:
    """Gives the fields as JSON values. JSON has no infinity, so that is written as text."""
    return {name: str(value) if value in (math.inf, -math.inf) else value for name, value in asdict(progress).items()}


def _progress_from_data(data: dict[str, Any]) -> Progress:
    return replace(Progress(**data), lower=float(data["lower"]), upper=float(data["upper"]))


def _run_state_as_data(state: RunState) -> dict[str, Any]:
    """Gives the state as JSON values, under the keys of format 1. Those of the reductions stand beside them."""
    exploration = asdict(state.exploration)
    exploration["patience"] = exploration.pop("max_path_length")
    return {
        "round": state.round,
        "tuning": asdict(state.tuning),
        "history": [_progress_as_data(entry) for entry in state.history],
        **_NO_REDUCTIONS,
        **state.reductions,
        "habits": exploration,
    }


def _run_state_from_data(stored: dict[str, Any]) -> RunState:
    entries = dict(stored)
    exploration = dict(entries.pop("habits"))
    exploration["max_path_length"] = exploration.pop("patience")
    return RunState(
        round=entries.pop("round"),
        exploration=ExplorationState(**exploration),
        tuning=SolverTuning(**entries.pop("tuning")),
        history=[_progress_from_data(entry) for entry in entries.pop("history")],
        reductions=entries,  # all that is left
    )


class Checkpoint:
    """Commits the rounds of a run to its store, and reads them back."""

    def __init__(self, writer: StoreWriter, description: dict[str, Any]) -> None:
        self._writer = writer
        self._description = description  # the model's name, its constants and the property, for people

    @property
    def stored_states(self) -> int:
        return sum(part.states for part in self._writer.manifest.parts)

    @property
    def has_rounds(self) -> bool:
        """Whether an earlier process has committed any."""
        return bool(self._writer.manifest.content)

    def saved_run_state(self) -> tuple[RunState, Progress]:
        """Reads the state after the last committed round, and the last bounds."""
        content = self._writer.manifest.content
        try:
            return _run_state_from_data(content["course"]), _progress_from_data(content["reached"])
        except (KeyError, TypeError, ValueError):
            raise corrupt(self._writer.location, "the manifest does not describe a run") from None

    def restore_states(self, graph: Graph) -> None:
        """Explores the stored states again, in their first order, in a graph that has explored none."""
        from subreach.storage.tables import explored_keys

        keys = explored_keys(self._writer.location, self._writer.manifest.parts, graph.generator.words)
        graph.expand_all(keys)
        if graph.explored != len(keys):
            raise corrupt(self._writer.location, "its states do not fit the model")

    @property
    def _store(self) -> Destination:
        return Destination(self._writer.location, self._writer.manifest.token, labels=())

    def restore_on(self, team: Team) -> None:
        """Does the same on a team, whose blocks read the files themselves."""
        team.do(reading(self._store, self._writer.manifest.parts))

    def _content(self, run_state: RunState, reached: Progress) -> dict[str, Any]:
        return self._description | {"course": _run_state_as_data(run_state), "reached": _progress_as_data(reached)}

    def commit_round(self, graph: Graph, run_state: RunState, pool: Pool, reached: Progress) -> None:
        """Writes the states that were explored since the last commit, and commits them with the run's state."""
        manifest = self._writer.manifest
        first_new = self.stored_states
        keys = graph.explored_keys(first_new)

        def tasks() -> Iterator[Task]:
            for partition, positions in enumerate(indices_by_partition(keys, manifest.partitions)):
                if len(positions):
                    name = self._writer.part_name(partition, f"round-{run_state.round:05}")
                    yield Task((self._store, name, keys[positions], first_new + positions), partition)

        parts = finish_writing(self._writer.location, pool.run("shard", "write", tasks()))
        self._writer.commit(parts, self._content(run_state, reached))

    def commit_round_of(self, team: Team, run_state: RunState, reached: Progress) -> None:
        """Does the same for a team, whose blocks each write their own states."""
        new = team.save(self._writer, self._store, f"round-{run_state.round:05}", "write_rows")
        parts = [*self._writer.manifest.parts, *new]
        self._writer.replace(parts, self._content(run_state, reached))  # which deletes what lost blocks have left
        team.committed(self._store, parts)

    def commit_bounds(self, reached: Progress) -> None:
        """Commits newer bounds for the round that is already stored."""
        content = self._writer.manifest.content | self._description | {"reached": _progress_as_data(reached)}
        self._writer.commit([], content)


def lease_waiter(monitor: RunMonitor) -> Callable[[], None]:
    """Makes the function to call while a lease is waited out. It tells the user once, and lets a stop end the wait."""

    def wait() -> None:
        monitor.remark("waiting for the store: the lease of its last writer must run out")
        poll()

    return wait


@contextmanager
def open_checkpoint(
    location: Location, fingerprints: dict[str, str], description: dict[str, Any], resume: bool, monitor: RunMonitor
) -> Iterator[Checkpoint]:
    """Holds the store of a run. Only a run that resumes waits for the lease of an earlier writer."""
    wait = lease_waiter(monitor) if resume else None
    with open_store(location, "run", fingerprints, PARTITIONS, resume=resume, wait=wait) as writer:
        yield Checkpoint(writer, description)
