"""Reads properties in PRISM's syntax, alone or from a property file."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from lark import Token

from subreach.model.definition import Scope
from subreach.model.language import expressions as ex
from subreach.model.language.properties import Declared, Direction, Property, Threshold, filtered, time_bound
from subreach.runtime.errors import InputError, UnsupportedError, located, unknown

from .statements import Statement, statements
from .syntax import Node, Origin, Resolver, without_comments

# Tried on what the grammar rejects, to tell valid but unsupported properties from mistakes.
_BEYOND_THE_GRAMMAR = (
    (r"\b(multi|multilex|quantile)\s*\(", "multi-objective and quantile queries are"),
    (r"<<|\[\[", "strategy operators are"),
    (r"\bHOA\b", "automata in place of a path are"),
    (r"\|\|", "conditional probabilities are"),
    (r"\}\s*/\s*\{", "ratios of rewards are"),
)
_OTHER_OPERATORS = {
    "R": "rewards",
    "S": "steady-state properties",
    "L": "steady-state properties",
    "T": "expected times",
}
_DIRECTIONS: dict[str, Direction] = {"max": "max", "min": "min"}
_BARE_PATH = "a path needs an operator around it, as in Pmax=? [...]"
_FILTER_SYMBOLS = {"+": "sum", "&": "forall", "|": "exists"}


def _kind(node: Node) -> str:
    return str(node.type if isinstance(node, Token) else node.data)


def _time_bound(bounds: Node, resolver: Resolver) -> float:
    if bounds is None:
        return time_bound(None, None, False, False)
    for measure, structure, *_ in (bound.children for bound in bounds.children):
        if measure == "steps":
            raise UnsupportedError("step bounds are unsupported")
        if measure == "rew" or structure is not None:
            raise UnsupportedError("bounds on rewards are unsupported")
        if measure not in (None, "time"):
            raise unknown("kind of bound", measure, ("time", "steps", "rew"))
    if len(bounds.children) > 1:
        raise UnsupportedError("several bounds on one path are unsupported")
    relation, *limits = bounds.children[0].children[2:]
    lower = None if relation[0] == "<" else resolver.expr(limits[0])
    upper = None if relation[0] == ">" else resolver.expr(limits[-1])
    return time_bound(lower, upper, relation == ">", relation == "<")


class _Formula:
    """One property of a text. It is parsed on first use."""

    def __init__(self, text: str, scope: Scope, origin: Origin) -> None:
        self._source, self.text = text, " ".join(text.split())
        self._scope, self._origin, self._resolver = scope, origin, Resolver(scope, origin)
        self._is_being_read = False

    @cached_property
    def _tree(self) -> Node:
        try:
            text = re.sub(
                r"(?<=\bR)\[exp\]", " " * len("[exp]"), self._source
            )  # Storm's way to say what R means anyway
            return self._origin.parse(text, "property").children[0]
        except InputError:
            for pattern, what in _BEYOND_THE_GRAMMAR:
                if re.search(pattern, re.sub(r'"[^"]*"', '""', self._source)):
                    raise UnsupportedError(f"{what} unsupported", self._origin.at(1, 1)) from None
            raise

    def as_condition(self) -> ex.Expr:
        return self._resolver.definition(self.text, lambda: self._resolver.expr(self._tree))

    def read(self) -> Property:
        with located(self._origin.at(1, 1)):
            if self._is_being_read:
                raise InputError("the property is defined in terms of itself")
            self._is_being_read = True
            try:
                return self._property(self._tree)
            finally:
                self._is_being_read = False

    def _referenced(self, node: Node) -> Callable[[], Property] | None:
        name = node[1:-1] if _kind(node) == "STRING" and node[1:-1] not in self._scope.labels else None
        return next((declared.read for declared in self._scope.properties if declared.name == name), None)

    def _property(self, node: Node) -> Property:
        kind, referenced = _kind(node), self._referenced(node)
        if referenced:
            return replace(referenced(), text=self.text)
        if kind == "query":
            return self._query(node)
        if kind == "filter":
            _, function, operand, states = node.children
            return self._filtered(self._property(operand), _FILTER_SYMBOLS.get(function, str(function)), states)
        if kind == "quantified":
            raise UnsupportedError("the path quantifiers A and E are unsupported")
        if kind in ("temporal", "binary"):
            raise InputError(_BARE_PATH)
        try:
            self._resolver.expr(node)
        except UnsupportedError:
            raise UnsupportedError("expressions over probabilities are unsupported") from None
        raise UnsupportedError("properties without an operator such as P are unsupported")

    def _filtered(self, prop: Property, function: str, states: Node) -> Property:
        if not (isinstance(states, Token) and states == '"init"'):
            raise UnsupportedError('filters over other states than "init" are unsupported')
        return filtered(prop, function, self._scope.initial_states)

    def _query(self, node: Node) -> Property:
        operator, structure, direction, relation, *limit, path, old_filter = node.children
        if operator[0] != "P":
            raise UnsupportedError(f"{_OTHER_OPERATORS[operator[0]]} are unsupported")
        direction = operator[1:] + (direction or "")
        if structure is not None or direction not in ("", *_DIRECTIONS):
            raise InputError("syntax error: expected P, Pmax or Pmin")
        bound, goal, safe = self._until(path)
        threshold = (
            Threshold(str(relation), self._resolver.constant(limit[0], "real", "a threshold")) if limit else None
        )
        prop = Property(self.text, _DIRECTIONS.get(direction), bound, goal, safe, threshold)
        if not old_filter.children:
            return prop
        states, *functions = old_filter.children
        if any(not isinstance(function, Token) or function not in _DIRECTIONS for function in functions):
            raise InputError("syntax error: only {min} and {max} can follow the states of a filter")
        function = "range" if len(functions) > 1 else functions[0] if functions else "forall" if limit else "state"
        return self._filtered(prop, str(function), states)

    def _until(self, path: Node) -> tuple[float, ex.Expr, ex.Expr]:
        """The time bound, the goal and the condition that holds until then."""
        resolver = self._resolver
        if _kind(path) not in ("temporal", "binary"):
            try:
                resolver.expr(path)
            except UnsupportedError:
                raise UnsupportedError("negated and combined paths are unsupported") from None
            raise InputError("a path needs a temporal operator, as in [F<=1 goal]")
        *left, operator, bounds, right = path.children
        if operator not in ("F", "U"):
            raise UnsupportedError("the temporal operators G, X, W and R are unsupported")
        bound, goal = _time_bound(bounds, resolver), resolver.typed(right, "bool", "the goal")
        return bound, goal, resolver.typed(left[0], "bool", "the left side of U") if left else ex.TRUE


def _declare(statement: Statement, scope: Scope, origin: Origin) -> None:
    declaration = origin.parse(statement.text + ";", "statement").children[0]
    # Converted JANI models already declare the constants of their property file.
    restated = declaration.data == "constant" and declaration.children[2] is None
    if not (restated and declaration.children[1] in scope.constants.declared):
        Resolver(scope, origin).declare(declaration)


def read_property_file(text: str, name: str, scope: Scope) -> list[Declared]:
    """Adds the text's constants, labels and properties to the scope. Unnamed properties go by their number."""
    text = without_comments(text)
    found: dict[str, Declared] = {}
    listed = list(statements(text))
    titles = {statement.title for statement in listed}
    for statement in listed:
        offset = statement.offset
        origin = Origin(name, text.count("\n", 0, offset) + 1, offset - text.rfind("\n", 0, offset))
        if statement.is_declaration:
            _declare(statement, scope, origin)
            continue
        number, formula = str(len(found) + 1), _Formula(statement.text, scope, origin)
        title = statement.title or ("#" * (number in titles) + number)
        if title in found:
            raise InputError(f"two properties are named '{title}'", origin.at(1, 1))
        found[title] = Declared(title, formula.text, formula.read)
        if statement.title:
            scope.named_conditions[title] = formula.as_condition
    scope.properties[:] = [*(other for other in scope.properties if other.name not in found), *found.values()]
    return list(found.values())


def read_formula(text: str, scope: Scope, name: str = "property") -> Property:
    """One property, perhaps with declarations of its own."""
    if re.match(r"\s*[FG]\s*[<>\[]", text) and "P" not in text:
        raise InputError(_BARE_PATH, name)
    found = read_property_file(text, name, scope.child())
    if len(found) != 1:
        for declared in found:  # a slip in one property can look like several
            with contextlib.suppress(UnsupportedError):
                declared.read()
        advice = "; give each its own -p, or use --properties" if found else ""
        raise InputError(f"expected one property, but found {len(found)}{advice}", name)
    return replace(found[0].read(), text=" ".join(text.split()))
