"""Hard cases for the solvers, against closed forms."""

import math

import numpy as np
import pyarrow as pa
import pytest
from oracle import Tiny, value_of_table
from scipy.sparse import vstack
from scipy.sparse.linalg import expm_multiply
from scipy.stats import poisson as scipy_poisson
from support import FIGURE_EARLY, FIGURE_LATE, MODELS, POLLING_K8, assert_brackets, done_by, erlang_cdf, essence, write

import subreach
from subreach.jobs.result import record_of
from subreach.solver.algorithms import uniformised
from subreach.solver.numerics import poisson
from subreach.solver.schedulers import switches

SOLVERS = pytest.mark.parametrize("solver", ["adaptive", "unif", "discrete"])


@SOLVERS
@pytest.mark.parametrize("explore", ["uniform", "optimal", "full", "auto"])
@pytest.mark.parametrize(("semantics", "value"), [("early", FIGURE_EARLY), ("late", FIGURE_LATE)])
def test_figure_1(solver, explore, semantics, value):
    result = subreach.check(
        MODELS / "paper_figure1.prism", done_by(2), solver=solver, explore=explore, semantics=semantics
    )
    assert_brackets(result, value, 1e-4, 1e-8)


@SOLVERS
@pytest.mark.parametrize(("operator", "value"), [("Pmax", 0.7), ("Pmin", 0.2)])
def test_no_time_at_all(solver, operator, value):
    assert_brackets(subreach.check(MODELS / "zero_bound.prism", done_by(0, operator), solver=solver), value, 1e-9)


@SOLVERS
def test_an_instant_cycle_is_left_by_a_maximiser_and_kept_by_a_minimiser(solver):
    best = subreach.check(MODELS / "zeno_choice.prism", done_by(2), solver=solver)
    assert_brackets(best, erlang_cdf(2, 2), 1e-4)
    assert [best.scheduler.action({"z": z}, 1) for z in (1, 2)] == ["there", "leave"]
    worst = subreach.check(MODELS / "zeno_choice.prism", done_by(2, "Pmin"), solver=solver)
    assert (worst.lower, worst.upper) == (0, 0)
    assert any("for ever" in note for note in worst.notes)
    assert worst.scheduler.action({"z": 2}, 1) == "back"
    replayed = subreach.simulate(MODELS / "zeno_choice.prism", worst.scheduler, 2000)
    assert replayed.estimate == 0
    assert replayed.upper < 0.01


@SOLVERS
def test_a_cycle_that_is_left_once_in_a_billion_turns(solver):
    text = """ma module m s : [0..4];
        [retry] s=0 -> (s'=1); [quit] s=0 -> (s'=4);
        [] s=1 -> 1e-9 : (s'=2) + 1e-9 : (s'=4) + 1-2e-9 : (s'=0);
        <> s=2 -> 1 : (s'=3);
    endmodule label "done" = s=3;"""
    assert_brackets(subreach.check(write("m.prism", text), done_by(1), solver=solver), (1 - math.exp(-1)) / 2, 1e-4)


@pytest.mark.parametrize("leak", [0.3, 1e-3, 1e-9])
@pytest.mark.parametrize(("operator", "share"), [("Pmax", 1 / 2), ("Pmin", 1 / 4)])
def test_a_slow_cycle_through_two_decisions(leak, operator, share):
    """Each turn leaks to the goal's side and to a dead end, in the ratio 1:1 or 1:3."""
    turn = "[{}] s={} -> L : (s'=2) + {}*L : (s'=4) + 1-{}*L : (s'={});"
    commands = "".join(turn.format(name, s, k, k + 1, 1 - s) for s in (0, 1) for name, k in (("even", 1), ("odd", 3)))
    text = f"""ma const double L; module m s : [0..4]; {commands} <> s=2 -> 1 : (s'=3); endmodule label "done" = s=3;"""
    result = subreach.check(write("m.prism", text), done_by(1, operator), constants={"L": leak / 2}, epsilon=1e-8)
    # Such a cycle is swept, so one that is hardly ever left must end in wide bounds rather than wrong ones.
    assert result.stopped == (None if leak > 1e-6 else "precision limit")
    assert_brackets(result, share * (1 - math.exp(-1)), 1e-8 if result.converged else 1)


def test_a_long_walk_among_instant_states():
    text = """ma module m s : [0..1001] init 300;
        [] s>0 & s<1000 -> 0.5 : (s'=s+1) + 0.5 : (s'=s-1);
        <> s=1000 -> 1 : (s'=1001);
    endmodule label "done" = s=1001;"""
    assert_brackets(subreach.check(write("m.prism", text), done_by(1), epsilon=1e-8), 0.3 * (1 - math.exp(-1)), 1e-8)


STIFF_CHOICE = """ma module m lit : bool; s : [0..3];
    <> s=1 | s=2 -> 1e5 : (lit'=!lit);
    [slow] s=0 -> (s'=1); [fast] s=0 -> (s'=2);
    <> s=1 | s=2 -> 0.01*s : (s'=3) + 50 : (s'=0);
endmodule label "done" = s=3;"""


@pytest.mark.parametrize("solver", ["adaptive", "unif"])
def test_rate_times_time_of_ten_million(solver):
    chain = subreach.check(
        MODELS / "stiff_flip.prism", done_by(100), constants={"speed": 1e5}, epsilon=1e-6, solver=solver
    )
    assert_brackets(chain, 1 - math.exp(-1), 1e-6)
    for operator, value in (("Pmax", 1 - math.exp(-2)), ("Pmin", 1 - math.exp(-1))):
        assert_brackets(
            subreach.check(write("m.prism", STIFF_CHOICE), done_by(100, operator), solver=solver), value, 1e-4
        )


