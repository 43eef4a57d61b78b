"""Unif+, of Butkova, Hatefi, Hermanns and Krčál, "Optimal continuous time Markov decisions" (2015).

Uniformise at a rate L, so that the number N of jumps by the time bound is Poisson. A scheduler that only counts
the jumps so far does no better than the best one: it gives the goal the value P(N >= k) after k jumps. One that is
told N does no worse: its value is the Poisson average of the best values with k jumps left. The two meet as L
grows, so L is doubled until they are close.
"""

import numpy as np

from subreach.model.layout import Array
from subreach.solver.interface import UNDERFLOW, Query, Solution
from subreach.solver.numerics import poisson
from subreach.solver.numerics.bellman_kernel import OPTIMISE, Pass
from subreach.solver.numerics.bellman_operator import Sweeper, sweeper_for
from subreach.solver.submodel.matrix import FIRST_TIMED, SubModel


def _counting(sweeper: Sweeper, window: poisson.Window, step: float) -> Array:
    start, job = sweeper.at_time_bound(), Pass(OPTIMISE, step, 0.0, 0.0)
    sinks = window.at_least()[::-1, None, None] * start[:FIRST_TIMED]
    start[:FIRST_TIMED] = sinks[0]
    within = sweeper.run(start, len(sinks) - 1, job, sinks)[: len(start)].copy()
    result: Array = sweeper.run(within, window.first, job)[sweeper.submodel.root].copy()
    return result


def _told(sweeper: Sweeper, mean: float, steps: int, step: float) -> Array:
    """The root decides before the first jump, knowing nothing, so it is evaluated on the average."""
    if mean == 0:
        return sweeper.best_at_root(sweeper.at_time_bound())
    sweeper.run(sweeper.at_time_bound(), steps, Pass(OPTIMISE, step, mean, 0.0))
    return sweeper.best_at_root(sweeper.vectors.average)


def solve(submodel: SubModel, query: Query) -> Solution:
    step = 1.0
    with sweeper_for(submodel, query) as sweeper:
        while True:
            mean = submodel.rate * query.time_bound / step
            window = poisson.window(mean, max(UNDERFLOW, query.precision / 16))
            achieved, best = _counting(sweeper, window, step), _told(sweeper, mean, window.last, step)
            slack = window.omitted + (step * window.last + 1) * sweeper.leak
            solution = Solution(sweeper.bounds(achieved, best, 2 * window.last, slack), steps=sweeper.steps)
            # Once rounding and leaks outweigh the difference, a higher rate only makes it worse.
            error = solution.solver_error
            if error <= query.allowed_error(solution.interval.lower) or np.max(best - achieved) < error / 4:
                return solution
            step /= 2
