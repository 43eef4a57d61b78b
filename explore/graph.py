"""The explored states and their fringe: a growing Automaton with a key per state.

States are numbered as they are first seen. Adding the same states in the same order therefore rebuilds the same
graph, on any number of threads. That is what makes a resumed run end like an undisturbed one.
"""

from contextlib import closing
from copy import copy
from typing import Protocol

import numpy as np

from subreach.model.generator.next_state import STATES_PER_PIECE, THREADED_BATCH, NextStateGenerator
from subreach.model.rows import INSTANT, TIMED, UNEXPLORED, Rows, key_order
from subreach.runtime.arrays import Array, Indices, Keys, enlarged
from subreach.runtime.cancellation import poll
from subreach.runtime.machine import stop_keeping_freed_memory
from subreach.solver.submodel.automaton import ROOT, Automaton, assign_choices
from subreach.solver.submodel.border import Border
from subreach.solver.submodel.weights import Weights, new_dictionary, with_room

from .graph_kernels import (
    CHOICES,
    CODES_WANTED,
    COUNTERS,
    CURSOR,
    EXPLORED,
    FRINGE,
    GraphArrays,
    add_rows,
    add_states,
    expand_in_order,
)
from .keyset import MOST_KEYS, KeyIndex, KeySet

SLICE = 200_000  # states between two looks at the limits
_COSTLY_SLICE = SLICE // 5  # for a costly generator, whose slices this process takes in pieces
NEVER = 1 << 62  # a number of states that no run reaches
_HUGE_GRAPH = 5_000_000  # states
_MOST_CHOICES = 2**31
_AMPLE_ROOM = 2**27  # entries; unwritten memory costs nothing, but the system may refuse to promise far more
USUAL_BRANCHES = 8.0  # of a state; a guess until some are explored


class ExploredSet(Protocol):
    """What can be asked of a run's states wherever they are: in a `Graph`, or spread over workers."""

    @property
    def generator(self) -> NextStateGenerator: ...

    @property
    def initial(self) -> Keys: ...

    @property
    def explored(self) -> int: ...

    @property
    def fringe(self) -> int: ...

    @property
    def branches_per_state(self) -> float: ...

    def sample(self, size: int) -> Keys:
        """Returns about so many of the explored states, evenly spread. The same run always gives the same."""


def _room_for(needed: int, array: Array) -> int:
    """Returns the length that an array should have: its own, or so much more that it is seldom copied again."""
    return len(array) if needed <= len(array) else max(3 * needed, min(16 * needed, _AMPLE_ROOM))


def _arrays_of_the_root(known: KeyIndex, initial_states: int) -> GraphArrays:
    """Returns the arrays of a graph whose only state is the root, which is still on the fringe."""
    automaton = Automaton(
        kind=np.full(1, UNEXPLORED, np.int8),
        first=np.zeros(1, np.int32),
        end=np.zeros(1, np.int32),
        branch_start=np.zeros(1, np.int64),
        target=np.zeros(1, np.int32),
        weight=Weights(code=np.zeros(1, np.uint16), table=np.zeros(0)),
    )
    counters = np.zeros(COUNTERS, np.int64)
    counters[FRINGE] = 1
    counters[CURSOR] = ROOT + 1
    counters[CODES_WANTED] = initial_states
    return GraphArrays(known, automaton, new_dictionary(), history=np.zeros(1, np.int32), counters=counters)


def _row_of_the_root(initial: Keys) -> Rows:
    """Returns an instant row that has a choice for each initial state. Its own key is never read."""
    count = len(initial)
    return Rows(
        keys=initial[:1].copy(),
        kind=np.array([INSTANT], np.int8),
        choice_start=np.array([0, count]),
        action=np.zeros(count, np.int32),
        branch_start=np.arange(count + 1),
        target=initial.copy(),
        weight=np.ones(count),
    )


