"""What a builder has been told, with its constants left open. It gives a model for any values of them.

In its expressions a constant is a placeholder. So is a variable whose range depends on one: its own range is unbounded
until then, so that nothing is simplified which holds only for some values.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

from subreach.model.definition import ModelDefinition, Scope, network_model, ready
from subreach.runtime.errors import located, unknown

from . import expressions as ex
from .constants import Constant, Constants, Given, parse_value, typed_value
from .expression_nodes import HoldsExpressions
from .expressions import Expr, Value, Variable
from .network import Assignment, Destination, Edge, Network
from .properties import Declared, Formula
from .rewards import Reward, carrier_of, total

Filling = Mapping[Expr, Expr]  # what takes the place of each node


def placeholder(name: str, default: Value) -> Expr:
    """Stands for a constant. A builder's own variables are never transient, which tells the two apart."""
    return ex.var(Variable(name, ex.const(default).type, initial=default, transient=True))


def placeholders_in(*roots: Expr) -> list[Expr]:
    """The constants that these expressions read."""
    return [ex.var(variable) for variable in ex.variables_in(roots) if variable.transient]


def at_defaults(expr: Expr, constants: list[Expr]) -> Expr:
    """The expression with these of its placeholders at the values that they were declared with."""
    return ex.substitute(expr, {each: ex.const(each.value.initial) for each in constants}) if constants else expr


class Range(NamedTuple):
    """The values of an integer variable."""

    low: Expr
    high: Expr
    initial: Expr

    def variable(self, name: str) -> Variable:
        """The variable with this range, in which no placeholder may be left."""
        low, high, initial = (ex.constant_value(expr, "int", f"a bound or start of {name}") for expr in self)
        return ex.int_variable(name, low, high, initial)


class RewardTerm(NamedTuple):
    action: str | None  # on which it is earned, or None if it is earned over time
    amount: Expr


def _read_property(formula: str, scope: Scope, name: str) -> Formula:
    from subreach.model.formats.prism.property_file import read_formula

    return read_formula(formula, scope, f"property {name}")


def _reward(name: str, terms: list[RewardTerm], network: Network) -> Reward:
    """The sum of the terms."""

    def earned(wanted: str | None) -> Expr:
        return total([amount for action, amount in terms if action == wanted])

    commands = {edge.name for edge in network.edges}
    for action, _ in terms:
        if action is not None and action not in commands:
            raise unknown("action", action, commands, f"reward {name}")
    return Reward(name, earned(None), carrier_of(network, lambda edge, _: earned(edge.name), level=0))


def _given_value(name: str, value: object, type_: ex.Type) -> Expr:
    """A user's value for a constant. Python declares no types, so a rate that was written as 1 may become 0.5."""
    parsed = parse_value(name, value)
    is_fraction = isinstance(parsed, float) and not parsed.is_integer()
    return ex.const(typed_value(name, parsed, "real" if is_fraction and type_ == "int" else type_))


def _filled_assignment(assignment: Assignment, filling: Filling) -> Assignment:
    variable = filling.get(ex.var(assignment.variable), ex.var(assignment.variable)).value
    value = ex.expect(filling[assignment.value], variable.type, f"the new value of {variable.name}")
    return Assignment(variable, value)


def _filled_edge(edge: Edge, filling: Filling) -> Edge:
    with located(edge.place):
        destinations = (
            Destination(filling[each.weight], tuple(_filled_assignment(one, filling) for one in each.assignments))
            for each in edge.destinations
        )
        return replace(edge, guard=filling[edge.guard], destinations=tuple(destinations))


@dataclass(frozen=True)
class Blueprint(HoldsExpressions):
    """A model but for the values of its constants."""

    name: str
    network: Network
    constants: Mapping[Expr, Expr]  # the definition of each placeholder, which may read the earlier ones
    ranges: Mapping[Variable, Range]  # those that depend on a constant
    labels: Mapping[str, Expr]
    rewards: Mapping[str, tuple[RewardTerm, ...]]
    properties: Mapping[str, str]

    def expressions(self) -> Iterator[Expr]:
        yield from self.network.expressions()
        yield from self.constants.values()
        for range_ in self.ranges.values():
            yield from range_
        yield from self.labels.values()
        for terms in self.rewards.values():
            yield from (term.amount for term in terms)

    def _values(self, given: Given) -> dict[Expr, Expr]:
        """The value of each placeholder."""
        values: dict[Expr, Expr] = {}
        for constant, definition in self.constants.items():
            name = constant.value.name
            if name in given:
                values[constant] = _given_value(name, given[name], constant.type)
            else:
                value = ex.substitute(definition, values)
                values[constant] = ex.const(ex.constant_value(value, value.type, f"constant {name}"))
        return values

    def _filling(self, values: Filling) -> Filling:
        """What each node becomes when the constants have these values."""
        filling = dict(values)
        for variable, range_ in self.ranges.items():
            filled = Range(*(ex.substitute(expr, values) for expr in range_))
            filling[ex.var(variable)] = ex.var(filled.variable(variable.name))
        for node in ex.walk(self.expressions(), skip=set(filling)):
            filling[node] = ex.with_args(node, tuple(filling[arg] for arg in node.args))
        return filling

    def _declared(self, values: Filling, given: Given) -> Constants:
        """The constants as properties see them. Those that the model itself uses count as read."""
        from subreach.model.formats.reading import names_in

        constants = Constants(given)
        for name, define in ready({constant.value.name: value for constant, value in values.items()}).items():
            constants.declare(name, Constant(define().type, None if name in given else define))
        constants.read.update(constant.value.name for constant in placeholders_in(*self.expressions()))
        variables = {variable.name for variable in self.network.variables}
        constants.declare_given(names_in(" ".join(self.properties.values())) - variables)
        return constants

    def model(self, given: Given) -> ModelDefinition:
        """The model with these values for some of its constants. Those of other names are left to the caller."""
        with located(self.name):
            values = self._values(given)
            filling = self._filling(values)
            constants = self._declared(values, given)
        variables = (filling.get(ex.var(variable), ex.var(variable)).value for variable in self.network.variables)
        edges = (_filled_edge(edge, filling) for edge in self.network.edges)
        network = replace(self.network, variables=tuple(variables), edges=tuple(edges))

        scope = Scope(constants, labels=ready({name: filling[label] for name, label in self.labels.items()}))
        for name, formula in self.properties.items():
            scope.properties.append(Declared(name, formula, partial(_read_property, formula, scope, name)))
        for name, terms in self.rewards.items():
            filled = [RewardTerm(action, filling[amount]) for action, amount in terms]
            scope.rewards[name] = cache(partial(_reward, name, filled, network))
        model = network_model(self.name, network, scope)
        model.with_constants = self.model
        return model
