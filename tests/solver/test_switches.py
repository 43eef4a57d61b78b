"""A plan leaves out the switches that gain nothing, and still achieves its interval."""

import itertools
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from oracle import ACCURACY, random_model, value_of_table
from scipy.linalg import expm
from support import MODELS, assert_brackets, done_by, write

import subreach
from subreach.solver.schedulers import following, switches

CREW = MODELS / "repair_crew.prism"
YEAR = 8760
FAILURE = f'Pmin=? [F<={YEAR} "down"]'
DOWNTIME = f'R{{"downtime"}}min=? [C<={YEAR}]'
USUAL = {"FAIL_GEN": 0.004, "SPEED": 1.0}
OVERLOADED = {"FAIL_GEN": 0.1, "SPEED": 1.0}
STIFF = {"FAIL_GEN": 0.2, "SPEED": 500.0}
# In the CTMDPs of 18 and 46 a switch gains more than the width, for a maximum and for a minimum.
SEEDS = [4, 18, 46, *range(int(os.environ.get("SUBREACH_SEEDS", "0")))]
STATES = [(3, 3, 0), *itertools.product(range(3), range(4), [1]), *itertools.product(range(4), range(3), [2])]
IS_DOWN = np.array([ctrl == 0 or gen == 0 for ctrl, gen, _ in STATES], float)


def rates_of_the_plant(rows, time, constants):
    """The generator over the states in which time passes, under the rows that hold at a time."""
    planned = {(row["ctrl"], row["gen"]): row["action"] for row in rows if row["time_from"] < time <= row["time_to"]}

    def busy(ctrl, gen):
        action = planned.get((ctrl, gen), "fix_ctrl" if ctrl < 3 else "fix_gen")
        return (ctrl, gen, 0 if ctrl == gen == 3 else 1 if action == "fix_ctrl" else 2)

    rates = np.zeros((len(STATES), len(STATES)))
    for number, (ctrl, gen, crew) in enumerate(STATES):
        moves = [
            (ctrl * 0.002, (ctrl - 1, gen, crew or 1)),
            (gen * constants["FAIL_GEN"], (ctrl, gen - 1, crew or 2)),
            ((crew == 1) * 0.5 * constants["SPEED"], busy(ctrl + 1, gen)),
            ((crew == 2) * 0.1 * constants["SPEED"], busy(ctrl, gen + 1)),
        ]
        for rate, target in moves:
            if rate:
                rates[number, STATES.index(target)] += rate
                rates[number, number] -= rate
    return rates


def value_in_the_plant(table, constants, *, at_end=0 * IS_DOWN, earned=0 * IS_DOWN, absorbs_from=np.inf):
    """What a table achieves in a year, by matrix exponentials. From `absorbs_from` on, a plant stays down."""
    rows = table.to_pylist()
    values = np.append(at_end, 1.0)
    times = sorted({0, YEAR, min(absorbs_from, YEAR), *(row["time_to"] for row in rows)}, reverse=True)
    for end, begin in itertools.pairwise(times):
        rates = rates_of_the_plant(rows, (begin + end) / 2, constants)
        if begin >= absorbs_from:
            rates[IS_DOWN > 0] = 0
        values = expm(np.vstack([np.column_stack([rates, earned]), 0 * values]) * (end - begin)) @ values
    return values[0]


QUESTIONS = {
    FAILURE: {"at_end": IS_DOWN, "absorbs_from": 0},
    f'Pmax=? [F<={YEAR} "down"]': {"at_end": IS_DOWN, "absorbs_from": 0},
    f'Pmax=? [G<={YEAR} !"down"]': {"at_end": 1 - IS_DOWN, "absorbs_from": 0},
    f'Pmin=? [F[100,{YEAR}] "down"]': {"at_end": IS_DOWN, "absorbs_from": 100},
    DOWNTIME: {"earned": IS_DOWN},
    f'R{{"profit"}}max=? [C<={YEAR}]': {"earned": 1 - 20 * IS_DOWN},
    f'R{{"downtime"}}min=? [I={YEAR}]': {"at_end": IS_DOWN},
}


def times_of_switches(scheduler):
    return set(scheduler.table["time_from"].to_pylist()) - {0}


