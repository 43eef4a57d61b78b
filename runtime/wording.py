"""Numbers and foreign text as they are shown to people."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def printable(text: str) -> str:
    """Control characters from a model must not reach a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _shown(value: float, digits: int, rounding: str) -> str:
    if math.isinf(value):
        return str(value)
    rounded = Context(digits, rounding).create_decimal(Decimal(value)).normalize(Context(digits))
    return f"{rounded:f}" if not rounded or Decimal("1e-4") <= abs(rounded) < Decimal("1e16") else f"{rounded:e}"


def rounded_outward(lower: float, upper: float, widest: float = math.inf) -> tuple[str, str]:
    """With three digits beyond those that the bounds share, and more if they would seem wider than `widest`."""
    size = max(-lower, upper)
    shared = 14 if upper <= lower else 3 if math.isinf(size) else max(0, math.ceil(math.log10(size / (upper - lower))))
    for digits in range(min(shared + 3, 17), 18):
        texts = _shown(lower, digits, ROUND_FLOOR), _shown(upper, digits, ROUND_CEILING)
        if not upper - lower <= widest < float(texts[1]) - float(texts[0]):
            break
    return texts


def interval_text(lower: float, upper: float, widest: float = math.inf) -> str:
    return "[{}, {}]".format(*rounded_outward(lower, upper, widest))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def assignments_text(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={str(v).lower() if isinstance(v, bool) else v}" for name, v in values.items())


def as_text_cell(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return "'" + text if text[:1] in tuple("=+-@\t\r'") else text
