"""The calling convention of a successor function.

Each thread owns a *frame*: an int64 array whose slots hold addresses, sizes and results. `successors` fills the
frame's buffers with one state's choices, and `classify` applies the goal and safe tests. Both return FAULT
after writing the cause to the frame.
"""

from subreach.model.rows import ABSORBING, GOAL, UNEXPLORED
from subreach.runtime.arrays import Array
from subreach.runtime.intrinsics import address_of, call2, call3, int64_at
from subreach.runtime.jit import inline

FAULT = -1

SUCCESSORS = 0  # address of int64 (frame, state), which returns the state's kind
TESTS = 1  # address of int64 (state, out, fault), which writes one 0 or 1 per test
TEST_RESULTS = 2
WORDS = 3
CAPACITY = 4  # of the four buffers below
CHOICES = 5  # how many were written
BRANCH_START = 6
ACTIONS = 7
TARGETS = 8
WEIGHTS = 9
FAULT_CODE = 10
FAULT_VALUE = 11
FAULT_EDGE = 12
FAULT_STATE = 13  # address of a copy of the state
LAZY = 14  # a source may leave targets unwritten, for `composer.target_of` to compute
POSTPONED = 15  # address of one word per branch: 0, or what is needed for that
DISTANCES = 16  # address of int64 (state, out, fault), which writes the goal's distances
DISTANCE_RESULTS = 17
MASKED_KEY = 18  # address of room for one key
SOURCE_MASKS = 19  # whether the source writes that key itself, for each state with choices
SOURCE = 20  # the slots from here on belong to the source of transitions

# Faults that kernels raise. The codes of generated code follow.
BAD_RATE = 1
BAD_PROBABILITY = 2
BAD_SUM = 3
WRITE_CONFLICT = 4
TOO_MANY_BRANCHES = 5
CORRUPT_ROW = 6
RATE_UNDERFLOW = 7
FIRST_MODEL_FAULT = 8


@inline
def blame(frame: Array, state: int) -> int:
    for i in range(frame[WORDS]):
        int64_at(frame[FAULT_STATE])[i] = int64_at(state)[i]
    return FAULT


@inline
def successors(frame: Array, state: int, lazy: bool) -> int:
    frame[LAZY] = lazy
    kind: int = call2(frame[SUCCESSORS], address_of(frame), state)
    return blame(frame, state) if kind == FAULT else kind


@inline
def masked(frame: Array, state: int, mask: Array) -> int:
    """The address of a copy of the state in which only the bits of `mask` remain."""
    for i in range(0 if frame[SOURCE_MASKS] else frame[WORDS]):
        int64_at(frame[MASKED_KEY])[i] = int64_at(state)[i] & mask[i]
    return int(frame[MASKED_KEY])


@inline
def run_tests(frame: Array, state: int) -> int:
    if call3(frame[TESTS], state, frame[TEST_RESULTS], address_of(frame) + 8 * FAULT_CODE):
        return blame(frame, state)
    return 0


@inline
def classify(frame: Array, state: int) -> int:
    """GOAL, ABSORBING if the state is unsafe, or UNEXPLORED if runs go on from it."""
    if run_tests(frame, state) == FAULT:
        return FAULT
    results = int64_at(frame[TEST_RESULTS])
    return GOAL if results[0] else UNEXPLORED if results[1] else ABSORBING