def assert_achieved(result, formula, constants):
    value = value_in_the_plant(result.scheduler.table, constants, **QUESTIONS[formula])
    assert result.converged
    assert_brackets(result, value, np.inf, known_to=1e-9 * max(1, abs(value)))


@pytest.mark.parametrize("formula", QUESTIONS)
def test_a_crew_keeps_its_priorities_until_the_end_of_the_year(formula):
    result = subreach.check(CREW, formula, constants=USUAL)
    assert times_of_switches(result.scheduler) <= {100}  # the window opens then
    assert_achieved(result, formula, USUAL)


@pytest.mark.parametrize("formula", [FAILURE, DOWNTIME])
def test_so_does_the_crew_of_a_stiff_plant(formula):
    result = subreach.check(CREW, formula, constants=STIFF)
    assert not times_of_switches(result.scheduler)
    assert_achieved(result, formula, STIFF)


@pytest.mark.parametrize("time_bound", [YEAR, 1e15])
def test_a_solve_that_ends_early_leaves_no_switch_where_it_ended(time_bound):
    result = subreach.check(CREW, f'Pmax=? [F<={time_bound} "down"]', constants=OVERLOADED)
    assert not times_of_switches(result.scheduler)
    assert value_in_the_plant(result.scheduler.table, OVERLOADED, **QUESTIONS[FAILURE]) >= result.lower


def test_a_switch_that_no_run_lives_to_see_is_left_out():
    """The solve ends early, and just before that the best action changes. By then nearly all runs are over."""
    tiny = replace(random_model(13, "ctmdp"), time_bound=1e15)
    result = subreach.check(write("m.prism", tiny.prism()), tiny.formula(maximise=True))
    assert not times_of_switches(result.scheduler)
    rows = [row | {"time_to": 1e4} for row in result.scheduler.table.to_pylist()]
    assert_brackets(result, value_of_table(replace(tiny, time_bound=1e4), pa.Table.from_pylist(rows)), 1e-4, ACCURACY)


def test_a_switch_that_gains_stays():
    """An overloaded crew turns to the generators shortly before the moment that counts."""
    formula = f'R{{"downtime"}}min=? [I={YEAR}]'
    result = subreach.check(CREW, formula, constants=OVERLOADED)
    assert_achieved(result, formula, OVERLOADED)
    assert result.scheduler.action({"ctrl": 2, "gen": 1, "crew": 0}, YEAR - 5) == "fix_gen"
    assert times_of_switches(result.scheduler)


def test_the_file_and_the_report_have_the_same_plan(cli):
    constants = "FAIL_GEN=0.004,SPEED=1"
    cli("check", CREW, "-c", constants, "-p", DOWNTIME, "--scheduler-out", "plan.csv", "--report", "r.html")
    assert not times_of_switches(subreach.Scheduler.load("plan.csv"))
    page = Path("r.html").read_text()
    assert "fix_gen from 0 to 8760" in page
    assert " until " not in page


def with_the_fallback(tiny, scheduler):
    """The scheduler's table, with a row for each state with choices that it leaves to its fallback."""
    rows = scheduler.table.to_pylist()
    for state, choices in enumerate(tiny.choices):
        if len(choices) > 1 and all(row["s"] != state for row in rows):
            choice = int(scheduler.action({"s": state}, 0).removeprefix("a"))
            rows.append({"s": state, "time_from": 0, "time_to": tiny.time_bound, "choice": choice})
    return pa.Table.from_pylist(rows)


@pytest.mark.parametrize("as_chains", [False, True])
@pytest.mark.parametrize(("type_", "semantics"), [("ma", "early"), ("ctmdp", "early"), ("ctmdp", "late")])
def test_the_check_refuses_a_bad_guess(monkeypatch, type_, semantics, as_chains):
    """At such prices every switch is dropped first, so only the check keeps the plan within its interval."""
    monkeypatch.setattr(switches, "_PRICES", (1e9, 1e3, 1.0))
    if as_chains:
        monkeypatch.setattr(following, "_LONG_JUMPS", 0.5)
        monkeypatch.setattr(following, "_LONG_WORK", 0)
    late = semantics == "late"
    for seed in SEEDS:
        tiny = replace(random_model(seed, type_), time_bound=(1.0, 4.0, 30.0)[seed % 3])
        model = subreach.load(write("m.prism", tiny.prism()))
        for maximise in (True, False):
            options = {"semantics": semantics, "epsilon": 1e-4, "max_states": 4 if seed % 5 == 4 else None}
            result = subreach.check(model, tiny.formula(maximise), **options)
            assert_brackets(result, value_of_table(tiny, with_the_fallback(tiny, result.scheduler), late), 1, ACCURACY)


