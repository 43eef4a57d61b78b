"""The successor function of a network.

Generated code evaluates guards, weights and updates. This one kernel, the same for every model, composes them:
it walks the enabled edges, forms synchronised products and orders assignments, all from the compiler's tables.
Choices come in a fixed order, on which stored schedulers depend: first the edges that fire alone, in the
model's order, then synchronised ones, by the port of their first participant.
"""

import math
from typing import Any

import numpy as np

from subreach.model.limits import SUM_TOLERANCE
from subreach.model.rows import ABSORBING, CONTROLLED, INSTANT, SMALLEST_NORMAL, SMALLEST_WEIGHT, TIMED
from subreach.runtime.arrays import Array
from subreach.runtime.intrinsics import address_of, call3, float64_at, int32_at, int64_at, trailing_zeros
from subreach.runtime.jit import inline

from . import frame as fr
from .keys import compare_keys, copy_key

# Frame slots. The tables are records of int64 with the fields below.
(
    LAYERS,  # instant edges, then timed ones
    EDGES,
    STEP_START,  # per destination and level
    STEPS,
    PORTS,
    SYNCS,
    SYNC_PORTS,
    EDGE_WEIGHTS,  # per edge: its rate, then one weight per destination
    TRANSIENT_DEFAULTS,
    ENABLED,
    OFFERS,  # the enabled edges that wait for partners
    PICKS,
    SCRATCH,  # three states with their transient variables
    LEVELS,
    WIDE_WORDS,
    IS_CTMDP,
    SLOTS,
) = range(fr.SOURCE, fr.SOURCE + 17)
LAYER_FUNCTION, LAYER_FIRST_EDGE, LAYER_WORDS, LAYER_SIZE = range(4)
EDGE_FUNCTION, EDGE_FIRST, EDGE_END, EDGE_DISTRIBUTION, EDGE_PORT, EDGE_ACTION, EDGE_SIZE = range(7)
STEP_FUNCTION, STEP_WORD, STEP_KEEP, STEP_BITS, STEP_SIZE = range(5)  # without a function, constant bits are set
PORT_FIRST_SYNC, PORT_END_SYNC, PORT_FIRST_OFFER, PORT_OFFERS, PORT_SIZE = range(5)
SYNC_FIRST, SYNC_END, SYNC_ACTION, SYNC_MAY_CONFLICT, SYNC_SIZE = range(5)
PICK_OFFER, PICK_EDGE, PICK_DESTINATION, PICK_SIZE = range(4)


@inline
def record_at(frame: int, table: int, size: int, index: int) -> Any:
    return int64_at(int64_at(frame)[table] + 8 * size * index)


@inline
def _fail(frame: int, code: int, edge: int, value: float) -> bool:
    int64_at(frame)[fr.FAULT_CODE] = code
    int64_at(frame)[fr.FAULT_EDGE] = edge
    float64_at(frame)[fr.FAULT_VALUE] = value
    return False


@inline
def _run(frame: int, function: int, state: int, out: int, edge: int) -> bool:
    if call3(function, state, out, frame + 8 * fr.FAULT_CODE):
        int64_at(frame)[fr.FAULT_EDGE] = edge
        return False
    return True


@inline
def _weigh(frame: int, state: int, edge: int) -> bool:
    """Evaluates and checks the final weight of each destination. Constant weights are already in place."""
    record = record_at(frame, EDGES, EDGE_SIZE, edge)
    if record[EDGE_FUNCTION] == 0:
        return True
    first, end = record[EDGE_FIRST], record[EDGE_END]
    weights = float64_at(int64_at(frame)[EDGE_WEIGHTS])
    if not _run(frame, record[EDGE_FUNCTION], state, int64_at(frame)[EDGE_WEIGHTS] + 8 * (first - 1), edge):
        return False
    rate, total = weights[first - 1], 0.0
    if not 0 <= rate < np.inf:
        return _fail(frame, fr.BAD_RATE, edge, rate)
    for i in range(first, end):
        if rate == 0:
            weights[i] = 0.0
        elif not 0 <= weights[i] < np.inf:
            return _fail(frame, fr.BAD_PROBABILITY if record[EDGE_DISTRIBUTION] else fr.BAD_RATE, edge, weights[i])
        total += weights[i]
    if record[EDGE_DISTRIBUTION] and rate > 0:
        if abs(total - 1) > SUM_TOLERANCE:
            return _fail(frame, fr.BAD_SUM, edge, total)
        for i in range(first, end):
            if weights[i] > 0:
                weights[i] = max(weights[i] * (rate / total), SMALLEST_WEIGHT)
    return True


