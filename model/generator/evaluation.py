"""Evaluates expressions and rewards in given states."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from subreach.model.definition import ModelDefinition
from subreach.model.language import expressions as ex
from subreach.model.language.network import Network
from subreach.model.language.rewards import EXIT, NOTHING, STEPS, TIME, Reward
from subreach.model.layout import Layout
from subreach.model.rows import INSTANT, Rows
from subreach.runtime.arrays import Array, Keys, Values, offsets, spans
from subreach.runtime.errors import InputError

from .keys import indices_by_partition, ranks_among
from .next_state import NextStateGenerator
from .program import compile_model


def state_function(model: ModelDefinition, exprs: Sequence[ex.Expr]) -> Callable[[Keys], Values]:
    """From keys to float64[expressions, states]. A condition gives 0 or 1."""
    idle = copy(model)
    if isinstance(model.source, Network):
        idle.source = replace(model.source, edges=(), syncs=())
    numbers = [ex.ite(expr, ex.const(1.0), NOTHING) if expr.type == "bool" else expr for expr in exprs]
    return NextStateGenerator(compile_model(idle, labels=numbers)).evaluate


def _by_choice(rows: Rows, by_branch: Values) -> Values:
    return np.add.reduceat(by_branch, rows.branch_start[:-1]) if len(by_branch) else by_branch


class RewardEvaluator:
    """The *earning* of a choice is its reward per unit of time if it is timed, and else per firing."""

    def __init__(
        self, model: ModelDefinition, reward: Reward, generator: NextStateGenerator, may_be_faulty: bool = False
    ) -> None:
        self._model, self._reward, self._generator, self._may_be_faulty = model, reward, generator, may_be_faulty
        self._state_function = state_function(model, [reward.of_state]) if reward.of_state else None

    @cached_property
    def _carrier(self) -> NextStateGenerator:
        assert self._reward.carrier
        carrying = copy(self._model)
        carrying.source, carrying.layout = self._reward.carrier, Layout(self._reward.carrier.variables)
        return NextStateGenerator(compile_model(carrying))

    def _listed(self, keys: Keys, counts: Array | None) -> Values:
        """By state, or with the `counts` of their choices by choice."""
        table = self._model.source
        assert not isinstance(table, Network)
        partitions, start = table.partitions(), offsets(np.ones(len(keys), int) if counts is None else counts)
        result = np.empty(start[-1])
        groups = indices_by_partition(np.ascontiguousarray(keys), len(partitions))
        for at, (rows, _), (of_state, of_choice) in zip(
            groups, partitions, table.rewards(self._reward.name), strict=True
        ):
            found = ranks_among(rows.keys, keys[at])
            if counts is None:
                result[at] = of_state[found]
            else:
                result[spans(start[at], counts[at])] = of_choice[spans(rows.choice_start[found], counts[at])]
        return result

    def _finite(self, values: Values, keys: Keys, counts: Array | int) -> Values:
        if not (self._may_be_faulty or np.isfinite(values).all()):
            at = int(np.argmin(np.isfinite(values)))
            state = self._model.layout.describe(np.repeat(keys, counts, axis=0)[at])
            problem = f"reward '{self._reward.name}' is {values[at]}, but must be finite, in state ({state})"
            raise InputError(problem, self._model.name)
        return values

    def of_states(self, keys: Keys) -> Values:
        return self._finite(
            self._state_function(keys)[0] if self._state_function else self._listed(keys, None), keys, 1
        )

    def of_steps(self, keys: Keys, counts: Array) -> Values:
        """What the transitions add to the earnings. `counts` is each state's number of choices."""
        if self._reward.of_state is None:
            return self._finite(self._listed(keys, counts), keys, counts)
        if self._reward.carrier is None:
            return np.zeros(counts.sum())
        wide = np.zeros((len(keys), self._carrier.words), np.int64)
        wide[:, : min(keys.shape[1], wide.shape[1] - 1)] = keys[:, : wide.shape[1] - 1]
        rows = self._carrier.expand(wide)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._finite(_by_choice(rows, rows.weight * rows.target[:, -1].view(np.float64)), keys, counts)

    def earnings(self, keys: Keys, kind: Array, counts: Array) -> Values:
        """By choice, in the order of the states."""
        accumulates = self._reward.accumulates
        result = self.of_steps(keys, counts) if STEPS in accumulates else np.zeros(counts.sum())
        if TIME in accumulates:
            result += np.repeat(self.while_waiting(keys, kind), counts)
        if EXIT in accumulates:
            rows = self._generator.expand(keys)
            result += np.repeat(self.of_states(keys), counts) * _by_choice(rows, rows.weight)
        return result

    def while_waiting(self, keys: Keys, kind: Array) -> Values:
        """The state rewards that accumulate. No time passes in an instant state."""
        result, waits = np.zeros(len(keys)), (kind != INSTANT) & (TIME in self._reward.accumulates)
        result[waits] = self.of_states(keys[waits])
        return result
