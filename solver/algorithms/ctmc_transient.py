"""Solves a sub-model without choices by pushing its distribution forward, which also tells where the fringe is hit.

Notation:

    x[k]  the distribution over the timed nodes after k uniformised jumps
    a[k]  the mass that the goal has absorbed by then
    N     the number of jumps within the time bound, which is Poisson

The value is the mean of a[N]. The upper sub-model adds the mass absorbed in the fringe.

A stiff chain soon only decays: x[k+1] = q x[k] + r with a tiny residual r. If g is the mass that the next jump
absorbs, then the next j jumps absorb g s(j) with s(j) = (1 - q^j) / (1 - q), give or take |r| s(j): the i-th of them
adds q^i r, of which no more than all is ever absorbed. Once that error is small enough, the rest are skipped.

A tiny value needs a tinier residual than rounding allows. So in each node, let r' be the amount by which the
size of r exceeds d x[k]. Then (q - d) x[k] - r' <= x[k] P <= (q + d) x[k] + r', and P keeps such an order. So the
above holds with r' for r, and with q - d or q + d for q. Over J jumps and with q >= 1/2, that moves the result by a
factor between 1 - 2 d J and exp(2 d J). That *spread* 2 d J is a share of the relative precision.

A mass below a threshold is dropped. One jump so loses at most the threshold for each node, which is added to the error.
The threshold follows the mass that has been absorbed, and blocks of nodes without mass are skipped.

With terminal values, `ctmc_payoff` needs the mean of x[N], and the sum of the x[k] with k < N. A skipped x[k + j] is
q^j x[k], give or take the same |r| s(j).
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from subreach.runtime.arrays import Array, Indices, Values
from subreach.runtime.cancellation import poll
from subreach.runtime.jit import inline, kernel
from subreach.runtime.threads import ThreadGroup, next_part, slices
from subreach.solver.interface import UNDERFLOW, Bounds, Query, Solution, widened
from subreach.solver.numerics import poisson
from subreach.solver.numerics.awake_blocks import (
    AwakeBlocks,
    all_awake,
    is_awake,
    must_wake_followers,
    split_by_work,
    wake_followers,
)
from subreach.solver.numerics.inflow import (
    BundledInflow,
    Inflow,
    add_inflow,
    inflow_of,
    initial_distribution,
    vector_at,
    with_bundles,
    zeros_by_node,
)
from subreach.solver.numerics.lanes import bundle_at, lane, set_bundle, times, zero_up_to
from subreach.solver.numerics.series import allowed_error
from subreach.solver.numerics.series_kernel import BLOCK
from subreach.solver.schedulers.policy import choiceless_history
from subreach.solver.submodel.bundles import WIDTH
from subreach.solver.submodel.matrix import FIRST_TIMED, FRINGE_NODE, GOAL_NODE, SubModel

from .ctmc_payoff import ChainPayoff, Transient, can_go_forward
from .integrator import Integrator, cut_to_find_the_size, work_of_a_jump

_NEGLIGIBLE = 1e-270  # smaller masses are dropped, since subnormal numbers are slow
_FIRST_BATCH = 64  # jumps between two looks at the decay
_LARGEST_BATCH = 1 << 18
_MANY_JUMPS = 1e6
_LEAST_PATIENCE = 20  # this part of the budget is spent before the trend is believed
_FINER_FOR_A_PAYOFF = 0.01  # its error is a multiple of the tolerance
_COARSEST_RELATIVE = 0.1  # keeps the spread so small that `widened` covers it

# The shares of the relative precision.
_SPREAD_SHARE = 1 / 12
_RESIDUAL_SHARE = 1 / 8
_DROPPED_SHARE = 1 / 64

# The columns of `_Watched.visits`.
_VISITS = 0
_VISITS_TIMES_STEP = 1


class _Chain(NamedTuple):
    """The arrays by node are from `zeros_by_node`."""

    inflow: BundledInflow
    stay: Values  # [1, nodes]: the probability that a jump does not leave the node
    awake: AwakeBlocks
    masses: Values  # [2, nodes]: x[k] is in masses[k % 2]


class _Watched(NamedTuple):
    """The nodes whose mass is summed over time: those with a branch into the fringe, or all for a payoff."""

    node: Indices
    split: Indices  # cuts them into one part for each thread
    visits: Values  # [watched, 2]: the sum of x[k] P(N > k), and of that times k
    at_time_bound: Values  # [watched]: the sum of x[k] P(N = k); only for a payoff, and else empty


class _Batch(NamedTuple):
    """Some jumps in a row, with an entry for each."""

    first: int  # they start from x[first]
    in_time: Values  # P(N > k)
    is_last: Values  # P(N = k)
    absorbed: Values  # [jumps, 2]: what the jump brings into the goal and the fringe; the kernel fills it in
    threshold: float  # a mass of no more is dropped
    split: Indices  # cuts the blocks into one part for each thread

    def part(self, begin: int, end: int) -> "_Batch":
        return self._replace(
            first=self.first + begin,
            in_time=self.in_time[begin:end],
            is_last=self.is_last[begin:end],
            absorbed=self.absorbed[begin:end],
        )


@inline
def _push_into_block(chain: _Chain, block: int, k: int, threshold: float) -> None:
    """Computes x[k + 1] in one block."""
    old = vector_at(chain.masses, k % 2)
    new = vector_at(chain.masses, 1 - k % 2)
    stay = vector_at(chain.stay, 0)
    nodes = range(BLOCK * block, min(chain.masses.shape[1], BLOCK * (block + 1)), WIDTH)
    for node in nodes:
        staying = times(bundle_at(stay, node), bundle_at(old, node))
        set_bundle(new, node, zero_up_to(threshold, add_inflow(staying, chain.inflow, node, old)))
    if must_wake_followers(chain.awake, block, k):
        for node in range(nodes.start, nodes.stop):
            if lane(new[node], 0):
                wake_followers(chain.awake, block, k)
                break


@kernel
def _push(chain: _Chain, watched: _Watched, batch: _Batch, barrier: Array, thread: int) -> None:
    """Makes the jumps of the batch, and adds them to the sums of the watched nodes."""
    for i in range(len(batch.absorbed)):
        k = batch.first + i
        old = vector_at(chain.masses, k % 2)
        new = vector_at(chain.masses, 1 - k % 2)
        part = next_part(barrier, i + 1, thread, False)
        while part >= 0:
            for block in range(batch.split[part], batch.split[part + 1]):
                if is_awake(chain.awake, block, k):
                    _push_into_block(chain, block, k, batch.threshold)
            if batch.split[part] == 0 < batch.split[part + 1]:  # the first block holds the goal and the fringe
                for absorbing in range(FIRST_TIMED):
                    batch.absorbed[i, absorbing] = lane(new[absorbing], 0)
            for j in range(np.uint64(watched.split[part]), np.uint64(watched.split[part + 1])):
                present = lane(old[watched.node[j]], 0)
                mass = batch.in_time[i] * present
                watched.visits[j, _VISITS] += mass
                watched.visits[j, _VISITS_TIMES_STEP] += mass * k
                if len(watched.at_time_bound):
                    watched.at_time_bound[j] += batch.is_last[i] * present
            part = next_part(barrier, i + 1, thread, True)


class _Decay(NamedTuple):
    """From `step` on, each jump absorbs 1 - `loss` times what the one before did."""

    step: int
    loss: float  # 1 - q
    flow: Values  # [2]: g, for the goal and the fringe
    residual: float  # |r'|

    def kept(self, jumps: Values) -> Array:
        """Returns s(jumps), the sum of q^i over i < jumps."""
        return -np.expm1(jumps * math.log1p(-self.loss)) / self.loss if self.loss > 0 else jumps


class _Absorbed:
    """The mass in the goal and in the fringe at one time, summed as the jumps are made."""

    def __init__(self, mean: float, tolerance: float, at_start: Values) -> None:
        self.mean = mean
        self.tolerance = tolerance
        self.mass = at_start.copy()
        self.counts = poisson.likely_counts(mean, tolerance)

    @cached_property
    def _window(self) -> poisson.Window:
        """The likely counts' weights. They grow with the root of the mean, so they are made only when needed."""
        return poisson.window(self.mean, self.tolerance)

    @cached_property
    def _at_least(self) -> Array:
        return np.append(self._window.at_least(), 0.0)

    def in_time(self, first: int, last: int) -> Array:
        """Returns P(N > k) for k from first to last - 1."""
        if last <= self.counts.start:
            return np.ones(last - first)
        result: Array = self._at_least[np.clip(np.arange(first, last) + 1 - self.counts.start, 0, len(self.counts))]
        return result

    def is_last(self, first: int, last: int) -> Array:
        """Returns P(N = k) for k from first to last - 1."""
        result = np.zeros(last - first)
        if last > self.counts.start:
            begin = max(first, self.counts.start)
            result[begin - first :] = self._window.weights[begin - self.counts.start : last - self.counts.start]
        return result

    def add(self, batch: _Batch) -> None:
        """Adds what the jumps of a batch have absorbed, each with the probability that it is in time."""
        if batch.first < self.counts.stop:
            in_time = self.in_time(batch.first, batch.first + len(batch.absorbed))
            self.mass += (in_time[:, None] * batch.absorbed).sum(axis=0)

    def _is_far_from(self, step: int) -> bool:
        return self.mean > max(_MANY_JUMPS, 4 * step)

    def skipped(self, decay: _Decay) -> float:
        """Returns the mean of s(j), where j is the number of jumps in time that were not made."""
        step = decay.step + 1
        if not self._is_far_from(step):
            not_made = np.maximum(np.arange(self._window.first, self._window.last + 1) - step, 0)
            return float((self._window.weights * decay.kept(not_made)).sum())
        if not decay.loss:
            return self.mean - step
        # E[q^N] = exp(-mean loss), and fewer jumps than were made add less than exp(-mean / 5) to it.
        return -math.expm1(-step * math.log1p(-decay.loss) - self.mean * decay.loss) / decay.loss

    def terms(self, step: int) -> int:
        """Returns how many Poisson weights have gone into the sums."""
        return 8 if self._is_far_from(step) else len(self.counts)