@inline
def _apply(frame: int, edge: int, steps: int, source: int, target: int) -> bool:
    start = int64_at(int64_at(frame)[STEP_START])
    for index in range(start[steps], start[steps + 1]):
        step = record_at(frame, STEPS, STEP_SIZE, index)
        if step[STEP_FUNCTION] == 0:
            words = int64_at(target)
            words[step[STEP_WORD]] = (words[step[STEP_WORD]] & step[STEP_KEEP]) | step[STEP_BITS]
        elif not _run(frame, step[STEP_FUNCTION], source, target, edge):
            return False
    return True


@inline
def _update(frame: int, state: int, participants: int, reverse: bool, target: int) -> bool:
    """Applies the picked destinations level by level."""
    slots = int64_at(frame)
    words, wide, levels = slots[fr.WORDS], slots[WIDE_WORDS], slots[LEVELS]
    before, after = slots[SCRATCH], slots[SCRATCH] + 8 * wide
    copy_key(slots[TRANSIENT_DEFAULTS], after, wide)
    copy_key(state, after, words)
    for level in range(levels):
        copy_key(after, before, wide)
        for i in range(participants):
            pick = record_at(frame, PICKS, PICK_SIZE, participants - 1 - i if reverse else i)
            if not _apply(frame, pick[PICK_EDGE], pick[PICK_DESTINATION] * levels + level, before, after):
                return False
    copy_key(after, target, words)
    return True


@inline
def _close_choice(frame: int, action: int, branches: int, merge: bool) -> None:
    """Ends a choice unless it is empty. With `merge`, rates race in a single choice."""
    slots = int64_at(frame)
    start, choices = int64_at(slots[fr.BRANCH_START]), slots[fr.CHOICES]
    if branches > start[choices]:
        if not (merge and choices):
            int32_at(slots[fr.ACTIONS])[choices] = action
            choices += 1
        start[choices] = branches
        slots[fr.CHOICES] = choices


@inline
def _fire_alone(frame: int, state: int, edge: int, branches: int) -> int:
    """The common case, of one participant and one level. Returns the new number of branches."""
    slots, record = int64_at(frame), record_at(frame, EDGES, EDGE_SIZE, edge)
    words, weights = slots[fr.WORDS], float64_at(slots[EDGE_WEIGHTS])
    for destination in range(record[EDGE_FIRST], record[EDGE_END]):
        if weights[destination] > 0:
            if branches == slots[fr.CAPACITY]:
                _fail(frame, fr.TOO_MANY_BRANCHES, edge, 0.0)
                return fr.FAULT
            if slots[fr.LAZY]:
                int64_at(slots[fr.POSTPONED])[branches] = (edge + 1) << 32 | destination
            else:
                target = slots[fr.TARGETS] + 8 * words * branches
                copy_key(state, target, words)
                if not _apply(frame, edge, destination, state, target):
                    return fr.FAULT
            float64_at(slots[fr.WEIGHTS])[branches] = weights[destination]
            branches += 1
    return branches


@inline
def _picked_weight(frame: int, participant: int) -> float:
    destination = record_at(frame, PICKS, PICK_SIZE, participant)[PICK_DESTINATION]
    return float(float64_at(int64_at(frame)[EDGE_WEIGHTS])[destination])


