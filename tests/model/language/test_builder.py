"""The Python builder, rate matrices, and the five families."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.sparse import csr_array
from support import FIGURE_EARLY, MODELS, POLLING_K8, SHARED, assert_brackets, done_by, erlang_cdf, needs_shared

import subreach


def test_a_built_model():
    model = subreach.ModelBuilder("ctmc")
    parts = [model.boolean(f"failed{i}") for i in range(3)]
    for part in parts:
        model.timed(~part, (np.float64(2) / 4, {part: True}))
    model.label("done", sum(parts) >= 2)
    one = 1 - math.exp(-0.5)
    assert_brackets(subreach.check(model.build(), done_by(1, "P")), 3 * one**2 * (1 - one) + one**3, 1e-4)


def test_mistakes_with_the_builder_are_named():
    model, other = subreach.ModelBuilder(), subreach.ModelBuilder()
    x, foreign = model.integer("x", 0, 3), other.integer("y", 0, 3)
    mistakes = {
        "declared twice": lambda: model.integer("x"),
        "no truth value": lambda: 0 < x < 2,
        "another model": lambda: model.timed(foreign < 3, (1, {})),
        "type error": lambda: model.timed(x + 1, (1, {})),
        "pair of a rate": lambda: model.timed(True, 1, {x: 1}),
        "only a variable": lambda: model.instant(True, {x + 1: 1}),
        "outside its range": lambda: model.integer("z", 0, 3, initial=4),
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(subreach.InputError, match=cause):
            mistake()
    model.timed(True, (1, {x: x + 2}))
    with pytest.raises(subreach.InputError, match=r"test_builder.py:\d+: an update sets x to 4"):
        subreach.check(model.build(), "Pmax=? [F<=1 x=3]")


def test_a_ctmdp_from_sparse_matrices():
    alpha, beta = np.zeros((7, 7)), np.zeros((7, 7))
    alpha[0, 1], alpha[1, 6], beta[1, 6], beta[1, 2] = 1.1, 0.5, 1.1, 2
    alpha[[2, 3, 4, 5], [3, 4, 5, 6]] = 1
    model = subreach.from_matrices({"alpha": csr_array(alpha), "beta": csr_array(beta)}, labels={"done": [6]})
    result = subreach.check(model, done_by(2), epsilon=1e-6)
    assert_brackets(result, FIGURE_EARLY, 1e-6, 1e-8)
    assert [result.scheduler.action({"state": 1}, time) for time in (0.1, 1.9)] == ["alpha", "beta"]
    with pytest.raises(subreach.InputError, match="not negative"):
        subreach.from_matrices({"alpha": -alpha})


def test_polling_equals_the_prism_models():
    assert_brackets(subreach.check("polling", epsilon=1e-6), POLLING_K8, 1e-6, 1e-9)
    formula = 'Pmin=? [F<=0.3 "one_empty"]'
    family = subreach.check(
        "polling", formula, constants={"stations": 6, "job_types": 6, "capacity": 2, "speed": 5}, explore="full"
    )
    file = subreach.check(MODELS / "polling6.prism", formula, constants={"K": 2, "SPEED": 5}, explore="full")
    assert family.explored == file.explored
    assert max(family.lower, file.lower) <= min(family.upper, file.upper)


def test_erlang_is_the_better_of_its_two_paths():
    sure = quad(lambda first: math.exp(-first) * erlang_cdf(10, 10 * (5 - first)), 0, 5)[0]
    assert_brackets(subreach.check("erlang", epsilon=1e-6), sure, 1e-6, 1e-10)
    assert_brackets(subreach.check("erlang", constants={"k": 10**6}), (1 - math.exp(-5)) / 2, 1e-4)


@needs_shared
@pytest.mark.parametrize(
    ("family", "ours", "theirs"),
    [
        ("erlang", {"k": 40, "r": 9, "T": 6}, {"K": 40, "R": 9, "TIME_BOUND": 6}),
        ("ftwc", {"n": 4, "T": 50}, {"N": 4, "TIME_BOUND": 50}),
    ],
)
def test_the_families_agree_with_the_benchmark_set(family, ours, theirs):
    mine = subreach.check(family, constants=ours, epsilon=1e-7, relative=True)
    published = subreach.check(
        SHARED / f"models/qvbs/{family}.jani", "PmaxReachBound", constants=theirs, epsilon=1e-7, relative=True
    )
    assert max(mine.lower, published.lower) <= min(mine.upper, published.upper)


def test_ftwc_has_the_published_value():
    assert_brackets(subreach.check("ftwc", epsilon=1e-7), 5.001617284e-4, 1e-7, 5e-7)


@pytest.mark.parametrize(("operator", "best"), [("Pmax", max), ("Pmin", min)])
def test_sjs_against_its_bellman_equation(operator, best):
    rates, everything = [2, 3, 1, 2], frozenset(range(4))
    subsets = [frozenset(jobs) for size in range(1, 5) for jobs in itertools.combinations(everything, size)]
    choices = functools.cache(lambda left: list(itertools.combinations(sorted(left), min(2, len(left)))))
    nodes = [(left, running) for left in subsets for running in choices(left)]

    def value(left, values):
        return best(values[nodes.index((left, running))] for running in choices(left)) if left else 1.0

    def slope(_, values):
        return [
            sum(rates[j] * (value(left - {j}, values) - own) for j in running)
            for (left, running), own in zip(nodes, values, strict=True)
        ]

    expected = value(everything, solve_ivp(slope, (0, 2), np.zeros(len(nodes)), rtol=1e-11, atol=1e-12).y[:, -1])
    assert_brackets(
        subreach.check("sjs", f'{operator}=? [F<=2 "all_done"]', constants={"jobs": 4}, epsilon=1e-6),
        expected,
        1e-6,
        1e-8,
    )


def test_gfs_without_failures_is_a_repair_and_then_three_times_three_copies():
    recovered = quad(lambda repair: 6 * math.exp(-6 * repair) * erlang_cdf(3, 2 * (2 - repair)) ** 3, 0, 2)[0]
    result = subreach.check("gfs", constants={"servers": 120})
    assert recovered - 0.002 < result.lower <= recovered  # failures are rare, and can only hurt


def test_a_familys_parameters_are_checked():
    for constants, cause in (
        ({"capacty": 3}, "did you mean 'capacity'"),
        ({"capacity": 0}, "positive"),
        ({"capacity": 2.5}, "type error"),
    ):
        with pytest.raises(subreach.InputError, match=cause):
            subreach.load("polling", constants)
