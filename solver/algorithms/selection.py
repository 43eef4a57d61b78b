"""Picks the integrator for a sub-model, and decides whether to stop short of the time bound.

Every timed question comes through here. The integrators are tried from the least to the most set-up:

1. A stiff model first gets a few uniformised jumps, since those end early if the values settle.
2. A large chain gets a Chebyshev series: forward if only the root's value is read, and else backward.
3. A stiff model gets implicit segments, if they promise less work than what is left of the above.
4. Otherwise all jumps are taken.

A part of a sub-model takes all jumps backward, since only that goes through the operator which joins the parts.
"""

import math

import numpy as np

from subreach.solver.interface import Query, Solution, Solver
from subreach.solver.numerics.inflow import is_ctmc
from subreach.solver.submodel.matrix import SubModel

from . import horizon
from .backward_series import BackwardSeries
from .ctmc_series import ForwardSeries
from .ctmc_transient import ForwardJumps
from .integrator import Integrator, expected_jumps, work_of_a_jump
from .uniformised import UniformisedSegments

# Below these, a series would not pay.
_SERIES_JUMPS = 100
_SERIES_WORK = 2e7
_MOST_SERIES_JUMPS = 1e8  # beyond these, rounding keeps its segments short
_SETTLING_JUMPS = 1e6  # from here on, waiting for terminal values to settle tends to beat a series; rewards never do
_WORK_PER_CALL = 5_000  # what a step of a series costs on however small a model
_BACKWARD_SERIES_SHARE = 0.5  # of the work of all jumps

# Below these, loading SciPy and factorising would not pay.
_STIFF_JUMPS = 20_000
_STIFF_WORK = 3e8
_LEAST_IMPLICIT_STEPS = 8_000  # implicit segments take at least as long as so many jumps

_FIRST_TRY = 2.0  # times the root of the jumps
_PATIENCE = 20  # times that, for a chain that is seen to settle: series would take about as many steps

LONG = 1e7  # jumps; fewer are taken without looking for an earlier end, unless rounding forbids it
_FEW_JUMPS = 10_000  # no earlier end is tried for fewer
ROUNDING_ALLOWANCE = 16  # about what rounding adds to a width with terminal values, in roundings of a step per jump
_REACHABILITY_ALLOWANCE = 8  # the same without them


def solve(submodel: SubModel, query: Query) -> Solution:
    """Answers time-bounded reachability. This is the solver that the user knows as `adaptive`."""
    # Forward jumps see by themselves when the runs of a chain have ended.
    if not submodel.border and is_ctmc(submodel) and is_in_reach(submodel, query):
        return integrate(submodel, query)
    return solve_with_earlier_ends(integrate, submodel, query)


def solve_with_earlier_ends(solver: Solver, submodel: SubModel, query: Query) -> Solution:
    """Answers time-bounded reachability by `solver`, unless the time bound is far and an earlier end will do."""
    jumps = expected_jumps(submodel, query)
    rounding = _REACHABILITY_ALLOWANCE * jumps * submodel.rounding_per_step() * query.scale
    is_too_coarse = jumps > LONG and rounding > query.precision
    if is_in_reach(submodel, query) and not is_too_coarse:
        return solver(submodel, query)
    for time in horizon.earlier_ends(submodel.rate, submodel.whole_size, query):
        solution = horizon.solve_until(integrate, submodel, query, time)
        if solution.interval.width <= query.precision:
            return solution
    return solver(submodel, query) if is_in_reach(submodel, query) else solution


def is_in_reach(submodel: SubModel, query: Query) -> bool:
    """Tells whether the query allows going through the whole time bound."""
    return expected_jumps(submodel, query) <= query.most_jumps


def earlier_ends_of_a_stage(submodel: SubModel, query: Query) -> list[float]:
    """Returns the times at which a stage with terminal values should first try to end. Usually there are none."""
    jumps = expected_jumps(submodel, query)
    rounding = ROUNDING_ALLOWANCE * jumps * submodel.rounding_per_step() * query.scale
    if jumps <= _FEW_JUMPS or (jumps <= LONG and rounding <= query.precision):
        return []
    return list(horizon.earlier_ends(submodel.rate, submodel.whole_size, query))


def integrate(submodel: SubModel, query: Query) -> Solution:
    """Goes through the whole time bound, with the integrator that promises the least work."""
    if submodel.border:
        return _finished(UniformisedSegments(submodel, query))
    solution = _by_forced_integrator(submodel, query)
    if solution is None and not query.horizon_is_truncated:
        solution = _without_taking_every_jump(submodel, query)
    return solution or by_every_jump(submodel, query)


def by_every_jump(submodel: SubModel, query: Query) -> Solution:
    """Solves by uniformised jumps, which apply to everything.

    Terminal values go backward, since only then is the error relative to each value.
    """
    if not query.terminal and ForwardJumps.applies_to(submodel, query):
        return _finished(ForwardJumps(submodel, query))
    return _finished(UniformisedSegments(submodel, query))


