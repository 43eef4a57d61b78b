"""Turns the explored states into a SubModel, and remembers how its decisions map back to them."""

import numpy as np

from subreach.model.layout import Array
from subreach.model.rows import ABSORBING, INSTANT, SMALLEST_NORMAL, TIMED
from subreach.runtime.errors import InputError, ResourceError
from subreach.runtime.intrinsics import address_of, prefetch
from subreach.runtime.jit import inline, kernel
from subreach.solver.numerics import wide
from subreach.solver.schedulers.policy import Origins

from .automaton import RATE_OVERFLOW, ROOT, Automaton, Semantics, without_controlled_states, without_time
from .components import Components, strong_components
from .elimination import FULL, LOST, REACHED, UNKNOWN, Folded, fold, row_roundings, substitute
from .end_components import find_end_components
from .matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, Matrix, Spill, SubModel
from .qualitative import prune

_MOST_BRANCHES = 2**32 - 1
_AHEAD = 6


@inline
def _copy_row(
    folded: Folded, node_of: Array, begin: int, end: int, row: int, matrix: Matrix, spill: Spill, spilled: int
) -> int:
    """Appends one row to the matrix. Returns the new length of the spill, or FULL."""
    at, to_fringe, total = np.int64(matrix.row_start[row]), 0.0, 0.0
    if at + end - begin > len(matrix.target) or spilled + end - begin > len(spill.row):
        return FULL
    for i in range(begin, end):
        node, exact = node_of[folded.target[i]], wide.as_double(folded.weight[i], folded.exponent[i])
        weight = max(exact, SMALLEST_NORMAL)
        total += weight
        if node == FRINGE_NODE and folded.target[i] < len(folded.alias):
            spill.row[spilled], spill.state[spilled], spill.weight[spilled] = row, folded.target[i], weight
            spilled += 1
        if node == FRINGE_NODE or exact < SMALLEST_NORMAL:  # what underflows is unknown, like the fringe
            to_fringe += weight
        elif node >= 0:
            matrix.target[at], matrix.weight[at] = node, weight
            at += 1
    if row < len(matrix.leave):
        matrix.leave[row] = total
    if to_fringe > 0:
        matrix.target[at], matrix.weight[at] = FRINGE_NODE, to_fringe
        at += 1
    matrix.row_start[row + 1] = at
    return spilled


@inline
def _fetch_ahead(automaton: Automaton, states: Array, at: int) -> None:
    """The states come by key, so their rows lie anywhere. Each of the three lookups is started in good time."""
    if at + 3 * _AHEAD < len(states):
        prefetch(address_of(automaton.first) + 4 * states[at + 3 * _AHEAD])
        prefetch(address_of(automaton.branch_start) + 8 * automaton.first[states[at + 2 * _AHEAD]])
        branch = automaton.branch_start[automaton.first[states[at + _AHEAD]]]
        prefetch(address_of(automaton.target) + 4 * branch)
        prefetch(address_of(automaton.weight) + 8 * branch)
        prefetch(address_of(automaton.weight) + 8 * branch + 64)


@inline
def _copy_plain_row(automaton: Automaton, node_of: Array, state: int, row: int, matrix: Matrix) -> bool:
    """Most timed states lead only to other nodes, and need neither substitution nor sorting."""
    choice, at, total = automaton.first[state], np.uint64(matrix.row_start[row]), 0.0
    begin, end = np.uint64(automaton.branch_start[choice]), np.uint64(automaton.branch_start[choice + 1])
    if at + end - begin > len(matrix.target):
        return False
    for branch in range(begin, end):
        node = node_of[np.uint32(automaton.target[branch])]
        if node < FIRST_TIMED or node == row or automaton.weight[branch] < SMALLEST_NORMAL:
            return False
        matrix.target[at], matrix.weight[at] = node, automaton.weight[branch]
        total += automaton.weight[branch]
        at += np.uint64(1)
    matrix.row_start[row + 1], matrix.leave[row] = at, total
    return True


@kernel
def _fill(
    automaton: Automaton, folded: Folded, free: int, states: Array, node_of: Array, matrix: Matrix, spill: Spill
) -> tuple[int, Array, int]:
    """Writes the rows of `states`, using the folded rows' space from `free` on as scratch.

    Returns the length of the spill or FULL, each instant row's rank, and the most roundings of a timed row.
    """
    first_instant, spilled, roundings = len(matrix.leave), 0, 0
    for row in range(FIRST_TIMED, first_instant):
        state = states[row - FIRST_TIMED]
        _fetch_ahead(automaton, states, row - FIRST_TIMED)
        choice = automaton.first[state]
        given = automaton.branch_start[choice + 1] - automaton.branch_start[choice]
        roundings = max(roundings, row_roundings(given, 0))
        if _copy_plain_row(automaton, node_of, state, row, matrix):
            continue
        end, in_weights = substitute(automaton, folded, state, choice, free)
        spilled = FULL if end == FULL else _copy_row(folded, node_of, free, end, row, matrix, spill, spilled)
        if spilled == FULL:
            return FULL, np.empty(0, np.int32), 0
        roundings = max(roundings, row_roundings(max(given, end - free), in_weights))
    row = first_instant
    ranks = np.empty(len(matrix.row_start) - 1 - first_instant, np.int32)
    for state in states[first_instant - FIRST_TIMED :]:
        for source in range(folded.first[state], folded.end[state]):
            begin, end = folded.row_start[source], folded.row_start[source + 1]
            spilled = _copy_row(folded, node_of, begin, end, row, matrix, spill, spilled)
            if spilled == FULL:
                return FULL, ranks, 0
            ranks[row - first_instant] = folded.rank[source]
            row += 1
    return spilled, ranks, roundings


