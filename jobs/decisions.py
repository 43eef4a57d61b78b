"""Reads the scheduler out of a finished run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subreach.distrib.coordinator import LastSolve
from subreach.explore.graph import Graph
from subreach.model.definition import ModelDefinition
from subreach.model.language.expressions import Variable
from subreach.model.language.properties import Property
from subreach.model.language.property_data import formula_to_data
from subreach.model.rows import key_order
from subreach.runtime.arrays import Array, spans
from subreach.solver.objectives.objective import SolvedObjective
from subreach.solver.schedulers.policy import Policy, policy_from_entries
from subreach.solver.schedulers.scheduler import Scheduler, scheduler_table, values_of
from subreach.solver.solved import SolvedSubModel
from subreach.solver.submodel.automaton import ROOT


def _table(
    model: ModelDefinition,
    variables: Sequence[Variable],
    graph: Graph,
    states: Array,
    policy: Policy,
    time_bound: float,
) -> Any:
    """The rows of these states, in this order. Where the policy is silent, the first choice is written out."""
    import pyarrow as pa

    counts = np.diff(policy.start)[states]
    entries, silent = spans(policy.start[states], counts), np.flatnonzero(counts == 0)
    item = np.append(np.repeat(np.arange(len(states)), counts), silent)
    until = np.append(policy.until[entries], np.full(len(silent), time_bound))
    chosen = policy_from_entries(len(states), item, until, np.append(policy.rank[entries], np.zeros_like(silent)))
    actions = graph.actions(np.repeat(states, np.diff(chosen.start)), chosen.rank)
    names = pa.array(graph.generator.program.source.action_names, pa.string()).take(actions)
    return scheduler_table(model.layout, variables, graph.keys[states], chosen, names, time_bound)


def make_scheduler(
    model: ModelDefinition, variables: Sequence[Variable], prop: Property, semantics: str, last_solve: LastSolve
) -> Scheduler:
    graph, policy = last_solve.graph, last_solve.solved.policy(optimistic=False)
    states = np.arange(ROOT + 1, len(policy.start) - 1)
    states = states[graph.choice_counts(states) > 1]
    initial = graph.initial[policy.rank[policy.start[ROOT]] if policy.start[ROOT + 1] else 0]
    about = {
        "model": model.name,
        "fingerprint": model.fingerprint,
        "constants": {name: model.constants[name] for name in model.scope.constants.given},
        "property": formula_to_data(prop),
        "semantics": semantics,
        "identifying": [variable.name for variable in variables if not variable.derived],
        "initial": values_of(model.layout, initial),
        "bounds": [side if abs(side) < np.inf else str(side) for side in last_solve.answer],
        "reduced": last_solve.is_reduced and len(states) > 0,
    }
    return Scheduler(
        _table(model, variables, graph, states[key_order(graph.keys[states])], policy, prop.time_bound), about, model
    )


def busiest_decisions(
    model: ModelDefinition, variables: Sequence[Variable], last_solve: LastSolve, count: int
) -> list[dict[str, Any]]:
    """The states in which the scheduler decides most often, each with its expected visits and its time intervals."""
    assert isinstance(last_solve.solved, SolvedSubModel | SolvedObjective)
    states, visits = last_solve.solved.decision_visits()
    policy, time_bound = last_solve.solved.policy(optimistic=False), last_solve.solved.query.time_bound
    ranking = np.argsort(-visits, kind="stable")
    ranking = ranking[(visits[ranking] > 0) & (states[ranking] != ROOT)]
    changes = np.diff(policy.start)[states[ranking]] > 1
    shown = changes & (np.cumsum(changes) <= count // 3)  # these are the most telling
    shown |= np.cumsum(~shown) <= count - shown.sum()
    graph, result = last_solve.graph, []
    for i in ranking[shown]:
        columns = _table(model, variables, graph, states[i : i + 1], policy, time_bound).columns[-4:-1]
        intervals = list(zip(*(column.to_pylist() for column in columns), strict=True))
        result.append(
            {
                "state": model.layout.describe(graph.keys[states[i]], variables),
                "visits": visits[i],
                "intervals": intervals,
            }
        )
    return result
