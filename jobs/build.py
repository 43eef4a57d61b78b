"""`build`: the whole reachable model as partitioned Arrow tables."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

from subreach.distrib.checkpoint import lease_waiter
from subreach.distrib.table_writer import Destination, finish_writing
from subreach.distrib.team import Team, reading
from subreach.distrib.workers import PARTITIONS, open_blocks
from subreach.explore.graph import NEVER
from subreach.explore.parts.search import AnyOrder
from subreach.model.definition import Model, ModelDefinition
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
from subreach.storage.writer import StoreWriter, open_store

from .explaining import showing_the_way
from .options import JobKeywords, JobOptions, from_keywords, load_within_limits, require_count

_MOST_PARTITIONS = 4096
_SAVE_SECONDS = 1.0  # at least, between two saves
_SEARCH_PER_SAVE = 20  # the search gets at least this many times as long as a save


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

    def __init__(self, team: Team, writer: StoreWriter, store: Destination, monitor: RunMonitor) -> None:
        self._team = team
        self._writer = writer
        self._store = store
        self._monitor = monitor

    def resume(self) -> None:
        """Starts from the keys that an earlier build has saved."""
        self._monitor.enter("resuming")
        self._team.do(reading(self._store, self._writer.manifest.parts))

    def _save_keys(self) -> None:
        """Commits the keys found so far, for new blocks or a later build to go on from."""
        stem = f"search-{len(self._writer.manifest.parts):05}"
        self._writer.commit(self._team.save(self._writer, self._store, stem, "write_keys"), content={})
        self._team.committed(self._store, self._writer.manifest.parts)

    def search(self, max_states: int | None) -> None:
        """Searches until the blocks hold every reachable state. Raises Stop beyond `max_states`."""
        self._monitor.enter("exploring")
        search = AnyOrder(limit=max_states + 1 if max_states else NEVER)
        next_save = time.monotonic() + _SAVE_SECONDS
        while not self._team.ask(lambda team: team.search_for_a_moment(search)):
            started = time.monotonic()
            if started > next_save:
                self._save_keys()
                next_save = time.monotonic() + max(_SAVE_SECONDS, _SEARCH_PER_SAVE * (time.monotonic() - started))
        self._team.journal.append(lambda team: team.search(search))  # for blocks that are lost from here on
        if max_states and self._team.explored > max_states:
            self._save_keys()
            raise Stop("state limit")

    def write(self) -> list[Part]:
        """Returns the table of each partition. The same states always give the same files, whoever writes them."""
        self._monitor.enter("storing")
        count = self._writer.manifest.partitions

        def write_tables(team: Team) -> list[Part]:
            team.call("sort_into_partitions", count)
            tables: list[Part] = []
            for first in range(0, count, team.size):
                partitions = range(first, first + team.size)
                arguments = [(self._store, self._writer.part_name(each, "states"), each) for each in partitions]
                for written in filter(None, team.call_each("write_partition", arguments)):
                    tables += finish_writing(self._store.location, [written])
                poll(done=len(tables) / count)
            return tables

        return self._team.ask(write_tables)


def _storable_labels(model: ModelDefinition) -> dict[str, Expr]:
    """Gives the labels that get a column. The tables show "init" and "deadlock" in other ways."""
    return readable({name: label for name, label in model.scope.labels.items() if name not in ("init", "deadlock")})


def _build_into(
    writer: StoreWriter, model: ModelDefinition, max_states: int | None, options: JobOptions, monitor: RunMonitor
) -> list[Part]:
    """Explores the model into an open store, commits it, and returns its tables."""
    labels = _storable_labels(model)
    rewards = readable(model.scope.rewards)
    generator = NextStateGenerator(compile_model(model, FALSE, TRUE, list(labels.values())))
    stored_rewards = (model.portable(), list(rewards.values())) if rewards else None
    store = Destination(writer.location, writer.manifest.token, list(labels), stored_rewards)
    with open_blocks(generator, options, monitor) as blocks:
        job = _Build(Team(blocks, generator, model.initial, question=None), writer, store, monitor)
        if writer.manifest.parts:
            job.resume()
        job.search(max_states)
        parts = job.write()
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
        partitions: How many tables the states are spread over, and so the most workers that can write them at once.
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
