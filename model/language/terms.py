"""Expressions written with Python's operators, for the model builder."""

import numbers
from collections.abc import Callable, Iterable
from typing import Union

import numpy as np

from subreach.runtime.errors import InputError

from . import expressions as ex
from .expression_text import expression_text

Operand = Union["Term", bool, int, float]


def expression_of(operand: object) -> ex.Expr:
    """The expression of a term, or of a Python or NumPy value."""
    if isinstance(operand, Term):
        return operand._expr
    if isinstance(operand, bool | np.bool_):
        return ex.const(bool(operand))
    if isinstance(operand, numbers.Real):
        return ex.const(int(operand) if isinstance(operand, numbers.Integral) else float(operand))
    raise InputError(f"type error: {operand!r} is not a number, a truth value or a term")


def _as_number(operand: object) -> ex.Expr:
    expr = expression_of(operand)
    return ex.ite(expr, ex.ONE, ex.ZERO) if expr.type == "bool" else expr


def _binary(
    op: str, convert: Callable[[object], ex.Expr], *, swapped: bool = False
) -> Callable[["Term", Operand], "Term"]:
    """A method that applies an operator. If `swapped`, the term itself is the right operand."""

    def method(self: "Term", other: Operand) -> "Term":
        left, right = (other, self) if swapped else (self, other)
        return Term(ex.apply(op, convert(left), convert(right)))

    return method


class Term:
    """A variable, a constant, or an expression over them.

    Combine conditions with &, | and ~, with each comparison in parentheses. In arithmetic a condition counts as
    1 or 0. Division is real division.
    """

    __array_ufunc__ = None  # NumPy scalars then leave the operation to us

    def __init__(self, expr: ex.Expr) -> None:
        self._expr = expr

    __add__ = _binary("+", _as_number)
    __radd__ = _binary("+", _as_number, swapped=True)
    __sub__ = _binary("-", _as_number)
    __rsub__ = _binary("-", _as_number, swapped=True)
    __mul__ = _binary("*", _as_number)
    __rmul__ = _binary("*", _as_number, swapped=True)
    __truediv__ = _binary("/", _as_number)
    __rtruediv__ = _binary("/", _as_number, swapped=True)
    __mod__ = _binary("mod", _as_number)
    __rmod__ = _binary("mod", _as_number, swapped=True)
    __pow__ = _binary("pow", _as_number)
    __rpow__ = _binary("pow", _as_number, swapped=True)
    __and__ = _binary("and", expression_of)
    __rand__ = _binary("and", expression_of, swapped=True)
    __or__ = _binary("or", expression_of)
    __ror__ = _binary("or", expression_of, swapped=True)
    __lt__ = _binary("<", expression_of)
    __le__ = _binary("<=", expression_of)
    __gt__ = _binary(">", expression_of)
    __ge__ = _binary(">=", expression_of)
    min = _binary("min", _as_number)
    max = _binary("max", _as_number)

    def __eq__(self, other: Operand) -> "Term":  # type: ignore[override]
        return Term(ex.apply("=", self._expr, expression_of(other)))

    def __ne__(self, other: Operand) -> "Term":  # type: ignore[override]
        return ~(self == other)

    def __floordiv__(self, other: Operand) -> "Term":
        return Term(ex.apply("floor", (self / other)._expr))

    def __rfloordiv__(self, other: Operand) -> "Term":
        return Term(ex.apply("floor", (other / self)._expr))

    def __neg__(self) -> "Term":
        return 0 - self

    def __abs__(self) -> "Term":
        return Term(ex.apply("abs", _as_number(self)))

    def __invert__(self) -> "Term":
        return Term(ex.negation(self._expr))

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return f"<Term {expression_text(self._expr)}>"

    def __bool__(self) -> bool:
        raise InputError(
            "a term has no truth value yet; write (a) & (b), (a) | (b) and ~a for `and`, `or` and `not`, "
            "a.choose(x, y) for `if`, and x.min(y) and x.max(y) for `min` and `max`"
        )

    def choose(self, then: Operand, otherwise: Operand) -> "Term":
        """`then` where this condition holds, and `otherwise` elsewhere."""
        return Term(ex.ite(self._expr, expression_of(then), expression_of(otherwise)))


def all_of(conditions: Iterable[Operand]) -> Term:
    """The conjunction of `conditions`, which are terms or truth values.

    >>> x = subreach.ModelBuilder("ctmc").integer("x", 0, 9)
    >>> inside = subreach.all_of([x > 2, x < 7])
    """
    return Term(ex.all_of(map(expression_of, conditions)))


def any_of(conditions: Iterable[Operand]) -> Term:
    """The disjunction of `conditions`, which are terms or truth values.

    >>> x = subreach.ModelBuilder("ctmc").integer("x", 0, 9)
    >>> at_an_end = subreach.any_of([x == 0, x == 9])
    """
    return Term(ex.any_of(map(expression_of, conditions)))
