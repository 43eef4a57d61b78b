"""Leaves out the switches of a policy that gain nothing within the width of its bounds.

Where actions are as good as each other, as just before the time bound, a solver switches between them by chance.

1. The solver's policy is followed once. That shows for each of its entries what every other choice would lose there.
2. A switch is given a price, and each node gets the choices for which the losses and the prices add up to the least.
3. The new policy is followed, far more finely than the solve was. It is taken only if it surely achieves the bounds
   that the solve has given. Otherwise step 2 is repeated with a lower price, and in the end the solver's policy stays.

Steps 1 and 2 only guess. The guarantee rests on step 3 alone, whose bounds are those of `following`. Where an earlier
stage reads the bounds of all nodes, all must be achieved, so what that stage has proven still holds.

A scheduler with a fallback may leave the explored states, and come back to any of them at any time. The sub-model does
not show those visits, so step 3 cannot see what they lose. A maximum that may have a fallback keeps all its switches.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from subreach.runtime.arrays import Indices, Values, offsets
from subreach.runtime.jit import inline, kernel
from subreach.solver.algorithms.backward_sweep import OutOfBudgetError
from subreach.solver.interface import UNDERFLOW, Query, Solution
from subreach.solver.numerics.bellman_operator import threaded_operator
from subreach.solver.submodel.compressed_rows import Matrix
from subreach.solver.submodel.matrix import GOAL_NODE, SubModel
from subreach.solver.submodel.weights import weight_of

from .following import Followed, Follower
from .policy import Policy, entries_of, entry_at, policy_from_entries

_BUDGET = 4e9  # of work, for all three steps: a few seconds
_PRICES = (1.0, 0.1, 0.01, 0.001)  # of a switch, as shares of the solver's error
_FINER = 1e-4  # the precision of the check, as a share of the solver's error
_SAMPLE_RATIO = 4.0  # losses are also sampled at times left that fall by this factor
_TRUNCATED_BELOW = 0.999  # of the time bound: a policy that ends before is from a solve that has ended earlier


@kernel
def _add_losses(
    matrix: Matrix, policy: Policy, values: Values, time: float, weight: float, loss_start: Indices, losses: Values
) -> None:
    """Adds to each entry that holds at this time how much worse than it each of its node's choices is.

    A gain counts as 0, since a run that meets the loss at another time has nothing of it.
    """
    first_instant = len(matrix.exit_probability)
    for node in range(len(policy.start) - 1):
        entry = entry_at(policy, node, time)
        for rank in range(loss_start[entry + 1] - loss_start[entry]):
            row = np.int64(matrix.choice_start[node]) + rank
            worth = 0.0
            for branch in range(matrix.row_start[row], matrix.row_start[row + 1]):
                worth += weight_of(matrix.weight, branch) * values[matrix.target[branch]]
            losses[loss_start[entry] + rank] += weight * max(values[first_instant + node] - worth, 0.0)


@inline
def _cheapest_rank(costs: Values, first: int, choices: int) -> int:
    cheapest = 0
    for rank in range(1, choices):
        if costs[first + rank] < costs[first + cheapest]:
            cheapest = rank
    return cheapest


@kernel
def _write_cheapest_ranks(start: Indices, loss_start: Indices, costs: Values, price: float, ranks: Indices) -> None:
    """Gives the entries of each node the ranks of the least total cost, by Viterbi's algorithm.

    `costs` begins as the losses, and ends as the least cost of all entries up to each one, by the rank of that one.
    """
    for node in range(len(start) - 1):
        first = start[node]
        last = start[node + 1] - 1
        choices = loss_start[first + 1] - loss_start[first]
        if choices == 0:
            continue
        for entry in range(first, last):
            own = loss_start[entry]
            with_a_switch = costs[own + _cheapest_rank(costs, own, choices)] + price
            for rank in range(choices):
                costs[loss_start[entry + 1] + rank] += min(costs[own + rank], with_a_switch)
        taken = _cheapest_rank(costs, loss_start[last], choices)
        for entry in range(last, first - 1, -1):
            own = loss_start[entry]
            cheapest = _cheapest_rank(costs, own, choices)
            if costs[own + cheapest] + price < costs[own + taken]:
                taken = cheapest
            ranks[entry] = taken


class _Search:
    """The three steps, for the policy of one solution."""

    def __init__(self, follower: Follower, recorded: Policy, solution: Solution) -> None:
        submodel = follower.operator.submodel
        time_bound = follower.operator.query.time_bound
        self._follower = follower
        self._submodel = submodel
        self._recorded = recorded
        self._solution = solution
        self._times = np.unique(np.clip(np.append(recorded.until, [0.0, time_bound]), 0.0, time_bound))

        entries = np.diff(recorded.start)
        choices = np.diff(submodel.beside_bundles.choice_start.astype(np.int64))
        can_change = (entries > 1) & (np.arange(len(entries)) >= submodel.bounding_instant)
        self._loss_start = offsets(np.repeat(np.where(can_change, choices, 0), entries))  # by entry
        self._losses = np.zeros(self._loss_start[-1])  # by entry and rank

    def _weight(self, begin: float, end: float) -> float:
        """Guesses how often a run decides in one node between these times: once in the whole time so far."""
        rate = self._submodel.rate
        return rate * (end - begin) / (rate * end + 1)

    def _estimate_losses(self) -> None:
        """Takes step 1. It samples the middle of each stretch, since at a switch the two choices are equally good."""
        time_bound = self._times[-1]
        samples = int(np.log(self._submodel.rate * time_bound + 1) / np.log(_SAMPLE_RATIO)) + 1
        edges = np.union1d(self._times, time_bound * (1 - _SAMPLE_RATIO ** -np.arange(samples)))
        middles = (edges[:-1] + edges[1:]) / 2
        weights = dict(zip(middles.tolist(), map(self._weight, edges[:-1], edges[1:]), strict=True))
        weights[0.0] = 1.0  # for the entries that hold only at the very start
        followed = Followed(self._follower, self._recorded)
        matrix = self._submodel.beside_bundles
        for time in followed.back_through(np.union1d(edges, middles)):
            if time in weights:
                values = followed.values_at(time)
                _add_losses(matrix, self._recorded, values, time, weights[time], self._loss_start, self._losses)

    def _cheapest(self, price: float) -> Policy:
        """Takes step 2."""
        entries = entries_of(self._recorded)
        ranks = entries.rank.copy()
        _write_cheapest_ranks(self._recorded.start, self._loss_start, self._losses.copy(), price, ranks)
        return policy_from_entries(self._submodel.instant_nodes, entries.item, entries.until, ranks)

    def _will_do(self, policy: Policy) -> bool:
        """Takes step 3."""
        followed = Followed(self._follower, policy)
        for _ in followed.back_through(self._times):
            pass
        return followed.achieves(self._solution)

    def run(self) -> Policy:
        """Returns the policy for the highest price that will do. With little work left, only low prices are tried."""
        self._estimate_losses()
        work_of_a_pass = _BUDGET - self._follower.budget
        trials = max(1, int(self._follower.budget / work_of_a_pass))
        refused = None
        # First comes a policy without any switch. The losses cannot show that all runs have ended before the first.
        prices = [np.inf, *(share * self._solution.solver_error for share in _PRICES)]
        for price in prices[-trials:]:
            policy = self._cheapest(price)
            if len(policy.rank) == len(self._recorded.rank):
                break
            is_new = refused is None or not all(map(np.array_equal, policy, refused))
            if is_new and self._will_do(policy):
                return policy
            refused = policy
        return self._recorded


def _query_of_the_check(query: Query, recorded: Policy, solution: Solution) -> Query:
    """Returns what was solved, with a far finer precision."""
    precision = max(_FINER * min(solution.solver_error, query.precision), 100 * UNDERFLOW)
    finer = replace(query, precision=precision, relative_precision=0.0, earlier_times=(), calibration=None)
    solved_until = float(recorded.until.max())
    if query.terminal is None and 0 < solved_until < _TRUNCATED_BELOW * query.time_bound:
        return replace(finer, time_bound=solved_until, horizon_is_truncated=True)
    return finer


def _may_have_a_fallback(submodel: SubModel) -> bool:
    """Tells whether it is a maximum whose fringe is bounded from below. Only such bounding nodes lead to the goal."""
    if not submodel.maximise:
        return False
    matrix = submodel.beside_bundles
    end_of_timed = matrix.row_start[submodel.first_timed_state]
    begin_of_instant, end_of_instant = matrix.row_start[matrix.choice_start[[0, submodel.bounding_instant]]]
    return GOAL_NODE in matrix.target[:end_of_timed] or GOAL_NODE in matrix.target[begin_of_instant:end_of_instant]


def without_idle_switches(submodel: SubModel, query: Query, solution: Solution, recorded: Policy) -> Policy:
    """Returns a policy by node that achieves the solution as `recorded` does, with fewer switches if it can."""
    has_switches = bool((np.diff(recorded.start) > 1).any())
    is_affordable = solution.steps * submodel.size < _BUDGET / 2
    if not (has_switches and is_affordable and solution.solver_error < np.inf) or _may_have_a_fallback(submodel):
        return recorded
    finer = _query_of_the_check(query, recorded, solution)
    with suppress(OutOfBudgetError), threaded_operator(submodel, finer) as operator:
        return _Search(Follower(operator, _BUDGET), recorded, solution).run()
    return recorded
