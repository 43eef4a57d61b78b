"""The strategies of `explore.strategies`, for states that are spread over a team. Each round is one of its steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from subreach.explore.parts.likeliest_first import LikeliestFirst
from subreach.explore.parts.search import AnyOrder, ByPriority, Search
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.strategies import auto, breadth_first, growth, simulated
from subreach.explore.strategies.interface import Round, Strategy

from .team import Team


@dataclass(frozen=True)
class TeamRound(Round):
    graph: Team
    has_state_limit: bool  # whether the user has set one, so that it matters which states are explored up to it


def _breadth_first(team: Team, search: Search) -> None:
    team.do(lambda team: team.search(search))


def _full(current: TeamRound) -> None:
    order = ByPriority if current.has_state_limit else AnyOrder
    _breadth_first(current.graph, order(current.explored_limit))


def _breadth_first_in_rounds(current: TeamRound) -> None:
    _breadth_first(current.graph, ByPriority(breadth_first.target_of_a_round(current)))


def _likeliest_first(current: TeamRound, target: int, off_policy_share: float | None) -> None:
    search = LikeliestFirst(target, current.graph.explored, current.time_bound, current.guide)

    def step(team: Team) -> None:
        team.call("begin_likeliest_first", team.publish(search), off_policy_share)
        team.search(breadth_first=None)

    current.graph.do(step)


def _auto(current: TeamRound) -> None:
    """Grows by as much as on the head, but best-first alone."""
    team = current.graph
    if current.solved is None:
        target = min(growth.FIRST_STATES + len(team.initial), current.explored_limit)
        _likeliest_first(current, target, off_policy_share=None)
        return
    solution = current.solved.solution
    gap = solution.exploration_gap
    current = auto.with_a_guide_that_helps(current, gap)
    wanted = growth.target_after_a_solve(current, gap)
    if growth.ends_within_a_round(current, wanted):
        _breadth_first(team, AnyOrder(current.explored_limit))
        return
    is_stalled = growth.has_stalled(current, gap, solution.interval.least_size)
    explored_before = team.explored
    current.exploration.last_explored = explored_before
    current.exploration.last_gap = gap
    _likeliest_first(current, wanted.explored, auto.off_policy_share(current))
    if is_stalled:
        _breadth_first(team, ByPriority(min(team.explored + explored_before, current.explored_limit)))


def _sample_and_explore(current: TeamRound, task: SamplingTask, runs: int, *, enough: int) -> tuple[int, int] | None:
    """Returns how many states one sampling has found, and how many of its runs were cut short. None if too many."""
    team = current.graph
    cut_short = 0

    def found_after(some_runs: range) -> int:
        nonlocal cut_short
        by_block = team.do(lambda team: team.call("simulate", team.publish(task), some_runs))
        cut_short += sum(cut for _, cut in by_block)
        return sum(found for found, _ in by_block)

    found, _ = current.double_the_runs(found_after, runs, enough=enough)
    if team.explored + found > current.explored_limit:
        return None
    team.do(lambda team: team.hold("explore_what_was_found"))
    return found, cut_short


def _by_simulation(current: TeamRound, *, is_optimal: bool) -> None:
    team = current.graph
    follows_the_solution = is_optimal and current.solved is not None
    start, *_ = team.do(lambda team: team.call("begin_simulating", follows_the_solution))
    starts = team.initial if start < 0 else team.initial[[start]]

    def new_task() -> SamplingTask:
        evenly = np.full(len(starts), 1 / len(starts))
        task = current.task_from(starts, evenly, np.zeros(len(starts)), current.exploration.max_path_length)
        return task._replace(wanders=not is_optimal)

    def sample_and_explore(task: SamplingTask, runs: int, enough: int) -> tuple[int, int] | None:
        return _sample_and_explore(current, task, runs, enough=enough)

    if not simulated.sample_until_grown(current, new_task, sample_and_explore):
        _full(replace(current, has_state_limit=True))


ON_A_TEAM: dict[Strategy, Callable[[TeamRound], None]] = {
    auto.auto: _auto,
    breadth_first.full: _full,
    breadth_first.breadth_first_in_rounds: _breadth_first_in_rounds,
    simulated.uniform: lambda current: _by_simulation(current, is_optimal=False),
    simulated.optimal: lambda current: _by_simulation(current, is_optimal=True),
}
