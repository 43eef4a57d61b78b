"""Models, results and schedulers go through pickle, also into a fresh process."""

import math
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from crossing import SOURCES, as_symmetric, oracle_value, plant
from support import MODELS, POLLING_K8, assert_brackets, done_by, erlang_cdf, write

import subreach

TIME = 1.5
USE_IN_A_FRESH_PROCESS = """
import pickle, sys
import subreach

def used(model, result):
    scheduler = result.scheduler
    subreach.write_report(result, "r.html")
    assert "lies between" in open("r.html").read()
    return (
        subreach.check(model, result.property),
        subreach.simulate(model, scheduler, 4000, confidence=1 - 1e-6),
        result.curve(3).to_pylist(),
        scheduler.action(scheduler.initial_state, 0),
    )

pickle.dump([used(*pair) for pair in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
"""


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


def loaded(source):
    return source if isinstance(source, subreach.Model) else subreach.load(source)


def test_every_source_works_in_a_fresh_process_without_its_file(monkeypatch):
    monkeypatch.setattr("subreach.explore.reductions.symmetry.reduction.SMALL_MODEL", 0)
    models = [loaded(source(plant("ma"))) for source in (*SOURCES.values(), as_symmetric)]
    results = [subreach.check(model, done_by(TIME), progress=lambda _: None) for model in models]
    assert "interchangeable" in results[-1].fringe
    Path("m.prism").unlink()
    Path("m.drn").unlink()
    Path("elsewhere").mkdir()
    sent = pickle.dumps(list(zip(models, results, strict=True)))
    returned = subprocess.check_output([sys.executable, "-c", USE_IN_A_FRESH_PROCESS], input=sent, cwd="elsewhere")

    value = oracle_value("reach-max", "ma", TIME)
    for result, (checked, estimate, curve, action) in zip(results, pickle.loads(returned), strict=True):
        assert_brackets(checked, value, 1e-4, 1e-8)
        assert_brackets(estimate, value, 0.1, 1e-4)
        assert_brackets(curve[1], oracle_value("reach-max", "ma", TIME / 2), 0.01, 1e-8)
        assert action == result.scheduler.action(result.scheduler.initial_state, 0)


def test_a_model_keeps_its_names_and_their_faults():
    model = write(
        "m.prism", "ctmc const int K = 2; const double open; module m x : [0..K]; [] x<K -> 3 : (x'=x+1); endmodule"
    )
    properties = write("m.csl", 'formula full = x=K; "soon": P=? [F<=1 full]; "late": P=? [F<=open full];')
    original = subreach.load(model, properties=properties)
    copy = copied(copied(original))
    assert subreach.info(copy) == subreach.info(original)
    assert_brackets(subreach.check(copy, '1 - "soon"'), 1 - erlang_cdf(2, 3), 1e-4)
    assert_brackets(subreach.check(copy, "P=? [F<=t full]", constants={"t": 2}), erlang_cdf(2, 6), 1e-4)
    with pytest.raises(subreach.InputError, match=r"m.prism:1.*missing a value for the constants open"):
        subreach.check(copy, "late")
    jani = subreach.load(MODELS / "lift.jani")
    assert subreach.check(copied(jani), "energy").upper == subreach.check(jani, "energy").upper


def test_a_builders_model_with_a_long_sum_can_still_be_swept():
    builder = subreach.ModelBuilder("ctmc")
    rate = builder.constant("rate", 1)
    x = builder.integer("x", 0, 1)
    builder.timed(x == 0, (sum(rate / 1000 + x for _ in range(1000)), {x: 1}))
    builder.label("done", sum(x for _ in range(1000)) > 0)
    for point in copied(list(subreach.sweep(copied(builder.build()), done_by(1, "P"), constants={"rate": [2, "1/3"]}))):
        assert_brackets(point.result, 1 - math.exp(-point.constants["rate"]), 1e-4, 1e-12)


