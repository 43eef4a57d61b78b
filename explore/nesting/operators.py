"""Bounds one operator in each state, from the bounds on its inner operators. `objective.py` has the argument."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from subreach.explore.objectives.interface import ExploredStates, StagedObjective
from subreach.explore.objectives.staged_registry import OBJECTIVES
from subreach.model.definition import ModelDefinition
from subreach.model.language.expressions import COMPARISONS, FALSE, TRUE, Expr, walk
from subreach.model.language.measures import as_number
from subreach.model.language.plain_terms import split
from subreach.model.language.properties import ARG_FILTERS, Filter, Property
from subreach.model.rows import INSTANT, UNEXPLORED
from subreach.runtime.arrays import Indices, Mask, Values
from subreach.runtime.cancellation import interruptible, poll
from subreach.runtime.errors import InputError
from subreach.solver.interface import LOWER, UPPER, Query, Solver
from subreach.solver.stages.chain import SolvedChain
from subreach.solver.submodel.automaton import ROOT, Semantics, branches_of, choices_of
from subreach.solver.submodel.qualitative import can_reach

from .expressions import Intervals, intervals_of, of_plain_term
from .filters import Members, attaining, joined
from .precision import Demand, Precision
from .views import GivenValuation, GraphView

_SIGNIFICANT_GAP = 1.5  # a width of so many times the solver's error has another cause too


class Operator(NamedTuple):
    """An operator of the formula, with the objective that solves its measure."""

    prop: Property
    objective: StagedObjective
    inner: Mapping[Expr, "Operator"]  # by placeholder

    @classmethod
    def of(
        cls, model: ModelDefinition, prop: Property, semantics: Semantics, solver: Solver, *, is_inner: bool
    ) -> "Operator":
        # Asked for a mean, an objective gives each of its starts a value. Otherwise it gives only the root one.
        is_by_state = is_inner or prop.filter is not None
        alone = replace(prop, parts=(), filter=Filter("avg", None) if is_by_state else None)
        objective = OBJECTIVES[type(prop.measure)](model, alone, semantics, solver)
        inner = {variable: cls.of(model, part, semantics, solver, is_inner=True) for variable, part in prop.inner}
        return cls(prop, objective, inner)


class Setting:
    """What the operators share in one round. Arrays are by state of the graph, which begins with the root."""

    def __init__(self, model: ModelDefinition, explored: ExploredStates, asked: Query) -> None:
        self.model = model
        self.explored = explored
        self.graph = explored.graph
        self.asked = asked  # of the whole formula
        self._terms: dict[tuple[Expr, ...], Values] = {}

    @cached_property
    def order(self) -> Indices:
        return interruptible(self.graph.order)

    @cached_property
    def originals(self) -> Indices:
        """The model's state for each. The uniform policy of a CTMDP adds a copy of a state for each choice it draws."""
        originals = np.arange(self.graph.states)
        if self.model.policy and self.model.policy.drawn:
            automaton = self.graph.automaton
            drawing = np.flatnonzero(automaton.kind == INSTANT)[1:]  # without the root
            branches, counts = branches_of(automaton, choices_of(automaton, drawing)[0])
            originals[automaton.target[branches]] = np.repeat(drawing, counts)
        return originals

    def _everywhere(self, numbers: tuple[Expr, ...]) -> Values:
        if numbers not in self._terms:
            self._terms[numbers] = interruptible(lambda: self.explored.valuation.of_expressions(self.graph, *numbers))
        return self._terms[numbers]

    def _only_in(self, states: Indices, numbers: tuple[Expr, ...]) -> Values:
        rows = np.zeros((len(numbers), self.graph.states))
        rows[:, states] = interruptible(lambda: self.explored.valuation.in_states(self.graph.keys[states], *numbers))
        return rows

    def of_terms(self, terms: Mapping[Expr, Expr], only_in: Indices | None) -> dict[Expr, Intervals]:
        """Evaluates plain terms, which are given and returned under their variables. Outside `only_in` they get 0."""
        if not terms:
            return {}
        numbers = tuple(map(as_number, terms.values()))
        rows = self._everywhere(numbers) if only_in is None else self._only_in(only_in, numbers)
        return {variable: of_plain_term(row, variable.type) for variable, row in zip(terms, rows, strict=True)}


