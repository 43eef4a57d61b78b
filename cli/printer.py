"""Prints the results of `check` and `simulate`: one, all of a file's properties, or a sweep."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from subreach.jobs.constant_ranges import is_swept, values_in
from subreach.jobs.result import Result, record_of
from subreach.model.language.measures import LongRun, Next, RewardInTotal
from subreach.model.language.properties import ARG_FILTERS, Formula
from subreach.runtime.credentials import redacted
from subreach.runtime.errors import InputError, MissingConstantsError, UnsupportedError

from .output import BAD_INPUT, DONE, FAILED, STOPPED, complain, notes_of, print_json, print_lines
from .tables import AnyPoint, Columns, points_by_state, print_csv_row, print_table_row

if TYPE_CHECKING:
    from subreach.explore.paths.steps import Path


@dataclass(frozen=True)
class Outputs:
    """Where the results of the command go, and in which form."""

    scheduler: str | None
    report: str | None
    json: bool
    csv: bool
    path: bool
    quiet: bool
    arguments: Sequence[str]  # the whole command line, for the report

    @property
    def command(self) -> str:
        """The command line as a report quotes it, without credentials."""
        return shlex.join(["subreach", *(redacted(word) for word in self.arguments)])


class Printer:
    """Prints the points of the command as they come, and at the end what could not be checked."""

    def __init__(self, outputs: Outputs, swept: Sequence[str], asked: Sequence[str], columns: Columns) -> None:
        if outputs.json and outputs.csv:
            raise InputError("choose one of --json and --csv")
        if outputs.path and outputs.csv:
            raise InputError("--csv has no room for a path; use --json", "--path")
        if outputs.path and swept:
            raise InputError(f"a sweep has no room for a path; give {swept[0]} a single value", "--path")
        self._columns = columns
        self._outputs = outputs
        self._swept = swept  # the names of the constants that were given a range
        self._asked = asked
        self._rows_printed = 0
        self._results: list[dict[str, Any]] = []  # for the one JSON object
        self.points: list[AnyPoint] = []

    def add(self, point: AnyPoint, path: "Path | None" = None) -> None:
        """Prints a point. Without a sweep, JSON is one object for all points, and is left to `finish`."""
        self.points.append(point)
        if self._outputs.csv:
            self._print_csv()
        elif self._swept and self._outputs.json:
            print_json(point.to_dict())
        elif self._swept:
            print_table_row(point, self._columns, self._swept, with_header=len(self.points) == 1)
            for row in points_by_state(point):
                print_table_row(row, self._columns, self._swept, with_header=False)
        elif point.result and self._outputs.json:
            self._results.append(point.to_dict() | ({"path": path.to_dict()} if path else {}))
        elif point.result:
            is_named = point.property and " ".join(point.property.split()) != point.result.property
            text = f"{point.property}: {point.result}" if is_named else str(point.result)
            print_lines([*text.split("\n"), *(f"  {line}" for line in (path.lines() if path else ()))])

    def _print_csv(self) -> None:
        """Prints the rows that are due.

        A single run that gives no result at all prints its errors alone, so its rows wait for the first result.
        """
        if self._swept or self._rows_printed or self.points[-1].result:
            for point in self.points[self._rows_printed :]:
                print_csv_row(point, self._columns, with_header=self._rows_printed == 0)
                for row in points_by_state(point):
                    print_csv_row(row, self._columns, with_header=False)
                self._rows_printed += 1

    def finish(self) -> int:
        """Prints the summary and the errors, and returns the exit status."""
        answered = [point for point in self.points if point.result]
        skipped = []
        failed = []
        for point in self.points:
            if answered and self._may_be_skipped(point):
                skipped.append(point)
            elif point.error:
                failed.append(point)

        if answered and not self._swept:
            if self._outputs.json:
                print_json(_summary(self._results, answered, unchecked=skipped + failed, is_asked=bool(self._asked)))
            elif skipped and not self._outputs.csv:
                reasons = [f"  {point.property}: {point.error.message}" for point in skipped if point.error]
                print_lines(["not checked:", *reasons])
        for message, error in {self._error_message(point): point.error for point in failed}.items():
            complain(message, notes_of(error))

        if failed:
            return BAD_INPUT if all(isinstance(point.error, InputError) for point in failed) else FAILED
        return STOPPED if any(point.result and point.result.stopped for point in answered) else DONE

    def _may_be_skipped(self, point: AnyPoint) -> bool:
        """Whether the point is a property of the file that the user did not ask for, and that cannot be checked."""
        is_from_the_file = not self._asked and point.property is not None
        return is_from_the_file and isinstance(point.error, UnsupportedError | MissingConstantsError)

    def _error_message(self, point: AnyPoint) -> str:
        """Words the error of a point. Among several properties, it names the one that is not supported."""
        is_about_property = len(self.points) > 1 and not self._swept and isinstance(point.error, UnsupportedError)
        return f"{point.property}: {point.error}" if is_about_property else str(point.error)


def _is_known_to_0_2(formula: Formula) -> bool:
    """Whether version 0.2 answers a formula of this kind."""
    return not any(
        isinstance(operator.measure, LongRun | RewardInTotal | Next)
        or operator.parts
        or operator.filter_function in ("range", *ARG_FILTERS)
        for operator in formula.operators
    )


def _fields_of_0_2(answered: Sequence[AnyPoint]) -> dict[str, Any]:
    """The fields that programs for version 0.2 expect of a file of which it answers just one property."""
    known = [
        point
        for point in answered
        if isinstance(point.result, Result) and _is_known_to_0_2(record_of(point.result).asked)
    ]
    return known[0].to_dict() if len(known) == 1 else {}


def _summary(
    results: Sequence[dict[str, Any]], answered: Sequence[AnyPoint], unchecked: Sequence[AnyPoint], *, is_asked: bool
) -> dict[str, Any]:
    """Builds the JSON object of a command that is no sweep. `is_asked` says whether -p has named the properties."""
    if len(results) == 1:
        summary = results[0]
    else:
        summary = {
            "converged": all(result["converged"] for result in results),
            "seconds": sum(result["seconds"] for result in results),
            "results": list(results),
        }
        if not is_asked:
            summary = _fields_of_0_2(answered) | summary
    if unchecked:
        summary["unchecked"] = [{"name": point.property, "reason": str(point.error)} for point in unchecked]
    return summary


def swept_constants(constants: dict[str, str]) -> list[str]:
    """Names the constants that are given a range or a list. Raises InputError for any value that cannot be read."""
    swept = []
    for name, text in constants.items():
        values_in(name, text)
        if is_swept(text):
            swept.append(name)
    return swept
