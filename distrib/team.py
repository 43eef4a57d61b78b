"""The coordinator's side of states that are spread over blocks. It holds their counts, and nothing for each state.

Whatever changes the blocks is a *step*, and the team keeps a journal of those since the states were last in a store.
If a block is lost, all are made anew and take the steps again. They then hold the same states, even if they are fewer
than before, so a loss costs only time. The journal also lets a later team answer for this one, once the run is over.
"""

import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, TypeVar

import numpy as np

from subreach.explore.graph import USUAL_BRANCHES
from subreach.explore.parts.cut import cut_by_ranges, cut_by_sample, sample_size
from subreach.explore.parts.search import Search
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.rows import sorted_keys
from subreach.runtime.arrays import Keys
from subreach.runtime.cancellation import poll
from subreach.runtime.errors import ResourceError
from subreach.storage.manifest import Part as File
from subreach.storage.manifest import corrupt
from subreach.storage.writer import StoreWriter

from .block import Holdings, Question
from .pool import Blocks, BlocksLostError, Task
from .table_writer import Destination, Written, finish_writing

T = TypeVar("T")
Step = Callable[["Team"], Any]

_ATTEMPTS = 8  # of one step, each with new blocks
_STATES_PER_FILE = 500_000
# A part is too large once it has so many times its share of the states. A search leaves it more slack than a solve,
# since parts that it has reached late catch up, and since only a large one is worth making all rows anew.
_UNFAIR_TO_SOLVE = 1.2
_UNFAIR_TO_SEARCH = 1.6
_LARGE_PART = 2_000_000  # states


