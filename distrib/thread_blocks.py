"""A team of blocks on the threads of this process."""

from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.cancellation import Stop, cancelled_by, poll
from subreach.runtime.peers import peers_on_threads

from .block import Block
from .pool import POLL_SECONDS, Task


class _Token:
    """Ends the tasks of one call once any has failed, or once the job is stopped."""

    is_cancelled = False

    def poll(self, done: float | None = None, explored: int | None = None) -> None:
        if self.is_cancelled:
            raise Stop("cancelled")


class ThreadBlocks:
    """The `Blocks` of a job without Ray."""

    def __init__(self, generator: NextStateGenerator, count: int) -> None:
        self.blocks = [Block(generator) for _ in range(count)]
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="subreach-block")

    def publish(self, value: Any) -> Any:
        return value

    def gather_blocks(self) -> int:
        for block, peers in zip(self.blocks, peers_on_threads(len(self.blocks)), strict=True):
            block.peers = peers
        return len(self.blocks)

    def has_new_blocks(self) -> bool:
        return False

    def on_blocks(self, method: str, tasks: Sequence[Task]) -> list[Any]:
        token = _Token()

        def call(block: Block, task: Task) -> Any:
            with cancelled_by(token):
                return getattr(block, method)(*task.args)

        calls = [self._threads.submit(call, *pair) for pair in zip(self.blocks, tasks, strict=True)]
        try:
            while True:
                done, running = wait(calls, POLL_SECONDS, FIRST_EXCEPTION)
                results = [each.result() for each in calls if each in done]
                if not running:
                    return results
                poll()
        finally:
            token.is_cancelled = True
            wait(calls)

    def close(self) -> None:
        self._threads.shutdown()
