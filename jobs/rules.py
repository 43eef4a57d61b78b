"""Sums a plan up in a few rules over the variables, for people. The rules come with no guarantee.

A rule takes its action where its conditions hold, the action is available, and no earlier rule applies. Rules are
found greedily, each with the conditions that keep most of its action's decisions and fewest of the others.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from subreach.model.language.expressions import Variable
from subreach.runtime.arrays import Array, Indices, Mask, Values

_MOST_RULES, _MOST_CONDITIONS, _MOST_ACTIONS, _MOST_COMPARED = 8, 3, 12, 6
_COST_OF_A_MISS = 3.0  # against 1 for a hit, since no later rule can make up for it
_LEAST_GAIN = 0.005  # of the decisions, for a rule or a condition to be worth reading
_TIME_CELLS = 20


class Decisions(NamedTuple):
    """A sample, in which each state is as frequent as a run decides in it."""

    values: Mapping[Variable, Array]
    time: Values | None  # as a share of the time bound; None if no action changes with time
    time_bound: float
    actions: Sequence[str]
    chosen: Indices
    is_available: Array  # bool[actions, decisions]


class Rule(NamedTuple):
    action: str
    conditions: tuple[str, ...]
    applies: float  # to this share of the decisions
    agrees: float  # the share in which it applies and the plan does the same


class _Feature(NamedTuple):
    levels: Array  # distinct and rising
    code: Indices  # per decision: its place among those
    phrase: Callable[[str, int], str]  # for a relation and a level
    relations: tuple[str, ...]


class _Candidate(NamedTuple):
    score: float
    action: int
    conditions: tuple[str, ...]
    holds: Mask


def _feature(values: Array, phrase: Callable[[str, int], str], relations: tuple[str, ...]) -> _Feature:
    return _Feature(*np.unique(values.astype(np.int64), return_inverse=True), phrase, relations)


def _either(holds: Mask, yes: str, no: str) -> _Feature:
    return _feature(holds, lambda _, level: yes if level else no, ("=",))


def _of_variable(variable: Variable, values: Array) -> _Feature:
    name, named = variable.name, variable.value_names
    if variable.type == "bool":
        return _either(values, name, f"not {name}")
    if variable.low >= 0 and variable.high < len(named):
        return _feature(values, lambda relation, level: f"{name} {relation} {named[level]}", ("=", "≠"))
    return _feature(values, lambda relation, level: f"{name} {relation} {level}", ("=", "≤", "≥"))


def _among(group: Mapping[str, Array]) -> Iterator[_Feature]:
    """Variables such as q1, q2 and q3 are compared with each other."""
    names, table = list(group), np.array(list(group.values()))
    for name in names if len(names) > 2 else ():
        for word, extreme in (("least", table.min(axis=0)), ("largest", table.max(axis=0))):
            among = f"the {word} of {names[0]} … {names[-1]}"
            yield _either(group[name] == extreme, f"{name} is {among}", f"{name} is not {among}")
    for one, other in itertools.permutations(names, 2) if len(names) <= _MOST_COMPARED else ():
        yield _either(group[one] < group[other], f"{one} < {other}", f"{other} ≤ {one}")


def _features(sample: Decisions) -> Iterator[_Feature]:
    groups: dict[tuple[str, int, int], dict[str, Array]] = defaultdict(dict)
    for variable, values in sample.values.items():
        yield _of_variable(variable, values)
        if variable.type == "int" and not variable.value_names:
            groups[re.sub(r"\d+", "", variable.name), variable.low, variable.high][variable.name] = values
    for group in groups.values():
        yield from _among(group)
    if sample.time is not None:

        def phrase(relation: str, cell: int) -> str:
            return f"time {relation} {(cell + (relation == '≤')) / _TIME_CELLS * sample.time_bound:.4g}"

        yield _feature(sample.time * _TIME_CELLS, phrase, ("≤", "≥"))


def _narrowed(rule: _Candidate, features: Sequence[_Feature], worth: Values) -> _Candidate:
    """With the best one condition more."""
    best, rows = rule, np.flatnonzero(rule.holds)
    for feature in features:
        sums = np.bincount(feature.code[rows], worth[rows], len(feature.levels))
        scores = {"=": sums, "≠": sums.sum() - sums, "≤": sums.cumsum(), "≥": sums[::-1].cumsum()[::-1]}
        for relation in feature.relations:
            level = int(scores[relation].argmax())
            if scores[relation][level] > best.score:
                test = {"=": np.equal, "≠": np.not_equal, "≤": np.less_equal, "≥": np.greater_equal}[relation]
                conditions = (*rule.conditions, feature.phrase(relation, int(feature.levels[level])))
                holds = rule.holds & test(feature.code, level)
                best = _Candidate(scores[relation][level], rule.action, conditions, holds)
    return best


def _best_rule(sample: Decisions, features: Sequence[_Feature], action: int, left: Mask, cost: float) -> _Candidate:
    worth, holds = np.where(sample.chosen == action, 1.0, -cost) / len(left), left & sample.is_available[action]
    rule = _Candidate(worth[holds].sum(), action, (), holds)
    for _ in range(_MOST_CONDITIONS):
        narrower = _narrowed(rule, features, worth)
        if narrower.score < rule.score + _LEAST_GAIN:
            break
        rule = narrower
    return rule


def rules_for(sample: Decisions) -> list[Rule]:
    features = [feature for feature in _features(sample) if len(feature.levels) > 1]
    left, rules = np.ones(len(sample.chosen), bool), list[Rule]()
    while len(rules) < _MOST_RULES:
        counts = np.bincount(sample.chosen[left], minlength=len(sample.actions))
        common = [int(a) for a in np.argsort(-counts, kind="stable")[:_MOST_ACTIONS] if counts[a]]
        # The last rule takes what is left, however often it is wrong.
        for cost in (_COST_OF_A_MISS, 1.0, 0.0) if len(rules) < _MOST_RULES - 1 else (0.0,):
            candidates = (_best_rule(sample, features, action, left, cost) for action in common)
            best = max(candidates, key=lambda rule: rule.score, default=None)
            if best and best.score >= _LEAST_GAIN:
                break
        else:
            break
        agrees = best.holds & (sample.chosen == best.action)
        rules.append(Rule(sample.actions[best.action], best.conditions, best.holds.mean(), agrees.mean()))
        left &= ~best.holds
    return rules
