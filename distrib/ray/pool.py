"""The workers as Ray actors.

The tasks of an actor that fails are run again. They give the same results, so a loss costs only time. Where no actor
can be had, a task runs in this process. Samplers that have nothing to do give their CPUs back to a shared cluster.
"""

import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import ray

from subreach.distrib.pool import POLL_SECONDS, TASKS_PER_WORKER, BlocksLostError, Role, Task
from subreach.explore.keyset import KeyIndex
from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.cancellation import Stop
from subreach.runtime.errors import ResourceError, SubreachError
from subreach.runtime.monitor import RunMonitor

from .actor_manager import START_SECONDS, Actor, ActorManager
from .actors import INLINE_BYTES, MOST_BYTES_IN_PIECES, GrowingIndex, Host, in_pieces
from .session import is_private

_ATTEMPTS = 3  # of a task on actors, before it runs here
_LONGEST_WAIT_SECONDS = 300  # for a block, which this process cannot stand in for
_REFRESH_SECONDS = 1.0  # between two looks for nodes that have joined or left
_IDLE_SECONDS = 3.0  # without sampling, after which the samplers are ended


@dataclass
class _PendingTask:
    task: Task
    failures: int = 0


@dataclass
class _Run:
    """The state of one call of `RayPool.run`."""

    role: Role  # of the worker whose method is called
    method: str | Callable[..., Any]
    undrawn: Iterator[Task]
    waiting: deque[_PendingTask] = field(default_factory=deque)
    running: dict[Any, tuple[Actor, _PendingTask]] = field(default_factory=dict)  # by the reference to the result


def _raise_if_error(result: Any) -> Any:
    """Raises an error that a worker has returned, and passes any other result on."""
    if isinstance(result, SubreachError | Stop):
        raise result
    return result


def _send(actor: Actor, *call: Any) -> Any:
    """Starts a call on an actor, and returns the reference to its result. Arrays of middling size go in pieces."""
    is_plain_data = all(isinstance(argument, str | int | np.ndarray) for argument in call)
    if is_plain_data:
        size = sum(argument.nbytes for argument in call if isinstance(argument, np.ndarray))
        if INLINE_BYTES < size < MOST_BYTES_IN_PIECES:
            return actor.handle.call_in_pieces.remote(*in_pieces(call))
    return actor.handle.call.remote(*call)


