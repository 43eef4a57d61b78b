"""Windows, rewards, safety and filters on a team of blocks, against the oracles."""

import math
import os
import random

import pytest
from counters import CounterNetwork, DriftingNetwork
from objective_oracle import Earning, Timed, can_stay_instant
from oracle import random_model
from reference import prism
from support import assert_brackets, essence, write
from teams import ThreadCluster, on_threads

import subreach

SEEDS = int(os.environ.get("SUBREACH_SEEDS", 2))
KINDS = [("ctmc", "early"), ("ma", "early"), ("ctmdp", "early"), ("ctmdp", "late")]
QUEUE = """ctmc module q n : [0..60]; [up] n<60 -> 1 : (n'=n+1); endmodule
rewards "busy" n>0 : 1; endrewards rewards "jobs" [up] true : 2; endrewards"""


def check_on(blocks, *args, **options):
    with on_threads(blocks):
        result = subreach.check(*args, solve_on="workers", **options)
    assert "solve" in ThreadCluster.calls
    return result


@pytest.mark.parametrize(("type_", "semantics"), KINDS)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_timed_objectives_agree_with_an_ode_solver(type_, semantics, seed):
    earning = Earning(random_model(seed, type_), seed, signed=seed % 2)
    model = subreach.load(write("m.prism", earning.prism()))
    word, other = ("max", "min") if seed % 4 in (0, 3) else ("min", "max")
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
        options = {"semantics": semantics, "epsilon": 1e-3}
        result = check_on(2 + seed % 3, model, formula, scheduler_out="plan.arrow", **options)
        assert result.converged
        assert_brackets(result, value, 1e-3, 1e-7)
        replayed = subreach.simulate(model, result.scheduler, 3000, confidence=1 - 1e-6)
        assert replayed.lower - 1e-3 <= value <= replayed.upper + 1e-3, formula
        assert_brackets(check_on(3, model, formula, max_states=2, **options), value, math.inf, 1e-7)


@pytest.mark.parametrize("seed", range(7000, 7000 + 2 * SEEDS))
def test_windows_and_rewards_do_not_depend_on_the_number_of_blocks(seed, always_bounded):
    rng = random.Random(seed)
    network = rng.choice([CounterNetwork, DriftingNetwork])(seed)
    maximise = rng.random() < 0.5
    word = "max" if maximise else "min"
    model = write("m.prism", f"{network.as_prism()} rewards true : y - x; endrewards")
    options = {"semantics": "late", "epsilon": 0.01, "max_states": rng.choice([None, 40])}
    window = f"P{word}=? [{prism(network.safe)} U[0.2,0.5] {prism(network.goal)}]"
    for formula in (window, f"R{word}=? [C<=0.5]"):
        one, three = (check_on(blocks, model, formula, **options) for blocks in (1, 3))
        assert essence(one) == essence(three)
        if formula == window:
            assert_brackets(three, network.timed_value(maximise, window=(0.2, 0.5)), 1, 1e-6)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ('R{"busy"}=? [C<=3]', 2 + math.exp(-3)),
        ('R{"jobs"}=? [C<=3]', 6),
        ('R{"jobs"}=? [C<=0]', 0),
        ('R{"busy"}=? [I=2]', 1 - math.exp(-2)),
        ('R{"busy"}=? [I=1e9]', 1),
        ("P=? [F[1,2] n=0]", math.exp(-1)),
        ("P=? [F[0,0] n=0]", 1),
        ("P=? [G<=1 n<2]", 2 / math.e),
        ("P=? [F<=1e15 n=50]", 1),
    ],
)
def test_closed_forms(formula, value):
    result = check_on(3, write("q.prism", QUEUE), formula, epsilon=1e-6)
    assert result.converged
    assert_brackets(result, value, 1e-6, 1e-12)


@pytest.mark.parametrize("type_", ["ctmc", "ctmdp"])
@pytest.mark.parametrize(
    ("formula", "value"),
    [("Pmax=? [F<=1e15 n=19]", 0.5), ("Pmin=? [F<=2 n=20]", 0), ("Pmax=? [F[1,2] n=20]", 0), ("Rmax=? [C<=2]", 0)],
)
def test_blocks_find_out_together_which_states_are_worth_0(type_, formula, value):
    """Half of the runs go up to 19, and the others circle below 9 for ever."""
    model = f"""{type_} module m n : [0..20] init 9; [] n=9 -> 1 : (n'=10) + 1 : (n'=0); [] n>9 & n<19 -> (n'=n+1);
        [] n<9 -> (n'=mod(n+1, 9)); [] n=3 -> (n'=0); endmodule rewards n=20 : 1; endrewards"""
    result = check_on(4, write("m.prism", model), formula, relative=True, fringe="trivial")
    assert result.converged
    assert_brackets(result, value, 1e-4 * value, 0)


@pytest.mark.parametrize("explore", ["auto", "uniform", "optimal"])
def test_a_time_lock_that_no_run_finds_is_explored(explore):
    """Stalling risks the lock, so only working is allowed, which earns 1 in each unit of time."""
    model = """ma module m s : [0..3]; [stall] s=0 -> 1e-12 : (s'=2) + 1-1e-12 : (s'=3); [work] s=0 -> (s'=1);
        <> s=1 | s=3 -> 1 : true; [] s=2 -> true; endmodule rewards s=1 : 1; endrewards"""
    result = check_on(2, write("m.prism", model), "Rmin=? [C<=1]", explore=explore, time_limit=100)
    assert_brackets(result, 1, 1e-4)


def test_a_tiny_chance_of_safety_keeps_its_digits():
    result = check_on(2, write("q.prism", QUEUE), "P=? [G<=80 n<2]", relative=True, epsilon=1e-4)
    value = 81 * math.exp(-80)
    assert_brackets(result, value, 1e-4 * value, 0)


@pytest.mark.parametrize("type_", ["ctmc", "ctmdp"])
@pytest.mark.parametrize(("function", "join"), [("avg", lambda all_: sum(all_) / 3), ("min", min), ("sum", sum)])
def test_a_filter_joins_initial_states_of_several_blocks(type_, function, join):
    """From n, the goal is 9 - n steps of rate 2 away. A slower action is of no use."""
    slower = "[slow] n<9 -> 1 : (n'=n+1);" if type_ == "ctmdp" else ""
    model = f"{type_} module m n : [0..9]; [fast] n<9 -> 2 : (n'=n+1); {slower} endmodule init n=0|n=4|n=8 endinit"
    values = [1 - sum(math.exp(-6) * 6**k / math.factorial(k) for k in range(9 - n)) for n in (0, 4, 8)]
    result = check_on(3, write("m.prism", model), f'filter({function}, Pmax=? [F<=3 n=9], "init")')
    assert_brackets(result, join(values), 1e-4, 1e-12)


@pytest.mark.parametrize("formula", ["T=? [F n=3]", "S=? [n=60]", "P>0 [F<=1 n=3]", "P=? [F>=1 n=3]"])
def test_other_questions_say_that_they_stay_on_the_head(formula):
    with on_threads(2):
        result = subreach.check(write("q.prism", QUEUE), formula, solve_on="workers")
    assert result.converged
    assert any(note.startswith("solving on the head") for note in result.notes)
