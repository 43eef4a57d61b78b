"""Lists each automaton's own states and steps, for a network whose automata meet only in synchronised instant steps.

A *location* is one valuation of an automaton's variables, as the number that their bits make. A *port* has at most
one instant step in each location. An action has one port, and further ones if several of its edges are enabled in
one location. Actions with the same steps share a port.

Where a network is of another kind, or an edge may be faulty, nothing is listed and the composer does the work.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr, Variable
from subreach.model.language.network import Destination, Edge, Network
from subreach.model.layout import Layout
from subreach.runtime.arrays import Indices, Keys, distinct

from .compiler import constant_weights

DISABLED = -1
_MOST_BITS = 13  # of one automaton's location
_MOST_PORTS = 62  # of one automaton, so that a set of them fits a word
_MOST_SYNCS = 20_000
_MOST_EVALUATIONS = 20_000  # of expressions that are not constant; they are evaluated in Python

_Valuation = Mapping[Expr, Expr]  # a constant for each variable of one automaton


class UnsuitableError(Exception):
    """The network cannot be listed or reduced."""


class Member(NamedTuple):
    """An automaton that takes part in a sync, and the port by which it does."""

    automaton: int
    port: int


class LocalSync(NamedTuple):
    """An instant step of the network: all its members move together."""

    name: str  # of the automaton, for an edge without an action
    members: tuple[Member, ...]


class TimedStep(NamedTuple):
    source: int
    target: int
    rate: float


@dataclass(frozen=True)
class LocalAutomaton:
    """One automaton as a table of its steps."""

    positions: Mapping[Variable, int]  # where each variable's bits are in a location
    reachable: Indices  # locations
    ports_of_action: Mapping[str | None, Sequence[int]]
    successor: Indices  # [locations, ports]: a location, or DISABLED
    timed_steps: Sequence[TimedStep]  # sorted

    @property
    def locations(self) -> int:
        return int(self.successor.shape[0])

    @property
    def ports(self) -> int:
        return int(self.successor.shape[1])


class _Evaluator:
    """Evaluates expressions in locations, within one budget for the whole network."""

    def __init__(self) -> None:
        self._evaluations = 0

    def constant(self, expr: Expr, values: _Valuation) -> Expr:
        """The value of `expr`. Raises UnsuitableError if it has none, or the budget is spent."""
        if not expr.is_constant:
            self._evaluations += 1
            expr = ex.substitute(expr, values)
        if not expr.is_constant or self._evaluations > _MOST_EVALUATIONS:
            raise UnsuitableError
        return expr

    def holds(self, condition: Expr, values: _Valuation) -> bool:
        return self.constant(condition, values) is ex.TRUE

    def weights(self, edge: Edge, values: _Valuation) -> list[float]:
        """The final weight of each destination. Raises UnsuitableError for a faulty or probabilistic edge."""
        weights = constant_weights(edge)
        if weights is None:
            destinations = tuple(
                replace(destination, weight=self.constant(destination.weight, values))
                for destination in edge.destinations
            )
            rate = None if edge.rate is None else self.constant(edge.rate, values)
            weights = constant_weights(replace(edge, rate=rate, destinations=destinations))
        if weights is None or (not edge.timed and np.count_nonzero(weights) != 1):
            raise UnsuitableError
        return weights


def _leading_case(guard: Expr) -> tuple[Expr, ...]:
    """The variable and the constant if the guard begins with `x = constant`, and else nothing."""
    first = guard if guard is ex.TRUE else ex.conjuncts(guard)[0]
    is_case = first.op == "=" and first.args[0].op == "var" and first.args[1].is_constant
    return first.args if is_case else ()


class _Lister:
    """Searches the locations that one automaton can reach, if its partners never block it."""

    def __init__(
        self, variables: Sequence[Variable], edges: Sequence[Edge], layout: Layout, evaluator: _Evaluator
    ) -> None:
        self._layout = layout
        self._evaluator = evaluator
        self._positions: dict[Variable, int] = {}
        self._bits = 0
        for variable in variables:
            self._positions[variable] = self._bits
            self._bits += layout.fields[variable].bits
        if self._bits > _MOST_BITS:
            raise UnsuitableError

        # These two keep the number of evaluations low.
        self._edges_by_guard: dict[Expr, list[Edge]] = defaultdict(list)
        for edge in edges:
            self._edges_by_guard[edge.guard].append(edge)
        self._guards_by_case: dict[tuple[Expr, ...], list[Expr]] = defaultdict(list)
        for guard in self._edges_by_guard:
            self._guards_by_case[_leading_case(guard)].append(guard)

    def _locations_of(self, keys: Keys) -> list[int]:
        """The distinct locations of this automaton in these states."""
        locations = np.zeros(len(keys), np.int64)
        for variable, position in self._positions.items():
            field = self._layout.fields[variable]
            locations |= ((keys[:, field.word] >> field.shift) & field.mask) << position
        return list(distinct(locations).tolist())

    def _valuation(self, location: int) -> _Valuation:
        values = {}
        for variable, position in self._positions.items():
            field = self._layout.fields[variable]
            value = ((location >> position) & field.mask) + field.offset
            values[ex.var(variable)] = ex.const(bool(value) if variable.type == "bool" else value)
        return values

    def _enabled_edges(self, values: _Valuation) -> Iterator[Edge]:
        for case in ((), *values.items()):
            for guard in self._guards_by_case.get(case, ()):
                if self._evaluator.holds(guard, values):
                    yield from self._edges_by_guard[guard]

    def _target(self, destination: Destination, location: int, values: _Valuation) -> int:
        """The location after a destination's assignments."""
        for assignment in destination.assignments:
            if not self._evaluator.holds(assignment.when, values):
                continue
            evaluated = replace(assignment, value=self._evaluator.constant(assignment.value, values))
            if evaluated.level or not evaluated.stays_in_range:
                raise UnsuitableError
            field = self._layout.fields[assignment.variable]
            position = self._positions[assignment.variable]
            location &= ~(field.mask << position)
            location |= (evaluated.value.value - field.offset) << position
        return location

    def _steps_from(self, location: int) -> Iterator[tuple[Edge, int, float]]:
        """Yields each step out of a location, as its edge, its target and its weight."""
        values = self._valuation(location)
        branches: dict[object, list[tuple[int, float]]] = {}
        for edge in self._enabled_edges(values):
            shape = (id(edge.destinations), edge.timed, edge.rate)  # edges often share their destinations
            if shape not in branches:
                weights = self._evaluator.weights(edge, values)
                branches[shape] = [
                    (self._target(destination, location, values), weight)
                    for destination, weight in zip(edge.destinations, weights, strict=True)
                    if weight
                ]
            for target, weight in branches[shape]:
                yield edge, target, weight

    def automaton(self, initial: Keys) -> LocalAutomaton:
        """Lists the steps of all locations that can be reached from these states."""
        reachable = self._locations_of(initial)
        known = set(reachable)
        timed_steps = []
        # By an action and a rank: for each location, the target of that action's step with that rank.
        columns: dict[tuple[str | None, int], Indices] = defaultdict(lambda: np.full(1 << self._bits, DISABLED))
        for location in reachable:  # it grows meanwhile
            earlier_steps: Counter[str | None] = Counter()
            for edge, target, weight in self._steps_from(location):
                if edge.timed:
                    timed_steps.append(TimedStep(location, target, weight))
                else:
                    columns[edge.action, earlier_steps[edge.action]][location] = target
                    earlier_steps[edge.action] += 1
                if target not in known:
                    known.add(target)
                    reachable.append(target)
        ports_of_action, successor = self._ports(columns)
        return LocalAutomaton(self._positions, np.array(reachable), ports_of_action, successor, sorted(timed_steps))

    def _ports(self, columns: Mapping[tuple[str | None, int], Indices]) -> tuple[dict[str | None, list[int]], Indices]:
        """Makes a port of each distinct column. Returns each action's ports, and the table of successors."""
        port_of_column: dict[bytes, int] = {}
        ports_of_action: dict[str | None, list[int]] = {}
        for (action, _), column in columns.items():
            port = port_of_column.setdefault(column.tobytes(), len(port_of_column))
            ports_of_action.setdefault(action, []).append(port)
        if len(port_of_column) > _MOST_PORTS:
            raise UnsuitableError
        by_port = np.frombuffer(b"".join(port_of_column), np.int64).reshape(len(port_of_column), 1 << self._bits)
        return ports_of_action, by_port.T.copy()


