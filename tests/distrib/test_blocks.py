"""Blocks on threads in place of Ray: against the oracles, however the states are cut, and whenever one is lost."""

import gc
import pickle
from pathlib import Path

import numpy as np
import pytest
from counters import CounterNetwork, DriftingNetwork
from oracle import ACCURACY, optimal_value, random_model, value_of_table
from support import POLLING_K8, assert_brackets, essence, write
from teams import ThreadCluster, on_threads

import subreach
from subreach.distrib import capacity, team
from subreach.explore import graph, graph_order
from subreach.solver.submodel import bundles


@pytest.fixture
def on_blocks():
    def check(count, *args, **options):
        with on_threads(count):
            result = subreach.check(*args, **{"solve_on": "workers"} | options)
            if "policy" not in options and result.rounds:
                result.scheduler  # noqa: B018
            return result, result.curve(3) if options.get("seed") == 7 else None

    return check


@pytest.mark.parametrize(
    ("type_", "semantics"), [("ma", "early"), ("ctmdp", "early"), ("ctmdp", "late"), ("ctmc", "early")]
)
def test_blocks_agree_with_the_oracle_and_their_scheduler_achieves_it(on_blocks, type_, semantics):
    for seed in range(16):
        tiny, maximise, late = random_model(seed, type_), seed % 2 == 0, semantics == "late"
        options = {"semantics": semantics, "epsilon": 1e-4, "max_states": 3 if seed % 4 == 3 else None, "seed": seed}
        result, curve = on_blocks(2 + seed % 3, write("m.prism", tiny.prism()), tiny.formula(maximise), **options)
        assert_brackets(result, optimal_value(tiny, maximise, late), 1e-4 if result.converged else 1, ACCURACY)
        assert_brackets(result, value_of_table(tiny, result.scheduler.table, late), 1, ACCURACY)
        for point in curve.to_pylist() if curve else ():
            assert_brackets(point, optimal_value(tiny, maximise, late, point["time"]), 1, ACCURACY)


def test_the_result_does_not_depend_on_the_number_of_blocks(on_blocks):
    for seed in range(12):
        network, maximise, late = CounterNetwork(seed), seed % 3 > 0, seed % 8 == 1
        question = write("m.prism", network.as_prism()), network.formula(maximise, 0.8)
        options = {
            "semantics": "late" if late else "early",
            "epsilon": 1e-3,
            "explore": "optimal" if seed % 5 == 0 else "auto",
        }
        (one, _), (three, _) = (on_blocks(count, *question, **options) for count in (1, 3))
        assert essence(one) == essence(three)
        assert one.scheduler.table == three.scheduler.table
        assert_brackets(three, network.values([0.8], maximise, late)[2][0, 0], 1e-3, 1e-6)


def test_bundles_change_no_bit_on_blocks(on_blocks, monkeypatch):
    monkeypatch.setattr(graph_order, "_LEAST_STATES", 0)
    for seed in range(8):
        network, maximise, late = CounterNetwork(seed), seed % 3 > 0, seed % 8 == 1
        question = write("m.prism", network.as_prism()), network.formula(maximise, 0.8)
        options = {"semantics": "late" if late else "early", "epsilon": 1e-3, "max_states": 120 if seed > 3 else None}
        monkeypatch.setattr(bundles, "LEAST_BRANCHES", graph.NEVER)
        plain, _ = on_blocks(1, *question, **options)
        monkeypatch.setattr(bundles, "LEAST_BRANCHES", 0)
        bundled, _ = on_blocks(3, *question, **options)
        assert essence(plain) == essence(bundled)
        assert plain.scheduler.table == bundled.scheduler.table
        assert_brackets(bundled, network.values([0.8], maximise, late)[2][0, 0], 1e-3 if plain.converged else 1, 1e-6)


def test_blocks_bound_the_fringe_from_below_as_the_head_does(on_blocks, always_bounded):
    from_below = 0
    for seed in range(2000, 2004):
        network = DriftingNetwork(seed)
        maximise = seed % 3 > 0
        question = write("m.prism", network.as_prism()), network.formula(maximise, 0.8)
        on_head = subreach.check(*question, epsilon=1e-3, max_states=8)
        result, _ = on_blocks(3, *question, epsilon=1e-3, max_states=8)
        assert_brackets(result, network.values([0.8], maximise, late=False)[2][0, 0], 1, 1e-6)
        assert result.lower == pytest.approx(on_head.lower, abs=0.01)
        assert subreach.simulate(question[0], result.scheduler, 5000, confidence=1 - 1e-6).upper >= result.lower
        from_below += "both sides" in result.fringe
    assert from_below


