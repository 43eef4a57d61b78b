"""Gives the states that remain after elimination their nodes, and puts the sub-model together."""

from typing import NamedTuple

import numpy as np

from subreach.model.rows import INSTANT, UNEXPLORED
from subreach.runtime.arrays import Indices
from subreach.runtime.errors import InputError, ResourceError

from .automaton import RATE_OVERFLOW, ROOT, Automaton
from .border import Border, largest_of_all
from .elimination import Eliminated, InstantNodes, eliminate, with_only_distributions
from .fringe import NO_BOUNDING_NODES, FringeValues, renumbered
from .instant_rows import LOST, REACHED, UNKNOWN, InstantRows
from .matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, LOST_NODE, InstantLayer, SubModel
from .matrix_rows import marked_as_unexplored
from .matrix_writing import MOST_BRANCHES, MatrixWriting, Nodes, TooFewCodesError, TooLittleRoomError, timed_pieces
from .weights import NARROW_CODES

_RESCALING_ROUNDINGS = 4  # of the bounding nodes' weights, from their rate to the sub-model's
_SPARE_BRANCHES = 1024
_MANY_BRANCHES = 2_000_000


class LayoutOptions(NamedTuple):
    """How a sub-model differs from one that is solved on its own."""

    keeps_all_nodes: bool = False  # whatever the root is worth, since more than the root's value is read
    is_bounding: bool = False  # each state has a node or is lost, and the root is the last node
    border: Border | None = None  # by state, if other processes hold the rest of the sub-model
    least_rate: float = 0.0
    reward_sinks: tuple[int, ...] = ()  # states that may only be reached with a tiny probability: see `stages.timed`


class NodeLayout(NamedTuple):
    """A sub-model, and how its nodes and the states correspond."""

    submodel: SubModel
    state_of_node: Indices  # per instant node; -1 for a bounding one
    ranks: Indices  # per choice
    node_of: Indices  # per state


class _Room(NamedTuple):
    """The sizes of the arrays in one attempt."""

    branches: int
    codes: int


def lay_out(automaton: Automaton, order: Indices, values: FringeValues | None, options: LayoutOptions) -> NodeLayout:
    """Makes a sub-model to maximise from a Markov automaton without instant end components."""
    branches = len(automaton.target)
    room = branches + branches // 2 + _SPARE_BRANCHES  # memory that is not written costs nothing
    copied_codes = len(automaton.weight.table)
    if values:
        room += len(values.submodel.matrix.target)
        copied_codes += 2 * len(values.submodel.matrix.weight.table)
    has_narrow_codes = copied_codes <= NARROW_CODES
    while True:
        codes = NARROW_CODES if has_narrow_codes else min(copied_codes + room, MOST_BRANCHES)
        try:
            return _lay_out(automaton, order, values, options, _Room(min(room, MOST_BRANCHES), codes))
        except (TooLittleRoomError, TooFewCodesError) as error:
            if has_narrow_codes and isinstance(error, TooFewCodesError):
                has_narrow_codes = False
            elif room > MOST_BRANCHES:
                raise ResourceError(f"the sub-model has more than {MOST_BRANCHES:,} transitions") from None
            else:
                room *= 3


def _eliminated(automaton: Automaton, order: Indices, options: LayoutOptions, room: int) -> Eliminated:
    """Eliminates instant states, and sorts those that remain by layer."""
    instant = order[automaton.kind[order] == INSTANT]
    eliminated = eliminate(automaton, instant, room, keep_distributions=options.is_bounding)
    if eliminated is None:
        raise TooLittleRoomError
    if options.reward_sinks:
        _check_that_sinks_are_unlikely(eliminated, options.reward_sinks)
    remaining = eliminated.remaining
    if options.is_bounding:
        greatest_height = remaining.layer.max() // 2
        remaining.layer[remaining.state == ROOT] = 2 * (greatest_height + 1)
    return eliminated._replace(remaining=remaining.at(np.argsort(remaining.layer, kind="stable")))


def _check_that_sinks_are_unlikely(eliminated: Eliminated, sinks: tuple[int, ...]) -> None:
    """Refuses a model in which a cycle has made the branch to a reward's sink too heavy to leave the rest unchanged."""
    used = slice(eliminated.used_branches)
    leads_to_sink = np.isin(eliminated.rows.target[used], sinks)
    if (leads_to_sink & (eliminated.rows.exponent[used] >= 0)).any():
        raise InputError("a cycle of instant transitions earns more than 1e43 times its largest reward")


def _exact_value(rows: InstantRows, root: InstantNodes) -> float | None:
    """Returns 0 or 1 if elimination has left the root with a single branch, to a dead end or to the goal."""
    targets = rows.target[rows.row_start[root.first[0]] : rows.row_start[root.end[0]]]
    if len(targets) != 1:
        return None
    return {LOST: 0.0, REACHED: 1.0}.get(targets[0] - len(rows.alias))


