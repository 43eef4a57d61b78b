"""Sweeps over lists of values, such as `-c K=[2,5,40]`."""

import itertools
import json

import pytest
from support import assert_brackets, erlang_cdf, write

import subreach

STAGES = """ctmc
const int K; const double rate; const bool doubled;
module m
  x : [0..K];
  [] x<K -> (doubled ? 2 : 1) * rate : (x'=x+1);
endmodule
"""
DONE = "P=? [F<=1 x=K]"


def swept(cli, command, *flags):
    printed = cli(command, write("m.prism", STAGES), "-p", DONE, "--json", *flags)
    assert printed.status == 0, printed.err
    return [json.loads(line) for line in printed.out.splitlines()]


def exact(K, rate, doubled):
    return erlang_cdf(K, 2 * rate if doubled else rate)


@pytest.mark.parametrize(
    ("constants", "values"),
    [
        ("K=[5,2,40],rate=1:2,doubled=false", ([5, 2, 40], [1, 2], [False])),
        ("K=2,rate=[0.5, 1e1, 3/2],doubled=[true,false]", ([2], [0.5, 10, 1.5], [True, False])),
        ("K=[1,3:4],rate=[2],doubled=true", ([1, 3, 4], [2], [True])),
    ],
)
def test_check_sweeps_lists_beside_ranges_and_values(cli, constants, values):
    points = swept(cli, "check", "-c", constants)
    assert [tuple(point["constants"].values()) for point in points] == list(itertools.product(*values))
    for point in points:
        assert_brackets(point, exact(**point["constants"]), 1e-4)


def test_simulate_sweeps_a_list(cli):
    points = swept(cli, "simulate", "-c", "K=[3,1],rate=2", "-c", "doubled=[false]", "--runs", 4000)
    assert [point["constants"]["K"] for point in points] == [3, 1]
    for point in points:
        assert_brackets(point, exact(**point["constants"]), 0.05)


def test_a_list_is_a_column_of_the_table(cli):
    rows = cli("check", "erlang", "-c", "k=[7,3]").out.splitlines()
    assert [row.split()[0] for row in rows] == ["k", "7", "3"]


@pytest.mark.parametrize(
    ("command", "constants", "cause"),
    [
        ("check", "k=[2,5", "one pair of brackets"),
        ("check", "k=[2,5,r=3", "one pair of brackets"),
        ("check", "k=[2,[5]]", "one pair of brackets"),
        ("check", "k=[2]5", "one pair of brackets"),
        ("check", "k=[]", "has no values"),
        ("check", "k=[2,,5]", "lacks a value"),
        ("simulate", "k=[2,five]", "'five' of constant k"),
        ("check", "k=[2 5]", "'2 5' of constant k"),
        ("check", "k=2,5,40", "such as [2,5,40]"),
        ("check", "k=2,5]", "such as [2,5,40]"),
        ("check", "k=[1:60000,1:60000]", "at most 100,000 points"),
        ("info", "k=[2,5]", "only a sweep takes several values"),
    ],
)
def test_a_faulty_list_is_named(cli, command, constants, cause):
    status, out, errors = cli(command, "erlang", "-c", constants)
    assert (status, out) == (2, "")
    assert cause in errors


def test_lists_from_python():
    assert [point.constants["k"] for point in subreach.sweep("erlang", constants={"k": "[4,2]"})] == [4, 2]
    with pytest.raises(subreach.InputError, match="only a sweep takes several values"):
        subreach.check("erlang", constants={"k": [4, 2]})
    with pytest.raises(subreach.InputError, match="must be a dictionary"):
        list(subreach.sweep("erlang", constants="k=[4,2]"))
