"""A policy by keys, in which form those of several parts can be put together."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from subreach.explore.graph import Graph
from subreach.explore.keyset import KeyIndex, KeySet
from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.arrays import Array, Indices, Keys, Values, spans
from subreach.runtime.peers import Peers
from subreach.solver.schedulers.policy import Policy, policy_from_entries
from subreach.solver.submodel.automaton import ROOT

from .bordering import SolvablePart


class Decisions(NamedTuple):
    """The entries of a policy. Every state with a choice has some, and they rise in time."""

    keys: Keys
    until: Values
    rank: Indices
    start: int  # the rank of the initial state that it picks, or -1


def own_decisions(part: SolvablePart, policy: Policy, time_bound: float) -> Decisions:
    """Lists what a policy does in the part's own states. Where it is silent, the first choice is written out."""
    graph = part.graph
    own = np.flatnonzero(part.is_own)
    deciding = own[graph.choice_counts(own) > 1]
    counts = np.diff(policy.start)[deciding]
    entries = spans(policy.start[deciding], counts)
    silent = deciding[counts == 0]
    picks_a_start = policy.start[ROOT + 1] > policy.start[ROOT]
    return Decisions(
        keys=graph.keys[np.append(np.repeat(deciding, counts), silent)],
        until=np.append(policy.until[entries], np.full(len(silent), time_bound)),
        rank=np.append(policy.rank[entries], np.zeros(len(silent), np.int32)),
        start=int(policy.rank[policy.start[ROOT]]) if picks_a_start else -1,
    )


def joined_decisions(by_part: Iterable[Decisions]) -> Decisions:
    keys, until, rank, starts = zip(*by_part, strict=True)
    return Decisions(np.concatenate(keys), np.concatenate(until), np.concatenate(rank), start=starts[0])


def decisions_of_all(peers: Peers, own: Decisions) -> Decisions:
    """Gives every part the decisions of all."""
    rows: Array = np.column_stack([own.keys, own.until.view(np.int64), own.rank])
    rows = peers.combined(rows, lambda first, second: np.concatenate([first, second]))
    [start] = peers.of_the_first(np.array([own.start]))
    return Decisions(rows[:, :-2], rows[:, -2].view(float), rows[:, -1], int(start))


def as_index_and_policy(decisions: Decisions) -> tuple[KeyIndex, Policy]:
    """Gives the decisions in the form in which simulated runs follow them."""
    known = KeySet(decisions.keys.shape[1])
    states = known.number(decisions.keys)
    return known.index, policy_from_entries(len(known), states, decisions.until, decisions.rank)


def as_graph_and_policy(decisions: Decisions, generator: NextStateGenerator, initial: Keys) -> tuple[Graph, Policy]:
    """Gives the decisions as those of a graph in which only the states with a choice are explored."""
    graph = Graph(generator, initial, is_auxiliary=True)
    graph.expand_all(KeySet(generator.words).add(decisions.keys))
    states = np.append(graph.numbers_of(decisions.keys), ROOT)
    until = np.append(decisions.until, 0.0)
    rank = np.append(decisions.rank, max(decisions.start, 0))
    return graph, policy_from_entries(graph.states, states, until, rank)
