"""A cluster whose blocks are threads. It can lose them, or gain one, at a given call."""

import pickle
from contextlib import contextmanager
from unittest import mock

from subreach.distrib import workers
from subreach.distrib.block import Block
from subreach.distrib.pool import BlocksLostError, LocalPool
from subreach.distrib.thread_blocks import ThreadBlocks


class ThreadCluster(LocalPool):
    memory = 1e10
    cpus, lost_at, grows_at = 2, None, None
    # Of the last run.
    calls, message_bytes, explored_by_block = [], [], []

    def __init__(self, generator, threads):
        super().__init__(generator, threads)
        self._team = ThreadBlocks(generator, self.cpus)
        self._new_blocks = []

    def can_start_blocks(self):
        return True

    def has_new_blocks(self):
        return bool(self._new_blocks)

    def _replace_team(self, blocks):
        self._team.close()
        self._team = ThreadBlocks(self._generator, len(blocks))
        self._team.blocks = blocks
        self._new_blocks = []

    def gather_blocks(self):
        self._replace_team(self._team.blocks + self._new_blocks)
        return self._team.gather_blocks()

    def on_blocks(self, method, tasks):
        self.calls.append(method)
        if len(self.calls) == self.grows_at:
            self._new_blocks = [Block(self._generator)]
        if method == "counters":
            self.explored_by_block[:] = [block.part.counts.explored for block in self._team.blocks]
        results = self._team.on_blocks(method, tasks)
        if len(self.calls) == self.lost_at:
            self._replace_team([Block(self._generator) for _ in range(self.cpus + 2)])
            raise BlocksLostError("lost on purpose")
        self.message_bytes.append(len(pickle.dumps(results)))
        return results

    def close(self):
        self._team.close()
        self._team = None
        super().close()


@contextmanager
def on_threads(blocks, lost_at=None, grows_at=None):
    settings = {"cpus": blocks, "lost_at": lost_at, "grows_at": grows_at}
    ThreadCluster.calls, ThreadCluster.message_bytes = [], []
    with mock.patch.object(workers, "LocalPool", ThreadCluster), mock.patch.multiple(ThreadCluster, **settings):
        yield
