"""The actors of one job: at most one of each role per CPU, pinned to their node, and replaced when they fail."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from subreach.distrib.pool import Role
from subreach.model.generator.program import Program
from subreach.runtime.errors import ResourceError

from .actors import SubreachBlock, SubreachSampler, SubreachShard
from .session import is_private, worker_environment

_STARTS_PER_NODE = 6
_CLASSES = {"sampler": SubreachSampler, "shard": SubreachShard, "block": SubreachBlock}
_OPTIONS: dict[Role, dict[str, int]] = {
    "sampler": {"num_cpus": 1},
    "shard": {"num_cpus": 0},
    "block": {"num_cpus": 1, "max_concurrency": 2},
}


@dataclass(eq=False)
class Actor:
    role: Role
    node: str
    handle: Any
    ready: bool = False
    tasks: int = 0


def _version_reader() -> Callable[[], str | None]:
    """A nested function travels whole, so it runs whatever a node has installed."""

    def installed_version() -> str | None:
        from importlib import metadata

        try:
            return metadata.version("subreach")
        except metadata.PackageNotFoundError:
            return None

    return installed_version


def last_line(error: BaseException) -> str:
    is_memory = isinstance(error, ray.exceptions.OutOfMemoryError)
    return (
        "Ray ended a worker because its node is short of memory" if is_memory else str(error).strip().splitlines()[-1]
    )


class Staff:
    def __init__(self, program: Program | None, most_workers: int | None, most_shards: int) -> None:
        self._program, self._program_ref = program, ray.put(program)
        self._most: dict[Role, int] = dict.fromkeys(("sampler", "block"), most_workers or 1 << 30)
        self._most["shard"] = min(most_shards, most_workers or most_shards)
        self._classes = {role: ray.remote(host) for role, host in _CLASSES.items()}
        self.roles: set[Role] = set()
        self.actors: list[Actor] = []
        self.pending: dict[Any, Actor | dict[str, Any]] = {}  # starts, and the version checks of nodes
        self._verified: dict[str, bool] = {}
        self._failed_starts: Counter[str] = Counter()
        self.last_failure = "no node has a free CPU"
        self.refreshed = 0.0

    @cached_property
    def _portable_ref(self) -> Any:
        assert self._program
        return ray.put(self._program.portable())

    def of(self, role: Role) -> list[Actor]:
        return [actor for actor in self.actors if actor.role == role]

    def ready(self, role: Role) -> list[Actor]:
        return [actor for actor in self.of(role) if actor.ready and self._verified[actor.node]]

    def refresh(self) -> None:
        """Starts, in the background, the actors that the nodes have room for."""
        self.refreshed = time.monotonic()
        alive = (node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU", 0) >= 1)
        nodes = {node["NodeID"]: node for node in alive if self._failed_starts[node["NodeID"]] < _STARTS_PER_NODE}
        for role in sorted(self.roles):
            present = Counter(actor.node for actor in self.of(role))
            vacant = sorted(
                (slot, name)
                for name, node in nodes.items()
                for slot in range(present[name], int(node["Resources"]["CPU"]))
            )
            for _, name in vacant[: max(0, self._most[role] - present.total())]:
                place = NodeAffinitySchedulingStrategy(name, soft=False)
                if name not in self._verified:
                    self._verified[name] = is_private()
                    if not is_private():
                        check = ray.remote(_version_reader()).options(num_cpus=0, scheduling_strategy=place)
                        self.pending[check.remote()] = nodes[name]
                handle = self._classes[role].options(**_OPTIONS[role], scheduling_strategy=place).remote()
                self.actors.append(Actor(role, name, handle))
                self._start(self.actors[-1], self._program_ref)

    def _start(self, actor: Actor, program_ref: Any) -> None:
        self.pending[actor.handle.start.remote(program_ref, worker_environment)] = actor

    def remove(self, actor: Actor, error: Exception | None = None) -> None:
        self.last_failure = last_line(error) if error else self.last_failure
        if actor in self.actors:
            self.actors.remove(actor)
            self.pending = {ref: waiting for ref, waiting in self.pending.items() if waiting is not actor}
            ray.kill(actor.handle)

    def release(self, role: Role) -> None:
        self.roles.discard(role)
        for actor in self.of(role):
            self.remove(actor)

    def _verify(self, node: dict[str, Any], ref: Any) -> None:
        try:
            theirs, ours = ray.get(ref), metadata.version("subreach")
        except ray.exceptions.RayError:  # the node is lost, and its actors with it; or it is asked again
            for actor in [actor for actor in self.actors if actor.node == node["NodeID"]]:
                self.remove(actor)
            self._failed_starts[node["NodeID"]] += 1
            del self._verified[node["NodeID"]]
            return
        if theirs != ours:
            found = f"has subreach {theirs}" if theirs else "has no subreach installed"
            raise ResourceError(
                f"node {node['NodeManagerHostname']} ({node['NodeManagerAddress']}) {found}, but this is {ours}"
            )
        self._verified[node["NodeID"]] = True

    def finish(self, ref: Any) -> None:
        """Takes in one of the `pending` answers."""
        waiting = self.pending.pop(ref, None)
        if isinstance(waiting, dict):
            self._verify(waiting, ref)
        elif waiting:
            try:
                waiting.ready = ray.get(ref)
            except ray.exceptions.RayError as error:
                self._failed_starts[waiting.node] += 1
                self.remove(waiting, error)
            else:
                if not waiting.ready:
                    self._start(waiting, self._portable_ref)
