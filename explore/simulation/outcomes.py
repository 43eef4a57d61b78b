"""Simulates what runs are worth under a scheduler, for the questions other than time-bounded reachability.

All runs of a batch take their steps together. Rewards of transitions count with their expected value in the state,
which leaves the mean as it is. A run that can no longer reach the goal is found by a search of what lies ahead of it.
"""

import math
from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import KeySet, numbers_of
from subreach.model.definition import ModelDefinition
from subreach.model.generator.evaluation import RewardEvaluator, state_function
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.language.expressions import FALSE
from subreach.model.language.properties import Property, RewardAt, RewardUntil, RewardUpTo, StateValue, Until
from subreach.model.rows import ABSORBING, CONTROLLED, INSTANT, Rows
from subreach.runtime.arrays import Indices, Keys, Mask, Values, offsets, spans

from .replay import ReplayTask

RUNS_PER_BATCH = 20_000  # fixed, since a batch has its own stream of random numbers
_SEARCHED_FROM, _SEARCHED_STATES, _LONGEST_STAY = 64, 200_000, 1 << 20  # in steps without a time bound, or in no time


class Outcomes(NamedTuple):
    runs: int
    total: float
    squares: float
    undecided: int  # runs that were given up; they are not in the sums
    steps: int


class _Runs(NamedTuple):
    keys: Keys
    time: Values
    earned: Values
    stay: Indices  # steps since time last counted
    in_window: Mask

    def where(self, kept: Mask) -> "_Runs":
        return _Runs._make(array[kept] for array in self)


