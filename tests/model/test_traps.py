"""One model for each way in which a reader or a semantics is easily wrong. The values are closed forms."""

import math

import pytest
from scipy.integrate import quad
from support import MODELS, assert_brackets, done_by, erlang_cdf


def parcel(best):
    def courier(left):
        return best((1 - math.exp(-3 * left)) / 2, 1 - math.exp(-left))

    crossing = math.log((1 + math.sqrt(5)) / 2)
    return courier(1) / 2 + quad(lambda left: math.exp(-2 * (1 - left)) * courier(left), 0, 1, points=[crossing])[0]


@pytest.mark.parametrize(
    ("file", "formula", "constants", "value"),
    [
        ("endless_crowd.prism", done_by(2, "P"), "L=3,M=0.25", 1 - math.exp(-3 * (2 - (1 - math.exp(-0.5)) / 0.25))),
        ("instant_start.prism", done_by(1), "", parcel(max)),
        ("instant_start.prism", done_by(1, "Pmin"), "", parcel(min)),
        ("keyword_name.prism", done_by(1, "P"), "", erlang_cdf(2, 2)),
        ("ordered_assignments.jani", "reach", "", 1 - math.exp(-1.5)),
        ("quoted_label.drn", done_by(0.5), "", 0.75 * (1 - math.exp(-2))),
        ("quoted_label.drn", done_by(0.5, "Pmin"), "", 1 - math.exp(-0.5)),
        ("shared_rates.prism", done_by(0.4, "P"), "", 1 - math.exp(-1)),
        ("stiff_flip.prism", done_by(100, "P"), "speed=1000", 1 - math.exp(-1)),
        ("true_division.prism", done_by(2, "P"), "num=3,den=2", erlang_cdf(2, 3)),
        ("two_starts.prism", done_by(1), "", erlang_cdf(1, 1)),
        ("two_starts.prism", done_by(1, "Pmin"), "", erlang_cdf(2, 1)),
        ("urgent_first.prism", done_by(1), "", 1 - math.exp(-1)),
        ("urgent_first.prism", done_by(1, "Pmin"), "", 1 - math.exp(-1)),
        ("wide_int.prism", done_by(2, "P"), "", erlang_cdf(3, 2)),
        ("zeno_choice.prism", done_by(2), "", erlang_cdf(2, 2)),
        ("zero_bound.prism", done_by(0), "", 0.7),
        ("keyword_name.prism", "P=? [ma=0 U<=1 ma=2]", "", 0),
        ("keyword_name.prism", "P=? [ma=0 U<=1 ma=1]", "", 1 - math.exp(-2)),
    ],
)
def test_the_value(cli, file, formula, constants, value):
    printed = cli("check", MODELS / file, "-p", formula, "-c", constants, "--epsilon", 1e-7, "--json")
    assert printed.status == 0
    assert_brackets(printed.json, value, 1e-7)


@pytest.mark.parametrize(
    ("file", "formula", "words"),
    [
        ("bad_sum.prism", done_by(1), ["bad_sum.prism:5:", "sum to 1.3", "m=0"]),
        ("range_update.prism", done_by(2), ["range_update.prism:6:", "stock to 4", "stock=2"]),
        ("two_starts.prism", done_by(1, "P"), ["2 initial states", "Pmax"]),
        ("true_division.prism", done_by(1), ["num, den"]),
    ],
)
@pytest.mark.parametrize("explore", ["auto", "uniform", "full"])
def test_the_refusal(cli, file, formula, words, explore):
    status, out, err = cli("check", MODELS / file, "-p", formula, "--explore", explore, "--quiet", "--json")
    message, *path = err.splitlines()
    assert (status, out) == (2, "")
    assert all(word in message for word in words), err
    assert all(line.startswith("  ") for line in path)


def test_the_output_says_which_initial_state_counts(cli):
    assert "worst of 2 initial states" in cli("check", MODELS / "two_starts.prism", "-p", done_by(1, "Pmin")).out
