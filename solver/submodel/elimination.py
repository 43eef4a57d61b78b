"""Folds instant states that leave no real choice into their predecessors.

Such a state is a fixed distribution over its successors, and is replaced by it. A choice that returns to its own
state with probability p is worth the same as its other branches divided by 1 - p. That divisor is taken as their
sum, so nothing is ever subtracted and each weight keeps its relative accuracy (Grassmann, Taksar and Heyman, 1985).
Weights have an exponent of their own, since the only way out of a cycle can be less likely than any double.

Rounding is counted as it happens. A row whose weights are each off by a factor within 1 +- d moves a value by a
factor within 1 +- 2d, however often it is passed: by the Markov chain tree theorem, a value is a quotient of two
sums of products, and each product has one factor from that row. The counts add up along a path, and over all rows
of a cycle.
"""

from typing import NamedTuple

import numpy as np

from subreach.model.layout import Array
from subreach.model.rows import ABSORBING, GOAL, INSTANT, SMALLEST_NORMAL
from subreach.runtime.jit import inline, kernel
from subreach.solver.numerics import wide

from .automaton import ROOT, Automaton
from .components import Components

FULL = -1
# Targets that are no states, counted on from the last state. A subnormal weight has lost its digits and is only
# known to lie below SMALLEST_NORMAL. That much goes to UNKNOWN instead, which is worth between 0 and 1.
LOST, REACHED, UNKNOWN = range(3)
_WIDEST_FOLD = 16  # a wider distribution is cheaper to evaluate once than to copy
_WIDEST_FOLD_ON_CYCLE = 256  # folding opens a cycle, which is worth more
_COMPARED_CHOICES = 64


class Folded(NamedTuple):
    """The rows of the instant states. Targets are states, or `len(alias)` plus LOST, REACHED or UNKNOWN."""

    alias: Array  # int32[states]: what stands for the state; -1 - r means the distribution in row r
    first: Array  # int32[states]: the rows of an instant state that remains
    end: Array
    stage: Array  # int32[states]: twice its height above the timed states, plus 1 if it lies on a cycle
    rank: Array  # int32[rows]: which of the state's choices the row is
    row_start: Array
    target: Array
    weight: Array  # with `exponent`, a wide number
    exponent: Array


class Roundings(NamedTuple):
    """How many units of relative error the instant states add to a value."""

    after_jump: int
    at_start: int


@inline
def row_roundings(width: int, in_weights: int) -> int:
    """For scaling a row of `width` terms by their sum and evaluating it, if its weights are off by `in_weights`."""
    return 2 * (width + in_weights) + 8


@inline
def _move(folded: Folded, source: int, to: int) -> None:
    folded.target[to], folded.weight[to] = folded.target[source], folded.weight[source]
    folded.exponent[to] = folded.exponent[source]


@inline
def _sort_and_merge(folded: Folded, begin: int, end: int) -> tuple[int, int]:
    """Returns the new end, and the most additions that went into one weight."""
    target, weight, exponent = folded.target, folded.weight, folded.exponent
    gap = 1
    while gap < (end - begin) // 8:
        gap = 3 * gap + 1
    while gap:  # Shell sort: most rows have a handful of entries, and nothing may be allocated here
        for i in range(begin + gap, end):
            state, mass, scale, at = target[i], weight[i], exponent[i], i
            while at - gap >= begin and target[at - gap] > state:
                _move(folded, at - gap, at)
                at -= gap
            target[at], weight[at], exponent[at] = state, mass, scale
        gap //= 3
    last, additions, most = begin - 1, 0, 0
    for i in range(begin, end):
        if last >= begin and target[last] == target[i]:
            weight[last], exponent[last] = wide.added(weight[last], exponent[last], weight[i], exponent[i])
            additions += 1
            most = max(most, additions)
        else:
            last, additions = last + 1, 0
            _move(folded, i, last)
    return last + 1, most


