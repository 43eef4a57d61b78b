"""Regenerates the paper's two tables and four scaling plots, at its sizes and with epsilon 0.01."""

import argparse
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import measure

import subreach
from subreach.jobs.result import record_of

EPSILON = 0.01
# The paper's columns: U is Unif+, B the adaptive solver and N discretisation. "auto" is not in the paper.
METHODS = {
    "U": ("unif", "full"),
    "U uniform": ("unif", "uniform"),
    "B": ("adaptive", "full"),
    "B uniform": ("adaptive", "uniform"),
    "B optimal": ("adaptive", "optimal"),
    "N": ("discrete", "full"),
    "N uniform": ("discrete", "uniform"),
    "auto": ("adaptive", "auto"),
}


@dataclass(frozen=True)
class Instance:
    name: str
    family: str
    constants: str
    nsim: int
    property: str = "default"


def erlang(k: int) -> Instance:
    return Instance(f"erlang-{k}-10", "erlang", f"k={k},r=10,T=50", 1000)


def gfs(servers: int) -> Instance:
    return Instance(f"gfs-{servers}", "gfs", f"servers={servers},T=2", 1000)


def ftwc(n: int) -> Instance:
    return Instance(f"ftwc-{n}", "ftwc", f"n={n},T=1000", 10_000)


def polling(capacity: int) -> Instance:
    return Instance(f"ps-4-{capacity}-one", "polling", f"capacity={capacity},T=2", 60_000)


def sjs(jobs: int) -> Instance:
    return Instance(f"sjs-2-{jobs}", "sjs", f"processors=2,jobs={jobs},T=2", 40_000)


ALL_EMPTY = Instance("ps-4-8-all", "polling", "capacity=8,T=1000", 20_000, "all_empty")
TIMED = (erlang(10**6), gfs(120), ftwc(128), polling(24), ALL_EMPTY, sjs(9))
COUNTED = (erlang(10**6), gfs(120), ftwc(128), sjs(7), polling(4), ALL_EMPTY, polling(24))
WITH_UNIFORM = ("U", "B", "U uniform", "B uniform", "auto")
PLOTS = (
    (erlang, "stages k", (50_000, 100_000, 250_000, 500_000, 1_000_000), WITH_UNIFORM),
    (gfs, "chunk servers", (40, 60, 80, 100, 120), WITH_UNIFORM),
    (ftwc, "workstations n", (16, 32, 64, 128), WITH_UNIFORM),
    (polling, "queue size", (16, 18, 20, 22, 24), ("U", "B", "B optimal", "auto")),
)


@cache
def cell(instance: Instance, method: str, time_limit: float, fringe: str = "trivial") -> measure.Run:
    solver, explore = METHODS[method]
    command = ["check", instance.family, "-c", instance.constants, "-p", instance.property, "--epsilon", EPSILON]
    command += [
        "--solver",
        solver,
        "--explore",
        explore,
        "--fringe",
        fringe,
        "--time-limit",
        time_limit,
        "--json",
        "--quiet",
    ]
    run = measure.run([*measure.SUBREACH, *command, *(["--nsim", instance.nsim] if explore != "auto" else [])])
    if run.status not in (0, 3) and "out of reach" not in run.errors:
        raise RuntimeError(run.errors)
    return run


def print_times(time_limit: float) -> None:
    print(f"\nSeconds. '-' is over {time_limit:g} s; 'refused' is a step count out of reach.")
    measure.print_header("Model", "States", *METHODS)
    for instance in TIMED:
        runs = [cell(instance, method, time_limit) for method in METHODS]
        states = cell(instance, "B", time_limit).output
        times = ({0: f"{run.seconds:.1f}", 2: "refused", 3: "-"}[run.status] for run in runs)
        measure.print_row([instance.name, f"{states['explored']:,}" if states["converged"] else "-", *times])


def print_counts(time_limit: float) -> None:
    print("\nStates. The last upper model holds the explored states and their successors.")
    measure.print_header("Model", "Uniform", "Optimal", "Last upper model", "auto", "After greedy")
    for instance in COUNTED:
        constants = dict(entry.split("=") for entry in instance.constants.split(","))
        options = {"constants": constants, "property": instance.property, "epsilon": EPSILON, "time_limit": time_limit}
        runs = {method: cell(instance, method, time_limit) for method in ("B uniform", "B optimal", "auto")}
        uniform, optimal, auto = (f"{run.output['explored']:,}" if run.status == 0 else "-" for run in runs.values())
        upper_model = "-"
        if runs["B optimal"].status == 0:
            result = subreach.check(instance.family, explore="optimal", fringe="trivial", nsim=instance.nsim, **options)
            upper_model = f"{record_of(result).finished_solve().graph.states - 1:,}"
        try:
            kept = f"{subreach.reduce(instance.family, **options).kept:,}"
        except subreach.StoppedError:
            kept = "-"
        measure.print_row([instance.name, uniform, optimal, upper_model, auto, kept])


def print_bounded_counts(time_limit: float) -> None:
    print("\nStates, with bounds on the fringe.")
    measure.print_header("Model", "Uniform", "Optimal", "auto")
    for instance in (instance for instance in COUNTED if instance is not ALL_EMPTY):  # its goal is certain
        runs = (cell(instance, method, time_limit, "auto") for method in ("B uniform", "B optimal", "auto"))
        measure.print_row([instance.name, *(f"{run.output['explored']:,}" if run.status == 0 else "-" for run in runs)])


def draw_plots(time_limit: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 7), layout="constrained")
    for axes, (family, title, sizes, methods) in zip(figure.subplots(2, 2).flat, PLOTS, strict=True):
        for method in methods:
            runs = (cell(family(size), method, time_limit) for size in sizes)
            seconds = [run.seconds if run.status == 0 else float("nan") for run in runs]
            axes.plot(sizes, seconds, marker="o", label=method, color=f"C{list(METHODS).index(method)}")
        axes.set(title=family.__name__, xlabel=title, ylabel="seconds", yscale="log")
        axes.legend()
    figure.savefig(path, dpi=80)
    print(f"\nThe plots are in {path}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=30, help="seconds per cell; the paper allows 1800")
    parser.add_argument("--plots", type=Path, default=Path("results/scaling.png"))
    options = parser.parse_args()
    options.plots.parent.mkdir(parents=True, exist_ok=True)
    print(measure.hardware())
    measure.warm_the_kernel_cache()
    print_times(options.time_limit)
    print_counts(options.time_limit)
    print_bounded_counts(options.time_limit)
    draw_plots(options.time_limit, options.plots)


if __name__ == "__main__":
    main()
