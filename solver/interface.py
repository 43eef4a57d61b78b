"""What every solver is asked, and what it answers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from subreach.runtime.arrays import Array, Values
from subreach.solver.schedulers.policy import PolicyHistory
from subreach.solver.submodel.matrix import SubModel

# The two sub-models, and their lanes in a vector.
LOWER = 0
UPPER = 1
UNDERFLOW = 1e-230  # covers all that kernels add or drop to keep clear of subnormal numbers
MOST_JUMPS = 1e13  # beyond this, the allowance for rounding would leave no digit


class Bounds(NamedTuple):
    lower: float
    upper: float

    @property
    def width(self) -> float:
        return 0.0 if self.upper == self.lower else self.upper - self.lower  # both may be infinite

    @property
    def least_size(self) -> float:
        """The smallest magnitude of a value within the bounds."""
        return max(0.0, self.lower, -self.upper)

    @property
    def largest_size(self) -> float:
        return max(-self.lower, self.upper)

    def within(self, limits: "Bounds") -> "Bounds":
        """Returns the bounds cut to the limits. A side that is not a number says nothing, and becomes the limit."""
        lower = self.lower if self.lower >= limits.lower else limits.lower
        upper = self.upper if self.upper <= limits.upper else limits.upper
        return Bounds(lower, upper)

    def complement(self) -> "Bounds":
        """Returns the bounds of one minus a probability, rounded outward."""
        lower = 1 - self.upper
        upper = 1 - self.lower
        return Bounds(
            lower if 1 - lower >= self.upper else math.nextafter(lower, 0),
            upper if 1 - upper <= self.lower else math.nextafter(upper, 1),
        )


ANY_NUMBER = Bounds(-math.inf, math.inf)


class ValueBounds(NamedTuple):
    """[states or nodes, lanes]: bounds on each one's value, in the lower and in the upper sub-model."""

    low: Values
    high: Values


class TerminalValues(NamedTuple):
    """What the nodes below the instant ones are worth at the time bound, where that is not just the goal's 1.

    No value on the way may differ from another by more than 1, but for those of nodes that never change.
    """

    values: ValueBounds
    # 0 if no value is negative. Else a bound on their size, which rounding is then relative to: one, or [nodes, 1].
    signed_size: float | Values
    sinks: tuple[int, ...] = ()  # the nodes that stand for rewards: see `stages.timed`
    is_for_the_root: bool = False  # no other node's bounds will be read

    @property
    def is_signed(self) -> bool:
        return bool(np.any(self.signed_size))


def widened(lower: float, upper: float, relative: float, absolute: float) -> Bounds:
    """Returns bounds on a probability, with room for a relative rounding error and an absolute one."""
    if not relative < 0.5:
        return Bounds(0.0, 1.0)
    low = math.nextafter(lower * (1 - relative) - absolute, -1)
    high = math.nextafter(upper * (1 + 2 * relative) + absolute, 2)
    # Written so that a NaN gives the trivial bounds.
    return Bounds(min(float(low), 1.0) if low > 0 else 0.0, max(float(high), 0.0) if high < 1 else 1.0)


@dataclass(frozen=True)
class Query:
    """What a solver is asked of a sub-model."""

    time_bound: float
    precision: float  # the width to aim for, in each sub-model
    scale: float = 1.0  # a guess at the value
    final_precision: float = 1.0  # what a later query will ask for
    calibration: float | None = None  # from the solution of a similar query
    earlier_times: Sequence[float] = ()  # rising; further time bounds to give bounds for
    threads: int = 1
    relative_precision: float = 0.0  # a width of this share of the lower bound will also do
    is_relative: bool = False  # the run ends only at a width that is a share of the value
    known: Bounds = ANY_NUMBER  # what earlier solves have shown of the value
    most_jumps: float = MOST_JUMPS  # beyond these, the horizon is truncated
    horizon_is_truncated: bool = False  # a run that is on its way at the time bound is worth 1 in the upper sub-model
    terminal: TerminalValues | None = None  # without them, the query is for time-bounded reachability
    integrator: type[Any] | None = None  # for tests: an `Integrator` to use wherever it applies, whatever its work

    def allowed_error(self, lower: float) -> float:
        """Returns the width that will do for a value whose size is at least `lower`."""
        return max(self.precision, self.relative_precision * lower)


@dataclass(frozen=True)
class Solution:
    """Bounds on the value of each sub-model. They are sound even where they miss the precision."""

    bounds: tuple[Bounds, Bounds]
    # The value of each policy lies within its sub-model's bounds.
    histories: tuple[PolicyHistory, PolicyHistory] | None = None
    calibration: float | None = None
    earlier: Sequence[tuple[Bounds, Bounds]] = ()  # the same bounds, at the query's earlier times
    hits: tuple[Array, Array] | None = None  # per row, if they came for free: see `hitting.row_visits`
    by_node: ValueBounds | None = None  # if the query has terminal values
    steps: int = field(default=0, compare=False)  # Bellman steps: a measure of the work that no clock disturbs

    @property
    def interval(self) -> Bounds:
        """Bounds on the value of the whole model."""
        return Bounds(self.bounds[LOWER].lower, self.bounds[UPPER].upper).within(ANY_NUMBER)

    @property
    def curve(self) -> list[Bounds]:
        """Bounds on the value of the whole model, at the query's earlier times."""
        return [Bounds(lower.lower, upper.upper).within(ANY_NUMBER) for lower, upper in self.earlier]

    @property
    def solver_error(self) -> float:
        """The largest width of one sub-model's bounds, at any of the query's times."""
        pairs = (self.bounds, *self.earlier)
        return max(bounds.within(ANY_NUMBER).width for pair in pairs for bounds in pair)

    @property
    def exploration_gap(self) -> float:
        """An estimate of the largest difference between the two sub-models, at any of the query's times."""
        return max(_gap(lower, upper) for lower, upper in (self.bounds, *self.earlier))


def _gap(lower: Bounds, upper: Bounds) -> float:
    """Returns how far the middle of `upper` lies above that of `lower`."""
    if lower == upper:  # they may be infinite
        return 0.0
    return max(0.0, (sum(upper) - sum(lower)) / 2)


Solver = Callable[[SubModel, Query], Solution]