RETRIES = """ctmdp
module m
  n : [0..99];
  c : [0..3];
  [fast] c=0 -> 5 : (n'=min(n+30, 99)) + 5 : (c'=1);
  [slow] c=0 -> 0.9 : (n'=min(n+3, 99)) + 0.1 : (c'=1);
  [wait] c>0 -> 0.5 : (c'=mod(c+1, 4));
endmodule
"""


def value_of_retries(scheduler, time_bound):
    """By matrix exponentials, over the states: fast, slow, c=1, c=2, c=3 and the goal."""

    def chosen_at(time):
        return ["fast", "slow"].index(scheduler.action({"n": 0, "c": 0}, time))

    values = np.eye(6)[5]
    for end, begin in itertools.pairwise(sorted({0, time_bound, *times_of_switches(scheduler)}, reverse=True)):
        rates = np.zeros((6, 6))
        rates[0, [2, 5]] = 5, 5
        rates[1, [2, 5]] = 0.1, 0.9
        rates[[2, 3, 4], [3, 4, chosen_at((begin + end) / 2)]] = 0.5
        values = expm((rates - np.diag(rates.sum(axis=1))) * (end - begin)) @ values
    return values[chosen_at(0)]


@pytest.mark.parametrize("time_bound", [2, 3])
def test_a_switch_stays_for_the_runs_that_come_back_from_the_fringe(time_bound):
    """The sub-model meets its only decision at time 0. Real runs meet it again, when only the fallback is in time."""
    result = subreach.check(write("m.prism", RETRIES), f"Pmax=? [F<={time_bound} n>=3]", max_states=1)
    assert "from both sides" in result.fringe
    assert result.lower <= value_of_retries(result.scheduler, time_bound) <= result.upper


def test_a_bound_from_above_alone_keeps_no_switch():
    without_fallback = RETRIES.replace("c=0 ->", "c=0 & n=0 ->")
    result = subreach.check(write("m.prism", without_fallback), "Pmax=? [F<=3 n>=3]", max_states=1)
    assert "from above" in result.fringe
    assert not times_of_switches(result.scheduler)
    assert result.lower <= value_of_retries(result.scheduler, 3) <= result.upper


def test_the_check_keeps_a_switch_at_any_price(monkeypatch):
    monkeypatch.setattr(switches, "_PRICES", (1e9,))
    for operator in ("Pmax", "Pmin"):
        assert times_of_switches(subreach.check(MODELS / "instant_start.prism", done_by(1, operator)).scheduler)
    formula = f'R{{"downtime"}}min=? [I={YEAR}]'
    assert_achieved(subreach.check(CREW, formula, constants=OVERLOADED), formula, OVERLOADED)


def test_a_plan_that_is_too_costly_to_check_stays_as_it_is(monkeypatch):
    monkeypatch.setattr(switches, "_BUDGET", 1e6)
    result = subreach.check(CREW, FAILURE, constants=USUAL)
    assert min(times_of_switches(result.scheduler)) > YEAR - 1
    assert_achieved(result, FAILURE, USUAL)


def test_a_plan_that_is_replayed_beyond_its_time_bound_says_so(cli):
    parcel = MODELS / "instant_start.prism"
    plan = subreach.check(parcel, done_by(1), scheduler_out="plan.csv").scheduler
    for formula in (done_by(0.5), done_by(1)):
        assert not subreach.simulate(parcel, plan, 100, property=formula).notes
    for formula in (done_by(3), 'P=? [F "done"]', 'S=? ["done"]'):
        assert "was stretched" in subreach.simulate(parcel, plan, 100, property=formula).notes[0]
    replay = ("simulate", parcel, "--scheduler", "plan.csv", "-p", done_by(3), "--runs", 100)
    [note] = cli(*replay, "--json").json["notes"]
    assert note.startswith(
        "the plan was stretched: it ends at time 1, and from then on each state keeps its last action"
    )
    assert f"note: {note}" in cli(*replay).out
    assert plan.action({"at": 2}, 3) == "risky"
