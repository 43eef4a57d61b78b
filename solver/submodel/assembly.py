"""Turns the explored states into a SubModel, and remembers how its decisions map back to them."""

import numpy as np

from subreach.model.rows import ABSORBING, INSTANT, SMALLEST_NORMAL, TIMED
from subreach.runtime.arrays import Array, Indices
from subreach.runtime.errors import InputError, ResourceError
from subreach.runtime.intrinsics import address_of, prefetch
from subreach.runtime.jit import inline, kernel
from subreach.solver.numerics import wide
from subreach.solver.schedulers.policy import StateMapping

from .automaton import RATE_OVERFLOW, ROOT, Automaton, Semantics, without_controlled_states, without_time
from .components import Components, strong_components
from .elimination import FULL, LOST, REACHED, UNKNOWN, InstantRows, eliminate, row_roundings, substitute
from .end_components import find_end_components
from .matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, FringeTransitions, Matrix, SubModel
from .qualitative import prune

_MOST_BRANCHES = 2**32 - 1
_AHEAD = 6


@inline
def _copy_row(
    instant_rows: InstantRows,
    node_of: Indices,
    begin: int,
    end: int,
    row: int,
    matrix: Matrix,
    fringe_transitions: FringeTransitions,
    fringe_count: int,
) -> int:
    """Appends one row to the matrix. Returns the new number of fringe transitions, or FULL."""
    at, to_fringe, total = np.int64(matrix.row_start[row]), 0.0, 0.0
    if at + end - begin > len(matrix.target) or fringe_count + end - begin > len(fringe_transitions.row):
        return FULL
    for i in range(begin, end):
        node, exact = node_of[instant_rows.target[i]], wide.as_double(instant_rows.weight[i], instant_rows.exponent[i])
        weight = max(exact, SMALLEST_NORMAL)
        total += weight
        if node == FRINGE_NODE and instant_rows.target[i] < len(instant_rows.alias):
            (
                fringe_transitions.row[fringe_count],
                fringe_transitions.state[fringe_count],
                fringe_transitions.weight[fringe_count],
            ) = row, instant_rows.target[i], weight
            fringe_count += 1
        if node == FRINGE_NODE or exact < SMALLEST_NORMAL:  # what underflows is unknown, like the fringe
            to_fringe += weight
        elif node >= 0:
            matrix.target[at], matrix.weight[at] = node, weight
            at += 1
    if row < len(matrix.exit_probability):
        matrix.exit_probability[row] = total
    if to_fringe > 0:
        matrix.target[at], matrix.weight[at] = FRINGE_NODE, to_fringe
        at += 1
    matrix.row_start[row + 1] = at
    return fringe_count


@inline
def _fetch_ahead(automaton: Automaton, states: Indices, at: int) -> None:
    """The states come by key, so their rows lie anywhere. Each of the three lookups is started in good time."""
    if at + 3 * _AHEAD < len(states):
        prefetch(address_of(automaton.first) + 4 * states[at + 3 * _AHEAD])
        prefetch(address_of(automaton.branch_start) + 8 * automaton.first[states[at + 2 * _AHEAD]])
        branch = automaton.branch_start[automaton.first[states[at + _AHEAD]]]
        prefetch(address_of(automaton.target) + 4 * branch)
        prefetch(address_of(automaton.weight) + 8 * branch)
        prefetch(address_of(automaton.weight) + 8 * branch + 64)


@inline
def _copy_plain_row(automaton: Automaton, node_of: Indices, state: int, row: int, matrix: Matrix) -> bool:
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
    matrix.row_start[row + 1], matrix.exit_probability[row] = at, total
    return True


@kernel
def _fill(
    automaton: Automaton,
    instant_rows: InstantRows,
    free: int,
    states: Indices,
    node_of: Indices,
    matrix: Matrix,
    fringe_transitions: FringeTransitions,
) -> tuple[int, Array, int]:
    """Writes the rows of `states`, using the instant rows' space from `free` on as scratch.

    Returns the number of fringe transitions or FULL, each instant row's rank, and the most roundings of a timed row.
    """
    first_instant, fringe_count, roundings = len(matrix.exit_probability), 0, 0
    for row in range(FIRST_TIMED, first_instant):
        state = states[row - FIRST_TIMED]
        _fetch_ahead(automaton, states, row - FIRST_TIMED)
        choice = automaton.first[state]
        given = automaton.branch_start[choice + 1] - automaton.branch_start[choice]
        roundings = max(roundings, row_roundings(given, 0))
        if _copy_plain_row(automaton, node_of, state, row, matrix):
            continue
        end, in_weights = substitute(automaton, instant_rows, state, choice, free)
        fringe_count = (
            FULL
            if end == FULL
            else _copy_row(instant_rows, node_of, free, end, row, matrix, fringe_transitions, fringe_count)
        )
        if fringe_count == FULL:
            return FULL, np.empty(0, np.int32), 0
        roundings = max(roundings, row_roundings(max(given, end - free), in_weights))
    row = first_instant
    ranks = np.empty(len(matrix.row_start) - 1 - first_instant, np.int32)
    for state in states[first_instant - FIRST_TIMED :]:
        for source in range(instant_rows.first[state], instant_rows.end[state]):
            begin, end = instant_rows.row_start[source], instant_rows.row_start[source + 1]
            fringe_count = _copy_row(instant_rows, node_of, begin, end, row, matrix, fringe_transitions, fringe_count)
            if fringe_count == FULL:
                return FULL, ranks, 0
            ranks[row - first_instant] = instant_rows.rank[source]
            row += 1
    return fringe_count, ranks, roundings