def test_settled_values_end_a_stiff_solve_early():
    result = subreach.check(write("m.prism", STIFF_CHOICE.replace("0.01*s", "40*s")), done_by(100), epsilon=1e-5)
    assert_brackets(result, 1.0, 1e-5)
    assert record_of(result).last_solve.solved.solution.steps < 1e6


def test_the_discrete_solver_says_beforehand_that_it_cannot():
    with pytest.raises(subreach.InputError, match=r"would need .* steps"):
        subreach.check(MODELS / "stiff_flip.prism", done_by(100), constants={"speed": 1e5}, solver="discrete")


@pytest.mark.parametrize("stages", [5, 20, 45])
@pytest.mark.parametrize(("operator", "rate"), [("Pmax", 2), ("Pmin", 1), ("P", 1)])
def test_rare_events_keep_their_digits(stages, operator, rate):
    commands = "[a] true -> 1 : (n'=n+1);" + ("" if operator == "P" else "[b] true -> 2 : (n'=n+1);")
    type_ = "ctmc" if operator == "P" else "ctmdp"
    text = f"""{type_} module m n : int; {commands} endmodule label "done" = n={stages};"""
    result = subreach.check(write("m.prism", text), done_by(1, operator), epsilon=1e-6, relative=True)
    value = erlang_cdf(stages, rate)
    assert_brackets(result, value, 1e-6 * result.lower, 1e-12 * value)


def test_values_of_exactly_0_and_1():
    for formula, value in (("Pmax=? [F<=3 s=7]", 0), ("Pmax=? [F<=0 s=6]", 0), ("Pmin=? [F<=3 s=0]", 1)):
        result = subreach.check(MODELS / "paper_figure1.prism", formula, relative=True)
        assert (result.lower, result.upper, result.converged) == (value, value, True)


def test_an_impossible_precision_stops_with_sound_bounds():
    result = subreach.check(MODELS / "keyword_name.prism", done_by(1), epsilon=1e-30)
    assert result.stopped == "precision limit"
    assert_brackets(result, erlang_cdf(2, 2), 1e-11)


def test_threads_change_nothing():
    results = [subreach.check("polling", epsilon=1e-5, threads=threads) for threads in (1, 2, 5)]
    assert essence(results[0]) == essence(results[1]) == essence(results[2])
    assert_brackets(results[0], POLLING_K8, 1e-5, 1e-9)


@pytest.mark.parametrize("mean", [1e-9, 0.3, 17.0, 5e4, 1e7])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-12, 1e-60])
def test_poisson_windows_omit_no_more_than_they_say(mean, tolerance):
    window = poisson.window(mean, tolerance)
    outside = scipy_poisson.cdf(window.first - 1, mean) + scipy_poisson.sf(window.last, mean)
    assert outside <= window.omitted <= tolerance
    exact = scipy_poisson.pmf(np.arange(window.first, window.last + 1), mean)
    np.testing.assert_allclose(window.weights * (1 - outside), exact, rtol=1e-6)


def by_matrix_exponential(problem, _precision):
    """A user's solver for models without choices."""
    timed = len(problem.exit_rates)
    start = vstack([problem.choices])[:, :timed]
    generator = problem.rates[:, :timed].toarray() - np.diag(problem.exit_rates)
    value = (start @ expm_multiply(generator * problem.time_bound, problem.goal.astype(float))).item()
    return value - 1e-12, value + 1e-12


def test_a_solver_of_ones_own():
    constants = {"L": 90, "M": 0.002}
    result = subreach.check(
        MODELS / "endless_crowd.prism", done_by(4), constants=constants, solver=by_matrix_exponential
    )
    assert result.rounds > 1
    assert_brackets(result, 1 - math.exp(-90 * (4 + math.expm1(-0.008) / 0.002)), 1e-4)
    with pytest.raises(subreach.InputError, match="must return a lower and an upper bound"):
        subreach.check("erlang", solver=lambda *_: (0.9, 0.1))


@pytest.mark.parametrize("maximise", [True, False], ids=["max", "min"])
def test_a_sweep_ends_once_the_goal_is_certain_and_its_scheduler_achieves_that(maximise, monkeypatch):
    """A gamble that may lead into a slow detour is better when time is short, and a sure way when it is not."""
    monkeypatch.setattr(uniformised._UniformisedSweep, "_skip_if_settled", lambda *_: False)
    monkeypatch.setattr(switches, "_BUDGET", 0)  # the sweep's own switch gains nothing, and would be left out
    choices = [[{1: 1.0}], [{2: 1.0}, {3: 1.0}], [{6: 4.0, 4: 4.0}], [{5: 1.0}], [{0: 0.2}], [{6: 1.0}], []]
    for time_bound in (2000.0, 500_000.0):
        tiny = Tiny("ma", choices, instant={1}, goal=6, time_bound=time_bound)
        result = subreach.check(write("m.prism", tiny.prism()), tiny.formula(maximise), epsilon=1e-3)
        assert_brackets(result, 1.0, 1e-3)
        assert record_of(result).finished_solve().solved.solution.steps < 10_000
        table = result.scheduler.table
        assert max(table["time_to"].to_pylist()) == time_bound
        # The switch comes shortly before the time at which the sweep has ended, and not before the time bound.
        switch = min(table["time_to"].to_pylist())
        assert 0 < switch < 1000
        early = Tiny("ma", choices, instant={1}, goal=6, time_bound=switch + 10)
        rows = [row | {"time_to": min(row["time_to"], early.time_bound)} for row in table.to_pylist()]
        assert value_of_table(early, pa.Table.from_pylist(rows)) >= result.lower