def _numbered(automaton: Automaton, order: Indices, instant: InstantNodes, values: FringeValues | None) -> Nodes:
    """Gives each target of a row its node."""
    bounding = values.submodel if values else NO_BOUNDING_NODES
    states = len(automaton.kind)
    node_of = np.full(states + UNKNOWN + 1, FRINGE_NODE, np.int32)
    node_of[states + LOST] = LOST_NODE
    node_of[states + REACHED] = GOAL_NODE
    timed = 0
    for piece in timed_pieces(automaton, order):
        node_of[piece] = bounding.first_instant + timed + np.arange(len(piece))
        timed += len(piece)
    first_own_instant = bounding.nodes - 1 + timed  # the bounding nodes' root is left out
    node_of[instant.state] = first_own_instant + np.arange(len(instant.state))
    if values:
        is_bounded = values.nodes >= FIRST_TIMED
        bounding_nodes = renumbered(values.nodes[is_bounded], bounding, own_timed=timed)
        node_of[values.states[is_bounded]] = marked_as_unexplored(bounding_nodes)
    return Nodes(bounding, order, timed, instant, node_of)


def _instant_layers(nodes: Nodes) -> tuple[InstantLayer, ...]:
    """Returns the layers of the bounding nodes without their root's, and then the sub-model's own."""
    layer_of_node = nodes.instant.layer
    shift = nodes.timed
    layers = [
        layer._replace(begin=layer.begin + shift, end=layer.end + shift) for layer in nodes.bounding.instant_layers[:-1]
    ]
    begin = nodes.bounding.nodes - 1 + shift
    first_of_each = np.flatnonzero(np.diff(layer_of_node, prepend=-1))
    sizes = np.diff(first_of_each, append=len(layer_of_node))
    for layer, size in zip(layer_of_node[first_of_each].tolist(), sizes.tolist(), strict=True):
        layers.append(InstantLayer(begin, begin + size, is_cyclic=layer % 2 == 1, height=layer // 2))
        begin += size
    return tuple(layers)


class _CommonNumbers(NamedTuple):
    """What all the parts that are solved together must agree on."""

    rate: float
    lanes: int
    roundings: int


def _common_numbers(
    writing: MatrixWriting, eliminated: Eliminated, bounding: SubModel, options: LayoutOptions
) -> _CommonNumbers:
    """Takes the maxima over all parts, in one exchange."""
    rate, lanes, in_jump, after_jump, at_start = largest_of_all(
        options.border,
        max(writing.largest_own_rate(), bounding.rate, options.least_rate),
        2 if writing.leads_to_fringe else 1,
        writing.jump_roundings,
        eliminated.roundings.after_jump,
        eliminated.roundings.at_start,
    )
    if rate == np.inf:
        raise InputError(RATE_OVERFLOW)
    return _CommonNumbers(rate, int(lanes), roundings=int(max(at_start, in_jump + after_jump)))


def _is_better_hollow(automaton: Automaton, nodes: Nodes, options: LayoutOptions) -> bool:
    """Tells whether the matrix is large, and likely to be only stepped backward: with choices, and without a fringe."""
    is_no_chain = len(nodes.instant.state) > 1
    has_bounding_nodes = nodes.bounding is not NO_BOUNDING_NODES
    is_whole = not (options.keeps_all_nodes or has_bounding_nodes or UNEXPLORED in automaton.kind)
    return len(automaton.target) >= _MANY_BRANCHES and is_no_chain and is_whole


def _lay_out(
    automaton: Automaton, order: Indices, values: FringeValues | None, options: LayoutOptions, room: _Room
) -> NodeLayout:
    """Eliminates instant states, numbers those that remain, and writes their matrix."""
    eliminated = _eliminated(automaton, order, options, room.branches)
    instant = eliminated.remaining
    root = instant.at(np.flatnonzero(instant.state == ROOT))
    exact = None if options.keeps_all_nodes else _exact_value(eliminated.rows, root)
    if exact is not None:
        order = root.state
        instant = root
        values = None
    nodes = _numbered(automaton, order, instant, values)
    bounding = nodes.bounding

    is_hollow = _is_better_hollow(automaton, nodes, options)
    sorts = not (options.keeps_all_nodes or options.border)  # the order of a sum must not hang on how the parts are cut
    writing = MatrixWriting(automaton, nodes, room=room.branches, codes=room.codes, is_hollow=is_hollow)
    writing.write_instant_rows(eliminated, sorts=sorts)
    eliminated = with_only_distributions(eliminated)
    writing.write_timed_rows(eliminated, sorts=sorts)
    rate, lanes, roundings = _common_numbers(writing, eliminated, bounding, options)
    if rate > 0:
        writing.uniformise(rate)
    layers = _instant_layers(nodes)
    if values:
        roundings += bounding.roundings + _RESCALING_ROUNDINGS
    submodel = SubModel(
        writing.finished(layers),
        writing.fringe,
        maximise=True,
        rate=rate,
        root=int(nodes.node_of[ROOT]),
        instant_layers=layers,
        lanes=lanes,
        roundings=roundings,
        exact=exact,
        bounding_timed=bounding.first_instant - FIRST_TIMED,
        bounding_instant=bounding.instant_nodes - 1,
        minimising_instant=bounding.minimising_instant,
    )
    state_of_node = np.append(np.full(submodel.bounding_instant, -1), instant.state)
    node_of = nodes.node_of[eliminated.rows.alias] if options.is_bounding else nodes.node_of
    return NodeLayout(submodel, state_of_node, writing.ranks, node_of)
