"""What runs inside a Ray actor."""

import os
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ray

from subreach.distrib.block import Block
from subreach.distrib.pool import Role
from subreach.distrib.sampler import Sampler
from subreach.distrib.shard import Shard
from subreach.explore.keyset import KeyIndex, KeySet
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import Program
from subreach.runtime.cancellation import Stop, cancelled_by
from subreach.runtime.errors import SubreachError
from subreach.runtime.machine import keep_freed_memory
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.peers import Peers
from subreach.storage.stored_model import StoredTable

# Ray sends a smaller argument with its call. A larger one takes a slow detour through both nodes' object stores.
INLINE_BYTES = 96_000
MOST_BYTES_IN_PIECES = 2_000_000  # from here on the detour is as fast


def in_pieces(message: Any) -> list[bytes]:
    """Pickles a message, and cuts it into pieces that are each small enough to go with a call."""
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return [content[at : at + INLINE_BYTES] for at in range(0, len(content), INLINE_BYTES)]


def _from_pieces(pieces: Iterable[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))


@dataclass(frozen=True)
class GrowingIndex:
    """Stands for a graph's index: its keys after the root's, in pieces that are published once each."""

    pieces: Sequence[Any]


class Host:
    """Holds one worker of each role, and calls their methods.

    The coordinator has one too, for the tasks that no actor takes.
    """

    def node(self) -> str:
        """Tells where Ray has placed this actor."""
        return str(ray.get_runtime_context().get_node_id())

    def start(self, program: Program | None, environment: Mapping[str, str]) -> bool:
        """Loads the model. Returns False if it lies in a store that this machine cannot see."""
        os.environ.update(environment)
        if program and isinstance(program.source, StoredTable) and not program.source.is_visible():
            return False
        if program:
            self.use(NextStateGenerator(program))
        return True

    def use(self, generator: NextStateGenerator) -> None:
        """Makes the workers for this model."""
        self._workers: dict[Role, Any] = {
            "sampler": Sampler(generator),
            "shard": Shard(generator),
            "block": Block(generator),
        }
        self._known = KeySet(generator.words, reserved=1)  # a copy of the graph's index, with a place for the root
        self._known_pieces = 0

    def _index(self, growing: GrowingIndex) -> KeyIndex:
        """Fetches the pieces that this actor lacks, and returns the index that they complete."""
        for piece in growing.pieces[self._known_pieces :]:
            self._known.add(ray.get(piece))
            self._known_pieces += 1
        return self._known.index

    def call(self, role: Role, method: str | Callable[..., Any], *args: Any) -> Any:
        """Calls the named method of a worker, or else the given function.

        An error that is the user's to hear about, and no fault of this actor, is returned and not raised.
        """
        try:
            function = getattr(self._workers[role], method) if isinstance(method, str) else method
            arguments = [self._index(arg) if isinstance(arg, GrowingIndex) else arg for arg in args]
            return function(*arguments)
        except (SubreachError, Stop) as error:
            return error.with_traceback(None)
        except MemoryError:
            return Stop("memory limit")

    def call_in_pieces(self, *pieces: bytes) -> Any:
        return self.call(*_from_pieces(pieces))


class SubreachSampler(Host):
    """A sampler's actor. Each role has a class, since Ray shows that name in the list of processes."""


class SubreachShard(Host):
    """A shard's actor."""


class SubreachBlock(Host):
    """A block's actor. It reaches the other blocks by Flight, and not through Ray.

    If a message cannot arrive, the sender's call fails, and the coordinator ends all blocks, among them the one that
    waits for it.
    """

    def __init__(self) -> None:
        from subreach.distrib.flight import FlightPost, MailServer

        self._server = MailServer(ray.util.get_node_ip_address())
        self._post: FlightPost | None = None
        self._monitor = RunMonitor(time_limit=None, memory_limit=None, progress=None)
        self._monitor.beside_ray = True

    def address(self) -> str:
        return self._server.address

    def connect(self, number: int, addresses: Sequence[str], secret: str, memory_limit: float | None) -> None:
        """Makes this actor block `number` of a new team."""
        from subreach.distrib.flight import FlightPost

        if self._post:
            self._post.close()
        self._post = FlightPost(number, addresses, secret)
        self.peers = Peers(number, len(addresses), self._server.mailbox_for(secret), self._post)
        self._workers["block"].peers = self.peers
        self._monitor.memory_limit = memory_limit

    def call(self, role: Role, method: str | Callable[..., Any], *args: Any) -> Any:
        keep_freed_memory()  # for the messages of each step; assembling turns it off
        with cancelled_by(self._monitor):
            result = super().call(role, method, *args)
        self.peers.finish()
        return result
