"""One large check in process and on a local cluster: the parts of `scaling.py` that need several nodes."""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import measure
import numpy as np
import psutil

import subreach
from subreach.explore.graph import NEVER, Graph
from subreach.explore.parts.cut import cut_by_sample, owners_of, sample_size
from subreach.explore.parts.part import positions_by_owner
from subreach.model.definition import definition_of
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.properties import Property
from subreach.model.rows import INSTANT, TIMED
from subreach.runtime.arrays import Indices, Keys
from subreach.solver.submodel.automaton import branches_of, choices_of

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT / "deploy"))
from local_cluster import local_cluster  # noqa: E402

CAPACITY = 36  # 28 million states
TENTH_OF_THE_STATES = 20  # the capacity with about so many
SWEEP = ["check", "polling", "-c", "capacity=13,speed=5:20", "--explore", "full", "--epsilon", "0.01"]
MEMORY_LIMIT = 2.0  # GB
PHILOSOPHERS = ROOT.parent / "shared/models/qvbs/philosophers.20.jani"
_LOOK_SECONDS = 0.4  # a process that ends may have worked for this long since it was last seen
_RARE_LOOK_SECONDS = 2.0  # where the time counts, since each look holds up workers that have all the cores


@dataclass
class Usage:
    """What one process has taken during a command."""

    role: str  # coordinator, worker or Ray
    cpu_seconds: float = 0.0
    gigabytes: float = 0.0


@dataclass(frozen=True)
class ClusterRun:
    seconds: float
    result: dict[str, Any]
    processes: list[Usage]

    def of(self, role: str) -> list[Usage]:
        return [usage for usage in self.processes if usage.role == role]


def check(capacity: int) -> list[str]:
    return ["check", "polling", "-c", f"capacity={capacity},speed=8", "--explore", "full", "--epsilon", "0.01"]


def polling_generator(constants: dict[str, int]) -> tuple[NextStateGenerator, Keys]:
    """Compiles the polling model for its default property, and gives its generator and its initial states."""
    model = definition_of(subreach.load("polling", constants))
    prop = find_property(model, None)
    assert isinstance(prop, Property)
    return NextStateGenerator(compile_model(model, prop.goal)), model.initial


