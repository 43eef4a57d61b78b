"""The one question that subreach answers, and the properties that a file declares."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from subreach.runtime.errors import InputError, UnsupportedError

from .expressions import TRUE, Expr, Variable, constant_value, flatten, flatten_for_fingerprint, unflatten

Direction = Literal["max", "min"]


@dataclass(frozen=True)
class Threshold:
    relation: str  # <, <=, > or >=
    bound: float

    def __post_init__(self) -> None:
        if not 0 <= self.bound <= 1:
            raise InputError(f"a probability threshold must lie between 0 and 1, but is {self.bound}")

    @property
    def is_qualitative(self) -> bool:
        return self.bound in (0, 1)

    def deciding(self, every: bool) -> Direction:
        """The extreme that decides whether every value passes, or else whether some value does."""
        return "min" if (self.relation[0] == ">") == every else "max"

    def _holds(self, value: float) -> bool:
        if value == self.bound:
            return self.relation.endswith("=")
        return (value > self.bound) == (self.relation[0] == ">")

    def verdict(self, lower: float, upper: float) -> bool | None:
        at_lower = self._holds(lower)
        return at_lower if at_lower == self._holds(upper) else None


@dataclass(frozen=True)
class Property:
    """The probability of `safe U<=time_bound goal`."""

    text: str
    direction: Direction | None  # over schedulers; None for a bare P
    time_bound: float
    goal: Expr
    safe: Expr = TRUE
    threshold: Threshold | None = None
    over_initial: Direction | None = None  # set by a filter

    def fingerprint(self) -> str:
        nodes, at = flatten_for_fingerprint([self.goal, self.safe])
        content = [self.direction, self.time_bound, nodes, at[self.goal], at[self.safe]]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def property_to_data(prop: Property) -> dict[str, Any]:
    """The property as JSON values, for stores and scheduler files."""
    nodes, at = flatten([prop.goal, prop.safe])
    threshold = prop.threshold and [prop.threshold.relation, prop.threshold.bound]
    return vars(prop) | {"expressions": nodes, "goal": at[prop.goal], "safe": at[prop.safe], "threshold": threshold}


def property_from_data(data: Mapping[str, Any], variables: Sequence[Variable]) -> Property:
    nodes = unflatten(data["expressions"], variables)
    return Property(
        data["text"],
        data["direction"],
        float(data["time_bound"]),
        nodes[data["goal"]],
        nodes[data["safe"]],
        data["threshold"] and Threshold(*data["threshold"]),
        data["over_initial"],
    )


@dataclass(frozen=True)
class Declared:
    """A property in a file. It is read on demand, so one that is unsupported does not hide the others."""

    name: str
    text: str
    read: Callable[[], Property]


def filtered(prop: Property, function: str, initial_states: int) -> Property:
    """The property under a filter over the initial states, given by PRISM's name for it."""
    if function in ("forall", "exists"):
        if prop.threshold is None:
            raise InputError(f"type error: the filter '{function}' needs a threshold, not a value")
        return replace(prop, over_initial=prop.over_initial or prop.threshold.deciding(every=function == "forall"))
    if function in ("max", "min", "sum", "avg") and prop.threshold:
        raise InputError(f"type error: the filter '{function}' needs a value, not a threshold")
    if function in ("max", "min"):
        return replace(prop, over_initial=prop.over_initial or ("max" if function == "max" else "min"))
    if function in ("print", "printall") or (function in ("state", "first", "sum", "avg") and initial_states == 1):
        return prop
    if function == "state":
        raise InputError(f"the filter 'state' needs exactly one state, but there are {initial_states:,} initial states")
    if function in ("first", "sum", "avg"):
        raise UnsupportedError(f"the filter '{function}' over several initial states is unsupported")
    if function in ("count", "range", "argmin", "argmax"):
        raise UnsupportedError(f"the filter '{function}' is unsupported")
    raise InputError(f"unknown filter '{function}'")


def time_bound(lower: Expr | None, upper: Expr | None, lower_strict: bool, upper_strict: bool) -> float:
    """The T of an interval that is equivalent to [0, T]."""
    if lower is not None and (constant_value(lower, "real", "a time bound") != 0 or lower_strict):
        raise UnsupportedError("lower time bounds are unsupported")
    if upper is None:
        raise UnsupportedError("reachability without an upper time bound is unsupported")
    bound: float = constant_value(upper, "real", "a time bound")
    if not (math.isfinite(bound) and bound >= 0):
        raise InputError(f"a time bound must be finite and not negative, but is {bound}")
    if upper_strict and bound == 0:
        raise InputError("the time bound '<0' admits no time at all; use '<=0'")
    return bound
