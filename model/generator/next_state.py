"""A Program loaded into this process: the one interface to a model for everything above it."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from subreach.model.rows import Rows, concatenate
from subreach.runtime.arrays import Array
from subreach.runtime.intrinsics import address_of, float64_at, int32_at, int64_at
from subreach.runtime.jit import callback, kernel
from subreach.runtime.machine_code import ENTRY, Loaded

from . import composer, lifting, lookup
from . import frame as fr
from .compiler import Composition
from .program import Program

_OPTIMISED_LINES = 12_000  # beyond this, LLVM's quick code generator saves more than its slower code costs
_LINE_WORDS = 16  # padding that keeps two threads' scratch tables off one cache line
_BRANCHES_PER_STATE_GUESS = 32
THREADED_BATCH, STATES_PER_PIECE = 1000, 2000  # of costly states


@kernel
def _expand(frame: Array, rows: Rows) -> int:
    """Fills `rows` for as many of its keys as fit, and returns how many that is."""
    words = rows.keys.shape[1]
    targets = int64_at(address_of(rows.target))
    choices = branches = 0
    for i in range(len(rows.keys)):
        kind = fr.successors(frame, address_of(rows.keys) + 8 * words * i, False)
        if kind == fr.FAULT:
            return fr.FAULT
        start, count = int64_at(frame[fr.BRANCH_START]), frame[fr.CHOICES]
        if branches + start[count] > len(rows.weight):
            return i
        for choice in range(count):
            rows.action[choices + choice] = int32_at(frame[fr.ACTIONS])[choice]
            rows.branch_start[choices + choice + 1] = branches + start[choice + 1]
        for branch in range(start[count]):
            rows.weight[branches + branch] = float64_at(frame[fr.WEIGHTS])[branch]
        for word in range(start[count] * words):
            targets[branches * words + word] = int64_at(frame[fr.TARGETS])[word]
        choices += count
        branches += start[count]
        rows.kind[i] = kind
        rows.choice_start[i + 1] = choices
    return len(rows.keys)


@kernel
def _test(frame: Array, keys: Array, out: Array) -> int:
    for i in range(len(keys)):
        if fr.run_tests(frame, address_of(keys) + 8 * keys.shape[1] * i) == fr.FAULT:
            return fr.FAULT
        for test in range(len(out)):
            out[test, i] = int64_at(frame[fr.TEST_RESULTS])[test]
    return 0


def _generate_code(program: Program) -> tuple[Loaded, Array]:
    """The machine code, and each function's address by number."""
    code = Loaded(program.llvm, 1 if program.llvm.count("\n") < _OPTIMISED_LINES else 0)
    return code, np.array([0, *(code.address_of(f"f{number + 1}") for number in range(program.functions))], np.int64)


def _private_copy(table: Array) -> Array:
    padded = np.zeros(table.size + 2 * _LINE_WORDS, table.dtype)
    copy = padded[_LINE_WORDS:-_LINE_WORDS].reshape(table.shape)
    copy[...] = table
    return copy


