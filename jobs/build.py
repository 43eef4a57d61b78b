"""`build`: the whole reachable model as partitioned Arrow tables.

The search goes breadth-first in layers. Each shard holds the keys of its own shares of the partitions, and the head
only passes on candidates. A share that comes back smaller than it was has lost its owner: the others then
send it again all that they ever did, and it fills up anew.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from subreach.distrib.pool import TASKS_PER_WORKER, Pool, Task
from subreach.distrib.shard import BfsLayer, Destination
from subreach.distrib.workers import PARTITIONS, finish_writing, open_pool
from subreach.explore.graph import Graph
from subreach.model.definition import Model
from subreach.model.generator.keys import indices_by_partition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.expressions import FALSE, TRUE
from subreach.runtime.arrays import Array
from subreach.runtime.errors import InputError, StoppedError
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.storage.loading import PathLike, load_definition
from subreach.storage.location import Location
from subreach.storage.manifest import Part
from subreach.storage.stored_model import vocabulary
from subreach.storage.writer import open_store

from .export import own_labels
from .options import JobKeywords, JobOptions, from_keywords, require_count

_MOST_PARTITIONS = 4096
_NARROW_LAYER = 2_000  # candidates; the head then looks ahead, or a long chain would take one layer per state
_LOOK_AHEAD = 20_000


@dataclass(frozen=True)
class Built:
    """What `build` stored: its name, its counts of states and transitions, its size, and the time taken."""

    store: str
    states: int
    transitions: int
    bytes: int
    seconds: float


class _Search:
    def __init__(
        self, generator: NextStateGenerator, initial: Array, shares: int, pool: Pool, monitor: RunMonitor
    ) -> None:
        self._generator, self._initial, self._pool, self._monitor = generator, initial, pool, monitor
        self.held = [0] * shares
        self._candidates: list[list[Array]] = [[] for _ in range(shares)]
        self._lost: set[int] = set()
        self._offer(initial)

    def _offer(self, keys: Array) -> None:
        for candidates, indices in zip(self._candidates, indices_by_partition(keys, len(self.held)), strict=True):
            candidates.append(keys[indices])

    def note(self, share: int, had: int, has: int) -> None:
        if had != self.held[share]:
            self._lost.add(share)
        self.held[share] = has

    def _run(self, method: str, tasks: list[Task]) -> None:
        layer: BfsLayer
        for layer in self._pool.run("shard", method, tasks):
            self.note(layer.share, layer.had, layer.has)
            for candidates, keys in zip(self._candidates, layer.successors, strict=True):
                candidates.append(keys)

    def _look_ahead(self) -> None:
        graph = Graph(self._generator, np.concatenate([keys for pieces in self._candidates for keys in pieces]))
        graph.expand_breadth_first(_LOOK_AHEAD, self._monitor.poll)
        self._offer(graph.keys[1:])

    def finish(self, max_states: int | None) -> None:
        shares = len(self.held)
        while True:
            while self._lost:
                lost, self._lost = sorted(self._lost), set()
                self._offer(self._initial)
                self._run("repeat", [Task((p, shares, lost), p) for p in range(shares)])
            waiting = sum(len(keys) for pieces in self._candidates for keys in pieces)
            if not waiting:
                return
            if waiting < _NARROW_LAYER:
                self._look_ahead()
            offered, self._candidates = self._candidates, [[] for _ in range(shares)]
            self._run("advance", [Task((p, shares, np.concatenate(offered[p])), p) for p in range(shares)])
            self._monitor.poll_explored(sum(self.held))
            if max_states and sum(self.held) > max_states:
                raise Stop("state limit")


def _search_and_write(
    search: _Search, destination: Destination, partitions: int, max_states: int | None, pool: Pool, monitor: RunMonitor
) -> list[Part]:
    parts: dict[int, Part] = {}
    shares = len(search.held)
    while missing := [partition for partition in range(partitions) if partition not in parts]:
        monitor.enter("exploring")
        search.finish(max_states)
        monitor.enter("storing")
        tasks = [Task((destination, p % shares, p, partitions), p % shares) for p in missing]
        complete = list(search.held)
        for partition, held, written in pool.run("shard", "write_held", tasks):
            search.note(partition % shares, held, held)
            if held == complete[partition % shares]:
                [parts[partition]] = finish_writing(destination.location, [written])
            monitor.poll(len(parts) / partitions)
    return [parts[partition] for partition in sorted(parts)]


def _share_count(partitions: int, workers: int) -> int:
    """Enough to keep the workers busy. A layer sends a message from each share to each other, so no more."""
    enough = min(partitions, TASKS_PER_WORKER * workers)
    return next(count for count in range(enough, partitions + 1) if partitions % count == 0)


def build(
    model: Model | PathLike,
    out: PathLike,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    partitions: int = PARTITIONS,
    max_states: int | None = None,
    **options: Unpack[JobKeywords],
) -> Built:
    """Explores the whole model into a store. Raises StoppedError at a limit.

    Args:
        model: A Model, or anything that `load` reads.
        constants, properties: As for `load`.
        out: A new folder or an s3:// URI.
        partitions: How many tables the states are spread over, and so the most shards that can share the work.
        max_states: Stop beyond this many states.
        options: workers, address, threads, time_limit, memory_limit and progress, as for `check`.

    >>> subreach.build("polling", "polling-store", constants={"capacity": 2}).states
    945
    """
    require_count("the state limit", max_states, 1)
    require_count("partitions", partitions or 0, 1)
    if partitions > _MOST_PARTITIONS:
        raise InputError(f"a store has at most {_MOST_PARTITIONS} partitions")
    settings, location = from_keywords(JobOptions, options), Location.of(out)
    monitor = settings.new_monitor()
    loaded = load_definition(model, constants, properties)
    labels = own_labels(loaded)
    try:
        with monitor.running(), ExitStack() as stack:
            writer = stack.enter_context(
                open_store(location, "model", {"model": loaded.fingerprint}, partitions, False)
            )
            generator = NextStateGenerator(compile_model(loaded, FALSE, TRUE, list(labels.values())))
            pool = stack.enter_context(open_pool(generator, settings, monitor, "shard", partitions=partitions))
            search = _Search(generator, loaded.initial, _share_count(partitions, pool.workers), pool, monitor)
            destination = Destination(location, writer.manifest.token, list(labels))
            parts = _search_and_write(search, destination, partitions, max_states, pool, monitor)
            source = generator.program.source
            writer.commit(parts, vocabulary(loaded, source.action_names, source.widest_state))
    except Stop as stop:
        raise StoppedError(stop.reason, location.name) from None
    states, transitions, size = (
        sum(getattr(part, what) for part in parts) for what in ("states", "transitions", "size")
    )
    return Built(location.name, states, transitions, size, monitor.seconds)
