"""Turns what choices earn into branches of tiny weight, which lead to *sinks* of a huge worth.

The module `timed` shows that this keeps the value.
"""

import math

import numpy as np

from subreach.model.rows import INSTANT
from subreach.runtime.arrays import Mask, Values, offsets
from subreach.runtime.errors import UnsupportedError
from subreach.solver.submodel.automaton import ROOT, Automaton, choices_of, with_further_states
from subreach.solver.submodel.border import largest_of_all
from subreach.solver.submodel.weights import Weights, encoded, joined

from .explored import Explored
from .timed import TINY, Sinks

# Beyond these, a sink's branches underflow or its worth overflows.
_LONGEST_TIME = 1e100
_LARGEST_REWARD = 1e150
_SMALLEST_UNIT = 1e-150


def instant_choices(automaton: Automaton) -> Mask:
    """Tells for each choice whether it belongs to an instant state."""
    choices, _ = choices_of(automaton, np.flatnonzero(automaton.kind == INSTANT))
    is_instant = np.zeros(automaton.choices, bool)
    is_instant[choices] = True
    return is_instant


def _reward_unit(explored: Explored, amounts: Values, time: float) -> float:
    """Returns the most that one choice earns: in one firing, or in all of the time."""
    is_instant = instant_choices(explored.automaton)
    per_firing, per_time = largest_of_all(
        explored.border, amounts[is_instant].max(initial=0), amounts[~is_instant].max(initial=0)
    )
    unit = max(per_firing, per_time * time)
    if unit > _LARGEST_REWARD or (unit and time > _LONGEST_TIME):
        raise UnsupportedError(
            f"a cumulative reward has the limits {_LONGEST_TIME:g} on its time bound and {_LARGEST_REWARD:g} on what "
            "one state or transition earns; give the model larger units"
        )
    return max(unit, _SMALLEST_UNIT) if unit else 1.0


def _with_branches(automaton: Automaton, weight: Values, sink: int) -> Automaton:
    """Gives each choice whose `weight` is positive a last branch, to the sink."""
    gets_one = weight > 0
    positions = automaton.branch_start[1:][gets_one]
    old_branches = len(automaton.target)
    code, table = joined(automaton.weight, encoded(weight[gets_one]))
    return automaton._replace(
        branch_start=np.add(automaton.branch_start, offsets(gets_one.astype(np.int64))),
        target=np.insert(automaton.target, positions, sink),
        weight=Weights(np.insert(code[:old_branches], positions, code[old_branches:]), table),
    )


def with_sinks(explored: Explored, net: Values, doubt: Values, time: float) -> tuple[Explored, Sinks]:
    """Adds the sinks, and the branches for what each choice earns and for how far that may be off."""
    automaton = explored.automaton
    first = explored.states
    unit = _reward_unit(explored, np.abs(net) + doubt, time)
    sinks = Sinks(gain=first, loss=first + 1, doubt=first + 2, worth=unit / TINY)
    for sink, amount in ((sinks.gain, net), (sinks.loss, -net), (sinks.doubt, doubt)):
        if (amount > 0).any():
            # A weight that underflows must stay positive, or the graph would show a value of 0.
            weight = np.where(amount > 0, np.maximum(TINY * (amount / unit), math.ulp(0.0)), 0.0)
            automaton = _with_branches(automaton, weight, sink)
    count = len(sinks.states)
    explored = explored.with_states(with_further_states(automaton, count), owners=np.full(count, ROOT))
    return explored.waiting(np.arange(explored.states) >= first), sinks