def _edges_by_automaton(network: Network) -> list[list[Edge]]:
    """Sorts the edges that can fire by automaton. Raises UnsuitableError if a timed one synchronises.

    A last automaton without edges is added, to hold the variables that no edge uses.
    """
    uses = Counter(port for sync in network.syncs for port in sync.ports)
    private_ports = {sync.ports[0] for sync in network.syncs if len(sync.ports) == 1 and uses[sync.ports[0]] == 1}
    edges: list[list[Edge]] = [[] for _ in range(len(network.automata) + 1)]
    for edge in network.edges:
        if edge.action is not None:
            port = (edge.automaton, edge.action)
            if port not in uses:
                continue
            if edge.timed and port not in private_ports:
                raise UnsuitableError
        edges[edge.automaton].append(edge)
    return edges


def _names_used_by(edges: Sequence[Edge]) -> set[str]:
    """The names of the variables that these edges read or write."""
    with_distinct_effects = {(id(edge.destinations), edge.rate): edge for edge in edges}.values()
    expressions = {edge.guard for edge in edges}
    written: set[str] = set()
    for edge in with_distinct_effects:
        expressions.update(edge.expressions())
        written.update(assignment.variable.name for assignment in edge.assignments())
    return written | {variable.name for variable in ex.variables_in(expressions)}


