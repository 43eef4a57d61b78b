"""A loaded model: its vocabulary, its initial states and one of the two sources of its transitions."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

from subreach.model.language import expressions as ex
from subreach.model.language.constants import Constants, Given
from subreach.model.language.expressions import Expr, Value, var
from subreach.model.language.initial_states import initial_keys
from subreach.model.language.network import ModelType, Network
from subreach.model.language.outcomes import outcome_of
from subreach.model.language.properties import Declared
from subreach.model.language.rewards import Reward
from subreach.runtime.arrays import Array
from subreach.runtime.errors import InputError, located
from subreach.runtime.wording import counted

from . import limits
from .layout import Layout
from .policy import DRAWN_NAME, StationaryPolicy
from .rows import Rows

# The label of an exported model's states that stand for an initial state, but in which no run starts.
# A CTMDP has them, as each of its states becomes several. Reading the model adds them to "init" again.
INIT_COPY = "copy_of_init"

# A definition is marked while it is evaluated, and a second thread would take the mark for a cycle.
EVALUATING = threading.RLock()


class TransitionTable(Protocol):
    """Transitions that are stored rather than computed. It is pickled to reach the workers."""

    @property
    def action_names(self) -> Sequence[str]: ...

    @property
    def widest_state(self) -> int:
        """The most branches that one state has."""

    def partitions(self) -> Sequence[tuple[Rows, Array | None]]:
        """Rows sorted by key, split by `partition_of`, with a checksum per row if they come from disk."""

    def rewards(self, name: str) -> Sequence[tuple[Array, Array]]:
        """For each partition, by state and by choice. A choice's is summed over its branches, times their weights."""

    def fingerprint(self) -> str: ...

    def portable(self) -> "TransitionTable":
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
    # In order. One without a name has its number.
    rewards: dict[str, Callable[[], Reward]] = field(default_factory=dict)
    why_no_rewards: str = "the model has no rewards"
    numbered_from: int = 0  # where the properties of a property file begin

    def add_built_in_labels(self, is_initial: Callable[[], Expr], is_deadlock: Callable[[], Expr]) -> None:
        """Adds "init" and "deadlock", unless the model declares them."""
        self.labels.setdefault("init", is_initial)
        self.labels.setdefault("deadlock", is_deadlock)
        if INIT_COPY in self.labels:
            parts = [self.labels["init"], self.labels[INIT_COPY]]
            self.labels["init"] = lambda: ex.any_of(part() for part in parts)

    def is_initial(self) -> Expr:
        """Where runs start. It is true everywhere while the model is only being described."""
        if "init" not in self.labels:
            return ex.TRUE
        is_copy = self.labels[INIT_COPY]() if INIT_COPY in self.labels else ex.FALSE
        return ex.all_of([self.labels["init"](), ex.negation(is_copy)])

    def child(self) -> "Scope":
        """A copy that takes declarations of its own."""
        copies = {name: copy(getattr(self, name)) for name in ("terms", "labels", "properties", "named_conditions")}
        return replace(self, constants=self.constants.child(), **copies)

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        """The readers' functions cannot be pickled, so their outcomes take their place. See `HoldsExpressions`."""
        state = dict(vars(self))
        with EVALUATING, limits.nesting_room("the model"):
            state["constants"] = self.constants.evaluated()
            state["properties"] = [_evaluated(declared) for declared in self.properties]
            for kind in ("terms", "labels", "named_conditions", "rewards"):
                state[kind] = {name: outcome_of(evaluate) for name, evaluate in state[kind].items()}
        found = [each.found for kind in ("terms", "labels", "named_conditions") for each in state[kind].values()]
        found += [each.found.of_state for each in state["rewards"].values() if isinstance(each.found, Reward)]
        return list(ex.walk(each for each in found if isinstance(each, Expr))), state

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        _nodes, attributes = state
        vars(self).update(attributes)


def _evaluated(declared: Declared) -> Declared:
    read_as_inner = outcome_of(declared.read_as_inner) if declared.read_as_inner else None
    return replace(declared, read=outcome_of(declared.read), read_as_inner=read_as_inner)


def ready(expressions: Mapping[str, Expr]) -> dict[str, Callable[[], Expr]]:
    """Expressions that are known already, in the form of those that a scope evaluates on demand."""

    def constant_function(expr: Expr) -> Callable[[], Expr]:
        return lambda: expr

    return {name: constant_function(expr) for name, expr in expressions.items()}


