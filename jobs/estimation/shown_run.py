"""One simulated run, to show to the user."""

import math
from collections.abc import Sequence
from dataclasses import replace

from subreach.explore.paths.steps import Path, path_along
from subreach.explore.paths.timed_run import TimedRun, record_run
from subreach.explore.simulation.payoff import OVER, REACHED, Payoff, conditions_of
from subreach.jobs.conditions import goal_text, safe_text
from subreach.model.definition import ModelDefinition
from subreach.model.generator.frame import SAFE_TEST
from subreach.model.rows import ABSORBING
from subreach.runtime.cancellation import Stop
from subreach.runtime.monitor import RunMonitor

from .formulas import streams_of
from .trial import Trial

_MOST_STEPS = 10_000
_STEPS_OF_AN_ENDLESS_RUN = 50
_FAR_FUTURE = 1e100  # ends a long run that waits in a deadlock, before its reward is infinite


def _ending_text(model: ModelDefinition, trial: Trial, run: TimedRun) -> str:
    """Says how the run has ended."""
    operator = trial.operator
    goal, safe = conditions_of(operator.measure)
    last = run.way.keys[-1:]
    if run.ending == REACHED:
        time = max(0.0, trial.payoff.start, *run.times[-1:])
        return f"which has {goal_text(model, operator, goal)} at time {time:.6g}"
    if run.ending != OVER:
        return "which goes on after these steps"
    if not trial.generator.test(last)[SAFE_TEST].item():
        return f"which ends where {safe_text(model, operator, safe)} does not hold"
    if trial.generator.expand(last).kind[0] == ABSORBING:
        return "which ends in a deadlock"
    if run.last_time > trial.payoff.end:
        return f"up to the time {trial.payoff.end:g}"
    return "which is trapped, and goes on like this for ever"


def _shown_run(model: ModelDefinition, trial: Trial, seed: int) -> Path:
    payoff = trial.payoff
    most_steps = _STEPS_OF_AN_ENDLESS_RUN if payoff.is_average or payoff.is_next else _MOST_STEPS
    if payoff.is_average:
        payoff = payoff._replace(end=_FAR_FUTURE)
    elif payoff.is_next:  # the kernel would end the run without taking its transition
        payoff = Payoff(start=math.inf, end=math.inf, is_probability=True)
    run = record_run(trial.generator, trial.setup, payoff, next(streams_of(seed)), most_steps)
    path = path_along(f"a simulated run, {_ending_text(model, trial, run)}", model, trial.generator, run.way, run.times)
    if trial.payoff.is_next and path.steps:
        return replace(path, description="a simulated run, up to its first transition", steps=path.steps[:1])
    return path


def shown_run(model: ModelDefinition, trials: Sequence[Trial], seed: int, monitor: RunMonitor) -> Path:
    """Simulates one run for a formula's only operator. Where there is none to show, the path says why."""
    if len(trials) != 1:
        return Path("no path: --path needs a single operator, since each has runs of its own")
    try:
        with monitor.running():
            return _shown_run(model, trials[0], seed)
    except Stop as stop:
        return Path(f"no path: the run was stopped ({stop.reason})")
