"""What all commands share on the terminal: exit codes, errors and plain results."""

import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from subreach.runtime.wording import interval_text, printable

# The exit statuses.
DONE = 0
FAILED = 1
BAD_INPUT = 2
STOPPED = 3  # by a limit or a signal


def complain(message: str, notes: Iterable[str] = ()) -> None:
    """Prints an error on standard error, and below it the lines of its notes."""
    lines = [f"error: {message}", *(f"  {note}" for note in notes)]
    print("\n".join(map(printable, lines)), file=sys.stderr)


def notes_of(error: BaseException | None) -> list[str]:
    """The lines that were added to an error, such as the path to a fault."""
    return getattr(error, "__notes__", [])


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Prints each warning to the user as a plain note on standard error, without Python's file and line."""
    show_as_usual = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *place: Any, **keywords: Any) -> None:
        if category is UserWarning:
            print(f"note: {printable(str(message))}", file=sys.stderr)
        else:
            show_as_usual(message, category, *place, **keywords)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show_warning
        yield


def _with_infinities_as_text(value: Any) -> Any:
    """Replaces each number that is not finite by its text, since JSON cannot hold it."""
    if isinstance(value, Mapping):
        return {key: _with_infinities_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities_as_text(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def print_json(data: Mapping[str, Any]) -> None:
    print(json.dumps(_with_infinities_as_text(data)), flush=True)


def print_lines(lines: Iterable[str]) -> None:
    print("\n".join(printable(line) for line in lines), flush=True)


def show(data: Mapping[str, Any], lines: Iterable[str], as_json: bool) -> None:
    """Prints a command's result: `data` as JSON if that is asked for, and else `lines`."""
    if as_json:
        print_json(data)
    else:
        print_lines(lines)


def _constant_line(name: str, value: object, *, is_missing: bool) -> str:
    if is_missing:
        return f"{name} (needs a value)"
    if value is None:
        return name
    return f"{name} = {str(value).lower()}"


def _property_line(name: str, text: str, problem: str | None) -> str:
    line = f"{name}: {text}" if text else name
    return f"{line}  (cannot be checked: {problem})" if problem else line


def _size_lines(description: Mapping[str, Any]) -> list[str]:
    return [f"{what}: {count:,}" for what, count in description["sizes"].items()]


def _constant_lines(description: Mapping[str, Any]) -> list[str]:
    missing = description.get("missing", ())
    return [_constant_line(name, value, is_missing=name in missing) for name, value in description["constants"].items()]


def _section_lines(sections: Mapping[str, list[str]]) -> Iterator[str]:
    for title, entries in sections.items():
        if entries:
            yield f"{title}:"
            yield from (f"  {entry}" for entry in entries)


def run_lines(description: Mapping[str, Any]) -> Iterator[str]:
    """Words the description of a stored run that `info` gives."""
    if description["model"] is None:
        yield "a run that has not stored its first round"
        return
    yield f"a run on {description['model']}"
    yield f"property: {description['property']}"
    yield f"bounds: {interval_text(description['lower'], description['upper'])}"
    yield from _size_lines(description)
    yield from _section_lines({"constants": _constant_lines(description)})
    yield "to go on, check the same property of that model with this --store and --resume"


def description_lines(description: Mapping[str, Any]) -> Iterator[str]:
    """Words the description of a model that `info` gives."""
    yield f"{description['type']}, as {description['format']}"
    yield from _size_lines(description)
    sections = {
        "constants": _constant_lines(description),
        "variables": [f"{name}: {span}" if span else name for name, span in description["variables"].items()],
        "labels": description["labels"],
        "rewards": description["rewards"],
        "properties": [_property_line(**entry) for entry in description["properties"]],
    }
    yield from _section_lines(sections)