class ModelDefinition:
    """A model with its constants filled in. `initial` holds the keys of its initial states."""

    def __init__(
        self,
        name: str,
        type_: ModelType,
        layout: Layout,
        initial: Array,
        source: Network | TransitionTable,
        scope: Scope,
    ) -> None:
        self.name = name
        self.type = type_
        self.layout = layout
        self.initial = initial
        self.source = source
        self.scope = scope
        self.policy: StationaryPolicy | None = None  # it leaves one of the source's choices in each state
        self.files: tuple[str, ...] = ()  # those it was read from
        self.with_constants: Callable[[Given], ModelDefinition] | None = None  # makes a builder's model anew
        self.advice_on_sums = ""  # in the terms of its format, for probabilities that do not sum to 1
        scope.initial_states = len(initial)
        scope.terms.update(ready({variable.name: var(variable) for variable in layout.variables}))

    @property
    def constants(self) -> dict[str, Value | None]:
        return self.scope.constants.known_values()

    @property
    def variables(self) -> list[str]:
        return [variable.name for variable in self.layout.variables if variable.name != DRAWN_NAME]

    @property
    def has_choices(self) -> bool:
        """Whether a scheduler may have anything to decide, apart from where to start."""
        return self.type != "ctmc" and self.policy is None

    @property
    def labels(self) -> list[str]:
        return list(self.scope.labels)

    @property
    def properties(self) -> list[str]:
        return [declared.name for declared in self.scope.properties]

    def portable(self) -> "ModelDefinition":
        """Enough to check a property that has been read, in another process."""
        other = copy(self)
        other.scope = Scope(Constants({}))
        other.with_constants = None
        return other

    @cached_property
    def _source_fingerprint(self) -> str:
        return self.source.fingerprint()

    @property
    def fingerprint(self) -> str:
        """A digest of the model's behaviour, with its policy if it has one."""
        if self.policy is None:
            return self._source_fingerprint
        return self.policy.fingerprint(self._source_fingerprint, self.source.action_names)


class Model:
    """A model with its constants filled in. Make one with `load`, `ModelBuilder` or `from_matrices`.

    >>> model = subreach.load("polling", {"capacity": 4})
    >>> model.type, model.variables[:2]
    ('ma', ['q1', 'q2'])
    """

    def __init__(self, definition: ModelDefinition) -> None:
        self._definition = definition

    @property
    def name(self) -> str:
        """What results and errors call the model: its file, store or family."""
        return self._definition.name

    @name.setter
    def name(self, name: str) -> None:
        self._definition.name = name

    @property
    def type(self) -> ModelType:
        """One of "ctmc", "ctmdp" and "ma"."""
        return self._definition.type

    @property
    def constants(self) -> dict[str, Value | None]:
        """The value of each constant, or None for one that was left open."""
        return self._definition.constants

    @property
    def variables(self) -> list[str]:
        """The names of the variables that make up a state."""
        return self._definition.variables

    @property
    def labels(self) -> list[str]:
        """The names that a property can use in double quotes."""
        return self._definition.labels

    @property
    def properties(self) -> list[str]:
        """The names of the properties that came with the model."""
        return self._definition.properties

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.type}, {counted(len(self.variables), 'variable')}, labels {self.labels}>"


def definition_of(model: Model) -> ModelDefinition:
    return model._definition


def network_model(name: str, network: Network, scope: Scope) -> ModelDefinition:
    """Makes a model of a network: lays out its keys, and lists its initial states."""
    layout = Layout(network.variables)
    with located(name):
        initial = initial_keys(network, layout)
    scope.add_built_in_labels(network.is_initial, network.is_deadlock)
    return ModelDefinition(name, network.type, layout, initial, network, scope)


@dataclass(frozen=True)
class ParsedModel:
    """A parsed file. It can be described even while constants are missing."""

    format: str
    type: ModelType
    scope: Scope
    variables: Sequence[str]
    instantiate: Callable[[], ModelDefinition]
    sizes: Mapping[str, Any] = field(default_factory=dict)


def constants_of_properties(model: ModelDefinition) -> set[str]:
    """The given constants that nothing but properties can read. Ask this of a model that has just been loaded."""
    scope = model.scope
    for definitions in (scope.terms, scope.labels, scope.rewards, scope.named_conditions):
        for evaluate in definitions.values():  # each keeps its first value
            with suppress(InputError):
                evaluate()
    return scope.constants.given.keys() - scope.constants.read


def with_own_scope(model: ModelDefinition) -> ModelDefinition:
    """The same model, with the constants as they are now."""
    model.scope.constants.known_values()
    other = copy(model)
    other.scope = model.scope.child()
    return other
