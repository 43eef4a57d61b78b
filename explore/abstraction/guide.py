"""The fringe bound as kernels see it: a state's bounding nodes, the gap between them, and which choice looks best.

The nodes go into the sub-model. The rest only steers exploration, so no bound depends on it.
"""

from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import KeyIndex, KeySet, find, key_address
from subreach.model.generator import frame as fr
from subreach.model.rows import ABSORBING, GOAL, INSTANT
from subreach.runtime.arrays import Array, Indices, Keys, Values
from subreach.runtime.intrinsics import address_of, call3, float64_at, int64_at
from subreach.runtime.jit import inline, kernel
from subreach.solver.submodel.matrix import FRINGE_NODE, GOAL_NODE, LOST_NODE

from .grid import AT_GOAL, Grid, point_of

NO_BASE = -1
_TIE = 1e-9  # choices whose gains differ by less than this share of their size count as equal
_LEAST_GAP = 1e-9  # as a share of the upper bound; the values are too rough to show that a gap is closed


class FringeGuide(NamedTuple):
    """Tables that lead from a state's key to its class on each side, and on to that class's node and values."""

    controls: KeyIndex
    control_mask: Array  # int64[words]: the bits of the kept variables
    grid: Grid
    node_of_class: Indices  # int32[points, controls]; empty if there is no abstraction
    upper: Values  # [nodes, times]: the upper bound with 1, 2, ... equal parts of the time bound left
    promise: Values  # [nodes]: a mean over time, which tells nodes apart even where the last value is 0 or 1
    sign: float  # 1 for a maximum, -1 for a minimum, 0 to leave the choices alone
    lower_base: Indices  # int32[controls, distances]: the base of the image with that control and distance, or NO_BASE
    lower_node_of_class: Indices  # int32[points, controls]; empty if there is no lower bound
    lower: Values  # like `upper`, for the nodes of that side


class Nodes(NamedTuple):
    """Of some states, each among the nodes of its own side."""

    lower: Indices  # LOST_NODE if nothing is known
    upper: Indices  # FRINGE_NODE if nothing is known


def no_guide(words: int) -> FringeGuide:
    """Returns the guide of a run without a fringe bound, in which every unexplored state may be worth 1."""
    return FringeGuide(
        controls=KeySet(words).index,
        control_mask=np.zeros(words, np.int64),
        grid=Grid(distances=0, depth=0, lead=0),
        node_of_class=np.zeros((0, 0), np.int32),
        upper=np.ones((2, 1)),
        promise=np.ones(2),
        sign=1.0,
        lower_base=np.zeros((0, 0), np.int32),
        lower_node_of_class=np.zeros((0, 0), np.int32),
        lower=np.zeros((2, 1)),
    )


@inline
def is_guiding(guide: FringeGuide) -> bool:
    return len(guide.node_of_class) > 0


@inline
def _lower_node(guide: FringeGuide, control: int, distances: int) -> int:
    """Returns the node of the control's image whose distance is least. The distances are positive, at this address."""
    node = LOST_NODE
    least = len(guide.lower_node_of_class) + 1
    for distance in range(guide.lower_base.shape[1]):
        base = guide.lower_base[control, distance]
        size = int64_at(distances)[distance]
        if base != NO_BASE and size < least:
            least = size
            node = int(guide.lower_node_of_class[size - 1, base])
    return node


@inline
def _nodes_of(frame: Array, guide: FringeGuide, state: int) -> tuple[int, int]:
    """Returns the lower and the upper node of the state whose key is at this address.

    The lower one holds only for a safe state. The graph makes any other absorbing, so none is ever on the fringe.
    """
    if not is_guiding(guide):
        return LOST_NODE, FRINGE_NODE
    distances = frame[fr.DISTANCE_RESULTS]
    fault_code = address_of(frame) + 8 * fr.FAULT_CODE
    has_fault = call3(frame[fr.DISTANCES], state, distances, fault_code)
    if has_fault:
        return LOST_NODE, FRINGE_NODE
    control = find(guide.controls, fr.masked(frame, state, guide.control_mask))
    point = point_of(guide.grid, distances)
    if point == AT_GOAL:
        return LOST_NODE, GOAL_NODE
    if control < 0:
        return LOST_NODE, FRINGE_NODE
    return _lower_node(guide, control, distances), int(guide.node_of_class[point, control])


