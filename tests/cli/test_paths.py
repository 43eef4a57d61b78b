"""`--path` for `check` and `simulate`, and the path that comes with a fault."""

import itertools
import math
import signal

import pytest
from support import MODELS, write

import subreach
from subreach.explore.paths.search import Search
from subreach.jobs import paths
from subreach.model.generator import stubborn_tables

# The short way from 0 to 3 has the probability 0.01, and the long one 0.99 * 0.8.
DETOUR = """ctmc
module m
  s : [0..4];
  [jump] s=0 -> 1 : (s'=3);
  [walk] s=0 -> 99 : (s'=1);
  [idle] s=1 -> 1000 : true;
  [] s=1 -> 1 : (s'=2);
  [arrive] s=2 -> 4 : (s'=3);
  [fall] s=2 -> 1 : (s'=4);
  [return] s=3 -> 1 : (s'=0);
endmodule
rewards [walk] true : 1; endrewards
"""
DOORS = """ctmdp
module m
  s : [0..3];
  [safe] s=0 -> 1 : (s'=1);
  [quick] s=0 -> 3 : (s'=1) + 3 : (s'=2);
  [on] s=1 -> 2 : (s'=3);
endmodule
"""
QUEUE = "ctmc module q n : [0..3]; [arrive] true -> 1 : (n'=n+1); [leave] n>0 -> 2 : (n'=n-1); endmodule"
SMALL_MODEL = "subreach.explore.reductions.symmetry.reduction.SMALL_MODEL"


def path_of(cli, command, model, formula, *flags):
    model = write("m.prism", model) if "module" in str(model) else model
    return cli(command, model, "-p", formula, "--path", "--json", *flags).json["path"]


def actions(path):
    return [step["action"] for step in path["steps"]]


def states(path):
    return list(itertools.accumulate((step["changes"] for step in path["steps"]), dict.__or__, initial=path["start"]))


def test_the_likely_path_is_not_the_short_one(cli):
    path = path_of(cli, "check", DETOUR, "P=? [F<=1 s=3]")
    assert actions(path) == ["walk", "m#4", "arrive"]
    assert [step["rate"] for step in path["steps"]] == [99, 1, 4]
    assert [step["probability"] for step in path["steps"]] == pytest.approx([0.99, 1 / 1001, 0.8])
    assert (path["start"], path["end"]) == ({"s": 0}, {"s": 3})
    assert actions(path_of(cli, "check", DETOUR, "P=? [s!=2 U<=1 s=3]")) == ["jump"]


def test_the_text_shows_how_the_model_gets_stuck(cli):
    status, out, _ = cli("check", write("m.prism", DETOUR), "-p", 'P=? [F "deadlock"]', "--path")
    assert status == 0
    assert [" ".join(line.split()) for line in out.splitlines()[-6:]] == [
        'a likely path to "deadlock":',
        "start s=0",
        "1 rate 99 walk s=1",
        "2 rate 1 m#4 s=2",
        "3 rate 1 fall s=4",
        "end s=4",
    ]


def test_an_infinite_time_shows_how_the_goal_is_missed(cli):
    path = path_of(cli, "check", DOORS, "Tmax=? [F s=3]")
    assert "deadlock" in path["description"]
    assert (actions(path), path["end"]) == (["quick"], {"s": 2})


def test_choices_are_named_and_a_policy_makes_them(cli):
    free = path_of(cli, "check", DOORS, "Pmin=? [F<=1 s=3]")
    assert actions(free) == ["safe", "on"] and "choices" in free["description"]
    for flags in (["quick: 1"], ["uniform"], ["uniform", "--semantics", "late"]):
        path = path_of(cli, "check", DOORS, "P=? [F<=1 s=2]", "--policy", *flags)
        assert (actions(path), states(path)) == (["quick"], [{"s": 0}, {"s": 2}])


def test_a_time_bound_of_0_allows_only_instant_steps(cli):
    model = """ma module m s : [0..2]; [go] s=0 -> 0.99 : (s'=1) + 0.01 : (s'=2); <> s=1 -> 1 : (s'=2); endmodule"""
    assert len(path_of(cli, "check", model, "Pmax=? [F<=1 s=2]")["steps"]) == 2
    assert len(path_of(cli, "check", model, "Pmax=? [F<=0 s=2]")["steps"]) == 1


