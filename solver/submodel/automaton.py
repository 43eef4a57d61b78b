"""The explored part of a model as the solver receives it, and how a CTMDP becomes a Markov automaton."""

from typing import Literal, NamedTuple

import numpy as np

from subreach.model.rows import ABSORBING, CONTROLLED, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.arrays import Array, Indices, Values, offsets, spans
from subreach.runtime.errors import InputError

from .weights import Weights, encoded, joined

Semantics = Literal["early", "late"]
ROOT = 0  # not a state of the model: an instant choice among its initial states
RATE_OVERFLOW = "the rates of a state sum to more than the largest double, 1.8e308"


class Automaton(NamedTuple):
    """State s has the choices first[s] to end[s] - 1. They count only if its kind is TIMED or above."""

    kind: Array  # int8[states]
    first: Indices  # int32[states]
    end: Indices  # int32[states]
    branch_start: Indices  # int64[choices + 1]
    target: Indices  # int32[branches]
    weight: Weights  # per branch: rates, or in an instant state proportional to probabilities


def with_choices(
    automaton: Automaton, added_states: int, counts: Indices, target: Indices, weight: Values
) -> Automaton:
    """A copy with further choices of `counts` branches each, and room for further states."""
    per_state = (np.append(array, np.zeros(added_states, array.dtype)) for array in automaton[:3])
    return Automaton._make(
        (
            *per_state,
            np.append(automaton.branch_start, automaton.branch_start[-1] + np.cumsum(counts)),
            np.append(automaton.target, target.astype(np.int32)),
            joined(automaton.weight, encoded(weight)),
        )
    )


def choices_of(automaton: Automaton, states: Indices) -> tuple[Array, Array]:
    """The choices of these states in order, and how many each state has."""
    counts = automaton.end[states] - automaton.first[states]
    return spans(automaton.first[states], counts), counts


def branches_of(automaton: Automaton, choices: Indices) -> tuple[Array, Array]:
    counts = automaton.branch_start[choices + 1] - automaton.branch_start[choices]
    return spans(automaton.branch_start[choices], counts), counts


def without_time(automaton: Automaton) -> Automaton:
    """What can happen in no time: a state that waits is never left."""
    waits = np.isin(automaton.kind, (TIMED, CONTROLLED))
    return automaton._replace(kind=np.where(waits, np.int8(ABSORBING), automaton.kind))


def with_fringe_as(automaton: Automaton, kind: int) -> Automaton:
    return automaton._replace(kind=np.where(automaton.kind == UNEXPLORED, np.int8(kind), automaton.kind))


def _assign(automaton: Automaton, states: Indices, kind: int, first: Indices, counts: Indices | int) -> None:
    automaton.kind[states], automaton.first[states], automaton.end[states] = kind, first, first + counts


def _early(automaton: Automaton, states: Indices) -> tuple[Automaton, Array]:
    """The state picks one new timed state per action, and must then wait there."""
    choices, counts = choices_of(automaton, states)
    waiting = len(automaton.kind) + np.arange(len(choices))
    lowered = with_choices(automaton, len(waiting), np.ones(len(waiting), np.int64), waiting, np.ones(len(waiting)))
    _assign(lowered, states, INSTANT, len(automaton.branch_start) - 1 + offsets(counts)[:-1], counts)
    _assign(lowered, waiting, TIMED, choices, 1)
    return lowered, np.repeat(states, counts)


def _late(automaton: Automaton, states: Indices) -> tuple[Automaton, Array]:
    """The state waits at its largest exit rate L. A new instant state then picks the action, and returns with
    the rate left over. So v' = L (max_a P_a v - v) = max_a Q_a v, which is the late scheduler's equation."""
    choices, counts = choices_of(automaton, states)
    branches, widths = branches_of(automaton, choices)
    rates, ends = automaton.weight.of(branches), offsets(widths)
    with np.errstate(over="ignore"):
        exit_rate = np.add.reduceat(rates, ends[:-1])
    if np.isinf(exit_rate).any():
        raise InputError(RATE_OVERFLOW)
    largest = np.maximum.reduceat(exit_rate, offsets(counts)[:-1])
    clock = np.repeat(largest, counts)
    target = np.insert(automaton.target[branches], ends[1:], np.repeat(states, counts))
    weight = np.insert(rates, ends[1:], clock - exit_rate)  # not yet divided by L, which could underflow
    deciding = len(automaton.kind) + np.arange(len(states))
    lowered = with_choices(
        automaton,
        len(states),
        np.append(widths + 1, np.ones(len(states), np.int64)),
        np.append(target, deciding),
        np.append(weight, largest),
    )
    base = len(automaton.branch_start) - 1
    _assign(lowered, deciding, INSTANT, base + offsets(counts)[:-1], counts)
    _assign(lowered, states, TIMED, base + len(choices) + np.arange(len(states)), 1)
    return lowered, states


def without_controlled_states(automaton: Automaton, semantics: Semantics) -> tuple[Automaton, Array]:
    """The equivalent Markov automaton, and for each added state the one that it belongs to."""
    states = np.flatnonzero(automaton.kind == CONTROLLED)
    if not len(states):
        return automaton, states
    return _early(automaton, states) if semantics == "early" else _late(automaton, states)
