"""Turns the explored states into a SubModel, and remembers how its decisions map back to them."""

from dataclasses import replace

import numpy as np

from subreach.model.rows import ABSORBING, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Indices
from subreach.solver.schedulers.policy import FixedChoices, StateMapping

from .automaton import ROOT, Automaton, Semantics, without_time
from .border import Border, holds_anywhere
from .ctmdp import with_added_states, without_controlled_states
from .fringe import FringeValues
from .matrix import SubModel
from .node_layout import LayoutOptions, NodeLayout, lay_out
from .qualitative import prune
from .quotient import EndComponentQuotient, resolve_end_components

_SOLVED_ON_ITS_OWN = LayoutOptions()


def _without_states_worth_0(quotient: EndComponentQuotient, border: Border | None = None) -> EndComponentQuotient:
    pruned = prune(quotient.automaton, maximise=quotient.maximise, border=border)
    if np.array_equal(pruned.automaton.kind, quotient.automaton.kind):
        return quotient  # and the copy of the kinds can go
    return quotient.settled(pruned.automaton, FixedChoices(pruned.states, pruned.ranks))


def _keep_only_the_root(automaton: Automaton) -> None:
    """Makes all other states absorbing, in place. Every sub-model has a root, even if that is worth 0."""
    automaton.kind[:] = ABSORBING
    automaton.kind[ROOT] = INSTANT


def _border_by_node(border: Border, automaton: Automaton, layout: NodeLayout) -> Border:
    """Returns the border between the parts' nodes, with what the solver must know of all of them."""
    own = layout.submodel
    has_choices, chooses_later = border.peers.largest(own.has_choices, not own.chooses_only_its_start)
    by_node = border.at_nodes(layout.node_of, has_node=automaton.kind >= TIMED)
    return replace(by_node, has_choices=bool(has_choices), chooses_only_its_start=not chooses_later)


def assemble(
    automaton: Automaton,
    order: Indices,
    maximise: bool,
    semantics: Semantics,
    time_bound: float,
    values: FringeValues | None = None,
    *,
    options: LayoutOptions = _SOLVED_ON_ITS_OWN,
) -> tuple[SubModel, StateMapping]:
    """Returns the sub-model of time-bounded reachability, and the way back from its nodes to the states.

    `order` lists all states so that neighbours are close, as `explore.graph_order` does. Without `values`, an
    unexplored state is worth between 0 and 1.
    """
    states = len(automaton.kind)
    if values:
        automaton = values.without_hopeless_states(automaton)
    if time_bound == 0:
        automaton = without_time(automaton)
    quotient = resolve_end_components(automaton, maximise=maximise)
    if not options.keeps_all_nodes:
        quotient = _without_states_worth_0(quotient, options.border)
    automaton = quotient.automaton
    if automaton.kind[ROOT] == ABSORBING:  # the value is 0, by the fixed choices
        _keep_only_the_root(automaton)
    automaton, owners = without_controlled_states(automaton, semantics)
    if values and not (options.keeps_all_nodes or holds_anywhere(options.border, UNEXPLORED in automaton.kind)):
        values = None
    layout = lay_out(automaton, with_added_states(order, owners), values, options)
    submodel = layout.submodel
    mapping = StateMapping(
        states=states,
        state_of_node=layout.state_of_node,
        first_choice=submodel.beside_bundles.choice_start[:-1] - np.uint32(submodel.first_instant),
        rank_of_choice=layout.ranks,
        owner_of_added=owners,
        fixed=quotient.fixed,
        cycles=quotient.cycles,
        maximise=maximise,
        node_of_state=layout.node_of if options.keeps_all_nodes else np.zeros(0, np.int32),
    )
    border = None
    if options.border and submodel.exact is None:  # else each part has only the root, and knows the value
        border = _border_by_node(options.border, automaton, layout)
    return replace(submodel, maximise=maximise, border=border), mapping


def assemble_bounding_nodes(automaton: Automaton, *, maximise: bool) -> tuple[SubModel, Indices]:
    """Returns an abstraction under late semantics, and the node of each of its states, or LOST_NODE."""
    states = len(automaton.kind)
    automaton = _without_states_worth_0(resolve_end_components(automaton, maximise=maximise)).automaton
    automaton.kind[ROOT] = INSTANT
    automaton, owners = without_controlled_states(automaton, "late")
    order = with_added_states(np.arange(states, dtype=np.int32), owners)
    layout = lay_out(automaton, order, values=None, options=LayoutOptions(keeps_all_nodes=True, is_bounding=True))
    return replace(layout.submodel, maximise=maximise), layout.node_of[:states]
