"""`simulate`: replays a scheduler on the original model, as an independent check of a result."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

from subreach.distrib.pool import Batches, Pool, Task
from subreach.distrib.sampling import STEPS_PER_BATCH
from subreach.distrib.workers import open_pool
from subreach.explore.simulation.outcomes import RUNS_PER_BATCH, Outcomes
from subreach.explore.simulation.replay import ReplayTask
from subreach.model.definition import Model, ModelDefinition
from subreach.model.language.properties import Property
from subreach.runtime.errors import InputError
from subreach.runtime.monitor import Stop
from subreach.solver.schedulers.scheduler import (
    Scheduler,
)
from subreach.storage.loading import PathLike

from .options import JobKeywords, JobOptions, from_keywords, load_within_limits, require_count
from .replaying import prepare_replay


@dataclass(frozen=True)
class Estimate:
    """[lower, upper] is an exact (Clopper-Pearson) confidence interval for the scheduler's probability.

    For a reward it comes from the normal approximation, and `reached` is 0.
    """

    estimate: float
    lower: float
    upper: float
    confidence: float
    runs: int
    reached: int
    steps: int
    stopped: str | None
    seconds: float
    property: str
    notes: tuple[str, ...] = ()  # say so if this is not the plan that was checked


def _confidence_interval(count: Outcomes, is_probability: bool, confidence: float) -> tuple[float, float]:
    """An undecided run counts as a miss for the lower end and as a hit for the upper."""
    from scipy.special import betaincinv, ndtri

    risk, runs, least, most = (1 - confidence) / 2, count.runs, count.total, count.total + count.undecided
    if is_probability:
        lower = betaincinv(least, runs - least + 1, risk) if least else 0.0
        upper = betaincinv(most + 1, runs - most, 1 - risk) if most < runs else 1.0
        return float(lower), float(upper)
    if math.isinf(count.total) or count.undecided or runs < 2:
        return math.inf if count.total == math.inf else -math.inf, math.inf
    mean = count.total / runs
    error = float(ndtri(1 - risk)) * math.sqrt(max(0.0, count.squares / runs - mean**2) / (runs - 1))
    return mean - error, mean + error


def _batches(
    model: ModelDefinition, prop: Property, task: ReplayTask, runs: int, pool: Pool
) -> Iterator[tuple[int, Outcomes]]:
    """Each with a number that orders them, so that their sum does not depend on the workers."""
    published = pool.publish(task)
    if prop.is_time_bounded_reachability:
        batches = Batches(runs, pool.workers, 1, STEPS_PER_BATCH)
        for count in pool.run("sampler", "replay", (Task((published, *batch)) for batch in batches)):
            batches.measured(count.runs, count.steps + count.runs)
            holds = count.runs - count.reached - count.undecided if prop.is_negated else count.reached
            yield 0, Outcomes(count.runs, holds, holds, count.undecided, count.steps)
    else:
        question = pool.publish(model.portable()), pool.publish(prop), published
        spans = ((first, min(runs, first + RUNS_PER_BATCH)) for first in range(0, runs, RUNS_PER_BATCH))
        yield from pool.run("sampler", "outcomes", (Task((*question, *span)) for span in spans))


def simulate(
    model: Model | PathLike,
    scheduler: Scheduler | PathLike,
    runs: int = 100_000,
    *,
    property: str | int | None = None,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    confidence: float = 0.99,
    seed: int = 0,
    **options: Unpack[JobKeywords],
) -> Estimate:
    """Estimates what a scheduler achieves, by simulating the original model under it.

    Args:
        model: A Model, or anything that `load` reads.
        scheduler: A Scheduler, or its file. A CSV file may have been edited.
        runs: How many runs to simulate, with random numbers from `seed`.
        property, constants: Those that the scheduler was made for, unless they are given.
        properties: A PRISM property file.
        confidence: The level of the confidence interval.
        options: workers, address, threads, time_limit, memory_limit and progress, as for `check`.

    >>> scheduler = subreach.check("polling").scheduler
    >>> round(subreach.simulate("polling", scheduler).estimate, 1)
    0.7
    """
    require_count("runs", runs or 0, 1)
    require_count("the seed", seed, 0)
    if not 0 < confidence < 1:
        raise InputError(f"the confidence must lie between 0 and 1, but is {confidence}")
    settings = from_keywords(JobOptions, options)
    monitor = settings.new_monitor()
    loaded, prop, generator, replay_task, notes = load_within_limits(
        monitor, model, lambda: prepare_replay(model, scheduler, property, constants, properties, seed)
    )
    found: list[tuple[int, Outcomes]] = []
    stopped, done = None, 0
    try:
        with monitor.running(), open_pool(generator, settings, monitor, "sampler") as pool:
            monitor.enter("simulating")
            for number, batch in _batches(loaded, prop, replay_task, runs, pool):
                found.append((number, batch))
                done += batch.runs
                monitor.poll(done / runs)
    except Stop as stop:
        stopped = stop.reason
    count = Outcomes._make(map(sum, zip(Outcomes(0, 0, 0, 0, 0), *(batch for _, batch in sorted(found)), strict=True)))
    bounds = _confidence_interval(count, prop.is_probability, confidence)
    estimate, reached = count.total / max(1, count.runs), int(count.total) if prop.is_probability else 0
    return Estimate(
        estimate, *bounds, confidence, count.runs, reached, count.steps, stopped, monitor.seconds, prop.text, notes
    )
