"""Reduced networks against the whole product of their automata, which is built and solved here by other means."""

import itertools
import math
import os
import pickle
import random
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_brackets, essence, write

import subreach
from subreach.explore.reductions.symmetry.reduction import InterchangeableParts
from subreach.model.generator import stubborn_tables
from subreach.model.generator.port_analysis import PortAnalysis

LOCATIONS = 4


@pytest.fixture(autouse=True)
def reduce_small_models_too(monkeypatch):
    monkeypatch.setattr(stubborn_tables, "_SMALL_MODEL", 0)


class Signals:
    """Automata that fail and are repaired at random times, and signal to each other. Some listeners can block."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.count, self.syncs, self.rates = rng.randint(4, 5), [], []
        for _ in range(rng.randint(5, 8)):
            sender, *listeners = rng.sample(range(self.count), rng.choice((1, 2, 2, 2, 3)))
            source = rng.randint(1, LOCATIONS - 2)
            self.syncs.append({sender: {source: source + 1}} | {each: self.listening(rng) for each in listeners})
        for automaton in range(self.count):
            steps = [(0, 1)] + [tuple(rng.sample(range(LOCATIONS), 2))] * (rng.random() < 0.4)
            self.rates += [(automaton, *step, round(rng.uniform(0.2, 2), 2)) for step in steps]
        self.goal, self.unsafe = rng.randint(2, LOCATIONS - 1), rng.choice((2, 3, -1, -1))

    @staticmethod
    def listening(rng):
        targets = (rng.randint(at, LOCATIONS - 1) if rng.random() < 0.4 else at for at in range(LOCATIONS))
        return {at: target for at, target in enumerate(targets) if at == 0 or rng.random() < 0.93}

    def prism(self):
        lines = ["ma"]
        for a in range(self.count):
            lines.append(f"module m{a} x{a} : [0..{LOCATIONS - 1}];")
            for number, sync in enumerate(self.syncs):
                lines += [f"[s{number}] x{a}={at} -> (x{a}'={to});" for at, to in sync.get(a, {}).items()]
            lines += [f"<> x{a}={at} -> {rate} : (x{a}'={to});" for owner, at, to, rate in self.rates if owner == a]
            lines.append("endmodule")
        return "\n".join(lines)

    def formula(self, direction):
        return f"P{direction}=? [x1!={self.unsafe} U<=1.5 x0={self.goal}]"

    def has_ended(self, state):
        return state[0] == self.goal or state[1] == self.unsafe

    def instant_steps(self, state):
        enabled = (item for item in enumerate(self.syncs) if all(state[a] in steps for a, steps in item[1].items()))
        return {f"s{n}": tuple(sync[a][x] if a in sync else x for a, x in enumerate(state)) for n, sync in enabled}

    def value(self, direction, decide=None):
        """With `decide`, that of the scheduler which it gives for a state and a time."""
        number = {state: i for i, state in enumerate(itertools.product(range(LOCATIONS), repeat=self.count))}

        @cache
        def outcomes(state, time):
            steps = {} if self.has_ended(state) else self.instant_steps(state)
            targets = [steps[decide(state, time)]] if decide and steps else steps.values()
            return set().union(*(outcomes(target, time) for target in targets)) or {number[state]}

        def choices(states, time):
            sets = [list(outcomes(state, time)) for state in states]
            return np.concatenate(sets), np.cumsum([0, *map(len, sets[:-1])])

        waiting = [state for state in number if not (self.has_ended(state) or self.instant_steps(state))]
        jumps = [(s, (*s[:a], to, *s[a + 1 :]), rate) for s in waiting for a, at, to, rate in self.rates if s[a] == at]
        source, rates = np.array([number[jump[0]] for jump in jumps]), np.array([jump[2] for jump in jumps])
        best, values = np.maximum if direction == "max" else np.minimum, [float(s[0] == self.goal) for s in number]
        for end, begin in itertools.pairwise(decide.times[::-1] if decide else (1.5, 0)):
            target, first = choices([jump[1] for jump in jumps], (begin + end) / 2)

            def slope(_, v, target=target, first=first):
                return np.bincount(source, rates * (best.reduceat(v[target], first) - v[source]), len(v))

            values = solve_ivp(slope, (begin, end), values, rtol=1e-10, atol=1e-11).y[:, -1]
        return values[0]


def assert_scheduler_achieves(result, network, model, direction):
    result.scheduler.save("s.csv")
    scheduler = subreach.Scheduler.load("s.csv", model)

    def decide(state, time):
        return scheduler.action({f"x{a}": x for a, x in enumerate(state)}, time)

    decide.times = sorted({0, 1.5, *scheduler.table["time_to"].to_pylist()})
    assert_brackets(result, network.value(direction, decide), 1e-6, 2e-8)
    estimate = subreach.simulate(model, "s.csv", 20_000, confidence=0.99999)
    assert estimate.lower <= result.upper
    assert estimate.upper >= result.lower


@pytest.mark.parametrize("direction", ["max", "min"])
def test_random_networks_keep_their_value_and_their_schedulers_replay(direction):
    fewer = deciding = 0
    for seed in range(70):
        network = Signals(seed)
        model, formula = subreach.load(write("m.prism", network.prism())), network.formula(direction)
        result = subreach.check(model, formula, epsilon=1e-6)
        assert_brackets(result, network.value(direction), 1e-6, 2e-8)
        fewer += result.explored < subreach.check(model, formula, explore="full").explored / 2
        if len(result.scheduler.table) and "commute" in result.fringe:
            deciding += 1
            assert_scheduler_achieves(result, network, model, direction)
    assert fewer > 20
    assert deciding > 10


def test_a_long_run_share_is_kept_too():
    """The whole model's shares are tested against fractions elsewhere. Two conditions must not share one graph."""
    deciding = 0
    for seed in range(int(os.environ.get("SUBREACH_SEEDS", 12))):
        network = Signals(seed)
        model = subreach.load(write("m.prism", network.prism()))
        formulas = [f"Smax=? [x0={network.goal}]", "Smin=? [x1=2]"]
        for formula, point in zip(formulas, subreach.sweep(model, formulas, epsilon=1e-8), strict=True):
            whole = subreach.check(model, formula, explore="full", epsilon=1e-10)
            assert_brackets(point.result, whole.lower, 1e-8, 1e-10)
        result = subreach.check(model, formulas[0])
        if "commute" in result.fringe and len(result.scheduler.table):
            deciding += 1
            estimate = subreach.simulate(model, result.scheduler, 200, confidence=1 - 1e-6)
            assert estimate.lower - 0.01 <= result.lower <= estimate.upper + 0.01
    assert deciding > 1


