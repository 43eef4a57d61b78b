"""Samplers and shards as Ray actors: one of each per CPU, pinned to their node.

An actor that fails in any way is ended and replaced, and its tasks are run again. They give the same results, so a
loss costs only time.
"""

import os
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from subreach.distrib.pool import POLL_SECONDS, TASKS_PER_WORKER, Role, Task
from subreach.distrib.sampler import Sampler
from subreach.distrib.shard import Shard
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import Program
from subreach.runtime.errors import ResourceError, SubreachError
from subreach.storage.stored_model import StoredTable

from .session import worker_environment

_ATTEMPTS = 6  # per task
_LONGEST_WAIT_SECONDS = 300  # without any worker
_REFRESH_SECONDS = 1.0


class _Host:
    """What runs inside an actor."""

    worker_class: type[Sampler] | type[Shard]

    def start(self, program: Program, environment: Mapping[str, str]) -> bool:
        """False if the model lies in a store that this machine cannot see."""
        os.environ.update(environment)
        if isinstance(program.source, StoredTable) and not program.source.is_visible():
            return False
        self._worker = self.worker_class(NextStateGenerator(program))
        return True

    def call(self, method: str, *args: Any) -> Any:
        try:
            return getattr(self._worker, method)(*args)
        except SubreachError as error:
            return error  # the user's to hear about, and no fault of this actor


class SubreachSampler(_Host):
    worker_class = Sampler


class SubreachShard(_Host):
    worker_class = Shard


@dataclass(eq=False)
class _Actor:
    role: Role
    node: str
    handle: Any
    ready: bool = False
    tasks: int = 0


@dataclass
class _Job:
    task: Task
    attempts: int = 0


@dataclass
class _Run:
    role: Role
    method: str
    fresh: Iterator[Task]
    waiting: deque[_Job] = field(default_factory=deque)
    running: dict[Any, tuple[_Actor, _Job]] = field(default_factory=dict)


