"""How time and memory grow with the model, and shrink with the workers. Give the names of the parts to run."""

import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cluster_runs
import measure
import numpy as np

import subreach
from subreach.distrib.pool import Batches, Pool, Task
from subreach.distrib.ray.session import ray_session
from subreach.distrib.sampling import STEPS_PER_BATCH
from subreach.distrib.workers import open_pool
from subreach.explore.abstraction.guide import no_guide
from subreach.explore.keyset import KeySet
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.simulation.stepping import SimulationScheduler
from subreach.jobs.options import JobOptions
from subreach.model.definition import definition_of
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.runtime.arrays import Keys
from subreach.solver.schedulers.policy import NO_POLICY

MAIN_JOB = {"capacity": 24, "speed": 8}
RUNS = 600_000


def sample(pool: Pool, initial: Keys, stream: int) -> tuple[float, float]:
    """Steps per second and per run, for uniform runs from the initial state."""
    words = initial.shape[1]
    known = KeySet(words).index
    scheduler = SimulationScheduler(known, NO_POLICY, 2.0, False, np.full(words, -1))
    runs = (initial.copy(), np.ones(1), np.zeros(1), stream, 10_000)
    sampling = pool.publish(SamplingTask(scheduler, np.zeros(1, np.int8), *runs, no_guide(words), False, 0.0))
    batches, steps, started = Batches(RUNS, pool.workers, 150, STEPS_PER_BATCH), 0, time.perf_counter()
    for sample_result in pool.run("sampler", "sample", (Task((sampling, known, *batch)) for batch in batches)):
        batches.measured(sample_result.runs, sample_result.steps)
        steps += sample_result.steps
    return steps / (time.perf_counter() - started), steps / RUNS


def sampling_rates(options: JobOptions) -> list[tuple[float, float]]:
    model = definition_of(subreach.load("polling", MAIN_JOB))
    generator = NextStateGenerator(compile_model(model, find_property(model, None).goal))
    with open_pool(generator, options, options.new_monitor(), "sampler") as pool:
        return [sample(pool, model.initial, stream) for stream in range(3)][1:]  # the first starts up


def print_sampling() -> None:
    measure.print_header("Sampling", "Million steps a second", "Steps a run")
    settings = {
        "One thread": JobOptions(0, threads=1),
        "One Ray worker": JobOptions(1),
        "Two Ray workers": JobOptions(2),
    }
    rates: dict[str, list[tuple[float, float]]] = {name: [] for name in settings}
    with ray_session(2, None, lambda: None):
        for _ in range(2):  # in turn, so that noise falls on all alike
            for name, setting in settings.items():
                rates[name] += sampling_rates(setting)
    medians = {name: statistics.median(rate for rate, _ in measured) for name, measured in rates.items()}
    for name, rate in medians.items():
        measure.print_row([name, f"{rate / 1e6:.1f}", f"{rates[name][0][1]:.0f}"])
    print(f"\nTwo workers are {medians['Two Ray workers'] / medians['One Ray worker']:.2f} times as fast as one.")


def print_building() -> None:
    measure.print_header("Build", "States", "Seconds", "Million states a second", "Peak GB", "Bytes a state on disk")
    for capacity, workers in ((15, 0), (24, 0), (24, 2)):
        store = Path(tempfile.mkdtemp())
        run = measure.subreach("build", "polling", "-c", f"capacity={capacity}", "--out", store, "--workers", workers)
        shutil.rmtree(store)
        states, title = run.output["states"], f"capacity {capacity}" + f", {workers} Ray workers" * bool(workers)
        figures = [f"{run.seconds:.1f}", f"{states / run.seconds / 1e6:.2f}", f"{run.gigabytes:.2f}"]
        measure.print_row([title, f"{states:,}", *figures, run.output["bytes"] // states])


PARTS: dict[str, Callable[[], None]] = {
    "building": print_building,
    "sampling": print_sampling,
    "speed": cluster_runs.print_speed,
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
