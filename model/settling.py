"""Settles what a formula leaves to its model: the direction of each operator, and the state that it is asked of."""

from dataclasses import replace

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import var
from subreach.model.language.properties import DIRECTIONS, Combination, Formula, Property
from subreach.model.language.rewards import EXIT
from subreach.runtime.errors import InputError, UnsupportedError

from .definition import ModelDefinition


def _blind_to_draws(model: ModelDefinition, prop: Property) -> Property:
    """The property for a model whose policy adds copies of its states, one for each choice that it may draw."""
    if model.policy is None or model.policy.drawn is None:
        return prop
    reward = prop.measure.reward
    if reward and EXIT in reward.accumulates:
        raise UnsupportedError("exit rewards are unsupported under the uniform policy of a CTMDP with early semantics")
    if prop.filter is None or prop.filter.states is None:
        return prop
    is_original = ex.apply("=", var(model.policy.drawn), ex.ZERO)
    return replace(prop, filter=replace(prop.filter, states=ex.all_of([is_original, prop.filter.states])))


def _with_direction(model: ModelDefinition, prop: Property, *, is_inner: bool) -> Property:
    """The property with a direction for the scheduler, which without choices only picks the start."""
    symbol = prop.measure.symbol
    direction = prop.direction
    if direction is None and prop.threshold:  # it must then hold under every scheduler
        direction = prop.threshold.deciding(every=True)
    if not model.has_choices:
        direction = DIRECTIONS.get(prop.over_starts) or direction
        if direction is None and len(model.initial) > 1 and not (prop.filter or is_inner):
            raise InputError(
                f"the model has {len(model.initial)} initial states, so {symbol}=? has no single value; "
                f"ask for the best with {symbol}max=? or the worst with {symbol}min=?"
            )
    elif direction is None:
        problem = f"{symbol}=? has no single value on a model of type {model.type}; use {symbol}max=? or {symbol}min=?"
        raise InputError(problem)
    return replace(prop, direction=direction or "max")


def _settle_operator(model: ModelDefinition, prop: Property, *, is_inner: bool = False) -> Property:
    parts = tuple((variable, _settle_operator(model, part, is_inner=True)) for variable, part in prop.inner)
    return _with_direction(model, _blind_to_draws(model, replace(prop, parts=parts)), is_inner=is_inner)


def settle(model: ModelDefinition, formula: Formula) -> Formula:
    """The formula with every direction given, and with the initial state's values for variables outside operators."""
    if isinstance(formula, Property):
        return _settle_operator(model, formula)
    read = [variable for variable in ex.variables_in([formula.expr]) if variable in model.layout.fields]
    if len(model.initial) > 1 and (read or not all(part.filter for _, part in formula.parts)):
        raise UnsupportedError(
            'expressions over results from several initial states are unsupported; put it in a filter over "init"'
        )
    values = {var(variable): ex.const(model.layout.column(variable, model.initial).item()) for variable in read}
    parts = tuple((variable, _settle_operator(model, part)) for variable, part in formula.parts)
    return Combination(formula.text, ex.substitute(formula.expr, values), parts)
