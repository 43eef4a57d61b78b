"""The paths that a user is shown: a likely one for a check, a simulated one, and the way to a fault."""

import math
from itertools import chain, islice

import numpy as np

from subreach.explore.paths.misses import first_miss, is_out_of_reach
from subreach.explore.paths.search import MOST_STATES, CheapestPaths, Search
from subreach.explore.paths.steps import Path, path_along
from subreach.model.definition import ModelDefinition
from subreach.model.language import expressions as ex
from subreach.model.language.expressions import FALSE, TRUE, Expr
from subreach.model.language.measures import LongRun, RewardUntil, Until
from subreach.model.language.properties import Formula, Property
from subreach.model.rows import GOAL, UNEXPLORED
from subreach.runtime.arrays import Mask
from subreach.runtime.cancellation import Stop
from subreach.runtime.errors import InputError, ModelFaultError
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.wording import counted

from .conditions import goal_text, plain_operator
from .result import Result, record_of

_FURTHER_DEPTHS = 32  # of a dive that has met the goal, so that likelier paths with more steps can arrive too
_MISSES = {
    "deadlock": "a deadlock",
    "trap": "a state from which the goal is out of reach",
    "choice": "a state from which a scheduler can avoid the goal",
}


def _no_path(why: str) -> Path:
    return Path(f"no path: {why}")


def _none_found(search: Search) -> Path:
    if search.fault:
        return _no_path(f"the search has met a fault that the check did not need to explore: {search.fault}")
    if is_out_of_reach(search):
        return _no_path("none leads to the goal")
    return _no_path(f"none was found among {counted(search.graph.explored, 'state')}, though there may be one")


def _likely_way(search: Search, goal: Expr, *, in_no_time: bool) -> tuple[CheapestPaths, int | None]:
    """Searches for a goal state with a cheap path: until no fringe state has a cheaper one, or for one more round."""

    def cheapest() -> tuple[CheapestPaths, int | None]:
        paths = CheapestPaths(search.graph, search.instant_choices if in_no_time else None)
        return paths, paths.cheapest_of(search.graph.kind == GOAL)

    had_a_path = False
    for _ in search.rounds():
        if search.has_met_the_goal:
            paths, end = cheapest()
            is_cheapest = end == paths.cheapest_of(np.isin(search.graph.kind, (GOAL, UNEXPLORED)))
            if end is not None and (is_cheapest or had_a_path):
                return paths, end
            had_a_path = end is not None
    if not search.has_met_the_goal:
        depths = search.dive(goal)
        for _ in depths:
            if search.has_met_the_goal:
                break
        for _ in islice(depths, _FURTHER_DEPTHS):
            pass
    return cheapest()


def _path_to_goal(model: ModelDefinition, prop: Property, goal: Expr, safe: Expr) -> Path:
    if goal is FALSE:
        return _no_path("none leads to the goal")
    search = Search(model, goal, safe, MOST_STATES)
    paths, end = _likely_way(search, goal, in_no_time=prop.time_bound == 0 and prop.measure.window_start is None)
    if end is None:
        is_too_late = search.is_complete and search.has_met_the_goal
        return _no_path("none leads to the goal before time passes") if is_too_late else _none_found(search)
    way = paths.way_to(end)
    has_choice = (np.diff(search.generator.expand(way.keys[:-1]).choice_start) > 1).any()
    condition = ", if the choices are made as shown" if has_choice else ""
    description = f"a likely path to {goal_text(model, prop, goal)}{condition}"
    return path_along(description, model, search.generator, way)


def _path_that_misses(model: ModelDefinition, prop: Property, goal: Expr) -> Path:
    """A path that shows why a time or a reward until the goal is infinite."""
    search = Search(model, goal, TRUE, MOST_STATES)
    miss = first_miss(search, under_every_scheduler=model.has_choices and prop.direction == "min")
    if miss is None:
        return _no_path("none leads to the goal") if goal is FALSE else _none_found(search)
    way = CheapestPaths(search.graph, miss.usable).way_to(miss.state)
    description = f"a path that misses {goal_text(model, prop, goal)}, to {_MISSES[miss.kind]}"
    return path_along(description, model, search.generator, way)


def _path_for(result: Result) -> Path:
    record = record_of(result)
    model = record.model
    prop = plain_operator(model, record.asked)
    if prop is None or prop.parts:
        return _no_path("--path needs a single operator from the initial states, with none inside it")
    measure = prop.measure
    if isinstance(measure, RewardUntil):
        if result.lower == math.inf:
            return _path_that_misses(model, prop, measure.goal)
        return _path_to_goal(model, prop, measure.goal, TRUE)
    if isinstance(measure, LongRun) and measure.value is not None and measure.is_share:
        return _path_to_goal(model, prop, measure.value, TRUE)
    if not isinstance(measure, Until):
        return _no_path("--path needs a goal to lead to, as in F, U, G or S; simulate --path shows a run")
    is_of_all = prop.direction == "max" or not (model.has_choices or len(model.initial) > 1)
    if result.upper == 0 and is_of_all and not prop.is_negated:
        return _no_path("the value is 0")
    return _path_to_goal(model, prop, measure.goal, measure.safe)


def likely_path(result: Result, monitor: RunMonitor) -> Path:
    """Searches the result's model for a path to its goal. Where there is none to show, the path says why."""
    if not record_of(result).is_read:
        return _no_path("the model has not been read")
    try:
        with monitor.running():
            monitor.poll()
            monitor.enter("searching for a path")
            return _path_for(result)
    except Stop as stop:
        return _no_path(f"the search was stopped ({stop.reason})")
    except InputError as error:
        return _no_path(f"the search has met a fault that the check did not need to explore: {error}")


def _is_in_state(model: ModelDefinition, fault: ModelFaultError) -> Expr:
    """The condition of having the fault's values. A reduced model may have lacked some variables."""
    variables = (variable for variable in model.layout.variables if variable.name in fault.state)
    return ex.all_of(ex.apply("=", ex.var(variable), ex.const(fault.state[variable.name])) for variable in variables)


def _state_of(model: ModelDefinition, search: Search, fault: ModelFaultError) -> Mask:
    """Marks the state in which the search has met a fault."""
    key = model.layout.pack({name: [value] for name, value in fault.state.items()}, count=1)
    is_there: Mask = (search.graph.keys == key).all(axis=1) & (search.graph.kind == UNEXPLORED)
    return is_there


def way_to_fault(model: ModelDefinition, formula: Formula | None, fault: ModelFaultError) -> Path | None:
    """Searches for a fault again, since its state may be one of a reduced model. It may meet another fault first."""
    if isinstance(formula, Property) and not formula.filters_all_states:
        search = Search(model, formula.goal, formula.safe, MOST_STATES)
    else:
        search = Search(model, FALSE, TRUE, MOST_STATES)
    for _ in chain(search.rounds(), search.dive(_is_in_state(model, fault))):
        pass
    met = search.fault
    if met is None:
        return None
    paths = CheapestPaths(search.graph)
    end = paths.cheapest_of(_state_of(model, search, met))
    if end is None:
        return None
    is_same = met.place == fault.place and all(
        fault.state.get(name, value) == value for name, value in met.state.items()
    )
    way = paths.way_to(end)
    if is_same and not len(way.ranks):
        return Path("that is an initial state")
    description = "a path to that state" if is_same else f"a path to another state with a fault ({met})"
    return path_along(description, model, search.generator, way)
