"""The values that a sweep gives to constants, and their combinations."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from subreach.model.language.constants import parse_value, require_dictionary
from subreach.runtime.errors import InputError

_MOST_POINTS = 100_000


def _too_many() -> InputError:
    return InputError(f"a sweep has at most {_MOST_POINTS:,} points")


def _values_in_range(name: str, text: str) -> list[Any]:
    """Lists the values of "first:last" or "first:step:last". They are integers unless the text has a decimal number."""
    try:
        # The arithmetic is decimal, so that 0.1:0.1:0.3 ends at 0.3.
        first, *middle, last = (Decimal(part) for part in text.split(":"))
        [step] = middle or [Decimal(1)]
        count = math.floor((last - first) / step) + 1
    except (InvalidOperation, ValueError, ArithmeticError):
        count = 0
    if count < 1:
        raise InputError(f"the range '{text}' of constant {name} is not first:last or first:step:last, or is empty")
    if count > _MOST_POINTS:
        raise _too_many()
    convert = float if re.search(r"[.eE]", text) else int
    return [convert(first + number * step) for number in range(count)]


def _items_of_list(name: str, text: str) -> list[str]:
    """Splits a text such as "[2,5,40]" at its commas."""
    inside = re.fullmatch(r"\s*\[([^\[\]]*)\]\s*", text)
    if inside is None:
        raise InputError(f"the list '{text}' of constant {name} must have one pair of brackets, as in {name}=[2,5,40]")
    items = [item.strip() for item in inside[1].split(",")]
    if items == [""]:
        return []
    if "" in items:
        raise InputError(f"the list '{text}' of constant {name} lacks a value beside a comma")
    return items


def _is_list(text: str) -> bool:
    return "[" in text or "]" in text


def is_swept(text: str) -> bool:
    """Whether a constant's text is a range or a list, even of a single value."""
    return ":" in text or _is_list(text)


def _values_in_item(name: str, item: Any) -> list[Any]:
    is_range = isinstance(item, str) and ":" in item
    return _values_in_range(name, item) if is_range else [parse_value(name, item)]


def values_in(name: str, given: Any) -> list[Any]:
    """Lists the values of one constant. It is given as a value, a range as in PRISM, or a list of those."""
    items: Iterable[Any]
    if isinstance(given, str):
        items = _items_of_list(name, given) if _is_list(given) else [given]
    else:
        is_scalar = not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0  # NumPy's has no items
        items = [given] if is_scalar else given
    values: list[Any] = []
    for item in items:
        values += _values_in_item(name, item)
        if len(values) > _MOST_POINTS:  # an iterator may be endless
            raise _too_many()
    if not values:
        raise InputError(f"constant {name} has no values")
    return values


def combinations(constants: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    """Lists each way to give every constant one of its values. The last constant changes fastest."""
    require_dictionary(constants)
    values = {name: values_in(name, given) for name, given in (constants or {}).items()}
    if math.prod(len(of_one) for of_one in values.values()) > _MOST_POINTS:
        raise _too_many()
    return [dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())]
