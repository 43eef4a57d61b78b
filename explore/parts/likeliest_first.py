"""The best-first search of `explore.best_first`, for states that are cut into parts. No bound depends on it.

A fringe state has an estimate of how likely and how soon runs hit it, and passes that on to its successors when it is
explored. Its *mass* is that probability times the gap between its bounds. A wave takes the states of nearly the
highest mass.
"""

import numpy as np

from subreach.explore.abstraction.guide import FringeGuide, best_choices, gaps_of
from subreach.explore.best_first import LATE_DISCOUNT
from subreach.model.rows import INSTANT, UNEXPLORED, Rows
from subreach.runtime.arrays import Array, Indices, Keys, Values, enlarged
from subreach.runtime.peers import Peers

from .cut import HASH_BITS, hashes_of
from .part import Counts, Part
from .search import ByPriority, threshold_for

_MANTISSA_BITS = 52  # of a priority, which begins as the double of its mass does
_EXPONENTS = 2048
_NEARLY_HIGHEST = 2  # powers of two
_MOST_WAVES = 64  # of a search whose fringe is wide enough
_MOST_SURPLUS = 2  # a wave may be so many times as large as it has to be
_OFF_GUIDE_SHARE = 1e-3  # of the probability, for each choice that the guide passes over
_SMALLEST_MASS = 1e-280
_KEPT_BITS = 16
_OFF_CENTRE = 0.4321  # so that no simple fraction lies where the rounding turns


def _rounded(numbers: Values) -> Values:
    """Rounds to a few bits. The last bits of a sum depend on how the states are cut, and the search must not."""
    mantissa, exponent = np.frexp(numbers)
    rounded: Values = np.ldexp(np.floor(mantissa * 2**_KEPT_BITS + _OFF_CENTRE), exponent - _KEPT_BITS)
    return rounded


def _sums_by_state(states: Indices, amounts: Values) -> tuple[Indices, Values]:
    """Returns the distinct states, and for each the sum of its rows of `amounts`."""
    distinct, position = np.unique(states, return_inverse=True)
    sums = [np.bincount(position, column, len(distinct)) for column in amounts.T]
    return distinct, np.column_stack(sums).astype(float)


