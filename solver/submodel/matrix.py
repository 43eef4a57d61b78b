"""The lower and the upper sub-model, as one matrix laid out for Bellman steps.

They differ only in the value of the fringe, which is therefore a single node. The nodes are the goal, the fringe,
the timed states and then the instant ones, each after all that it depends on. Probability that is lost for good
has no node. Rows are numbered like the timed nodes, and go on with the choices of the instant ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from subreach.runtime.arrays import Indices, Values

from .border import Border
from .bundles import WIDTH, Bundles, bundled
from .compressed_rows import Matrix
from .hollow import HollowMatrix, filled_in

LOST_NODE = -1  # in place of the node of a state that is worth 0
GOAL_NODE = 0
FRINGE_NODE = 1
FIRST_TIMED = 2
ROUNDING_UNIT = 2.0**-53


class FringeTransitions(NamedTuple):
    """The branches into the fringe, by the state that they really lead to."""

    row: Indices  # uint32[branches], rising
    state: Indices  # int32[branches]
    weight: Values  # [branches], as in the matrix


class InstantLayer(NamedTuple):
    """The instant nodes `begin` to `end - 1`. They depend only on earlier nodes and, if cyclic, on each other."""

    begin: int
    end: int
    is_cyclic: bool
    height: int  # the most layers that lie between this one and the timed nodes


def layers_to_bundle(layers: tuple[InstantLayer, ...], first_node: int) -> list[tuple[int, int]]:
    """Returns where each layer from this node on begins and ends, if it has no cycle and is wide enough."""
    wide = (layer for layer in layers if layer.end - layer.begin >= WIDTH)
    return [(layer.begin, layer.end) for layer in wide if layer.begin >= first_node and not layer.is_cyclic]


@dataclass(frozen=True)
class SubModel:
    """The matrix, and what a solver must know about it."""

    rows: Matrix | HollowMatrix
    fringe_transitions: FringeTransitions
    maximise: bool
    rate: float  # the largest exit rate of an explored state, or 0
    root: int  # the instant node that picks the initial state
    instant_layers: tuple[InstantLayer, ...]  # in the order in which they are evaluated
    lanes: int  # 2, or 1 if nothing is unexplored and the two sub-models are the same
    roundings: int  # the most that one jump and the instant states after it add to a value, eliminated ones included
    exact: float | None  # the value, if the graph alone shows that it is 0 or 1
    bounding_timed: int = 0  # so many of the first timed nodes stand for unexplored states: see `fringe`
    bounding_instant: int = 0  # and so many of the first instant nodes
    minimising_instant: int = 0  # the first of those, which take the smaller probability; the others take the larger
    border: Border | None = None  # by node, if this is one part of a sub-model

    @cached_property
    def matrix(self) -> Matrix:
        """All rows, in the plain form."""
        return filled_in(self.rows) if isinstance(self.rows, HollowMatrix) else self.rows

    @property
    def beside_bundles(self) -> Matrix:
        """The same, except that the timed rows which `bundles` has may be empty. It never costs memory."""
        return self.rows.rest if isinstance(self.rows, HollowMatrix) else self.rows

    @cached_property
    def bundles(self) -> Bundles:
        """The rows that Bellman steps take eight at a time."""
        if isinstance(self.rows, HollowMatrix):
            return self.rows.bundles
        layers = layers_to_bundle(self.instant_layers, first_node=self.first_instant + self.bounding_instant)
        return bundled(self.rows, [(FIRST_TIMED, self.first_instant), *layers])

    @property
    def first_timed_state(self) -> int:
        return FIRST_TIMED + self.bounding_timed

    @property
    def first_instant(self) -> int:
        return len(self.beside_bundles.exit_probability)

    @property
    def instant_nodes(self) -> int:
        return len(self.beside_bundles.choice_start) - 1

    @property
    def nodes(self) -> int:
        return self.first_instant + self.instant_nodes

    @property
    def size(self) -> int:
        """The work of one Bellman step."""
        branches = self.rows.branches if isinstance(self.rows, HollowMatrix) else len(self.rows.target)
        return branches + self.nodes

    @property
    def whole_size(self) -> int:
        """The same for all parts together."""
        return self.border.whole_size if self.border else self.size

    @property
    def has_choices(self) -> bool:
        if self.border:
            return self.border.has_choices
        choice_start = self.beside_bundles.choice_start
        return bool(choice_start[-1] - choice_start[0] > self.instant_nodes)

    @property
    def has_instant_cycles(self) -> bool:
        return any(layer.is_cyclic for layer in self.instant_layers)

    @property
    def instant_height(self) -> int:
        """The height of the highest layer of instant nodes."""
        return max(layer.height for layer in self.instant_layers)

    @property
    def chooses_only_its_start(self) -> bool:
        """Whether no run meets a choice after time 0, as in a chain with several initial states."""
        if self.border:
            return self.border.chooses_only_its_start
        return self.instant_nodes == 1 and not (self.matrix.target == self.root).any()

    def rounding_per_step(self, widest_sum: int = 0) -> float:
        """Returns a bound on the relative rounding error that one jump adds, the weights' own error included.

        All terms of a sum have one sign, so n of them are off by at most n units. `widest_sum` is for a solver
        that adds up more than rows.
        """
        return ROUNDING_UNIT * (self.roundings + widest_sum)