class RayPool:
    """The `Cluster` of one job on Ray. The protocols in `distrib.pool` say what its methods do.

    It polls its monitor directly, since it also serves outside `monitor.running()`, as for a curve after the run.
    """

    def __init__(
        self, generator: NextStateGenerator | None, most_workers: int | None, most_shards: int, monitor: RunMonitor
    ) -> None:
        self._monitor = monitor
        self._manager = ActorManager(generator.program if generator else None, most_workers, most_shards)
        self._local_host = Host()
        if generator:
            self._local_host.use(generator)
        self._owners: dict[int, Actor | None] = {}  # by partition; None is this process
        self._awaited_until: dict[Role, float] = {}  # how long tasks wait for actors that are starting
        self._index: KeyIndex | None = None  # as last published
        self._index_pieces: list[Any] = []
        self._published_keys = 1  # the root has a place in an index, but is no state
        self._blocks: list[Actor] = []
        self._idle_since: float | None = time.monotonic()  # of the samplers; None while they work
        monitor.beside_ray = True
        monitor.housekeeping = self._release_idle_samplers

    @property
    def workers(self) -> int:
        return max([1, *(len(self._manager.active(role)) for role in self._manager.roles)])

    @property
    def memory(self) -> float:
        resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        return float(sum(of_node.get("memory", 0) for of_node in resources if of_node.get("CPU")))

    @property
    def cpus(self) -> int:
        self._refresh_if_due()
        return self._manager.cpus

    def start_actors(self, *roles: Role) -> None:
        """Starts actors in the background. Tasks wait only for the first start, and only if there is a CPU for it."""
        for role in roles:
            self._awaited_until.setdefault(role, time.monotonic() + START_SECONDS)
        self._manager.roles.update(roles)
        self._manager.refresh()

    def _refresh_if_due(self) -> None:
        if time.monotonic() - self._manager.refreshed_at > _REFRESH_SECONDS:
            self._manager.refresh()

    def _release_idle_samplers(self) -> None:
        if self._idle_since and time.monotonic() > self._idle_since + _IDLE_SECONDS and not is_private():
            self._manager.release("sampler")

    def publish(self, value: Any) -> Any:
        return ray.put(value)

    def publish_index(self, index: KeyIndex) -> Any:
        size = int(index.size[0])
        if size <= 1:
            return index
        if size > self._published_keys:
            self._index_pieces.append(ray.put(index.keys[self._published_keys : size]))
        self._index = index
        self._published_keys = size
        return GrowingIndex(list(self._index_pieces))

    def _with_fewest_partitions(self, shards: Sequence[Actor]) -> Actor | None:
        owned = Counter(self._owners.values())
        return min(shards, key=lambda shard: owned[shard], default=None)

    def spread_partitions(self) -> None:
        self._manager.refresh()
        self._wait([], seconds=0)
        self._owners.clear()  # a shard keeps nothing of them

    def _candidates(self, pending: _PendingTask, role: Role) -> list[Actor]:
        """Lists the actors that a task may go to.

        At first those that are starting count too, or the first to be ready would get every partition.
        """
        if pending.failures >= _ATTEMPTS:
            return []
        if time.monotonic() < self._awaited_until[role]:
            return self._manager.active(role)
        return self._manager.ready(role)

    def _actor_for(self, pending: _PendingTask, role: Role) -> Actor | None:
        """Picks the actor for a task, which may still be starting. None is this process."""
        candidates = self._candidates(pending, role)
        partition = pending.task.partition
        if partition is None:
            if not candidates:
                return None
            return min(self._manager.ready(role) or candidates, key=lambda actor: actor.tasks)
        has_owner = partition in self._owners and self._owners[partition] in (None, *candidates)
        if not has_owner:
            self._owners.pop(partition, None)
            self._owners[partition] = self._with_fewest_partitions(candidates)
        return self._owners[partition]

    def _local_value(self, argument: Any) -> Any:
        """Gives the value that a published argument stands for."""
        if isinstance(argument, GrowingIndex):
            return self._index
        if isinstance(argument, ray.ObjectRef):
            return ray.get(argument)
        return argument

    def _run_locally(self, run: _Run, task: Task) -> Any:
        arguments = [self._local_value(argument) for argument in task.args]
        return _raise_if_error(self._local_host.call(run.role, run.method, *arguments))

    def _dispatch(self, run: _Run) -> Iterator[Any]:
        """Draws tasks until the actors have enough, and sends them off. Gives the results of those that run locally."""
        ready = self._manager.ready(run.role)
        capacity = max(1, TASKS_PER_WORKER * len(ready))
        room = max(0, capacity - len(run.waiting) - len(run.running))
        for task in islice(run.undrawn, room):
            run.waiting.append(_PendingTask(task))
        for _ in range(len(run.waiting)):
            pending = run.waiting.popleft()
            actor = self._actor_for(pending, run.role)
            if actor is None:
                if not ready:
                    self._monitor.remark(f"working in this process: {self._manager.last_failure}")
                yield self._run_locally(run, pending.task)
            elif actor in ready:
                actor.tasks += 1
                ref = _send(actor, run.role, run.method, *pending.task.args)
                run.running[ref] = (actor, pending)
            else:
                run.waiting.append(pending)

    def _wait(self, refs: Sequence[Any], seconds: float) -> list[Any]:
        """Waits for any of `refs`, and returns all that are done. Actors that have started are taken in meanwhile."""
        awaited = [*self._manager.pending, *refs]
        if not awaited:
            time.sleep(seconds)
            return []
        first, _ = ray.wait(awaited, timeout=seconds, fetch_local=False)
        if not first:
            return []
        done, _ = ray.wait(awaited, num_returns=len(awaited), timeout=0, fetch_local=False)
        for ref in done:
            self._manager.finish(ref)
        return [ref for ref in done if ref in refs]

    def _collect(self, run: _Run, ref: Any) -> Iterator[Any]:
        """Gives the result of a task that has ended. If its actor has failed, the task waits for another instead."""
        actor, pending = run.running.pop(ref)
        actor.tasks -= 1
        try:
            result = ray.get(ref)
        except ray.exceptions.RayError as error:
            self._manager.remove(actor, error)
            pending.failures += 1
            run.waiting.append(pending)
            self._awaited_until[actor.role] = time.monotonic() + START_SECONDS
            self._manager.refresh()
        else:
            yield _raise_if_error(result)

    def run(self, role: Role, method: str | Callable[..., Any], tasks: Iterable[Task]) -> Iterator[Any]:
        run = _Run(role, method, iter(tasks))
        if role not in self._manager.roles:
            self.start_actors(role)
        if role == "sampler":
            self._idle_since = None
        try:
            while True:
                self._monitor.poll()
                has_run_locally = False
                for result in self._dispatch(run):
                    has_run_locally = True
                    yield result
                if not (run.running or run.waiting or has_run_locally):
                    return
                self._refresh_if_due()
                is_stalled = run.waiting and not run.running
                with self._monitor.waiting_for("workers to start" if is_stalled else None):
                    done = self._wait(list(run.running), seconds=0 if has_run_locally else POLL_SECONDS)
                for ref in done:
                    yield from self._collect(run, ref)
        finally:
            if self._idle_since is None:
                self._idle_since = time.monotonic()

    def _wait_for_blocks(self, *, needs_one: bool) -> list[Actor]:
        """Returns the blocks once all that are starting are ready, or once the others take too long."""
        self._manager.release("sampler")
        self._manager.release("shard")
        self.start_actors("block")
        started = time.monotonic()
        while True:
            self._monitor.poll()
            waited = time.monotonic() - started
            ready = self._manager.ready("block")
            are_all_there = len(ready) == len(self._manager.active("block")) or waited > START_SECONDS
            if are_all_there and (ready or not needs_one):
                return ready
            if waited > _LONGEST_WAIT_SECONDS:
                cause = self._manager.last_failure
                raise ResourceError(f"no worker has been available for {_LONGEST_WAIT_SECONDS} s: {cause}")
            self._refresh_if_due()
            with self._monitor.waiting_for("workers to start"):
                self._wait([], seconds=POLL_SECONDS)

    def can_start_blocks(self) -> bool:
        if self._wait_for_blocks(needs_one=False):
            return True
        self._manager.release("block")
        self._monitor.remark(f"working in this process: {self._manager.last_failure}")
        return False

    def gather_blocks(self) -> int:
        self._blocks = self._wait_for_blocks(needs_one=True)
        handles = [block.handle for block in self._blocks]
        addresses = self._results_of_blocks([handle.address.remote() for handle in handles])
        secret = secrets.token_hex(32)
        limit = self._monitor.memory_limit
        self._results_of_blocks(
            [handle.connect.remote(number, addresses, secret, limit) for number, handle in enumerate(handles)]
        )
        return len(handles)

    def has_new_blocks(self) -> bool:
        self._refresh_if_due()
        self._wait([], seconds=0)
        return any(block not in self._blocks for block in self._manager.ready("block"))

    def _results_of_blocks(self, refs: list[Any]) -> list[Any]:
        """Waits for one call on each block. If any fails, ends all blocks and raises BlocksLostError."""
        results: dict[Any, Any] = {}
        try:
            while len(results) < len(refs):
                self._monitor.poll()
                unfinished = [ref for ref in refs if ref not in results]
                for ref in self._wait(unfinished, seconds=POLL_SECONDS):
                    results[ref] = _raise_if_error(ray.get(ref))
        except ray.exceptions.RayError as error:
            for block in self._blocks:  # the others would wait for it for ever
                self._manager.remove(block, error)
            if isinstance(error, ray.exceptions.OutOfMemoryError):
                raise Stop("memory limit") from None
            raise BlocksLostError(self._manager.last_failure) from None
        return [results[ref] for ref in refs]

    def on_blocks(self, method: str, tasks: Sequence[Task]) -> list[Any]:
        pairs = zip(self._blocks, tasks, strict=True)
        return self._results_of_blocks([block.handle.call.remote("block", method, *task.args) for block, task in pairs])

    def close(self) -> None:
        self._monitor.housekeeping = None
        for role in list(self._manager.roles):
            self._manager.release(role)
