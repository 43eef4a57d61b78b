"""Says in words what a formula asks for, by the names that the formula itself uses."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

from subreach.model.definition import ModelDefinition
from subreach.model.language.expression_text import expression_text
from subreach.model.language.expressions import TRUE, Expr
from subreach.model.language.measures import (
    LongRun,
    Next,
    RewardAt,
    RewardInTotal,
    RewardUntil,
    RewardUpTo,
    StateValue,
    Until,
)
from subreach.model.language.properties import ARG_FILTERS, Formula, Property, Threshold
from subreach.model.language.rewards import ELAPSED_TIME, Reward
from subreach.runtime.errors import InputError

from .conditions import goal_text, safe_text

_BUILT_IN_LABELS = ("init", "deadlock")
_EXTREMES = {"max": "highest", "min": "lowest"}
_RELATIONS = {"<": "below", "<=": "at most", ">": "above", ">=": "at least"}
_NEGATED = re.compile(r'!(?:("[^"]*"|\w+)|\(((?:[^()]|\([^()]*\))*)\))')  # as in !"down" and !(n>0)
_OVER_STATES = {
    "max": "at its highest among",
    "min": "at its lowest among",
    "avg": "averaged over",
    "sum": "summed over",
    "values": "in each of",
    "range": "in each of",
    "first": "in the first of",
    "state": "in the only one of",
}


def _number(value: float) -> str:
    return f"{value:.12g}"


def _lowered(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def _reward_name(reward: Reward) -> str:
    if reward.name == ELAPSED_TIME.name:
        return "time"
    is_named = reward.name.strip() and not reward.name.isdigit()
    return f'"{reward.name}"' if is_named else "reward"


def _comparison(threshold: Threshold) -> str:
    return f"{_RELATIONS[threshold.relation]} {_number(threshold.bound)}"


def _labels_in(operator: Property, model: ModelDefinition) -> Iterator[tuple[Expr, str]]:
    """Gives the labels that an operator names. A JANI property has no text to tell, so it gets all of the model's."""
    has_text = "[" in operator.text
    for name, label in model.scope.labels.items():
        if f'"{name}"' in operator.text or not (has_text or name in _BUILT_IN_LABELS):
            with suppress(InputError):
                expr = label()
                if not expr.is_constant:
                    yield expr, f'"{name}"'


def _written_in(operator: Property, model: ModelDefinition) -> Iterator[tuple[Expr, str]]:
    """Gives the conditions of an operator's path as they were written, where its text shows that."""
    data = operator.measure.data()
    texts = {data.goal: goal_text(model, operator, data.goal)}
    if isinstance(operator.measure, Until) and data.safe is not TRUE:
        texts[data.safe] = safe_text(model, operator, data.safe)
    return ((expr, text) for expr, text in texts.items() if text in operator.text or _NEGATED.fullmatch(text))


