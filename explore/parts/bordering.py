"""Makes a part ready to be solved: it gets the copies, the ghosts and the numbers that `submodel.border` asks for."""

from typing import NamedTuple

import numpy as np

from subreach.explore.graph import Graph
from subreach.model.layout import Field
from subreach.model.rows import ABSORBING, INSTANT, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Mask, enlarged
from subreach.solver.submodel.automaton import branches_of, choices_of
from subreach.solver.submodel.border import Border

from .part import Part, positions_by_owner

_WORK_PER_STATE = 8  # a guess, which only decides when a long horizon is given up


class SolvablePart(NamedTuple):
    graph: Graph  # with its border
    is_own: Mask  # by state of that graph


def _by_owner(part: Part, states: Indices) -> dict[int, Indices]:
    return {owner: states[positions] for owner, positions in positions_by_owner(part.owners[states]).items()}


def _asked_of_us(part: Part, wanted: dict[int, Indices]) -> dict[int, Indices]:
    """Names some states to their owners, and returns those that each other part has named here."""
    named = part.peers.scatter({owner: part.graph.keys[states] for owner, states in wanted.items()})
    return {asker: part.numbers_of(np.array(keys)) for asker, keys in named.items()}


def _ask_for_kinds(part: Part, states: Indices, kinds: Array) -> None:
    """Writes the kind that each of these states has in its owner's graph into `kinds`."""
    wanted = _by_owner(part, states)
    answers = {asker: part.graph.kind[asked] for asker, asked in _asked_of_us(part, wanted).items()}
    for owner, answer in part.peers.exchange(answers, senders=wanted).items():
        kinds[wanted[owner]] = answer


def _successors_of_instant_states(graph: Graph) -> Indices:
    automaton = graph.automaton
    choices, _ = choices_of(automaton, np.flatnonzero(automaton.kind == INSTANT))
    branches, _ = branches_of(automaton, choices)
    return automaton.target[branches]


def _copy_all_but_ghosts(part: Part, *, after_instant: bool) -> Indices:
    """Copies the rows of the states that cannot be ghosts. Returns all others that other parts have explored."""
    graph = part.graph
    kind_at_owner = np.zeros(0, np.int8)
    asked_until = 0
    while True:
        kind_at_owner = enlarged(kind_at_owner, asked_until, graph.states)
        kind_at_owner[asked_until:] = UNEXPLORED
        is_missing = (graph.kind == UNEXPLORED) & (part.owners != part.peers.number)
        missing = np.flatnonzero(is_missing)
        _ask_for_kinds(part, missing[missing >= asked_until], kind_at_owner)
        asked_until = len(is_missing)

        explored: Indices = missing[kind_at_owner[missing] != UNEXPLORED]
        is_copied = np.isin(kind_at_owner[explored], (INSTANT, ABSORBING))
        if after_instant:  # a ghost would get its value only after those states have read it
            is_copied |= np.isin(explored, _successors_of_instant_states(graph))
        [copies] = part.peers.total(int(is_copied.sum()))
        if not copies:
            return explored
        part.copy_rows(explored[is_copied])


def made_solvable(part: Part, counters: tuple[Field, ...], *, after_instant: bool) -> SolvablePart:
    """All parts call this together. If no state is left to explore, it uses the part up."""
    ghosts = _copy_all_but_ghosts(part, after_instant=after_instant)
    ghosts_by_owner = _by_owner(part, ghosts)
    shared = _asked_of_us(part, ghosts_by_owner)
    explored, fringe = part.peers.total(*part.counts)
    graph, number = part.graph.numbered_by_key(ghosts, is_last_use=not fringe)
    is_own = np.empty(len(number), bool)
    is_own[number] = part.owners == part.peers.number
    graph.border = Border(
        part.peers,
        # Both sides list them in the order of their keys, which is also about that of their nodes.
        ghosts={owner: np.sort(number[states]).astype(np.int64) for owner, states in ghosts_by_owner.items()},
        shared={asker: np.sort(number[states]).astype(np.int64) for asker, states in shared.items()},
        after_instant=after_instant,
        counters=counters,
        whole_size=_WORK_PER_STATE * explored,
        as_found=number,
    )
    return SolvablePart(graph, is_own)
