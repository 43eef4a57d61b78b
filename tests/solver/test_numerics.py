"""Underflow, rounding and extreme magnitudes. No tolerance here: the interval must hold the exact value."""

import math
import tracemalloc
from fractions import Fraction

import exact
import pytest
from oracle import optimal_value, random_model
from support import MODELS, assert_brackets, done_by, write

import subreach

NUMERICS = MODELS / "numerics"
BEST, WORST = 'Pmax=? [F<=1 "goal"]', 'Pmin=? [F<=1 "goal"]'


@pytest.mark.parametrize(
    ("generator", "seeds", "least_converged"),
    [(exact.extreme_weights, 120, 0.9), (exact.long_streak, 12, 1), (exact.wide_rows, 8, 1)],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_interval_holds_the_exact_value(generator, seeds, least_converged):
    converged = 0
    for seed in range(seeds):
        net, maximise = generator(seed), seed % 2 == 0
        formula = done_by(repr(net.time_bound), "Pmax" if maximise else "Pmin")
        result = subreach.check(write("m.prism", net.prism()), formula, epsilon=1e-9, relative=seed % 3 == 0)
        assert Fraction(result.lower) <= net.value(maximise) <= Fraction(result.upper), (seed, result)
        converged += result.upper - result.lower <= 1e-9
    assert converged >= least_converged * seeds


@pytest.mark.parametrize(
    ("file", "formula", "constants", "value"),
    [
        ("streak.prism", BEST, {"N": 1100, "p": 0.5}, 1 - math.exp(-1)),
        ("streak.prism", BEST, {"N": 40, "p": 1e-9}, 1 - math.exp(-1)),
        ("loop_choice.prism", BEST, {}, 1),
        ("loop_choice.prism", WORST, {}, 0.5),
        ("one_fast.prism", BEST, {"R": 1e20}, 1),
        ("one_fast.prism", BEST, {"R": 1e300}, 1),
        ("one_fast.prism", BEST, {"R": 1e-300}, 1e-300),
    ],
)
def test_extreme_weights(file, formula, constants, value):
    assert_brackets(subreach.check(NUMERICS / file, formula, constants=constants, epsilon=1e-6), value, 1e-6)


def test_roundings_count_before_branches_merge():
    result = subreach.check(NUMERICS / "dice_tenth.prism", BEST)
    assert Fraction(result.lower) <= Fraction(1, 10) <= Fraction(result.upper) < 0.1 + 1e-9


def test_a_small_relative_value_does_not_stall():
    result = subreach.check(NUMERICS / "rare_minimum.prism", done_by(0.3, "Pmin"), epsilon=0.01, relative=True)
    assert_brackets(result, 2.1113385e-102, 0.01 * result.lower, known_to=1e-108)


def test_memory_does_not_grow_with_the_rate():
    model = subreach.load(NUMERICS / "one_fast.prism", {"R": 1e12})
    subreach.check(model, BEST)
    tracemalloc.start()
    try:
        assert_brackets(subreach.check(model, BEST), 1, 1e-4)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_rates_that_overflow_together_are_refused():
    text = "ctmc module m s : [0..2]; [] s=0 -> 1e308:(s'=1) + 1e308:(s'=2); endmodule"
    with pytest.raises(subreach.InputError, match="rates"):
        subreach.check(write("m.prism", text), "P=? [F<=1 s=1]")


def test_a_synchronised_product_that_underflows_keeps_its_branch():
    text = """ma module a x : [0..2]; [go] x=0 -> 1e-200:(x'=1) + 1:(x'=2); endmodule
    module b = a [x=y] endmodule label "done" = x=1 & y=1;"""
    model = write("m.prism", text)
    assert subreach.check(model, 'P>0 [F<=1 "done"]').verdict is True
    assert 0 < subreach.check(model, done_by(1)).upper < 1e-200


@pytest.mark.parametrize(
    ("file", "formula", "constants", "verdict"),
    [
        ("almost_one.prism", 'P>=1 [F<=1 "goal"]', {}, False),
        ("almost_one.prism", 'P<1 [F<=1 "goal"]', {}, True),
        ("almost_one.prism", "P>0 [F<=1 x=1100]", {}, True),
        ("almost_one.prism", "P<=0 [F<=1 x=1100]", {}, False),
        ("loop_choice.prism", 'Pmax>=1 [F<=0 "goal"]', {}, True),
        ("loop_choice.prism", 'P>=1 [F<=0 "goal"]', {}, False),
        ("one_fast.prism", 'P>=1 [F<=1 "goal"]', {"R": 1e20}, False),
        ("one_fast.prism", 'P>0 [F<=1e-300 "goal"]', {"R": 1e-300}, True),
        ("one_fast.prism", 'P>0 [F<=0 "goal"]', {"R": 1}, False),
    ],
)
def test_thresholds_at_0_and_1_come_from_the_graph(file, formula, constants, verdict):
    assert subreach.check(NUMERICS / file, formula, constants=constants).verdict is verdict


@pytest.mark.parametrize("type_", ["ma", "ctmdp"])
def test_thresholds_at_0_and_1_on_random_models(type_):
    for seed in range(25):
        tiny, maximise = random_model(seed, type_), seed % 2 == 0
        model, value = subreach.load(write("m.prism", tiny.prism())), optimal_value(tiny, maximise)
        for threshold, holds in (
            (">0", value > 1e-12),
            (">=1", optimal_value(tiny, maximise, time_bound=0) > 1 - 1e-9),
        ):
            assert subreach.check(model, tiny.formula(maximise).replace("=?", threshold)).verdict == holds
