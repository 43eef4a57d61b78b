"""Says what is wrong with a text that does not parse, in the terms of the one who wrote it."""

import re
from collections.abc import Collection, Iterable

from lark import UnexpectedCharacters, UnexpectedInput, UnexpectedToken
from lark.lexer import TerminalDef

from subreach.runtime.errors import InputError, UnsupportedError, unknown

_FEW_EXPECTED = 6
_CONTEXT = 200  # characters
_TERMINALS = {
    "PRIMED": "a variable with a prime, such as x'",
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "a name in double quotes",
    "TYPE": "int, double or bool",
    "RELATION": "a comparison",
    "ASK": "'=?'",
}
_BLOCKS = {"module": "endmodule", "rewards": "endrewards", "system": "endsystem"}
_DECLARATION = r"module|rewards|system|label|formula|const|global"
_FOREIGN_OPERATORS = {"==": "=", "&&": "&", "||": "|", "<>": "!=", ":=": "'="}


def _expected(error: UnexpectedToken, terminals: Collection[TerminalDef]) -> str:
    patterns = {terminal.name: terminal.pattern for terminal in terminals}
    names = error.accepts or error.expected
    if "SEMICOLON" in names:
        return "; is a ';' missing before it?"
    words = sorted(
        f"'{patterns[name].value}'" if patterns[name].type == "str" else _TERMINALS.get(name, name.lower())
        for name in names
        if name in patterns
    )
    return f"; expected {' or '.join(words)}" if 0 < len(words) <= _FEW_EXPECTED else ""


def _open_block(text: str, position: int) -> str | None:
    """A block that is still open at the end of the text, or where a declaration begins just before the position."""
    last_line = max(text.rfind(";", 0, position) + 1, position - _CONTEXT)
    begun = re.match(rf"\s*({_DECLARATION})\s+[\w\"]", text[last_line : position + _CONTEXT])
    if not begun and text[position:].strip():
        return None
    marks = re.findall(r'"[^"\n]*"|\b((?:end)?(?:module|rewards|system))\b(?=\s*("[^"\n]*"|\w*))', text[:last_line])
    keyword, name = next((mark for mark in reversed(marks) if mark[0]), ("", ""))
    if keyword not in _BLOCKS or _BLOCKS[keyword] in text[last_line:position]:
        return None
    where = f"before this {begun[1]}" if begun else "at the end; is the file truncated?"
    return f"'{_BLOCKS[keyword]}' is missing for {keyword}{f' {name}' if keyword == 'module' else ''}, {where}"


def _slip(before: str, after: str) -> str | None:
    """The text is cut where the parser gave up."""
    if (number := re.search(r"(?<![\w.])\d+$", before)) and (decimals := re.match(r",(\d+)", after)):
        return f"a number has a decimal point, not a comma: write {number[0]}.{decimals[1]}"
    for foreign, ours in _FOREIGN_OPERATORS.items():
        if foreign in (before[-1:] + after[:1], after[:2]):
            return f"write {ours} for {foreign}"
    # An update without a rate and without its prime reads as a condition, so the parser may be past it.
    update = re.search(r"(?:->|:|&|\+)\s*\(\s*(?:([A-Za-z_]\w*)\s*=[^;:]*)?$", before)
    if update and "->" in before.rpartition(";")[2]:
        unprimed = re.match(r"([A-Za-z_]\w*)\s*=", after)
        if name := (update[1] if after.startswith(";") else None) or (unprimed and not update[1] and unprimed[1]):
            return f"an update needs a prime after its variable: write ({name}'=...)"
    if primed := re.match(r"([A-Za-z_]\w*)\s*'", after) or re.search(
        r"(?<![\w(])([A-Za-z_]\w*)$", before * (after[:1] == "'")
    ):
        return f"an update stands in parentheses of its own, after the '->': write ({primed[1]}'=...)"
    return None


def syntax_error(
    text: str, error: UnexpectedInput, terminals: Collection[TerminalDef], functions: Iterable[str]
) -> InputError:
    """`text` has no comments."""
    is_at_end = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    position = len(text) if is_at_end else error.pos_in_stream or 0
    before, after = text[max(0, position - _CONTEXT) : position], text[position : position + _CONTEXT]
    if problem := _open_block(text, position) or _slip(before, after):
        return InputError(f"syntax error: {problem}")
    if isinstance(error, UnexpectedCharacters):
        return InputError(f"syntax error: unexpected character {error.char!r}")
    if is_at_end or not isinstance(error, UnexpectedToken):
        return InputError("syntax error: the text ends too early; is it truncated?")
    if error.token == "(" and (called := re.search(r"(?<![\w.])([A-Za-z_]\w*)$", before)):
        return unknown("function", called[1], functions)
    if error.token == "clock" or re.search(r"\binvariant\s*$", before):
        return UnsupportedError("clocks and invariants are unsupported")
    if error.token == "[" and re.search(r"(->|\+)\s*$", before):
        return UnsupportedError("intervals in place of rates or probabilities are unsupported")
    return InputError(f"syntax error: unexpected '{error.token[:40]}'{_expected(error, terminals)}")
