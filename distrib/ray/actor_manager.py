"""The actors of one job: started where there is room, and replaced when they fail.

Ray places the samplers and the blocks, since only it knows which CPUs other jobs hold. Those for which it has none yet
wait in its queue, where an autoscaler sees them, and leave it with the job. Shards take no CPU, and are spread over the
nodes from here.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from typing import Any, NamedTuple

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from subreach.distrib.pool import Role
from subreach.model.generator.program import Program
from subreach.runtime.errors import ResourceError

from .actors import SubreachBlock, SubreachSampler, SubreachShard
from .session import is_private, worker_environment

START_SECONDS = 20  # how long an actor with a free CPU is waited for
_STARTS_PER_NODE = 6  # after this many failed starts, a node is given up
_MOST_QUEUED = 1000  # actors that wait for a CPU
_STALE_SECONDS = 0.5  # Ray's count of free CPUs lags behind by less than this


@dataclass(eq=False)
class Actor:
    """What the coordinator knows of one Ray actor."""

    role: Role
    handle: Any
    expected_until: float  # if Ray has not placed it by then, it counts as queued
    node: str | None = None  # None until Ray has placed it
    ready: bool = False  # whether it has the model
    tasks: int = 0  # how many it was sent and has not answered

    @property
    def is_queued(self) -> bool:
        return self.node is None and time.monotonic() >= self.expected_until


class _CpuChange(NamedTuple):
    """A CPU that this job has taken or given back, which Ray's count may not show yet."""

    moment: float
    freed: int  # 1 or -1


def _version_reader() -> Callable[[], str | None]:
    """Makes a function that tells which version of subreach a node has.

    A nested function travels whole, so it runs even on a node that has none.
    """

    def installed_version() -> str | None:
        from importlib import metadata

        try:
            return metadata.version("subreach")
        except metadata.PackageNotFoundError:
            return None

    return installed_version


def _cause_of(error: BaseException) -> str:
    """Words an error of Ray's in one line."""
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "Ray ended a worker because its node is short of memory"
    return str(error).strip().splitlines()[-1]


