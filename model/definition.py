"""A loaded model: its vocabulary, its initial states and one of the two sources of its transitions."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

from subreach.model.language.constants import Constants
from subreach.model.language.expressions import Expr, Value, var
from subreach.model.language.initial_states import initial_keys
from subreach.model.language.network import ModelType, Network
from subreach.model.language.properties import Declared, Property
from subreach.runtime.errors import InputError, UnsupportedError, located

from .layout import Array, Layout
from .rows import Rows


class Table(Protocol):
    """Transitions that are stored rather than computed. It is pickled to reach the workers."""

    @property
    def action_names(self) -> Sequence[str]: ...

    @property
    def widest_state(self) -> int:
        """The most branches that one state has."""

    def partitions(self) -> Sequence[tuple[Rows, Array | None]]:
        """Rows sorted by key, split by `partition_of`, with a checksum per row if they come from disk."""

    def fingerprint(self) -> str: ...

    def portable(self) -> "Table":
        """The same table for a worker that cannot see our files."""


@dataclass
class Scope:
    """The names that a property may use. Terms are evaluated on demand, as they may need missing constants."""

    constants: Constants
    terms: dict[str, Callable[[], Expr]] = field(default_factory=dict)
    labels: dict[str, Callable[[], Expr]] = field(default_factory=dict)
    properties: list[Declared] = field(default_factory=list)
    named_conditions: dict[str, Callable[[], Expr]] = field(default_factory=dict)  # properties, used inside a path
    initial_states: int = 1

    def child(self) -> "Scope":
        """A copy that takes declarations of its own."""
        copies = {name: copy(getattr(self, name)) for name in ("terms", "labels", "properties", "named_conditions")}
        return replace(self, constants=self.constants.child(), **copies)


def ready(expressions: Mapping[str, Expr]) -> dict[str, Callable[[], Expr]]:
    def constant_function(expr: Expr) -> Callable[[], Expr]:
        return lambda: expr

    return {name: constant_function(expr) for name, expr in expressions.items()}


class Model:
    """A model with its constants filled in. Make one with `load`, `ModelBuilder` or `from_matrices`."""

    def __init__(
        self, name: str, type_: ModelType, layout: Layout, initial: Array, source: Network | Table, scope: Scope
    ) -> None:
        self.name = name
        self.type = type_
        self._layout = layout
        self._initial = initial
        self._source = source
        self._scope = scope
        self._files: tuple[str, ...] = ()  # those it was read from
        scope.initial_states = len(initial)
        scope.terms.update(ready({variable.name: var(variable) for variable in layout.variables}))

    @property
    def constants(self) -> dict[str, Value | None]:
        return self._scope.constants.known_values()

    @property
    def variables(self) -> list[str]:
        return [variable.name for variable in self._layout.variables]

    @property
    def labels(self) -> list[str]:
        return list(self._scope.labels)

    @property
    def properties(self) -> list[str]:
        return [declared.name for declared in self._scope.properties]

    @cached_property
    def _fingerprint(self) -> str:
        return self._source.fingerprint()

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.type}, {len(self.variables)} variables, labels {self.labels}>"


def network_model(name: str, network: Network, scope: Scope) -> Model:
    layout = Layout(network.variables)
    with located(name):
        initial = initial_keys(network, layout)
    scope.labels.setdefault("init", network.is_initial)
    scope.labels.setdefault("deadlock", network.is_deadlock)
    return Model(name, network.type, layout, initial, network, scope)


@dataclass(frozen=True)
class Document:
    """A parsed file. It can be described even while constants are missing."""

    format: str
    type: ModelType
    scope: Scope
    variables: Sequence[str]
    instantiate: Callable[[], Model]
    sizes: Mapping[str, Any] = field(default_factory=dict)


def settle_direction(model: Model, prop: Property) -> Property:
    """The property with the one direction that covers both schedulers and initial states."""
    several = len(model._initial) > 1
    direction = prop.direction or (prop.threshold.deciding(every=True) if prop.threshold else None)
    if model.type == "ctmc":
        direction = (prop.over_initial if several else None) or direction
        if direction is None and several:
            raise InputError(
                f"the model has {len(model._initial)} initial states, so P=? has no single value; "
                "ask for the best with Pmax=? or the worst with Pmin=?"
            )
    elif direction is None:
        raise InputError(f"P=? has no single value on a model of type {model.type}; use Pmax=? or Pmin=?")
    elif several and prop.over_initial not in (None, direction):
        raise UnsupportedError(f"the {prop.over_initial} over several initial states of P{direction} is unsupported")
    return replace(prop, direction=direction or "max")
