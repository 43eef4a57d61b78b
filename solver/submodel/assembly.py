"""Turns the explored states into a SubModel, and remembers how its decisions map back to them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Indices
from subreach.runtime.errors import InputError, ResourceError
from subreach.solver.schedulers.policy import StateMapping

from .automaton import RATE_OVERFLOW, ROOT, Automaton, Semantics, without_controlled_states, without_time
from .components import Components, strong_components
from .elimination import FULL, LOST, REACHED, UNKNOWN, InstantRows, eliminate
from .end_components import find_end_components
from .fringe import NO_BOUNDING_NODES, FringeValues, copy_instant_rows, copy_timed_rows, renumbered
from .matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, LOST_NODE, FringeTransitions, Matrix, SubModel
from .matrix_rows import unexplored, write_instant_rows, write_timed_rows
from .qualitative import prune

_MOST_BRANCHES = 2**32 - 1
_RESCALING_ROUNDINGS = 4


class _Layout(NamedTuple):
    submodel: SubModel
    state_of_node: Indices  # per instant node; -1 for a bounding one
    ranks: Indices  # per choice
    node_of: Indices  # per state


def _stages(stage_of_node: Indices, first_node: int) -> Indices:
    begin = np.flatnonzero(np.diff(stage_of_node, prepend=-1))
    end = np.append(begin[1:], len(stage_of_node))
    return np.column_stack([first_node + begin, first_node + end, stage_of_node[begin] % 2])


def _exact_value(rows: InstantRows) -> float | None:
    targets = rows.target[rows.row_start[rows.first[ROOT]] : rows.row_start[rows.end[ROOT]]]
    return {LOST: 0.0, REACHED: 1.0}.get(targets[0] - len(rows.alias)) if len(targets) == 1 else None


def _uniformise(matrix: Matrix, fringe: FringeTransitions, bounding: SubModel) -> float:
    """Divides the rates by the largest exit rate, and returns that. The bounding rows have been divided by theirs."""
    own, first_instant = bounding.first_instant, len(matrix.exit_probability)
    rate = max(float(matrix.exit_probability[own:].max(initial=0)), bounding.rate)
    if rate == np.inf:
        raise InputError(RATE_OVERFLOW)
    if rate > 0:
        matrix.exit_probability[own:] /= rate
        matrix.weight[matrix.row_start[own] : matrix.row_start[first_instant]] /= rate
        fringe.weight[: np.searchsorted(fringe.row, np.uint32(first_instant))] /= rate
        matrix.exit_probability[:own] *= bounding.rate / rate
        matrix.weight[: matrix.row_start[own]] *= bounding.rate / rate
    return rate


def _lay_out(
    automaton: Automaton,
    components: Components,
    order: Indices,
    values: FringeValues | None,
    is_bounding: bool,
    room: int,
) -> _Layout | None:
    """None if `room` branches are too few."""
    eliminated = eliminate(automaton, components, room, keep_distributions=is_bounding)
    if eliminated is None:
        return None
    rows, used_rows, among_instant = eliminated
    kind, exact = automaton.kind[order], _exact_value(rows)
    timed, instant = order[kind == TIMED], order[kind == INSTANT]
    if exact is not None and not is_bounding:
        timed, instant, values = order[:0], order[order == ROOT], None
    instant = instant[rows.alias[instant] == instant]
    if is_bounding:  # last and alone, so that the root can be cut off
        rows.stage[ROOT] = 2 * (rows.stage[instant].max() // 2 + 1)
    instant = instant[np.argsort(rows.stage[instant], kind="stable")]

    bounding = values.submodel if values else NO_BOUNDING_NODES
    first_instant, bounding_instant = bounding.first_instant + len(timed), bounding.instant_nodes - 1
    node_of = np.full(len(kind) + UNKNOWN + 1, FRINGE_NODE, np.int32)
    node_of[len(kind) + LOST], node_of[len(kind) + REACHED] = LOST_NODE, GOAL_NODE
    node_of[timed] = np.arange(bounding.first_instant, first_instant, dtype=np.int32)
    node_of[instant] = first_instant + bounding_instant + np.arange(len(instant), dtype=np.int32)
    if values:
        is_bounded = values.nodes >= FIRST_TIMED
        node_of[values.states[is_bounded]] = unexplored(renumbered(values.nodes[is_bounded], bounding, len(timed)))

    choices = [
        np.array([first_instant]),
        np.diff(bounding.matrix.choice_start[:-1]),
        rows.end[instant] - rows.first[instant],
    ]
    choice_start = np.cumsum(np.concatenate(choices), dtype=np.uint32)
    row_start, ranks = np.zeros(choice_start[-1] + 1, np.uint32), np.zeros(choice_start[-1] - first_instant, np.int32)
    matrix = Matrix(row_start, np.empty(room, np.uint32), np.empty(room), np.zeros(first_instant), choice_start)
    fringe = FringeTransitions(np.empty(room, np.uint32), np.empty(room, np.int32), np.empty(room))
    copy_timed_rows(bounding, matrix)
    count, in_jump = write_timed_rows(automaton, rows, rows.row_start[used_rows], timed, node_of, matrix, fringe)
    if count == FULL or int(row_start[first_instant]) + len(bounding.matrix.target) > room:
        return None
    copy_instant_rows(bounding, matrix)
    count = write_instant_rows(rows, instant, node_of, matrix, fringe, count, ranks)
    if count == FULL:
        return None

    matrix = matrix._replace(target=matrix.target[: row_start[-1]], weight=matrix.weight[: row_start[-1]])
    fringe = FringeTransitions._make(array[:count] for array in fringe)
    rate = _uniformise(matrix, fringe, bounding)
    own_stages = _stages(rows.stage[instant], first_instant + bounding_instant)
    stages = np.concatenate([bounding.stages[:-1] + np.array([len(timed), len(timed), 0]), own_stages])
    roundings = max(among_instant.at_start, in_jump + among_instant.after_jump)
    roundings += bounding.roundings + _RESCALING_ROUNDINGS if values else 0
    sizes = (bounding.first_instant - FIRST_TIMED, bounding_instant)
    submodel = SubModel(matrix, fringe, True, rate, int(node_of[ROOT]), stages, roundings, exact, *sizes)
    state_of_node = np.append(np.full(bounding_instant, -1), instant)
    return _Layout(submodel, state_of_node, ranks, node_of[rows.alias] if is_bounding else node_of)


def _with_added_states(order: Indices, owners: Indices) -> Indices:
    """`order` with each added state placed after the state that it belongs to."""
    if not len(owners):
        return order
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return np.argsort(np.append(position, position[owners]), kind="stable")


def _with_enough_room(automaton: Automaton, order: Indices, values: FringeValues | None, is_bounding: bool) -> _Layout:
    components = strong_components(automaton)
    room = len(automaton.target) + len(automaton.target) // 2 + 1024  # memory that is not written costs nothing
    room += len(values.submodel.matrix.target) if values else 0
    while (layout := _lay_out(automaton, components, order, values, is_bounding, min(room, _MOST_BRANCHES))) is None:
        if room > _MOST_BRANCHES:
            raise ResourceError(f"the sub-model has more than {_MOST_BRANCHES:,} transitions")
        room *= 3
    return layout


def assemble(
    automaton: Automaton,
    order: Indices,
    maximise: bool,
    semantics: Semantics,
    time_bound: float,
    values: FringeValues | None = None,
) -> tuple[SubModel, StateMapping]:
    """`order` lists all states so that neighbours are close, as sorting them by key does.

    Without `values`, an unexplored state is worth between 0 and 1.
    """
    fixed: list[tuple[Indices, Indices]] = []
    if values:
        automaton = values.without_hopeless_states(automaton)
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
    values = values if values and UNEXPLORED in automaton.kind else None
    submodel, instant, ranks, _ = _with_enough_room(automaton, _with_added_states(order, owners), values, False)
    first_choice = submodel.matrix.choice_start[:-1] - np.uint32(submodel.first_instant)
    states = len(automaton.kind) - len(owners)
    mapping = StateMapping(states, instant, first_choice, ranks, owners, fixed, cycles, maximise)
    return replace(submodel, maximise=maximise), mapping


def assemble_bounding_nodes(automaton: Automaton) -> tuple[SubModel, Indices]:
    """An abstraction as a maximum under late semantics, and the node of each of its states, or LOST_NODE."""
    if cycles := find_end_components(automaton, strong_components(automaton)):
        automaton = cycles.merged()
    automaton = prune(automaton, True)[0]
    automaton.kind[ROOT], order = INSTANT, np.arange(len(automaton.kind))
    automaton, owners = without_controlled_states(automaton, "late")
    layout = _with_enough_room(automaton, _with_added_states(order, owners), None, True)
    return layout.submodel, layout.node_of[: len(order)]
