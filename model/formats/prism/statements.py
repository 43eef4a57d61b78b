"""Splits the text of a property file into statements, so that one that cannot be read does not hide the others."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(r'"[^"\n]*"|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z_][\w.]*|!=|\S')
_DECLARING = ("const", "label", "formula", "rate", "prob")
_TYPES = ("int", "double", "bool")
_DECLARATION = re.compile(rf'({"|".join(_DECLARING)})(\s+[A-Za-z_]|\s*")')
_TITLE = re.compile(r'"([^"\n]*)"\s*:\s*')


class Statement(NamedTuple):
    offset: int
    text: str
    title: str | None

    @property
    def is_declaration(self) -> bool:
        return _DECLARATION.match(self.text) is not None


def _is_operand(token: str) -> bool:
    return token[0].isalnum() or token[0] in '_"' or (token[0] == "." and len(token) > 1)


def _starts_anew(previous: str, token: str) -> bool:
    """Semicolons are optional and line ends mean nothing: a statement ends where two operands meet."""
    if previous in _DECLARING + _TYPES or not (_is_operand(previous) or previous in ")]"):
        return False
    if token in ("min", "max") and previous in ("P", "R", "S", "T", "LRA"):
        return False
    return _is_operand(token) or token == "!" or (token == "(" and not previous.isidentifier())


def _spans(text: str) -> Iterator[tuple[int, int]]:
    start, end, depth, previous = -1, 0, 0, ";"
    for match in _TOKEN.finditer(text):
        token = match[0]
        if start >= 0 and (token == ";" or (depth <= 0 and _starts_anew(previous, token))):
            yield start, end
            start, depth = -1, 0
        if start < 0 and token != ";":
            start = match.start()
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        end, previous = match.end(), token
    if start >= 0:
        yield start, end


def statements(text: str) -> Iterator[Statement]:
    """Of a text without comments."""
    for start, end in _spans(text):
        titled = _TITLE.match(text, start, end)
        start = titled.end() if titled else start
        yield Statement(start, text[start:end], titled[1] if titled else None)
