"""How time and memory grow with the model, and shrink with the workers. Give the names of the parts to run."""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import cluster_runs
import measure
import numpy as np

from subreach.distrib.pool import Batches, Pool, Task
from subreach.distrib.ray.session import ray_session
from subreach.distrib.sampling import STEPS_PER_BATCH
from subreach.distrib.workers import open_pool
from subreach.explore.abstraction.guide import no_guide
from subreach.explore.keyset import KeySet
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.simulation.stepping import SimulationScheduler
from subreach.jobs.options import JobOptions
from subreach.runtime.arrays import Keys
from subreach.solver.schedulers.policy import NO_POLICY

MAIN_JOB = {"capacity": 24, "speed": 8}
RUNS = 600_000


class SamplingSpeed(NamedTuple):
    steps_per_second: float
    steps_per_run: float


def uniform_runs(initial: Keys, stream: int) -> SamplingTask:
    """Describes runs from the initial state that choose at random, in a model of which nothing is explored."""
    words = initial.shape[1]
    scheduler = SimulationScheduler(KeySet(words).index, NO_POLICY, time_bound=2.0, late=False, mask=np.full(words, -1))
    return SamplingTask(
        scheduler=scheduler,
        kind=np.zeros(1, np.int8),
        start=initial.copy(),
        start_share=np.ones(1),
        start_time=np.zeros(1),
        stream=stream,
        max_path_length=10_000,
        guide=no_guide(words),
        wanders=False,
        negligible=0.0,
    )


def time_sampling(pool: Pool, sampling: SamplingTask) -> SamplingSpeed:
    published = pool.publish(sampling)
    batches = Batches(RUNS, pool.workers, first_size=150, work_per_batch=STEPS_PER_BATCH)
    tasks = (Task((published, sampling.scheduler.known, first, end)) for first, end in batches)
    steps = 0
    started = time.perf_counter()
    for result in pool.run("sampler", "sample", tasks):
        batches.measured(result.runs, result.steps)
        steps += result.steps
    return SamplingSpeed(steps / (time.perf_counter() - started), steps / RUNS)


def sampling_speeds(options: JobOptions) -> list[SamplingSpeed]:
    """Measures two samplings on the workers that the options ask for, after one that starts them up."""
    generator, initial = cluster_runs.polling_generator(MAIN_JOB)
    with open_pool(generator, options, options.new_monitor(), "sampler") as pool:
        _, *speeds = [time_sampling(pool, uniform_runs(initial, stream)) for stream in range(3)]
    return speeds


def print_sampling() -> None:
    measure.print_header("Sampling", "Million steps a second", "Steps a run")
    settings = {
        "One thread": JobOptions(workers=0, threads=1),
        "One Ray worker": JobOptions(workers=1),
        "Two Ray workers": JobOptions(workers=2),
    }
    measured: dict[str, list[SamplingSpeed]] = {name: [] for name in settings}
    with ray_session(workers=2, address=None, is_quiet=True):
        for _ in range(2):  # in turn, so that noise falls on all alike
            for name, options in settings.items():
                measured[name] += sampling_speeds(options)
    medians = {}
    for name, speeds in measured.items():
        medians[name] = statistics.median(speed.steps_per_second for speed in speeds)
        measure.print_row([name, f"{medians[name] / 1e6:.1f}", f"{speeds[0].steps_per_run:.0f}"])
    print(f"\nTwo workers are {medians['Two Ray workers'] / medians['One Ray worker']:.2f} times as fast as one.")


def print_building() -> None:
    measure.print_header("Build", "States", "Seconds", "Million states a second", "Peak GB", "Bytes a state on disk")
    for capacity, workers in ((15, 0), (24, 0), (24, 2)):
        with tempfile.TemporaryDirectory() as store:
            run = measure.subreach(
                "build", "polling", "-c", f"capacity={capacity}", "--out", store, "--workers", workers
            )
        title = f"capacity {capacity}, {workers} Ray workers" if workers else f"capacity {capacity}"
        states = run.output["states"]
        figures = [f"{run.seconds:.1f}", f"{states / run.seconds / 1e6:.2f}", f"{run.gigabytes:.2f}"]
        measure.print_row([title, f"{states:,}", *figures, run.output["bytes"] // states])


PARTS: dict[str, Callable[[], None]] = {
    "building": print_building,
    "sampling": print_sampling,
    "processes": cluster_runs.print_processes,
    "speed": cluster_runs.print_speed,
    "sweep": cluster_runs.print_sweep,
    "memory": cluster_runs.print_memory,
    "traffic": cluster_runs.print_traffic,
    "philosophers": cluster_runs.print_philosophers,
}


def main() -> None:
    print(measure.hardware())
    measure.warm_the_kernel_cache()
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