def _tolerance_for(submodel: SubModel, query: Query) -> float:
    """Returns the absolute error to aim for. A finer solve takes hardly any longer, and saves a second one."""
    finer = max(query.final_precision / 2, query.precision / 1e5)
    return max(UNDERFLOW, min(query.precision, finer, cut_to_find_the_size(submodel, query)) / 16)


class _TransientAnalysis:
    """Pushes the distribution forward. For a query with terminal values it watches every node."""

    def __init__(self, submodel: SubModel, query: Query, inflow: Inflow, group: ThreadGroup) -> None:
        nodes = submodel.first_instant
        self._submodel = submodel
        self._query = query
        self._group = group
        stay = zeros_by_node(nodes, vectors=1)  # the goal and the fringe hold only what one jump absorbs
        stay[0, FIRST_TIMED:nodes] = 1 - submodel.matrix.exit_probability[FIRST_TIMED:]
        self._chain = _Chain(
            with_bundles(inflow, submodel.rate * query.time_bound),
            stay,
            all_awake(inflow),
            masses=zeros_by_node(nodes, vectors=2),
        )
        self._chain.masses[0, :nodes] = initial_distribution(submodel)
        self._watched = self._nodes_to_watch()
        self._tolerance = _tolerance_for(submodel, query)
        self._relative_precision = 0.0 if query.terminal else min(query.relative_precision, _COARSEST_RELATIVE)
        self._spread = _SPREAD_SHARE * self._relative_precision
        self._dropped = 0.0  # at most, by the jumps so far
        self._by_time = [
            _Absorbed(submodel.rate * time, self._tolerance, at_start=self._chain.masses[0, :FIRST_TIMED])
            for time in (*query.earlier_times, query.time_bound)
        ]
        self._step = 0
        self._last_step = self._by_time[-1].counts[-1]
        self._decay: _Decay | None = None
        self._last_look = (0, math.inf)  # a step, and the logarithm of the decay's error then, over what it may be
        self._settles_at = 0.0  # if the residual goes on falling as it does
        widths = np.diff(inflow.start[: nodes + 1])
        self._rounding = submodel.rounding_per_step(int(widths[FIRST_TIMED:].max(initial=0)))
        self._rounding_in_absorbing = submodel.rounding_per_step(int(widths.max()))

    def _nodes_to_watch(self) -> _Watched:
        nodes = self._submodel.first_instant
        if self._query.terminal:
            watched = np.arange(nodes)
            at_time_bound = np.zeros(nodes)
        else:
            watched = np.flatnonzero(np.bincount(self._submodel.fringe_transitions.row)[:nodes])
            at_time_bound = np.zeros(0)
        split = np.linspace(0, len(watched), self._group.threads + 1).astype(np.int64)
        return _Watched(watched, split, np.zeros((len(watched), 2)), at_time_bound)

    @property
    def _masses(self) -> Values:
        """x[k] after the jumps so far."""
        masses: Values = self._chain.masses[self._step % 2, : self._submodel.first_instant]
        return masses

    def _decay_error(self, decay: _Decay) -> float:
        return (1 + 2 * self._spread) * decay.residual * float(decay.kept(np.array(self._last_step - decay.step)))

    def _allowed_error_of(self, decay: _Decay) -> float:
        """Returns what the error may be: the tolerance, or a share of the upper sub-model's value at the first time."""
        absorbed = self._by_time[0]
        jumps_left = np.array(max(0.0, absorbed.mean - self._step))
        value = float(absorbed.mass.sum() + decay.flow.sum() * decay.kept(jumps_left))
        return max(4 * self._tolerance, _RESIDUAL_SHARE * self._relative_precision * value)

    def _find_decay(self, batch: _Batch) -> _Decay | None:
        """Returns the decay of the last jump if it is exact enough, and estimates when it will be."""
        before = self._chain.masses[1 - self._step % 2, FIRST_TIMED : self._submodel.first_instant]
        after = self._masses[FIRST_TIMED:]
        total = float(before.sum())
        loss = min(0.5, max(0.0, 1 - float(after.sum()) / total)) if total > 0 else 0.0
        deviation = np.abs(after - (1 - loss) * before) + self._rounding * np.maximum(before, after)  # |r| at most
        covered = self._spread / (2 * (self._last_step - self._step + 1)) * before  # d x[k]
        residual = float(np.maximum(deviation - covered, 0).sum()) + batch.threshold * self._submodel.first_instant
        decay = _Decay(self._step - 1, loss, batch.absorbed[-1], residual)
        error = self._decay_error(decay)
        allowed = self._allowed_error_of(decay)
        excess = math.log(max(error / allowed, 1e-300))
        earlier_step, earlier_excess = self._last_look
        fall = (earlier_excess - excess) / (self._step - earlier_step)
        self._settles_at = self._step + excess / fall if fall > 0 else math.inf
        self._last_look = (self._step, excess)
        return decay if error <= allowed else None

    def _threshold(self) -> float:
        """Returns the mass that every node may lose in every jump."""
        allowed = _DROPPED_SHARE * self._relative_precision * float(self._by_time[0].mass.sum())
        return max(_NEGLIGIBLE, allowed / (self._submodel.first_instant * self._last_step))

    def _make_a_batch_of_jumps(self) -> None:
        jumps = min(self._last_step - self._step, max(_FIRST_BATCH, self._step // 8), _LARGEST_BATCH)
        end = self._step + jumps
        batch = _Batch(
            self._step,
            in_time=self._by_time[-1].in_time(self._step, end),
            is_last=self._by_time[-1].is_last(self._step, end),
            absorbed=np.empty((jumps, FIRST_TIMED)),
            threshold=self._threshold(),
            split=split_by_work(self._chain.awake, self._step, self._group.threads),
        )
        for first, last in slices(jumps, self._submodel.size):
            poll((self._step + first) / self._last_step)
            self._group.run(_push, self._chain, self._watched, batch.part(first, last))
        for absorbed in self._by_time:
            absorbed.add(batch)
        self._step = end
        self._dropped += jumps * self._submodel.first_instant * batch.threshold
        if end < self._last_step:
            self._decay = self._find_decay(batch)

    def run(self, most_jumps: float) -> bool:
        """Makes all jumps that cannot be skipped. Gives up, with False, once they look like more than `most_jumps`."""
        while self._step < self._last_step and not self._decay:
            if self._settles_at > most_jumps and self._step > most_jumps / _LEAST_PATIENCE:
                return False
            self._make_a_batch_of_jumps()
        return True

    def _absorbed_mass(self, absorbed: _Absorbed) -> tuple[Values, float, float]:
        """Returns the mass in the goal and in the fringe, its relative error, and its absolute one."""
        mass = absorbed.mass
        slack = UNDERFLOW + poisson.omitted(absorbed.mean, absorbed.counts) + 2 * self._dropped
        relative = (self._step + absorbed.terms(self._step)) * self._rounding + self._rounding_in_absorbing
        if self._decay and self._step < absorbed.counts[-1]:
            mass = mass + absorbed.skipped(self._decay) * (1 - self._decay.loss) * self._decay.flow
            slack += self._decay_error(self._decay)
            relative += self._spread
        return mass, relative, slack

    def _bounds(self, absorbed: _Absorbed) -> tuple[Bounds, Bounds]:
        """Returns both sub-models' bounds on the probability of having reached the goal."""
        exact = self._submodel.exact
        if exact is not None:
            return Bounds(exact, exact), Bounds(exact, exact)
        mass, relative, slack = self._absorbed_mass(absorbed)
        goal = float(mass[GOAL_NODE])
        either = float(mass[GOAL_NODE] + mass[FRINGE_NODE])
        return widened(goal, goal, relative, slack), widened(either, either, relative, slack)

    def _hits(self) -> tuple[Array, Array]:
        """Estimates how often each watched row is taken, and that number times the mean time."""
        visits = np.zeros((len(self._submodel.matrix.row_start) - 1, 2))
        visits[self._watched.node] = self._watched.visits
        if self._decay:
            jumps_left = max(0.0, self._by_time[-1].mean - self._step)
            later = self._masses[self._watched.node] * self._decay.kept(np.array(jumps_left))
            mean_step = self._step + min(jumps_left / 2, 1 / (self._decay.loss + 1e-300))
            visits[self._watched.node] += np.outer(later, [1, mean_step])
        visits[-1, _VISITS] = 1.0  # the root's row
        return visits[:, _VISITS], visits[:, _VISITS_TIMES_STEP] / (self._submodel.rate or 1.0)

    def solution(self) -> Solution:
        """Returns the bounds of time-bounded reachability, once `run` has finished."""
        *earlier, bounds = [self._bounds(absorbed) for absorbed in self._by_time]
        history = choiceless_history(self._query.time_bound)
        return Solution(
            bounds,
            histories=(history, history),
            calibration=self._query.calibration,
            earlier=earlier,
            hits=self._hits(),
            steps=self._step,
        )

    def transient(self) -> Transient:
        """Returns what a payoff needs, once `run` has finished."""
        absorbed = self._by_time[-1]
        skipped = absorbed.skipped(self._decay) if self._decay else 0.0
        loss = self._decay.loss if self._decay else 0.0
        [not_ended] = absorbed.in_time(self._step - 1, self._step)  # P(N >= the jumps made)
        # Since q^j = 1 - loss s(j), this factor is the mean of q^j over the runs that have not ended.
        masses = self._watched.at_time_bound + (not_ended - loss * skipped) * self._masses
        jumps = self._watched.visits[:, _VISITS] + skipped * self._masses
        masses[:FIRST_TIMED], relative, slack = self._absorbed_mass(absorbed)
        # Each of the goal, the fringe and the other nodes is off by no more than the absorbed mass is.
        mass_error = 3 * (2 * relative + slack)
        # The counts beyond the last step hold at most the mean times the tolerance of all jumps.
        jumps_error = (mass_error + self._tolerance) * (self._last_step + 1)
        return Transient(masses, mass_error, jumps, jumps_error)


class ForwardJumps(Integrator):
    """Takes the jumps of a chain forward, until it only decays. With terminal values, its precision is absolute."""

    def __init__(self, submodel: SubModel, query: Query) -> None:
        super().__init__(submodel, query)
        self._payoff = ChainPayoff(submodel, query, query.terminal) if query.terminal else None

    @staticmethod
    def applies_to(submodel: SubModel, query: Query) -> bool:
        return can_go_forward(submodel, query)

    def expected_work(self) -> float:
        if self._payoff and allowed_error(self.submodel, self._payoff.query) is None:
            return math.inf
        return super().expected_work()

    def _analyse(self, query: Query, inflow: Inflow, budget: float) -> _TransientAnalysis | None:
        with ThreadGroup(query.threads, self.submodel.size) as group:
            analysis = _TransientAnalysis(self.submodel, query, inflow, group)
            return analysis if analysis.run(most_jumps=budget / work_of_a_jump(self.submodel)) else None

    def solve(self, budget: float = math.inf) -> Solution | None:
        payoff = self._payoff
        if payoff is None:
            analysis = self._analyse(self.query, inflow_of(self.submodel), budget)
            return analysis.solution() if analysis else None
        finer = replace(payoff.query, precision=_FINER_FOR_A_PAYOFF * payoff.query.precision)
        analysis = self._analyse(finer, payoff.inflow, budget)
        return payoff.with_bounds(analysis.solution(), analysis.transient()) if analysis else None