@inline
def _joint_weight(frame: int, participants: int) -> float:
    """The product of the picked weights. NaN if a factor that has lost its digits is scaled up to matter."""
    weight = least = 1.0
    for i in range(participants):
        weight *= _picked_weight(frame, i)
        least = min(least, weight, _picked_weight(frame, i))
    if least >= SMALLEST_NORMAL and weight < np.inf:
        return weight
    weight, exponent, is_exact = 1.0, 0, True
    for i in range(participants):  # again, with no limit on the exponent
        factor = _picked_weight(frame, i)
        if factor == 0:
            return 0.0
        is_exact &= factor >= SMALLEST_NORMAL
        factor, power = math.frexp(factor)
        weight, carry = math.frexp(weight * factor)
        exponent += power + carry
    weight = max(math.ldexp(weight, exponent), SMALLEST_WEIGHT)
    return weight if is_exact or weight < SMALLEST_NORMAL else np.nan


@inline
def _fire_picked(frame: int, state: int, participants: int, may_conflict: bool, branches: int) -> int:
    """Every combination of the picked edges' destinations. Returns the new number of branches."""
    slots = int64_at(frame)
    words, edge = slots[fr.WORDS], record_at(frame, PICKS, PICK_SIZE, 0)[PICK_EDGE]
    for i in range(participants):
        pick = record_at(frame, PICKS, PICK_SIZE, i)
        pick[PICK_DESTINATION] = record_at(frame, EDGES, EDGE_SIZE, pick[PICK_EDGE])[EDGE_FIRST]
    turning = 0
    while turning >= 0:
        weight = _joint_weight(frame, participants)
        if math.isnan(weight):
            _fail(frame, fr.RATE_UNDERFLOW, edge, 0.0)
            return fr.FAULT
        if weight > 0:
            if weight == np.inf or branches == slots[fr.CAPACITY]:
                _fail(frame, fr.BAD_RATE if weight == np.inf else fr.TOO_MANY_BRANCHES, edge, weight)
                return fr.FAULT
            target, check = slots[fr.TARGETS] + 8 * words * branches, slots[SCRATCH] + 16 * slots[WIDE_WORDS]
            # Two participants disagree about a variable exactly if their order matters.
            for attempt in range(2 if may_conflict else 1):
                if not _update(frame, state, participants, attempt == 1, check if attempt else target):
                    return fr.FAULT
            if may_conflict and compare_keys(target, check, words):
                _fail(frame, fr.WRITE_CONFLICT, edge, 0.0)
                return fr.FAULT
            float64_at(slots[fr.WEIGHTS])[branches] = weight
            int64_at(slots[fr.POSTPONED])[branches] = 0
            branches += 1
        turning = participants - 1
        while turning >= 0:
            pick = record_at(frame, PICKS, PICK_SIZE, turning)
            record = record_at(frame, EDGES, EDGE_SIZE, pick[PICK_EDGE])
            pick[PICK_DESTINATION] += 1
            if pick[PICK_DESTINATION] < record[EDGE_END]:
                break
            pick[PICK_DESTINATION] = record[EDGE_FIRST]
            turning -= 1
    return branches


@inline
def _fire_sync(frame: int, state: int, sync: Any, merge: bool, branches: int) -> int:
    """Every combination of one offered edge per port. Returns the new number of branches."""
    slots = int64_at(frame)
    ports, participants = int64_at(slots[SYNC_PORTS] + 8 * sync[SYNC_FIRST]), sync[SYNC_END] - sync[SYNC_FIRST]
    for i in range(participants):
        if record_at(frame, PORTS, PORT_SIZE, ports[i])[PORT_OFFERS] == 0:
            return branches
        record_at(frame, PICKS, PICK_SIZE, i)[PICK_OFFER] = 0
    turning = 0
    while turning >= 0:
        for i in range(participants):
            pick, port = record_at(frame, PICKS, PICK_SIZE, i), record_at(frame, PORTS, PORT_SIZE, ports[i])
            pick[PICK_EDGE] = int64_at(slots[OFFERS])[port[PORT_FIRST_OFFER] + pick[PICK_OFFER]]
            if not _weigh(frame, state, pick[PICK_EDGE]):
                return fr.FAULT
        branches = _fire_picked(frame, state, participants, sync[SYNC_MAY_CONFLICT] != 0, branches)
        if branches == fr.FAULT:
            return fr.FAULT
        _close_choice(frame, sync[SYNC_ACTION], branches, merge)
        turning = participants - 1
        while turning >= 0:
            pick = record_at(frame, PICKS, PICK_SIZE, turning)
            pick[PICK_OFFER] += 1
            if pick[PICK_OFFER] < record_at(frame, PORTS, PORT_SIZE, ports[turning])[PORT_OFFERS]:
                break
            pick[PICK_OFFER] = 0
            turning -= 1
    return branches


