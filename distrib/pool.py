"""The workers as the coordinator sees them, and their version on the threads of this process."""

import math
import queue
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

from subreach.explore.keyset import KeyIndex
from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.cancellation import poll

from .sampler import Sampler
from .shard import Shard

Role = Literal["sampler", "shard", "block"]
POLL_SECONDS = 0.1
TASKS_PER_WORKER = 2  # one runs while the next is on its way
_WORKERS_PER_HEAD = 64  # with more, batches grow, or handing them out would be the limit
_FASTEST_GROWTH = 4  # the factor by which a batch may exceed the one before


class Task(NamedTuple):
    """The arguments for one call of a worker's method."""

    args: tuple[Any, ...]
    partition: int | None = None  # the tasks of one partition go to one shard, for as long as it lives


class Pool(Protocol):
    """Runs tasks on the workers of a job, wherever those are."""

    @property
    def workers(self) -> int: ...

    def publish(self, value: Any) -> Any:
        """Gives a stand-in for an argument of many tasks, which then travels only once."""

    def publish_index(self, index: KeyIndex) -> Any:
        """Does what `publish` does, for an index that only grows: its earlier keys do not travel again."""

    def spread_partitions(self) -> None:
        """Takes in the machines that have joined, so that their shards get partitions too."""

    def run(self, role: Role, method: str, tasks: Iterable[Task]) -> Iterator[Any]:
        """Calls a method of this role's workers once for each task, and gives the results in any order.

        Tasks are drawn only as workers become free, and are run again if one is lost.
        """

    def close(self) -> None:
        """Ends the workers. No thread of the pool is left when it returns."""


class BlocksLostError(Exception):
    """A block has failed, and the others have been ended with it."""


class Blocks(Protocol):
    """Workers that each own a part of the states, and talk to each other."""

    def publish(self, value: Any) -> Any: ...

    def gather_blocks(self) -> int:
        """Waits for the blocks that can be had, introduces them to each other, and returns their number."""

    def has_new_blocks(self) -> bool:
        """Whether there are more by now."""

    def on_blocks(self, method: str, tasks: Sequence[Task]) -> list[Any]:
        """Runs one task on each block, all at once. Raises BlocksLostError."""


@runtime_checkable
class Cluster(Pool, Blocks, Protocol):
    """Workers in other processes."""

    @property
    def memory(self) -> float:
        """The bytes that they have together."""

    @property
    def cpus(self) -> int:
        """How many this job could have."""

    def can_start_blocks(self) -> bool:
        """Waits for those that have a CPU, and tells whether there are any."""


class LocalPool:
    """The `Pool` on threads of this process. They share one shard, and each has a sampler of its own."""

    def __init__(self, generator: NextStateGenerator, threads: int) -> None:
        self.workers = threads
        self._generator = generator
        self._shard = Shard(generator)
        self._of_thread = threading.local()
        self._threads = ThreadPoolExecutor(threads, thread_name_prefix="subreach-worker")

    def publish(self, value: Any) -> Any:
        return value

    def publish_index(self, index: KeyIndex) -> Any:
        return index

    def spread_partitions(self) -> None:
        return None

    def _worker(self, role: Role) -> Sampler | Shard:
        """Gives the worker of this role for the calling thread."""
        if role != "sampler":
            return self._shard
        if not hasattr(self._of_thread, "sampler"):
            self._of_thread.sampler = Sampler(self._generator)
        sampler: Sampler = self._of_thread.sampler
        return sampler

    def _call(self, role: Role, method: str, task: Task) -> Any:
        return getattr(self._worker(role), method)(*task.args)

    def run(self, role: Role, method: str, tasks: Iterable[Task]) -> Iterator[Any]:
        undrawn = iter(tasks)
        running = 0
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        while True:
            poll()
            for task in islice(undrawn, TASKS_PER_WORKER * self.workers - running):
                self._threads.submit(self._call, role, method, task).add_done_callback(finished.put)
                running += 1
            if not running:
                return
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            running -= 1
            yield future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=True, cancel_futures=True)


class Batches:
    """Cuts the items from 0 to `total` into short tasks, so that a slow worker holds nobody up.

    The size of a batch follows the work that earlier ones took, in whatever unit `measured` is given.
    """

    def __init__(self, total: int, workers: int, first_size: int, work_per_batch: float) -> None:
        self._total = total
        self._size = max(1, first_size)
        self._work_per_batch = work_per_batch * max(1.0, workers / _WORKERS_PER_HEAD)
        self._largest = max(1, math.ceil(total / (TASKS_PER_WORKER * workers)))  # so that every worker gets some
        self._measured_items = 0.0
        self._measured_work = 0.0
        self.handed_out = 0

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """Gives the first item of each batch, and the one after its last."""
        while self.handed_out < self._total:
            first = self.handed_out
            self.handed_out = min(self._total, first + min(self._size, self._largest))
            yield first, self.handed_out

    def measured(self, items: int, work: float) -> None:
        """Takes note of a finished batch, and sizes the next ones by the mean work of an item so far."""
        self._measured_items += items
        self._measured_work += work
        fitting = self._work_per_batch * self._measured_items / max(self._measured_work, 1e-9)
        self._size = max(1, int(min(_FASTEST_GROWTH * self._size, fitting, self._largest)))
