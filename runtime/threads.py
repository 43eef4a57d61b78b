"""Runs one kernel on several threads, in phases that each consist of one part per thread.

A phase can take microseconds, too little to go back to Python or to sleep in between. A thread does its own part,
which its cache holds, and then any that nobody has begun: so one that has lost its core delays nobody. A part is
computed in the same way by whichever thread, and the result does not depend on how many there are.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

import numpy as np

from subreach.runtime.arrays import Array, Indices

from .intrinsics import call_llvm, define, element, ir, types
from .jit import inline

T = TypeVar("T")
_LINE = 16  # words; counters that change keep a cache line each
_THREADS, _ABANDONED, _FINISHED, _CLAIMS = 0, 1, _LINE, 2 * _LINE
_SPINS_BEFORE_YIELD = 4000
_WORK_PER_THREAD = 15_000
_WORK_PER_SLICE = 100_000_000  # about a tenth of a second


def _atomic(operation: str) -> Any:
    def typer(array: Any, index: Any, operand: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(operation, element(context, builder, array, *args[:2]), args[2], "acq_rel")

        return types.int64(array, types.int64, types.int64), emit

    return define(typer)


_fetch_and_add, _fetch_and_raise = _atomic("add"), _atomic("max")


@define
def _observe(array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load_atomic(element(context, builder, array, *args), "acquire", 8)

    return types.int64(array, types.int64), emit


@define
def _yield_core() -> Any:
    return types.int32(), lambda _c, builder, _s, _args: call_llvm(builder, "sched_yield", ir.IntType(32))


@inline
def next_part(barrier: Array, phase: int, thread: int, finished_one: bool) -> int:
    """A part of the phase for this thread to do, or -1 once all are done. Phases count from 1 in each run."""
    threads = barrier[_THREADS]
    if threads == 1:
        return -1 if finished_one else 0
    if finished_one:
        _fetch_and_add(barrier, _FINISHED, 1)
    for offset in range(int(finished_one), threads):
        part = thread + offset - (threads if thread + offset >= threads else 0)
        claim = _CLAIMS + _LINE * part
        if _observe(barrier, claim) < phase and _fetch_and_raise(barrier, claim, phase) < phase:
            return int(part)
    spins = 0
    while _observe(barrier, _FINISHED) < phase * threads and not _observe(barrier, _ABANDONED):
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            _yield_core()
    return -1


def even_split(work_before: Indices, begin: int, end: int, threads: int) -> Array:
    """threads + 1 bounds that cut begin..end into parts of equal work."""
    shares = np.linspace(work_before[begin], work_before[end], threads + 1).astype(work_before.dtype)
    bounds = begin + np.searchsorted(work_before[begin:end], shares)
    bounds[0], bounds[-1] = begin, end
    return bounds


def slices(steps: int, work_per_step: int) -> Iterator[tuple[int, int]]:
    """Ranges of steps that are short enough to notice a request to stop. There is one even for no steps."""
    length = max(1, _WORK_PER_SLICE // (work_per_step + 50))
    return ((first, min(steps, first + length)) for first in range(0, max(steps, 1), length))


class ThreadGroup:
    def __init__(self, most_threads: int, work_per_step: int) -> None:
        self.threads = max(1, min(most_threads, work_per_step // _WORK_PER_THREAD))
        self._barrier = np.zeros(_CLAIMS + _LINE * self.threads, np.int64)
        self._barrier[_THREADS] = self.threads
        self._helpers = ThreadPoolExecutor(max(1, self.threads - 1), "subreach-solver")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._helpers.shutdown()

    def _take_part(self, function: Callable[..., T], args: tuple[Any, ...], thread: int) -> T:
        try:
            return function(*args, self._barrier, thread)
        except BaseException:
            self._barrier[_ABANDONED] = 1
            raise

    def run(self, function: Callable[..., T], *args: Any) -> T:
        """Calls function(*args, barrier, thread) on every thread, and returns the first one's result."""
        self._barrier[_FINISHED:] = 0
        helping = [self._helpers.submit(self._take_part, function, args, i) for i in range(1, self.threads)]
        try:
            result = self._take_part(function, args, 0)
        finally:
            helping = [helper for helper in helping if not helper.cancel()]
            if helping:
                wait(helping)
        for helper in helping:
            helper.result()
        return result
