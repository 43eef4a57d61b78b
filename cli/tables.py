"""The points of a sweep as rows of a table or of CSV, printed as they come."""

import csv
import sys
from collections.abc import Sequence

from subreach.jobs.parameter_sweep import Point
from subreach.runtime.wording import as_text_cell, printable, rounded_outward

_RESULT_COLUMNS = ("lower", "upper", "converged", "verdict", "explored", "rounds", "seconds")


def status_of(point: Point) -> str:
    if point.result is None:
        return f"error: {point.error}"
    verdict = "" if point.result.verdict is None else str(point.result.verdict).lower()
    status = f"stopped ({point.result.stopped})" if point.result.stopped else verdict
    return "; ".join(filter(None, [status, *(f"note: {note}" for note in point.result.notes)]))


def _cell(value: object) -> object:
    return as_text_cell(value) if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else value


def print_csv_row(point: Point, is_first: bool) -> None:
    writer, result = csv.writer(sys.stdout, lineterminator="\n"), point.result
    if is_first:
        writer.writerow(map(_cell, [*point.constants, "property", *_RESULT_COLUMNS, "error", "notes"]))
    measured = [getattr(result, name, None) for name in _RESULT_COLUMNS]
    name, error = point.property or (result.property if result else ""), str(point.error or "")
    notes = "; ".join(result.notes if result else ())
    writer.writerow(map(_cell, [*point.constants.values(), printable(name), *measured, printable(error), notes]))
    sys.stdout.flush()


def print_table_row(point: Point, swept: Sequence[str], is_first: bool) -> None:
    def line(constants: Sequence[object], cells: Sequence[str], rest: str) -> None:
        left = (f"{value!s:>{max(6, len(name))}}" for name, value in zip(swept, constants, strict=True))
        right = (f"{cell:>{width}}" for cell, width in zip(cells, (14, 14, 11, 8), strict=True))
        print(printable("  ".join([*left, *right, rest]).rstrip()), flush=True)

    if is_first:
        line(swept, ("lower", "upper", "states", "seconds"), "property")
    result, cells = point.result, ["-"] * 4
    if result:
        cells = [*rounded_outward(result.lower, result.upper), f"{result.explored:,}", f"{result.seconds:.2f}"]
    name = point.property or (result.property if result else "")
    line([point.constants[name] for name in swept], cells, f"{name}  {status_of(point)}".strip())