def test_a_path_has_the_users_variables_under_every_reduction(cli, monkeypatch):
    """Machine b starts nearer to failing, whichever way the symmetry sorts the two. The lamp has no influence."""
    monkeypatch.setattr(SMALL_MODEL, 0)
    machines = """ctmc module ma1 a : [0..40] init {}; [wear_a] a<40 -> 1 : (a'=a+1); endmodule
    module ma2 b : [0..40] init {}; [wear_b] b<40 -> 1 : (b'=b+1); endmodule
    module lamp lit : [0..999]; [] lit<999 -> 0.1 : (lit'=lit+1); endmodule"""
    for a, b, name in ((0, 38, "b"), (38, 0, "a")):
        model = write("m.prism", machines.format(a, b))
        found = cli("check", model, "-p", "P=? [F<=1 a=40 | b=40]", "--path", "--json").json
        assert "interchangeable" in found["fringe"] and "influence" in found["fringe"]
        assert actions(found["path"]) == [f"wear_{name}"] * 2
        assert found["path"]["end"] == {"a": a, "b": b, "lit": 0, name: 40}


def test_a_reduced_fault_tree_shows_its_instant_steps(cli, monkeypatch):
    monkeypatch.setattr(stubborn_tables, "_SMALL_MODEL", 0)
    tree = """ma module a x : [0..2]; <> x=0 -> 1 : (x'=1); [fx] x=1 -> (x'=2); endmodule
    module b y : [0..2]; <> y=0 -> 3 : (y'=1); [fy] y=1 -> (y'=2); endmodule
    module gate n : [0..2]; [fx] n<2 -> (n'=n+1); [fy] n<2 -> (n'=n+1); endmodule"""
    expected = ["b#1", "fy", "a#1", "fx"]
    assert actions(path_of(cli, "check", tree, "Pmax=? [F<=1 n=2]", "--scheduler-out", "plan.arrow")) == expected
    run = path_of(cli, "simulate", tree, "Pmax=? [F<=100 n=2]", "--scheduler", "plan.arrow", "--runs", 1)
    assert actions(run) in (expected, expected[2:] + expected[:2])


def test_a_distant_goal_in_an_endless_model_is_found(cli, monkeypatch):
    monkeypatch.setattr(paths, "MOST_STATES", 20_000)
    counters = " ".join(f"{name} : int;" for name in "wxyz")
    commands = " ".join(f"[up_{name}] true -> 1 : ({name}'={name}+1);" for name in "wxyz")
    model = f"ctmc module m {counters} {commands} endmodule"
    assert actions(path_of(cli, "check", model, "P=? [F<=1 y=120]", "--max-states", 10)) == ["up_y"] * 120
    assert "... 70 steps" in " ".join(cli("check", "m.prism", "-p", "P=? [F<=1 y=120]", "--path").out.split())
    none = path_of(cli, "check", model, "P=? [F<=1 y*y=2]", "--max-states", 10)
    assert none["start"] is None and "there may be one" in none["description"]


def test_ctrl_c_during_the_search_keeps_the_result_and_ends_the_command(cli, monkeypatch):
    def interrupted_search(*arguments):
        signal.raise_signal(signal.SIGINT)
        return Search(*arguments)

    monkeypatch.setattr(paths, "Search", interrupted_search)
    status, out, _ = cli("check", write("m.prism", DETOUR), "-p", "P=? [F s=4]", "-p", "P=? [F s=1]", "--path")
    assert status == 3
    assert "[1, 1]" in out and "no path: the search was stopped (interrupted)" in out and "s=1" not in out


def test_locations_go_by_their_names(cli):
    path = cli("check", MODELS / "lift.jani", "-p", 'Pmax=? [F "deadlock" | !"init"]', "--path", "--json").json["path"]
    assert any(isinstance(value, str) for value in path["start"].values())


@pytest.mark.parametrize(
    ("formula", "why"),
    [("R=? [C<=1]", "needs a goal"), ("1 - P=? [F<=1 s=3]", "single operator"), ("P=? [s=0 U s=4]", "value is 0")],
)
def test_a_question_without_a_path_is_answered_and_says_why(cli, formula, why):
    status, out, _ = cli("check", write("m.prism", DETOUR), "-p", formula, "-p", "P=? [F s=4]", "--path")
    assert status == 0
    assert why in out.partition("no path: ")[2] and "a likely path to s=4" in out


