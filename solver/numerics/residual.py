"""How far a polynomial in time is from solving the Bellman equation, which bounds its error whatever it came from.

Time counts in jumps, and values are probabilities. The optimal values solve V' = F(V), where for a timed node

    F(v)(s) = sum_t weight(s, t) (v(t) - v(s)) - lost(s) v(s)

In `high`, nodes that maximise take their best choice, and the others follow the policy. In `low`, nodes that
minimise do. So F_low <= F <= F_high, for the policy's F too; F_high is convex and F_low concave.

On a segment of length h, let v(x h) = sum_j B_j(x) b[j] with the Bernstein polynomials B_j, which are not negative
and sum to 1. Then v' = sum_j B_j d[j], with d[j] = (j (b[j] - b[j-1]) + (degree - j) (b[j+1] - b[j])) / h. If

    F_high(b[j]) - d[j] <= rho (b[j] + scale)   for every j,

the same holds for v throughout, by convexity. exp(rho t) (v + scale) - scale then rises at least as fast as the
equation asks, and so stays above V. Likewise from below. The error is thus relative wherever v exceeds `scale`.
Since F sums differences, the rounding of a fast transition's weight counts only times the small difference across it.
"""

from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Indices, Mask, Values
from subreach.runtime.jit import inline, kernel
from subreach.solver.submodel.matrix import FIRST_TIMED, Matrix
from subreach.solver.submodel.weights import weight_of

OWN, LOW, HIGH, SIZE = range(4)


class Equation(NamedTuple):
    """Of a sub-model without instant cycles."""

    matrix: Matrix
    maximises: Mask  # per instant node
    rounding: float  # the relative error of a weight, or of a sum over a row


@inline
def _sum(matrix: Matrix, row: int, sides: Values, side: int) -> float:
    total = 0.0
    for branch in range(matrix.row_start[row], matrix.row_start[row + 1]):
        total += weight_of(matrix.weight, branch) * sides[matrix.target[branch], side]
    return total


@kernel
def evaluate(equation: Equation, policy: Indices, values: Values, margin: float, sides: Values) -> None:
    """Fills sides[nodes, 4] from the `values` below the instant nodes. SIZE bounds the magnitudes that were summed.

    The policy first changes to each choice that is better than its own by more than the relative `margin`.
    """
    matrix, base = equation.matrix, len(values)
    for node in range(base):
        sides[node, OWN] = sides[node, LOW] = sides[node, HIGH] = values[node]
        sides[node, SIZE] = abs(values[node])
    for node in range(len(policy)):
        first, end = np.int64(matrix.choice_start[node]), np.int64(matrix.choice_start[node + 1])
        sign, free, fixed = (1.0, HIGH, LOW) if equation.maximises[node] else (-1.0, LOW, HIGH)
        own, best, size = _sum(matrix, first + policy[node], sides, OWN), -np.inf, 0.0
        for row in range(first, end):
            value = _sum(matrix, row, sides, OWN)
            if sign * (value - own) > margin * (abs(own) + 1e-200):
                own, policy[node] = value, row - first
            best, size = max(best, sign * _sum(matrix, row, sides, free)), max(size, _sum(matrix, row, sides, SIZE))
        sides[base + node, OWN], sides[base + node, SIZE], sides[base + node, free] = own, size, sign * best
        sides[base + node, fixed] = _sum(matrix, first + policy[node], sides, fixed)


@kernel
def residual(
    equation: Equation, sides: Values, slope: Values, slope_size: Values, scale: float, own: Values
) -> tuple[float, float, float]:
    """For one b[j] in `sides` and d[j] in `slope`: rho from above and from below, and the part that rounding explains.

    `slope_size` is d[j] with its terms' magnitudes. Writes F(b[j]) - d[j] under the policy to `own`.
    """
    matrix, base = equation.matrix, len(slope)
    above = below = noise = 0.0
    for node in range(FIRST_TIMED, base):
        value, exit_probability = sides[node, OWN], matrix.exit_probability[node]
        following = low = high = size = 0.0
        for branch in range(matrix.row_start[node], matrix.row_start[node + 1]):
            weight, target = weight_of(matrix.weight, branch), sides[matrix.target[branch]]
            following += weight * (target[OWN] - value)
            low += weight * (target[LOW] - value)
            high += weight * (target[HIGH] - value)
            size += weight * (abs(target[OWN] - value) if matrix.target[branch] < base else target[SIZE] + abs(value))
        lost = matrix.lost_probability[node] * value
        size += slope_size[node] + abs(lost)
        error, room = 2 * equation.rounding * size + 1e-290, value + scale
        own[node] = following - lost - slope[node]
        if not (room > 0 and abs(low) + abs(high) + abs(own[node]) < np.inf):
            return np.inf, np.inf, 0.0
        above = max(above, (high - lost - slope[node] + error) / room)
        below = max(below, (slope[node] + lost - low + error) / room)
        noise = max(noise, (error + 2.0**-52 * exit_probability * abs(value)) / room)
    return above, below, noise
