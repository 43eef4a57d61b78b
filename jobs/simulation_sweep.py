"""Several simulations in a row, over ranges of constants and over a model's properties.

Each point has all the workers, its own limits, and the same seed.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from subreach.runtime.errors import InputError
from subreach.runtime.monitor import BY_SIGNAL, RunMonitor
from subreach.storage.loading import PathLike

from .constant_ranges import combinations
from .estimation.estimate import EstimatedPoint
from .options import load_within_limits
from .parameter_sweep import properties_to_check
from .simulate import Question, SimulateOptions, Subject, answer, join_workers, read_question, read_subject

if TYPE_CHECKING:
    from subreach.explore.paths.steps import Path


class _Sweep:
    def __init__(self, source: PathLike, options: SimulateOptions, session: ExitStack, *, with_path: bool) -> None:
        self._with_path = with_path
        self._source = source
        self._options = options
        self._session = session  # holds the one connection to Ray that serves all points
        self._whole = replace(options, time_limit=None, memory_limit=None).new_monitor()

    def new_monitor(self) -> RunMonitor:
        return self._options.new_monitor().within(self._whole)

    def _path(self, question: Question) -> "Path | None":
        if not self._with_path:
            return None
        from .estimation.shown_run import shown_run

        return shown_run(question.model, question.trials, self._options.seed, self.new_monitor())

    def point(
        self, subject: Subject, constants: dict[str, Any], name: str | int | None, monitor: RunMonitor
    ) -> EstimatedPoint:
        """Estimates one property of a model that has been read."""
        text = None if name is None else str(name)
        try:
            question = load_within_limits(monitor, self._source, partial(read_question, subject, name))
            join_workers(self._session, self._options, monitor)
            estimate = answer(question, self._options, monitor)
            return EstimatedPoint(constants, text, estimate, error=None, path=self._path(question))
        except InputError as error:
            return EstimatedPoint(constants, text, result=None, error=error)


def estimated_points(
    source: PathLike,
    asked: Sequence[str],
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    options: SimulateOptions,
    *,
    with_path: bool = False,
) -> Iterator[EstimatedPoint]:
    """Estimates each property for each combination of constants, and gives the points in that order.

    A point that fails does not stop the others. One that a signal has stopped is the last.
    """
    with ExitStack() as session:
        sweep = _Sweep(source, options, session, with_path=with_path)
        for chosen in combinations(constants):
            monitor = sweep.new_monitor()
            read = partial(read_subject, source, chosen, properties, asked, options)
            try:
                subject = load_within_limits(monitor, source, read)
            except InputError as error:
                yield EstimatedPoint(chosen, property=None, result=None, error=error)
                continue
            # A scheduler has its own property, for which None stands.
            names = [None] if subject.replay and not asked else properties_to_check(subject.model, asked)
            for name in names:
                point = sweep.point(subject, chosen, name, monitor)
                yield point
                if point.result and point.result.stopped in BY_SIGNAL:
                    return
                monitor = sweep.new_monitor()
