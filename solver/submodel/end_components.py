"""Removes the sets of instant states in which a scheduler can stay for ever.

Staying never reaches the goal. A minimiser stays, so the states are worth 0. A maximiser can move between them
in no time, so they merge into one state that has all their exits. After this every scheduler leaves the instant
states with probability 1, and their equations have a single solution.
"""

from dataclasses import dataclass

import numpy as np

from subreach.model.rows import ABSORBING
from subreach.runtime.arrays import Array, Indices, Mask, offsets
from subreach.runtime.jit import kernel

from .automaton import Automaton, branches_of, choices_of, with_choices
from .components import Components, strong_components


@kernel
def _drop_leaving_choices(automaton: Automaton, order: Indices, component: Indices, usable: Mask) -> bool:
    """Unmarks the choices that can leave their component, and takes out states that have no other."""
    _, first, end, branch_start, target, _ = automaton
    dropped, changed, backward = False, True, False
    while changed:
        changed, backward = False, not backward
        for i in range(len(order)):
            state = order[len(order) - 1 - i if backward else i]
            stays = False
            for choice in range(first[state], end[state]):
                for branch in range(branch_start[choice], branch_start[choice + 1]):
                    if usable[branch] and component[target[branch]] != component[state]:
                        usable[branch_start[choice] : branch_start[choice + 1]] = False
                        dropped = changed = True
                stays |= usable[branch_start[choice]]
            if not stays:
                component[state] = -1
    return dropped


@kernel
def _route(automaton: Automaton, usable: Mask, members: Indices, ranks: Indices) -> None:
    """Gives each member a choice that leads, with probability 1, to the only one that has its rank already."""
    _, first, end, branch_start, target, _ = automaton
    left, backward = len(members) - 1, False
    while left:
        backward = not backward
        for step in range(len(members)):
            i = len(members) - 1 - step if backward else step
            for choice in range(first[members[i]], end[members[i]]):
                for branch in range(branch_start[choice], branch_start[choice + 1]):
                    if ranks[i] < 0 and usable[branch] and ranks[np.searchsorted(members, target[branch])] >= 0:
                        ranks[i] = choice - first[members[i]]
                        left -= 1


@dataclass(frozen=True)
class EndComponents:
    automaton: Automaton
    usable: Mask  # per branch: its choice stays within the end component
    members: Indices  # by component, then by number; the first of each stands for it
    member_start: Indices
    exit_choice: Indices
    exit_owner: Indices
    exit_start: Indices

    @property
    def leaders(self) -> Array:
        return self.members[self.member_start[:-1]]

    def as_traps(self) -> tuple[Automaton, Array]:
        """For a minimum: the automaton, and the rank of a choice with which each member stays."""
        kind = self.automaton.kind.copy()
        kind[self.members] = ABSORBING
        choices, counts = choices_of(self.automaton, self.members)
        staying = np.where(self.usable[self.automaton.branch_start[choices]], choices, -1)
        ranks = np.maximum.reduceat(staying, offsets(counts)[:-1]) - self.automaton.first[self.members]
        return self.automaton._replace(kind=kind), ranks

    def merged(self) -> Automaton:
        """For a maximum: the leader has every exit, and the other members lead to it."""
        branches, widths = branches_of(self.automaton, self.exit_choice)
        leaders, base = self.leaders, len(self.automaton.branch_start) - 1
        result = with_choices(
            self.automaton,
            0,
            np.append(widths, np.ones(len(leaders), np.int64)),
            np.append(self.automaton.target[branches], leaders),
            np.append(self.automaton.weight.of(branches), np.ones(len(leaders))),
        )
        to_leader = base + len(widths) + np.repeat(np.arange(len(leaders)), np.diff(self.member_start))
        result.first[self.members], result.end[self.members] = to_leader, to_leader + 1
        result.first[leaders], result.end[leaders] = base + self.exit_start[:-1], base + self.exit_start[1:]
        result.kind[leaders[np.diff(self.exit_start) == 0]] = ABSORBING
        return result

    def staying_choices(self) -> Indices:
        choices = choices_of(self.automaton, self.members)[0]
        staying: Indices = choices[self.usable[self.automaton.branch_start[choices]]]
        return staying

    def route(self, component: int, exit_rank: int) -> tuple[Array, Array]:
        """The members of a component, and the ranks with which they take one of its exits."""
        members = self.members[self.member_start[component] : self.member_start[component + 1]]
        index = self.exit_start[component] + exit_rank
        owner = int(self.exit_owner[index])
        rank = int(self.exit_choice[index] - self.automaton.first[owner])
        ranks = np.where(members == owner, rank, -1).astype(np.int32)
        _route(self.automaton, self.usable, members, ranks)
        return members, ranks


def find_end_components(
    automaton: Automaton, components: Components, usable: Mask | None = None
) -> EndComponents | None:
    """With `usable`, from which `components` must then come, only those that keep to its branches."""
    if not components.cyclic:
        return None
    usable = np.ones(len(automaton.target), bool) if usable is None else usable.copy()
    while _drop_leaving_choices(automaton, components.order, components.component, usable):
        components = strong_components(automaton, usable)
    members = np.flatnonzero(components.component >= 0)
    if not len(members):
        return None
    members = members[np.argsort(components.component[members], kind="stable")]
    _, group, sizes = np.unique(components.component[members], return_inverse=True, return_counts=True)
    choices, counts = choices_of(automaton, members)
    leaves = ~usable[automaton.branch_start[choices]]
    exits = np.bincount(np.repeat(group, counts)[leaves], minlength=len(sizes))
    owners = np.repeat(members, counts)[leaves]
    return EndComponents(automaton, usable, members, offsets(sizes), choices[leaves], owners, offsets(exits))