class RayPool:
    def __init__(self, program: Program, most_workers: int | None, most_shards: int, poll: Callable[[], None]) -> None:
        self._program, self._poll = program, poll
        self._program_ref = ray.put(program)
        self._most = {"sampler": most_workers or 1 << 30, "shard": min(most_shards, most_workers or most_shards)}
        self._classes = {"sampler": ray.remote(SubreachSampler), "shard": ray.remote(SubreachShard)}
        self._roles: set[Role] = set()
        self._actors: list[_Actor] = []
        self._starting: dict[Any, _Actor] = {}
        self._owners: dict[int, _Actor] = {}
        self._failed_starts: Counter[str] = Counter()
        self._last_failure = "no node has a free CPU"
        self._refreshed = 0.0

    @cached_property
    def _portable_ref(self) -> Any:
        return ray.put(self._program.portable())

    @property
    def workers(self) -> int:
        return max(1, *Counter(actor.role for actor in self._actors).values(), 0)

    def start_actors(self, *roles: Role) -> None:
        """Starts these actors in the background."""
        self._roles.update(roles)
        self.refresh()

    def refresh(self) -> None:
        self._refreshed = time.monotonic()
        nodes = [node for node in ray.nodes() if node["Alive"] and self._failed_starts[node["NodeID"]] < _ATTEMPTS]
        cpus = {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in nodes}
        for role in sorted(self._roles):
            present = Counter(actor.node for actor in self._actors if actor.role == role)
            vacant = sorted((slot, node) for node, count in cpus.items() for slot in range(present[node], count))
            for _, node in vacant[: max(0, self._most[role] - present.total())]:
                place = NodeAffinitySchedulingStrategy(node, soft=False)
                handle = (
                    self._classes[role].options(num_cpus=int(role == "sampler"), scheduling_strategy=place).remote()
                )
                self._actors.append(_Actor(role, node, handle))
                self._start(self._actors[-1], self._program_ref)

    def _start(self, actor: _Actor, program_ref: Any) -> None:
        self._starting[actor.handle.start.remote(program_ref, worker_environment)] = actor

    def _remove_failed(self, actor: _Actor, error: Exception) -> None:
        self._last_failure = str(error).strip().splitlines()[-1]
        if actor in self._actors:
            self._actors.remove(actor)
            self._owners = {partition: owner for partition, owner in self._owners.items() if owner is not actor}
            ray.kill(actor.handle)

    def _finish_start(self, ref: Any) -> None:
        actor = self._starting.pop(ref)
        try:
            actor.ready = ray.get(ref)
        except ray.exceptions.RayError as error:
            self._failed_starts[actor.node] += 1
            self._remove_failed(actor, error)
            if self._failed_starts[actor.node] >= _ATTEMPTS and not any(other.ready for other in self._actors):
                raise ResourceError(
                    f"workers fail to start; is subreach installed on every node? {self._last_failure}"
                ) from None
        else:
            if not actor.ready:
                self._start(actor, self._portable_ref)

    def publish(self, value: Any) -> Any:
        return ray.put(value)

    def _owner(self, partition: int) -> _Actor | None:
        """A shard that is still starting counts too, or the first to be ready would get every partition."""
        if partition not in self._owners:
            load = Counter(self._owners.values())
            shards = [actor for actor in self._actors if actor.role == "shard"]
            if not shards:
                return None
            self._owners[partition] = min(shards, key=load.__getitem__)
        return self._owners[partition]

    def _dispatch(self, run: _Run) -> None:
        ready = [actor for actor in self._actors if actor.role == run.role and actor.ready]
        while len(run.waiting) + len(run.running) < max(1, TASKS_PER_WORKER * len(ready)) and (
            task := next(run.fresh, None)
        ):
            run.waiting.append(_Job(task))
        for _ in range(len(run.waiting)):
            job = run.waiting.popleft()
            partition = job.task.partition
            actor = min(ready, key=lambda a: a.tasks, default=None) if partition is None else self._owner(partition)
            if actor and actor.ready:
                actor.tasks += 1
                run.running[actor.handle.call.remote(run.method, *job.task.args)] = actor, job
            else:
                run.waiting.append(job)

    def _collect(self, run: _Run, ref: Any) -> Iterator[Any]:
        actor, job = run.running.pop(ref)
        actor.tasks -= 1
        try:
            result = ray.get(ref)
        except ray.exceptions.RayError as error:
            self._remove_failed(actor, error)
            job.attempts += 1
            if job.attempts == _ATTEMPTS:
                raise ResourceError(f"a task has failed on {_ATTEMPTS} workers: {self._last_failure}") from error
            run.waiting.append(job)
            self.refresh()
        else:
            if isinstance(result, SubreachError):
                raise result
            yield result

    def run(self, role: Role, method: str, tasks: Iterable[Task]) -> Iterator[Any]:
        if role not in self._roles:
            self.start_actors(role)
        run, last_busy = _Run(role, method, iter(tasks)), time.monotonic()
        while True:
            self._poll()
            self._dispatch(run)
            if not (run.running or run.waiting):
                return
            last_busy = time.monotonic() if run.running else last_busy
            if time.monotonic() - last_busy > _LONGEST_WAIT_SECONDS:
                raise ResourceError(f"no worker has been available for {_LONGEST_WAIT_SECONDS} s: {self._last_failure}")
            if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
                self.refresh()
            if not (awaited := [*self._starting, *run.running]):
                time.sleep(POLL_SECONDS)
            elif ray.wait(awaited, timeout=POLL_SECONDS)[0]:
                yield from self._collect_all(run, awaited)

    def _collect_all(self, run: _Run, awaited: list[Any]) -> Iterator[Any]:
        for ref in ray.wait(awaited, num_returns=len(awaited), timeout=0)[0]:
            if ref in self._starting:
                self._finish_start(ref)
            else:
                yield from self._collect(run, ref)

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor.handle)
