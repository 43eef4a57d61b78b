"""How far a state is from the goal, and how much an update can change that.

A *distance* is an integer expression. The goal holds exactly where one of its distances is 0 or less: a comparison
gives how far its sides are apart, `|` gives one distance for each operand, and `&` adds those that are positive.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr

from .boxes import Box, Range, hull, meet, minus, plus, times

_MOST_DISTANCES = 16  # more are joined in their minimum
_MOST_NODES = 2_000


def _nearest(distances: Sequence[Expr]) -> Expr:
    return reduce(partial(ex.apply, "min"), distances)


def _either(alternatives: Sequence[list[Expr]]) -> list[Expr]:
    distances = [distance for distance in dict.fromkeys(itertools.chain(*alternatives)) if distance.low <= 0]
    return distances if len(distances) <= _MOST_DISTANCES else [_nearest(distances)]


def _sum(terms: Sequence[Expr]) -> Expr:
    needed = [term for term in terms if term.high > 0] or [ex.ZERO]
    if len(needed) == 1:
        return needed[0]
    return reduce(
        partial(ex.apply, "+"), (term if term.low >= 0 else ex.apply("max", term, ex.ZERO) for term in needed)
    )


def _both(requirements: Sequence[list[Expr]]) -> list[Expr]:
    if math.prod(map(len, requirements)) > _MOST_DISTANCES:
        requirements = [[_nearest(distances)] for distances in requirements]
    return [_sum(terms) for terms in itertools.product(*requirements)]


def _at_most(left: Expr, right: Expr, margin: int = 0) -> list[Expr]:
    """Of left + margin <= right."""
    for side, other, loose in ((left, right, "min"), (right, left, "max")):
        if side.op in ("min", "max"):
            parts = [_at_most(*((arg, other) if side is left else (other, arg)), margin) for arg in side.args]
            return _either(parts) if side.op == loose else _both(parts)
    if left.op == "*" and right is ex.const(margin) and min(arg.low for arg in left.args) >= 0:
        return _either([_at_most(arg, ex.ZERO) for arg in left.args])
    difference = left if right is ex.ZERO else ex.apply("-", left, right)
    return _either([[ex.apply("+", difference, ex.const(margin)) if margin else difference]])


def _of_integers(op: str, left: Expr, right: Expr, holds: bool) -> list[Expr]:
    if op in ("<", "<="):
        return _at_most(left, right, int(op == "<")) if holds else _at_most(right, left, int(op == "<="))
    if (op == "=") == holds:
        parts = [_at_most(a, b) for a, b in ((left, right), (right, left)) if a.high > b.low]
        return _both(parts)
    return _either([_at_most(left, right, 1), _at_most(right, left, 1)])


def _as_integers(comparison: Expr) -> tuple[Expr, Expr] | None:
    """The sides of a comparison of integers, or of an integer with a real constant."""
    left, right = comparison.args
    if left.type != "real":
        return (left, right) if left.type == "int" else None
    integer, constant = (left, right) if right.is_constant else (right, left)
    if not (constant.is_constant and integer.op == "real" and abs(constant.value) < 2**52):
        return None
    if comparison.op in ("=", "!=") and not constant.value.is_integer():
        return None
    rounded = ex.const((math.floor if (constant is right) == (comparison.op == "<=") else math.ceil)(constant.value))
    return (integer.args[0], rounded) if constant is right else (rounded, integer.args[0])


def _distances(condition: Expr, holds: bool) -> list[Expr]:
    if condition.op == "not":
        return _distances(condition.args[0], not holds)
    if condition.op in ("and", "or"):
        parts = [_distances(arg, holds) for arg in condition.args]
        return _both(parts) if (condition.op == "and") == holds else _either(parts)
    if condition.op == "ite":
        test, then, otherwise = condition.args
        return _either(
            [
                _both([_distances(test, taken), _distances(branch, holds)])
                for taken, branch in ((True, then), (False, otherwise))
            ]
        )
    if condition.op in ex.COMPARISONS and (sides := _as_integers(condition)):
        return _of_integers(condition.op, *sides, holds)
    return _either([[ex.ite(condition, ex.const(int(not holds)), ex.const(int(holds)))]])


def distances_to(goal: Expr) -> list[Expr]:
    """Empty if the goal is too large to take apart."""
    size: dict[Expr, int] = {}
    for node in ex.walk([goal]):
        size[node] = 1 + sum(size[arg] for arg in node.args) * (1 + (node.op in ("ite", "=", "!=")))
    if size[goal] > _MOST_NODES:
        return []
    try:
        return _distances(goal, True)
    except RecursionError:
        return []


def _offset(value: Expr, variable: Expr, box: Box) -> Range:
    """The range of value - variable."""
    if value is variable:
        return 0, 0
    found = minus(box.range(value), box.range(variable))
    if variable not in box.effort.variables(value):
        return found
    box.effort.spend()
    operands = box.live_operands(value)
    left, right = operands[0], operands[-1]
    if value.op == "+":
        found = meet(found, plus(_offset(left, variable, box), box.range(right)))
        return meet(found, plus(box.range(left), _offset(right, variable, box)))
    if value.op == "-":
        return meet(found, minus(_offset(left, variable, box), box.range(right)))
    if value.op in ("min", "max", "ite"):
        first, second = _offset(left, variable, box), _offset(right, variable, box)
        extreme = min if value.op == "min" else max
        return meet(
            found,
            hull(first, second) if value.op == "ite" else (extreme(first[0], second[0]), extreme(first[1], second[1])),
        )
    if value.op == "mod" and box.range(left)[0] >= 0 and box.range(left)[1] < box.range(right)[0]:
        return meet(found, _offset(left, variable, box))
    return found


def change(expr: Expr, update: Mapping[Expr, Expr], before: Box, after: Box) -> Range:
    """The range of an integer expression's value after `update` minus its value before."""
    if update.keys().isdisjoint(before.effort.variables(expr)):
        return 0, 0
    before.effort.spend()
    found = minus(after.range(expr), before.range(expr))
    if expr.op == "var":
        return meet(found, _offset(update[expr], expr, before))
    if expr.op not in ("+", "-", "*", "min", "max"):
        return found
    left, right = (change(arg, update, before, after) for arg in expr.args)
    if expr.op in ("+", "-"):
        return meet(found, plus(left, right) if expr.op == "+" else minus(left, right))
    if expr.op == "*":  # a'b' - ab = (a' - a) b' + a (b' - b)
        return meet(found, plus(times(left, after.range(expr.args[1])), times(before.range(expr.args[0]), right)))
    for side, own in enumerate((left, right)):
        gaps = [minus(box.range(expr.args[side]), box.range(expr.args[1 - side])) for box in (before, after)]
        if all(gap[1] <= 0 if expr.op == "min" else gap[0] >= 0 for gap in gaps):
            return meet(found, own)
    return meet(found, hull(left, right))
