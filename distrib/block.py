"""The worker that solves one block of a sub-model: the explored states in a range of keys.

A block makes its rows from its keys alone, so a lost one is simply made again. It also keeps a copy of the instant
states that its own lead to, and a step then needs a single exchange. States are numbered by key, so all copies of a
state have the same rows and make the same choices, bit for bit.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subreach.explore.abstraction.abstraction import Abstraction
from subreach.explore.graph import SLICE, Graph
from subreach.explore.graph_order import order_from_the_root
from subreach.model.generator.keys import ranks_among
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.layout import Field
from subreach.model.rows import ABSORBING, INSTANT, TIMED, UNEXPLORED, Rows
from subreach.runtime.arrays import Indices, Keys, Mask, Values, spans
from subreach.runtime.cancellation import cancelled_by, poll
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.threads import ThreadGroup
from subreach.solver.algorithms import selection
from subreach.solver.interface import Query, Solution
from subreach.solver.solved import SolvedSubModel
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.automaton import ROOT, Automaton, Semantics
from subreach.solver.submodel.matrix import SubModel
from subreach.solver.submodel.node_layout import LayoutOptions

from .halo import Halo, HaloOperator, Peers, largest_among

_TRANSITIONS_PER_STATE = 8  # a guess, which only decides when a long horizon is given up
_SCANNED_AT_ONCE = 4 * SLICE  # states, between two polls
ROOT_POSITION = -1  # stands for the root among the positions of a block's keys


class SharedProblem(NamedTuple):
    """What all blocks need to know of the sub-model."""

    initial: Keys
    last_keys: Keys  # of each block but the last
    fringe: Keys  # sorted
    explored: int  # how many states all blocks have together
    counters: tuple[Field, ...]  # by which all blocks order their nodes alike
    maximise: bool
    semantics: Semantics
    decides_on_entry: bool  # a CTMDP under early semantics
    time_bound: float
    abstraction: Abstraction | None
    memory_limit: float | None


class Decisions(NamedTuple):
    """The entries of a policy."""

    state: Indices  # a position among the block's keys, or ROOT_POSITION
    until: Values
    rank: Indices


class BlockTraits(NamedTuple):
    """What a block has found out about its part of the sub-model."""

    borders_on_fringe: bool
    can_stall: bool  # whether the minimum counts on staying on an instant cycle that has a way out


class BlockHits(NamedTuple):
    """The fringe states that runs reach from one block, in terms that add up over the blocks."""

    position: Indices  # in the whole fringe
    probability: Values
    weighted_time: Values  # the probability times the mean time of the hit


def _is_among(ordered: Keys, keys: Keys) -> Mask:
    """Tells for each of `keys` whether the sorted keys `ordered` hold it."""
    if not len(ordered):
        return np.zeros(len(keys), bool)
    nearest = np.minimum(ranks_among(ordered, keys), len(ordered) - 1)
    found: Mask = (ordered[nearest] == keys).all(axis=1)
    return found


def _self_loops(keys: Keys) -> Rows:
    """Makes the rows of ghosts: timed states that lead only to themselves."""
    one_each = np.arange(len(keys) + 1)
    return Rows(
        keys=keys,
        kind=np.full(len(keys), TIMED, np.int8),
        choice_start=one_each,
        action=np.zeros(len(keys), np.int32),
        branch_start=one_each,
        target=keys,
        weight=np.ones(len(keys)),
    )


def _numbered_by_key(graph: Graph) -> tuple[Automaton, Keys]:
    """Renumbers the states in the order of their keys, and returns the automaton and those keys.

    It works in place, so `graph` is unusable afterwards.
    """
    graph.close()
    order = graph.order()
    automaton = graph.automaton
    new_number = np.empty_like(order)
    new_number[order] = np.arange(len(order))
    for first in range(0, len(automaton.target), SLICE):
        targets = automaton.target[first : first + SLICE]
        targets[:] = new_number[targets]
    renumbered = automaton._replace(kind=automaton.kind[order], first=automaton.first[order], end=automaton.end[order])
    return renumbered, graph.keys[order]


class Block:
    """One block's part of a solve. All blocks get each call at the same time: first `load`, then `solve`."""

    peers: Peers  # is set by whoever hosts the block

    def __init__(self, generator: NextStateGenerator) -> None:
        self._generator = generator

    def _explore(self, problem: SharedProblem, own_keys: Keys) -> tuple[Automaton, Keys, Keys]:
        """Makes the rows of the block's own states, and of those states of other blocks that they lead to.

        An instant or absorbing state of another block is copied, and any other becomes a ghost. Returns the automaton,
        the key of each of its states, and the keys of the ghosts.
        """
        graph = Graph(self._generator, problem.initial)
        graph.expand_all(own_keys)
        if problem.decides_on_entry:  # the root reads its successors within the step
            graph.expand_all(problem.initial[~_is_among(problem.fringe, problem.initial)])
        ghosts = [own_keys[:0]]
        first = ROOT + 1
        while first < graph.states:  # the copies may add more states
            poll()
            end = min(graph.states, first + _SCANNED_AT_ONCE)
            unexplored = graph.keys[first:end][graph.kind[first:end] == UNEXPLORED]
            of_others = unexplored[~_is_among(problem.fringe, unexplored)]
            is_copied = np.isin(self._generator.expand(of_others).kind, (INSTANT, ABSORBING))
            graph.expand(of_others[is_copied])
            ghosts.append(of_others[~is_copied])
            graph.add(_self_loops(ghosts[-1]))
            first = end
        automaton, keys = _numbered_by_key(graph)
        return automaton, keys, np.concatenate(ghosts)

    def _states(self, keys: Keys) -> Indices:
        """Gives the numbers that these keys have in this block."""
        return ranks_among(self._keys[1:], keys) + 1  # the root comes first, and has no key

    def _nodes_by_block(self, keys_by_block: Mapping[int, Keys]) -> dict[int, Indices]:
        node_of_state = self._mapping.node_of_state
        return {
            block: node_of_state[self._states(keys)].astype(np.int64)
            for block, keys in keys_by_block.items()
            if len(keys)
        }

    def _connect(self, problem: SharedProblem, ghosts: Keys) -> Halo:
        """Tells each other block which of its states are ghosts here, and learns the same from it."""
        others = [block for block in range(self.peers.count) if block != self.peers.number]
        sorted_ghosts = self._keys[np.sort(self._states(ghosts))]
        owner = ranks_among(problem.last_keys, sorted_ghosts)
        wanted_here = {block: sorted_ghosts[owner == block] for block in others}
        wanted_there = self.peers.exchange(wanted_here, others)
        return Halo(
            self.peers,
            ghosts=self._nodes_by_block(wanted_here),
            shared=self._nodes_by_block(wanted_there),
            after_instant=problem.decides_on_entry,
            is_first=self.peers.number == 0,
        )

    def load(self, problem: SharedProblem, own_keys: Keys) -> BlockTraits:
        """Makes this block's part of the sub-model from the keys of its states, and connects it to the other parts."""
        for name in ("_submodel", "_mapping", "_solved", "_keys"):  # the last round's memory goes first
            vars(self).pop(name, None)
        self._problem = problem
        self._monitor = RunMonitor(time_limit=None, memory_limit=problem.memory_limit, progress=None)
        self._monitor.beside_ray = True
        with cancelled_by(self._monitor):
            automaton, self._keys, ghosts = self._explore(problem, own_keys)
        abstraction = problem.abstraction
        fringe_values = abstraction.values(self._generator.frame, self._keys, automaton.kind) if abstraction else None
        order = order_from_the_root(self._keys, problem.counters)
        options = LayoutOptions(is_part=True, global_max=partial(largest_among, self.peers))
        self._submodel, self._mapping = assemble(
            automaton, order, problem.maximise, problem.semantics, problem.time_bound, fringe_values, options=options
        )
        if problem.time_bound <= 0:
            ghosts = ghosts[:0]  # without time, no timed transition is taken
        self._halo = self._connect(problem, ghosts)
        self._own_states = self._states(own_keys).astype(np.int32)
        borders_on_fringe = len(self._submodel.fringe_transitions.row) > 0
        return BlockTraits(borders_on_fringe, self._mapping.can_stall)

    @contextmanager
    def _open_operator(self, submodel: SubModel, query: Query) -> Iterator[HaloOperator]:
        with ThreadGroup(1, submodel.size) as group:
            yield HaloOperator(submodel, query, group, self._halo)

    def solve(self, query: Query) -> tuple[Solution, Decisions]:
        """Solves in step with the others. Returns the solution, without policies, and the decisions that achieve it."""
        whole_size = _TRANSITIONS_PER_STATE * self._problem.explored
        with cancelled_by(self._monitor):
            solution = selection.solve_part(self._submodel, query, self._open_operator, whole_size)
        self._solved = SolvedSubModel(self._submodel, self._mapping, query, solution, is_one_block=True)
        return replace(self._solved.solution, histories=None), self._decisions(optimistic=False)

    def _decisions(self, *, optimistic: bool) -> Decisions:
        """Lists what a policy of the last solve does in this block's own states. The first block adds the root."""
        policy = self._solved.policy(optimistic)
        states = self._own_states
        if self._halo.is_first:
            states = np.insert(states, 0, ROOT)
        counts = policy.start[states + 1] - policy.start[states]
        deciding = np.flatnonzero(counts)
        positions = deciding + ROOT_POSITION if self._halo.is_first else deciding
        entries = spans(policy.start[states[deciding]], counts[deciding])
        return Decisions(np.repeat(positions, counts[deciding]), policy.until[entries], policy.rank[entries])

    def optimistic_decisions(self) -> Decisions:
        return self._decisions(optimistic=True)

    def fringe_hits(self, off_policy_share: float) -> BlockHits:
        """Finds, in step with the others, where runs under the last solve's policy leave the explored states."""
        hits = self._solved.fringe_hits(off_policy_share, self._halo)
        position = ranks_among(self._problem.fringe, self._keys[hits.state])
        return BlockHits(position, hits.probability, weighted_time=hits.probability * hits.time)