def _finished(integrator: Integrator) -> Solution:
    solution = integrator.solve()
    assert solution, "uniformised jumps give up only for lack of budget"
    return solution


def _by_forced_integrator(submodel: SubModel, query: Query) -> Solution | None:
    if query.integrator and query.integrator.applies_to(submodel, query):
        forced: Integrator = query.integrator(submodel, query)
        return forced.solve()
    return None


def _without_taking_every_jump(submodel: SubModel, query: Query) -> Solution | None:
    """Takes steps 1 to 3 of the list above. Returns None if none of them pays."""
    if submodel.has_instant_cycles or submodel.exact is not None:
        return None
    jumps = expected_jumps(submodel, query)
    jump_work = work_of_a_jump(submodel)
    is_stiff = jumps > _STIFF_JUMPS and jumps * jump_work > _STIFF_WORK
    if not is_stiff:
        series = _series(submodel, query)
        return series.solve(_series_budget(series)) if series else None

    solution = _if_it_settles(submodel, query)
    if solution:
        return solution
    series = _series(submodel, query)
    if series is None:
        return _implicitly(submodel, query, budget=jump_work * jumps)

    steps_of_implicit_setup = _LEAST_IMPLICIT_STEPS + _STIFF_WORK / (jump_work + _WORK_PER_CALL)
    return (
        series.solve(min(jump_work * steps_of_implicit_setup, _series_budget(series)))
        or _implicitly(submodel, query, budget=min(series.expected_work(), _series_budget(series)))
        or series.solve(_series_budget(series))
    )


def _if_it_settles(submodel: SubModel, query: Query) -> Solution | None:
    """Takes a few uniformised jumps, in the hope that the rest can be skipped."""
    jumps = _FIRST_TRY * math.sqrt(min(expected_jumps(submodel, query), LONG))
    budget = jumps * work_of_a_jump(submodel)
    if ForwardJumps.applies_to(submodel, query):
        forward = ForwardJumps(submodel, query)
        if forward.expected_work() < math.inf:
            return forward.solve(_PATIENCE * _leading_zeros(query) * budget + _STIFF_WORK)
    return UniformisedSegments(submodel, query).solve(budget)


def _leading_zeros(query: Query) -> float:
    """Returns those of a value that is wanted to a relative width, or 1. Each costs implicit segments more work."""
    return max(1.0, -math.log10(query.scale)) if query.is_relative and not query.terminal else 1.0


def _series(submodel: SubModel, query: Query) -> Integrator | None:
    """Returns the series that suits the query, if one does."""
    jumps = expected_jumps(submodel, query)
    if not _SERIES_JUMPS < jumps < _MOST_SERIES_JUMPS or jumps * work_of_a_jump(submodel) <= _SERIES_WORK:
        return None
    if query.terminal and not query.terminal.sinks and jumps >= _SETTLING_JUMPS:
        return None
    series: Integrator
    if ForwardSeries.applies_to(submodel, query):
        series = ForwardSeries(submodel, query)
    elif query.terminal and BackwardSeries.applies_to(submodel, query):
        series = BackwardSeries(submodel, query)
    else:
        return None
    return series if series.expected_work() < _series_budget(series) else None


def _series_budget(series: Integrator) -> float:
    """Returns the most that a series may spend. The forward one falls back on plain jumps by itself."""
    if isinstance(series, ForwardSeries):
        return math.inf
    return _BACKWARD_SERIES_SHARE * work_of_a_jump(series.submodel) * expected_jumps(series.submodel, series.query)


def _implicitly(submodel: SubModel, query: Query, budget: float) -> Solution | None:
    from .implicit import ImplicitSegments  # it loads SciPy

    implicit = ImplicitSegments(submodel, query)
    solution = implicit.solve(budget) if implicit.expected_work() < budget else None
    if solution and _jumps_would_be_narrower(submodel, query, solution):
        return None
    return solution


def _jumps_would_be_narrower(submodel: SubModel, query: Query, solution: Solution) -> bool:
    """Tells whether an implicit solution has missed a precision that uniformised jumps can reach.

    With signed values its error is relative to the largest of all, and that may be of a state that is hardly reached.
    """
    if not (query.terminal and query.terminal.is_signed):
        return False
    size_at_root = float(np.broadcast_to(query.terminal.signed_size, (submodel.nodes, 1))[submodel.root, 0])
    rounding = ROUNDING_ALLOWANCE * expected_jumps(submodel, query) * submodel.rounding_per_step() * size_at_root
    allowed = query.allowed_error(solution.interval.least_size)
    return solution.solver_error > max(allowed, rounding, solution.exploration_gap / 4)
