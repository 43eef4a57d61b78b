"""How sampling grows with the workers, and building with the model."""

import shutil
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import measure
import numpy as np

import subreach
from subreach.distrib.pool import Batches, Pool, Task
from subreach.distrib.ray.session import ray_session
from subreach.distrib.sampling import STEPS_PER_BATCH
from subreach.distrib.workers import open_pool
from subreach.explore.abstraction.guide import no_guide
from subreach.explore.graph import Graph
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.simulation.stepping import SimulationScheduler
from subreach.jobs.options import JobOptions
from subreach.model.definition import definition_of
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.solver.schedulers.policy import NO_POLICY

MAIN_JOB = {"capacity": 24, "speed": 8}
RUNS = 600_000


def sample(pool: Pool, graph: Graph, stream: int) -> tuple[float, float]:
    """Steps per second and per run, for uniform runs from the initial state."""
    scheduler = SimulationScheduler(graph.arrays.known, NO_POLICY, 2.0, False, np.full(graph.generator.words, -1))
    sampling = pool.publish(
        SamplingTask(
            scheduler,
            graph.automaton.kind,
            np.ones(1, np.int64),
            np.ones(1),
            np.zeros(1),
            stream,
            10_000,
            False,
            no_guide(graph.generator.words),
            False,
            0.0,
        )
    )
    batches, steps, started = Batches(RUNS, pool.workers, 150, STEPS_PER_BATCH), 0, time.perf_counter()
    for sample_result in pool.run("sampler", "sample", (Task((sampling, *batch)) for batch in batches)):
        batches.measured(sample_result.runs, sample_result.steps)
        steps += sample_result.steps
    return steps / (time.perf_counter() - started), steps / RUNS


def sampling_rates(options: JobOptions, shortcut: bool) -> list[tuple[float, float]]:
    model = definition_of(subreach.load("polling", MAIN_JOB))
    program = compile_model(model, find_property(model, None).goal)
    generator = NextStateGenerator(
        program if shortcut else replace(program, source=replace(program.source, shortcut=0))
    )
    with open_pool(generator, options, options.new_monitor(), "sampler") as pool:
        return [sample(pool, Graph(generator, model.initial), stream) for stream in range(3)][1:]  # the first starts up


def print_sampling() -> None:
    measure.print_header("Sampling", "Million steps a second", "Steps a run")
    settings = {
        "One thread": (JobOptions(0, threads=1), True),
        "One Ray worker": (JobOptions(1), True),
        "Two Ray workers": (JobOptions(2), True),
        "One thread, general kernel": (JobOptions(0, threads=1), False),
    }
    rates: dict[str, list[tuple[float, float]]] = {name: [] for name in settings}
    for _ in range(2):  # in turn, so that noise falls on all alike
        for name, setting in settings.items():
            rates[name] += sampling_rates(*setting)
    medians = {name: statistics.median(rate for rate, _ in measured) for name, measured in rates.items()}
    for name, rate in medians.items():
        measure.print_row([name, f"{rate / 1e6:.1f}", f"{rates[name][0][1]:.0f}"])
    print(f"\nTwo workers are {medians['Two Ray workers'] / medians['One Ray worker']:.2f} times as fast as one.")


def print_building(scratch: Path) -> None:
    measure.print_header("Build", "States", "Seconds", "Million states a second", "Peak GB", "Bytes a state on disk")
    for capacity, workers in ((15, 0), (18, 0), (21, 0), (24, 0), (27, 0), (24, 2)):
        run = measure.subreach(
            "build", "polling", "-c", f"capacity={capacity}", "--out", scratch / "store", "--workers", workers
        )
        shutil.rmtree(scratch / "store")
        states, title = run.output["states"], f"capacity {capacity}" + f", {workers} Ray workers" * bool(workers)
        figures = [f"{run.seconds:.1f}", f"{states / run.seconds / 1e6:.2f}", f"{run.gigabytes:.2f}"]
        measure.print_row([title, f"{states:,}", *figures, run.output["bytes"] // states])


def print_checking() -> None:
    measure.print_header("Full check", "States", "Seconds", "Exploring s", "Assembling s", "Solving s", "Peak GB")
    for capacity in (16, 22, 28):
        run = measure.subreach(
            "check", "polling", "-c", f"capacity={capacity},speed=8", "--explore", "full", "--epsilon", 0.01
        )
        phases = (f"{run.output['timings'][phase]:.1f}" for phase in ("exploring", "assembling", "solving"))
        measure.print_row(
            [
                f"capacity {capacity}",
                f"{run.output['explored']:,}",
                f"{run.seconds:.1f}",
                *phases,
                f"{run.gigabytes:.2f}",
            ]
        )


def print_building_on_ray(scratch: Path) -> None:
    built = subreach.build("polling", scratch / "on-ray", constants={"capacity": 24})
    rate = built.states / built.seconds / 1e6
    print(
        f"\nOn a running Ray with 2 workers, capacity 24 builds in {built.seconds:.1f} s: {rate:.2f} M states a second."
    )


def main() -> None:
    print(measure.hardware())
    measure.warm_the_kernel_cache()
    with tempfile.TemporaryDirectory() as scratch:
        subreach.build("erlang", Path(scratch, "warm"))
        print_building(Path(scratch))
        print_checking()
        with ray_session(2, None, lambda: None):
            print_building_on_ray(Path(scratch))
            print_sampling()


if __name__ == "__main__":
    main()
