"""Interval arithmetic: the range of an expression over a *box* of states, which has a range for each variable.

Rounding to the nearest double never reverses an order, so the corners give exact bounds on what the generated code
computes. A real that may be infinite or not a number has the range ANY, which decides no comparison. Truth values
are 0 and 1. States in which an expression is faulty are left out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr

Range = tuple[Any, Any]
ANY: Range = (-math.inf, math.inf)
FALSE, TRUE, UNKNOWN = (0, 0), (1, 1), (0, 1)
_LIBRARY_ERROR = 1e-14  # of exp, log and the like, relatively
_TINY = 1e-290
_RISING = ("exp", "log", "sinh", "tanh", "atan", "asinh")


class NoBoundError(Exception):
    """The analysis would take too long, or the model's numbers are too extreme for it."""


class Effort:
    """Counts evaluations rather than seconds, so that one seed still gives one result."""

    def __init__(self, limit: int) -> None:
        self.left = limit
        self._variables: dict[Expr, frozenset[Expr]] = {}

    def spend(self, amount: int = 1) -> None:
        self.left -= amount
        if self.left < 0:
            raise NoBoundError

    def variables(self, expr: Expr) -> frozenset[Expr]:
        known = self._variables
        if expr not in known:
            for node in ex.walk([expr], known):
                self.spend()
                known[node] = frozenset([node] if node.op == "var" else ()).union(*(known[arg] for arg in node.args))
        return known[expr]


def hull(first: Range, second: Range) -> Range:
    return min(first[0], second[0]), max(first[1], second[1])


def meet(first: Range, second: Range) -> Range:
    return max(first[0], second[0]), min(first[1], second[1])


def plus(first: Range, second: Range) -> Range:
    return first[0] + second[0], first[1] + second[1]


def minus(first: Range, second: Range) -> Range:
    return first[0] - second[1], first[1] - second[0]


def times(first: Range, second: Range) -> Range:
    corners = [a * b for a in first for b in second]
    return min(corners), max(corners)


def declared_range(node: Expr) -> Range:
    return UNKNOWN if node.type == "bool" else ANY if node.type == "real" else (node.low, node.high)


def _compared(op: str, left: Range, right: Range) -> Range:
    if op in ("<", "<="):
        holds = ex.COMPARISONS[op]
        return int(holds(left[1], right[0])), int(holds(left[0], right[1]))
    if left[1] < right[0] or right[1] < left[0]:
        return FALSE if op == "=" else TRUE
    return UNKNOWN if left[0] < left[1] or right[0] < right[1] else TRUE if op == "=" else FALSE


def _library_function(op: str, operands: Sequence[Range]) -> Range:
    is_monotone = op in _RISING or (op == "pow" and operands[0][0] >= 0)
    if not (is_monotone or all(low == high for low, high in operands)):
        return ANY
    points = [[a, b] for a in operands[0] for b in operands[1]] if op == "pow" else [[a] for a in operands[0]]
    corners = [ex.apply(op, *(ex.const(float(number)) for number in point)).value for point in points]
    if not all(map(math.isfinite, corners)):
        return ANY
    low, high = min(corners), max(corners)
    return low - abs(low) * _LIBRARY_ERROR, high + abs(high) * _LIBRARY_ERROR


def _combined(node: Expr, operands: Sequence[Range]) -> Range:
    op, left, right = node.op, operands[0], operands[-1]
    if op in ex.COMPARISONS:
        return _compared(op, left, right)
    if op in ("+", "-"):
        return plus(left, right) if op == "+" else minus(left, right)
    if op in ("min", "max"):
        extreme = min if op == "min" else max
        return extreme(left[0], right[0]), extreme(left[1], right[1])
    if op in ("*", "/"):
        if op == "/" and right[0] <= 0 <= right[1]:
            return ANY
        corners = [a * b if op == "*" else a / b for a in left for b in right]
        if left[1] > 0 and right[1] > 0 and 0 <= max(corners) < _TINY:
            raise NoBoundError  # the composer keeps a product that underflows positive
        return min(corners), max(corners)
    if op == "not":
        return 1 - left[1], 1 - left[0]
    if op == "real":
        return float(left[0]), float(left[1])
    if op in ex.ROUNDINGS:
        return ex.ROUNDINGS[op](left[0]), ex.ROUNDINGS[op](left[1])
    if node.type == "real":
        return _library_function(op, operands)
    if op == "mod" and right[0] == right[1] != 0 and left[0] // abs(right[0]) == left[1] // abs(right[0]):
        return left[0] % abs(right[0]), left[1] % abs(right[0])
    if op == "pow" and left[0] >= 1 and 0 <= right[0] <= right[1] <= 64:
        return left[0] ** right[0], left[1] ** right[1]
    return declared_range(node)


