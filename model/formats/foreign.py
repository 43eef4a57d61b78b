"""Recognises formats that subreach does not read, and says how to convert them to JANI.

Only a text that has failed to parse comes here, so no valid model can be mistaken for one of them.
"""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

from subreach.runtime.errors import UnsupportedError

from .files import is_packed

_HEAD = 1 << 20  # characters that are looked at
_COMMENT_OR_NAME = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_XML_PROLOGUE = re.compile(r"(\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*+", re.DOTALL)
_STORM_GSPN = "storm-gspn --gspnfile {source} --to-jani {target} --addprops"


class _ForeignFormat(NamedTuple):
    name: str
    mark: str  # a pattern that its text has, after the comments are gone
    tool: str
    command: str


_FORMATS = (
    _ForeignFormat("a Petri net in PNML", r"\A<(\w+:)?pnml\b", "Storm", _STORM_GSPN),
    _ForeignFormat("a GreatSPN project", r"(?s)\A<project\b.*<gspn\b", "Storm", _STORM_GSPN),
    _ForeignFormat(
        "a net in GreatSPN's older format",
        r"\A\|(0\||256\b)",
        "Storm, once GreatSPN's editor has saved it as a project",
        _STORM_GSPN.replace("{source}", "{project}"),
    ),
    _ForeignFormat(
        "a fault tree in the Galileo format",
        r'(?im)(^|;)[ \t]*toplevel\s+("[^"\n]*"|[\w.-]+)\s*;',
        "Storm",
        "storm-dft -dft {source} --to-gspn --dftGspn:to-jani {target}",
    ),
    _ForeignFormat(
        "a Modest model",
        r"\bprocess\s+\w+\s*\(|\b(par|alt|do)\s*\{|\{=|\bproperty\s+\w+\s*=",
        "the Modest Toolset",
        "moconv {source} -O {target}",
    ),
)


def _recognised(text: str) -> _ForeignFormat | None:
    if "endmodule" in text:
        return None  # a PRISM model with a mistake
    head = text[:_HEAD].lstrip()
    prologue = _XML_PROLOGUE.match(head)
    assert prologue
    head = head[prologue.end() :] if head.startswith("<") else _COMMENT_OR_NAME.sub(r"\1", head)
    return next((format_ for format_ in _FORMATS if re.search(format_.mark, head)), None)


def refuse_foreign_format(text: str, path: Path) -> None:
    """Raises UnsupportedError if the text of this file is in a format that another tool converts to JANI."""
    format_ = _recognised(text)
    if format_ is None:
        return
    source = path.with_suffix("") if path.suffix.lower() in (".gz", ".xz") else path
    command = format_.command.format(
        source=shlex.quote(str(source)),
        target=shlex.quote(str(source.with_suffix(".jani"))),
        project=shlex.quote(str(source.with_suffix(".pnpro"))),
    )
    steps = "unpack it and convert it" if is_packed(path) else "convert it"
    advice = f"{steps} to JANI with {format_.tool}: {command}"
    raise UnsupportedError(f"this is {format_.name}, which subreach does not read; {advice}", str(path)) from None
