"""The abstract automaton: a state for each control and each point of a grid of distance bounds.

Lowering a bound is always sound, so a vector of bounds is rounded down to a point of the grid. A point is the least
bound, up to `depth`; which distance has it, the *leader*; and by how much all others exceed it, up to `lead`. With a
lead of 0 only the least bound remains. A larger one lets the abstraction see that the leader can fall back, and that
work on another distance is wasted.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, CONTROLLED, GOAL, INSTANT, TIMED
from subreach.runtime.arrays import Indices, offsets
from subreach.runtime.intrinsics import address_of, int64_at
from subreach.runtime.jit import inline, kernel
from subreach.solver.submodel.automaton import Automaton
from subreach.solver.submodel.weights import (
    Weights,
    encoded,
)

from .progress import Outcome, ProgressModel, Row

AT_GOAL = -1
_GOAL_STATE, _FIRST_STATE = 1, 2  # after the root
_FAR = 2**60


class Grid(NamedTuple):
    distances: int
    depth: int
    lead: int

    @property
    def points(self) -> int:
        return self.depth * (1 + self.distances * self.lead)

    def bounds(self) -> Indices:
        """int64[points, distances]."""
        others = 1 - np.eye(self.distances, dtype=np.int64)
        shapes = [
            np.zeros(self.distances, np.int64),
            *(row * lead for row in others for lead in range(1, self.lead + 1)),
        ]
        by_least: Indices = np.arange(1, self.depth + 1)[:, None, None] + np.array(shapes)
        return by_least.reshape(-1, self.distances)


@inline
def point_of(grid: Grid, address: int) -> int:
    """The point for the bounds at this address, or AT_GOAL."""
    bounds, leader, second = int64_at(address), 0, _FAR
    for j in range(1, grid.distances):
        second = min(second, max(bounds[j], bounds[leader]))
        leader = j if bounds[j] < bounds[leader] else leader
    if bounds[leader] <= 0:
        return AT_GOAL
    least = min(bounds[leader], grid.depth)
    lead = min(second - least, grid.lead)
    return int((least - 1) * (1 + grid.distances * grid.lead) + (leader * grid.lead + lead if lead else 0))


@kernel
def _points_after(grid: Grid, bounds: Indices, gains: Indices, floors: Indices, points: Indices) -> None:
    """Where each point goes, at the worst, by one of these outcomes."""
    after = np.empty(grid.distances, np.int64)
    for point in range(len(bounds)):
        for j in range(grid.distances):
            after[j] = _FAR
            for outcome in range(len(gains)):
                after[j] = min(after[j], max(bounds[point, j] + gains[outcome, j], floors[outcome, j]))
        points[point] = point_of(grid, address_of(after))


class _Target(NamedTuple):
    slot: int
    outcomes: frozenset[Outcome] = frozenset()  # none: the same point


class Blueprint:
    """The states that each point has, its *slots*: first the controls, then states for waiting and for choosing."""

    def __init__(self, model: ProgressModel) -> None:
        self._controls = len(model.controls)
        self._slots: list[tuple[int, list[list[tuple[float, _Target]]]]] = [(ABSORBING, [])] * self._controls
        self._choosing: dict[frozenset[Outcome], _Target] = {}
        self.largest_rate = 0.0
        for control, moves in enumerate(model.moves):
            instant = [self._branches(row) for row in moves.instant]
            timed = [branches for row in moves.timed if (branches := self._branches(row, None if instant else control))]
            self.largest_rate = max(self.largest_rate, 0.0, *(sum(rate for rate, _ in row) for row in timed))
            waiting = ((ABSORBING, TIMED, CONTROLLED)[min(len(timed), 2)], timed)
            if instant and timed:
                instant.append([(1.0, self._added(*waiting))])
            self._slots[control] = (INSTANT, instant) if instant else waiting

    @property
    def slots(self) -> int:
        return len(self._slots)

    def _added(self, kind: int, rows: list[list[tuple[float, _Target]]]) -> _Target:
        self._slots.append((kind, rows))
        return _Target(self.slots - 1)

    def _target(self, outcomes: frozenset[Outcome]) -> _Target:
        """Outcomes with one control need no choice, since their least bounds hold for them all."""
        by_control: dict[int, set[Outcome]] = defaultdict(set)
        for outcome in sorted(outcomes):
            by_control[outcome.control].add(outcome)
        targets = [_Target(control, frozenset(some)) for control, some in by_control.items()]
        if len(targets) > 1 and outcomes not in self._choosing:
            self._choosing[outcomes] = self._added(INSTANT, [[(1.0, target)] for target in targets])
        return self._choosing.get(outcomes, targets[0])

    def _branches(self, row: Row, waiting_in: int | None = None) -> list[tuple[float, _Target]]:
        def is_loop(outcomes: frozenset[Outcome]) -> bool:
            may_stay = any(max(outcome.floor) == -(2**63) for outcome in outcomes)
            return may_stay and all(outcome.control == waiting_in and min(outcome.gain) >= 0 for outcome in outcomes)

        return [(weight, self._target(outcomes)) for weight, outcomes in row if not is_loop(outcomes)]

    def class_states(self, grid: Grid) -> Indices:
        """[points, controls]: the state of each class."""
        return _FIRST_STATE + self.slots * np.arange(grid.points)[:, None] + np.arange(self._controls)

    def automaton(self, grid: Grid) -> Automaton:
        bounds, same = grid.bounds(), np.arange(grid.points)
        rows = [row for _, rows in self._slots for row in rows]
        branches = [branch for row in rows for branch in row]
        points: dict[frozenset[tuple[tuple[int, ...], ...]], Indices] = {frozenset(): same}
        target = np.empty((grid.points, len(branches)), np.int32)
        for column, (_, (slot, outcomes)) in enumerate(branches):
            effects = frozenset((outcome.gain, outcome.floor) for outcome in outcomes)
            if effects not in points:
                gains, floors = (
                    np.array([[max(-_FAR, min(n, _FAR)) for n in row] for row in part])
                    for part in zip(*effects, strict=True)
                )
                points[effects] = np.empty_like(same)
                _points_after(grid, bounds, gains, floors, points[effects])
            after = points[effects]
            target[:, column] = np.where(after == AT_GOAL, _GOAL_STATE, _FIRST_STATE + self.slots * after + slot)

        def after_root(own: list[int], repeated: list[int], dtype: type) -> Indices:
            return np.append(own, np.tile(np.array(repeated, np.int64), grid.points)).astype(dtype)

        kind = after_root([INSTANT, GOAL], [kind for kind, _ in self._slots], np.int8)
        choice_start = offsets(after_root([1, 0], [len(rows) for _, rows in self._slots], np.int64)).astype(np.int32)
        branch_start = offsets(after_root([1], [len(row) for row in rows], np.int64))
        code, table = encoded(np.array([1.0, *(weight for weight, _ in branches)]))
        weight = Weights(np.append(code[:1], np.tile(code[1:], grid.points)), table)
        targets = np.append(np.int32(_GOAL_STATE), target)
        return Automaton(kind, choice_start[:-1].copy(), choice_start[1:].copy(), branch_start, targets, weight)