class ActorManager:
    """Keeps actors running for each of its `roles`.

    It never waits. Its user waits for the references in `pending`, and hands each to `finish` once it is done.
    """

    def __init__(self, program: Program | None, most_workers: int | None, most_shards: int) -> None:
        self._program = program
        self._program_ref = ray.put(program)
        self._most_workers = most_workers
        self._most_shards = min(most_shards, most_workers or most_shards)
        self._classes = {
            "sampler": ray.remote(num_cpus=1)(SubreachSampler),
            "shard": ray.remote(num_cpus=0)(SubreachShard),
            "block": ray.remote(num_cpus=1)(SubreachBlock),
        }
        self.roles: set[Role] = set()
        self.actors: list[Actor] = []
        self.pending: dict[Any, Actor | str] = {}  # by reference: an actor that starts, or a node that is checked
        self._cpus: dict[str, int] = {}  # in all, of each usable node
        self._recent_changes: list[_CpuChange] = []
        self._verified: dict[str, bool] = {}  # by node: whether its version fits; False while that is being checked
        self._failed_starts: Counter[str | None] = Counter()  # by node, where that is known
        self.last_failure = "no node has a free CPU"
        self.refreshed_at = 0.0

    @cached_property
    def _portable_ref(self) -> Any:
        """The program with its tables inside, for a node that cannot see their store."""
        assert self._program
        return ray.put(self._program.portable())

    @property
    def cpus(self) -> int:
        """How many CPUs this job could have, as of the last refresh."""
        in_all = sum(self._cpus.values())
        return min(in_all, self._most_workers or in_all)

    def _all(self, role: Role) -> list[Actor]:
        return [actor for actor in self.actors if actor.role == role]

    def active(self, role: Role) -> list[Actor]:
        """Lists the actors that run or are starting, but not those that wait for a CPU."""
        return [actor for actor in self._all(role) if not actor.is_queued]

    def ready(self, role: Role) -> list[Actor]:
        """Lists the actors that can take tasks."""
        return [actor for actor in self._all(role) if actor.ready and actor.node and self._verified[actor.node]]

    def refresh(self) -> None:
        """Starts, in the background, the actors that are missing."""
        self.refreshed_at = time.monotonic()
        self._cpus = {}
        for node in ray.nodes():
            cpus = int(node["Resources"].get("CPU", 0))
            if node["Alive"] and cpus >= 1 and self._failed_starts[node["NodeID"]] < _STARTS_PER_NODE:
                self._cpus[node["NodeID"]] = cpus
        for role in sorted(self.roles - {"shard"}):
            self._add_workers(role)
        if "shard" in self.roles:
            self._add_shards()

    def _note_cpu_change(self, *, freed: int) -> None:
        self._recent_changes.append(_CpuChange(time.monotonic(), freed))

    def _free_cpus(self) -> int:
        """Estimates the free CPUs. That only decides how many actors are asked for and waited for."""
        since = time.monotonic() - _STALE_SECONDS
        self._recent_changes = [change for change in self._recent_changes if change.moment > since]
        if is_private():
            return sum(self._cpus.values())
        return int(ray.available_resources().get("CPU", 0)) + sum(change.freed for change in self._recent_changes)

    def _wanted_workers(self, role: Role, room: int) -> int:
        """Decides how many actors a role is to have, queued ones included, if `room` more can start at once."""
        startable = len(self.active(role)) + room
        if self._most_workers:
            return min(self._most_workers, startable + _MOST_QUEUED)
        # To queue for more would grow an autoscaling cluster without end. But nothing can stand in for a block.
        return max(startable, 1) if role == "block" else startable

    def _placement_options(self) -> dict[str, Any]:
        """Tells Ray to spread actors over the nodes, except those that were given up."""
        options: dict[str, Any] = {"scheduling_strategy": "SPREAD"}
        broken = [node for node, count in self._failed_starts.items() if node and count >= _STARTS_PER_NODE]
        if broken:
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(broken)})"}
        return options

    def _add_workers(self, role: Role) -> None:
        """Starts samplers or blocks, which take a CPU each."""
        if self._failed_starts[None] >= _STARTS_PER_NODE * max(1, len(self._cpus)):
            return
        vacant = sum(self._cpus.values()) - len(self.active(role))
        if vacant < 0:  # a node is lost, so some that had room on it now count as queued
            unplaced = [actor for actor in self.active(role) if actor.node is None]
            for actor in unplaced[:-vacant]:
                actor.expected_until = 0.0
        room = max(0, min(vacant, self._free_cpus()))
        missing = self._wanted_workers(role, room) - len(self._all(role))
        options = self._placement_options()
        for number in range(missing):
            actor = Actor(role, self._classes[role].options(**options).remote(), expected_until=0.0)
            if number < room:
                actor.expected_until = time.monotonic() + START_SECONDS
                self._note_cpu_change(freed=-1)
            self.actors.append(actor)
            self.pending[actor.handle.node.remote()] = actor
            self._start(actor, self._program_ref)

    def _add_shards(self) -> None:
        """Starts shards, at most one for each CPU of a node. Every node gets a first before any gets a second."""
        present = Counter(actor.node for actor in self._all("shard"))
        missing = max(0, self._most_shards - present.total())
        vacant = sorted((slot, node) for node, cpus in self._cpus.items() for slot in range(present[node], cpus))
        for _, node in vacant[:missing]:
            place = NodeAffinitySchedulingStrategy(node, soft=False)
            handle = self._classes["shard"].options(scheduling_strategy=place).remote()
            actor = Actor("shard", handle, expected_until=0.0, node=node)
            self.actors.append(actor)
            self._check_version(node)
            self._start(actor, self._program_ref)

    def _check_version(self, node: str) -> None:
        """Asks a node for its version of subreach, unless that was done or the node is this machine."""
        if node in self._verified:
            return
        self._verified[node] = is_private()
        if not is_private():
            place = NodeAffinitySchedulingStrategy(node, soft=False)
            check = ray.remote(_version_reader()).options(num_cpus=0, scheduling_strategy=place)
            self.pending[check.remote()] = node

    def _start(self, actor: Actor, program_ref: Any) -> None:
        self.pending[actor.handle.start.remote(program_ref, worker_environment)] = actor

    def remove(self, actor: Actor, error: Exception | None = None) -> None:
        """Ends an actor. `error` is what went wrong with it, if anything."""
        if error:
            self.last_failure = _cause_of(error)
        if actor in self.actors:
            self.actors.remove(actor)
            self.pending = {ref: waiting for ref, waiting in self.pending.items() if waiting is not actor}
            ray.kill(actor.handle)
            if actor.role != "shard" and not actor.is_queued:
                self._note_cpu_change(freed=1)

    def release(self, role: Role) -> None:
        """Ends all actors of a role, and starts no more."""
        self.roles.discard(role)
        for actor in reversed(self._all(role)):  # the queued ones first, or they would get the others' CPUs
            self.remove(actor)

    def _verify(self, node: str, ref: Any) -> None:
        """Takes in a node's version. Raises ResourceError if it is not ours."""
        try:
            theirs = ray.get(ref)
        except ray.exceptions.RayError:  # the node is lost, and its actors with it; or it is asked again
            for actor in [actor for actor in self.actors if actor.node == node]:
                self.remove(actor)
            self._failed_starts[node] += 1
            del self._verified[node]
            return
        ours = metadata.version("subreach")
        if theirs != ours:
            [about] = [entry for entry in ray.nodes() if entry["NodeID"] == node]
            found = f"has subreach {theirs}" if theirs else "has no subreach installed"
            raise ResourceError(
                f"node {about['NodeManagerHostname']} ({about['NodeManagerAddress']}) {found}, but this is {ours}"
            )
        self._verified[node] = True

    def _continue_start(self, actor: Actor, ref: Any) -> None:
        """Takes in one of the two answers of an actor that starts: its node, or whether it could load the model."""
        try:
            answer = ray.get(ref)
        except ray.exceptions.RayError as error:
            self._failed_starts[actor.node] += 1
            self.remove(actor, error)
            if actor.node is None:  # some node may lack this version of subreach
                for node in self._cpus:
                    self._check_version(node)
            return
        if isinstance(answer, str):
            actor.node = answer
            self._check_version(answer)
        elif answer:
            actor.ready = True
        else:
            self._start(actor, self._portable_ref)

    def finish(self, ref: Any) -> None:
        """Takes in one of the `pending` answers."""
        waiting = self.pending.pop(ref, None)
        if isinstance(waiting, str):
            self._verify(waiting, ref)
        elif waiting:
            self._continue_start(waiting, ref)
