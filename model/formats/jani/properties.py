"""Reads the properties of a JANI file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from subreach.model.formats.json_fields import member, typed
from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr
from subreach.model.language.properties import Direction, Property, Threshold, filtered, time_bound
from subreach.runtime.errors import UnsupportedError

Translate = Callable[[Any, ex.Type, str], Expr]
_DIRECTIONS: dict[str, Direction] = {"Pmax": "max", "Pmin": "min"}
_FILTERS = {"∀": "forall", "∃": "exists", "values": "print"}
_RELATIONS = {"<": "<", "≤": "<=", ">": ">", "≥": ">="}
_MIRRORED = str.maketrans("<>", "><")
_UNSUPPORTED = {"E": "rewards and expected times are", "S": "steady-state properties are"}


def _op(node: Any) -> str:
    return typed(node, "op", str, "") if isinstance(node, dict) else ""


def _probability(node: Any, name: str, translate: Translate) -> Property:
    op = _op(node)
    if op not in _DIRECTIONS:
        what = _UNSUPPORTED.get(op[0]) if op[1:] in ("min", "max") else None
        raise UnsupportedError(f"{what or 'properties other than one probability or threshold are'} unsupported")
    path = member(node, "exp")
    if _op(path) not in ("U", "F"):
        raise UnsupportedError(f"the path operator '{_op(path)}' is unsupported")
    for key in ("reward-bounds", "step-bounds"):
        if path.get(key):
            raise UnsupportedError(f"{key.replace('-', ' ')} are unsupported")
    interval = typed(path, "time-bounds", dict, {})
    lower, upper = (
        translate(interval[k], "real", "a time bound") if k in interval else None for k in ("lower", "upper")
    )
    strict = (typed(interval, key, bool, False) for key in ("lower-exclusive", "upper-exclusive"))
    bound = time_bound(lower, upper, *strict)
    until = path["op"] == "U"
    goal = translate(member(path, "right" if until else "exp"), "bool", "the goal")
    safe = translate(member(path, "left"), "bool", "the left side of U") if until else ex.TRUE
    return Property(name, _DIRECTIONS[op], bound, goal, safe)


def _query(node: Any, name: str, translate: Translate) -> Property:
    if _op(node) not in _RELATIONS:
        return _probability(node, name, translate)
    relation, left, right = _RELATIONS[node["op"]], member(node, "left"), member(node, "right")
    if _op(right)[1:] in ("min", "max"):
        relation, left, right = relation.translate(_MIRRORED), right, left
    prop = _probability(left, name, translate)
    bound = ex.constant_value(translate(right, "real", "a threshold"), "real", "a threshold")
    return replace(prop, threshold=Threshold(relation, bound))


def read_property(node: Any, name: str, translate: Translate, initial_states: int) -> Property:
    if _op(node) != "filter":
        return _query(node, name, translate)
    prop = _query(member(node, "values"), name, translate)
    if _op(member(node, "states")) != "initial":
        raise UnsupportedError("filters over other states than the initial ones are unsupported")
    function = typed(node, "fun", str)
    return filtered(prop, _FILTERS.get(function, function), initial_states)
