"""Chooses the way through time: uniformised jumps, or implicit segments where those promise to be cheaper.

Work is counted, not timed, so that the choice is the same on every machine. Jumps get a first try, since they end
early where the values settle.
"""

from contextlib import suppress
from dataclasses import replace

from subreach.solver.interface import Query, Solution
from subreach.solver.numerics.bellman_operator import threaded_operator
from subreach.solver.submodel.matrix import SubModel

from . import adaptive

_LEAST_JUMPS, _LEAST_WORK = 20_000, 3e8  # below these, loading SciPy and ordering the matrix would not pay
_FIRST_TRY = 0.2  # of the work that the implicit way is expected to take
_WORK_WITH_CHOICES = 4  # times that of a chain


def solve(submodel: SubModel, query: Query) -> Solution:
    jumps = submodel.rate * query.time_bound
    work = jumps * (submodel.size + 20) * (_WORK_WITH_CHOICES if submodel.has_choices else 1)
    if jumps < _LEAST_JUMPS or work < _LEAST_WORK or query.ending or query.goes_on or submodel.stages[:, 2].any():
        return adaptive.solve(submodel, query)
    from subreach.solver.numerics.galerkin import ShiftedSystems

    from .implicit import ImplicitIntegration, TooMuchWorkError, expected_work

    systems = ShiftedSystems(submodel)
    expected = expected_work(submodel, systems)

    def poll(done: float) -> None:
        query.poll(done)
        if done * work > _FIRST_TRY * expected:
            raise TooMuchWorkError

    if expected < work:
        with suppress(TooMuchWorkError):
            return adaptive.solve(submodel, replace(query, poll=poll))
        with suppress(TooMuchWorkError), threaded_operator(submodel, query) as operator:
            return ImplicitIntegration(operator, query, systems, work).solution()
    return adaptive.solve(submodel, query)
