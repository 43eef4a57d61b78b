"""The compiled successor function against the reference interpreter, on random networks."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from reference import RandomNetwork
from support import write

import subreach
from subreach.model.definition import definition_of
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.rows import INSTANT


def canonical(choices):
    return sorted(sorted((target, round(weight, 9)) for target, weight in choice.items()) for choice in choices)


def generator_of(path):
    return NextStateGenerator(compile_model(definition_of(subreach.load(path))))


def rows_of(generator, names, values):
    layout = generator.program.layout
    columns = dict.fromkeys((v.name for v in layout.variables), 0) | dict(zip(names, values, strict=True))
    return generator.expand(layout.pack(columns, 1))


def compiled_successors(generator, names, values):
    layout, rows = generator.program.layout, rows_of(generator, names, values)
    columns = {variable.name: layout.column(variable, rows.target).tolist() for variable in layout.variables}
    choices = [Counter() for _ in rows.action]
    for number, choice in enumerate(choices):
        for branch in range(rows.branch_start[number], rows.branch_start[number + 1]):
            choice[tuple(columns[name][branch] for name in names)] += rows.weight[branch]
    return rows.kind[0] == INSTANT, choices


def compare(network, path):
    """Returns how many states agreed, and how many of them were faulty."""
    generator, names = generator_of(path), list(network.ranges)
    states, faults = [tuple(low for low, _ in network.ranges.values())], 0
    for state in (states[i] for i in range(60) if i < len(states)):
        try:
            is_instant, expected = network.successors(state)
        except OverflowError:
            faults += 1
            with pytest.raises(subreach.InputError, match="outside its range"):
                rows_of(generator, names, state)
            continue
        found_instant, found = compiled_successors(generator, names, state)
        assert (found_instant, canonical(found)) == (is_instant, canonical(expected)), (path.read_text(), state)
        states += dict.fromkeys(t for choice in expected for t in choice if t not in states and max(map(abs, t)) < 1000)
    return min(60, len(states)), faults


@pytest.mark.parametrize("language", ["prism", "jani"])
def test_random_networks(language):
    networks = map(RandomNetwork, range(150))
    counts = [compare(network, write("m.txt", getattr(network, f"as_{language}")())) for network in networks]
    states, faults = np.sum(counts, axis=0)
    assert states > 1000
    assert faults > 0


@pytest.mark.parametrize("language", ["prism", "jani"])
def test_random_networks_without_synchronisation(language):
    counts = []
    for network in map(RandomNetwork, range(200, 260)):
        network.commands = [replace(command, action=None) for command in network.commands]
        counts.append(compare(network, write("m.txt", getattr(network, f"as_{language}")())))
    states, faults = np.sum(counts, axis=0)
    assert states > 1000
    assert faults > 0


def model_with(command):
    return write("m.prism", f"ma\nmodule m\nx : [0..3] init 1;\n<> true -> 2 : (x'=3);\n{command}\nendmodule")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("<> true -> x-2 : true;", "a rate is -1"),
        ("<> true -> 1/(x-1) : true;", "a rate is inf"),
        ("<> true -> (x-1)/(x-1) : true;", "a rate is -?nan"),
        ("<> mod(1, x-1) = 0 -> 1 : true;", "modulo by zero"),
        ("<> true -> 1 : (x'=mod(1, x-1));", "modulo by zero"),
        ("<> true -> 1 : (x'=x-2);", "sets x to -1"),
        ("<> true -> 1 : (x'=x+3);", "sets x to 4"),
        ("<> true -> 1 : (x'=4);", "sets x to 4"),
        ("[] true -> x/2 : true + 0.6 : (x'=0);", "sum to 1.1"),
        ("[] true -> x/2 : true + 0.4 : (x'=0);", "sum to 0.9"),
        ("[] true -> -x : true + 2 : (x'=0);", "a probability is -1"),
    ],
)
def test_a_fault_is_named(command, cause):
    with pytest.raises(subreach.InputError, match=f"m.prism:5:.*{cause}"):
        rows_of(generator_of(model_with(command)), ["x"], [1])


@pytest.mark.parametrize(
    "command",
    ["<> x=0 -> 1/(x-1) : (x'=x-2);", "<> true -> x-1 : (x'=x-2);", "<> true -> (x-1.0) * -2 : (x'=x-2);"],
)
def test_what_cannot_fire_is_no_fault(command):
    assert compiled_successors(generator_of(model_with(command)), ["x"], [1]) == (False, [{(3,): 2.0}])
