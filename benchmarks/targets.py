"""Measures the speed and memory targets on one machine, and says which are met."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import measure
import numpy as np

import subreach
from subreach.jobs.result import record_of
from subreach.runtime.machine import usable_cores
from subreach.solver.interface import Query
from subreach.solver.numerics.bellman_kernel import BellmanSettings, Mode
from subreach.solver.numerics.bellman_operator import threaded_operator

MODELS = Path(__file__).parent.parent / "tests" / "models"
Figure = tuple[str, float, str, float | None]  # what, its value, its unit, and its upper limit if it has one


def fastest(action: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def whole_commands() -> Iterator[Figure]:
    yield "`--help`", fastest(lambda: measure.run([*measure.SUBREACH, "--help"])), "s", 0.3
    tiny = measure.median_of(5, "check", MODELS / "paper_figure1.prism", "-p", 'Pmax=? [F<=2 "done"]')
    yield "A model of 7 states", tiny.seconds, "s", 1.5
    jobs = (
        ("5.7e6", "polling4", "K=24,SPEED=8", 1e-2, 2, 4),
        ("1.7e9", "polling4", "K=100,SPEED=30", 1e-4, 15, 4),
        ("1.7e13", "polling4", "K=1000,SPEED=295", 1e-3, 120, 4),
        ("1.2e11", "polling6", "K=40,SPEED=10", 1e-3, 120, 4),
    )
    for states, name, constants, epsilon, seconds, gigabytes in jobs:
        question = ("-c", constants, "-p", 'Pmax=? [F<=2 "one_empty"]', "--epsilon", epsilon)
        run = measure.subreach("check", MODELS / f"{name}.prism", *question)
        title = f"{name} {constants}: {states} states, {run.output['explored']:,} explored"
        yield title, run.seconds if run.status == 0 else float("inf"), "s", seconds
        yield "its peak memory", run.gigabytes, "GB", gigabytes


def listed_models() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("drn", "umb"):
            path = Path(scratch, f"model.{name}")
            measure.run([*measure.SUBREACH, "export", "polling", "-c", "capacity=17", "--out", path])
            run = measure.run([*measure.SUBREACH, "info", path, "--json"])
            yield (
                f"Loading {run.output['sizes']['transitions']:,} transitions from {name.upper()}",
                run.seconds,
                "s",
                None,
            )
            yield "its peak memory", run.gigabytes, "GB", None


def bandwidth() -> Iterator[Figure]:
    """A step reads the matrix and one vector, and writes another. The yardstick adds two arrays into a third."""
    cores = usable_cores()
    arrays = [np.ones((3, 40_000_000 // cores)) for _ in range(cores)]
    with ThreadPoolExecutor(cores) as threads:
        seconds = fastest(lambda: list(threads.map(lambda a: np.add(a[0], a[1], out=a[2]), arrays)))
    available = sum(array.nbytes for array in arrays) / seconds / 1e9
    result = subreach.check("polling", constants={"capacity": 24, "speed": 8}, epsilon=0.01, fringe="trivial")
    submodel, steps = record_of(result).finished_solve().solved.submodel, 20
    with threaded_operator(submodel, Query(2.0, 0.01, threads=cores)) as operator:
        start = operator.at_time_bound()
        seconds = fastest(lambda: operator.apply(start, steps, BellmanSettings(Mode.OPTIMISE))) / steps
    moved = (
        (sum(getattr(array, "code", array).nbytes for array in submodel.matrix) + operator.vectors.values.nbytes)
        / seconds
        / 1e9
    )
    yield "Memory bandwidth, adding two arrays into a third", available, "GB/s", None
    yield f"One step of both sub-models over {len(submodel.matrix.target):,} transitions", 1000 * seconds, "ms", None
    yield "its share of that bandwidth", 100 * moved / available, "%", None


def main() -> None:
    print(measure.hardware())
    measure.warm_the_kernel_cache()
    measure.print_header("What", "Measured", "Target")
    missed = []
    for part in (whole_commands, listed_models, bandwidth):
        for what, value, unit, limit in part():
            measure.print_row([what, f"{value:.3g} {unit}", f"{limit} {unit}" if limit else ""])
            missed += [what] * (limit is not None and value > limit)
    sys.exit(f"missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