@inline
def substitute(automaton: Automaton, folded: Folded, state: int, choice: int, begin: int) -> tuple[int, int]:
    """Writes a choice at `begin`, free of folded states and of `state` itself.

    Returns its end, or FULL, and the most roundings that went into one of its weights.
    """
    alias, target, weight, exponent = folded.alias, folded.target, folded.weight, folded.exponent
    first, last = automaton.branch_start[choice], automaton.branch_start[choice + 1]
    if begin + last - first > len(target):
        return FULL, 0
    end = begin
    for branch in range(first, last):
        given = automaton.weight[branch]
        if given > 0:
            target[end] = automaton.target[branch] if given >= SMALLEST_NORMAL else len(alias) + UNKNOWN
            weight[end], exponent[end] = wide.normalised(max(given, SMALLEST_NORMAL), 0)
            end += 1
    roundings, widest = 0, 1
    while widest:
        kept, added, widest = begin, end, 0
        for i in range(begin, end):
            stand_in = alias[target[i]] if target[i] < len(alias) else target[i]
            if stand_in < 0:
                row_begin, row_end = folded.row_start[-1 - stand_in], folded.row_start[-stand_in]
                if added + row_end - row_begin > len(target):
                    return FULL, 0
                for j in range(row_begin, row_end):
                    target[added] = target[j]
                    weight[added], exponent[added] = wide.normalised(weight[i] * weight[j], exponent[i] + exponent[j])
                    added += 1
                widest = max(widest, row_end - row_begin + 1)  # the product, and how far that row's sum is from 1
            elif stand_in != state:
                _move(folded, i, kept)
                target[kept] = stand_in
                kept += 1
        for i in range(end, added):
            _move(folded, i, kept)
            kept += 1
        end, additions = _sort_and_merge(folded, begin, kept)
        roundings += widest + additions
    return int(end), roundings


@inline
def _repeats_earlier_row(folded: Folded, first_row: int, row: int) -> bool:
    begin, length = folded.row_start[row], folded.row_start[row + 1] - folded.row_start[row]
    for other in range(first_row, min(row, first_row + _COMPARED_CHOICES)):
        at = folded.row_start[other]
        if folded.row_start[other + 1] - at == length:
            i = 0
            while (
                i < length
                and folded.target[at + i] == folded.target[begin + i]
                and folded.weight[at + i] == folded.weight[begin + i]
                and folded.exponent[at + i] == folded.exponent[begin + i]
            ):
                i += 1
            if i == length:
                return True
    return False


@inline
def _write_state(automaton: Automaton, folded: Folded, state: int, row: int) -> tuple[int, int]:
    """Writes the state's distinct choices from `row` on. Returns the next free row or FULL, and the roundings."""
    weight, exponent = folded.weight, folded.exponent
    folded.first[state], roundings = row, 0
    for choice in range(automaton.first[state], automaton.end[state]):
        begin = folded.row_start[row]
        end, in_weights = substitute(automaton, folded, state, choice, begin)
        if end == FULL:
            return FULL, 0
        total, scale = weight[begin], exponent[begin]
        for i in range(begin + 1, end):
            total, scale = wide.added(total, scale, weight[i], exponent[i])
        for i in range(begin, end):
            weight[i], exponent[i] = wide.normalised(weight[i] / total, exponent[i] - scale)
        roundings = max(roundings, row_roundings(end - begin, in_weights))
        folded.row_start[row + 1], folded.rank[row] = end, choice - automaton.first[state]
        row += not _repeats_earlier_row(folded, folded.first[state], row)
    folded.end[state] = row
    return row, roundings


