"""A limit or a signal ends a run in a call that cannot poll. The call here never returns, so nothing is timed."""

import math
import signal
import subprocess
import sys
import threading
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import write

import subreach
from subreach.explore.graph import Graph
from subreach.explore.objectives import reachability
from subreach.explore.reductions import interface as reductions
from subreach.model.definition import definition_of
from subreach.model.formats.explicit import writers
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import STATES_PER_PIECE, NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.runtime.cancellation import cancelled_by
from subreach.solver.stages import builders, untimed
from subreach.storage import loading

QUESTION = 'Pmax=? [F<=2 "one_empty"]'


@pytest.fixture(autouse=True)
def no_thread_is_left():
    before = set(threading.enumerate())
    yield
    assert set(threading.enumerate()) <= before


def never_ending(*_):
    while True:
        threading.Event().wait(0.01)


def test_reading_is_cut_short_and_ends(monkeypatch):
    monkeypatch.setattr(loading, "parse_model", never_ending)
    result = subreach.check("polling", QUESTION, time_limit=0.1, report="r.html")
    assert (result.lower, result.upper, result.stopped) == (0, 1, "time limit")
    assert "stopped (time limit)" in str(result)
    [point] = subreach.sweep("polling", "a name, perhaps of a reward", time_limit=0.1)
    assert (point.result.lower, point.result.upper) == (-math.inf, math.inf)
    assert subreach.check("polling", progress=lambda _: signal.raise_signal(signal.SIGINT)).stopped == "interrupted"
    for job in (subreach.build, subreach.export):
        with pytest.raises(subreach.StoppedError, match="time limit"):
            job("polling", "out.drn", time_limit=0.1)


@pytest.mark.parametrize(("module", "name"), [(reductions, "compile_model"), (reachability, "assemble")])
def test_a_long_call_within_a_run_is_cut_short(module, name, monkeypatch):
    is_called = threading.Event()
    monkeypatch.setattr(module, name, lambda *_, **__: is_called.set() or never_ending())
    result = subreach.check("polling", progress=lambda _: is_called.is_set() and signal.raise_signal(signal.SIGTERM))
    assert result.stopped == "terminated"


@pytest.mark.parametrize(
    ("module", "name"), [(builders, "until"), (untimed, "equations_of"), (untimed, "estimate_visits")]
)
def test_so_is_one_for_another_kind_of_question(module, name, monkeypatch):
    is_called = threading.Event()
    monkeypatch.setattr(module, name, lambda *_, **__: is_called.set() or never_ending())
    result = subreach.check(
        "polling",
        'Pmax=? [F "one_empty"]',
        progress=lambda _: is_called.is_set() and signal.raise_signal(signal.SIGTERM),
    )
    assert result.stopped == "terminated"


def test_a_solve_that_is_cut_short_ends_at_its_next_poll():
    result = subreach.check("polling", 'Pmax=? [F=1e9 "one_empty"]', epsilon=1e-12, explore="full", time_limit=2)
    assert result.stopped == "time limit"


def test_the_command_leaves_with_its_status_from_within_a_long_call():
    script = "import time; from subreach.explore.reductions import interface; from subreach.cli.main import main\n"
    script += "interface.compile_model = lambda *_, **__: [time.sleep(0.01) for _ in range(10**8)]; main()"
    command = [sys.executable, "-c", script, "check", "polling", "--time-limit", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert done.returncode == 3
    assert "stopped (time limit)" in done.stdout


def test_a_warm_run_imports_neither_numba_nor_what_other_questions_need():
    script = "import sys, subreach; subreach.check('erlang'); print(*sys.modules)"
    printed = [subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout for _ in range(2)]
    imported = set(printed[1].decode().split())
    assert "subreach.jobs.check" in imported
    assert not imported & {"numba", "scipy", "pyarrow", "numpy.ma"}
    for_others = ("solver.stages.builders", "explore.nesting.objective", "explore.simulation.runner")
    assert not imported & {f"subreach.{name}" for name in for_others}


def test_a_stop_while_a_file_is_written_leaves_none(monkeypatch):
    def write_for_ever(_listing, file):
        signal.raise_signal(signal.SIGINT)
        while True:
            file.write(b"")

    monkeypatch.setattr(writers, "write_drn", write_for_ever)
    with pytest.raises(subreach.StoppedError, match="interrupted"):
        subreach.export("erlang", "out.drn")
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("threads", [1, 2])
def test_costly_states_are_expanded_in_small_pieces_between_looks_at_the_limits(threads):
    flags = "".join(f"b{i} : bool; " for i in range(16))
    flips = "".join(f"[] true -> {rate} : (b{i}'=!b{i}); " for i in range(16) for rate in range(1, 5))
    model = definition_of(subreach.load(write("m.prism", f"ctmc module m {flags}{flips}endmodule")))
    generator = NextStateGenerator(compile_model(model, find_property(model, "P=? [F<=1 false]").goal))
    graph, looks = Graph(generator, model.initial, threads), []
    with cancelled_by(SimpleNamespace(poll=lambda *_: looks.append(graph.explored))):
        graph.expand_breadth_first(1 << 20)
    assert graph.explored == 2**16
    assert max(after - before for before, after in pairwise([*looks, graph.explored])) <= 2 * STATES_PER_PIECE
