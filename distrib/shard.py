"""The worker that serves a run on the head: it merges the sampled states of a partition, and writes its rows."""

from subreach.explore.keyset import KeySet
from subreach.runtime.arrays import Keys

from .table_writer import TableWriter


class Shard(TableWriter):
    """Its methods are the tasks that a pool can give it. It keeps no states between them."""

    def merge(self, keys: Keys) -> Keys:
        """Gives the distinct states among those that the samplers found."""
        return KeySet(keys.shape[1]).add(keys)