@inline
def _stage(folded: Folded, component: Array, state: int) -> int:
    height, cyclic = 0, 0
    for i in range(folded.row_start[folded.first[state]], folded.row_start[folded.end[state]]):
        successor = folded.target[i]
        if successor < len(component) and component[successor] >= 0:
            if component[successor] == component[state]:
                cyclic = 1
            else:
                height = max(height, folded.stage[successor] // 2 + 1)
    return 2 * height + cyclic


@inline
def _fold_into_only_exit(automaton: Automaton, alias: Array, component: Array, members: Array) -> bool:
    """Every scheduler leaves a cycle in the end. If all ways out lead to one place, its choices do not matter."""
    found, only = False, 0
    for state in members:
        for branch in range(
            automaton.branch_start[automaton.first[state]], automaton.branch_start[automaton.end[state]]
        ):
            successor = automaton.target[branch]
            if component[successor] != component[state]:
                if found and alias[successor] != only:
                    return False
                found, only = True, alias[successor]
    for state in members:
        alias[state] = only
    return True


@inline
def _fold_component(automaton: Automaton, folded: Folded, members: Array, row: int) -> tuple[int, int]:
    """Returns the next free row or FULL, and the roundings."""
    alias, alone, roundings = folded.alias, len(members) == 1, 0
    # On a cycle, the states that remain are written again once all the others are folded.
    for attempt in range(1 if alone else 2):
        for state in members:
            if alias[state] != state:
                continue
            next_row, in_state = _write_state(automaton, folded, state, row)
            if next_row == FULL:
                return FULL, 0
            roundings += in_state
            width = folded.row_start[next_row] - folded.row_start[row]
            folds = attempt == 0 and next_row == row + 1 and state != ROOT
            if folds and alone and width == 1:
                alias[state], roundings = folded.target[folded.row_start[row]], 0
            elif folds and width <= (_WIDEST_FOLD if alone else _WIDEST_FOLD_ON_CYCLE):
                alias[state], row = -1 - row, next_row
            elif alone or attempt == 1:
                row = next_row
    return row, roundings


@kernel
def _fold(automaton: Automaton, order: Array, component: Array, folded: Folded) -> tuple[int, int, int]:
    """The number of rows (or FULL), and the fields of Roundings."""
    alias = folded.alias
    for state in range(len(alias)):
        kind = automaton.kind[state]
        alias[state] = len(alias) + LOST if kind == ABSORBING else len(alias) + REACHED if kind == GOAL else state
    roundings = np.zeros(len(alias), np.int64)
    row = begin = after_jump = 0
    while begin < len(order):
        end, below, own = begin, 0, 0
        while end < len(order) and component[order[end]] == begin:
            first, last = automaton.first[order[end]], automaton.end[order[end]]
            for branch in range(automaton.branch_start[first], automaton.branch_start[last]):
                below = max(below, roundings[automaton.target[branch]])
            end += 1
        members = order[begin:end]
        if len(members) == 1 or not _fold_into_only_exit(automaton, alias, component, members):
            row, own = _fold_component(automaton, folded, members, row)
            if row == FULL:
                return FULL, 0, 0
        height = cyclic = 0
        for state in members:
            if alias[state] == state:
                stage = _stage(folded, component, state)
                height, cyclic = max(height, stage // 2), max(cyclic, stage % 2)
        for state in members:
            folded.stage[state], roundings[state] = 2 * height + cyclic, below + own
        if members[0] != ROOT:
            after_jump = max(after_jump, below + own)
        begin = end
    return row, after_jump, roundings[ROOT]


def fold(automaton: Automaton, components: Components, room: int) -> tuple[Folded, int, Roundings] | None:
    """The rows, their number and their rounding; None if `room` branches are too few."""
    rows = int((automaton.end - automaton.first)[automaton.kind == INSTANT].sum()) + 1
    per_state = (np.empty(len(automaton.kind), np.int32) for _ in range(4))
    per_row = np.empty(rows, np.int32), np.zeros(rows + 1, np.int64)
    per_branch = np.empty(room, np.int32), np.empty(room), np.empty(room, np.int64)
    folded = Folded._make((*per_state, *per_row, *per_branch))
    used, *roundings = _fold(automaton, components.order, components.component, folded)
    return None if used == FULL else (folded, used, Roundings(*roundings))
