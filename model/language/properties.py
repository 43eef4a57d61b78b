"""Properties as a recursive tree of formulas, with three kinds of node.

    Property      an operator, such as Pmax=? [F<=1 goal]
    Combination   an expression over formulas, such as 1 - P=? [...]. A threshold is one too: P=? [...] > 0.5
    Filtered      filter(max, formula, states)

Wherever a node has an expression, a placeholder in it can stand for another formula. These are the node's `parts`,
and so operators nest. The readers build the tree as it is written. `rewriting.py` then pushes thresholds and filters
into the operators, so that one run of the round loop answers each `Property`. The parts that a `Property` has after
that are its *inner operators*, which `explore/nesting` checks in every state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeVar, cast

from subreach.runtime.errors import InputError

from .expression_text import expression_text
from .expressions import FALSE, TRUE, Expr, Type, walk
from .measures import UNIT_INTERVAL, LongRun, Measure
from .rewards import Reward

Direction = Literal["max", "min"]
DIRECTIONS: dict[str | None, Direction] = {"max": "max", "min": "min"}

ARG_FILTERS = {"argmax": "max", "argmin": "min"}  # each is true in the states that have this extreme
LISTING_FILTERS = ("print", "values", "range", *ARG_FILTERS)  # their result has a table of states

_NEGATED_RELATIONS = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


@dataclass(frozen=True)
class Threshold:
    """A comparison of a value with a constant."""

    relation: str  # <, <=, > or >=
    bound: float

    @property
    def _is_lower_bound(self) -> bool:
        return self.relation in (">", ">=")

    def deciding(self, every: bool) -> Direction:
        """The extreme that decides whether every value passes, or else whether some value does."""
        if every:
            return "min" if self._is_lower_bound else "max"
        return "max" if self._is_lower_bound else "min"

    def _holds(self, value: float) -> bool:
        if value == self.bound:
            return self.relation in ("<=", ">=")
        return (value > self.bound) == self._is_lower_bound

    def verdict(self, lower: float, upper: float) -> bool | None:
        """Whether a value between these bounds passes. None if they do not decide it."""
        at_lower = self._holds(lower)
        return at_lower if at_lower == self._holds(upper) else None

    def negation(self) -> "Threshold":
        return Threshold(_NEGATED_RELATIONS[self.relation], self.bound)


@dataclass(frozen=True)
class Filter:
    """How the values of several states are joined into one result."""

    function: str  # max, min, forall, exists, avg, sum, count, state, first, or one of LISTING_FILTERS
    states: Expr | None  # among the reachable ones; None for the initial ones


class _Node(ABC):
    """What every node of the tree can say of itself. Each also has `text`, which is what the user wrote."""

    @property
    @abstractmethod
    def type(self) -> Type:
        """The type of its result."""

    @property
    @abstractmethod
    def children(self) -> tuple["Tree", ...]:
        """The formulas directly within it."""

    @abstractmethod
    def printed(self) -> str:
        """The formula in PRISM's syntax, for people. A JANI property has no such text of its own."""

    @property
    def is_boolean(self) -> bool:
        return self.type == "bool"

    @property
    def operators(self) -> list["Property"]:
        """The outermost operators, each of which is checked on its own."""
        return [operator for child in self.children for operator in child.operators]


Part = TypeVar("Part", bound="Tree", covariant=True)
Parts = tuple[tuple[Expr, Part], ...]  # each formula with the placeholder that stands for it


def _text_with_parts(expr: Expr, parts: Parts["Tree"]) -> str:
    return expression_text(expr, {placeholder: part.printed() for placeholder, part in parts})


