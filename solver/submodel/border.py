"""Where one *part* of a sub-model meets the others, each of which is in a process of its own.

A part has the rows of its own states, and copies of those instant states of other parts that they lead to. A *ghost*
stands for any other explored state of another part. It is timed and has no branches, and in each step it gets the
value of the state that it stands for, straight from the owner. One exchange a step is therefore enough.

Every part runs the same solver. Whatever that decides, it decides from numbers that all parts have agreed on, so they
take the same steps, and together they compute what one process would. Three rules give a state and its copies the same
rows, and so the same choices bit for bit: states are numbered in the order of their keys; the parts find out together
which states are worth 0; and branches are not sorted by node.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subreach.model.layout import Field
from subreach.runtime.arrays import Indices, Mask, Values
from subreach.runtime.jit import kernel
from subreach.runtime.peers import Peers

_NONE = np.zeros(0, np.int64)


@kernel
def _gather(values: Values, nodes: Indices, message: Values) -> None:
    """Copies the nodes' lanes into a message. NumPy takes several times as long for it."""
    for lane in range(values.shape[1]):
        for i in range(len(nodes)):
            message[i, lane] = values[np.uint64(nodes[i]), lane]


@kernel
def _spread(message: Values, nodes: Indices, values: Values) -> None:
    for lane in range(values.shape[1]):
        for i in range(len(nodes)):
            values[np.uint64(nodes[i]), lane] = message[i, lane]


@dataclass(frozen=True)
class Border:
    """The ghosts of one part, and those of its own that others have ghosts of: first as states, and later as nodes."""

    peers: Peers
    ghosts: Mapping[int, Indices]  # by owner
    shared: Mapping[int, Indices]  # by part: what it has ghosts of, in the same order
    # Whether a CTMDP decides on entering a state. Ghosts then stand for instant nodes too, and are filled last.
    after_instant: bool
    counters: tuple[Field, ...]  # by which all parts order their nodes alike
    whole_size: int  # a guess at the work of one step in all parts, which does not depend on how they are cut
    as_found: Indices | None  # the part's states in the order in which they were found; None for nodes
    # Of all parts together, once they have nodes.
    has_choices: bool = True
    chooses_only_its_start: bool = False

    @cached_property
    def all_ghosts(self) -> Indices:
        return np.concatenate([_NONE, *self.ghosts.values()])

    @cached_property
    def _neighbours(self) -> list[int]:
        """They write to each other in every step, even with nothing to say, so that neither runs far ahead."""
        return sorted({*self.ghosts, *self.shared})

    def at_nodes(self, node_of_state: Indices, has_node: Mask) -> "Border":
        """Goes over from states to nodes. A ghost must have one exactly if its owner's state has."""

        def nodes(by_part: Mapping[int, Indices]) -> dict[int, Indices]:
            return {part: node_of_state[states[has_node[states]]].astype(np.int64) for part, states in by_part.items()}

        return replace(self, ghosts=nodes(self.ghosts), shared=nodes(self.shared), as_found=None)

    def pull(self, values: Values) -> None:
        """Gives each ghost the value that its owner has, in each lane."""
        outgoing = {}
        for part in self._neighbours:
            nodes = self.shared.get(part, _NONE)
            outgoing[part] = np.empty((len(nodes), values.shape[1]))
            _gather(values, nodes, outgoing[part])
        for owner, received in self.peers.exchange(outgoing, senders=self._neighbours).items():
            ghosts = self.ghosts.get(owner, _NONE)
            assert received.shape == (len(ghosts), values.shape[1]), "two parts disagree on their border"
            _spread(received, ghosts, values)

    def push(self, masses: Values) -> None:
        """Moves the probability that has reached each ghost to its owner."""
        outgoing = {part: masses[self.ghosts.get(part, _NONE)] for part in self._neighbours}
        self.clear(masses)
        for part, received in self.peers.exchange(outgoing, senders=self._neighbours).items():
            masses[self.shared.get(part, _NONE)] += received

    def clear(self, values: Values) -> None:
        """Sets the ghosts to 0."""
        values[self.all_ghosts] = 0.0


def largest_of_all(border: Border | None, *numbers: float) -> tuple[float, ...]:
    """Gives each number's maximum over all parts. Without a border, there is only one."""
    return border.peers.largest(*numbers) if border else tuple(map(float, numbers))


def holds_anywhere(border: Border | None, condition: bool | np.bool_) -> bool:
    """Tells whether a condition holds in some part."""
    return bool(largest_of_all(border, bool(condition))[0])
