"""The worker that owns one part of the states: it explores them, writes them to a store, and solves them.

All blocks of a team get each call at the same time, and settle among themselves what it takes. What they send back
does not grow with their states, unless a scheduler is asked for or they cannot see the store.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subreach.explore.abstraction.abstraction import Abstraction
from subreach.explore.graph_order import counters_of
from subreach.explore.objectives.interface import ExploredStates, Objective
from subreach.explore.objectives.valuation import Valuation
from subreach.explore.parts.bordering import made_solvable
from subreach.explore.parts.cut import HASH_BITS, Cut, hashes_of, owners_of
from subreach.explore.parts.decisions import Decisions, as_index_and_policy, decisions_of_all, own_decisions
from subreach.explore.parts.likeliest_first import LikeliestFirst
from subreach.explore.parts.part import Counts, Part, sent_to
from subreach.explore.parts.search import Search
from subreach.explore.parts.simulated import SimulatedSearch
from subreach.explore.simulation.sampling import SamplingTask
from subreach.model.definition import ModelDefinition
from subreach.model.generator.compiler import Composition
from subreach.model.generator.keys import indices_by_partition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.layout import Field
from subreach.runtime.arrays import Keys, Values
from subreach.runtime.peers import Peers
from subreach.solver.interface import Bounds, Query, Solution
from subreach.storage.manifest import Part as File

from .table_writer import Destination, TableWriter, Written

_SEARCH_SECONDS = 1.0  # after which the coordinator hears of a search


class Question(NamedTuple):
    """What the blocks of a check will be asked to solve."""

    objective: Objective
    model: ModelDefinition  # the one that the generator explores


class Holdings(NamedTuple):
    """How much one block has."""

    counts: Counts
    branches: int
    unsaved: int  # explored states that are not in the store yet


class BlockSolution(NamedTuple):
    solution: Solution  # the bounds alone, on which all blocks agree
    can_stall: bool
    uses_fringe_bound: bool


class Block:
    """Its methods are the tasks that a team is given."""

    peers: Peers  # is set by whoever hosts the block

    def __init__(self, generator: NextStateGenerator) -> None:
        self._generator = generator
        self._writer = TableWriter(generator)
        self._no_keys: Keys = np.zeros((0, generator.words), np.int64)
        self._part: Part | None = None
        self._saved_until = 0  # in the order of the part's graph
        # Explored states that are not in any part, since they have just been given to this block or taken from it.
        self._loose_saved = [self._no_keys]
        self._loose_unsaved = [self._no_keys]

    @property
    def part(self) -> Part:
        assert self._part, "the states must be cut first"
        return self._part

    # Getting states

    def begin(self, initial: Keys, question: Question | None) -> None:
        """Makes the block a member of a new team. It keeps the states that it has. A build has no question."""
        self._forget_the_solve()
        self._initial = initial
        self._question = question
        if question:
            model = copy(question.model)
            source = self._generator.program.source
            if not isinstance(source, Composition):
                model.source = source  # the coordinator's may be in a store that is out of sight
            self._valuation = Valuation(model, self._generator)

    def take(self, saved: Keys, unsaved: Keys) -> None:
        """Takes explored states, whoever will own them."""
        self._loose_saved.append(saved)
        self._loose_unsaved.append(unsaved)

    def read(self, store: Destination, files: Sequence[File]) -> bool:
        """Takes the states in these files. Returns False if it cannot see them."""
        from subreach.storage.tables import read_keys

        if not self._writer.can_reach(store):
            return False
        self._loose_saved += [read_keys(store.location, file, self._generator.words).copy() for file in files]
        return True

    def _own_keys(self, since: int = 0) -> Keys:
        return self._part.graph.keys[self._part.own_explored(since)] if self._part else self._no_keys

    def sample(self, share: float) -> Keys:
        """Gives about this share of its explored states. Which ones does not depend on who holds them."""
        held = (self._own_keys(), *self._loose_saved, *self._loose_unsaved)
        return np.concatenate([keys[hashes_of(keys) < share * 2**HASH_BITS] for keys in held])

    def cut(self, cut: Cut) -> Holdings:
        """Sends all explored states to their new owners, and makes a new part of those that come here."""
        self._forget_the_solve()
        own = self._own_keys()
        saved_count = len(own) - len(self._own_keys(self._saved_until))
        self.take(own[:saved_count], own[saved_count:])
        self._part = None
        saved, unsaved = (self._sent_to_owners(cut, loose) for loose in (self._loose_saved, self._loose_unsaved))
        part = Part(self._generator, self._initial, cut, self.peers, keeps_rows=self._question is not None)
        part.hand_on()
        part.explore(saved)
        self._saved_until = part.graph.explored
        part.explore(unsaved)
        part.hand_on()
        self._part = part
        return self.holdings()

    def _sent_to_owners(self, cut: Cut, loose: list[Keys]) -> Keys:
        keys = np.concatenate(loose)
        del loose[1:]
        return sent_to(self.peers, owners_of(cut, keys), keys)

    def holdings(self) -> Holdings:
        part = self.part
        unsaved = len(part.own_explored(self._saved_until)) if self._saved_until else part.counts.explored
        return Holdings(part.counts, len(part.graph.automaton.target), unsaved)

    # Exploring

    def begin_likeliest_first(self, search: LikeliestFirst, off_policy_share: float | None) -> None:
        """Starts from where runs leave the explored states under the last solution, or else from the initial states."""
        search = copy(search)
        if off_policy_share is None:
            keys = self._initial if self.peers.number == 0 else self._no_keys
            probability: Values = np.ones(len(keys))
            time: Values = np.zeros(len(keys))
        else:
            states, probability, time = self._solved.fringe_hits(off_policy_share)
            keys = self._solvable.graph.keys[states]
            time = time / (self._solved.query.time_bound or 1.0)
        self._forget_the_solve()
        search.add_hits(self.part, keys, probability, time)
        self._likeliest_first = search

    def search(self, breadth_first: Search | None) -> tuple[bool, Holdings]:
        """Searches for a moment, in this order or else as it has begun. Tells whether the search has ended."""
        self._forget_the_solve()
        search = copy(breadth_first) if breadth_first else self._likeliest_first
        has_ended = search.go_on(self.part, _SEARCH_SECONDS)
        if has_ended:
            vars(self).pop("_likeliest_first", None)
        return has_ended, self.holdings()

    def begin_simulating(self, follows_the_solution: bool) -> int:
        """Prepares for runs that follow the optimistic policy, or none. Returns the initial state it picks, or -1."""
        decisions = decisions_of_all(self.peers, self.decisions(optimistic=True)) if follows_the_solution else None
        self._forget_the_solve()
        self._simulated = SimulatedSearch(as_index_and_policy(decisions) if decisions else None)
        return decisions.start if decisions else -1

    def simulate(self, sampling: SamplingTask, runs: range) -> tuple[int, int]:
        """Returns how many unexplored states of its own the sampling has found so far, and its runs cut short."""
        return self._simulated.simulate(self.part, sampling, runs)

    def explore_what_was_found(self) -> Holdings:
        self._simulated.explore(self.part)
        return self.holdings()

    # Storing

    def _unsaved_keys(self, positions: range) -> Keys:
        """Gives the keys at these positions among its unsaved states."""
        states = self.part.own_explored(self._saved_until)[positions.start : positions.stop]
        return self.part.graph.keys[states]

    def write_rows(self, store: Destination, name: str, positions: range, first_in_order: int) -> Written | None:
        """Writes some of its unsaved states with their rows, as a run does. The first unsaved has this `order`."""
        keys = self._unsaved_keys(positions)
        order = first_in_order + positions.start + np.arange(len(keys))
        return self._writer.write(store, name, keys, order) if len(keys) else None

    def write_keys(self, store: Destination, name: str, positions: range, _first_in_order: int) -> Written | None:
        """Writes their keys alone, as an unfinished build does."""
        keys = self._unsaved_keys(positions)
        return self._writer.write_keys(store, name, keys) if len(keys) else None

    def note_saved(self) -> Holdings:
        self._saved_until = self.part.graph.explored
        return self.holdings()

    def sort_into_partitions(self, partitions: int) -> None:
        """Gives up its part for some of the store's partitions: those with its own number, modulo the team's size."""
        keys = self._own_keys()
        self._part = None
        writer = np.empty(len(keys), np.uint16)
        for partition, positions in enumerate(indices_by_partition(keys, partitions)):
            writer[positions] = partition % self.peers.count
        keys = sent_to(self.peers, writer, keys)
        self._partitions = [keys[positions] for positions in indices_by_partition(keys, partitions)]

    def write_partition(self, store: Destination, name: str, partition: int) -> Written | None:
        """Writes one table of a finished build, if there is a partition of that number."""
        if partition >= len(self._partitions):
            return None
        return self._writer.write(store, name, self._partitions[partition], order=None)

    # Solving

    def _forget_the_solve(self) -> None:
        """Lets the memory of the last round go."""
        for name in ("_solvable", "_submodels", "_solved"):
            vars(self).pop(name, None)

    def counters(self) -> tuple[Field, ...]:
        return counters_of(self.part.graph)

    def assemble(self, counters: tuple[Field, ...], abstraction: Abstraction | None, narrowest_aim: float) -> bool:
        """Makes its part of the two sub-models, and tells whether an unexplored state matters to it."""
        assert self._question
        objective = self._question.objective
        self._forget_the_solve()
        after_instant = objective.model.type == "ctmdp" and objective.semantics == "early"
        self._solvable = made_solvable(self.part, counters, after_instant=after_instant)
        if not self.peers.total(self.part.counts.fringe)[0]:
            self._part = None  # no round will follow
        is_last_use = True  # that graph is only a copy
        explored = ExploredStates(self._solvable.graph, self._valuation, abstraction, is_last_use, narrowest_aim)
        self._submodels = objective.assemble(explored)
        return self._submodels.can_explore

    def solve(self, query: Query) -> BlockSolution:
        assert self._question
        vars(self).pop("_solved", None)
        solved = self._submodels.solve(query)
        self._solved = solved
        bounds = replace(solved.solution, histories=None, hits=None, by_node=None)
        return BlockSolution(bounds, solved.can_stall, self._question.objective.uses_fringe_bound(solved))

    def curve(self, query: Query) -> Sequence[Bounds]:
        return self._solved.curve(query)

    def decisions(self, *, optimistic: bool = False) -> Decisions:
        """Lists what a policy of the last solve does in this block's own states."""
        return own_decisions(self._solvable, self._solved.policy(optimistic), self._solved.query.time_bound)
