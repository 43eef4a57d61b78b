"""The paper's two strategies: explore the states that simulated runs from the initial state visit."""

from collections.abc import Callable

from subreach.explore.simulation.sampling import SamplingTask
from subreach.runtime.arrays import Indices
from subreach.solver.schedulers.policy import NO_POLICY, Policy
from subreach.solver.submodel.automaton import ROOT

from .breadth_first import full
from .interface import ExplorationRound, ExplorationState, Round, evenly_at_time_0

_SLOW_GROWTH = 0.1  # below this, a sampling is followed by one with twice the runs
_LEAST_ROUND = 5_000  # states; beyond that, a round need not more than double them
_MOST_RUNS = 1 << 40
_LONGEST_PATH = 1 << 23


def uniform(current: ExplorationRound) -> None:
    """Simulates with random choices."""
    _explore_by_simulation(current, NO_POLICY, wanders=True)


def optimal(current: ExplorationRound) -> None:
    """Simulates with the optimistic scheduler of the last solve."""
    policy = current.solved.policy(optimistic=True) if current.solved else NO_POLICY
    _explore_by_simulation(current, policy, wanders=False)


def _starts_under(policy: Policy, initial: Indices) -> Indices:
    """Returns the initial state that the policy picks, or all of them if it picks none."""
    if len(policy.rank) and policy.start[ROOT + 1] > policy.start[ROOT]:
        rank = policy.rank[policy.start[ROOT]]
        return initial[[rank]]
    return initial


def _sample_harder(exploration: ExplorationState, *, runs_were_cut_short: bool) -> None:
    exploration.nsim = min(2 * exploration.nsim, _MOST_RUNS)
    if runs_were_cut_short:
        exploration.max_path_length = min(2 * exploration.max_path_length, _LONGEST_PATH)


def sample_until_grown(
    current: Round,
    new_task: Callable[[], SamplingTask],
    sample_and_explore: Callable[[SamplingTask, int, int], tuple[int, int] | None],
) -> bool:
    """Samples until some states are new. A sampling that finds none is repeated with twice the runs.

    `sample_and_explore` takes a task, its runs, and how many states are enough. It returns how many it has found and
    how many runs were cut short, or None if the states would pass the limit. This function then returns False.
    """
    exploration = current.exploration
    explored_before = current.graph.explored
    is_repeated = False
    runs = current.nsim or exploration.nsim
    while current.graph.explored == explored_before and current.graph.fringe:
        task = new_task()
        if is_repeated:  # the bound that has ended the runs early is only an estimate
            task = task._replace(negligible=0.0)
        outcome = sample_and_explore(task, runs, max(_LEAST_ROUND, explored_before))
        if outcome is None:
            return False
        found, cut_short = outcome
        if found <= _SLOW_GROWTH * explored_before:
            _sample_harder(exploration, runs_were_cut_short=cut_short > 0)
        is_repeated = True
        runs = min(2 * runs, _MOST_RUNS)
    return True


def _explore_by_simulation(current: ExplorationRound, policy: Policy, *, wanders: bool) -> None:
    """Samples runs and explores what they visit, as in Algorithm 1 of the paper."""
    graph = current.graph
    starts = evenly_at_time_0(_starts_under(policy, graph.initial_states))

    def new_task() -> SamplingTask:
        return current.sampling_task(starts, policy, current.exploration.max_path_length)._replace(wanders=wanders)

    def sample_and_explore(task: SamplingTask, runs: int, enough: int) -> tuple[int, int] | None:
        keys, _, cut_short = current.sample_up_to(task, runs, enough=enough)
        if graph.explored + len(keys) > current.explored_limit:
            return None
        graph.expand_all(keys)
        return len(keys), cut_short

    if not sample_until_grown(current, new_task, sample_and_explore):
        full(current)  # a part of the sample could be out of reach