@dataclass(frozen=True)
class Property(_Node):
    """One operator: the extreme of a measure over the schedulers, with what has been pushed into it."""

    text: str
    direction: Direction | None  # over schedulers; None for a bare P or R
    measure: Measure
    is_negated: bool = False  # the probability that the path does not hold
    threshold: Threshold | None = None
    filter: Filter | None = None
    parts: Parts["Tree"] = ()  # the formulas in the expressions of the measure and the filter

    def __post_init__(self) -> None:
        if self.threshold is None:
            return
        bound = self.threshold.bound
        if self.measure.limits == UNIT_INTERVAL and not 0 <= bound <= 1:
            raise InputError(f"a probability threshold must lie between 0 and 1, but is {bound}")
        if math.isnan(bound):
            raise InputError("a threshold is not a number")

    @property
    def type(self) -> Type:
        if self.filter_function in ARG_FILTERS:
            return "bool"
        return "bool" if self.threshold and self.filter_function not in ("count", "values") else "real"

    @property
    def is_boolean(self) -> bool:
        """Whether its result is a verdict. That of `argmax` or `argmin` is the extreme, with a table of states."""
        return self.type == "bool" and self.filter_function not in ARG_FILTERS

    @property
    def filter_function(self) -> str | None:
        return self.filter.function if self.filter else None

    @property
    def inner(self) -> Parts["Property"]:
        """The parts of an operator that has been rewritten."""
        return cast(Parts[Property], self.parts)

    @property
    def with_all_inner(self) -> list["Property"]:
        """This operator, and those within it at any depth."""
        return [self, *(operator for _, part in self.inner for operator in part.with_all_inner)]

    @property
    def lists_states(self) -> bool:
        return self.filter_function in LISTING_FILTERS

    def without_table(self) -> "Property":
        """The same without the filter `print`, which adds a table and leaves the result as it is."""
        if self.filter_function != "print":
            return self
        used = set(walk(self.measure.expressions))
        return replace(self, filter=None, parts=tuple(part for part in self.parts if part[0] in used))

    @property
    def has_one_scheduler(self) -> bool:
        """Whether the result is that of one operator's runs, from starts that the interval is about."""
        return self.measure.needs_runs and (self.filter_function == "print" or not self.lists_states)

    @property
    def is_checked_by_state(self) -> bool:
        """Whether it needs the value of a formula in each state: of an inner operator, or for a table."""
        return bool(self.parts) or self.lists_states

    @property
    def filters_all_states(self) -> bool:
        """Whether some filter in it picks among all reachable states."""
        return any(operator.filter and operator.filter.states is not None for operator in self.with_all_inner)

    @property
    def children(self) -> tuple["Tree", ...]:
        return tuple(part for _, part in self.parts)

    @property
    def operators(self) -> list["Property"]:
        return [self]

    def _operator_text(self) -> str:
        argument = self.measure.argument_text(lambda expr: _text_with_parts(expr, self.parts))
        if not self.measure.needs_runs:
            return argument
        if self.is_negated:
            argument = f"!({argument})"
        asked = f"{self.threshold.relation}{self.threshold.bound:g}" if self.threshold else "=?"
        return f"{self.measure.symbol}{self.direction or ''}{asked} [{argument}]"

    def printed(self) -> str:
        if self.filter is None:
            return self._operator_text()
        states = '"init"' if self.filter.states is None else _text_with_parts(self.filter.states, self.parts)
        return f"filter({self.filter.function}, {self._operator_text()}, {states})"

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """The expressions over states in its measure and its filter."""
        if self.filter and self.filter.states:
            return *self.measure.expressions, self.filter.states
        return self.measure.expressions

    @property
    def is_probability(self) -> bool:
        return self.measure.is_probability

    @property
    def is_qualitative(self) -> bool:
        """Whether the graph decides its threshold."""
        is_at_0_or_1 = self.threshold is not None and self.threshold.bound in (0, 1)
        return is_at_0_or_1 and (self.is_probability or self.is_share)

    @property
    def time_bound(self) -> float:
        return self.measure.end

    @property
    def _needs_states_beyond_its_runs(self) -> bool:
        return bool(self.parts) or (self.lists_states and self.filters_all_states)

    @property
    def goal(self) -> Expr:
        """Exploration ends where this holds."""
        return FALSE if self._needs_states_beyond_its_runs else self.measure.runs_end_in

    @property
    def safe(self) -> Expr:
        """Exploration ends where this does not hold."""
        return TRUE if self._needs_states_beyond_its_runs else self.measure.runs_continue_in

    @property
    def maximises(self) -> bool:
        """Whether the scheduler maximises the measure itself, before any negation."""
        return self.direction != "max" if self.is_negated else self.direction == "max"

    @property
    def over_starts(self) -> str | None:
        """How the filter joins the values of its states. None if there is nothing to join."""
        function = self.filter_function
        if self.threshold and function in ("forall", "exists"):
            return self.threshold.deciding(every=function == "forall")
        return None if function in ("state", "first") else function

    @property
    def is_by_start(self) -> bool:
        """Whether each start needs its own value. Otherwise the start is just one more choice of the scheduler."""
        return self.over_starts not in (None, self.direction)

    @property
    def is_share(self) -> bool:
        """Whether it is the share of time for which a condition holds, in the long run."""
        return isinstance(self.measure, LongRun) and self.measure.is_share

    @property
    def rewards(self) -> list[Reward]:
        """Its own, and those of its inner operators. That of a share only repeats its condition, and is left out."""
        rewards = (operator.measure.reward for operator in self.with_all_inner if not operator.is_share)
        return [reward for reward in rewards if reward]

    @property
    def is_time_bounded_reachability(self) -> bool:
        """Whether it is `safe U<=T goal`, or the negation of that, and needs one value only."""
        is_up_to_a_time = self.measure.window_start is None and self.time_bound < math.inf
        return self.is_probability and is_up_to_a_time and not (self.is_by_start or self.parts)