class _Run(NamedTuple):
    """The solve of an operator with one value for each of its conditions in each state."""

    values: Intervals
    error: Values  # the solver's share of each width
    levels: Intervals | None  # of a probability: 0, 1 or in between, as the graph alone shows it
    solved: SolvedChain | None  # of the outermost operator, for its scheduler


class OperatorBounds:
    """What is known of one operator. `update` brings it up to date, and `narrow` makes the next update finer."""

    def __init__(self, operator: Operator, setting: Setting, *, is_inner: bool) -> None:
        self.prop = operator.prop
        self._objective = operator.objective
        self._setting = setting
        self._is_inner = is_inner
        self._inner = {
            variable: OperatorBounds(inner, setting, is_inner=True) for variable, inner in operator.inner.items()
        }
        self._precision = Precision(self.prop, setting.asked, has_choices=setting.model.has_choices)
        self._expressions: dict[Expr, Intervals] = {}  # those of the measure
        self._belongs: Intervals | None = None  # the truth of the filter's condition, unless that is "init"
        self._run: _Run | None = None
        self._is_due = True  # whether it has yet to be solved as finely as is asked now

    def _bounds_on(self, expr: Expr, results: Mapping[Expr, Intervals], only_in: Indices | None) -> Intervals:
        above, terms = split(expr, self.prop)
        bounds = intervals_of(above, {**results, **self._setting.of_terms(terms, only_in)}, self._setting.graph.states)
        is_state = ~self.mask_of(np.array([ROOT]))
        return Intervals(*np.where(is_state, bounds, 0.0))  # no condition holds in the root

    @property
    def _inputs(self) -> list[Intervals]:
        """All that a solve depends on, apart from its precision."""
        return [bounds for bounds in (self._belongs, *self._expressions.values()) if bounds]

    def update(self) -> None:
        """Solves again where a precision has become finer, or a condition is better known, from the inside out."""
        poll()
        for inner in self._inner.values():
            inner.update()
        results = {variable: inner.result() for variable, inner in self._inner.items()}
        before = self._inputs
        filter_ = self.prop.filter
        if filter_ and filter_.states:
            self._belongs = self._bounds_on(filter_.states, results, only_in=None)
        # A value is needed only in the states of its filter, and may well have a fault in others.
        only_in = None if self.prop.measure.needs_runs else self._states_asked()
        self._expressions = {expr: self._bounds_on(expr, results, only_in) for expr in self.prop.measure.expressions}
        if self._is_due or not all(map(np.array_equal, before, self._inputs)):
            self._run = None  # its memory is free for the next
            self._run = self._solve() if self.prop.measure.needs_runs else self._state_value()
            self._is_due = False

    @property
    def members(self) -> Members:
        """The states of its filter, or else those that its value is asked of."""
        filter_ = self.prop.filter
        setting = self._setting
        if filter_ is None:
            return Members.exactly(np.arange(ROOT + 1, setting.graph.states) if self._is_inner else np.array([ROOT]))
        belongs = self._belongs
        if belongs is None:
            members = Members.exactly(setting.graph.initial_states)
        else:
            states = setting.order[1:][belongs.high[setting.order[1:]] > 0]  # without the root
            members = Members(states, belongs.low[states] > 0)
        members.require_enough_for(filter_.function)
        return members

    def _states_asked(self) -> Indices:
        """Those whose values its result is made of. That of `print` is also made of the initial ones."""
        return self._starts() if self.prop.filter_function == "print" else self.members.states

    def _starts(self) -> Indices:
        """The states among which the root of its graph chooses. They include the initial ones, so there are some."""
        initial = self._setting.graph.initial_states
        if self.prop.filter is None and not self._is_inner:
            return initial
        return np.union1d(self.members.states, initial)

    def _state_value(self) -> _Run:
        [values] = (self._expressions[expr] for expr in self.prop.measure.expressions)
        if not self._inner and (values.width[self.members.states] == np.inf).any():
            raise InputError("the expression in the filter is not a number in some state")
        return _Run(values, error=np.zeros(len(values.low)), levels=None, solved=None)

    def _view(self, *, open_counts: bool) -> ExploredStates:
        """The graph in which each condition of the measure is true, or else false, wherever it is open."""
        setting = self._setting
        measure = self.prop.measure
        states = setting.graph.states
        given: dict[Expr, Values] = {TRUE: np.ones(states), FALSE: np.zeros(states)}  # if the measure has no such ends
        for expr in measure.expressions:
            given[expr] = self._expressions[expr].high if open_counts else self._expressions[expr].low
        graph = GraphView(
            setting.graph,
            setting.order,
            ends_in=given[measure.runs_end_in] > 0,
            continues_in=given[measure.runs_continue_in] > 0,
            starts=self._starts(),
        )
        return replace(setting.explored, graph=graph, valuation=GivenValuation(setting.explored.valuation, given))

    def _solve_view(self, view: ExploredStates) -> _Run:
        """Solves both sub-models. Only the starts get bounds, or the root; the other states keep the limits."""
        prop = self.prop
        objective = self._objective
        states = view.graph.states
        known = objective.starts(view.graph).states
        known = known[view.graph.kind[known] != UNEXPLORED]
        levels = None
        if prop.is_qualitative or (prop.is_probability and (prop.threshold is None or prop.lists_states)):
            levels = Intervals.everywhere(0.0, 1.0, states)
            least, most = interruptible(lambda: objective.qualitative_values(view))
            levels.low[known] = least[known]
            levels.high[known] = most[known]
        values = Intervals.everywhere(*objective.limits, states)
        error = np.zeros(states)
        if prop.is_qualitative and self._is_inner:
            return _Run(values, error, levels, solved=None)
        solved = objective.stages(view).solve_once(self._precision.query)
        low, high = solved.values
        values.low[known] = low[known, LOWER]
        values.high[known] = high[known, UPPER]
        error[known] = np.maximum(*(Intervals(low[known, lane], high[known, lane]).width for lane in (LOWER, UPPER)))
        return _Run(values, error, levels, None if self._is_inner else solved)

    @property
    def _open_states(self) -> Mask:
        """Those in which a condition of the measure is open."""
        is_open = np.zeros(self._setting.graph.states, bool)
        for expr in self.prop.measure.expressions:
            is_open |= self._expressions[expr].is_open
        return is_open

    def _solve(self) -> _Run:
        view = self._view(open_counts=False)
        without = self._solve_view(view)
        open_states = self._open_states
        if not open_states.any():
            return without
        trend = self._objective.trend
        if trend is None:
            may_differ = interruptible(lambda: can_reach(view.graph.automaton, open_states, by_some_choice=True))
            without.values.low[may_differ], without.values.high[may_differ] = self._objective.limits
            return without
        with_them = self._solve_view(self._view(open_counts=True))
        lower, upper = (without, with_them) if trend == "rises" else (with_them, without)
        return _Run(
            Intervals(lower.values.low, upper.values.high),
            error=np.maximum(lower.error, upper.error),
            levels=Intervals(lower.levels.low, upper.levels.high) if lower.levels and upper.levels else None,
            solved=lower.solved if self.prop.direction == "max" else upper.solved,
        )

    @property
    def run(self) -> _Run:
        assert self._run
        return self._run

    @property
    def values(self) -> Intervals:
        """Bounds on its measure. A probability is exactly 0 or 1 where the graph shows that."""
        values, _, levels, _ = self.run
        if levels is None:
            return values
        return Intervals(np.where(levels.low == 1, 1.0, values.low), np.where(levels.high == 0, 0.0, values.high))

    @property
    def unfiltered(self) -> Intervals:
        """Its result in each state before any filter: the truth of its threshold, or else its measure."""
        threshold = self.prop.threshold
        if threshold is None:
            return self.values
        levels = self.run.levels
        return (levels if levels and self.prop.is_qualitative else self.values).passing(threshold)

    def result(self) -> Intervals:
        """What its placeholder stands for in each state."""
        function = self.prop.filter_function
        if function in ARG_FILTERS:
            result = attaining(ARG_FILTERS[function], self.unfiltered, self.members)
        elif function:
            result = Intervals.everywhere(*joined(function, self.unfiltered, self.members), self._setting.graph.states)
        else:
            result = self.unfiltered
        return result.at(self._setting.originals)

    @property
    def undecided(self) -> int:
        """The most states in which one condition, of its own or further inside, is open."""
        own = [self._open_states] if self.prop.measure.needs_runs else []
        if self._belongs:
            own.append(self._belongs.is_open)
        if self.prop.threshold and (self._is_inner or not self.prop.measure.needs_runs):
            own.append(self.unfiltered.is_open[self.members.states])
        inner = (operator.undecided for operator in self._inner.values())
        return max([*(int(mask.sum()) for mask in own), *inner], default=0)

    def mask_of(self, states: Indices) -> Mask:
        mask = np.zeros(self._setting.graph.states, bool)
        mask[states] = True
        return mask

    def to_decide(self, states: Mask) -> Demand:
        return Demand.to_decide(states, self._setting.asked.relative_precision)

    def _narrow_inner(self, expr: Expr, bounds: Intervals, demand: Demand) -> bool:
        """Passes a demand on one of its expressions, which has these bounds, to the operators in it."""
        states = demand.states & bounds.is_open
        if not states.any():
            return False
        states = self.mask_of(self._setting.originals[states])
        nodes = set(walk([expr]))
        compared = set(walk(node for node in nodes if node.op in COMPARISONS))
        changes = [
            inner._narrow_result(self.to_decide(states) if variable in compared else demand._replace(states=states))
            for variable, inner in self._inner.items()
            if variable in nodes
        ]
        return any(changes)

    def _narrow_result(self, demand: Demand) -> bool:
        states = demand.states & self.result().is_open
        if not states.any():
            return False
        if self.prop.filter:
            states = self.mask_of(self.members.states)
        is_compared = self.prop.threshold or self.prop.filter_function in ARG_FILTERS
        return self.narrow(self.to_decide(states) if is_compared else demand._replace(states=states))

    def narrow(self, demand: Demand) -> bool:
        """Tightens whatever keeps its result open in these states, or its filter. False if nothing can be."""
        prop = self.prop
        everywhere = self.to_decide(np.ones_like(demand.states))
        demand = demand._replace(states=demand.states & self.unfiltered.is_open)
        values = self.values
        error = self.run.error
        changes = []
        if prop.filter and prop.filter.states and self._belongs:
            changes.append(self._narrow_inner(prop.filter.states, self._belongs, everywhere))
        if not prop.measure.needs_runs:
            changes += [self._narrow_inner(expr, bounds, demand) for expr, bounds in self._expressions.items()]
            return any(changes)
        has_a_gap = prop.is_qualitative | (values.width > _SIGNIFICANT_GAP * error)
        if (demand.states & has_a_gap).any():
            changes += [self._narrow_inner(expr, bounds, everywhere) for expr, bounds in self._expressions.items()]
        is_finer = not prop.is_qualitative and self._precision.tighten(values, error, demand)
        self._is_due = self._is_due or is_finer
        return is_finer or any(changes)
