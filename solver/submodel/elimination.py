"""Eliminates the instant states that leave no real choice.

Such a state is a fixed distribution over its successors, and is replaced by it. A choice that returns to its own
state with probability p is worth the same as its other branches divided by 1 - p. That divisor is taken as their
sum, so nothing is ever subtracted and each weight keeps its relative accuracy (Grassmann, Taksar and Heyman, 1985).

Rounding is counted as it happens. A row whose weights are each off by a factor within 1 +- d moves a value by a
factor within 1 +- 2d, however often it is passed: by the Markov chain tree theorem, a value is a quotient of two
sums of products, and each product has one factor from that row. The counts add up along a path, and over all rows
of a cycle.
"""

from typing import NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, GOAL, INSTANT
from subreach.runtime.arrays import Array, Indices, distinct, enlarged, offsets, spans
from subreach.runtime.jit import inline, kernel

from .automaton import ROOT, Automaton
from .components import NO_COMPONENT, strong_components
from .instant_rows import FULL, LOST, REACHED, InstantRows, are_equal, row_roundings, scale_to_sum_1, substitute

_WIDEST_ELIMINATED = 16  # a wider distribution is cheaper to evaluate once than to copy
_WIDEST_ELIMINATED_ON_CYCLE = 256  # eliminating opens a cycle, which is worth more
_COMPARED_CHOICES = 64  # of a state, in looking for equal ones
_LARGEST_COPIED_SHARE = 0.25  # of the branches
_MOST_ROUNDINGS = 2**31 - 1  # a count that gets here is unknown
_UNKNOWN_ROUNDINGS = 2**53  # a relative error of 1


class Roundings(NamedTuple):
    """How many units of relative error the instant states add to a value."""

    after_jump: int
    at_start: int


class InstantNodes(NamedTuple):
    """The instant states that remain, each with its entries of `InstantRows`."""

    state: Indices
    first: Indices
    end: Indices
    layer: Indices

    def at(self, positions: Indices) -> "InstantNodes":
        return InstantNodes._make(column[positions] for column in self)


class Eliminated(NamedTuple):
    """The instant states after elimination."""

    rows: InstantRows  # of the arrays by state, only `alias` is left
    remaining: InstantNodes
    distributions: Indices  # the rows that stand for eliminated states, rising
    used_branches: int  # the space behind them is free
    roundings: Roundings


@inline
def _repeats_earlier_row(rows: InstantRows, first_row: int, row: int) -> bool:
    for other in range(first_row, min(row, first_row + _COMPARED_CHOICES)):  # noqa: SIM110
        if are_equal(rows, row, other):
            return True
    return False


@inline
def _write_state(automaton: Automaton, rows: InstantRows, state: int, row: int) -> tuple[int, int]:
    """Writes the state's distinct choices from `row` on. Returns the next free row or FULL, and the roundings."""
    rows.first[state] = row
    roundings = 0
    for choice in range(automaton.first[state], automaton.end[state]):
        begin = rows.row_start[row]
        end, in_weights = substitute(automaton, rows, state, choice, begin)
        if end == FULL:
            return FULL, 0
        scale_to_sum_1(rows, begin, end)
        roundings = max(roundings, row_roundings(end - begin, in_weights))
        rows.row_start[row + 1] = end
        rows.rank[row] = choice - automaton.first[state]
        if not _repeats_earlier_row(rows, rows.first[state], row):
            row += 1
    rows.end[state] = row
    return row, roundings


@inline
def _eliminate_component(
    automaton: Automaton, rows: InstantRows, members: Indices, row: int, keep_distributions: bool
) -> tuple[int, int]:
    """Eliminates the members that have one row, and writes the others. Returns the next row or FULL, and the roundings.

    A cycle takes two passes: the states that remain are written again once all the others are eliminated.
    """
    is_alone = len(members) == 1
    passes = 1 if is_alone else 2
    widest = _WIDEST_ELIMINATED if is_alone else _WIDEST_ELIMINATED_ON_CYCLE
    roundings = 0
    for pass_number in range(passes):
        for state in members:
            if rows.alias[state] != state:
                continue
            next_row, in_state = _write_state(automaton, rows, state, row)
            if next_row == FULL:
                return FULL, 0
            roundings += in_state
            width = rows.row_start[next_row] - rows.row_start[row]
            can_go = pass_number == 0 and next_row == row + 1 and state != ROOT
            if can_go and is_alone and width == 1:  # its only successor stands for it, exactly
                rows.alias[state] = rows.target[rows.row_start[row]]
                roundings = 0
            elif can_go and not keep_distributions and width <= widest:
                rows.alias[state] = -1 - row
                row = next_row
            elif pass_number == passes - 1:
                row = next_row
    return row, roundings


@inline
def _redirect_to_only_exit(automaton: Automaton, alias: Indices, component: Indices, members: Indices) -> bool:
    """Lets the one place to which all ways out of a cycle lead stand for its members. Returns whether there is one.

    Every scheduler leaves the cycle in the end, so its choices then do not matter.
    """
    _, first, end, branch_start, target, _ = automaton
    has_exit = False
    only_exit = 0
    for state in members:
        for branch in range(branch_start[first[state]], branch_start[end[state]]):
            successor = target[branch]
            if component[successor] != component[state]:
                if has_exit and alias[successor] != only_exit:
                    return False
                has_exit = True
                only_exit = alias[successor]
    for state in members:
        alias[state] = only_exit
    return True


