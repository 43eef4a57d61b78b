"""Evaluates a property's expressions and rewards in the explored states."""

from collections.abc import Callable

import numpy as np

from subreach.explore.graph import SLICE, Graph
from subreach.model.definition import ModelDefinition
from subreach.model.generator.evaluation import RewardEvaluator, state_function
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.language.expressions import Expr
from subreach.model.language.rewards import Reward
from subreach.model.rows import ABSORBING, INSTANT
from subreach.runtime.arrays import Keys, Values, spans
from subreach.runtime.cancellation import poll
from subreach.runtime.errors import InputError
from subreach.solver.stages.earnings import Earnings

from .cancelling_terms import CancellingTerms


class RewardValuation:
    """The numbers of one reward structure, by state or by choice of a graph."""

    def __init__(self, model: ModelDefinition, reward: Reward, generator: NextStateGenerator) -> None:
        self._model_name = model.name
        self._evaluator = RewardEvaluator(model, reward, generator)
        self._cancelling_terms = CancellingTerms(model, reward, generator)

    def of_waiting_states(self, graph: Graph) -> Values:
        """By state: the reward of each explored state in which time passes, and 0 elsewhere."""
        waiting = np.flatnonzero((graph.kind >= ABSORBING) & (graph.kind != INSTANT))
        values = np.zeros(graph.states)
        values[waiting] = self._evaluator.of_states(graph.keys[waiting])
        return values

    def of_deadlocks(self, graph: Graph) -> Values:
        """By state: what each deadlock earns per unit of time, and 0 elsewhere."""
        deadlocks = np.flatnonzero(graph.kind == ABSORBING)
        values = np.zeros(graph.states)
        values[deadlocks] = self._evaluator.while_waiting(graph.keys[deadlocks], graph.kind[deadlocks])
        return values

    def earnings(self, graph: Graph) -> Earnings:
        """By choice: what it earns per unit of time if it is timed, and else per firing."""
        automaton = graph.automaton
        choice_count = len(automaton.branch_start) - 1
        earnings = Earnings(np.zeros(choice_count), np.zeros(choice_count))
        moving = graph.moving_states
        for states in np.split(moving, range(SLICE, len(moving), SLICE)):
            poll()
            keys = graph.keys[states]
            kind = automaton.kind[states]
            counts = graph.choice_counts(states).astype(np.int64)
            with np.errstate(over="ignore", invalid="ignore"):
                net = self._evaluator.earnings(keys, kind, counts)
            if not np.isfinite(net).all():
                problem = "the rewards of a state sum to more than the largest double, 1.8e308"
                raise InputError(problem, self._model_name)
            choices = spans(automaton.first[states], counts)
            earnings.net[choices] = net
            earnings.cancelled[choices] = self._cancelling_terms.in_earnings(net, keys, kind, counts)
        return earnings


class Valuation:
    """Compiles each expression and reward once for a run. `model` is the one that `generator` explores."""

    def __init__(self, model: ModelDefinition, generator: NextStateGenerator) -> None:
        self._model = model
        self._generator = generator
        self._functions: dict[tuple[Expr, ...], Callable[[Keys], Values]] = {}
        self._rewards: dict[int, RewardValuation] = {}  # by identity, since hashing a reward hashes a whole network

    def of_expressions(self, graph: Graph, *expressions: Expr) -> Values:
        """Evaluates them in all states, as [expressions, states]. A condition gives 0 or 1, and the root gets 0."""
        return np.pad(self.in_states(graph.keys[1:], *expressions), ((0, 0), (1, 0)))

    def in_states(self, keys: Keys, *expressions: Expr) -> Values:
        """Evaluates them in these states alone, so that a fault in any other does not count."""
        if expressions not in self._functions:
            self._functions[expressions] = state_function(self._model, expressions)
        return self._functions[expressions](keys)

    def of_reward(self, reward: Reward) -> RewardValuation:
        if id(reward) not in self._rewards:
            self._rewards[id(reward)] = RewardValuation(self._model, reward, self._generator)
        return self._rewards[id(reward)]