class Graph:
    """The states that a run has seen. It holds the rows of the explored ones, and so can be solved in this process."""

    def __init__(
        self, generator: NextStateGenerator, initial: Keys, threads: int = 1, *, is_auxiliary: bool = False
    ) -> None:
        """The states of a graph that `is_auxiliary` are not counted in the progress display."""
        self._is_auxiliary = is_auxiliary
        self.generator = generator
        self.initial = initial
        self._threads = threads if generator.is_costly else 1
        self.slice = _COSTLY_SLICE if generator.is_costly else SLICE  # the most states of a batch
        self.piece = STATES_PER_PIECE if generator.is_costly else SLICE  # the most that one call of a kernel expands
        self.border: Border | None = None  # if it is one part of a run's states, and ready to be solved
        self._is_closed = False
        self._keys = KeySet(generator.words, reserved=1)  # the root has no key
        self.arrays = _arrays_of_the_root(self._keys.index, len(initial))  # for kernels; others use the methods
        self.make_room(len(initial) + 1)
        self._add_while_there_is_room(_row_of_the_root(initial), first=0, is_root=True)
        self.arrays.counters[EXPLORED] = 0  # the root does not count

    def poll(self) -> None:
        """Lets a limit or a signal stop the exploration, and reports how far it has got."""
        poll(explored=None if self._is_auxiliary else self.explored)

    @property
    def states(self) -> int:
        """How many states have a number: the root, the explored ones, the fringe, and the goals and dead ends."""
        return len(self._keys)

    @property
    def explored(self) -> int:
        return int(self.arrays.counters[EXPLORED])

    @property
    def fringe(self) -> int:
        return int(self.arrays.counters[FRINGE])

    @property
    def capacity(self) -> int:
        """How many states fit before `make_room` must enlarge the arrays."""
        return self._keys.capacity

    @property
    def is_complete(self) -> bool:
        """Whether it holds every state before the goal with its rows, so that another property can use it."""
        return not (self.fringe or self._is_closed)

    @property
    def branches_per_state(self) -> float:
        return len(self.automaton.target) / self.explored if self.explored else USUAL_BRANCHES

    @property
    def keys(self) -> Keys:
        return self._keys.keys

    @property
    def kind(self) -> Array:
        return self.arrays.automaton.kind[: self.states]

    @property
    def initial_states(self) -> Indices:
        return self.arrays.automaton.target[: len(self.initial)].astype(np.int64)

    @property
    def automaton(self) -> Automaton:
        """A view of the part of the arrays that is in use."""
        whole = self.arrays.automaton
        branch_start = whole.branch_start[: self.arrays.counters[CHOICES] + 1]
        branches = branch_start[-1]
        return Automaton(
            kind=self.kind,
            first=whole.first[: self.states],
            end=whole.end[: self.states],
            branch_start=branch_start,
            target=whole.target[:branches],
            weight=Weights(whole.weight.code[:branches], whole.weight.table[: self.arrays.dictionary.size[0]]),
        )

    def order(self) -> Indices:
        """Returns the root, and then all states by key."""
        order: Indices = np.zeros(self.states, np.int32)
        np.add(key_order(self.keys[1:]), 1, out=order[1:], casting="unsafe")
        return order

    @property
    def explored_states(self) -> Indices:
        """The explored states, in the order of their expansion."""
        return self.arrays.history[: self.explored]

    def explored_keys(self, since: int = 0) -> Keys:
        return self.keys[self.explored_states[since:]]

    def sample(self, size: int) -> Keys:
        return self.keys[self.explored_states[:: max(1, self.explored // size)]]

    @property
    def moving_states(self) -> Indices:
        """The states that have the choices which the model gives them. The root and ghosts are not among them."""
        moves = self.kind >= TIMED
        moves[ROOT] = False
        if self.border:
            moves[self.border.all_ghosts] = False
        return np.flatnonzero(moves)

    def choice_counts(self, states: Indices) -> Indices:
        return self.arrays.automaton.end[states] - self.arrays.automaton.first[states]

    def actions(self, states: Indices, ranks: Indices) -> Indices:
        """Returns the action of one choice of each state, as an index into the generator's names."""
        pieces = [np.zeros(0, np.int32)]
        for first in range(0, len(states), SLICE):
            part = slice(first, first + SLICE)
            rows = self.generator.expand(self.keys[states[part]])
            pieces.append(rows.action[rows.choice_start[:-1] + ranks[part]])
        return np.concatenate(pieces)

    def key_index(self) -> KeyIndex:
        """Returns an index that finds each state's number by its key. It has no room for further keys."""
        self.build_index()
        return self.arrays.known._replace(keys=self.keys)

    def drop_index(self) -> None:
        """Frees the index over the keys. It is built again when it is needed."""
        self._keys.drop_index()
        self.arrays = self.arrays._replace(known=self._keys.index)

    def close(self) -> None:
        """Gives back what only further exploring would need."""
        self._is_closed = True
        self.drop_index()
        self.arrays = self.arrays._replace(history=self.arrays.history[:0].copy())
        if self.states > _HUGE_GRAPH:
            stop_keeping_freed_memory()

    def build_index(self) -> None:
        if not self._keys.is_indexed:
            self._keys.build_index()
            self.arrays = self.arrays._replace(known=self._keys.index)

    def release_rows(self) -> None:
        """Gives back the transitions of all states but the root. Keys, kinds and numbers of choices stay."""
        self._is_closed = True
        count = len(self.initial)
        automaton = self.arrays.automaton
        automaton = automaton._replace(
            branch_start=automaton.branch_start[: count + 1].copy(),
            target=automaton.target[:count].copy(),
            weight=Weights(automaton.weight.code[:count].copy(), automaton.weight.table),
        )
        self.arrays = self.arrays._replace(automaton=automaton, dictionary=new_dictionary(1))
        self.arrays.counters[CHOICES] = count

    def overwrite_rows(self) -> None:
        """Lets the next rows take the place of all so far, for a search that wants only the keys."""
        self._is_closed = True
        self.arrays.counters[CHOICES] = len(self.initial)
        self.arrays = self.arrays._replace(dictionary=new_dictionary(1))

    def numbered_by_key(self, ghosts: Indices, *, is_last_use: bool) -> tuple["Graph", Indices]:
        """Returns a closed graph whose states are numbered in the order of their keys, and each state's number in it.

        The fringe states in `ghosts` become timed ones without branches. On its last use, this graph is spoilt.
        """
        self.make_room()
        if is_last_use:
            self.close()
        order = self.order()
        number = np.empty_like(order)
        number[order] = np.arange(len(order), dtype=order.dtype)
        old = self.automaton
        target = old.target if is_last_use else np.empty_like(old.target)
        for first in range(0, len(target), SLICE):
            target[first : first + SLICE] = number.take(old.target[first : first + SLICE])
        branch_start = self.arrays.automaton.branch_start[: old.choices + 2]  # with one more choice, for all ghosts
        branch_start[-1] = branch_start[-2]
        branch_start = branch_start if is_last_use else branch_start.copy()
        automaton = Automaton(old.kind[order], old.first[order], old.end[order], branch_start, target, old.weight)
        assign_choices(automaton, number[ghosts], TIMED, first=np.array(old.choices), counts=1)

        graph = copy(self)
        graph._keys = KeySet.without_index(self.keys[order])
        graph.arrays = self.arrays._replace(automaton=automaton, counters=self.arrays.counters.copy())
        graph.arrays.counters[CHOICES] += 1
        graph.arrays.counters[FRINGE] -= len(ghosts)
        graph.close()
        return graph, number

    def make_room(self, branches: int = 0) -> None:
        """Makes room for one more state, however wide, or for so many branches. Unwritten memory costs nothing."""
        more = max(branches, self.generator.program.source.widest_state) + 2
        choices = int(self.arrays.counters[CHOICES])
        if choices + more >= _MOST_CHOICES or self.states + more > MOST_KEYS:
            raise MemoryError
        if self.states + more > self.capacity:
            self.arrays = self.arrays._replace(known=KeySet(1).index)  # lets the old slots go first
            self._keys.reserve(more)
        self.arrays = self.arrays._replace(
            known=self._keys.index,
            automaton=self._enlarged_automaton(more),
            history=enlarged(self.arrays.history, self.explored, _room_for(self.capacity, self.arrays.history)),
        )

    def _enlarged_automaton(self, more: int) -> Automaton:
        """Returns the automaton with room for as many states as keys, and for `more` further choices and branches."""
        old = self.arrays.automaton
        choices = int(self.arrays.counters[CHOICES])
        choice_room = min(_MOST_CHOICES, _room_for(choices + more + 2, old.branch_start))
        branches = int(old.branch_start[choices])
        branch_room = _room_for(branches + more, old.target)
        codes = int(self.arrays.dictionary.size[0])
        code_room = codes + int(self.arrays.counters[CODES_WANTED])
        return Automaton(
            kind=enlarged(old.kind, self.states, _room_for(self.capacity, old.kind)),
            first=enlarged(old.first, self.states, _room_for(self.capacity, old.first)),
            end=enlarged(old.end, self.states, _room_for(self.capacity, old.end)),
            branch_start=enlarged(old.branch_start, choices + 1, choice_room),
            target=enlarged(old.target, branches, branch_room),
            weight=with_room(old.weight, branches=(branches, branch_room), entries=(codes, code_room)),
        )

    def _add_while_there_is_room(self, rows: Rows, *, first: int, is_root: bool) -> int:
        return self.generator.checked(add_rows(self.arrays, self.generator.frame, rows, first, is_root))

    def add(self, rows: Rows) -> None:
        """Gives states their rows, unless they are explored already."""
        done = 0
        self.build_index()
        while done < len(rows.keys):
            self.make_room()
            done = self._add_while_there_is_room(rows, first=done, is_root=False)

    def numbers_of(self, keys: Keys) -> Indices:
        """Returns the number of each state. Those that are new join the fringe, unless they are goals or dead ends."""
        keys = np.ascontiguousarray(keys)
        numbers = np.empty(len(keys), np.int64)
        done = 0
        self.build_index()
        while done < len(keys):
            self.make_room()
            done = self.generator.checked(add_states(self.arrays, self.generator.frame, keys, numbers, done))
        return numbers

    @property
    def widest_own_batch(self) -> int:
        """One kernel expands batches of fewer states, and leaves the others to the threads of `expand`."""
        return THREADED_BATCH if self._threads > 1 else NEVER

    def expand(self, keys: Keys) -> None:
        """Explores these states in order, unless they are explored already."""
        with closing(self.generator.expand_on_threads(keys, self._threads)) as pieces:
            for rows in pieces:
                self.add(rows)
                self.poll()

    def expand_all(self, keys: Keys) -> None:
        """Explores any number of states, a batch at a time."""
        for first in range(0, len(keys), self.slice):
            self.poll()
            self.expand(keys[first : first + self.slice])

    def expand_breadth_first(self, explored_limit: int) -> None:
        """Explores the fringe in the order in which it was found, until none is left or the limit is reached."""
        while self.fringe and self.explored < explored_limit:
            self.poll()
            limit = min(explored_limit, self.explored + self.slice)
            if self.fringe < self.widest_own_batch:
                self._expand_one_by_one(min(limit, self.explored + self.piece))
            else:
                self._expand_next_batch(most_states=limit - self.explored)

    def _expand_one_by_one(self, explored_limit: int) -> None:
        """Goes on breadth-first in a kernel, which also stops once the fringe is wide enough for a batch."""
        self.build_index()
        self.make_room()
        status = expand_in_order(self.arrays, self.generator.frame, explored_limit, self.widest_own_batch)
        self.generator.checked(status)

    def _expand_next_batch(self, most_states: int) -> None:
        """Goes on breadth-first with a batch, which threads expand."""
        begin = int(self.arrays.counters[CURSOR])
        end = min(self.states, begin + most_states)
        self.expand(self.keys[begin + np.flatnonzero(self.kind[begin:end] == UNEXPLORED)])
        self.arrays.counters[CURSOR] = end
