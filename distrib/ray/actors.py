"""What runs inside a Ray actor."""

import os
import pickle
import threading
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
from subreach.runtime.errors import SubreachError
from subreach.runtime.monitor import Stop
from subreach.storage.stored_model import StoredTable

# Ray sends a smaller argument with its call. A larger one takes a slow detour through both nodes' object stores.
INLINE_BYTES = 96_000
MOST_BYTES_IN_PIECES = 2_000_000  # from here on the detour is as fast


def in_pieces(message: Any) -> list[bytes]:
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return [content[at : at + INLINE_BYTES] for at in range(0, len(content), INLINE_BYTES)]


def _from_pieces(pieces: Iterable[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))


@dataclass(frozen=True)
class GrowingIndex:
    """Stands for a graph's index: its keys after the root's, in pieces that are published once each."""

    pieces: Sequence[Any]


class Host:
    """One worker of each role. The coordinator has one too, for the tasks that no actor takes."""

    def start(self, program: Program | None, environment: Mapping[str, str]) -> bool:
        """False if the model lies in a store that this machine cannot see."""
        os.environ.update(environment)
        if program and isinstance(program.source, StoredTable) and not program.source.is_visible():
            return False
        if program:
            self.use(NextStateGenerator(program))
        return True

    def use(self, generator: NextStateGenerator) -> None:
        self._workers: dict[Role, Any] = {
            "sampler": Sampler(generator),
            "shard": Shard(generator),
            "block": Block(generator),
        }
        self._known, self._pieces = KeySet(generator.words, reserved=1), 0

    def _index(self, growing: GrowingIndex) -> KeyIndex:
        for piece in growing.pieces[self._pieces :]:
            self._known.add(ray.get(piece))
            self._pieces += 1
        return self._known.index

    def call(self, role: Role, method: str | Callable[..., Any], *args: Any) -> Any:
        """An error that is the user's to hear about, and no fault of this actor, is returned."""
        try:
            function = getattr(self._workers[role], method) if isinstance(method, str) else method
            return function(*(self._index(arg) if isinstance(arg, GrowingIndex) else arg for arg in args))
        except (SubreachError, Stop) as error:
            return error.with_traceback(None)
        except MemoryError:
            return Stop("memory limit")

    def call_in_pieces(self, *pieces: bytes) -> Any:
        return self.call(*_from_pieces(pieces))


class SubreachSampler(Host):
    pass


class SubreachShard(Host):
    pass


class SubreachBlock(Host):
    """Its second thread takes in the messages of other blocks while the first one solves."""

    def __init__(self) -> None:
        self._mail: dict[tuple[int, int, int], Any] = {}
        self._arrival = threading.Condition()

    def connect(self, team: int, number: int, handles: Sequence[Any]) -> None:
        self.number, self.count, self._handles = number, len(handles), handles
        self._team, self._exchanges = team, 0
        self._workers["block"].peers = self

    def deliver(self, address: tuple[int, int, int], *pieces: bytes) -> None:
        message = _from_pieces(pieces)
        with self._arrival:
            self._mail[address] = message
            self._arrival.notify()

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        self._exchanges += 1
        for block, message in outgoing.items():
            self._handles[block].deliver.remote((self._team, self._exchanges, self.number), *in_pieces(message))
        awaited = {sender: (self._team, self._exchanges, sender) for sender in senders}
        with self._arrival:  # if a sender is lost, the coordinator ends this actor
            self._arrival.wait_for(lambda: all(address in self._mail for address in awaited.values()))
            return {sender: self._mail.pop(address) for sender, address in awaited.items()}