SMALL_POLLING = {"constants": {"capacity": 4}, "epsilon": 0.01, "fringe": "trivial", "solve_on": "workers"}


@pytest.mark.parametrize(
    "options",
    [{}, {"explore": "full"}, {"explore": "full", "max_states": 1500}, {"explore": "optimal"}, {"store": "run"}],
    ids=str,
)
def test_blocks_that_are_lost_or_join_change_nothing(options):
    """Each run loses its team at another call, and the new one has another size."""
    with on_threads(2):
        expected = subreach.check("polling", **SMALL_POLLING | options)
    calls = len(ThreadCluster.calls)
    assert expected.explored <= options.get("max_states", 5**4 * 17)
    for call in range(2, calls, 1 + calls // 5):
        own_store = {"store": f"run{call}"} if "store" in options else {}
        with on_threads(2, lost_at=call, grows_at=call // 2):
            assert essence(subreach.check("polling", **SMALL_POLLING | options | own_store)) == essence(expected)
        assert ThreadCluster.calls.count("begin") > 1
        if own_store:
            on_head = subreach.check("polling", **SMALL_POLLING | own_store | {"solve_on": "head"}, resume=True)
            assert max(on_head.lower, expected.lower) <= min(on_head.upper, expected.upper)
            assert on_head.explored >= expected.explored


def test_a_block_joins_in_the_middle_of_a_search(monkeypatch):
    monkeypatch.setattr("subreach.distrib.block._SEARCH_SECONDS", 0)
    monkeypatch.setattr(graph, "SLICE", 100)
    with on_threads(2, grows_at=5):
        assert subreach.check("polling", explore="full", **SMALL_POLLING).explored == 17 * 4**4
        assert len(ThreadCluster.explored_by_block) == 3
    with on_threads(2, grows_at=5, lost_at=15):
        assert subreach.build("polling", "store", constants={"capacity": 4}).states == 5**4 + 16 * 4 * 5**3
        assert ThreadCluster.calls.count("begin") == 3


def test_a_stopped_run_resumes_on_another_number_of_blocks(monkeypatch):
    monkeypatch.setattr(team, "_STATES_PER_FILE", 100)
    with on_threads(3):
        expected = subreach.check("polling", **SMALL_POLLING)

    def stop_in_round_3(progress):
        if progress.phase == "round" and progress.round == 3:
            raise KeyboardInterrupt

    with on_threads(3), pytest.raises(KeyboardInterrupt):
        subreach.check("polling", store="run", progress=stop_in_round_3, **SMALL_POLLING)
    assert len(list(Path("run").rglob("round-00003.arrow"))) > 3
    with on_threads(2):
        assert essence(subreach.check("polling", store="run", resume=True, **SMALL_POLLING)) == essence(expected)


@pytest.mark.parametrize("explore", ["auto", "full", "uniform", "optimal"])
def test_nothing_for_each_state_reaches_the_coordinator(explore, monkeypatch):
    monkeypatch.setattr(team, "sample_size", lambda _: 200)
    with on_threads(3):
        result = subreach.check("polling", explore=explore, solve_on="workers", epsilon=0.02, fringe="trivial")
        assert_brackets(result, POLLING_K8, 0.02)
        assert result.explored > 10_000
        assert max(ThreadCluster.message_bytes) < 10_000
        gc.collect()
        assert not [each for each in gc.get_objects() if isinstance(each, graph.Graph) and each.states > 1000]


def test_a_scheduler_that_is_asked_for_at_once_is_the_one_that_a_second_run_gives():
    with on_threads(2):
        subreach.check("polling", scheduler_out="plan.arrow", **SMALL_POLLING)
        assert ThreadCluster.calls.count("begin") == 1
        later = subreach.check("polling", **SMALL_POLLING)
        subreach.write_report(later, "report.html")
        assert ThreadCluster.calls.count("begin") == 2
    assert later.scheduler.table == subreach.Scheduler.load("plan.arrow").table  # now without any cluster


def test_a_scheduler_fits_a_round_that_memory_has_cut_short_even_if_its_blocks_are_lost(monkeypatch):
    monkeypatch.setattr(capacity, "on_workers", lambda *_: 4000)
    options = {"explore": "full", "epsilon": 0.01, "solve_on": "workers", "scheduler_out": "plan.arrow"}
    with on_threads(2):
        subreach.check("polling", **options)
    with on_threads(2, lost_at=ThreadCluster.calls.index("decisions") + 1):
        result = subreach.check("polling", **options)
    assert result.stopped == "memory limit"
    assert subreach.simulate("polling", "plan.arrow", 20_000, confidence=1 - 1e-6).upper >= result.lower


def test_another_team_gives_a_scheduler_for_decisions_on_instant_cycles():
    """The bounds depend on the cut here, since each part allows for the leak of all its cycles."""
    text = """ma module m n:[0..400]; p:[0..2];
        <> p=0 & n<400 -> 3:(n'=n+1)&(p'=1) + 1:(n'=max(0,n-1))&(p'=1);
        [a] p>0 -> 0.9:(p'=3-p) + 0.1:(p'=0);
        [b] p>0 -> 0.5:(p'=3-p) + 0.3:(p'=0)&(n'=min(400,n+2+p)) + 0.2:(p'=0)&(n'=max(0,n-4)); endmodule"""
    question = write("m.prism", text), "Pmax=? [F<=3 n>=30]"
    for first, second in ((3, 1), (1, 3)):
        with on_threads(first):
            result = subreach.check(*question, solve_on="workers", epsilon=0.01, fringe="trivial")
        with on_threads(second):
            assert subreach.simulate(question[0], result.scheduler, 5000, confidence=1 - 1e-6).upper >= result.lower


def test_pickling_repeats_no_run():
    with on_threads(2):
        result = subreach.check("polling", **SMALL_POLLING)
        without_scheduler = pickle.loads(pickle.dumps(result))
        assert ThreadCluster.calls.count("begin") == 1
        assert result.scheduler.table == pickle.loads(pickle.dumps(result)).scheduler.table
    assert essence(without_scheduler) == essence(result)
    with pytest.raises(subreach.InputError, match="pickling"):
        without_scheduler.scheduler  # noqa: B018


def test_a_search_cuts_anew_where_the_ranges_mislead(monkeypatch):
    """The counters stay far below the middle of their ranges. Each leaves for the goal at rate 1."""
    monkeypatch.setattr(team, "_LARGE_PART", 1000)
    monkeypatch.setattr("subreach.distrib.block._SEARCH_SECONDS", 0)
    monkeypatch.setattr(graph, "SLICE", 500)
    text = """ctmc module m x : [0..9999]; y : [0..9999]; done : bool;
        [] x<99 -> (x'=x+1); [] y<99 -> (y'=y+1); [] true -> (done'=true); endmodule"""
    with on_threads(4):
        result = subreach.check(write("m.prism", text), "P=? [F<=1 done]", explore="full", solve_on="workers")
    assert_brackets(result, 1 - np.exp(-1), 1e-4)
    assert result.explored == 100**2
    assert (
        "cut" in ThreadCluster.calls[ThreadCluster.calls.index("search") : -ThreadCluster.calls[::-1].index("search")]
    )
    assert max(ThreadCluster.explored_by_block) < 1.25 * 100**2 / 4


@pytest.mark.parametrize("explore", ["auto", "full"])
def test_a_run_moves_to_the_workers_when_the_head_is_outgrown(on_blocks, monkeypatch, explore):
    monkeypatch.setattr(capacity, "on_head", lambda *_: 3000)
    options = {"explore": explore, "epsilon": 0.01}
    assert subreach.check("polling", **options).stopped == "memory limit"
    result, _ = on_blocks(2, "polling", solve_on="auto", store="run", **options)
    assert_brackets(result, POLLING_K8, 0.01)
    assert essence(on_blocks(3, "polling", solve_on="auto", store="run", resume=True, **options)[0]) == essence(result)


@pytest.mark.parametrize("has_free_cpus", [True, False])
def test_a_large_run_moves_to_more_cores_unless_they_are_busy(monkeypatch, has_free_cpus):
    monkeypatch.setattr(capacity, "_FASTER_FROM_STATES", 1000)
    monkeypatch.setattr(ThreadCluster, "can_start_blocks", lambda _: has_free_cpus)
    with on_threads(4):
        result = subreach.check("polling", explore="full", threads=1, **SMALL_POLLING | {"solve_on": "auto"})
    assert (result.converged, result.rounds, result.explored) == (True, 1, 17 * 4**4)
    assert ("solve" in ThreadCluster.calls) == has_free_cpus


def test_solving_on_workers_needs_some():
    with pytest.raises(subreach.InputError, match="no workers"):
        subreach.check("erlang", solve_on="workers")


def test_more_distinct_weights_than_two_bytes_can_name():
    """Each state leaves for the goal at rate 1, whatever its other rate."""
    text = "ctmc module m n : [0..70000]; [] n<70000 -> 1+n/70000 : (n'=mod(n+1, 70000)) + 1 : (n'=70000); endmodule"
    result = subreach.check(write("m.prism", text), "P=? [F<=1 n=70000]", explore="full", epsilon=1e-9)
    assert_brackets(result, 0.6321205588285577, 1e-9)
