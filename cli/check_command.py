"""`subreach check`: one check, all of a file's properties, or a sweep; and where their results go."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from subreach.jobs.check import stopped_before_reading
from subreach.jobs.options import CheckOptions, from_keywords
from subreach.jobs.parameter_sweep import Point, swept_points, values_in
from subreach.runtime.credentials import redacted
from subreach.runtime.errors import InputError, MissingConstantsError, UnsupportedError
from subreach.storage.loading import input_files

from .display import display
from .output import BAD_INPUT, FAILED, STOPPED, complain, show
from .output_files import OutputFiles
from .tables import print_csv_row, print_table_row


@dataclass(frozen=True)
class Outputs:
    scheduler: str | None
    report: str | None
    json: bool
    csv: bool
    quiet: bool
    arguments: Sequence[str]  # the whole command line, for the report


class _Printer:
    def __init__(self, outputs: Outputs, swept: Sequence[str], asked: Sequence[str]) -> None:
        self._outputs, self._swept, self._asked = outputs, swept, asked
        self.points: list[Point] = []
        self._rows_printed = 0

    def _is_skipped(self, point: Point) -> bool:
        """A file's own property that cannot be checked is no fault of the user's."""
        is_own = not self._asked and point.property is not None
        return is_own and isinstance(point.error, UnsupportedError | MissingConstantsError)

    def add(self, point: Point) -> None:
        self.points.append(point)
        if self._outputs.csv:
            self._print_csv()
        elif self._swept and self._outputs.json:
            show(point.to_dict(), (), True)
        elif self._swept:
            print_table_row(point, self._swept, len(self.points) == 1)
        elif point.result and not self._outputs.json:
            is_named = point.property and " ".join(point.property.split()) != point.result.property
            show({}, ((f"{point.property}: " if is_named else "") + str(point.result)).split("\n"), False)

    def _print_csv(self) -> None:
        """A single run that gives no result at all prints its errors alone, so rows wait for the first result."""
        if self._swept or self._rows_printed or self.points[-1].result:
            for point in self.points[self._rows_printed :]:
                print_csv_row(point, self._rows_printed == 0)
                self._rows_printed += 1

    def finish(self) -> int:
        results = [point for point in self.points if point.result]
        skipped = [point for point in self.points if results and self._is_skipped(point)]
        failed = [point for point in self.points if point.error and not (results and self._is_skipped(point))]
        if results and not self._swept:
            unchecked = [{"name": point.property, "reason": str(point.error)} for point in (*skipped, *failed)]
            if self._outputs.json:
                whole = results[0].to_dict() if len(results) == 1 else _summary(results)
                show(whole | ({"unchecked": unchecked} if unchecked else {}), (), True)
            elif skipped and not self._outputs.csv:
                show({}, ["not checked:", *(f"  {p.property}: {p.error and p.error.message}" for p in skipped)], False)
        for message in dict.fromkeys(self._failure(point) for point in failed):
            complain(message)
        if failed:
            return BAD_INPUT if all(isinstance(point.error, InputError) for point in failed) else FAILED
        return STOPPED if any(point.result and point.result.stopped for point in results) else 0

    def _failure(self, point: Point) -> str:
        is_about_property = len(self.points) > 1 and not self._swept and isinstance(point.error, UnsupportedError)
        return f"{point.property}: {point.error}" if is_about_property else str(point.error)


def _summary(points: Sequence[Point]) -> dict[str, Any]:
    results = [point.to_dict() for point in points]
    converged, seconds = all(entry["converged"] for entry in results), sum(entry["seconds"] for entry in results)
    return {"converged": converged, "seconds": seconds, "results": results}


def run_check(model: str, asked: Sequence[str], flags: dict[str, Any], outputs: Outputs) -> int:
    constants, properties = flags.pop("constants"), flags.pop("properties")
    swept = [name for name, text in constants.items() if values_in(name, text) and ":" in text]
    if outputs.json and outputs.csv:
        raise InputError("choose one of --json and --csv")
    files, printer = OutputFiles(outputs.scheduler, outputs.report, complain), _Printer(outputs, swept, asked)
    command = shlex.join(["subreach", *map(redacted, outputs.arguments)])
    files.open(bool(swept) or len(asked) > 1, input_files(model, properties), flags["store"], command)
    options, interrupted = from_keywords(CheckOptions, flags), False
    try:
        with display(outputs.quiet) as progress:
            # None stands for the model's only or default property.
            wanted: Sequence[str | None] = asked or [None] * bool(outputs.scheduler)
            for point in swept_points(model, wanted, constants, properties, replace(options, progress=progress)):
                if progress:
                    progress.clear()
                printer.add(point.without_states())
                files.add(point, in_detail=not swept)
                del point  # its states would stay in memory throughout the next one
    except KeyboardInterrupt:
        interrupted = True
        if not (printer.points or swept):
            only = asked[0] if len(asked) == 1 else None
            printer.add(Point({}, None, stopped_before_reading(model, only, {}, options, "interrupted", 0.0), None))
    finally:
        status = printer.finish()
    files.close()
    return STOPPED if interrupted else status
