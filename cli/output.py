"""What all commands share on the terminal: exit codes, errors and plain results."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from subreach.runtime.wording import printable

FAILED, BAD_INPUT, STOPPED = 1, 2, 3


def complain(message: str) -> None:
    print(f"error: {printable(message)}", file=sys.stderr)


def _finite(value: Any) -> Any:
    """JSON has no infinity, which a constant can be."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return str(value) if isinstance(value, float) and not abs(value) < float("inf") else value


def show(data: Mapping[str, Any], lines: Iterable[str], as_json: bool) -> None:
    print(json.dumps(_finite(data)) if as_json else "\n".join(map(printable, lines)), flush=True)


def _property_line(name: str, text: str, problem: str | None) -> str:
    return name + (f": {text}" if text else "") + (f"  (cannot be checked: {problem})" if problem else "")


def description_lines(description: Mapping[str, Any]) -> Iterator[str]:
    yield f"{description['type']}, as {description['format']}"
    yield from (f"{what}: {count:,}" for what, count in description["sizes"].items())
    missing = description["missing"]
    sections = {
        "constants": [
            f"{name} (needs a value)"
            if name in missing
            else name
            if value is None
            else f"{name} = {str(value).lower()}"
            for name, value in description["constants"].items()
        ],
        "variables": [f"{name}: {span}" if span else name for name, span in description["variables"].items()],
        "labels": description["labels"],
        "rewards": description["rewards"],
        "properties": [_property_line(**entry) for entry in description["properties"]],
    }
    for title, entries in sections.items():
        if entries:
            yield f"{title}:"
            yield from (f"  {entry}" for entry in entries)