class LikeliestFirst(ByPriority):
    """The states must not be cut anew while it runs. Its times are shares of the time bound."""

    def __init__(self, limit: int, explored: int, time_bound: float, guide: FringeGuide) -> None:
        super().__init__(limit)
        self._least_wave = 1 + (limit - explored) // _MOST_WAVES
        self._time_bound = time_bound
        self._guide = guide
        self._is_guided = len(guide.node_of_class) > 0
        # By state, up to `_known`.
        self._probability: Values = np.zeros(0)
        self._weighted_time: Values = np.zeros(0)  # the probability times the mean time
        self._priority: Array = np.zeros(0, np.int64)
        self._known = 0

    def _take_in_new_states(self, part: Part) -> None:
        graph = part.graph
        self._probability = enlarged(self._probability, self._known, graph.capacity)
        self._weighted_time = enlarged(self._weighted_time, self._known, graph.capacity)
        self._priority = enlarged(self._priority, self._known, graph.capacity)
        new = slice(self._known, graph.states)
        self._probability[new] = 0.0
        self._weighted_time[new] = 0.0
        self._priority[new] = hashes_of(graph.keys[new])
        self._known = graph.states

    def _mean_times(self, states: Indices) -> Values:
        return self._weighted_time[states] / np.maximum(self._probability[states], _SMALLEST_MASS)

    def add_hits(self, part: Part, keys: Keys, probability: Values, time: Values) -> None:
        """Sends what reaches these states to their owners, who add it up. All parts call this together."""
        graph = part.graph
        words = graph.generator.words
        amounts = np.column_stack([probability, probability * time])
        received = part.to_owners(np.hstack([keys, amounts.view(np.int64)]))
        states, amounts = _sums_by_state(part.numbers_of(received[:, :words]), received[:, words:].view(float))
        self._take_in_new_states(part)
        is_open = graph.kind[states] == UNEXPLORED
        states = states[is_open]
        self._probability[states] += _rounded(amounts[is_open, 0])
        self._weighted_time[states] += _rounded(amounts[is_open, 1])

        mass = self._probability[states]
        if self._is_guided:
            mass = mass * gaps_of(graph.generator.frame, self._guide, graph.keys, states, 1 - self._mean_times(states))
        leading_bits = np.maximum(mass, _SMALLEST_MASS).view(np.int64) >> HASH_BITS << HASH_BITS
        self._priority[states] = leading_bits | hashes_of(graph.keys[states])

    def priorities(self, part: Part, fringe: Indices) -> Indices:
        self._take_in_new_states(part)
        priorities: Indices = self._priority[fringe]
        return priorities

    def threshold(self, peers: Peers, priorities: Indices, total: Counts) -> int:
        """Takes whole powers of two where it can, since that needs only one histogram."""
        histogram = peers.combined(np.bincount(priorities >> _MANTISSA_BITS, minlength=_EXPONENTS), np.add)
        at_least = np.cumsum(histogram[::-1])[::-1]  # by exponent
        highest = int(np.flatnonzero(histogram)[-1])
        wanted = max(int(at_least[max(highest - _NEARLY_HIGHEST, 0)]), min(self._least_wave, total.fringe))
        exponent = int(np.flatnonzero(at_least >= wanted)[-1])
        room = self.limit - total.explored
        if at_least[exponent] <= min(_MOST_SURPLUS * wanted, room):
            return exponent << _MANTISSA_BITS
        return threshold_for(peers, priorities, min(wanted, room))

    def _shares_of_choices(self, part: Part, rows: Rows) -> Values:
        """Says how much of its state's probability each choice gets: the same, unless the guide favours one."""
        counts = np.diff(rows.choice_start)
        if not (self._is_guided and self._guide.sign):
            return np.repeat(1 / np.maximum(counts, 1), counts)
        shares = np.repeat(np.where(counts > 1, _OFF_GUIDE_SHARE, 1.0), counts)
        deciding = np.flatnonzero(counts > 1)
        favoured = best_choices(part.graph.generator.frame, self._guide, rows.keys[deciding])
        shares[rows.choice_start[deciding] + favoured] = 1.0
        return shares

    def _passed_on(self, part: Part, states: Indices, rows: Rows) -> tuple[Values, Values]:
        """Returns the probability that goes along each branch of these states, and the time at which it arrives."""
        counts = np.diff(rows.choice_start)
        widths = np.diff(rows.branch_start)
        probability = np.repeat(self._probability[states], counts) * self._shares_of_choices(part, rows)
        time = np.repeat(self._mean_times(states), counts)
        total_weight = np.bincount(np.repeat(np.arange(len(widths)), widths), rows.weight, len(widths))
        waits = np.repeat(rows.kind != INSTANT, counts)
        expected_jumps = np.minimum(total_weight[waits], 1e100) * self._time_bound
        probability[waits] *= expected_jumps / (1 + expected_jumps) * np.where(time[waits] > 1, LATE_DISCOUNT, 1.0)
        time[waits] += 1 / (2 + expected_jumps)
        by_branch = np.repeat(probability, widths) * (rows.weight / np.repeat(total_weight, widths))
        return np.maximum(by_branch, _SMALLEST_MASS), np.repeat(time, widths)

    def explore(self, part: Part, states: Indices) -> None:
        graph = part.graph
        rows = graph.generator.expand(graph.keys[states])
        probability, time = self._passed_on(part, states, rows)
        first_branch = len(graph.automaton.target)
        graph.add(rows)
        targets = graph.automaton.target[first_branch:]
        is_open = graph.kind[targets] == UNEXPLORED
        # This hands the successors on, too.
        self.add_hits(part, graph.keys[targets[is_open]], probability[is_open], time[is_open])