def test_a_pickle_holds_no_explored_states():
    result = subreach.check("polling")
    assert_brackets(copied(result), POLLING_K8, 1e-4, 1e-9)
    assert copied(result).scheduler.table == result.scheduler.table
    assert len(pickle.dumps(result)) < min(8 * result.explored, result.scheduler.table.nbytes)  # a key has 8 bytes


def test_the_points_of_a_sweep_share_their_model():
    chain = [[float(column == row + 1) for column in range(300)] for row in range(300)]
    model = subreach.from_matrices({"step": chain}, labels={"done": [2]})
    points = list(subreach.sweep(model, done_by("T", "P"), constants={"T": [-1, *range(1, 9)]}))
    assert len(pickle.dumps(points)) < 2 * len(pickle.dumps(model))
    failed, *others = copied(points)
    assert (type(failed.error), str(failed.error)) == (type(points[0].error), str(points[0].error))
    for point in others:
        assert_brackets(point.result, erlang_cdf(2, point.constants["T"]), 1e-4)
    assert_brackets(others[3].result.curve(3).to_pylist()[1], erlang_cdf(2, 2), 0.01)
    subreach.write_report(others, "sweep.html")


def test_a_fault_keeps_the_way_to_its_state():
    model = write("m.prism", "ctmc module m x : [0..2]; [] true -> 1 : (x'=x+1); endmodule")
    with pytest.raises(subreach.InputError, match="sets x to 3") as raised:
        subreach.check(model, "S=? [x=0]")
    copy = copied(raised.value)
    assert (str(copy), copy.__notes__) == (str(raised.value), raised.value.__notes__)


def test_a_result_under_a_policy():
    result = copied(subreach.check("erlang", policy="risky: 1"))
    assert_brackets(result.curve(6).to_pylist()[1], (1 - math.exp(-1)) / 2, 0.01)
    with pytest.raises(subreach.InputError, match="no scheduler"):
        result.scheduler  # noqa: B018


def test_a_run_that_cannot_be_repeated_keeps_its_scheduler_but_has_no_curve():
    def interrupt(progress):
        if progress.phase == "round":
            signal.raise_signal(signal.SIGINT)

    result = subreach.check("polling", explore="uniform", nsim=10, progress=interrupt)
    copy = copied(result)
    assert copy.stopped == "interrupted"
    assert copy.scheduler.table == result.scheduler.table
    subreach.write_report(copy, "r.html")
    with pytest.raises(subreach.InputError, match="by pickling"):
        copy.curve()


def test_a_solver_of_ones_own_and_a_runs_store_stay_behind():
    chain = subreach.from_matrices({"rates": [[0, 3], [0, 0]]}, labels={"done": [1]})
    value = 1 - math.exp(-3)
    result = subreach.check(chain, done_by(1, "P"), solver=lambda *_: (value, value), store="my-run")
    assert b"my-run" not in pickle.dumps(result)
    assert_brackets(copied(result).curve(3).to_pylist()[1], 1 - math.exp(-1.5), 0.01)


def test_a_model_whose_store_is_gone_says_so():
    sent = pickle.dumps(subreach.load(SOURCES["store"](plant("ma"))))
    shutil.rmtree("built")
    with pytest.raises(subreach.StoreError, match="built"):
        subreach.check(pickle.loads(sent), done_by(1))


@pytest.mark.parametrize(
    ("asked", "name"), [(None, None), ("default", "default"), (1, "1"), ("Pmax=? [F stage=1]",) * 2]
)
def test_a_result_has_the_name_that_the_json_has(cli, asked, name):
    printed = cli("check", "erlang", "--json", *(["-p", asked] if asked else [])).json
    result = subreach.check("erlang", asked)
    [point] = subreach.sweep("erlang", asked)
    assert printed["name"] == result.name == point.result.name == name
    assert result.to_dict().keys() == printed.keys()
    assert result.to_arrow()["name"].to_pylist() == [name]