@dataclass(frozen=True)
class Combination(_Node, Generic[Part]):
    """An expression over the results of formulas, and perhaps over the state."""

    text: str
    expr: Expr
    parts: Parts[Part]

    @property
    def type(self) -> Type:
        return self.expr.type

    @property
    def children(self) -> tuple[Part, ...]:
        return tuple(part for _, part in self.parts)

    def printed(self) -> str:
        return _text_with_parts(self.expr, self.parts)


@dataclass(frozen=True)
class Filtered(_Node):
    """The values of a formula in a set of states, joined into one."""

    text: str
    function: str  # PRISM's name for it
    operand: "Tree"
    states: Expr  # among the reachable ones
    initial_count: int | None = None  # how many they are, if they are the initial states
    parts: Parts["Tree"] = ()  # the formulas in `states`

    @property
    def type(self) -> Type:
        if self.function in ARG_FILTERS:
            return "bool"
        return "bool" if self.operand.type == "bool" and self.function != "count" else "real"

    @property
    def children(self) -> tuple["Tree", ...]:
        return self.operand, *(part for _, part in self.parts)

    @property
    def filter(self) -> Filter:
        """The form in which it is pushed into an operator."""
        return Filter(self.function, self.states if self.initial_count is None else None)

    def printed(self) -> str:
        states = _text_with_parts(self.states, self.parts) if self.initial_count is None else '"init"'
        return f"filter({self.function}, {self.operand.printed()}, {states})"


def filter_over_initial(text: str, function: str, operand: "Tree", states: Expr, count: int) -> Filtered:
    """A filter over the `count` initial states. With `values` over them, JANI and Storm ask for a formula's result."""
    if function == "values":
        function = "state" if count == 1 else "print"
    return Filtered(text, function, operand, states, initial_count=count)


Tree = Property | Combination["Tree"] | Filtered  # a formula as it is written
Formula = Property | Combination[Property]  # what the rewriting leaves of it


@dataclass(frozen=True)
class Declared:
    """A property in a file. It is read on demand, so one that is unsupported does not hide the others."""

    name: str
    text: str
    read: Callable[[], Formula]
    read_as_inner: Callable[[], Formula] | None = None  # for use in a path or a filter, if that can differ


def titled(formula: Formula, text: str) -> Formula:
    """The same formula under another text."""
    return replace(formula, text=text)
