"""Builds a model from Python, with the guarded commands of the PRISM language."""

import inspect
from collections.abc import Mapping
from typing import Any

from subreach.model.definition import Model
from subreach.runtime.errors import InputError, located, unknown
from subreach.runtime.wording import counted

from . import expressions as ex
from .blueprint import Blueprint, Range, RewardTerm, at_defaults, placeholder, placeholders_in
from .constants import require_dictionary
from .network import Assignment, Destination, Edge, ModelType, Network
from .rewards import NOTHING
from .terms import Operand, Term, expression_of

Update = Mapping[Term, Operand]
Branch = tuple[Operand, Update]
_TYPES = ("ctmc", "ctmdp", "ma")


def _callers_line() -> str:
    """The place in the user's program from which this module was called."""
    frame = inspect.currentframe()
    while frame and frame.f_globals is globals():
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else ""


class ModelBuilder:
    """Declare variables, then commands and labels, then call `build`.

    `type` is "ma" (timed commands race, instant ones are decisions and come first), "ctmc" (only timed commands)
    or "ctmdp" (each timed command is an action).

    >>> builder = subreach.ModelBuilder("ctmc")
    >>> up = builder.integer("up", 0, 2, initial=2)
    >>> builder.timed(up > 0, (0.5 * up, {up: up - 1}))
    >>> round(subreach.check(builder.build(), "P=? [F<=1 up=0]").lower, 3)
    0.155
    """

    def __init__(self, type: ModelType = "ma", name: str = "model") -> None:
        if type not in _TYPES:
            raise unknown("model type", str(type), _TYPES)
        self._type = type
        self._name = name
        self._variables: dict[str, ex.Variable] = {}
        self._ranges: dict[ex.Variable, Range] = {}  # those that depend on a constant
        self._constants: dict[ex.Expr, ex.Expr] = {}  # the definition of each placeholder
        self._edges: list[Edge] = []
        self._labels: dict[str, ex.Expr] = {}
        self._properties: dict[str, str] = {}
        self._rewards: dict[str, list[RewardTerm]] = {}

    def _claim(self, name: str) -> None:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{name!r} cannot be the name of a variable or constant")
        if name in self._variables or any(name == constant.value.name for constant in self._constants):
            raise InputError(f"'{name}' is declared twice")

    def integer(
        self, name: str, low: Term | int | None = 0, high: Term | int | None = None, initial: Term | int | None = None
    ) -> Term:
        """A variable from `low` to `high`; None leaves a side unbounded. It starts at `low` unless told otherwise."""
        self._claim(name)
        if initial is None:
            initial = 0 if low is None else low
        operands = (ex.INT_MIN if low is None else low, ex.INT_MAX if high is None else high, initial)
        range_ = Range(*(self._own(operand, "int", f"a bound or start of {name}") for operand in operands))
        constants = placeholders_in(*range_)
        variable = Range(*(at_defaults(expr, constants) for expr in range_)).variable(name)
        if constants:
            variable = ex.Variable(name, "int")
            self._ranges[variable] = range_
        self._variables[name] = variable
        return Term(ex.var(variable))

    def boolean(self, name: str, initial: bool = False) -> Term:
        """A variable that is true or false."""
        self._claim(name)
        if isinstance(initial, Term):
            raise InputError(f"{name} must start at True or False; only an integer can start at a constant")
        self._variables[name] = ex.Variable(name, "bool", initial=bool(initial))
        return Term(ex.var(self._variables[name]))

    def constant(self, name: str, value: Operand) -> Term:
        """Gives a name to a value, or to a term of other constants. `constants=` can later give it another value."""
        self._claim(name)
        definition = self._own(value, expression_of(value).type, f"constant {name}")
        default = at_defaults(definition, placeholders_in(definition))
        constant = placeholder(name, ex.constant_value(default, default.type, f"constant {name}"))
        self._constants[constant] = definition
        return Term(constant)

    def _own(self, operand: Operand, type_: ex.Type, what: str) -> ex.Expr:
        """An operand as an expression of this type, which may read only this model's variables.

        A constant of another model is just a value here.
        """
        expr = ex.expect(expression_of(operand), type_, what)
        foreign_constants = []
        for variable in ex.variables_in([expr]):
            if self._variables.get(variable.name) == variable or ex.var(variable) in self._constants:
                continue
            if not variable.transient:
                raise InputError(f"the variable {variable.name} belongs to another model")
            foreign_constants.append(ex.var(variable))
        return at_defaults(expr, foreign_constants)

    def _destination(self, branch: Branch, what: str) -> Destination:
        if not (isinstance(branch, tuple) and len(branch) == 2 and isinstance(branch[1], Mapping)):
            raise InputError(f"a branch is a pair of a {what} and a dictionary from variables to their new values")
        weight, update = branch
        assignments = []
        for target, value in update.items():
            if not (isinstance(target, Term) and target._expr.op == "var") or target._expr.value.transient:
                raise InputError(f"only a variable can be given a new value, and {target!r} is none")
            variable = self._own(target, target._expr.type, "a variable").value
            new_value = self._own(value, variable.type, f"the new value of {variable.name}")
            assignments.append(Assignment(variable, new_value))
        return Destination(self._own(weight, "real", f"a {what}"), tuple(assignments))

    def _command(self, guard: Operand, branches: tuple[Branch, ...], *, timed: bool, action: str | None) -> None:
        """Checks a command and adds it. Its errors name the line of the user's program."""
        place = _callers_line()
        with located(place):
            if not branches:
                raise InputError("a command needs at least one branch")
            if not timed and self._type != "ma":
                raise InputError(f"a {self._type} has no instant commands; build an 'ma'")
            destinations = tuple(self._destination(branch, "rate" if timed else "probability") for branch in branches)
            edge = Edge(
                automaton=0,
                action=None,  # nothing synchronises, so the user's action is only the edge's name
                guard=self._own(guard, "bool", "a guard"),
                timed=timed,
                rate=None,
                destinations=destinations,
                name=str(action or f"command {len(self._edges) + 1}"),
                place=place,
            )
            self._edges.append(edge)

    def timed(self, guard: Operand, *branches: Branch, action: str | None = None) -> None:
        """Where `guard` holds, each (rate, update) happens at its rate."""
        self._command(guard, branches, timed=True, action=action)

    def instant(self, guard: Operand, *branches: Branch | Update, action: str | None = None) -> None:
        """Where `guard` holds, a scheduler may pick this: one update, or a (probability, update) for each outcome."""
        weighted = tuple((1, branch) if isinstance(branch, Mapping) else branch for branch in branches)
        self._command(guard, weighted, timed=False, action=action)

    def label(self, name: str, condition: Operand) -> None:
        """Names a condition, which a property can then use in double quotes."""
        if not isinstance(name, str):
            raise InputError(f"{name!r} cannot be the name of a label")
        if name in self._labels:
            raise InputError(f"label '{name}' is declared twice")
        self._labels[name] = self._own(condition, "bool", f"label {name}")

    def reward(self, name: str, value: Operand, where: Operand = True, action: str | None = None) -> None:
        """Adds to a reward structure: `value` per unit of time, or each time that a command with `action` fires."""
        term = ex.ite(self._own(where, "bool", "the guard of a reward"), self._own(value, "real", "a reward"), NOTHING)
        self._rewards.setdefault(name, []).append(RewardTerm(action, term))

    def property(self, name: str, formula: str) -> None:
        """A property in PRISM's syntax. The one named "default" is checked when none is asked for."""
        if not isinstance(formula, str):
            raise InputError(f"property {name} must be a formula as text, but is a {type(formula).__name__}")
        self._properties[name] = formula

    def build(self, constants: Mapping[str, Any] | None = None) -> Model:
        """The model as it stands. `constants` gives other values to some of its constants."""
        require_dictionary(constants)
        blueprint = Blueprint(
            name=self._name,
            network=Network(self._type, tuple(self._variables.values()), (self._name,), tuple(self._edges), syncs=()),
            constants=dict(self._constants),
            ranges=dict(self._ranges),
            labels=dict(self._labels),
            rewards={name: tuple(terms) for name, terms in self._rewards.items()},
            properties=dict(self._properties),
        )
        model = blueprint.model(constants or {})
        model.scope.constants.refuse_undeclared()
        return Model(model)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self._variables), 'variable')}, {counted(len(self._edges), 'command')}"
        return f"<ModelBuilder {self._name}: {self._type}, {sizes}>"
