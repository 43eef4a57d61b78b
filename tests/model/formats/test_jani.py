"""The features of JANI, each in a model whose value is a closed form."""

import json
import math

import pytest
from support import assert_brackets, erlang_cdf, write

import subreach


def op(name, left, right):
    return {"op": name, "left": left, "right": right}


def bounded(name, high, **more):
    return {"name": name, "type": {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": high}} | more


def edge(source, target, *assignments, **fields):
    wrapped = {name: value if name == "action" else {"exp": value} for name, value in fields.items()}
    return {"location": source, "destinations": [{"location": target, "assignments": list(assignments)}]} | wrapped


def automaton(name, edges, **more):
    locations = [{"name": "start"}, {"name": "middle"}, {"name": "end"}]
    return {"name": name, "locations": locations, "initial-locations": ["start"], "edges": edges} | more


def reach(operator, function="values"):
    path = {"op": "U", "left": True, "right": "done", "time-bounds": {"upper": 1}}
    return {"op": "filter", "fun": function, "states": {"op": "initial"}, "values": {"op": operator, "exp": path}}


def model(*automata, variables=(), type_="ma", elements=None, syncs=(), **more):
    """`done` holds where the first automaton is at its end."""
    automata[0]["locations"][2]["transient-values"] = [{"ref": "done", "value": True}]
    content = {
        "jani-version": 1,
        "name": "m",
        "type": type_,
        "actions": [{"name": "go"}],
        "variables": [{"name": "done", "type": "bool", "transient": True, "initial-value": False}, *variables],
        "properties": [{"name": "best", "expression": reach("Pmax")}, {"name": "worst", "expression": reach("Pmin")}],
        "automata": automata,
        "system": {"elements": elements or [{"automaton": a["name"]} for a in automata], "syncs": syncs},
    }
    return write("m.jani", json.dumps(content | more))


def assert_rates(path, best, worst):
    for name, rate in (("best", best), ("worst", worst)):
        assert_brackets(subreach.check(path, name, epsilon=1e-8), 1 - math.exp(-rate), 1e-8)


def test_nondeterministic_selection():
    pick = {"op": "trc", "exp": {"op": "nondet", "var": "v", "exp": op("∧", op("≤", 2, "v"), op("≤", "v", 4))}}
    edges = [edge("start", "middle", {"ref": "r", "value": pick}), edge("middle", "end", rate="r")]
    assert_rates(
        model(
            automaton("a", edges), variables=[bounded("r", 9, **{"initial-value": 0})], features=["nondet-selection"]
        ),
        4,
        2,
    )


def test_arrays_functions_and_derived_operators():
    squares = {"op": "ac", "var": "i", "length": 4, "exp": op("*", "i", "i")}
    table = {"name": "table", "type": {"kind": "array", "base": "int"}, "initial-value": squares}
    distance = {
        "name": "distance",
        "type": "int",
        "parameters": [{"name": n, "type": "int"} for n in "pq"],
        "body": {"op": "abs", "exp": op("-", "p", "q")},
    }
    at_k, at_3 = ({"op": "aa", "exp": "table", "index": index} for index in ("k", 3))
    edges = [
        edge(
            "start", "middle", {"ref": at_k, "value": op("+", at_k, 3)}, guard=op("⇒", op(">", "k", 0), op("≥", "k", 2))
        ),
        edge("middle", "end", rate={"op": "call", "function": "distance", "args": [at_k, at_3]}),
    ]
    assert_rates(
        model(automaton("a", edges), variables=[table, bounded("k", 3, **{"initial-value": 2})], functions=[distance]),
        2,
        2,
    )


@pytest.mark.parametrize(("enabled", "rate"), [(["go"], 3), ([], 0)])
def test_input_enabling(enabled, rate):
    sender = automaton("sender", [edge("start", "middle", action="go"), edge("middle", "end", rate=3)])
    deaf = automaton("deaf", [edge("end", "end", action="go")])
    elements = [{"automaton": "sender"}, {"automaton": "deaf", "input-enable": enabled}]
    assert_rates(model(sender, deaf, elements=elements, syncs=[{"synchronise": ["go", "go"]}]), rate, rate)


def test_restricted_initial_states():
    restriction = {"restrict-initial": {"exp": op("∧", op("<", 1, "r"), op("≠", "r", 5))}}
    assert_rates(
        model(
            automaton("a", [edge("start", "end", rate="r")]), variables=[bounded("r", 5)], type_="ctmc", **restriction
        ),
        4,
        2,
    )


def test_assignments_of_one_index_are_simultaneous():
    swap = [
        {"ref": "x", "value": "y"},
        {"ref": "y", "value": "x"},
        {"ref": "x", "value": op("-", "y", "x"), "index": 1},
    ]
    variables = [bounded("x", 9, **{"initial-value": 5}), bounded("y", 9, **{"initial-value": 2})]
    assert_rates(
        model(automaton("a", [edge("start", "middle", *swap), edge("middle", "end", rate="x")]), variables=variables),
        3,
        3,
    )


def test_thousands_of_edges():
    edges = [
        edge("start", "start", {"ref": "n", "value": n + 1}, guard=op("=", "n", n), rate=3000) for n in range(3000)
    ]
    edges.append(edge("start", "end", guard=op("=", "n", 3000)))
    path = model(automaton("a", edges), variables=[bounded("n", 3000, **{"initial-value": 0})])
    assert_brackets(subreach.check(path, "best"), erlang_cdf(3000, 3000), 1e-4, 1e-9)


@pytest.mark.parametrize(
    ("changes", "edges", "cause"),
    [
        ({"type": "dtmc"}, [], "discrete-time"),
        ({}, [edge("start", "ende", rate=1)], "did you mean 'end'"),
        ({}, [edge("start", "end", rate=1, guard=3)], "type error"),
        ({}, [edge("start", "end", rate=-1)], "automaton a, edge 1"),
        ({}, [edge("start", "end", rate={"op": "aa", "exp": {"op": "av", "elements": [1]}, "index": 1})], "index"),
        (
            {},
            [
                edge(
                    "start",
                    "end",
                    rate={"op": "aa", "exp": {"op": "ac", "var": "i", "length": 10**9, "exp": 1}, "index": 1},
                )
            ],
            "limit",
        ),
    ],
)
def test_a_faulty_model(changes, edges, cause):
    with pytest.raises(subreach.InputError, match=cause):
        subreach.check(model(automaton("a", edges), **changes), "best")


@pytest.mark.parametrize(
    ("rate", "value"),
    [
        (op("/", op("pow", "n", 40), op("pow", "n", 39)), 3),
        (op("/", op("*", op("pow", 10, 18), op("*", "n", 10)), 1e19), 3),
        (op("/", op("*", op("pow", 2, 40), op("pow", 2, 40)), op("pow", 2, 79)), 2),
        ({"op": "aa", "exp": {"op": "av", "elements": [1, 2]}, "index": op("-", "n", 2.0)}, 2),
        ({"op": "acosh", "exp": "n"}, math.acosh(3)),
        ({"op": "coth", "exp": "n"}, 1 / math.tanh(3)),
        ({"op": "asec", "exp": "n"}, math.acos(1 / 3)),
    ],
)
def test_numbers(rate, value):
    variables = [bounded("n", 9.0, **{"initial-value": 3.0})]
    assert_rates(model(automaton("a", [edge("start", "end", rate=rate)]), variables=variables), value, value)


def test_assignments_on_an_edge_hold_for_its_destinations():
    first = edge("start", "middle") | {"assignments": [{"ref": "r", "value": 3}]}
    variables = [bounded("r", 9, **{"initial-value": 1})]
    assert_rates(model(automaton("a", [first, edge("middle", "end", rate="r")]), variables=variables), 3, 3)
