"""The conditions of a property, in the words of the one who wrote it."""

import re
from collections.abc import Iterable

from subreach.model.definition import ModelDefinition
from subreach.model.formats.reading import find_property
from subreach.model.language import expressions as ex
from subreach.model.language.expression_text import expression_text
from subreach.model.language.expressions import Expr
from subreach.model.language.measures import Until
from subreach.model.language.properties import Formula, Property
from subreach.runtime.errors import InputError

_MOST_WORDS = 40  # of a path; in a longer one, no condition is looked for
_WORD = re.compile(r'(?:"[^"]*"|\S)+')


def _words_of_path(prop: Property) -> list[str]:
    """What stands between the operator's square brackets."""
    _, _, rest = prop.text.partition("[")
    path, _, _ = rest.rpartition("]")
    words = _WORD.findall(path)
    return words if len(words) <= _MOST_WORDS and "//" not in path else []


def _meaning(model: ModelDefinition, text: str) -> Expr | None:
    """The condition that a text stands for, if it is one."""
    try:
        formula = find_property(model, f"Pmax=? [F ({text})]")
    except InputError:
        return None
    return formula.measure.goal if isinstance(formula, Property) and isinstance(formula.measure, Until) else None


def _text_among(model: ModelDefinition, prop: Property, condition: Expr, pieces: Iterable[list[str]]) -> str:
    """The first piece that reads as the condition or as its negation, and else the condition as it was understood.

    That has lost the names of labels, formulas and constants, and may have been simplified to `false`.
    """
    for piece in pieces:
        text = " ".join(piece)
        meaning = _meaning(model, text)
        if meaning is condition:
            return text
        if prop.is_negated and meaning is ex.negation(condition):
            without_negation = text.removeprefix("!")
            return without_negation if _meaning(model, without_negation) is condition else f"!({text})"
    return expression_text(condition, {placeholder: part.printed() for placeholder, part in prop.parts})


def goal_text(model: ModelDefinition, prop: Property, goal: Expr) -> str:
    """Words a condition that ends the property's path."""
    words = _words_of_path(prop)
    text = _text_among(model, prop, goal, (words[first:] for first in range(len(words))))
    return "the goal" if text == "false" else text


def safe_text(model: ModelDefinition, prop: Property, safe: Expr) -> str:
    """Words a condition that begins the property's path."""
    words = _words_of_path(prop)
    return _text_among(model, prop, safe, (words[:end] for end in range(len(words) - 1, 0, -1)))


def plain_operator(model: ModelDefinition, formula: Formula) -> Property | None:
    """The formula, if it is one operator whose value is that of the runs from an initial state.

    If there are several such states, it is the one that the operator's direction prefers.
    """
    if not isinstance(formula, Property):
        return None
    prop = formula.without_table()
    if prop.lists_states or prop.filter_function == "count" or (prop.filter and prop.filter.states is not None):
        return None
    if len(model.initial) > 1 and (prop.is_by_start or prop.filter_function in ("first", "state")):
        return None
    return prop