class _Phrases:
    """The words for one operator."""

    def __init__(self, operator: Property, model: ModelDefinition) -> None:
        self._operator = operator
        self._has_one_start = len(model.initial) == 1
        self._named = dict(_written_in(operator, model)) | dict(_labels_in(operator, model))
        self._named |= {placeholder: part.printed() for placeholder, part in operator.parts}

    def _text(self, expr: Expr) -> str:
        return expression_text(expr, self._named)

    def _clause(self, condition: Expr, holds: str = "holds", fails: str = "does not hold") -> str:
        text = self._text(condition)
        negated = _NEGATED.fullmatch(text)
        return f"{negated[1] or negated[2]} {fails}" if negated else f"{text} {holds}"

    def _until(self, until: Until) -> str:
        if self._operator.is_negated and until.safe is not TRUE:  # W and R are held in a form that nobody wrote
            return "probability that a run satisfies the formula"
        if until.start is None:
            when = f" within time {_number(until.end)}" if until.end < math.inf else ""
        elif until.start == until.end:
            when = f" at time {_number(until.end)}"
        elif until.end < math.inf:
            when = f" between the times {_number(until.start)} and {_number(until.end)}"
        else:
            when = f" from time {_number(until.start)} on"
        goal = self._text(until.goal)
        if not self._operator.is_negated:
            on_the_way = "" if until.safe is TRUE else f", with {self._text(until.safe)} all the way"
            if until.start is None:
                return f"probability of {'' if when else 'ever '}reaching {goal}{when}{on_the_way}"
            at_some_point = "" if until.start == until.end else " at some point"
            return f"probability that {self._clause(until.goal)}{at_some_point}{when}{on_the_way}"
        return f"probability that {self._clause(until.goal, 'never holds', 'always holds')}{when}"

    def _long_run(self, measure: LongRun) -> str:
        if measure.value is None:
            return f"long-run average of {_reward_name(measure.reward)} per unit of time"
        if measure.is_share:
            return f"long-run share of time in which {self._clause(measure.value)}"
        return f"long-run average of {self._text(measure.value)}"

    def measure(self) -> str:
        match self._operator.measure:
            case Until() as until:
                return self._until(until)
            case Next(goal=goal):
                return f"probability that {self._clause(goal)} after one transition"
            case RewardUpTo(reward=reward, end=end):
                return f"expected total of {_reward_name(reward)} up to time {_number(end)}"
            case RewardAt(reward=reward, end=end):
                return f"expected {_reward_name(reward)} at time {_number(end)}"
            case RewardUntil(reward=reward, goal=goal):
                total = "" if reward.name == ELAPSED_TIME.name else "total of "
                return f"expected {total}{_reward_name(reward)} until {self._clause(goal)}"
            case RewardInTotal(reward=reward):
                return f"expected total of {_reward_name(reward)} over all time"
            case LongRun() as long_run:
                return self._long_run(long_run)
            case StateValue(value=value):
                return f"value of {self._text(value)}"

    def _states(self, condition: Expr | None) -> str:
        if condition is None:
            return "initial states"
        return "reachable states" if condition is TRUE else f"states with {self._text(condition)}"

    def filtered(self, quantity: str) -> str:
        """Adds how the operator's filter joins the values of several states."""
        operator = self._operator
        if operator.filter is None:
            return quantity
        of_filter = operator.filter.states
        states = self._states(of_filter)
        function = operator.over_starts or operator.filter.function
        function = ARG_FILTERS.get(function, function)
        if function == "count":
            if operator.threshold and operator.measure.needs_runs:
                return f"number of {states} in which the {quantity} is {_comparison(operator.threshold)}"
            return f"number of {states} that satisfy the formula"
        if function not in _OVER_STATES or (of_filter is None and self._has_one_start):
            return quantity
        return f"{quantity}, {_OVER_STATES[function]} the {states}"


def quantity_of(formula: Formula, model: ModelDefinition, *, is_optimum: bool) -> str:
    """Names the number that an interval is for, as in 'lowest probability of reaching "down" within time 24'."""
    if not isinstance(formula, Property):
        parts = {
            placeholder: f"({_lowered(question_of(part, model, is_optimum=is_optimum))})"
            for placeholder, part in formula.parts
        }
        return f"value of {expression_text(formula.expr, parts)}"
    phrases = _Phrases(formula, model)
    quantity = phrases.measure()
    if is_optimum and formula.direction and formula.measure.needs_runs:
        quantity = f"{_EXTREMES[formula.direction]} {quantity}"
    return phrases.filtered(quantity)


def question_of(formula: Formula, model: ModelDefinition, *, is_optimum: bool) -> str:
    """Words what is asked: the quantity, or whether it passes a threshold."""
    quantity = quantity_of(formula, model, is_optimum=is_optimum)
    if not formula.is_boolean:
        return f"The {quantity}"
    if isinstance(formula, Property) and formula.threshold and formula.measure.needs_runs:
        return f"Whether the {quantity}{',' if ', ' in quantity else ''} is {_comparison(formula.threshold)}"
    return "Whether the formula holds"
