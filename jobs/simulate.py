"""`simulate`: replays a scheduler on the original model, as an independent check of a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from subreach.distrib.pool import Batches, Task
from subreach.distrib.sampling import STEPS_PER_BATCH
from subreach.distrib.workers import open_pool
from subreach.explore.keyset import KeySet
from subreach.explore.simulation.replay import ReplayCounts, ReplayTask
from subreach.explore.simulation.stepping import SimulationScheduler, stream_of
from subreach.model.definition import Model, ModelDefinition
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.properties import Property, property_from_data
from subreach.runtime.errors import InputError, StoreError
from subreach.runtime.monitor import Stop
from subreach.solver.schedulers.scheduler import Scheduler, description_of, key_of, policy_of, refuse_other_model
from subreach.storage.loading import PathLike, load_definition, load_with_defaults

from .options import JobKeywords, JobOptions, from_keywords, require_count


@dataclass(frozen=True)
class Estimate:
    """[lower, upper] is an exact (Clopper-Pearson) confidence interval for the scheduler's probability."""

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


def _confidence_interval(count: ReplayCounts, confidence: float) -> tuple[float, float]:
    """An undecided run counts as a miss for the lower end and as a hit for the upper."""
    from scipy.special import betaincinv

    risk, runs, least, most = (1 - confidence) / 2, count.runs, count.reached, count.reached + count.undecided
    lower = betaincinv(least, runs - least + 1, risk) if least else 0.0
    upper = betaincinv(most + 1, runs - most, 1 - risk) if most < runs else 1.0
    return float(lower), float(upper)


def _replay_task(
    model: ModelDefinition, scheduler: Scheduler, asked: str | None, seed: int
) -> tuple[Property, ReplayTask]:
    try:
        own = property_from_data(description_of(scheduler)["property"], model.layout.variables)
        (keys, policy, mask), initial = policy_of(scheduler, model.layout), key_of(model, scheduler.initial_state)[0]
        late = description_of(scheduler)["semantics"] == "late"
    except (KeyError, TypeError, ValueError, IndexError):
        raise StoreError("the scheduler is corrupt: its description does not fit the model") from None
    prop, index = own if asked is None else find_property(model, asked), KeySet(model.layout.words)
    index.add(keys)
    return prop, ReplayTask(
        SimulationScheduler(index.index, policy, prop.time_bound, late, mask), initial, stream_of(seed, 0)
    )


def _load_for(
    scheduler: Scheduler, model: Model | PathLike, constants: Mapping[str, Any] | None, properties: PathLike | None
) -> ModelDefinition:
    """Constants that are not given are those that the scheduler was made with."""
    if isinstance(model, Model):
        return load_definition(model, constants, properties)
    return load_with_defaults(model, constants, properties, description_of(scheduler)["constants"])


def simulate(
    model: Model | PathLike,
    scheduler: Scheduler | PathLike,
    runs: int = 100_000,
    *,
    property: str | None = None,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    confidence: float = 0.99,
    seed: int = 0,
    **options: Unpack[JobKeywords],
) -> Estimate:
    """Estimates what a scheduler achieves, by simulating the original model under it.

    Args:
        model: A Model, or anything that `load` reads.
        scheduler: A Scheduler, or its file.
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
    monitor, place = settings.new_monitor(), "" if isinstance(scheduler, Scheduler) else str(scheduler)
    decisions = scheduler if isinstance(scheduler, Scheduler) else Scheduler.load(scheduler)
    loaded = _load_for(decisions, model, constants, properties)
    refuse_other_model(decisions, loaded, place)
    prop, replay_task = _replay_task(loaded, decisions, property, seed)
    total, stopped = np.zeros(len(ReplayCounts._fields), np.int64), None
    try:
        with (
            monitor.running(),
            open_pool(
                NextStateGenerator(compile_model(loaded, prop.goal, prop.safe)), settings, monitor, "sampler"
            ) as pool,
        ):
            monitor.enter("simulating")
            published, batches = pool.publish(replay_task), Batches(runs, pool.workers, 1, STEPS_PER_BATCH)
            for count in pool.run("sampler", "replay", (Task((published, *batch)) for batch in batches)):
                batches.measured(count.runs, count.steps + count.runs)
                total += count
                monitor.poll(total[0] / runs)
    except Stop as stop:
        stopped = stop.reason
    count = ReplayCounts(*total.tolist())
    lower, upper = _confidence_interval(count, confidence)
    estimate = count.reached / max(1, count.runs)
    return Estimate(
        estimate, lower, upper, confidence, count.runs, count.reached, count.steps, stopped, monitor.seconds, prop.text
    )
