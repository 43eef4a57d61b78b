"""Tiny probabilities in chains of many jumps, against sums of positive terms, which keep their relative accuracy."""

import math
import os

import numpy as np
import pytest
from forcing import Forced
from scipy.stats import poisson
from support import assert_brackets, done_by, write

import subreach
from subreach.jobs.result import record_of
from subreach.runtime import threads
from subreach.solver.algorithms.ctmc_transient import ForwardJumps

SEEDS = int(os.environ.get("SUBREACH_SEEDS", 8))
FAST = 2000.0


def climb(seed):
    """A walk against a drift, beside a fast signal that sets its pace. Gives it with its rates; the goal is last.

    Some walks leak, and some slip at the bottom into a second gear, so that their decay is not what it first seems.
    """
    random = np.random.default_rng(seed)
    levels = int(random.integers(10, 45))
    leak = random.choice([0.0, 0.01, 1.0])
    slip = random.choice([0.0, 1e-9, 1e-3])
    rates = np.zeros((4 * levels + 2, 4 * levels + 2))
    rates[0, 2] = slip
    climbing = ""
    for gear, signal in np.ndindex(2, 2):
        up = random.uniform(0.1, 1.5) * (1 + gear)
        climbing += f"[] gear={gear} & signal={signal} -> {up} : (level'=level+1);"
        for level in range(levels):
            state = 4 * level + 2 * gear + signal
            rates[state, state ^ 1] = FAST
            rates[state, state + 4 if level + 1 < levels else -1] = up
            rates[state, -2] = leak
            if level:
                rates[state, state - 4] = 8.0
    text = f"""ctmc module m level : [0..{levels}]; gear : [0..2]; signal : [0..1]; {climbing}
    [] gear<2 -> {FAST} : (signal'=1-signal) + {leak} : (gear'=2);
    [] gear<2 & level>0 -> 8 : (level'=level-1);
    [] gear=0 & level=0 & signal=0 -> {slip} : (gear'=1);
    endmodule label "done" = level={levels};"""
    return subreach.load(write("climb.prism", text)), rates


def reached_by(rates, time):
    """Squares the uniformised series of a short time."""
    rate = rates.sum(axis=1).max()
    squarings = math.ceil(math.log2(rate * time))
    jump = rates / rate + np.diag(1 - rates.sum(axis=1) / rate)
    flow = np.zeros_like(jump)
    for weight in poisson.pmf(np.arange(25), rate * time / 2**squarings)[::-1]:
        flow = flow @ jump + weight * np.eye(len(jump))
    return np.linalg.matrix_power(flow, 2**squarings)[0, -1]


def test_forward_jumps_skip_the_decay_of_a_tiny_value():
    forward = Forced(ForwardJumps)
    skipping = 0
    for seed in range(SEEDS):
        model, rates = climb(seed)
        time = (3, 100, 400)[seed % 3]
        epsilon = (0.5, 1e-2, 1e-4, 1e-6)[seed % 4]
        value = reached_by(rates, time)
        options = {"epsilon": epsilon, "relative": True, "fringe": "trivial"}
        result = forward.check(model, done_by(time, "P"), **options)
        assert result.converged
        assert_brackets(result, value, epsilon * value, known_to=1e-9 * value)
        skipping += value < 1e-12 and record_of(result).last_solve.solved.solution.steps < FAST * time / 2
        stopped = forward.check(model, done_by(time, "P"), max_states=len(rates) // 3, **options)
        assert_brackets(stopped, value, 1, known_to=1e-9 * value)
    assert skipping >= SEEDS // 8


def jumps_to_bracket(commands, time, value):
    """Solves a chain that starts in s=0 and is done in s=3, checks its coarse bounds, and returns the jumps made."""
    model = write("chain.prism", f'ctmc module m s : [0..4]; {commands} endmodule label "done" = s=3;')
    result = Forced(ForwardJumps).check(model, done_by(time, "P"), epsilon=0.5, relative=True, fringe="trivial")
    assert_brackets(result, value, 0.5 * value, known_to=1e-12 * value)
    return record_of(result).last_solve.solved.solution.steps


@pytest.mark.parametrize("leaks", [(2e-3, 1e-9), (1e-9, 2e-3)])
def test_the_bounds_cover_two_decays_that_pass_for_one(leaks):
    """The value follows only the first, so their mean is too slow or too fast."""
    first, second = leaks
    commands = f"""[] s=0 -> 1e6 : (s'=1) + 1e6 : (s'=2);
    [] s=1 -> 1e-30 : (s'=3) + {first} : (s'=4);
    [] s=2 -> 1e-60 : (s'=3) + {second} : (s'=4);"""
    start = 2e6
    time_in_first = 0.5 * (-math.expm1(-first) / first - math.exp(-first) / (start - first))
    assert jumps_to_bracket(commands, time=1, value=1e-30 * time_in_first) < 1000


def test_the_bounds_cover_a_trickle_that_is_dropped():
    """Nearly all of the value comes with the first jump. The rest comes from a cycle, which never only decays."""
    commands = """[] s=0 -> 1000 : (s'=1) + 1e-17 : (s'=3);
    [] s=1 -> 1000 : (s'=2) + 1e-27 : (s'=3);
    [] s=2 -> 1000 : (s'=1);"""
    time_in_first = 30 / 2 - 1 / 4000
    assert jumps_to_bracket(commands, time=30, value=1e-20 + 1e-27 * time_in_first) > 30_000


def test_skipping_empty_blocks_gives_the_same_bits_on_any_threads(monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    model, _ = climb(seed=1)
    forward = Forced(ForwardJumps)
    results = [forward.check(model, done_by(0.5, "P"), relative=True, threads=count) for count in (1, 2)]
    assert len({(result.lower, result.upper) for result in results}) == 1


def test_the_states_of_unusually_fast_runs_are_found():
    """The queue fills in time only if arrivals are a quarter faster than usual. A full store would stop the service."""
    size = 1500
    model = write(
        "queue.prism",
        f"""ctmc module m queue : [0..{size}]; store : [0..{size}];
        [] queue<{size} -> {0.8 * size} : (queue'=queue+1);
        [] queue>0 & store<{size} -> 0.4 : (queue'=queue-1) & (store'=store+1);
        [] store>0 -> 1 : (store'=store-1);
        endmodule label "done" = queue={size};""",
    )
    rate = 0.8 * size + 0.4
    masses = np.append(1.0, np.zeros(size))  # by the queue alone: the store fills with a chance below 1e-300
    value = 0.0
    for weight in poisson.pmf(np.arange(2 * size), rate):
        value += weight * masses[-1]
        arriving = np.append(0, masses[:-1]) * 0.8 * size / rate
        served = np.append(masses[1:-1], [0, 0]) * 0.4 / rate
        served[0] += masses[0] * 0.4 / rate
        served[-1] = masses[-1]
        masses = arriving + served
    result = subreach.check(model, done_by(1, "P"), epsilon=1e-3, relative=True)
    assert_brackets(result, value, 1e-3 * value, known_to=1e-9 * value)
    assert result.explored < 30 * size
    assert len(record_of(result).history) <= result.rounds + 2
