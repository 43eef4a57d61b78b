"""Windows, safety, rewards, untimed questions, filters and arithmetic, against oracles and closed forms."""

import json
import math
from pathlib import Path

import pytest
from objective_oracle import Earning, Timed, can_stay_instant, untimed
from oracle import random_model
from support import MODELS, essence, write

import subreach
from subreach.cli.main import run

KINDS = [("ctmc", "early"), ("ma", "early"), ("ctmdp", "early"), ("ctmdp", "late")]
QUEUE = """ctmc module q n : [0..1000000000]; [up] true -> 1 : (n'=n+1); endmodule
rewards "busy" n>0 : 1; endrewards rewards "jobs" [up] true : 2; endrewards"""


def assert_holds(result, value, width=1e-5, accuracy=1e-7):
    assert result.converged, result
    assert result.lower - accuracy <= value <= result.upper + accuracy, (value, result)
    assert result.upper == result.lower or result.upper - result.lower <= width


@pytest.mark.parametrize(("type_", "semantics"), KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_timed_objectives_agree_with_an_ode_solver(type_, semantics, seed):
    earning = Earning(random_model(seed, type_), seed, signed=seed % 2)
    model = subreach.load(write("m.prism", earning.prism()))
    for word, other in (("max", "min"), ("min", "max")):
        oracle = Timed(earning, word == "max", semantics == "late")
        window = oracle.window(0.4, 1.1)
        cases = {
            f'P{word}=? ["safe" U[0.4,1.1] "done"]': window,
            f'P{other}=? [!("safe" U[0.4,1.1] "done")]': 1 - window,
            f'P{word}=? ["safe" U=0.7 "done"]': oracle.window(0.7, 0.7),
        }
        if not can_stay_instant(earning.tiny):
            cases |= {f"R{word}=? [I=0.8]": oracle.reward_at(0.8), f"R{word}=? [C<=1.2]": oracle.reward_up_to(1.2)}
        for formula, value in cases.items():
            result = subreach.check(model, formula, semantics=semantics, epsilon=1e-5)
            assert_holds(result, value)
            stopped = subreach.check(model, formula, semantics=semantics, max_states=2)
            assert stopped.lower - 1e-7 <= value <= stopped.upper + 1e-7
            if seed < 3:
                replayed = subreach.simulate(model, result.scheduler, 5000, confidence=1 - 1e-6)
                assert replayed.lower - 1e-4 <= value <= replayed.upper + 1e-4, formula
        for relation, holds in ((">0", window > 1e-9), (">=1", window > 1 - 1e-9)):
            assert (
                subreach.check(model, f'P{word}{relation} ["safe" U[0.4,1.1] "done"]', semantics=semantics).verdict
                == holds
            )


@pytest.mark.parametrize("type_", ["ctmc", "ma", "ctmdp"])
@pytest.mark.parametrize("seed", range(20))
def test_untimed_objectives_agree_with_every_scheduler_tried(type_, seed):
    earning = Earning(random_model(seed, type_), seed, signed=False)
    model = subreach.load(write("m.prism", earning.prism()))
    probabilities, rewards = zip(*untimed(earning), strict=True)
    for best in (max, min):
        for letter, value in (("P", best(probabilities)), ("R", best(rewards))):
            formula = f'{letter}{best.__name__}=? [F "done"]'
            result = subreach.check(model, formula, epsilon=1e-6)
            assert_holds(result, value, 1e-6, 1e-9)
            stopped = subreach.check(model, formula, max_states=2)
            assert stopped.lower - 1e-9 <= value <= stopped.upper + 1e-9
            if seed < 8:
                replayed = subreach.simulate(model, result.scheduler, 3000, confidence=1 - 1e-6)
                assert replayed.lower - 1e-4 <= value <= replayed.upper + 1e-4, formula
                assert letter == "R" or replayed.upper - replayed.lower < 0.15


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ('R{"busy"}=? [C<=3]', 2 + math.exp(-3)),
        ('R{"jobs"}=? [C<=300]', 600),
        ('R{"busy"}=? [I=2]', 1 - math.exp(-2)),
        ("P=? [F[1,2] n=0]", math.exp(-1)),
        ("P=? [G<=1 n<2]", 2 / math.e),
        ("T=? [F n=7]", 7),
        ("P=? [F<=1 n=1] / P=? [F<=2 n=1] - 1", (1 - math.exp(-1)) / (1 - math.exp(-2)) - 1),
    ],
)
def test_a_huge_model_is_explored_only_in_part(formula, value):
    result = subreach.check(write("q.prism", QUEUE), formula, epsilon=1e-5)
    assert_holds(result, value, accuracy=1e-12)
    assert result.explored < 10_000


def test_a_tiny_chance_of_safety_keeps_its_digits():
    result = subreach.check(write("q.prism", QUEUE), "P=? [G<=80 n=0]", relative=True, epsilon=1e-4)
    assert_holds(result, math.exp(-80), 1e-4 * math.exp(-80), 0)


