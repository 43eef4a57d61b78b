"""`build`: the whole reachable model as partitioned Arrow tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from subreach.distrib.checkpoint import lease_waiter
from subreach.distrib.pool import Pool, Task
from subreach.distrib.search import Search
from subreach.distrib.shard import Destination
from subreach.distrib.workers import PARTITIONS, finish_writing, open_pool
from subreach.model.definition import Model, ModelDefinition
from subreach.model.generator.keys import indices_by_partition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.expressions import FALSE, TRUE, Expr
from subreach.runtime.cancellation import Stop, poll
from subreach.runtime.errors import InputError, StoppedError
from subreach.runtime.monitor import RunMonitor
from subreach.storage.loading import PathLike, load_definition
from subreach.storage.location import Location
from subreach.storage.manifest import Part
from subreach.storage.stored_model import readable, vocabulary
from subreach.storage.tables import encode_keys, read_keys
from subreach.storage.writer import StoreWriter, open_store

from .explaining import showing_the_way
from .options import JobKeywords, JobOptions, from_keywords, load_within_limits, require_count

_MOST_PARTITIONS = 4096
_MOST_SHARES = 256


@dataclass(frozen=True)
class Built:
    """What `build` stored: its name, its counts of states and transitions, its size, and the time taken."""

    store: str
    states: int
    transitions: int
    bytes: int
    seconds: float


class _Build:
    """Searches the model, saves its progress on the way, and writes the tables."""

    def __init__(self, search: Search, writer: StoreWriter, pool: Pool, monitor: RunMonitor) -> None:
        self._search = search
        self._writer = writer
        self._pool = pool
        self._monitor = monitor

    def resume(self, words: int) -> None:
        """Starts from the keys that an earlier build has saved. Each has this many words."""
        self._monitor.enter("resuming")
        keys = np.concatenate([read_keys(self._writer.location, part, words) for part in self._writer.manifest.parts])
        by_share = indices_by_partition(keys, self._search.shares)
        self._search.resume({share: keys[positions] for share, positions in enumerate(by_share)})

    def _save_keys(self) -> None:
        """Commits the keys found so far, for a later build to go on from."""
        stem = f"search-{len(self._writer.manifest.parts):05}"
        parts = []
        for share, keys in self._search.unsaved_keys():
            part, content = encode_keys(self._writer.part_name(share, stem), keys)
            self._writer.location.write(part.name, content)
            parts.append(part)
        self._writer.commit(parts, content={})

    def _write_tables(self, partitions: Sequence[int], destination: Destination) -> Iterator[tuple[int, Part | None]]:
        """Lets the shards write these partitions. One whose share has been lost meanwhile comes with None."""
        count = self._writer.manifest.partitions
        tasks = []
        for partition in partitions:
            share = partition % self._search.shares
            name = self._writer.part_name(partition, "states")
            tasks.append(Task((destination, name, share, partition, count), partition=share))
        full_sizes = list(self._search.held)
        for partition, size, written in self._pool.run("shard", "write_held", tasks):
            share = partition % self._search.shares
            self._search.note_size(share, before=size, now=size)
            if size == full_sizes[share]:
                [part] = finish_writing(destination.location, [written])
                yield partition, part
            else:
                yield partition, None

    def search_and_write(self, destination: Destination, max_states: int | None) -> list[Part]:
        """Returns the table of each partition. If a shard is lost while they are written, the search refills it."""
        count = self._writer.manifest.partitions
        parts: dict[int, Part] = {}
        while len(parts) < count:
            self._monitor.enter("exploring")
            self._search.finish(max_states, self._save_keys)
            self._monitor.enter("storing")
            missing = [partition for partition in range(count) if partition not in parts]
            for partition, part in self._write_tables(missing, destination):
                if part:
                    parts[partition] = part
                poll(done=len(parts) / count)
        return [parts[partition] for partition in range(count)]


def _share_count(partitions: int) -> int:
    """Picks the number of shares, which divides that of the partitions.

    Many are of use to workers that join later, but a layer sends a message from each share to each.
    """
    return max(count for count in range(1, _MOST_SHARES + 1) if partitions % count == 0)


def _storable_labels(model: ModelDefinition) -> dict[str, Expr]:
    """Gives the labels that get a column. The tables show "init" and "deadlock" in other ways."""
    return readable({name: label for name, label in model.scope.labels.items() if name not in ("init", "deadlock")})


def _build_into(
    writer: StoreWriter, model: ModelDefinition, max_states: int | None, options: JobOptions, monitor: RunMonitor
) -> list[Part]:
    """Explores the model into an open store, commits it, and returns its tables."""
    labels = _storable_labels(model)
    rewards = readable(model.scope.rewards)
    partitions = writer.manifest.partitions
    generator = NextStateGenerator(compile_model(model, FALSE, TRUE, list(labels.values())))
    with open_pool(generator, options, monitor, "shard", partitions=partitions) as pool:
        search = Search(generator, model.initial, _share_count(partitions), pool)
        job = _Build(search, writer, pool, monitor)
        if writer.manifest.parts:
            job.resume(generator.words)
        stored_rewards = (model.portable(), list(rewards.values())) if rewards else None
        destination = Destination(writer.location, writer.manifest.token, list(labels), stored_rewards)
        parts = job.search_and_write(destination, max_states)
        source = generator.program.source
        writer.replace(parts, vocabulary(model, source.action_names, source.widest_state, rewards))
    return parts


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

    A build of the same model that did not finish is continued.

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
    require_count("the state limit", max_states, least=1)
    require_count("partitions", partitions or 0, least=1)  # None is refused too
    if partitions > _MOST_PARTITIONS:
        raise InputError(f"a store has at most {_MOST_PARTITIONS} partitions")
    settings = from_keywords(JobOptions, options)
    location = Location.of(out)
    monitor = settings.new_monitor()
    loaded = load_within_limits(monitor, location.name, lambda: load_definition(model, constants, properties))
    try:
        with showing_the_way(loaded, None, monitor), monitor.running():
            fingerprints = {"model": loaded.fingerprint}
            wait = lease_waiter(monitor)
            with open_store(location, "model", fingerprints, partitions, resume=False, wait=wait) as writer:
                parts = _build_into(writer, loaded, max_states, settings, monitor)
    except Stop as stop:
        raise StoppedError(stop.reason, location.name) from None
    return Built(
        store=location.name,
        states=sum(part.states for part in parts),
        transitions=sum(part.transitions for part in parts),
        bytes=sum(part.size for part in parts),
        seconds=monitor.seconds,
    )