@pytest.mark.parametrize("command", ["check", "simulate"])
@pytest.mark.parametrize("flags", [["--csv"], ["-c", "T=1:2"]])
def test_rows_have_no_room_for_a_path(cli, command, flags):
    status, out, err = cli(command, write("m.prism", DETOUR), "-p", "P=? [F<=T s=3]", "--path", *flags)
    assert (status, out) == (2, "")
    assert "--path" in err


def test_a_simulated_run_follows_the_commands_in_time(cli):
    moves = {"arrive": 1, "leave": -1}
    for seed in range(3):
        run = path_of(cli, "simulate", QUEUE, "P=? [F<=4 n=3]", "--runs", 1, "--seed", seed)
        lengths = [state["n"] for state in states(run)]
        assert [after - before for before, after in itertools.pairwise(lengths)] == [moves[a] for a in actions(run)]
        times = [0, *(step["time"] for step in run["steps"]), 4]
        assert times == sorted(set(times))
        assert ("has n=3" if lengths[-1] == 3 else "up to the time 4") in run["description"]


def test_the_delays_of_a_run_have_the_models_rates(cli):
    clock = "ctmc module m n : int; [tick] true -> 5 : (n'=n+1); endmodule rewards [tick] true : 1; endrewards"
    run = path_of(cli, "simulate", clock, "R=? [C<=200]", "--runs", 1)
    assert abs(len(run["steps"]) - 1000) < 5 * math.sqrt(1000)
    assert run["end"] == {"n": len(run["steps"])}


@pytest.mark.parametrize(
    ("model", "formula", "ending"),
    [
        (DETOUR.replace("1000", "1"), "T=? [F false]", "deadlock"),
        (DETOUR, "P=? [s=0 U s=4]", "where s=0 does not hold"),
        (DETOUR, "P=? [X s=1]", "first transition"),
        (QUEUE.replace("true", "n<2"), "P=? [F n=3]", "trapped"),
        (QUEUE.replace("true", "n<2"), "S=? [n=0]", "goes on after"),
    ],
)
def test_a_simulated_run_says_how_it_ends(cli, model, formula, ending):
    assert ending in path_of(cli, "simulate", model, formula, "--runs", 2)["description"]


@pytest.mark.parametrize("semantics", ["early", "late"])
@pytest.mark.parametrize(("time", "first"), [(0.2, "quick"), (50, "safe")])
def test_a_simulated_run_names_the_schedulers_choice(cli, semantics, time, first):
    """Both actions can lead to s=1. With little time the quick one is best throughout, and with much the safe one."""
    question = f"Pmax=? [F<={time} s=1]"
    cli("check", write("m.prism", DOORS), "-p", question, "--semantics", semantics, "--scheduler-out", "plan.csv")
    flags = ["--scheduler", "plan.csv", "--runs", 1, "--seed"]
    runs = [path_of(cli, "simulate", "m.prism", question, *flags, seed) for seed in range(3)]
    assert {action for run in runs for action in actions(run)} == {first}


@pytest.mark.parametrize(
    "words",
    [
        ["check", "-p", "S=? [n=0]"],
        ["simulate", "-p", "S=? [n=0]"],
        ["build", "--out", "store"],
        ["export", "--out", "m.drn"],
    ],
)
def test_an_update_out_of_range_shows_the_way_to_its_state(cli, words):
    status, _, err = cli(words[0], write("m.prism", QUEUE), *words[1:], "-q")
    assert status == 2
    error, heading, *lines = (" ".join(line.split()) for line in err.splitlines())
    assert error.endswith("outside its range 0..3, in state (n=3)")
    assert heading == "a path to that state:"
    assert lines == ["start n=0", *(f"{n} rate 1 arrive n={n}" for n in (1, 2, 3)), "end n=3"]


def test_the_way_to_a_fault_is_one_of_the_users_model(monkeypatch):
    """Only the counter that starts above 0 can grow, though the error may name the other."""
    monkeypatch.setattr(SMALL_MODEL, 0)
    pair = """ctmc module m a : [0..2] init {}; b : [0..2] init {};
    [] a>0 -> 1 : (a'=a+1); [] b>0 -> 1 : (b'=b+1); endmodule"""
    for a, b in ((1, 0), (0, 1)):
        with pytest.raises(subreach.InputError, match="outside its range") as caught:
            subreach.check(write("m.prism", pair.format(a, b)), "P=? [F<=9 a=1 & b=1]")
        assert caught.value.__notes__[-1].split(maxsplit=1) == ["end", f"a={2 * a}, b={2 * b}"]