class NextStateGenerator:
    def __init__(self, program: Program) -> None:
        self.program, source = program, program.source
        self.words = program.layout.words
        self._code, self._addresses = _generate_code(program)
        self._partitions = () if isinstance(source, Composition) else source.partitions()
        functions = source.callbacks if isinstance(source, Composition) else {fr.SUCCESSORS: lookup.look_up}
        self._callbacks = {slot: callback(function) for slot, function in functions.items()}
        self.is_costly = isinstance(source, Composition) and source.is_costly
        self._local = threading.local()
        self._helpers: ThreadPoolExecutor | None = None

    @property
    def frame(self) -> Array:
        """The calling thread's frame."""
        if not hasattr(self._local, "frame"):
            self._local.frame, self._local.buffers = self._new_frame()
        frame: Array = self._local.frame
        return frame

    def _new_frame(self) -> tuple[Array, dict[int, Array]]:
        source = self.program.source
        capacity = source.widest_state
        buffers: dict[int, Array] = {
            fr.TEST_RESULTS: np.zeros(self.program.test_count + _LINE_WORDS, np.int64),
            fr.BRANCH_START: np.zeros(capacity + _LINE_WORDS, np.int64),
            fr.ACTIONS: np.zeros(capacity + 2 * _LINE_WORDS, np.int32),
            fr.TARGETS: np.zeros((capacity + _LINE_WORDS, self.words), np.int64),
            fr.WEIGHTS: np.zeros(capacity + _LINE_WORDS),
            fr.POSTPONED: np.zeros(capacity + _LINE_WORDS, np.int64),
            fr.DISTANCE_RESULTS: np.zeros(self.program.distance_count + _LINE_WORDS, np.int64),
            fr.MASKED_KEY: np.zeros(self.words + _LINE_WORDS, np.int64),
            fr.FAULT_STATE: np.zeros(self.words, np.int64),
        }
        numbers = {
            fr.WORDS: self.words,
            fr.CAPACITY: capacity,
            fr.FAULT_EDGE: -1,
            fr.TESTS: self._addresses[self.program.tests],
            fr.DISTANCES: self._addresses[self.program.distances],
        }
        numbers |= {slot: function.address_of(ENTRY) for slot, function in self._callbacks.items()}
        if isinstance(source, Composition):
            buffers |= {slot: _private_copy(table) for slot, table in source.tables.items()}
            for slot in buffers.keys() & {composer.LAYERS, composer.EDGES, composer.STEPS}:
                buffers[slot][:, 0] = self._addresses[buffers[slot][:, 0]]
            numbers |= source.numbers
        else:
            buffers[lookup.DIRECTORY] = lookup.directory(self._partitions)
            numbers[lookup.PARTITIONS] = len(self._partitions)
        frame = _private_copy(np.zeros(max(lifting.SLOTS, lookup.SLOTS), np.int64))
        for slot, value in (numbers | {slot: buffer.ctypes.data for slot, buffer in buffers.items()}).items():
            frame[slot] = value
        return frame, buffers

    def checked(self, status: int) -> int:
        """A kernel's result, unless it is FAULT: then the cause is raised."""
        if status == fr.FAULT:
            error = self.program.explain_fault(self.frame, self._local.buffers[fr.FAULT_STATE])
            self.frame[fr.FAULT_EDGE] = -1
            raise error
        return status

    @property
    def masked_key(self) -> Array:
        """Of the last state with choices that this thread has expanded, if the source writes one."""
        key: Array = self._local.buffers[fr.MASKED_KEY][: self.words]
        return key

    def expand(self, keys: Array) -> Rows:
        keys = np.ascontiguousarray(keys)
        parts: list[Rows] = []
        room = min(self.program.source.widest_state, _BRANCHES_PER_STATE_GUESS) * len(keys) + 1
        while len(keys) or not parts:
            rows = Rows(
                keys,
                np.empty(len(keys), np.int8),
                np.empty(len(keys) + 1, np.int64),
                np.empty(room, np.int32),
                np.empty(room + 1, np.int64),
                np.empty((room, self.words), np.int64),
                np.empty(room),
            )
            rows.choice_start[0] = rows.branch_start[0] = 0
            done = self.checked(_expand(self.frame, rows))
            choices = rows.choice_start[done]
            branches = rows.branch_start[choices]
            sizes = (done, done, done + 1, choices, choices + 1, branches, branches)
            parts.append(Rows(*(array[:size] for array, size in zip(rows, sizes, strict=True))))
            keys, room = keys[done:], 2 * room
        return concatenate(parts)

    def expand_on_threads(self, keys: Array, threads: int) -> Iterator[Rows]:
        """The same rows in pieces, and the same first fault. Later pieces are made while the caller works on one."""
        if not self.is_costly or len(keys) < THREADED_BATCH:
            return iter([self.expand(keys)])
        pieces = np.array_split(keys, max(threads, len(keys) // STATES_PER_PIECE))
        if threads == 1:
            return map(self.expand, pieces)
        self._helpers = self._helpers or ThreadPoolExecutor(threads, "subreach-generator")
        return self._helpers.map(self.expand, pieces)

    def test(self, keys: Array) -> Array:
        """bool[tests, states]: goal, safe, then the labels that the program was compiled with."""
        out = np.empty((self.program.test_count, len(keys)), np.bool_)
        self.checked(_test(self.frame, np.ascontiguousarray(keys), out))
        return out

    def evaluate(self, keys: Array) -> Array:
        """float64[labels, states], for a program whose labels are real numbers."""
        out = np.empty((self.program.test_count, len(keys)), np.int64)
        self.checked(_test(self.frame, np.ascontiguousarray(keys), out))
        return out[2:].view(np.float64)
