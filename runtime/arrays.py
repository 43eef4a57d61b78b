"""Names that say what an array holds, and the few operations on compressed sparse rows that every layer needs."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.integer[Any]]  # positions in another array, or how many there are
Values = NDArray[np.floating[Any]]  # probabilities, rates and times
Mask = NDArray[np.bool_]
Keys = NDArray[np.int64]  # [states, words]: the variables of each state, packed

MARGIN = 16  # doubles
_CACHE_LINE = 8


def offsets(counts: Indices) -> Indices:
    """Gives where each of several consecutive ranges of these lengths starts, and where the last one ends."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def spans(begin: Indices, counts: Indices) -> Indices:
    """Concatenates range(begin[i], begin[i] + counts[i]) for all i."""
    start = offsets(counts)
    return np.repeat(begin - start[:-1], counts) + np.arange(start[-1])


def distinct(numbers: Indices) -> Indices:
    """Gives the different numbers in rising order. `np.unique` would first import NumPy's masked arrays."""
    rising = np.sort(numbers)
    is_first = np.ones(len(rising), bool)
    is_first[1:] = rising[1:] != rising[:-1]
    return rising[is_first]


def enlarged(array: Array, used: int, size: int) -> Array:
    """Gives an array with room for `size` entries, and the first `used` of this one. It may be the same array."""
    if size <= len(array):
        return array
    result = np.empty(size, array.dtype)
    result[:used] = array[:used]
    return result


def zeros_with_margins(shape: tuple[int, ...]) -> Values:
    """Gives zeros that begin at a cache line, and that vector loads may overrun by MARGIN entries on either side."""
    size = math.prod(shape)
    whole = np.zeros(size + 2 * MARGIN + _CACHE_LINE)
    first = MARGIN + -(whole.ctypes.data // whole.itemsize + MARGIN) % _CACHE_LINE
    return whole[first : first + size].reshape(shape)