class OutcomeSimulator:
    def __init__(self, generator: NextStateGenerator, model: ModelDefinition, prop: Property) -> None:
        measure = self._measure = prop.measure
        assert not isinstance(measure, StateValue)
        self._generator, self._is_negated = generator, prop.is_negated
        self._start = measure.start if isinstance(measure, Until) else None
        self._tests = state_function(model, [prop.safe, getattr(measure, "goal", FALSE)])
        self._rewards = None if isinstance(measure, Until) else RewardEvaluator(model, measure.reward, generator)

    def _choices(self, task: ReplayTask, rows: Rows, time: Values) -> Indices:
        """Of states without a choice, that of the next state."""
        policy, ranks = task.scheduler.policy, np.zeros(len(time), np.int64)
        numbers = numbers_of(task.scheduler.known, rows.keys & task.scheduler.mask)
        listed = np.flatnonzero(numbers >= 0)
        entry, last = policy.start[numbers[listed]], policy.start[numbers[listed] + 1] - 1
        while (is_past := (entry < last) & (policy.until[entry] < time[listed])).any():
            entry += is_past
        ranks[listed] = policy.rank[entry]
        return rows.choice_start[:-1] + np.where(ranks < np.diff(rows.choice_start), ranks, 0)

    def _is_trapped(self, task: ReplayTask, keys: Keys, time: float) -> Mask:
        """Whether each can never end, nor wait while there is a time bound. False where the search is too large."""
        found, done, sources, targets, ends = KeySet(keys.shape[1]), 0, [], [], []
        own = found.number(keys)
        while done < len(found) <= _SEARCHED_STATES:
            ahead, first, done = found.keys[done:].copy(), done, len(found)
            safe, goal = self._tests(ahead) > 0
            going = np.flatnonzero(safe & ~(goal & (time >= (self._start or 0))))
            rows = self._generator.expand(ahead[going])
            is_timeless = self._measure.end == math.inf and time >= (self._start or 0)
            moves = (rows.kind == INSTANT) | (is_timeless & (rows.kind != ABSORBING))
            choices = self._choices(task, rows, np.full(len(going), time))[moves]
            widths = np.diff(rows.branch_start)[choices]
            ends.append(~np.isin(np.arange(len(ahead)), going[moves]))
            sources.append(first + np.repeat(going[moves], widths))
            targets.append(found.number(rows.target[spans(rows.branch_start[choices], widths)]))
        can_end, source, target = (
            np.concatenate([*ends, np.ones(len(found) - done, bool)]),
            *map(np.concatenate, (sources, targets)),
        )
        while len(gained := source[can_end[target] & ~can_end[source]]):
            can_end[gained] = True
        return ~can_end[own]

    def _jump(self, rows: Rows, choices: Indices, rate: Values, random: np.random.Generator) -> Keys:
        """What is left of `rate` beyond the choice's weights keeps the state."""
        branch, end = rows.branch_start[choices], rows.branch_start[choices + 1]
        left, keys, open_ = rate * random.random(len(rate)), rows.keys.copy(), np.arange(len(rate))
        while len(open_):
            left[open_] -= rows.weight[branch[open_]]
            taken = open_[left[open_] < 0]
            keys[taken] = rows.target[branch[taken]]
            branch[open_] += 1
            open_ = open_[(left[open_] >= 0) & (branch[open_] < end[open_])]
        return keys

    def _step(self, task: ReplayTask, runs: _Runs, random: np.random.Generator, worth: list[Values]) -> _Runs:
        """Those that end add their value to `worth`. A run that misses the goal of a reward is worth infinity."""
        measure, rewards = self._measure, self._rewards
        safe, goal = self._tests(runs.keys) > 0
        is_won = goal & runs.in_window
        worth += [runs.earned[is_won] + (rewards is None), np.zeros(np.count_nonzero(~is_won & ~safe))]
        runs, goal = runs.where(safe & ~is_won), goal[safe & ~is_won]
        rows = self._generator.expand(runs.keys)
        counts, is_instant, moves = np.diff(rows.choice_start), rows.kind == INSTANT, rows.kind != ABSORBING
        totals = np.append(np.add.reduceat(rows.weight, rows.branch_start[:-1]) if len(rows.weight) else [], 0.0)
        choices, is_late = self._choices(task, rows, runs.time), (rows.kind == CONTROLLED) & task.scheduler.late
        rate = np.where(moves, totals[choices], 0.0)
        rate[is_late] = (
            np.maximum.reduceat(
                totals[spans(rows.choice_start[:-1][is_late], counts[is_late])], offsets(counts[is_late])[:-1]
            )
            if is_late.any()
            else 0
        )
        with np.errstate(divide="ignore"):
            then = runs.time + np.where(is_instant, 0.0, random.exponential(size=len(rate)) / rate)
        choices = np.where(is_late, self._choices(task, rows, then), choices)
        opens = ~is_instant & (then > (self._start or 0))
        is_won, is_over = goal & opens, ~is_instant & ((then > measure.end) | ~moves)
        earned = runs.earned
        if rewards and not isinstance(measure, RewardAt):
            waiting = rewards.while_waiting(rows.keys, rows.kind)
            steps = np.append(rewards.earnings(rows.keys, rows.kind, counts) - np.repeat(waiting, counts), 0.0)[choices]
            waited = np.where(moves | (measure.end < math.inf), np.minimum(then, measure.end) - runs.time, 0.0)
            earned = earned + waiting * waited + np.where(is_over, 0.0, steps / np.where(moves, rate, 1.0))
        if isinstance(measure, RewardAt) and rewards:
            worth.append(rewards.of_states(rows.keys[is_over]))
        elif isinstance(measure, RewardUpTo):
            worth.append(earned[is_over])
        else:
            worth += [
                np.ones(np.count_nonzero(is_won)),
                np.full(np.count_nonzero(is_over & ~is_won), math.inf if rewards else 0.0),
            ]
        going = ~(is_won | is_over)
        stay = np.where(is_instant | (opens & (measure.end == math.inf)), runs.stay + 1, 0)
        keys = self._jump(rows._replace(keys=rows.keys[going]), choices[going], rate[going], random)
        return _Runs(keys, then[going], earned[going], stay[going], (runs.in_window | opens)[going])

    def simulate(self, task: ReplayTask, first: int, end: int) -> Outcomes:
        count, random = end - first, np.random.default_rng([task.stream % 2**64, first])
        keys, worth = np.tile(task.initial, (count, 1)), list[Values]()
        runs = _Runs(
            keys, np.zeros(count), np.zeros(count), np.zeros(count, np.int64), np.full(count, self._start is None)
        )
        steps = undecided = rounds = 0
        while len(runs.time):
            steps, rounds = steps + len(runs.time), rounds + 1
            runs = self._step(task, runs, random, worth)
            if rounds >= _SEARCHED_FROM and rounds & (rounds - 1) == 0:
                is_trapped = np.zeros(len(runs.time), bool)
                # Runs between the same two switches of the scheduler, or of the window, have the same future.
                switches = np.unique(np.append(task.scheduler.policy.until, self._start or 0))
                period = np.where(runs.stay >= _SEARCHED_FROM // 2, np.searchsorted(switches, runs.time), -1)
                for at in (np.flatnonzero(period == each) for each in np.unique(period[period >= 0])):
                    is_trapped[at] = self._is_trapped(task, runs.keys[at], float(runs.time[at[0]]))
                worth.append(runs.earned[is_trapped] + (math.inf if isinstance(self._measure, RewardUntil) else 0.0))
                is_given_up = ~is_trapped & (runs.stay >= _LONGEST_STAY // 2)
                runs, undecided = runs.where(~is_trapped & ~is_given_up), undecided + int(is_given_up.sum())
        values = 1 - np.concatenate(worth) if self._is_negated else np.concatenate(worth)
        return Outcomes(count, float(values.sum()), float(np.square(values).sum()), undecided, steps)