class Box:
    """`ranges` is by variable node. A variable that it leaves out has its declared range."""

    def __init__(self, ranges: Mapping[Expr, Range], effort: Effort) -> None:
        self.ranges, self.effort = ranges, effort
        self._known = dict(ranges)

    def with_ranges(self, changes: Mapping[Expr, Range]) -> "Box":
        return Box({**self.ranges, **changes}, self.effort)

    def range(self, node: Expr) -> Range:
        found = self._known.get(node)
        if found is None:
            self.effort.spend()
            found = self._evaluate(node)
            if node.type == "real" and not (math.isfinite(found[0]) and math.isfinite(found[1])):
                found = ANY
            self._known[node] = found
        return found

    def live_operands(self, node: Expr) -> Sequence[Expr]:
        """Of an `ite`, only the branches that can be taken without a fault."""
        if node.op != "ite":
            return node.args
        low, high = self.range(node.args[0])
        taken = [node.args[1]] * high + [node.args[2]] * (1 - low)
        return [branch for branch in taken if branch.op != "fail"] or taken

    def _evaluate(self, node: Expr) -> Range:
        if node.is_constant:
            return node.value + 0, node.value + 0
        if not node.args:
            return declared_range(node)
        if node.op in ("and", "or"):
            decisive, result = (FALSE, TRUE) if node.op == "and" else (TRUE, FALSE)
            for arg in node.args:
                if self.range(arg) == decisive:
                    return decisive
                result = UNKNOWN if self.range(arg) == UNKNOWN else result
            return result
        operands = [self.range(arg) for arg in self.live_operands(node)]
        if node.op == "ite":
            return hull(operands[0], operands[-1])
        return declared_range(node) if ANY in operands else _combined(node, operands)

    def _is_undecided(self, node: Expr) -> bool:
        if node.op in ("min", "max"):
            left, right = map(self.range, node.args)
            return bool(left[1] > right[0] and right[1] > left[0])
        return (node.op in ex.COMPARISONS or node.op == "var") and node.type == "bool" and self.range(node) == UNKNOWN

    def _undecided_in(self, node: Expr, seen: set[Expr]) -> Iterator[Expr]:
        """Conditions and the kinks of min and max that the value of `node` hangs on, innermost first."""
        if node not in seen and self.range(node)[0] < self.range(node)[1]:
            seen.add(node)
            for operand in (node.args[0], *self.live_operands(node)) if node.op == "ite" else node.args:
                yield from self._undecided_in(operand, seen)
            if self._is_undecided(node):
                yield node

    def _halves(self, node: Expr, variable: Expr) -> tuple["Box", "Box"] | None:
        """Cuts off the longest run of the variable's lowest, or else highest, values that decides `node`."""
        low, high = self.range(variable)
        for end, direction in ((low, 1), (high, -1)):

            def decides(length: int, end: int = end, direction: int = direction) -> bool:
                part = tuple(sorted((end, end + direction * (length - 1))))
                return not self.with_ranges({variable: (part[0], part[1])})._is_undecided(node)

            if decides(1):
                enough, too_long = (high - low, high - low + 1) if decides(high - low) else (1, high - low)
                while too_long - enough > 1:
                    middle = min(2 * enough, (enough + too_long) // 2)
                    enough, too_long = (middle, too_long) if decides(middle) else (enough, middle)
                cut = low + enough if direction > 0 else high - enough + 1
                return self.with_ranges({variable: (low, cut - 1)}), self.with_ranges({variable: (cut, high)})
        return None

    def _split(self, exprs: Sequence[Expr]) -> tuple["Box", "Box"] | None:
        seen: set[Expr] = set()
        for node in (undecided for expr in exprs for undecided in self._undecided_in(expr, seen)):
            for variable in sorted(self.effort.variables(node), key=lambda variable: variable.value.name):
                if self.range(variable)[0] < self.range(variable)[1] and (halves := self._halves(node, variable)):
                    return halves
        return None

    def cases(self, condition: Expr, exprs: Callable[["Box"], Sequence[Expr]], most: int) -> list["Box"]:
        """Boxes that cover the states in which `condition` holds, cut where that decides it or a part of `exprs`."""
        found: list[Box] = []
        pending = [self]
        while pending:
            box = pending.pop()
            if box.range(condition) != FALSE:
                most -= 1
                halves = box._split([condition, *exprs(box)]) if most > 0 else None
                pending += halves or ()
                found += [] if halves else [box]
        return found