def _variables_by_automaton(edges: Sequence[Sequence[Edge]], layout: Layout) -> list[list[Variable]]:
    """Gives each variable to the automaton that uses it. Raises UnsuitableError if two do."""
    owner: dict[str, int] = {}
    for number, own_edges in enumerate(edges):
        for name in _names_used_by(own_edges):
            if owner.setdefault(name, number) != number:
                raise UnsuitableError
    idle_automaton = len(edges) - 1
    variables: list[list[Variable]] = [[] for _ in edges]
    for variable in layout.variables:
        variables[owner.get(variable.name, idle_automaton)].append(variable)
    return variables


def _local_syncs(network: Network, automata: Sequence[LocalAutomaton]) -> Iterator[LocalSync]:
    """Yields the steps without an action, and then each way to pick one port for every participant of a sync."""

    def members(automaton: int, action: str | None) -> list[Member]:
        return [Member(automaton, port) for port in automata[automaton].ports_of_action.get(action, ())]

    for automaton, name in enumerate(network.automata):
        for member in members(automaton, None):
            yield LocalSync(name, (member,))
    for sync in network.syncs:
        candidates = [members(automaton, action) for automaton, action in sync.ports]
        for together in product(*candidates):
            yield LocalSync(sync.name, together)


def local_automata(network: Network, layout: Layout, initial: Keys) -> tuple[list[LocalAutomaton], list[LocalSync]]:
    """Lists a network's automata and its syncs. Raises UnsuitableError for a network of another kind."""
    if network.type != "ma" or layout.transients or all(len(sync.ports) == 1 for sync in network.syncs):
        raise UnsuitableError
    edges = _edges_by_automaton(network)
    variables = _variables_by_automaton(edges, layout)
    evaluator = _Evaluator()
    automata = [
        _Lister(own_variables, own_edges, layout, evaluator).automaton(initial)
        for own_variables, own_edges in zip(variables, edges, strict=True)
    ]
    syncs = list(islice(_local_syncs(network, automata), _MOST_SYNCS))
    if len(syncs) == _MOST_SYNCS:
        raise UnsuitableError
    return automata, syncs
