"""The automata network that PRISM, JANI and the Python builder all translate to.

Everything is scalar: locations are variables, arrays are one variable per element, and constants, formulas
and functions are inlined.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from . import expressions as ex
from .expression_data import flatten_for_fingerprint
from .expression_nodes import HoldsExpressions
from .expressions import TRUE, Expr, Variable, all_of, any_of, apply, const, negation, var

ModelType = Literal["ctmc", "ctmdp", "ma"]


@dataclass(frozen=True)
class Assignment:
    """`variable := value` if `when` holds. Assignments of one level are simultaneous; lower levels go first."""

    variable: Variable
    value: Expr
    level: int = 0
    when: Expr = TRUE

    @property
    def stays_in_range(self) -> bool:
        """Whether the value fits the variable's range in every state."""
        variable = self.variable
        value = self.value
        return variable.type != "int" or (variable.low <= value.low and value.high <= variable.high)


@dataclass(frozen=True)
class Destination:
    """One outcome of an edge, with its probability or its rate."""

    weight: Expr
    assignments: tuple[Assignment, ...]
    is_unfinished: bool = False  # an added instant edge does the rest of this transition, and earns its reward


@dataclass(frozen=True)
class Edge:
    """A guarded command.

    An instant edge has probabilities as weights. A timed edge has either a `rate` and probabilities, or no
    `rate` and rates as weights. An edge with an `action` fires only as part of a Sync.
    """

    automaton: int
    action: str | None
    guard: Expr
    timed: bool
    rate: Expr | None
    destinations: tuple[Destination, ...]
    name: str  # what a scheduler calls it when it has no action
    place: str

    @property
    def has_distribution(self) -> bool:
        return not self.timed or self.rate is not None

    def can_fire(self) -> Expr:
        """The condition, beyond its guard, under which it can fire: a timed edge needs a rate that is not 0."""
        if not self.timed:
            return TRUE
        rates = [self.rate] if self.rate else [destination.weight for destination in self.destinations]
        return any_of(apply("!=", rate, ex.ZERO) for rate in rates)

    def assignments(self) -> Iterator[Assignment]:
        return (assignment for destination in self.destinations for assignment in destination.assignments)

    def expressions(self) -> Iterator[Expr]:
        """All its expressions, in the order that fingerprints depend on."""
        yield self.guard
        if self.rate is not None:
            yield self.rate
        yield from (destination.weight for destination in self.destinations)
        for assignment in self.assignments():
            yield from (assignment.value, assignment.when)


Port = tuple[int, str]  # an automaton and one of its actions


@dataclass(frozen=True)
class Sync:
    """One enabled edge from each port fires together with the others; their weights multiply."""

    name: str
    ports: tuple[Port, ...]
    is_hidden: bool = False  # rewards then take it for a transition without an action


@dataclass(frozen=True)
class Network(HoldsExpressions):
    """Automata over shared variables. Each edge has the number of its automaton."""

    type: ModelType
    variables: tuple[Variable, ...]
    automata: tuple[str, ...]
    edges: tuple[Edge, ...]
    syncs: tuple[Sync, ...]
    initial_condition: Expr = TRUE  # restricts the variables that have no initial value

    @property
    def action_names(self) -> list[str]:
        """What a scheduler calls each edge without an action, and then each sync."""
        return [edge.name for edge in self.edges if edge.action is None] + [sync.name for sync in self.syncs]

    def expressions(self) -> list[Expr]:
        """All its expressions, in the order that fingerprints depend on."""
        return [self.initial_condition, *(expr for edge in self.edges for expr in edge.expressions())]

    def is_initial(self) -> Expr:
        """The condition that holds in the initial states."""
        of_state = (variable for variable in self.variables if not variable.transient)
        fixed = [apply("=", var(each), const(each.initial)) for each in of_state if each.initial is not None]
        return all_of([*fixed, self.initial_condition])

    def _is_blocked(self, is_enabled: Callable[[Edge], Expr]) -> Expr:
        """The condition that no edge can fire on its own, and no sync has an enabled edge at each port."""
        offers: dict[Port | None, list[Expr]] = defaultdict(list)  # under None, the edges without an action
        for edge in self.edges:
            offers[None if edge.action is None else (edge.automaton, edge.action)].append(is_enabled(edge))
        together = [all_of(any_of(offers[port]) for port in sync.ports) for sync in self.syncs]
        return negation(any_of([*offers[None], *together]))

    def is_deadlock(self) -> Expr:
        """The condition that holds where nothing can happen."""
        by_guards = self._is_blocked(lambda edge: edge.guard)
        by_rates = self._is_blocked(lambda edge: all_of([edge.guard, edge.can_fire()]))
        return by_guards if by_rates is by_guards else ex.amended(by_guards, by_rates, TRUE)

    def fingerprint(self) -> str:
        """A digest of the behaviour, blind to comments, layout and file names."""
        nodes, position = flatten_for_fingerprint(self.expressions())
        edges = [
            [
                edge.automaton,
                edge.action,
                edge.timed,
                [position[expr] for expr in edge.expressions()],
                [[(a.variable.name, a.level) for a in destination.assignments] for destination in edge.destinations],
            ]
            for edge in self.edges
        ]
        variables = [(v.name, v.type, v.low, v.high, v.initial, v.transient) for v in self.variables]
        syncs = [(sync.name, sync.ports) for sync in self.syncs]
        return hashlib.sha256(json.dumps([self.type, variables, nodes, edges, syncs]).encode()).hexdigest()
