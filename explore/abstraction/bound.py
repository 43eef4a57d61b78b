"""FringeBound: what each unexplored state is worth at every time, at most and at least, from the network and the goal.

`upper`, `lower` and `reward_terms` give the arguments. This module only decides which bounds are worth their cost. All
take the model to have no fault in an unexplored state, such as an update out of range.

The abstraction grows with the explored states, so that it never costs much more than they do. Whether it is used
depends on them alone, never on a clock, and so a resumed run goes on as the first would have.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from subreach.explore.graph import ExploredSet
from subreach.explore.keyset import KeyIndex, KeySet
from subreach.model.definition import ModelDefinition
from subreach.model.language import expressions as ex
from subreach.model.language.measures import RewardAt, RewardUpTo, Until
from subreach.model.language.network import Network
from subreach.model.language.properties import Property
from subreach.model.rows import INSTANT, Rows
from subreach.model.symmetry import Symmetry
from subreach.runtime.arrays import Indices
from subreach.runtime.errors import UnsupportedError
from subreach.solver.interface import Bounds, Query
from subreach.solver.submodel.bounding_nodes import bounding_nodes
from subreach.solver.submodel.matrix import FRINGE_NODE

from .abstraction import Abstraction
from .boxes import Box, Effort
from .classes import Blueprint
from .distance import distances_to
from .grid import Grid, Ladder
from .guide import NO_BASE, FringeGuide, no_guide, nodes_of
from .lower import LowerPlan, plan_lower_bound
from .progress import Control, ProgressModel, Start, Target, progress_model
from .ranges import ANALYSIS_FAILURES
from .reward_terms import MOST_VALUES, Terms, sum_over_terms, terms_of
from .rough_values import ACCURACY, RoughValues, Side, rough_values, side_of
from .upper import sum_over_distances, upper_blueprint

# When the network is analysed, and with how much effort.
_LEAST_EXPLORED = 5_000  # a smaller run is over before the analysis would be
_LEAST_EFFORT = 16_000
_EFFORT_AT_ONCE = 256_000  # for a run that cannot wait until it has explored more
_EXPLORED_PER_EFFORT = 6  # an evaluation costs about as much as a state
_LEAST_DISTANCE = 3  # of some initial state; a nearer goal leaves little to bound
_MOST_INITIAL_STATES = 256

# How large and how fast the abstraction may be.
_LEADS = (3, 6)  # of the grids that are tried in turn, after the one without a lead
_LEADS_BESIDE_A_LOWER_BOUND = (1, 3, 6)  # the gap then tells when a small one is enough
_LEAST_STATES = 30_000
_LEAST_STATES_BESIDE_A_LOWER_BOUND = 120_000  # they may save all further exploration
_STATES_PER_EXPLORED = 8
_MOST_JUMPS = 1e6  # within the time bound; every step of a solve is as short as the fastest node makes it
_MOST_RATE_RATIO = 3.0  # of the abstraction's rate to the model's
_MOST_JUMPS_IF_FASTER = 1000  # than that
_MOST_LOWER_WORK = 2e9  # states times jumps
_MOST_STEERED = 100_000  # states, by an abstraction that bounds nothing

# What its bounds on the model's value must show.
_CERTAIN = 0.999  # an upper bound that is this high with half the time left tells nothing
_RARE = 0.01  # the most for a CTMC if the abstraction adds choices, since a chain is solved faster without
_UNLIKELY = 0.9  # the most for a CTMC otherwise
_WORTH_REFINING = 0.999  # a finer grid must lower the bound to this share
_WORTH_NARROWING = 0.9  # or the gap to this one
_LEAST_LOWER = 0.1  # as a share of the upper bound
_LEAST_LOWER_OF_A_CHAIN = 0.9  # bounds from both sides always add choices
_LARGEST_SUM = 0.1


class Sides(Enum):
    """From which sides a run may bound its unexplored states."""

    NEITHER = auto()
    ABOVE = auto()
    BOTH = auto()  # for every scheduler
    BOTH_WITH_A_FALLBACK = auto()  # the lower bound may count on what the scheduler does
    SUM_OF_TERMS = auto()  # only the answer, of a reward


class _Upper(NamedTuple):
    """The upper abstraction on one grid."""

    side: Side
    guide: FringeGuide
    value: float  # roughly, its bound on the model's value
    is_certain: bool  # of the goal, with half the time to spare


class _Lower(NamedTuple):
    plan: LowerPlan
    side: Side
    values: RoughValues
    value: float  # roughly, its bound on the model's value


@dataclass(frozen=True)
class _Analysis:
    """What is known of the network before a grid is picked."""

    progress: ProgressModel
    starts: Sequence[Start]
    blueprint: Blueprint  # of the upper abstraction


def _in_steps(*, least: int, factor: int, most: int) -> int:
    """Returns `least`, times the highest power of `factor` that keeps it within `most`.

    Such a budget changes only now and then, so that what it has bought stays in use.
    """
    budget = least
    while budget * factor <= most:
        budget *= factor
    return budget


def _with_room_to_fall_back(distance: int) -> int:
    return distance + distance // 8 + 8


def _largest_exit_rate(rows: Rows) -> float:
    is_timed = np.repeat(rows.kind != INSTANT, np.diff(rows.choice_start))
    choice_of_branch = np.repeat(np.arange(len(is_timed)), np.diff(rows.branch_start))
    exit_rates = np.bincount(choice_of_branch, rows.weight, len(is_timed))
    return float(exit_rates[is_timed].max(initial=0))


def _is_too_fast(blueprint: Blueprint, graph: ExploredSet, time_bound: float) -> bool:
    """Tells whether the abstraction's rates would slow the solver down too much, by a sample of the model's."""
    model_rate = _largest_exit_rate(graph.generator.expand(graph.sample(_LEAST_EXPLORED)))
    keeps_pace = blueprint.largest_rate <= _MOST_RATE_RATIO * model_rate
    return blueprint.largest_rate * time_bound > (_MOST_JUMPS if keeps_pace else _MOST_JUMPS_IF_FASTER)


def _bases(controls: Sequence[Control], distances: int, plan: LowerPlan) -> Indices:
    """Returns the base of each image, as [controls, distances]."""
    numbers = {control: number for number, control in enumerate(controls)}
    bases = np.full((len(numbers), distances), NO_BASE, np.int32)
    for image in plan.images:
        bases[numbers[image.control], image.distance] = image.base
    return bases


class FringeBound:
    """Builds the abstractions of one run, and remembers them. `distances` must be compiled into its generator."""

    def __init__(self, model: ModelDefinition, prop: Property, sides: Sides, symmetry: Symmetry = ()) -> None:
        self._model = model
        self._prop = prop
        self._sides = sides
        self._symmetry = symmetry
        self.distances: Sequence[ex.Expr] = ()
        self._terms: Terms | None = None
        applies = sides is not Sides.NEITHER and isinstance(model.source, Network) and prop.time_bound > 0
        if applies and len(model.initial) <= _MOST_INITIAL_STATES:
            if isinstance(prop.measure, Until):
                self.distances = distances_to(prop.measure.goal)
            elif isinstance(prop.measure, RewardAt | RewardUpTo):
                self._terms = terms_of(prop.measure)
        self.no_guide = no_guide(model.layout.words)
        self._analysis: _Analysis | None = None
        self._effort_tried = 0
        self._lower: _Lower | None = None
        self._sum: Bounds | None = None
        self._uppers: dict[Grid, _Upper] = {}
        self._abstractions: dict[Grid, Abstraction | None] = {}

    def abstraction(self, graph: ExploredSet, query: Query, *, at_once: bool) -> Abstraction | None:
        """Returns the abstraction for this graph, or None for the bounds 0 and 1.

        A small graph gets one only with `at_once`.
        """
        is_due = at_once or graph.explored >= _LEAST_EXPLORED
        if not ((self.distances or self._terms) and graph.fringe and is_due):
            return None
        least_effort = _EFFORT_AT_ONCE if at_once else _LEAST_EFFORT
        effort = _in_steps(least=least_effort, factor=4, most=graph.explored // _EXPLORED_PER_EFFORT)
        if self._analysis is None and effort > self._effort_tried:
            (self._add_up_the_terms if self._terms else self._analyse)(effort, query)
            self._effort_tried = effort
        found = None if self._terms else self._with_nodes(graph, query)
        if found and not found.nodes and graph.explored > _MOST_STEERED:
            found = None
        if self._sum is None:
            return found
        return replace(found or Abstraction(self.no_guide), summed=self._sum)

    def _analyse(self, effort: int, query: Query) -> None:
        """Works out how fast the network nears its goal, and from that all that needs no grid."""
        self._analysis = self._analysis_within(effort, keeps_variables=True)
        self._lower = self._lower_bound(self._analysis, query) if self._analysis else None
        if len(self.distances) > 1 and not (self._lower and self._lower.value > _LARGEST_SUM):
            # The terms of a sum often need no control, which is much cheaper to analyse.
            analysis = self._analysis or self._analysis_within(_LEAST_EFFORT, keeps_variables=False)
            if analysis:
                most = sum_over_distances(analysis.progress, analysis.starts, query, most=_LARGEST_SUM)
                self._sum = None if most is None else Bounds(0.0, most)

    def _add_up_the_terms(self, limit: int, query: Query) -> None:
        """Works out how fast the counters of a reward move, and from that the bounds on the answer."""
        terms = self._terms
        measure = self._prop.measure
        assert terms
        assert isinstance(measure, RewardAt | RewardUpTo)
        effort = Effort(limit)
        depth = min(MOST_VALUES, max(distance.high for distance in terms.distances))
        target = Target(terms.distances, goal=ex.FALSE, safe=ex.TRUE, depth=depth)
        with suppress(*ANALYSIS_FAILURES, UnsupportedError):  # the solver refuses numbers that are too large
            self._analysis = self._analysis_of(target, self._initial_boxes(effort), effort, keeps_variables=True)
            self._sum = sum_over_terms(
                self._model, measure, terms, self._analysis.progress, self._analysis.starts, query
            )

    def _analysis_of(
        self, target: Target, initial: Sequence[Box], effort: Effort, *, keeps_variables: bool
    ) -> _Analysis:
        network = self._model.source
        assert isinstance(network, Network)
        progress = progress_model(network, target, initial, effort, keeps_variables=keeps_variables)
        return _Analysis(progress, [progress.start_in(state) for state in initial], upper_blueprint(progress))

    def _initial_boxes(self, effort: Effort) -> list[Box]:
        """Returns, for each initial state, the box that holds it alone."""
        layout = self._model.layout
        initial = self._model.initial
        columns = {ex.var(variable): layout.column(variable, initial).tolist() for variable in layout.variables}
        return [
            Box({variable: (int(column[state]), int(column[state])) for variable, column in columns.items()}, effort)
            for state in range(len(initial))
        ]

    def _analysis_within(self, limit: int, *, keeps_variables: bool) -> _Analysis | None:
        """Returns None if the analysis fails, or if the goal is close."""
        until = self._prop.measure
        assert isinstance(until, Until)
        effort = Effort(limit)
        initial = self._initial_boxes(effort)
        try:
            farthest = max(min(state.range(distance)[1] for distance in self.distances) for state in initial)
            if farthest < _LEAST_DISTANCE:
                return None
            depth = min(_with_room_to_fall_back(farthest), max(distance.high for distance in self.distances))
            target = Target(self.distances, until.goal, until.safe, depth)
            return self._analysis_of(target, initial, effort, keeps_variables=keeps_variables)
        except ANALYSIS_FAILURES:
            return None

    def _lower_bound(self, analysis: _Analysis, query: Query) -> _Lower | None:
        """Builds and solves the lower abstraction. Returns None if it leads nowhere or costs too much."""
        if self._sides is Sides.ABOVE:
            return None
        may_choose = self._sides is Sides.BOTH_WITH_A_FALLBACK
        try:
            plan = plan_lower_bound(
                analysis.progress, analysis.starts, query.time_bound, self._symmetry, may_choose=may_choose
            )
        except ANALYSIS_FAILURES:
            return None
        if plan is None:
            return None
        distances = np.array([start.distances[plan.distance] for start in analysis.starts])
        depth = min(_with_room_to_fall_back(int(distances.max()) + 8), self.distances[plan.distance].high)
        states = depth * plan.blueprint.slots
        jumps = plan.blueprint.largest_rate * query.time_bound
        is_small = 0 < states <= _LEAST_STATES_BESIDE_A_LOWER_BOUND
        if not is_small or jumps > _MOST_JUMPS or states * jumps > _MOST_LOWER_WORK:
            return None
        side = side_of(plan.blueprint, Ladder(depth))
        controls = np.array([start.control for start in analysis.starts])
        is_on_the_way = distances > 0
        watched = side.node_of_class[distances[is_on_the_way] - 1, controls[is_on_the_way]]
        values = rough_values(side.submodel, query, watched, enough=1 - ACCURACY)
        return _Lower(plan, side, values, values.largest(watched))

    def _with_nodes(self, graph: ExploredSet, query: Query) -> Abstraction | None:
        """Returns the abstraction on the best grid that this graph can afford."""
        analysis = self._analysis
        if analysis is None or _is_too_fast(analysis.blueprint, graph, query.time_bound):
            return None
        upper = self._on_the_best_grid(analysis, graph, query)
        grid = upper.guide.grid
        if grid not in self._abstractions:
            self._abstractions[grid] = self._joined(analysis.progress, upper)
        return self._abstractions[grid]

    def _on_the_best_grid(self, analysis: _Analysis, graph: ExploredSet, query: Query) -> _Upper:
        """Tries ever larger leads, for as long as the abstraction stays small enough and its bound falls."""
        most_states = _in_steps(least=_LEAST_STATES, factor=2, most=_STATES_PER_EXPLORED * graph.explored)
        slots = analysis.blueprint.slots
        depth = min(analysis.progress.target.depth, max(1, most_states // slots))
        best = self._upper_bound(analysis, Grid(len(self.distances), depth, lead=0), graph, query)
        lower = self._lower_beside(best)
        if len(self.distances) == 1 or not (lower or self._bounds_from_above(best)):
            return best
        if lower:
            most_states = max(most_states, _LEAST_STATES_BESIDE_A_LOWER_BOUND)
        for lead in _LEADS_BESIDE_A_LOWER_BOUND if lower else _LEADS:
            grid = Grid(len(self.distances), depth, lead)
            is_narrow = lower is not None and best.value - lower.value <= query.precision / 2
            if is_narrow or grid.points * slots > most_states:
                break
            upper = self._upper_bound(analysis, grid, graph, query)
            narrows = lower is not None and upper.value - lower.value <= _WORTH_NARROWING * (best.value - lower.value)
            if not (narrows or upper.value <= _WORTH_REFINING * best.value):
                break
            best = upper
        return best

    def _upper_bound(self, analysis: _Analysis, grid: Grid, graph: ExploredSet, query: Query) -> _Upper:
        """Builds and solves the upper abstraction on one grid, once."""
        if grid not in self._uppers:
            side = side_of(analysis.blueprint, grid)
            guide = self._guide(analysis.progress)._replace(grid=grid, node_of_class=side.node_of_class)
            initial = nodes_of(graph.generator.frame, guide, graph.initial, np.arange(len(graph.initial))).upper
            # A minimum does not start where the value may be 1, if it can help it.
            watched = initial if self._prop.maximises else initial[initial > FRINGE_NODE]
            values = rough_values(side.submodel, query, watched, enough=_CERTAIN)
            guide = guide._replace(upper=values.by_time, promise=values.promise)
            guide.upper[FRINGE_NODE] = 1.0  # a state without a class may be worth that, and so must be explored
            guide.promise[FRINGE_NODE] = 1.0
            self._uppers[grid] = _Upper(side, guide, values.largest(watched), is_certain=values.ended_early)
        return self._uppers[grid]

    def _bounds_from_above(self, upper: _Upper) -> bool:
        """Tells whether an upper bound is worth its cost by itself."""
        most_for_a_chain = _RARE if upper.side.submodel.has_choices else _UNLIKELY
        return not upper.is_certain and not (self._model.type == "ctmc" and upper.value > most_for_a_chain)

    def _lower_beside(self, upper: _Upper) -> _Lower | None:
        """Returns the lower bound, if it closes enough of the gap to be worth its cost."""
        least_share = _LEAST_LOWER_OF_A_CHAIN if self._model.type == "ctmc" else _LEAST_LOWER
        return self._lower if self._lower and self._lower.value > least_share * upper.value else None

    def _joined(self, progress: ProgressModel, upper: _Upper) -> Abstraction | None:
        """Puts together the sides that are worth their cost."""
        lower = self._lower_beside(upper)
        has_upper = self._bounds_from_above(upper) or (lower is not None and not upper.is_certain)
        guide = upper.guide if has_upper else upper.guide._replace(upper=np.ones((len(upper.guide.promise), 1)))
        if not (has_upper or lower):
            return Abstraction(guide) if self._prop.maximises and self._model.type != "ctmc" else None
        if lower:
            guide = self._with_lower_side(guide, progress, lower)
        return Abstraction(
            guide,
            nodes=bounding_nodes(lower.side.submodel if lower else None, upper.side.submodel if has_upper else None),
            kept=[variable.value.name for variable in progress.kept],
            fallback=lower.plan.fallback if lower else None,
        )

    def _with_lower_side(self, guide: FringeGuide, progress: ProgressModel, lower: _Lower) -> FringeGuide:
        """Adds the tables of the lower bound.

        The representative of an orbit may have a control that no run reaches, but whose mirror image one does. The
        fallback counts on its lower bound all the same. From above it gets the class of that mirror image, which has
        the same value and the same least distance, though perhaps another leader.
        """
        reached = set(progress.controls)
        base_of = {image.control: image.base for image in lower.plan.images if image.control not in reached}
        controls = [*progress.controls, *base_of]
        of_mirror_images = guide.node_of_class[guide.grid.points_without_lead()][:, list(base_of.values())]
        return guide._replace(
            controls=self._index_of(controls, progress.kept),
            node_of_class=np.ascontiguousarray(np.hstack([guide.node_of_class, of_mirror_images])),
            lower_base=_bases(controls, len(self.distances), lower.plan),
            lower_node_of_class=lower.side.node_of_class,
            lower=lower.values.by_time,
        )

    def _index_of(self, controls: Sequence[Control], kept: Sequence[ex.Expr]) -> KeyIndex:
        """Returns the index that finds the number of a control from the bits of the kept variables."""
        layout = self._model.layout
        columns = {
            variable.value.name: [control[position] for control in controls] for position, variable in enumerate(kept)
        }
        keys = KeySet(layout.words)
        keys.add(layout.pack(columns, len(controls)))
        return keys.index

    def _guide(self, progress: ProgressModel) -> FringeGuide:
        """Returns a guide that finds the control of a state, and nothing else yet."""
        return self.no_guide._replace(
            controls=self._index_of(progress.controls, progress.kept),
            control_mask=self._model.layout.mask_of(variable.value for variable in progress.kept),
            sign=1.0 if self._prop.maximises else -1.0,
        )
