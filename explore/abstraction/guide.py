"""The fringe bound as kernels see it: a state's bounding node, what that is worth, and which choice looks best.

The node goes into the sub-model. The rest only steers exploration, so no bound depends on it.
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

from .classes import AT_GOAL, Grid, point_of

_TIE = 1e-9


class FringeGuide(NamedTuple):
    controls: KeyIndex
    control_mask: Array  # int64[words]: the bits of the kept variables
    grid: Grid
    node_of_class: Indices  # int32[points, controls]; empty if there is no bound
    bound: Values  # [nodes, times]: the value with 1, 2, ... equal parts of the time bound left
    promise: Values  # [nodes]: the mean over those times, which tells nodes apart even where the last is 0 or 1
    sign: float  # 1 for a maximum, -1 for a minimum, 0 to leave the choices alone


def no_guide(words: int) -> FringeGuide:
    nodes = np.zeros((0, 0), np.int32)
    return FringeGuide(
        KeySet(words).index, np.zeros(words, np.int64), Grid(0, 0, 0), nodes, np.ones((2, 1)), np.ones(2), 1.0
    )


@inline
def is_guiding(guide: FringeGuide) -> bool:
    return len(guide.node_of_class) > 0


@inline
def node_of(frame: Array, guide: FringeGuide, state: int) -> int:
    """FRINGE_NODE where nothing is known."""
    results, fault = frame[fr.DISTANCE_RESULTS], address_of(frame) + 8 * fr.FAULT_CODE
    if not is_guiding(guide) or call3(frame[fr.DISTANCES], state, results, fault):
        return FRINGE_NODE
    control, point = find(guide.controls, fr.masked(frame, state, guide.control_mask)), point_of(guide.grid, results)
    if point == AT_GOAL:
        return GOAL_NODE
    return FRINGE_NODE if control < 0 else int(guide.node_of_class[point, control])


@inline
def worth(guide: FringeGuide, node: int, time_left: float) -> float:
    """`time_left` is a share of the time bound."""
    times = guide.bound.shape[1]
    return 0.0 if node == LOST_NODE else float(guide.bound[node, max(0, min(int(time_left * times), times - 1))])


@inline
def _promise(frame: Array, guide: FringeGuide, state: int) -> float:
    status = fr.classify(frame, state)
    node = LOST_NODE if status == ABSORBING else GOAL_NODE if status == GOAL else node_of(frame, guide, state)
    return 0.0 if node == LOST_NODE else float(guide.promise[node])


@inline
def best_choice(frame: Array, guide: FringeGuide, state: int, kind: int) -> int:
    """Among the state's choices in the frame. Of equals it is the first, so that runs keep to one way."""
    start, weight = int64_at(frame[fr.BRANCH_START]), float64_at(frame[fr.WEIGHTS])
    own = 0.0 if kind == INSTANT else _promise(frame, guide, state)
    best, best_gain = 0, 0.0
    for choice in range(frame[fr.CHOICES]):
        gain = size = 0.0
        for branch in range(start[choice], start[choice + 1]):
            promise = _promise(frame, guide, frame[fr.TARGETS] + 8 * frame[fr.WORDS] * branch)
            gain += guide.sign * weight[branch] * (promise - own)
            size += weight[branch] * (promise + own)
        if choice == 0 or gain > best_gain + _TIE * size:
            best, best_gain = choice, gain
    return best


@kernel
def _nodes(frame: Array, guide: FringeGuide, keys: Keys, states: Indices, nodes: Indices) -> None:
    for i in range(len(states)):
        nodes[i] = node_of(frame, guide, key_address(keys, states[i]))


def nodes_of(frame: Array, guide: FringeGuide, keys: Keys, states: Indices) -> Indices:
    nodes = np.empty(len(states), np.int32)
    _nodes(frame, guide, keys, states.astype(np.int64), nodes)
    return nodes


def bounds_of(guide: FringeGuide, nodes: Indices, time_left: Values) -> Values:
    """`worth`, for arrays."""
    times = guide.bound.shape[1]
    return np.where(nodes == LOST_NODE, 0.0, guide.bound[nodes, np.clip(time_left * times, 0, times - 1).astype(int)])
