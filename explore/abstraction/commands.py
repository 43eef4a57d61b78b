"""A network's edges as commands that need no partner: what the composer does to a state, done to expressions."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr
from subreach.model.language.network import Assignment, Destination, Edge, Network, Port
from subreach.model.limits import SUM_TOLERANCE
from subreach.model.rows import SMALLEST_NORMAL

from .boxes import FALSE, Box, Effort, NoBoundError

Update = tuple[tuple[Expr, Expr], ...]  # variables and their new values, in terms of the state before
_NO_WEIGHT = ex.const(0.0)
_EFFORT_PER_BRANCH = 20


class Command(NamedTuple):
    guard: Expr
    timed: bool
    branches: list[tuple[Expr, Update]]  # a rate or probability, and what it does


def edge_groups(network: Network) -> Iterator[list[list[Edge]]]:
    """For each way to fire, the edges that each participant may take."""
    at_port: dict[Port, list[Edge]] = defaultdict(list)
    for edge in network.edges:
        if edge.action is None:
            yield [[edge]]
        else:
            at_port[edge.automaton, edge.action].append(edge)
    yield from ([at_port[port] for port in sync.ports] for sync in network.syncs)


def _product(left: Expr, right: Expr) -> Expr:
    product = ex.apply("*", left, right)
    if product.is_constant and left.value and right.value and abs(product.value) < SMALLEST_NORMAL:
        raise NoBoundError  # the composer keeps what underflows here
    return product


def _weights(edge: Edge) -> list[Expr]:
    weights = [destination.weight for destination in edge.destinations]
    if not edge.has_distribution:
        return weights
    total = reduce(lambda a, b: ex.apply("+", a, b), weights)
    if not total.is_constant:  # any other sum is a fault
        total = ex.apply(
            "min", ex.apply("max", total, ex.const(1 - 2 * SUM_TOLERANCE)), ex.const(1 + 2 * SUM_TOLERANCE)
        )
    rate = edge.rate or ex.const(1.0)
    scale, is_idle = ex.apply("/", rate, total), ex.apply("=", rate, _NO_WEIGHT)
    return [ex.ite(is_idle, _NO_WEIGHT, _product(weight, scale)) for weight in weights]


def _is_applied_first(assignment: Assignment) -> bool:
    return assignment.when is ex.TRUE and assignment.value.is_constant


class Commands:
    """Composes edges on demand, and keeps only their effect on the `tracked` variables."""

    def __init__(self, network: Network, tracked: frozenset[Expr], effort: Effort) -> None:
        self._groups, self._tracked, self._effort = list(edge_groups(network)), tracked, effort
        transients = (variable for variable in network.variables if variable.transient)
        self._defaults = {ex.var(v): ex.const(v.initial) for v in transients if v.initial is not None}
        self._known: dict[tuple[int, ...], Command] = {}

    def _update(self, destinations: Sequence[Destination]) -> Update:
        assignments = [a for destination in destinations for a in destination.assignments]
        self._effort.spend(_EFFORT_PER_BRANCH + len(assignments))
        values: Mapping[Expr, Expr] = self._defaults
        for level in sorted({assignment.level for assignment in assignments}):
            after = dict(values)
            for assignment in sorted((a for a in assignments if a.level == level), key=_is_applied_first, reverse=True):
                variable = ex.var(assignment.variable)
                when, value = (ex.substitute(e, values) if values else e for e in (assignment.when, assignment.value))
                if assignment.value is not variable or assignment.when is not ex.TRUE:
                    after[variable] = ex.ite(when, value, after.get(variable, variable))
            values = after
        changed = (pair for pair in values.items() if pair[0] in self._tracked and pair[0] is not pair[1])
        return tuple(sorted(changed, key=lambda pair: pair[0].value.name))

    def _composed(self, edges: Sequence[Edge]) -> Command:
        branches = []
        for picked in itertools.product(*(zip(_weights(edge), edge.destinations, strict=True) for edge in edges)):
            weights, destinations = zip(*picked, strict=True)
            branches.append((reduce(_product, weights), self._update(destinations)))
        return Command(ex.all_of(edge.guard for edge in edges), edges[0].timed, branches)

    def _combinations(self, group: Sequence[Sequence[Edge]], box: Box) -> Iterator[tuple[Edge, ...]]:
        offers = []
        for edges in group:
            self._effort.spend(1 + len(edges) // 8)
            offers.append([edge for edge in edges if box.range(edge.guard) != FALSE])
            if not offers[-1]:
                break
        return itertools.product(*offers)

    def possible_in(self, box: Box) -> Iterator[Command]:
        for edges in (edges for group in self._groups for edges in self._combinations(group, box)):
            self._effort.spend()
            identity = tuple(map(id, edges))
            if identity not in self._known:
                self._known[identity] = self._composed(edges)
            yield self._known[identity]