def _stages(stage_of_node: Array, first_instant: int) -> Array:
    begin = np.flatnonzero(np.diff(stage_of_node, prepend=-1))
    end = np.append(begin[1:], len(stage_of_node))
    return np.column_stack([first_instant + begin, first_instant + end, stage_of_node[begin] % 2])


def _exact_value(folded: Folded) -> float | None:
    targets = folded.target[folded.row_start[folded.first[ROOT]] : folded.row_start[folded.end[ROOT]]]
    return {LOST: 0.0, REACHED: 1.0}.get(targets[0] - len(folded.alias)) if len(targets) == 1 else None


def _lay_out(
    automaton: Automaton, components: Components, order: Array, maximise: bool, room: int
) -> tuple[SubModel, Array, Array] | None:
    """The sub-model, the state of each instant node and the rank of each choice; None if `room` is too little."""
    result = fold(automaton, components, room)
    if result is None:
        return None
    folded, folded_rows, among_instant = result
    kind = automaton.kind[order]
    exact = _exact_value(folded)
    timed, instant = (
        (order[kind == TIMED], order[kind == INSTANT]) if exact is None else (order[:0], order[order == ROOT])
    )
    instant = instant[folded.alias[instant] == instant]
    instant = instant[np.argsort(folded.stage[instant], kind="stable")]
    states, first_instant = np.concatenate([timed, instant]), FIRST_TIMED + len(timed)
    node_of = np.full(len(kind) + UNKNOWN + 1, FRINGE_NODE, np.int32)
    node_of[len(kind) + LOST], node_of[len(kind) + REACHED] = -1, GOAL_NODE
    node_of[states] = np.arange(FIRST_TIMED, FIRST_TIMED + len(states), dtype=np.int32)
    choice_start = np.cumsum(np.append(first_instant, folded.end[instant] - folded.first[instant]), dtype=np.uint32)
    row_start = np.zeros(choice_start[-1] + 1, np.uint32)
    matrix = Matrix(row_start, np.empty(room, np.uint32), np.empty(room), np.zeros(first_instant), choice_start)
    spill = Spill(np.empty(room, np.uint32), np.empty(room, np.int32), np.empty(room))
    spilled, ranks, in_jump = _fill(automaton, folded, folded.row_start[folded_rows], states, node_of, matrix, spill)
    if spilled == FULL:
        return None
    matrix = matrix._replace(target=matrix.target[: row_start[-1]], weight=matrix.weight[: row_start[-1]])
    spill = Spill._make(array[:spilled] for array in spill)
    rate = float(matrix.leave.max())
    if rate == np.inf:
        raise InputError(RATE_OVERFLOW)
    if rate > 0:
        timed_spill = np.searchsorted(spill.row, np.uint32(first_instant))
        for rates in (matrix.leave, matrix.weight[: row_start[first_instant]], spill.weight[:timed_spill]):
            rates /= rate
    stages = _stages(folded.stage[instant], first_instant)
    roundings = max(among_instant.at_start, in_jump + among_instant.after_jump)
    return SubModel(matrix, spill, maximise, rate, int(node_of[ROOT]), stages, roundings, exact), instant, ranks


def _with_added_states(order: Array, owners: Array) -> Array:
    """`order` with each added state placed after the state that it belongs to."""
    if not len(owners):
        return order
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return np.argsort(np.append(position, position[owners]), kind="stable")


def assemble(
    automaton: Automaton, order: Array, maximise: bool, semantics: Semantics, time_bound: float
) -> tuple[SubModel, Origins]:
    """`order` lists all states so that neighbours are close, as sorting them by key does."""
    fixed: list[tuple[Array, Array]] = []
    if time_bound == 0:
        automaton = without_time(automaton)
    cycles = find_end_components(automaton, strong_components(automaton))
    if cycles and maximise:
        automaton = cycles.merged()
    elif cycles:
        automaton, ranks = cycles.as_traps()
        fixed.append((cycles.members, ranks))
    automaton, dead, ranks = prune(automaton, maximise)
    fixed.append((dead, ranks))
    if automaton.kind[ROOT] == ABSORBING:  # the value is 0, by the choices in `fixed`
        automaton.kind[:] = ABSORBING
        automaton.kind[ROOT] = INSTANT
    automaton, owners = without_controlled_states(automaton, semantics)
    components, order = strong_components(automaton), _with_added_states(order, owners)
    room = len(automaton.target) + len(automaton.target) // 2 + 1024  # memory that is not written costs nothing
    while (laid_out := _lay_out(automaton, components, order, maximise, min(room, _MOST_BRANCHES))) is None:
        if room > _MOST_BRANCHES:
            raise ResourceError(f"the sub-model has more than {_MOST_BRANCHES:,} transitions")
        room *= 3
    submodel, instant, ranks = laid_out
    first_choice = submodel.matrix.choice_start[:-1] - np.uint32(submodel.first_instant)
    origins = Origins(len(automaton.kind) - len(owners), instant, first_choice, ranks, owners, fixed, cycles, maximise)
    return submodel, origins