def _stages(stage_of_node: Indices, first_instant: int) -> Array:
    begin = np.flatnonzero(np.diff(stage_of_node, prepend=-1))
    end = np.append(begin[1:], len(stage_of_node))
    return np.column_stack([first_instant + begin, first_instant + end, stage_of_node[begin] % 2])


def _exact_value(instant_rows: InstantRows) -> float | None:
    targets = instant_rows.target[
        instant_rows.row_start[instant_rows.first[ROOT]] : instant_rows.row_start[instant_rows.end[ROOT]]
    ]
    return {LOST: 0.0, REACHED: 1.0}.get(targets[0] - len(instant_rows.alias)) if len(targets) == 1 else None


def _lay_out(
    automaton: Automaton, components: Components, order: Indices, maximise: bool, room: int
) -> tuple[SubModel, Array, Array] | None:
    """The sub-model, the state of each instant node and the rank of each choice; None if `room` is too little."""
    result = eliminate(automaton, components, room)
    if result is None:
        return None
    instant_rows, used_rows, among_instant = result
    kind = automaton.kind[order]
    exact = _exact_value(instant_rows)
    timed, instant = (
        (order[kind == TIMED], order[kind == INSTANT]) if exact is None else (order[:0], order[order == ROOT])
    )
    instant = instant[instant_rows.alias[instant] == instant]
    instant = instant[np.argsort(instant_rows.stage[instant], kind="stable")]
    states, first_instant = np.concatenate([timed, instant]), FIRST_TIMED + len(timed)
    node_of = np.full(len(kind) + UNKNOWN + 1, FRINGE_NODE, np.int32)
    node_of[len(kind) + LOST], node_of[len(kind) + REACHED] = -1, GOAL_NODE
    node_of[states] = np.arange(FIRST_TIMED, FIRST_TIMED + len(states), dtype=np.int32)
    choice_start = np.cumsum(
        np.append(first_instant, instant_rows.end[instant] - instant_rows.first[instant]), dtype=np.uint32
    )
    row_start = np.zeros(choice_start[-1] + 1, np.uint32)
    matrix = Matrix(row_start, np.empty(room, np.uint32), np.empty(room), np.zeros(first_instant), choice_start)
    fringe_transitions = FringeTransitions(np.empty(room, np.uint32), np.empty(room, np.int32), np.empty(room))
    fringe_count, ranks, in_jump = _fill(
        automaton, instant_rows, instant_rows.row_start[used_rows], states, node_of, matrix, fringe_transitions
    )
    if fringe_count == FULL:
        return None
    matrix = matrix._replace(target=matrix.target[: row_start[-1]], weight=matrix.weight[: row_start[-1]])
    fringe_transitions = FringeTransitions._make(array[:fringe_count] for array in fringe_transitions)
    rate = float(matrix.exit_probability.max())
    if rate == np.inf:
        raise InputError(RATE_OVERFLOW)
    if rate > 0:
        timed_count = np.searchsorted(fringe_transitions.row, np.uint32(first_instant))
        for rates in (
            matrix.exit_probability,
            matrix.weight[: row_start[first_instant]],
            fringe_transitions.weight[:timed_count],
        ):
            rates /= rate
    stages = _stages(instant_rows.stage[instant], first_instant)
    roundings = max(among_instant.at_start, in_jump + among_instant.after_jump)
    return (
        SubModel(matrix, fringe_transitions, maximise, rate, int(node_of[ROOT]), stages, roundings, exact),
        instant,
        ranks,
    )


def _with_added_states(order: Indices, owners: Indices) -> Array:
    """`order` with each added state placed after the state that it belongs to."""
    if not len(owners):
        return order
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return np.argsort(np.append(position, position[owners]), kind="stable")


def assemble(
    automaton: Automaton, order: Indices, maximise: bool, semantics: Semantics, time_bound: float
) -> tuple[SubModel, StateMapping]:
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
    state_mapping = StateMapping(
        len(automaton.kind) - len(owners), instant, first_choice, ranks, owners, fixed, cycles, maximise
    )
    return submodel, state_mapping
