"""The reason for a value of 0 or infinity must be true of the model as it was written."""

import itertools
import os
import random
import re

import pytest
from support import write

import subreach
from subreach.jobs import reasons

STATES = 6
LOCKS = """ctmc
const int JOBS = 5;
module left
  l : [0..2];
  [l_takes_a] l=0 & r<2 -> 2 : (l'=1);
  [l_takes_b] l=1 & r=0 -> 5 : (l'=2);
  [l_done] l=2 -> 1 : (l'=0);
endmodule
module right
  r : [0..2];
  done : [0..JOBS];
  [r_takes_b] r=0 & l<2 -> 1 : (r'=1);
  [r_takes_a] r=1 & l=0 -> 5 : (r'=2);
  [r_done] r=2 & done<4 -> 1 : (r'=0) & (done'=done+1);
endmodule
label "finished" = done=JOBS;
rewards "bonus" done=5 : 1; endrewards
rewards "even" l=0 & r=0 : 0; [l_done] done=5 : 1; endrewards
"""
DESK = """ma
module desk
  s : [0..4];
  [serve] s=0 -> (s'=1);
  [nap] s=0 -> (s'=2);
  <> s=1 -> 1 : (s'=3) + 1 : (s'=4);
  <> s=2 -> 1 : (s'=0);
  <> s=4 -> 1 : (s'=4);
endmodule
rewards "thinking" s=0 : 1; endrewards
rewards "naps" [nap] true : 1; endrewards
rewards "busy" s=0 | s=3 : 1; endrewards
"""
# Half of the runs that gamble earn for ever. The other half stop time, so no scheduler may gamble.
GAMBLE = """ma
module m
  s : [0..3];
  [gamble] s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2);
  [stay] s=0 -> (s'=3);
  [spin] s=2 -> (s'=2);
endmodule
rewards "won" s=1 : 1; endrewards
"""


def reason_in(result):
    return next((note.partition(" because")[2].strip(", ") for note in result.notes if " because" in note), None)


def reason(text, formula, **options):
    return reason_in(subreach.check(write("m.prism", text), formula, **options))


@pytest.mark.parametrize(
    ("text", "formula", "expected"),
    [
        (LOCKS, "P=? [F<=10 done=5]", "no reachable state has done=5"),
        (LOCKS, 'P>0 [F "finished"]', 'no reachable state has "finished"'),
        (LOCKS, "P=? [F<=2 * 5 done > JOBS]", "no reachable state has done > JOBS: the constants and the ranges"),
        (LOCKS, "P=? [F[1,2] done=5]", "no reachable state has done=5"),
        (LOCKS, "P=? [l=0 U<=3 l=2]", "no state with l=2 can be reached through states with l=0"),
        (LOCKS, "P=? [l=1 U l=2]", "the initial state has neither l=1 nor l=2"),
        (LOCKS, "P=? [F<=0 l=1]", "the time bound is 0"),
        (LOCKS, 'P=? [G !"deadlock"]', 'runs reach "deadlock" with probability 1'),
        (LOCKS, "P=? [G<=1 l>0]", "the initial state has !(l>0)"),
        (LOCKS, "P=? [X l=2]", "no first transition leads to l=2"),
        (LOCKS, "S=? [l=2]", "sooner or later, a run spends no more time in the states with l=2"),
        (LOCKS, 'R{"bonus"}=? [C<=4]', 'reward "bonus" is 0 in every reachable state'),
        (LOCKS, 'R{"even"}=? [C]', 'no run earns any of reward "even"'),
        (LOCKS, "T=? [F l=0]", "the initial state has l=0"),
        (LOCKS, "T=? [F done=1]", "done=1 may be missed: a run can end in the deadlock (l=1, r=1, done=0)"),
        (LOCKS, "T=? [F done=5]", "no reachable state has done=5"),
        (LOCKS, "P=? [F<=1 P>0.5 [X done=5]]", "no reachable state has P>0.5 [X done=5]"),
        (DESK, "Pmin=? [F<=1 s=3]", "a scheduler can avoid s=3: it chooses nap in state (s=0)"),
        (DESK, "Tmax=? [F s>=3]", "a scheduler can avoid s>=3 for ever from state (s=0), beginning with nap"),
        (DESK, "Tmin=? [F s=3]", "s=3 may be missed under every scheduler: a run can get to state (s=4), from"),
        (DESK, "Tmin=? [F s=1]", "a scheduler can reach s=1 before any time has passed"),
        (DESK, "Smax=? [s=0]", "only instant states have s=0"),
        (DESK, 'R{"thinking"}max=? [C<=1]', 'only instant states have reward "thinking"'),
        (DESK, 'R{"busy"}max=? [C<=0]', "the time bound is 0"),
        (DESK, 'R{"naps"}min=? [C<=0]', 'a scheduler can keep a run from earning any of reward "naps" at time 0'),
        (DESK, 'R{"busy"}max=? [I=0]', 'reward "busy" is 0 in every state that a run can wait in at that time'),
        (DESK, 'R{"naps"}max=? [C]', 'a scheduler can let a run go on earning reward "naps" for ever'),
    ],
)
def test_the_reason_names_the_cause(text, formula, expected):
    assert reason(text, formula).startswith(expected)