class Twins(Signals):
    """The last automaton has a twin, with a copy of each of its steps. Some signals reach both at once."""

    def __init__(self, seed):
        super().__init__(seed)
        rng = random.Random(seed)
        last = self.count - 1
        twin = self.count
        self.count += 1
        self.rates += [(twin, *step) for owner, *step in self.rates if owner == last]
        for sync in [sync for sync in self.syncs if last in sync]:
            if next(iter(sync)) != last and rng.random() < 0.3:
                sync[twin] = sync[last]
            else:
                self.syncs.append({twin if each == last else each: steps for each, steps in sync.items()})
        rng.shuffle(self.syncs)


@pytest.mark.parametrize("direction", ["max", "min"])
def test_stubborn_sets_and_symmetry_go_together(direction, monkeypatch):
    monkeypatch.setattr("subreach.explore.reductions.symmetry.reduction.SMALL_MODEL", 0)
    deciding = 0
    for seed in range(int(os.environ.get("SUBREACH_SEEDS", 30))):
        network = Twins(seed)
        model = subreach.load(write("m.prism", network.prism()))
        result = subreach.check(model, network.formula(direction), epsilon=1e-6)
        if not ("commute" in result.fringe and "interchangeable" in result.fringe):
            continue
        assert_brackets(result, network.value(direction), 1e-6, 2e-8)
        if len(result.scheduler.table):
            deciding += 1
            result, model = pickle.loads(pickle.dumps((result, model)))
            assert_scheduler_achieves(result, network, model, direction)
    assert deciding > 4


def test_the_oracle_notices_a_reduction_that_takes_every_step_to_commute(monkeypatch):
    monkeypatch.setattr(PortAnalysis, "follow", lambda analysis: np.zeros_like(analysis.successor))
    with pytest.raises(AssertionError, match="misses"):
        test_random_networks_keep_their_value_and_their_schedulers_replay("max")


def gates(count):
    """The system fails once every pair has lost a part."""
    lines = ["ma", f"module top lost : [0..{count}]; down : bool; [] lost={count} & !down -> (down'=true);"]
    lines += [f"[gate{i}] true -> (lost'=min(lost+1, {count}));" for i in range(count)] + ["endmodule"]
    for i in range(count):
        hearing = " ".join(f"[part{i}{side}] true -> (g{i}'=max(g{i}, 1));" for side in "ab")
        lines.append(f"module gate{i} g{i} : [0..2]; {hearing} [gate{i}] g{i}=1 -> (g{i}'=2); endmodule")
        for name in (f"part{i}a", f"part{i}b"):
            failing = f"<> x{name}=0 -> 1 : (x{name}'=1); [{name}] x{name}=1 -> (x{name}'=2);"
            lines.append(f"module {name} x{name} : [0..2]; {failing} endmodule")
    return write("gates.prism", "\n".join(lines))


def test_equal_gates_leave_one_state_for_each_number_of_failed_ones():
    result = subreach.check(gates(12), "Pmax=? [F<=1 down]", epsilon=1e-9)
    assert_brackets(result, (1 - math.exp(-2)) ** 12, 1e-9)
    assert result.explored == 12
    assert "gate0 to gate11, each with 2 more modules, are interchangeable" in result.fringe


def test_a_fault_tree_keeps_one_state_for_each_set_of_failed_gates(monkeypatch):
    monkeypatch.setattr(InterchangeableParts, "preserves", lambda _prop: False)
    model, formula = gates(12), "Pmax=? [F<=1 down]"
    result = subreach.check(model, formula, epsilon=1e-9, threads=2)
    assert_brackets(result, (1 - math.exp(-2)) ** 12, 1e-9)
    assert result.explored <= 2**12
    assert not len(result.scheduler.table)
    assert not subreach.check(model, formula, epsilon=1e-9, store="run", max_states=300).converged
    assert_brackets(subreach.check(model, formula, epsilon=1e-9, store="run", resume=True), result.lower, 1e-9, 1e-9)
    assert essence(subreach.check(model, formula, epsilon=1e-9, threads=1)) == essence(result)


def test_instant_steps_that_can_go_on_for_ever_are_not_reduced_away():
    text = """ma module a x : [0..1]; <> x=0 -> 1 : (x'=1); endmodule
    module b y : [0..1]; <> y=0 -> 2 : (y'=1); [spin] y=1 -> true; endmodule
    module c z : bool; [spin] true -> (z'=!z); endmodule"""
    result = subreach.check(write("m.prism", text), "Pmax=? [F<=1 x=1]", epsilon=1e-6)
    assert_brackets(result, (1 - math.exp(-3)) / 3, 1e-6)
