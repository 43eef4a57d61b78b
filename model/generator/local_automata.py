"""Lists each automaton's own states and steps, for a network whose automata meet only in synchronised instant steps.

A *location* is one valuation of an automaton's variables, as the number that their bits make. A *port* is one
instant edge at most in each location: an action, or its second or later edge where several are enabled; actions
that do the same share one. Where a
network is of another kind, or an edge may be faulty, nothing is listed and the composer does the work.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice, product, starmap
from typing import NamedTuple

import numpy as np

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr, Variable
from subreach.model.language.network import Destination, Edge, Network
from subreach.model.layout import Layout
from subreach.runtime.arrays import Indices, Keys

from .compiler import constant_weights

DISABLED = -1
_MOST_BITS, _MOST_PORTS, _MOST_SYNCS = 13, 62, 20_000
_MOST_EVALUATIONS = 20_000  # of expressions that are not constant; they are evaluated in Python


class LocalSync(NamedTuple):
    name: str  # of the automaton, for an edge without an action
    members: tuple[tuple[int, int], ...]  # automata, each with one of its ports


class UnsuitableError(Exception):
    """The network cannot be listed or reduced."""


@dataclass(frozen=True)
class LocalAutomaton:
    fields: Mapping[Variable, int]  # where each variable's bits are in a location
    reachable: Indices
    ports: Mapping[str | None, Sequence[int]]  # by action
    successor: Indices  # [locations, ports], or DISABLED
    rates: Sequence[tuple[int, int, float]]  # source, target and rate, by source


class _Lister:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._evaluations = layout, 0

    def _constant(self, expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
        if not expr.is_constant:
            self._evaluations += 1
            expr = ex.substitute(expr, values)
        if not expr.is_constant or self._evaluations > _MOST_EVALUATIONS:
            raise UnsuitableError
        return expr

    def _target(self, to: Destination, at: int, fields: Mapping[Variable, int], values: Mapping[Expr, Expr]) -> int:
        for assignment in to.assignments:
            if self._constant(assignment.when, values) is ex.TRUE:
                assignment = replace(assignment, value=self._constant(assignment.value, values))
                if assignment.level or not assignment.stays_in_range:
                    raise UnsuitableError
                field, shift = self._layout.fields[assignment.variable], fields[assignment.variable]
                at = at & ~(field.mask << shift) | (assignment.value.value - field.offset) << shift
        return at

    def _weights(self, edge: Edge, values: Mapping[Expr, Expr]) -> list[float]:
        weights = constant_weights(edge)
        if weights is None:
            destinations = tuple(replace(d, weight=self._constant(d.weight, values)) for d in edge.destinations)
            rate = edge.rate and self._constant(edge.rate, values)
            weights = constant_weights(replace(edge, rate=rate, destinations=destinations))
        if weights is None or (not edge.timed and np.count_nonzero(weights) != 1):
            raise UnsuitableError
        return weights

    def _values(self, at: int, fields: Mapping[Variable, int]) -> dict[Expr, Expr]:
        values = {}
        for variable, shift in fields.items():
            value = (at >> shift & self._layout.fields[variable].mask) + self._layout.fields[variable].offset
            values[ex.var(variable)] = ex.const(bool(value) if variable.type == "bool" else value)
        return values

    def automaton(self, variables: Sequence[Variable], edges: Sequence[Edge], initial: Keys) -> LocalAutomaton:
        *shifts, bits = accumulate((self._layout.fields[variable].bits for variable in variables), initial=0)
        if bits > _MOST_BITS:
            raise UnsuitableError
        fields, starts = dict(zip(variables, shifts, strict=True)), np.zeros(len(initial), np.int64)
        for variable, shift in fields.items():
            field = self._layout.fields[variable]
            starts |= (initial[:, field.word] >> field.shift & field.mask) << shift
        by_guard: dict[Expr, list[Edge]] = defaultdict(list)
        for edge in edges:
            by_guard[edge.guard].append(edge)
        by_case: dict[tuple[Expr, ...], list[Expr]] = defaultdict(list)  # guards that begin with `x = constant`
        for guard in by_guard:
            first = ex.conjuncts(guard)[0] if guard is not ex.TRUE else guard
            is_case = first.op == "=" and first.args[0].op == "var" and first.args[1].is_constant
            by_case[first.args if is_case else ()].append(guard)

        reachable, ports = np.unique(starts).tolist(), dict[tuple[str | None, int], int]()
        known, steps, rates = set(reachable), [], []
        for at in reachable:  # it grows
            values, taken = self._values(at, fields), dict[str | None, int]()
            moves: dict[object, list[tuple[int, float]]] = {}
            guards = (guard for case in ((), *values.items()) for guard in by_case.get(case, ()))
            for edge in (e for g in guards if self._constant(g, values) is ex.TRUE for e in by_guard[g]):
                shape = (id(edge.destinations), edge.timed, edge.rate)  # edges often share their destinations
                if shape not in moves:
                    weighted = zip(edge.destinations, self._weights(edge, values), strict=True)
                    moves[shape] = [(self._target(to, at, fields, values), weight) for to, weight in weighted if weight]
                for target, weight in moves[shape]:
                    if edge.timed:
                        rates.append((at, target, weight))
                    else:
                        rank = taken[edge.action] = taken.get(edge.action, -1) + 1
                        steps.append((at, ports.setdefault((edge.action, rank), len(ports)), target))
                    if target not in known:
                        known.add(target)
                        reachable.append(target)
        columns = np.full((len(ports), 1 << bits), DISABLED)
        source, port, target_of_step = np.array(steps, np.int64).reshape(-1, 3).T
        columns[port, source] = target_of_step
        distinct, by_action = dict[bytes, int](), defaultdict(list)
        for (action, _), column in zip(ports, columns, strict=True):
            by_action[action].append(distinct.setdefault(column.tobytes(), len(distinct)))
        if len(distinct) > _MOST_PORTS:
            raise UnsuitableError
        successor = np.frombuffer(b"".join(distinct), columns.dtype).reshape(len(distinct), 1 << bits).T.copy()
        return LocalAutomaton(fields, np.array(reachable), dict(by_action), successor, sorted(rates))


def _edges_by_automaton(network: Network) -> list[list[Edge]]:
    """Those that can fire. A last, idle automaton stands for the variables that no edge uses."""
    uses = Counter(port for sync in network.syncs for port in sync.ports)
    alone = {sync.ports[0] for sync in network.syncs if len(sync.ports) == uses[sync.ports[0]] == 1}
    edges: list[list[Edge]] = [[] for _ in range(len(network.automata) + 1)]
    for edge in network.edges:
        port = (edge.automaton, edge.action)
        if edge.action is None or port in uses:
            if edge.timed and not (edge.action is None or port in alone):
                raise UnsuitableError
            edges[edge.automaton].append(edge)
    return edges


def _variables_by_automaton(edges: Sequence[Sequence[Edge]], layout: Layout) -> list[list[Variable]]:
    owner: dict[str, int] = {}
    for number, own in enumerate(edges):
        distinct = {(id(edge.destinations), edge.rate): edge for edge in own}.values()
        read = ex.variables_in({edge.guard for edge in own}.union(*(edge.expressions() for edge in distinct)))
        names = {v.name for v in read} | {a.variable.name for edge in distinct for a in edge.assignments()}
        if any(owner.setdefault(name, number) != number for name in names):
            raise UnsuitableError
    return [[v for v in layout.variables if owner.get(v.name, len(edges) - 1) == n] for n in range(len(edges))]


def _local_syncs(network: Network, automata: Sequence[LocalAutomaton]) -> Iterator[LocalSync]:
    def members(number: int, action: str | None) -> list[tuple[int, int]]:
        return [(number, port) for port in automata[number].ports.get(action, ())]

    for number, name in enumerate(network.automata):
        yield from (LocalSync(name, (member,)) for member in members(number, None))
    for sync in network.syncs:
        yield from (LocalSync(sync.name, together) for together in product(*starmap(members, sync.ports)))


def local_automata(network: Network, layout: Layout, initial: Keys) -> tuple[list[LocalAutomaton], list[LocalSync]]:
    """Raises UnsuitableError for a network of another kind."""
    if network.type != "ma" or layout.transients or all(len(sync.ports) == 1 for sync in network.syncs):
        raise UnsuitableError
    edges, lister = _edges_by_automaton(network), _Lister(layout)
    owned = zip(_variables_by_automaton(edges, layout), edges, strict=True)
    automata = [lister.automaton(variables, own, initial) for variables, own in owned]
    syncs = list(islice(_local_syncs(network, automata), _MOST_SYNCS))
    if len(syncs) == _MOST_SYNCS:
        raise UnsuitableError
    return automata, syncs
