"""What expressions are made of: variables and nodes.

Nodes are interned, so equal expressions are the same object. Each integer node keeps an interval for its values,
which lets the compiler leave out checks that cannot fail. Other modules use these through `expressions.py`.
"""

from __future__ import annotations

import threading
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal
from weakref import WeakValueDictionary

Type = Literal["bool", "int", "real"]
Value = bool | int | float

INT_MIN = -(2**63)
INT_MAX = 2**63 - 1
OVERFLOW = "integer overflow beyond 64 bits"


@dataclass(frozen=True)
class Variable:
    """A state variable. A transient one lives only within a transition, starting at `initial`."""

    name: str
    type: Type
    low: int = INT_MIN
    high: int = INT_MAX
    initial: Value | None = None
    transient: bool = False
    derived: bool = False  # the other variables determine it, as the state number determines a label
    value_names: tuple[str, ...] = field(default=(), compare=False)  # of locations or named states


class Expr:
    """One node. `value` is the number of a `const`, the Variable of a `var` or the message of a `fail`."""

    __slots__ = ("__weakref__", "args", "checked", "fallible", "high", "low", "op", "type", "value")
    op: str
    type: Type
    args: tuple[Expr, ...]
    value: Any
    low: int  # the range of an integer
    high: int
    checked: bool  # this node needs a run-time check
    fallible: bool  # this node or one below it does

    @property
    def is_constant(self) -> bool:
        return self.op == "const"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process is interned there."""
        return make_node, (self.op, self.type, self.args, self.value, (self.low, self.high), self.checked)


_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_INTERNING = threading.RLock()


def make_node(
    op: str,
    type_: Type,
    args: tuple[Expr, ...] = (),
    value: Any = None,
    span: tuple[int, int] = (INT_MIN, INT_MAX),
    checked: bool = False,
) -> Expr:
    """The one node with this content. An integer whose `span` exceeds 64 bits needs a check at run time."""
    key = (op, type_, args, value)
    node = _interned.get(key)
    if node is None:
        node = Expr()
        node.op = op
        node.type = type_
        node.args = args
        node.value = value
        low, high = span
        node.low = max(low, INT_MIN)
        node.high = min(high, INT_MAX)
        node.checked = checked or low < INT_MIN or high > INT_MAX
        node.fallible = node.checked or any(arg.fallible for arg in args)
        with _INTERNING:  # another thread may have made the same node meanwhile
            node = _interned.setdefault(key, node)
    return node


def fail(message: str, type_: Type) -> Expr:
    """An expression that is a modelling error wherever it is evaluated."""
    return make_node("fail", type_, value=message, checked=True)


def const(value: Value) -> Expr:
    """A literal. An integer beyond 64 bits is a fault."""
    if isinstance(value, bool):
        return make_node("const", "bool", value=value)
    if isinstance(value, float):
        return make_node("const", "real", value=value + 0.0)  # turns -0.0 into 0.0
    fits = INT_MIN <= value <= INT_MAX
    return make_node("const", "int", value=value, span=(value, value)) if fits else fail(OVERFLOW, "int")


def var(variable: Variable) -> Expr:
    return make_node("var", variable.type, value=variable, span=(variable.low, variable.high))


def walk(roots: Iterable[Expr], skip: Container[Expr] = ()) -> Iterator[Expr]:
    """Yields each node once, operands first, without recursion. Nodes in `skip` are not entered."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, finished = stack.pop()
        if finished:
            yield node
        elif node not in seen and node not in skip:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def variables_in(roots: Iterable[Expr]) -> list[Variable]:
    """The variables that these expressions read, each once."""
    return [node.value for node in walk(roots) if node.op == "var"]


class HoldsExpressions:
    """A base for what is pickled with expressions in it, however deep they are.

    Pickle descends into a node's operands unless it has seen them, so the state begins with all nodes, operands first.
    """

    def expressions(self) -> Iterable[Expr]:
        raise NotImplementedError

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        return list(walk(self.expressions())), vars(self)

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        _nodes, attributes = state
        vars(self).update(attributes)