def _peak_bytes(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    _, _, after = status.partition("VmHWM:")
    return 1024 * int(after.split()[0])


def _cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


def _measured(
    arguments: list[str], watch: Callable[[list[Usage]], None] = lambda _: None, look_seconds: float = _LOOK_SECONDS
) -> ClusterRun:
    """Runs a command, and measures it with every process that it or this benchmark has started."""
    before = {process: _cpu_seconds(process) for process in psutil.Process().children(recursive=True)}
    usages: dict[psutil.Process, Usage] = {}
    started = time.perf_counter()
    job = subprocess.Popen([*measure.SUBREACH, *arguments, "--json", "--quiet"], stdout=subprocess.PIPE, text=True)
    while job.poll() is None:
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                usage = usages.setdefault(process, Usage("coordinator" if process.pid == job.pid else "Ray"))
                usage.cpu_seconds = _cpu_seconds(process) - before.get(process, 0.0)
                usage.gigabytes = _peak_bytes(process) / 1e9
                if "".join(process.cmdline()).startswith("ray::Subreach"):
                    usage.role = "worker"
        watch(list(usages.values()))
        with contextlib.suppress(subprocess.TimeoutExpired):
            job.wait(timeout=look_seconds)
    printed, _ = job.communicate()
    return ClusterRun(time.perf_counter() - started, json.loads(printed.splitlines()[-1]), list(usages.values()))


def _print_header() -> None:
    phases = ["Exploring s", "Assembling s", "Solving s"]
    cpu = ["Coordinator CPU s", "Busiest worker CPU s", "All CPU s"]
    measure.print_header("Run", "States", "Seconds", *phases, *cpu, "Coordinator GB", "Largest worker GB", "Result")


def _print_run(title: str, run: ClusterRun) -> None:
    result = run.result
    [coordinator] = run.of("coordinator")
    seconds = [
        run.seconds,
        *(result["timings"].get(phase, 0) for phase in ("exploring", "assembling", "solving")),
        coordinator.cpu_seconds,
        max((usage.cpu_seconds for usage in run.of("worker")), default=0),
        sum(usage.cpu_seconds for usage in run.processes),
    ]
    gigabytes = [coordinator.gigabytes, max((usage.gigabytes for usage in run.of("worker")), default=0)]
    figures = [*(f"{each:.1f}" for each in seconds), *(f"{each:.2f}" for each in gigabytes)]
    bounds = f"[{result['lower']:.12g}, {result['upper']:.12g}]"
    measure.print_row([title, f"{result['explored']:,}", *figures, result["stopped"] or bounds])


def print_processes() -> None:
    """Measures each process of a check on eight workers. Their private Ray counts too, with its start."""
    _print_header()
    _print_run("One thread", _measured([*check(CAPACITY), "--threads", "1"]))
    for capacity in (CAPACITY, TENTH_OF_THE_STATES):
        _print_run("Eight workers", _measured([*check(capacity), "--workers", "8", "--solve-on", "workers"]))


def _on_one_worker_and_on_two(arguments: list[str]) -> None:
    """Times a command on a running cluster of two nodes with a core each."""
    _print_header()
    with local_cluster(nodes=2, cpus=1) as cluster:
        for workers in (1, 2):
            place = ["--address", cluster.ray.address, "--workers", str(workers)]
            _print_run(f"Workers: {workers}", _measured([*arguments, *place], look_seconds=_RARE_LOOK_SECONDS))


def print_speed() -> None:
    _on_one_worker_and_on_two([*check(CAPACITY), "--solve-on", "workers"])


def print_sweep() -> None:
    _on_one_worker_and_on_two([*SWEEP, "--threads", "1"])


def print_memory() -> None:
    """Runs the check under a memory limit that one process cannot keep, and once with the loss of a node."""
    _print_header()
    limited = [*check(CAPACITY), "--memory-limit", str(MEMORY_LIMIT)]
    _print_run(f"In process, {MEMORY_LIMIT} GB", _measured(limited))
    with local_cluster(nodes=5, cpus=1) as cluster:
        on_workers = [*limited, "--solve-on", "workers", "--address", cluster.ray.address]
        undisturbed = _measured(on_workers)
        _print_run(f"Five workers, {MEMORY_LIMIT} GB", undisturbed)
        halfway = undisturbed.of("worker")[0].cpu_seconds / 2

        def lose_a_node(processes: list[Usage]) -> None:
            is_due = any(usage.role == "worker" and usage.cpu_seconds > halfway for usage in processes)
            if is_due and len(cluster.ray.worker_nodes) == 5:
                cluster.ray.remove_node(next(iter(cluster.ray.worker_nodes)), allow_graceful=False)

        _print_run("Five workers, one lost halfway", _measured(on_workers, watch=lose_a_node))
        assert len(cluster.ray.worker_nodes) == 4, "the run ended before the node was lost"


def _successors(graph: Graph, states: Indices) -> Indices:
    automaton = graph.automaton
    choices, _ = choices_of(automaton, states)
    branches, _ = branches_of(automaton, choices)
    return np.unique(automaton.target[branches])


def print_traffic() -> None:
    """Counts the values that blocks read from each other in one step."""
    generator, initial = polling_generator({"capacity": CAPACITY, "speed": 8})
    graph = Graph(generator, initial)
    graph.expand_breadth_first(NEVER)
    measure.print_header("Blocks", "States in a block", "Values that it reads", "For each state", "Most neighbours")
    for blocks in (2, 8, 64, 256):
        owners = owners_of(cut_by_sample(generator, graph.sample(sample_size(blocks)), blocks), graph.keys)
        ghosts = 0
        most_neighbours = 0
        for block, own in positions_by_owner(owners[graph.explored_states]).items():
            reached = _successors(graph, graph.explored_states[own])
            reached = reached[owners[reached] != block]
            reached = np.union1d(reached, _successors(graph, reached[graph.kind[reached] == INSTANT]))
            owners_of_ghosts = owners[reached[(graph.kind[reached] == TIMED) & (owners[reached] != block)]]
            ghosts += len(owners_of_ghosts)
            most_neighbours = max(most_neighbours, len(np.unique(owners_of_ghosts)))
        sizes = [f"{graph.explored // blocks:,}", f"{ghosts // blocks:,}", f"{ghosts / graph.explored:.2f}"]
        measure.print_row([blocks, *sizes, most_neighbours])


def print_philosophers() -> None:
    """Checks a model of the benchmark set that nearly fills the machine."""
    if not PHILOSOPHERS.exists():
        print(f"\n{PHILOSOPHERS} is missing; it comes from the benchmark set.")
        return
    _print_header()
    question = ["-p", "MaxPrReachDeadlockTB", "-c", "TIME_BOUND=1", "--relative", "--epsilon", "1e-3"]
    _print_run("philosophers-20", _measured(["check", str(PHILOSOPHERS), *question, "--memory-limit", "16"]))