@inline
def _layer_of(rows: InstantRows, component: Indices, members: Indices) -> int:
    """Returns the layer of a component's remaining members, which lies above those of all that they lead to."""
    height = 0
    is_cyclic = False
    for state in members:
        if rows.alias[state] != state:
            continue
        for branch in range(rows.row_start[rows.first[state]], rows.row_start[rows.end[state]]):
            successor = rows.target[branch]
            if successor >= len(component) or component[successor] == NO_COMPONENT:
                continue
            if component[successor] == component[state]:
                is_cyclic = True
            else:
                height = max(height, rows.layer[component[successor]] // 2 + 1)
    return 2 * height + (1 if is_cyclic else 0)


@inline
def _most_roundings_after(automaton: Automaton, component: Indices, roundings: Indices, members: Indices) -> int:
    """Returns the most roundings of a state that the members lead to."""
    _, first, end, branch_start, target, _ = automaton
    most = 0
    for state in members:
        for branch in range(branch_start[first[state]], branch_start[end[state]]):
            if component[target[branch]] != NO_COMPONENT:
                most = max(most, int(roundings[component[target[branch]]]))
    return most


@inline
def _init_aliases(automaton: Automaton, alias: Indices) -> None:
    for state in range(len(alias)):
        if automaton.kind[state] == ABSORBING:
            alias[state] = len(alias) + LOST
        elif automaton.kind[state] == GOAL:
            alias[state] = len(alias) + REACHED
        else:
            alias[state] = state


@kernel
def _eliminate(
    automaton: Automaton, order: Indices, component: Indices, rows: InstantRows, keep_distributions: bool
) -> tuple[int, int, int]:
    """Works through the components, successors first. Returns the number of rows or FULL, and the Roundings."""
    _init_aliases(automaton, rows.alias)
    roundings = np.zeros(len(order), np.int32)  # by component: the most on a way through instant states from it
    after_jump = 0
    row = 0
    begin = 0
    while begin < len(order):
        end = begin
        while end < len(order) and component[order[end]] == begin:
            end += 1
        members = order[begin:end]
        total = _most_roundings_after(automaton, component, roundings, members)
        if len(members) == 1 or not _redirect_to_only_exit(automaton, rows.alias, component, members):
            row, own = _eliminate_component(automaton, rows, members, row, keep_distributions)
            if row == FULL:
                return FULL, 0, 0
            total += own
        rows.layer[begin] = _layer_of(rows, component, members)
        roundings[begin] = min(total, _MOST_ROUNDINGS)
        if members[0] != ROOT:
            after_jump = max(after_jump, total)
        begin = end
    return row, after_jump, roundings[component[ROOT]]


def _empty_rows(automaton: Automaton, room: int) -> InstantRows:
    """Returns arrays with a row for each instant choice, and with `room` branches."""
    states = len(automaton.kind)
    most_rows = int((automaton.end - automaton.first)[automaton.kind == INSTANT].sum()) + 1
    return InstantRows(
        alias=np.empty(states, np.int32),
        first=np.empty(states, np.int32),
        end=np.empty(states, np.int32),
        layer=np.empty(most_rows, np.int32),
        rank=np.empty(most_rows, np.int32),
        row_start=np.zeros(most_rows + 1, np.int64),
        target=np.empty(room, np.int32),
        weight=np.empty(room),
        exponent=np.empty(room, np.int32),
    )


def eliminate(automaton: Automaton, instant: Indices, room: int, *, keep_distributions: bool) -> Eliminated | None:
    """Eliminates instant states of an automaton without end components. Returns None if `room` branches are too few.

    `instant` lists the instant states in the order that those which remain should have.
    With `keep_distributions`, a state goes only where a single other one can stand for it.
    """
    components = strong_components(automaton)
    rows = _empty_rows(automaton, room)
    used_rows, *counts = _eliminate(automaton, components.order, components.component, rows, keep_distributions)
    if used_rows == FULL:
        return None
    after_jump, at_start = (count if count < _MOST_ROUNDINGS else _UNKNOWN_ROUNDINGS for count in counts)
    alias = rows.alias[instant]
    distributions = distinct(-1 - alias[alias < 0])
    states = instant[alias == instant]
    remaining = InstantNodes(states, rows.first[states], rows.end[states], rows.layer[components.component[states]])
    nothing = np.zeros(0, np.int32)
    rows = rows._replace(first=nothing, end=nothing, layer=nothing)
    return Eliminated(rows, remaining, distributions, int(rows.row_start[used_rows]), Roundings(after_jump, at_start))


def with_only_distributions(eliminated: Eliminated) -> Eliminated:
    """Leaves out the rows of the states that remain, if those take most of the memory. Row numbers stay as they are."""
    rows = eliminated.rows
    kept = eliminated.distributions
    widths = np.zeros(kept.max(initial=-1) + 1, np.int64)
    widths[kept] = rows.row_start[kept + 1] - rows.row_start[kept]
    if widths.sum() > _LARGEST_COPIED_SHARE * eliminated.used_branches:
        return eliminated
    branches = spans(rows.row_start[kept], widths[kept])

    def copied(by_branch: Array) -> Array:
        return enlarged(by_branch[branches], len(branches), len(by_branch))

    rows = rows._replace(
        rank=np.zeros(0, np.int32),
        row_start=offsets(widths),
        target=copied(rows.target),
        weight=copied(rows.weight),
        exponent=copied(rows.exponent),
    )
    return eliminated._replace(rows=rows, used_branches=len(branches))
