"""Two series for the distribution x(t) = x exp(t (P - I)), each with the terms of its own error bound.

    Poisson:    v[k+1] = v[k] P,              c[k](t) the probability of k jumps by time t
    Chebyshev:  v[k+1] = 2 v[k] P - v[k-1],   c[k](t) the probability that a symmetric random walk is k from its start

Chebyshev's needs about sqrt(t) terms, not t; but where mass drifts, its v[k] grow. Put y = sum_{k<=K} c[k] v[k] into
x' = x (P - I). All cancels but the last two terms and the errors e[k] made in computing v[k+1]. The exact flow does
not increase the sum of magnitudes, |.|, so with l[k] the integral of c[k] over the segment

    |y - x(t)| <= l[K] |v[K+1]| + l[K+1] |v[K]| + sum_{k<=K} l[k] |e[k]|.

That holds for any P whose rows come from rates, even if its uniformisation rate is too low for some of them.
"""

import math
from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Values

from . import poisson

OMITTED = 1e-50  # bounds what the cut at the far end takes from any c[k] or l[k]


class Series(NamedTuple):
    weight: Values  # c[k] at the segment's end
    occupancy: Values  # l[k]
    rounding: float  # the relative error of c[k]
    is_chebyshev: bool


def _beyond(weight: Values) -> Values:
    """For each k, the sum of the entries after it."""
    return np.append(np.cumsum(weight[:0:-1])[::-1], 0.0)


def poisson_series(time: float) -> Series:
    window = poisson.window(time, OMITTED * 1e-10)
    weight = np.append(np.zeros(window.first), window.weights)
    return Series(weight, _beyond(weight) + OMITTED, 4 * len(weight) * 2.0**-53, False)


def chebyshev_series(time: float) -> Series:
    """The weights are 2 exp(-t) I_k(t). Miller's recurrence gives them, here in integers that lose no digits.

    The walk's probability of being beyond k rises at the rate (c[k] - c[k+1]) / 2, which gives l[k].
    """
    far, (numerator, denominator) = int(18 * math.sqrt(time)) + 70, time.as_integer_ratio()
    scaled = [0, 1 << 128]
    for k in range(far, 0, -1):
        scaled.append(scaled[-2] + 2 * k * scaled[-1] * denominator // numerator)
    terms = [scaled[-1], *(2 * term for term in scaled[-2:0:-1])]
    total = sum(terms)
    weight = np.array([term / total for term in terms])
    occupancy = 2 * np.cumsum(_beyond(weight)[::-1])[::-1]
    occupancy[0] /= 2
    return Series(weight, occupancy + OMITTED, 2.0**-52, True)