@inline
def _rough_value(by_time: Values, node: int, time_left: float) -> float:
    if node == LOST_NODE:
        return 0.0
    times = by_time.shape[1]
    column = max(0, min(int(time_left * times), times - 1))
    return float(by_time[node, column])


@inline
def gap_of(frame: Array, guide: FringeGuide, state: int, time_left: float) -> float:
    """Returns roughly how far the bounds on a state are apart. `time_left` is a share of the time bound."""
    lower_node, upper_node = _nodes_of(frame, guide, state)
    upper = _rough_value(guide.upper, upper_node, time_left)
    return max(upper - _rough_value(guide.lower, lower_node, time_left), _LEAST_GAP * upper)


@inline
def _promise(frame: Array, guide: FringeGuide, state: int) -> float:
    """Returns the mean over time of the upper bound on the state whose key is at this address."""
    status = fr.classify(frame, state)
    if status == ABSORBING:
        return 0.0
    node = GOAL_NODE if status == GOAL else _nodes_of(frame, guide, state)[1]
    return 0.0 if node == LOST_NODE else float(guide.promise[node])


@inline
def best_choice(frame: Array, guide: FringeGuide, state: int, kind: int) -> int:
    """Returns the rank of the choice that the abstraction favours, among the state's choices in the frame.

    Of equal choices it takes the first, so that runs keep to one way.
    """
    branch_start = int64_at(frame[fr.BRANCH_START])
    weight = float64_at(frame[fr.WEIGHTS])
    own = 0.0 if kind == INSTANT else _promise(frame, guide, state)
    best = 0
    best_gain = 0.0
    for choice in range(frame[fr.CHOICES]):
        gain = 0.0
        size = 0.0
        for branch in range(branch_start[choice], branch_start[choice + 1]):
            successor = frame[fr.TARGETS] + 8 * frame[fr.WORDS] * branch
            promise = _promise(frame, guide, successor)
            gain += guide.sign * weight[branch] * (promise - own)
            size += weight[branch] * (promise + own)
        if choice == 0 or gain > best_gain + _TIE * size:
            best = choice
            best_gain = gain
    return best


@kernel
def _write_nodes(frame: Array, guide: FringeGuide, keys: Keys, states: Indices, nodes: Nodes) -> None:
    for i in range(len(states)):
        nodes.lower[i], nodes.upper[i] = _nodes_of(frame, guide, key_address(keys, states[i]))


def nodes_of(frame: Array, guide: FringeGuide, keys: Keys, states: Indices) -> Nodes:
    """Returns the bounding nodes of each of the `states`, which are positions in `keys`."""
    nodes = Nodes(np.empty(len(states), np.int32), np.empty(len(states), np.int32))
    _write_nodes(frame, guide, keys, states.astype(np.int64), nodes)
    return nodes


@kernel
def _write_gaps(frame: Array, guide: FringeGuide, keys: Keys, states: Indices, time_left: Values, gaps: Values) -> None:
    for i in range(len(states)):
        gaps[i] = gap_of(frame, guide, key_address(keys, states[i]), time_left[i])


def gaps_of(frame: Array, guide: FringeGuide, keys: Keys, states: Indices, time_left: Values) -> Values:
    """Returns the gap of each of the `states`, with its own share of the time bound left."""
    gaps = np.empty(len(states))
    _write_gaps(frame, guide, keys, states.astype(np.int64), time_left, gaps)
    return gaps


@kernel
def _write_best_choices(frame: Array, guide: FringeGuide, keys: Keys, ranks: Indices) -> None:
    is_lazy = False
    for i in range(len(keys)):
        kind = fr.successors(frame, key_address(keys, i), is_lazy)
        ranks[i] = best_choice(frame, guide, key_address(keys, i), kind)


def best_choices(frame: Array, guide: FringeGuide, keys: Keys) -> Indices:
    """Returns the rank of the favoured choice of each state. They must have been expanded without a fault."""
    ranks = np.empty(len(keys), np.int64)
    _write_best_choices(frame, guide, np.ascontiguousarray(keys), ranks)
    return ranks
