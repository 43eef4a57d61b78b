"""The files that a check writes beside its results: a scheduler and a report."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from subreach.jobs.parameter_sweep import Point
from subreach.jobs.result import record_of
from subreach.runtime.errors import InputError
from subreach.storage.loading import PathLike
from subreach.storage.location import Location
from subreach.storage.outputs import is_same_file, output_path

if TYPE_CHECKING:
    from .report.page import Report


class OutputFiles:
    def __init__(
        self, scheduler: PathLike | None, report: PathLike | None, complain: Callable[[str], None] = warnings.warn
    ) -> None:
        self._scheduler, self._report_path, self._complain = scheduler, report, complain
        self._report: Report | None = None

    def open(self, several: bool, inputs: Sequence[str], store: PathLike | None, command: str | None = None) -> None:
        """Refuses what could not be written or would destroy something, before any work is done."""
        if self._scheduler and several:
            raise InputError("a scheduler is for one property and one value of each constant", "--scheduler-out")
        taken: dict[str, PathLike] = {"standard output": "/dev/stdout", "standard error": "/dev/stderr"}
        taken |= {"--store": Location.of(store).address} if store else {}
        for flag, path in (("--scheduler-out", self._scheduler), ("--report", self._report_path)):
            if not isinstance(path, str | os.PathLike | None):
                raise InputError(f"a file is given by its name, and not as {type(path).__name__}", flag)
            if path:
                output_path(path, inputs)
                for other in (name for name, place in taken.items() if is_same_file(path, place)):
                    raise InputError(f"{flag} and {other} would overwrite each other", str(path))
                taken[flag] = path
        if self._report_path:
            from .report import page

            self._report = page.Report(command)

    def add(self, point: Point, in_detail: bool) -> None:
        if self._scheduler and point.result and record_of(point.result).has_solution:
            point.result.scheduler.save(self._scheduler)
        elif self._scheduler and point.result:
            self._complain(f"{self._scheduler}: not written, since the run was stopped before it had a scheduler")
        if self._report:
            self._report.add(point, in_detail)

    def close(self) -> None:
        if self._report and self._report_path and self._report.has_results:
            self._report.write(self._report_path)
