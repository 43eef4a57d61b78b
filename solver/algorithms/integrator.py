"""The contract of an integrator: a method that moves the values of a sub-model through time.

To add one, subclass `Integrator`, say in its module why its bounds are sound, and give it a place in `selection`.
A method that goes back from the time bound in segments gets its bounds and its scheduler from `backward_sweep`.
"""

import math
from abc import ABC, abstractmethod

from subreach.solver.interface import UNDERFLOW, Query, Solution
from subreach.solver.numerics import poisson
from subreach.solver.submodel.matrix import SubModel

_WORK_OF_AN_EMPTY_STEP = 20
_WORK_WITH_CHOICES = 4  # times that of a chain

# What a finer cut of the Poisson sums may add to the jumps, while the size of a probability is unknown.
_FEW_MORE_JUMPS = 0.1
_MORE_JUMPS_IF_RARE = 0.35
_RARE = 1e-2


def expected_jumps(submodel: SubModel, query: Query) -> float:
    """Returns the mean number of uniformised jumps within the time bound: rate times time."""
    return submodel.rate * query.time_bound


def work_of_a_jump(submodel: SubModel) -> int:
    """Returns the work of one uniformised jump, in the unit that all integrators share."""
    work = submodel.size + _WORK_OF_AN_EMPTY_STEP
    return _WORK_WITH_CHOICES * work if submodel.has_choices else work


def cut_to_find_the_size(submodel: SubModel, query: Query) -> float:
    """Returns the finest tolerance for cutting off Poisson sums that costs few more jumps, or 1 if none is needed.

    A relative width is out of reach while the probability may be 0, and any precision may prove too coarse to rule
    that out. Over many jumps a far finer cut is cheap, and saves solving again and again.
    """
    may_be_0 = query.known.least_size == 0
    if query.terminal or not (may_be_0 and query.is_relative and query.relative_precision):
        return 1.0
    jumps = expected_jumps(submodel, query)
    more = _MORE_JUMPS_IF_RARE if query.scale < _RARE else _FEW_MORE_JUMPS
    return max(UNDERFLOW, poisson.tail(jumps, math.ceil((1 + more) * jumps)))


class Integrator(ABC):
    """Bounds the values of one sub-model for one query.

    - **What it applies to.** `applies_to` says where the method is sound. Whether it pays is for `selection` to say.
    - **Its work** is counted in branches of a Bellman step that take as long. It is never timed, so the same
      integrator is picked on every machine.
    - **How it advances.** `solve` goes through the time bound, and passes the query's earlier times on the way. The
      values at the time bound are `query.terminal`, or else 1 in the goal.
    - **Its bounds** hold for the optimum and for the policy that comes with them, rounding included, even where they
      miss the precision. With terminal values there are bounds `by_node`.
    - **A budget** limits the work. An integrator that runs out of it returns None, so that another can be tried. That
      is not cancelling: a stop raises from `poll`, which every integrator calls, and ends the whole solve.
    """

    def __init__(self, submodel: SubModel, query: Query) -> None:
        self.submodel = submodel
        self.query = query

    @staticmethod
    @abstractmethod
    def applies_to(submodel: SubModel, query: Query) -> bool:
        """Tells whether the method is sound for this kind of sub-model and query. It is cheap to ask."""

    def expected_work(self) -> float:
        """Estimates the work that `solve` still needs. It is infinite if the method cannot reach the precision."""
        return work_of_a_jump(self.submodel) * expected_jumps(self.submodel, self.query)

    @abstractmethod
    def solve(self, budget: float = math.inf) -> Solution | None:
        """Advances through the time bound and returns the bounds, or None if it cannot within the budget.

        After None it may be called again with a larger budget, which includes the work that is kept from before.
        """
