"""FringeBound: an upper bound on what each unexplored state is worth, at every time, from the network and the goal.

Relate a state s to a class (c, b) of the abstraction if s has the control c, and each distance of s is at least its
bound in b. Then the abstraction can match whatever s does, and stay related:

1. A goal has a distance of at most 0. So its class has a bound of at most 0, and is a goal too.
2. Each branch of a command that s can take has an outcome with its new control, whose gains and floors hold in s.
   Rounding the new bounds down to the grid keeps them valid.
3. The abstraction's events come at least as often as those of s, and at each one it may choose the outcome that s
   has, which may be none. It decides late, and knows all that a scheduler of the model knows.

So the maximum of the class bounds the value of s under every scheduler, for each time bound. A run that meets a
fault in an unexplored state, such as an update out of range, is taken to miss the goal.

The abstraction grows with the explored states, so that it never costs much more than they do. Whether it is used
depends on them alone, never on a clock, and so a resumed run goes on as the first would have.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subreach.explore.graph import Graph
from subreach.explore.keyset import KeySet
from subreach.model.definition import ModelDefinition
from subreach.model.language import expressions as ex
from subreach.model.language.network import Network
from subreach.model.language.properties import Property
from subreach.model.rows import INSTANT, UNEXPLORED, Rows
from subreach.runtime.arrays import Indices, Values
from subreach.solver.interface import Query
from subreach.solver.numerics import poisson
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.bellman_operator import threaded_operator
from subreach.solver.submodel.assembly import assemble_bounding_nodes
from subreach.solver.submodel.fringe import FringeValues
from subreach.solver.submodel.matrix import FRINGE_NODE, LOST_NODE, SubModel

from .boxes import Box, Effort, NoBoundError
from .classes import Blueprint, Grid
from .distance import distances_to
from .guide import FringeGuide, no_guide, nodes_of
from .progress import ProgressModel, progress_model

_LEAST_EXPLORED = 5_000  # a smaller run is over before the analysis would be
_LEAST_EFFORT, _EFFORT_AT_ONCE, _EXPLORED_PER_EFFORT = (
    16_000,
    256_000,
    6,
)  # an evaluation costs about as much as a state
_LEAST_DISTANCE = 3
_MOST_INITIAL_STATES = 256
_LEADS = (0, 3, 6)
_LEAST_STATES, _STATES_PER_EXPLORED = 30_000, 8
_MOST_RATE_RATIO, _MOST_JUMPS = 3.0, 1e6  # every step of a solve is as short as the fastest node makes it
_TIMES = 16
_CERTAIN = 0.999  # a bound that is this high with half the time left tells nothing
_RARE, _UNLIKELY = 0.01, 0.9  # what it must show for a CTMC, which is solved faster without choices
_WORTH_REFINING = 0.999
_SUMMED_RATES_ROUNDINGS = 64


@dataclass(frozen=True)
class Abstraction:
    submodel: SubModel
    guide: FringeGuide
    description: str

    def values(self, graph: Graph) -> FringeValues:
        states = np.flatnonzero(graph.kind == UNEXPLORED)
        return FringeValues(self.submodel, states, nodes_of(graph.generator.frame, self.guide, graph.keys, states))


def _in_steps(least: int, factor: int, most: int) -> int:
    """A budget that changes only now and then, so that what it has bought stays in use."""
    return _in_steps(least * factor, factor, most) if least * factor <= most else least


def _largest_exit_rate(rows: Rows) -> float:
    is_timed = np.repeat(rows.kind != INSTANT, np.diff(rows.choice_start))
    choice = np.repeat(np.arange(len(is_timed)), np.diff(rows.branch_start))
    return float(np.bincount(choice, rows.weight, len(is_timed))[is_timed].max(initial=0))


def _values_over_time(submodel: SubModel, query: Query, watched: Indices) -> Values | None:
    """[nodes, times], roughly. None as soon as one of the `watched` nodes is certain of the goal with time to spare."""
    table, done = np.empty((submodel.nodes, _TIMES)), 0.0
    with threaded_operator(submodel, query) as operator:
        values = operator.at_time_bound()
        for column in range(_TIMES):
            end = submodel.rate * query.time_bound * (column + 1) / _TIMES
            while True:
                now = operator.apply(values, 0, BellmanSettings(Mode.OPTIMISE))[:, 0]
                if 2 * column < _TIMES and now[watched].max(initial=0) > _CERTAIN:
                    return None
                if done >= end:
                    break
                jumps = min(end - done, max(done, 64.0))
                operator.apply(values, poisson.enough_steps(jumps, 1e-6), BellmanSettings(Mode.OPTIMISE, mean=jumps))
                values[...], done = operator.vectors.average, end if jumps == end - done else done + jumps
            table[:, column] = now
    return table


class FringeBound:
    """`distances` must be compiled into the graph's generator."""

    def __init__(self, model: ModelDefinition, prop: Property, enabled: bool = True) -> None:
        self._model, self._prop = model, prop
        applies = enabled and isinstance(model.source, Network) and prop.time_bound > 0
        self.distances: Sequence[ex.Expr] = (
            distances_to(prop.goal) if applies and len(model.initial) <= _MOST_INITIAL_STATES else ()
        )
        self.no_guide = no_guide(model.layout.words)
        self._built: dict[Grid, tuple[Abstraction, float] | None] = {}
        self._analysis: tuple[ProgressModel, Blueprint, int] | None = None
        self._effort_tried = 0

    def _analysed(self, effort: int) -> tuple[ProgressModel, Blueprint, int] | None:
        if self._analysis is None and effort > self._effort_tried:
            self._analysis, self._effort_tried = self._analyse(Effort(effort)), effort
        return self._analysis

    def _analyse(self, effort: Effort) -> tuple[ProgressModel, Blueprint, int] | None:
        """With the depth that the grid should have."""
        layout, network = self._model.layout, self._model.source
        assert isinstance(network, Network)
        columns = {ex.var(v): layout.column(v, self._model.initial).tolist() for v in layout.variables}
        initial = [
            Box({v: (int(column[i]),) * 2 for v, column in columns.items()}, effort)
            for i in range(len(self._model.initial))
        ]
        try:
            farthest = max(min(state.range(distance)[1] for distance in self.distances) for state in initial)
            if farthest < _LEAST_DISTANCE:
                return None
            on_the_way = ex.all_of([ex.negation(self._prop.goal), self._prop.safe])
            progress = progress_model(network, self.distances, on_the_way, initial, effort)
        except (NoBoundError, RecursionError, OverflowError):
            return None
        depth = min(farthest + farthest // 8 + 8, max(distance.high for distance in self.distances))
        return progress, Blueprint(progress), depth

    def _guide(self, progress: ProgressModel, grid: Grid, node_of_class: Indices) -> FringeGuide:
        layout, kept = self._model.layout, [variable.value for variable in progress.kept]
        columns = dict(zip((variable.name for variable in kept), zip(*progress.controls, strict=True), strict=True))
        controls = KeySet(layout.words)
        controls.add(layout.pack(columns, len(progress.controls)))
        sign = 1.0 if self._prop.maximises else -1.0
        return self.no_guide._replace(
            controls=controls.index,
            control_mask=layout.mask_of(kept),
            grid=grid,
            node_of_class=node_of_class,
            sign=sign,
        )

    def _build(
        self, progress: ProgressModel, blueprint: Blueprint, grid: Grid, graph: Graph, query: Query
    ) -> tuple[Abstraction, float] | None:
        """With its bound on the model's value; None if it tells too little to be worth its cost."""
        submodel, node_of = assemble_bounding_nodes(blueprint.automaton(grid))
        submodel = replace(submodel, roundings=submodel.roundings + _SUMMED_RATES_ROUNDINGS)
        guide = self._guide(progress, grid, node_of[blueprint.class_states(grid)])
        initial = nodes_of(graph.generator.frame, guide, graph.keys, graph.initial_states)
        initial = initial[initial > FRINGE_NODE] if guide.sign < 0 else initial[initial != LOST_NODE]
        table = _values_over_time(submodel, query, initial)
        if table is None:
            return None
        value = float(table[initial, -1].max(initial=0))
        if self._model.type == "ctmc" and value > (_RARE if submodel.has_choices else _UNLIKELY):
            return None
        kept = ", ".join(variable.value.name for variable in progress.kept)
        description = f"bounded by the distance to the goal{f' and by {kept}' if kept else ''}"
        return Abstraction(submodel, guide._replace(bound=table, promise=table.mean(axis=1)), description), value

    def abstraction(self, graph: Graph, query: Query, at_once: bool) -> Abstraction | None:
        """The one for this graph, or None for the bounds 0 and 1. `at_once` also gives a small graph one."""
        if not (self.distances and graph.fringe and (at_once or graph.explored >= _LEAST_EXPLORED)):
            return None
        analysis = self._analysed(
            _in_steps(_EFFORT_AT_ONCE if at_once else _LEAST_EFFORT, 4, graph.explored // _EXPLORED_PER_EFFORT)
        )
        if analysis is None:
            return None
        progress, blueprint, depth = analysis
        sample = graph.arrays.history[: graph.explored : max(1, graph.explored // _LEAST_EXPLORED)]
        rate = _largest_exit_rate(graph.generator.expand(graph.keys[sample]))
        if blueprint.largest_rate * query.time_bound > (
            _MOST_JUMPS if blueprint.largest_rate <= _MOST_RATE_RATIO * rate else 1000
        ):
            return None
        states = _in_steps(_LEAST_STATES, 2, _STATES_PER_EXPLORED * graph.explored)
        best: tuple[Abstraction, float] | None = None
        for lead in _LEADS if len(self.distances) > 1 else _LEADS[:1]:
            grid = Grid(len(self.distances), min(depth, max(1, states // blueprint.slots)), lead)
            if lead and grid.points * blueprint.slots > states:
                break
            if grid not in self._built:
                self._built[grid] = self._build(progress, blueprint, grid, graph, query)
            built = self._built[grid]
            if built is None or (best and built[1] > _WORTH_REFINING * best[1]):
                break
            best = built
        return best[0] if best else None