@pytest.mark.parametrize(("length", "dimensions"), [(3000, 1), (14, 4)])
def test_slowly_mixing_walks(length, dimensions):
    """From one end to the other, a fair walk takes length (length + 1) / 2, whatever the others do."""
    walk = "module w{0} x{0} : [0..{1}]; [] x{0}<{1} -> 1 : (x{0}'=x{0}+1); [] x{0}>0 -> 1 : (x{0}'=x{0}-1); endmodule"
    model = write("w.prism", "ctmc " + " ".join(walk.format(i, length) for i in range(dimensions)))
    value = length * (length + 1) / 2
    assert_holds(subreach.check(model, f"T=? [F x0={length}]", relative=True), value, 1e-4 * value, 0)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("filter(sum, T=? [F n=4], n<4)", 10),
        ("filter(avg, 1 - 2 * T=? [F n=4], n<4)", -4),
        ("filter(max, 1 - T=? [F n=4], n<3)", -1),
        ("filter(first, T=? [F n=4], n>0)", 3),
        ("filter(count, T<2.5 [F n=4])", 3),
        ("filter(count, P>0 [F n=2])", 3),
        ("filter(max, 2*n)", 8),
        ("filter(forall, n<=2 => P>=1 [F n=2])", True),
        ("filter(exists, n>2 & P>0 [F n=2])", False),
        ("filter(forall, P>0.5 [F n=2], false)", True),
        ("P>0.5 [F<=1 n=1] & !(T>5 [F n=4])", True),
    ],
)
def test_filters_and_logic(formula, value):
    result = subreach.check(write("q.prism", "ctmc module q n : [0..4]; [] n<4 -> 1 : (n'=n+1); endmodule"), formula)
    assert result.verdict is value if isinstance(value, bool) else assert_holds(result, value, 1e-4, 0) is None


@pytest.mark.parametrize("time", [0.3, 2.0])
@pytest.mark.parametrize("best", [min, max])
def test_the_best_start_of_a_chain_changes_with_the_time(best, time):
    text = "ctmc module m s : [0..2]; [] s<2 -> 1 : (s'=s+1); endmodule rewards s=1 : 1; endrewards"
    model, stays = write("m.prism", text), math.exp(-time)
    by_start = {
        f"R=? [I={time}]": (time * stays, stays),
        f"R=? [C<={time}]": (1 - stays - time * stays, 1 - stays),
        f"P=? [F[{time},{time + 1}] s=1]": (time * stays + stays * (1 - math.exp(-1)), stays),
    }
    for operator, values in by_start.items():
        result = subreach.check(model, f"filter({best.__name__}, {operator}, s<2)", epsilon=1e-8)
        assert_holds(result, best(values), 1e-8, 1e-15)


def test_the_worst_start_for_the_best_scheduler():
    result = subreach.check(MODELS / "courier.prism", 'filter(min, Pmax=? [F<=0.2 "door"], s=1|s=2|s=4)', epsilon=1e-6)
    assert_holds(result, 1 - math.exp(-0.8), 1e-6, 0)


@pytest.mark.parametrize("target", ["m.jani", "m.drn", "m.umb", "store"])
@pytest.mark.parametrize(("type_", "semantics"), KINDS)
def test_rewards_survive_export_and_build(target, type_, semantics):
    seed = next(seed for seed in range(3, 50) if not can_stay_instant(random_model(seed, type_)))
    earning = Earning(random_model(seed, type_), seed, signed=True)
    source, oracle = write("m.prism", earning.prism()), Timed(earning, True, semantics == "late")
    subreach.build(source, target) if target == "store" else subreach.export(source, target, semantics=semantics)
    assert_holds(subreach.check(target, "Rmax=? [C<=1.2]", semantics=semantics, epsilon=1e-5), oracle.reward_up_to(1.2))
    assert_holds(subreach.check(target, "Rmax=? [I=0.8]", semantics=semantics, epsilon=1e-5), oracle.reward_at(0.8))


@pytest.mark.parametrize("target", ["m.jani", "store"])
def test_jani_properties_survive_too(target):
    (subreach.build if target == "store" else subreach.export)(MODELS / "kiln.jani", target)
    assert_holds(subreach.check(target, "least_fuel", epsilon=1e-6), 8 / 3, accuracy=0)


def test_the_builder_has_rewards():
    builder = subreach.ModelBuilder("ctmc")
    up = builder.boolean("up", True)
    builder.timed(up, (2, {up: False}), action="fail")
    builder.reward("cost", 3, where=up)
    builder.reward("cost", 5, action="fail")
    assert_holds(subreach.check(builder.build(), "R=? [F !up]", epsilon=1e-6), 6.5, accuracy=0)


def test_infinity_in_json_a_store_a_scheduler_and_a_report(capsys):
    command = [
        "check",
        str(MODELS / "maze.prism"),
        "-p",
        'Tmax=? [F "out"]',
        "--json",
        "-q",
        "--store",
        "run",
        "--resume",
    ]
    for _ in range(2):
        assert run([*command, "--scheduler-out", "plan.csv", "--report", "r.html"]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["lower"] == printed["upper"] == "inf"
    assert "Infinity" not in Path("run/_manifest.json").read_text()
    assert subreach.simulate(MODELS / "maze.prism", "plan.csv", 100).lower == math.inf


def test_resuming_a_reward_ends_like_an_undisturbed_run():
    model, formula = write("q.prism", QUEUE), 'R{"jobs"}=? [C<=300]'
    assert subreach.check(model, formula, store="run", max_states=100).stopped == "state limit"
    assert_holds(subreach.check(model, formula, store="run", resume=True), 600, 1e-4, 0)
    with pytest.raises(subreach.StoreError, match="property"):
        subreach.check(model, 'R{"busy"}=? [C<=300]', store="run", resume=True)


def test_properties_share_a_complete_graph():
    formulas, alone = ["Pmax=? [F[1,2] q1=0]", "Pmin=? [F=1 q2=0]"], {"constants": {"capacity": 3}, "epsilon": 0.01}
    first, second = (point.result for point in subreach.sweep("polling", formulas, **alone))
    assert first.rounds > second.rounds == 1
    assert essence(second) == pytest.approx(essence(subreach.check("polling", formulas[1], explore="full", **alone)))
