"""Monitors a job: its clock, its limits, signals, and the reports to its caller.

It is the token of `cancellation` while the job runs. A signal only sets a flag, so that nothing is cut off half done.
"""

import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from .cancellation import Stop, cancelled_by, interruptible, is_in_interruptible_call, poll
from .jit import on_compile
from .machine import free_memory
from .progress import Progress

T = TypeVar("T")

_REPORT_SECONDS = 0.1  # at least, between two reports from `poll`
_SIGNALS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
BY_SIGNAL = tuple(_SIGNALS.values())  # the reasons for a stop that come from a signal


class RunMonitor:
    """Watches one run. Its clock starts when it is made. The limits are in seconds and in GB."""

    def __init__(
        self, time_limit: float | None, memory_limit: float | None, progress: Callable[[Progress], None] | None
    ) -> None:
        self._time_limit = time_limit
        self.memory_limit = memory_limit
        self._progress = progress
        self._started = time.monotonic()
        self._reported = self._started
        self._phase_started = self._started
        self._signal: str | None = None  # the reason to stop, once a signal has come
        self._whole: RunMonitor | None = None  # of the job that this run is a part of
        self._has_reported_compiling = False
        self._done: float | None = None  # the share of the phase, as last told
        self._thread = threading.current_thread()
        self.state = Progress("loading", 0.0)
        self.housekeeping: Callable[[], None] | None = None  # is called a few times a second
        self.beside_ray = False  # if so, more memory is left free, or Ray would end workers
        self.remarks: list[str] = []
        self.timings: dict[str, float] = defaultdict(float)  # seconds, by phase

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def is_quiet(self) -> bool:
        """Whether the caller wants to hear nothing but the result."""
        return self._progress is None

    def free_memory(self) -> float:
        """Gives the bytes that the run may still take."""
        return free_memory(self.memory_limit, beside_ray=self.beside_ray)

    def report(self, phase: str | None = None) -> None:
        """Tells the caller the present state, under another `phase` if one is given."""
        if self._progress:
            self._progress(replace(self.state, phase=phase or self.state.phase, seconds=self.seconds))

    def update(self, **changes: Any) -> None:
        """Changes fields of the state, for the next report to show."""
        self.state = replace(self.state, **changes)

    def enter(self, phase: str) -> None:
        """Begins a phase, and books the time of the one that ends."""
        now = time.monotonic()
        self.timings[self.state.phase] += now - self._phase_started
        self._phase_started = now
        self._done = None
        self.update(phase=phase, done=None)

    def remark(self, text: str | None) -> None:
        """Tells the user "what: why" once, now and in the result's notes."""
        if not text:
            return
        what, _, _ = text.partition(":")
        if not any(earlier.startswith(what) for earlier in self.remarks):
            self.remarks.append(text)
            self.report(text)

    @contextmanager
    def waiting_for(self, what: str | None) -> Iterator[None]:
        """Shows the block as a phase of waiting, and then returns to the present one. With None it does nothing."""
        if not what:
            yield
            return
        phase = self.state.phase
        self.enter(f"waiting for {what}")
        try:
            yield
            self._reported = 0.0  # a report is due now, while this phase lasts
            self.poll()
        finally:
            self.enter(phase)
            self._reported = time.monotonic()

    def stop(self, reason: str) -> None:
        """Makes the next poll stop the run, as a signal does."""
        self._signal = reason

    @property
    def is_signalled(self) -> bool:
        return self._signal is not None

    def anew(self) -> "RunMonitor":
        """Makes the monitor for the next run of a job. Its clock starts now, and a signal holds for it too."""
        other = RunMonitor(self._time_limit, self.memory_limit, self._progress)
        other.beside_ray = self.beside_ray
        other._signal = self._signal
        return other.within(self._whole) if self._whole else other

    def within(self, whole: "RunMonitor") -> "RunMonitor":
        """Makes this run a part of a longer job, and returns it.

        A signal that comes too late to stop this run then still stops `whole`, and the parts that begin afterwards.
        """
        self._whole = whole
        self._signal = self._signal or whole._signal
        return self

    def _stop_if_asked(self) -> None:
        if self._signal:
            raise Stop(self._signal)
        if self._time_limit and self.seconds > self._time_limit:
            raise Stop("time limit")

    def poll(self, done: float | None = None, explored: int | None = None) -> None:
        """Raises Stop at a limit or a signal, and reports the progress if that is due."""
        self._done = done or self._done
        if explored is not None:
            self.update(explored=explored)
        self._stop_if_asked()
        if time.monotonic() - self._reported > _REPORT_SECONDS:
            self._reported = time.monotonic()
            if self.free_memory() < 0:
                raise Stop("memory limit")
            if self.housekeeping:
                self.housekeeping()
            self.update(done=self._done)
            self._done = None
            self.report()

    def load(self, function: Callable[[], T]) -> T:
        """Reads a model within the limits."""
        with self.running():
            return interruptible(function)

    def _note_compiling(self) -> None:
        """Lets a stop end the compiling of a kernel, and tells the caller once why there is a wait."""
        if threading.current_thread() is self._thread:
            self._stop_if_asked()
            if not self._has_reported_compiling:
                self._has_reported_compiling = True
                self.report("compiling")
        elif is_in_interruptible_call():
            poll()

    def _note_signal(self, number: int, _frame: object) -> None:
        """Handles a signal by setting a flag. Only a second Ctrl-C interrupts the work at once."""
        reason = _SIGNALS[signal.Signals(number)]
        if number == signal.SIGINT and self._signal == reason:
            raise KeyboardInterrupt
        self._signal = reason
        if self._whole:
            self._whole.stop(self._signal)

    def _take_signals(self) -> dict[signal.Signals, Any]:
        """Installs our handlers, and returns those that were in place. Only the main thread can have any."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note_signal) for number in _SIGNALS}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Lets the limits and signals stop the work in the block. A lack of memory counts as the memory limit."""
        before = self._take_signals()
        try:
            with cancelled_by(self), on_compile(self._note_compiling):
                yield
        except MemoryError:
            raise Stop("memory limit") from None
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            self.enter(self.state.phase)  # books the time of the last phase