@pytest.mark.parametrize(
    "formula", ['R{"won"}max=? [C<=1]', 'R{"won"}max=? [C]', 'R{"won"}max=? [I=1]', "Smax=? [s=1]"]
)
def test_a_reason_speaks_only_of_the_schedulers_that_count(formula):
    assert reason(GAMBLE, formula).endswith("if the scheduler lets time pass")


def test_a_run_may_wait_in_a_set_once_and_then_pass_through_it_for_ever():
    loop = "ma module m s : [0..2]; <> s!=1 -> 1 : (s'=1); [pass] s=1 -> (s'=2); endmodule"
    assert reason(loop, "Smax=? [s<=1]").startswith("sooner or later, a run spends no more time in the states")


def test_the_command_prints_it_and_a_policy_is_named(cli):
    out = cli("check", write("m.prism", DESK), "-p", "P=? [F<=1 s=3]", "--policy", "nap: 1").out
    assert "note: the value is 0 because, under this policy, no reachable state has s=3" in out


@pytest.mark.parametrize(
    "formula",
    [
        "0 * P=? [F<=1 l=2]",
        'filter(count, P>0.99 [F<=0.1 l=2], "init")',  # no state passes, but l=2 is reachable
        "filter(max, P=? [F<=1 l=0], l=1 & r=1)",  # from the deadlock
        "P=? [l=0 U[1,2] l=2]",
    ],
)
def test_nothing_is_said_where_the_cause_is_not_known(formula):
    result = subreach.check(write("m.prism", LOCKS), formula)
    assert result.upper == 0
    assert reason_in(result) is None


def test_a_simulation_names_the_deadlock_in_which_runs_miss_the_goal():
    found = subreach.simulate(write("m.prism", LOCKS), property="T=? [F done=1]", runs=200)
    assert reason_in(found).endswith("deadlock (l=1, r=1, done=0)")


def test_a_value_too_small_for_a_double_is_not_called_impossible():
    chain = "ctmc module m n : [0..400]; [] n<400 -> 0.001 : (n'=n+1); endmodule"
    assert reason(chain, "P=? [F<=1 n=400]") is None


def test_a_zero_from_the_fringe_bound_or_a_reduction_needs_no_search(monkeypatch, always_bounded):
    monkeypatch.setattr(reasons, "Search", None)
    crowd = """ctmc
    module m stock : [0..9] init 5; crowd : int;
      [] stock>0 -> 1 : (stock'=stock-1);
      [] true -> 50 : (crowd'=crowd+1);
    endmodule"""
    assert reason(crowd, "P=? [F<=1 stock=7]", max_states=10_000) == "no reachable state has stock=7"


def test_a_deadlock_is_named_in_all_variables_though_the_parts_were_sorted(monkeypatch):
    """The only deadlock has a=2 and b=0, or the reverse. Only the first can be reached from this start."""
    monkeypatch.setattr("subreach.explore.reductions.symmetry.reduction.SMALL_MODEL", 0)
    for first, second in ((1, 0), (0, 1)):
        pair = f"""ctmc module m a : [0..3] init {first}; b : [0..3] init {second};
          [] a=1 -> 1 : (a'=2) + 1 : (a'=3);
          [] b=1 -> 1 : (b'=2) + 1 : (b'=3);
        endmodule"""
        result = subreach.check(write("m.prism", pair), "T=? [F a=3 | b=3]")
        assert "interchangeable" in result.fringe
        assert reason_in(result).endswith(f"deadlock (a={2 * first}, b={2 * second})")


def test_each_point_of_a_sweep_has_its_own_reason():
    model = write("m.prism", DESK)
    points = subreach.sweep(model, ["Pmax=? [F<=T s=3]", "Pmin=? [F<=T s=3]"], constants={"T": [1, 2]})
    beginnings = [(reason_in(point.result) or "")[:11] for point in points]
    assert beginnings == ["", "a scheduler", "", "a scheduler"]