@inline
def _fire_offers(frame: int, state: int, offers: int, merge: bool, branches: int) -> int:
    """Fires each sync whose first port has an offer, then withdraws the offers."""
    offered = int64_at(int64_at(frame)[OFFERS])
    for i in range(offers):
        port = record_at(frame, PORTS, PORT_SIZE, record_at(frame, EDGES, EDGE_SIZE, offered[i])[EDGE_PORT])
        if port[PORT_FIRST_OFFER] == i:
            for sync in range(port[PORT_FIRST_SYNC], port[PORT_END_SYNC]):
                if branches != fr.FAULT:
                    branches = _fire_sync(frame, state, record_at(frame, SYNCS, SYNC_SIZE, sync), merge, branches)
    for i in range(offers):
        record_at(frame, PORTS, PORT_SIZE, record_at(frame, EDGES, EDGE_SIZE, offered[i])[EDGE_PORT])[PORT_OFFERS] = 0
    return branches


@inline
def _fire_layer(frame: int, state: int, layer: Any, merge: bool) -> int:
    slots = int64_at(frame)
    enabled = int64_at(slots[ENABLED])
    simple = slots[LEVELS] == 1 and slots[WIDE_WORDS] == slots[fr.WORDS]
    branches = fr.FAULT if call3(layer[LAYER_FUNCTION], state, slots[ENABLED], frame + 8 * fr.FAULT_CODE) else 0
    offers = 0
    for word in range(layer[LAYER_WORDS]):
        bits = enabled[word]
        enabled[word] = 0
        while bits and branches != fr.FAULT:
            position = trailing_zeros(bits)
            bits ^= 1 << position
            edge = layer[LAYER_FIRST_EDGE] + 64 * word + position
            record = record_at(frame, EDGES, EDGE_SIZE, edge)
            if record[EDGE_PORT] >= 0:
                port = record_at(frame, PORTS, PORT_SIZE, record[EDGE_PORT])
                port[PORT_FIRST_OFFER] = offers - port[PORT_OFFERS]  # a port's edges are numbered consecutively
                port[PORT_OFFERS] += 1
                int64_at(slots[OFFERS])[offers] = edge
                offers += 1
                continue
            if not _weigh(frame, state, edge):
                branches = fr.FAULT
            elif simple:
                branches = _fire_alone(frame, state, edge, branches)
            else:
                record_at(frame, PICKS, PICK_SIZE, 0)[PICK_EDGE] = edge
                branches = _fire_picked(frame, state, 1, False, branches)
            _close_choice(frame, record[EDGE_ACTION], branches, merge)
    return _fire_offers(frame, state, offers, merge, branches) if offers else branches


@inline
def target_of(frame: Array, state: int, branch: int) -> int:
    """The address of a branch's target after a lazy expansion, or FAULT. A run needs only the one that it takes."""
    target, postponed = frame[fr.TARGETS] + 8 * frame[fr.WORDS] * branch, int64_at(frame[fr.POSTPONED])[branch]
    if postponed and frame[fr.LAZY]:
        copy_key(state, target, frame[fr.WORDS])
        if not _apply(address_of(frame), (postponed >> 32) - 1, postponed & 0xFFFFFFFF, state, target):
            return fr.blame(frame, state)
    return int(target)


def compose(frame: int, state: int) -> int:
    slots = int64_at(frame)
    slots[fr.CHOICES] = 0
    for timed in range(2):  # maximal progress: rates count only if nothing instant is enabled
        layer = record_at(frame, LAYERS, LAYER_SIZE, timed)
        if layer[LAYER_WORDS]:
            branches = _fire_layer(frame, state, layer, timed == 1 and slots[IS_CTMDP] == 0)
            if branches == fr.FAULT:
                return fr.FAULT
            if branches:
                return INSTANT if not timed else TIMED if slots[fr.CHOICES] == 1 else CONTROLLED
    return ABSORBING
