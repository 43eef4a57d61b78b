"""Writes states to a store from a worker, and hands the file back where that worker cannot see the store."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from subreach.model.definition import ModelDefinition
from subreach.model.generator.evaluation import RewardEvaluator
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.language.rewards import Reward
from subreach.model.rows import Rows, key_order, sorted_keys
from subreach.runtime.arrays import Array, Indices, Keys
from subreach.storage.location import Location
from subreach.storage.manifest import Part, is_visible


class Destination(NamedTuple):
    """The store that a worker writes to, and what it writes beside the rows."""

    location: Location
    token: str  # of the store
    labels: Sequence[str]  # the names of the program's tests after goal and safe
    rewards: tuple[ModelDefinition, Sequence[Reward]] | None = None  # to store too, with their model


class Written(NamedTuple):
    """A file that a worker has made."""

    part: Part
    content: Any  # the file's bytes, if this worker cannot reach the store; else None


class TableWriter:
    """Makes the rows of the states that it is given, which is cheaper than sending or keeping them."""

    def __init__(self, generator: NextStateGenerator) -> None:
        self._generator = generator
        # Both are by the token of a store.
        self._sees_store: dict[str, bool] = {}
        self._evaluators: dict[str, dict[str, RewardEvaluator]] = {}

    def _reward_columns(self, destination: Destination, rows: Rows) -> dict[str, tuple[Array, Array]]:
        """Evaluates each reward by state and by choice. A faulty one is stored, and refused when it is used."""
        if not destination.rewards:
            return {}
        if destination.token not in self._evaluators:
            model, rewards = destination.rewards
            self._evaluators[destination.token] = {
                reward.name: RewardEvaluator(model, reward, self._generator, may_be_faulty=True) for reward in rewards
            }
        choice_counts = np.diff(rows.choice_start)
        return {
            name: (evaluator.of_states(rows.keys), evaluator.of_steps(rows.keys, choice_counts))
            for name, evaluator in self._evaluators[destination.token].items()
        }

    def can_reach(self, destination: Destination) -> bool:
        if destination.token not in self._sees_store:
            self._sees_store[destination.token] = is_visible(destination.location, destination.token)
        return self._sees_store[destination.token]

    def write(self, destination: Destination, name: str, keys: Keys, order: Indices | None) -> Written:
        """Writes the rows of these states, sorted by key, to one file. A run adds their `order` of exploration."""
        from subreach.storage.tables import encode

        if order is None:
            keys = sorted_keys(keys)
        else:
            by_key = key_order(keys)
            keys = keys[by_key]
            order = order[by_key]
        _, _, *label_tests = self._generator.test(keys)  # goal and safe come first
        labels = dict(zip(destination.labels, label_tests, strict=True))
        rows = self._generator.expand(keys)
        rewards = self._reward_columns(destination, rows)
        return self._put(destination, *encode(name, rows, self._generator.program.layout, labels, rewards, order))

    def write_keys(self, destination: Destination, name: str, keys: Keys) -> Written:
        """Writes a file of keys alone."""
        from subreach.storage.tables import encode_keys

        return self._put(destination, *encode_keys(name, keys))

    def _put(self, destination: Destination, part: Part, content: Any) -> Written:
        if not self.can_reach(destination):
            return Written(part, np.frombuffer(content, np.uint8))
        destination.location.write(part.name, content)
        return Written(part, content=None)


def finish_writing(location: Location, results: Iterable[Written]) -> list[Part]:
    """Writes the files that workers without access to the store have sent here, and returns all parts by name."""
    parts = []
    for part, content in results:
        if content is not None:
            location.write(part.name, content.data)
        parts.append(part)
    return sorted(parts, key=lambda part: part.name)
