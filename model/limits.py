"""Limits on input, far above real use, so that a hostile or broken file is refused quickly."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from subreach.runtime.errors import InputError

TEXT_BYTES = 256 << 20  # a PRISM, JANI or property file, unpacked
EXPLICIT_BYTES = 64 << 30  # an explicit file, unpacked
PACKING_RATIO = 2_000  # unpacked over packed size, beyond TEXT_BYTES
LINE_BYTES = 16 << 20  # one line of an explicit file
NESTING = 2_000
ARRAY_LENGTH = 10_000
INITIAL_STATES = 100_000
SELECTION_VALUES = 10_000
EXPANDED_TERMS = 2_000_000  # terms that inlining functions and array constructors may produce
LABEL_RANGES = 20_000  # of consecutive states, in a built-in label that an explicit file does not declare
BRANCHES_PER_STATE = 1 << 20

# PRISM's own tolerance: it admits 0.333333 three times. Accepted weights are scaled to sum to 1.
SUM_TOLERANCE = 1e-5

_FRAMES_PER_LEVEL = 6


def too_deep(place: str = "") -> InputError:
    return InputError(f"nesting is deeper than the limit of {NESTING} levels", place)


@contextmanager
def nesting_room(place: str) -> Iterator[None]:
    """Let recursive code descend NESTING levels, and refuse input that takes it further."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, 1000 + _FRAMES_PER_LEVEL * NESTING))
    try:
        yield
    except RecursionError:
        raise too_deep(place) from None
    finally:
        sys.setrecursionlimit(before)