class Team:
    """An `ExploredSet` on blocks. Steps are taken through `do` or `ask`, which see to it that there are blocks."""

    def __init__(
        self,
        blocks: Blocks,
        generator: NextStateGenerator,
        initial: Keys,
        question: Question | None,
        journal: Sequence[Step] = (),
    ) -> None:
        self.generator = generator
        self.initial = initial
        self.question = question
        self.journal = list(journal)
        self.size = 0  # how many blocks there are; none until the first step
        self._blocks = blocks
        self._holdings: list[Holdings] = []  # by block
        self._explored_at_last_cut = 0

    @property
    def explored(self) -> int:
        return sum(held.counts.explored for held in self._holdings)

    @property
    def fringe(self) -> int:
        return sum(held.counts.fringe for held in self._holdings)

    @property
    def branches_per_state(self) -> float:
        return sum(held.branches for held in self._holdings) / self.explored if self.explored else USUAL_BRANCHES

    def sample(self, size: int) -> Keys:
        return self.ask(lambda team: team._sample(size, among=team.explored))

    # Taking steps

    def ask(self, step: Callable[["Team"], T]) -> T:
        """Takes a step that changes nothing which a later one relies on."""
        for _ in range(_ATTEMPTS):
            try:
                if not self.size:
                    self._rebuild()
                return step(self)
            except BlocksLostError as error:
                self.size = 0
                cause = error
        raise ResourceError(f"the run has lost a worker {_ATTEMPTS} times in a row: {cause}")

    def do(self, step: Callable[["Team"], T]) -> T:
        """Takes a step, and notes it in the journal."""
        result = self.ask(step)
        self.journal.append(step)
        return result

    def _gather(self) -> None:
        self.size = self._blocks.gather_blocks()
        self.call("begin", self.initial, self.publish(self.question))

    def _rebuild(self) -> None:
        self._gather()
        self._explored_at_last_cut = 0
        self.hold("cut", cut_by_ranges(self.generator.program.layout, self.size))
        for step in self.journal:
            step(self)

    # What steps are made of

    def publish(self, value: Any) -> Any:
        return self._blocks.publish(value)

    def call(self, method: str, *args: Any) -> list[Any]:
        """Calls a method of all blocks with the same arguments."""
        return self.call_each(method, [args] * self.size)

    def call_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._blocks.on_blocks(method, [Task(args) for args in arguments])

    def hold(self, method: str, *args: Any) -> None:
        """Calls a method that changes what the blocks hold."""
        self._holdings = self.call(method, *args)

    @property
    def fullest_block(self) -> int:
        return max(range(self.size), key=lambda block: self._holdings[block].counts.explored)

    def _sample(self, size: int, *, among: int) -> Keys:
        return sorted_keys(np.concatenate(self.call("sample", size / max(among, 1))))

    def cut_anew(self, explored: int) -> None:
        """Shares out the explored states evenly, of which the blocks have so many."""
        if explored:
            cut = cut_by_sample(self.generator, self._sample(sample_size(self.size), among=explored), self.size)
        else:
            cut = cut_by_ranges(self.generator.program.layout, self.size)
        self.hold("cut", cut)
        self._explored_at_last_cut = explored

    def _take_in_new_blocks(self) -> bool:
        """Lets the blocks that have started since join the team, and tells whether there were any."""
        if not self._blocks.has_new_blocks():
            return False
        self._gather()
        self.cut_anew(self.explored)
        return True

    def _is_unfair(self, factor: float) -> bool:
        return self._holdings[self.fullest_block].counts.explored > factor * math.ceil(self.explored / self.size)

    def balance_for_a_solve(self) -> None:
        if not self._take_in_new_blocks() and self._is_unfair(_UNFAIR_TO_SOLVE):
            self.cut_anew(self.explored)

    def _balance_for_a_search(self) -> None:
        is_large = self._holdings[self.fullest_block].counts.explored >= _LARGE_PART
        has_doubled = self.explored >= 2 * self._explored_at_last_cut
        if not self._take_in_new_blocks() and is_large and has_doubled and self._is_unfair(_UNFAIR_TO_SEARCH):
            self.cut_anew(self.explored)

    def search_for_a_moment(self, breadth_first: Search | None) -> bool:
        """Lets the blocks search, in this order or else as they have begun. Tells whether the search has ended."""
        answers = self.call("search", breadth_first)
        self._holdings = [held for _, held in answers]
        poll(explored=self.explored)
        has_ended: bool = answers[0][0]
        if breadth_first and not has_ended:  # it keeps nothing by state, so the states can move
            self._balance_for_a_search()
        return has_ended

    def search(self, breadth_first: Search | None) -> None:
        while not self.search_for_a_moment(breadth_first):
            pass

    # Stores

    def save(self, writer: StoreWriter, store: Destination, stem: str, method: str) -> list[File]:
        """Lets each block write the states that it has explored since the last time. `committed` must follow."""
        # A lost block may still finish a file, so no name is used twice.
        numbers = count()
        stored = sum(file.states for file in writer.manifest.parts)

        def write(team: Team) -> list[File]:
            unsaved = [held.unsaved for held in team._holdings]
            firsts = (stored + np.cumsum(unsaved) - unsaved).tolist()
            files = []
            for start in range(0, max(unsaved), _STATES_PER_FILE):
                positions = range(start, start + _STATES_PER_FILE)
                arguments = [(store, writer.part_name(next(numbers), stem), positions, first) for first in firsts]
                written: list[Written | None] = team.call_each(method, arguments)
                files += finish_writing(store.location, filter(None, written))
            return files

        return self.ask(write)

    def committed(self, store: Destination, files: Sequence[File]) -> None:
        """Takes note that these files hold all explored states, so that new blocks can start from them."""
        self.journal = [reading(store, files)]
        self.ask(lambda team: team.hold("note_saved"))


def reading(store: Destination, files: Sequence[File]) -> Step:
    """Makes the step in which the blocks get the states in these files."""

    def read(team: Team) -> None:
        from subreach.storage.tables import read_keys

        by_block = [files[block :: team.size] for block in range(team.size)]
        have_read = team.call_each("read", [(store, some) for some in by_block])
        none = team.initial[:0]
        for block, some in enumerate(by_block):
            for file in () if have_read[block] else some:
                keys = read_keys(store.location, file, team.generator.words)
                team.call_each("take", [(keys if taker == block else none, none) for taker in range(team.size)])
        stored = sum(file.states for file in files)
        team.cut_anew(stored)
        if team.question and team.explored != stored:  # an unfinished build may hold a key twice
            raise corrupt(store.location, "its states do not fit the model")

    return read