class RandomModel:
    """A few states with random choices, and what its graph shows by trying every scheduler."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.type = rng.choice(("ma", "ctmdp", "ctmc"))
        self.starts = rng.choice(([0], [0], [0, 1]))
        self.instant = {state for state in range(STATES) if self.type == "ma" and rng.random() < 0.5}
        self.choices = []
        for state in range(STATES):
            can_choose = self.type == "ctmdp" or state in self.instant
            count = rng.choice((0, 1, 1, 2, 2, 2) if can_choose else (0, 1, 1, 1, 1, 1))
            self.choices.append([set(rng.sample(range(STATES), rng.choice((1, 2)))) for _ in range(count)])

    def prism(self):
        lines = [self.type, f"module m s : [0..{STATES - 1}];"]
        for state, choices in enumerate(self.choices):
            for rank, targets in enumerate(choices):
                head = "<>" if self.type == "ma" and state not in self.instant else f"[a{rank}]"
                branches = " + ".join(f"{1 / len(targets)} : (s'={target})" for target in sorted(targets))
                lines.append(f"{head} s={state} -> {branches};")
        return "\n".join([*lines, "endmodule", f"init s<{len(self.starts)} endinit"])

    def reached(self, starts, ends=(), ranks=None):
        """The states that can be reached without going on from `ends`, by all choices or by those of `ranks`."""
        seen = set(starts)
        stack = list(starts)
        while stack:
            state = stack.pop()
            choices = [] if state in ends else self.choices[state]
            for targets in choices[ranks[state] : ranks[state] + 1] if ranks else choices:
                stack += targets - seen
                seen |= targets
        return seen

    def schedulers(self):
        return itertools.product(*(range(max(1, len(choices))) for choices in self.choices))

    def may_miss(self, start, goal, ranks):
        return any(goal not in self.reached([state], ranks=ranks) for state in self.reached([start], {goal}, ranks))

    def is_true(self, claim, goal, unsafe):
        """Whether a claim holds. It must be one of those that are known here."""
        if claim.startswith("from one of the initial states, "):
            return any(self._holds(claim.partition(", ")[2], goal, unsafe, [start]) for start in self.starts)
        return self._holds(claim, goal, unsafe, self.starts)

    def _holds(self, claim, goal, unsafe, starts):
        ends = {goal, unsafe}
        named = re.search(r"\(s=(\d)\)", claim)
        state = int(named[1]) if named else None
        action = re.search(r"\ba(\d)\b", claim)
        choosing = [ranks for ranks in self.schedulers() if not action or ranks[state] == int(action[1])]
        if claim == f"no reachable state has s={goal}":
            return goal not in self.reached(starts)
        if claim == f"no state with s={goal} can be reached through states with s!={unsafe}":
            return goal not in self.reached(starts, ends)
        if claim == f"the initial state has neither s!={unsafe} nor s={goal}":
            return self.starts == [unsafe]
        if claim.startswith(f"a scheduler can avoid s={goal} for ever from state"):
            is_avoided = any(goal not in self.reached([state], ranks=ranks) for ranks in choosing)
            return is_avoided and state in self.reached(starts, {goal})
        if claim.startswith(f"a scheduler can avoid s={goal}"):
            seen = (self.reached(starts, ends, ranks) for ranks in choosing)
            return any(goal not in states and state in (None, *states) for states in seen)
        assert claim.startswith(f"s={goal} may be missed"), claim
        misses = [self.may_miss(start, goal, ranks) for start in starts for ranks in self.schedulers()]
        is_dead_end = not self.choices[state] if "deadlock" in claim else goal not in self.reached([state])
        is_missed = all(misses) if "every scheduler" in claim else any(misses)
        return is_missed and is_dead_end and state in self.reached(starts, {goal})


def test_reasons_are_true_of_random_models():
    checked = 0
    for seed in range(int(os.environ.get("SUBREACH_SEEDS", 6))):
        model = RandomModel(seed)
        loaded = subreach.load(write("m.prism", model.prism()))
        goal, unsafe = random.Random(seed).choice([(5, 4), (4, 0), (3, 2)])
        questions = [(f"P{{}}=? [F<=1 s={goal}]", None), (f"P{{}}=? [s!={unsafe} U s={goal}]", unsafe)]
        questions.append((f"T{{}}=? [F s={goal}]", None))
        for (formula, avoided), direction in itertools.product(questions, ("min", "max")):
            result = subreach.check(loaded, formula.format(direction))
            is_special = result.lower == float("inf") if formula[0] == "T" else result.upper == 0
            if is_special:
                assert model.is_true(reason_in(result), goal, avoided), (seed, result)
                checked += 1
    assert checked
