"""Enumerates the initial states of a network by a search that prunes with partial evaluation."""

import itertools
import math

from subreach.model import limits
from subreach.model.layout import Layout
from subreach.runtime.arrays import Array
from subreach.runtime.errors import InputError

from .expressions import FALSE, TRUE, Expr, Value, Variable, conjuncts, const, constant_value, substitute, var, walk
from .network import Network

_SEARCH_NODES = 3_000_000  # expression nodes that the search may visit
Ranges = dict[Variable, range]


def _narrowed(variable: Variable, condition: Expr) -> range:
    """The values that the condition's simple conjuncts leave to a variable."""
    term = var(variable)
    low, high = (0, 1) if variable.type == "bool" else (variable.low, variable.high)
    for conjunct in conjuncts(condition):
        if conjunct is term:
            low = 1
        elif conjunct.op == "not" and conjunct.args[0] is term:
            high = 0
        elif conjunct.op in ("=", "<", "<=") and variable.type == "int":
            left, right = conjunct.args
            strict = conjunct.op == "<"
            if left is term:
                high = min(high, right.high - strict)
                low = max(low, right.low) if conjunct.op == "=" else low
            elif right is term:
                low = max(low, left.low + strict)
                high = min(high, left.high) if conjunct.op == "=" else high
    return range(low, high + 1)


def _size(values: range) -> int:
    return max(0, values.stop - values.start)  # len() overflows on an unbounded integer


def _too_many() -> InputError:
    return InputError(f"the initial states are more, or harder to list, than the limit of {limits.INITIAL_STATES:,}")


def _literal(variable: Variable, value: Value) -> Expr:
    return const(bool(value) if variable.type == "bool" else value)


def _boxes(condition: Expr, ranges: Ranges) -> list[Ranges]:
    """Disjoint products of ranges whose union is the set that satisfies `condition`."""
    found = []
    pending = [(condition, ranges)]
    budget, states = _SEARCH_NODES, 0
    while pending:
        condition, ranges = pending.pop()
        if condition is TRUE:
            found.append(ranges)
            states += math.prod(map(_size, ranges.values()))
            if states > limits.INITIAL_STATES:
                raise _too_many()
        elif condition is not FALSE:
            nodes = list(walk([condition]))
            options = {node.value: _narrowed(node.value, condition) for node in nodes if node.op == "var"}
            if not options:
                constant_value(condition, "bool", "the initial condition")
            forced = {variable: values for variable, values in options.items() if _size(values) == 1}
            branching = forced or dict([min(options.items(), key=lambda option: _size(option[1]))])
            budget -= len(nodes) * math.prod(map(_size, branching.values()))
            if budget < 0:
                raise _too_many()
            for values in itertools.product(*branching.values()):
                chosen = dict(zip(branching, values, strict=True))
                rest = substitute(condition, {var(v): _literal(v, value) for v, value in chosen.items()})
                if rest is not FALSE:
                    pending.append((rest, ranges | {v: range(value, value + 1) for v, value in chosen.items()}))
    return found


def initial_keys(network: Network, layout: Layout) -> Array:
    given = {v: int(v.initial) for v in layout.variables if v.initial is not None}
    condition = substitute(network.initial_condition, {var(v): _literal(v, value) for v, value in given.items()})
    ranges = {v: range(given[v], given[v] + 1) if v in given else _narrowed(v, TRUE) for v in layout.variables}
    states = sorted(state for box in _boxes(condition, ranges) for state in itertools.product(*box.values()))
    if not states:
        raise InputError("no state satisfies the initial condition")
    columns = dict(zip((variable.name for variable in layout.variables), zip(*states, strict=True), strict=True))
    return layout.pack(columns, len(states))
