"""Every kind of question, on every source of models, with every feature: the oracle's value, or a refusal by name.

A seeded sample of the cells runs by default. `SUBREACH_CELLS=all` runs the whole table.
"""

import itertools
import os
import pickle
import random
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
from crossing import GOAL, QUESTIONS, SOURCES, TYPES, as_symmetric, oracle_value, plant
from local_cluster import local_cluster

import subreach
from subreach.jobs.paths import likely_path
from subreach.jobs.simulate import SimulateOptions
from subreach.jobs.simulation_sweep import estimated_points
from subreach.runtime.monitor import RunMonitor

TIME = 1.5
EPSILON = 1e-5
ORACLE_ACCURACY = 1e-8
SAMPLED_CELLS = 90


@dataclass
class Cell:
    name: str
    type: str
    model: object
    request: pytest.FixtureRequest

    @property
    def question(self):
        return QUESTIONS[self.name]

    @property
    def formula(self):
        return self.question.formula.format(t=TIME)

    @property
    def why_not_simulated(self):
        if self.question.is_nested:
            return "nested operators"
        if self.formula.endswith("[C]"):
            return "total reward"
        return None if self.question.is_one_run else "one state"

    def check(self, **options):
        return subreach.check(self.model, self.formula, epsilon=EPSILON, **options)

    def assert_sound(self, result, time=TIME):
        value = oracle_value(self.name, self.type, time)
        assert result.lower - ORACLE_ACCURACY <= value <= result.upper + ORACLE_ACCURACY
        assert result.verdict in (None, self.question.verdict)

    def assert_answered(self, result, time=TIME, width=EPSILON):
        self.assert_sound(result, time)
        assert result.converged
        assert result.verdict is self.question.verdict
        assert result.verdict is not None or result.upper - result.lower <= width


def alone(cell):
    cell.assert_answered(cell.check())


def relative(cell):
    result = cell.check(relative=True)
    cell.assert_answered(result, width=EPSILON * result.lower)


def sampled(cell):
    cell.assert_answered(cell.check(explore="optimal"))


def stop(cell):
    result = cell.check(max_states=2, report="r.html")
    cell.assert_sound(result)
    is_closed_by_the_fringe_bound = result.converged and "both sides" in result.fringe
    if cell.name == "next" or is_closed_by_the_fringe_bound:  # X needs only the start
        cell.assert_answered(result)
    elif result.verdict is None:
        assert result.stopped == "state limit"
        assert "state limit" in Path("r.html").read_text()


def resume(cell):
    cell.assert_sound(cell.check(max_states=2, store="run"))
    cell.assert_answered(cell.check(store="run", resume=True))


def report(cell):
    result = cell.check()
    subreach.write_report(result, "r.html")
    assert '<table class="answers">' in Path("r.html").read_text()
    cell.assert_answered(result)


def pickled(cell):
    model = cell.model if isinstance(cell.model, subreach.Model) else subreach.load(cell.model)
    result = subreach.check(pickle.loads(pickle.dumps(model)), cell.formula, epsilon=EPSILON)
    copy = pickle.loads(pickle.dumps(result))
    cell.assert_answered(copy)
    assert (str(copy), copy.to_dict()) == (str(result), result.to_dict())
    if cell.question.has_scheduler:
        assert copy.scheduler.table == result.scheduler.table
    subreach.write_report(copy, "r.html")


def assert_follows_the_plant(cell, path):
    """Each step must be a transition of the plant. A source has one of three ways to hold its state."""
    choices = plant(cell.type, cell.question.at_goal).tiny.choices
    changes = (step.changes for step in path.steps)
    visited = [
        state.get("s", state.get("state", state.get(f"s{state.get('holder')}")))
        for state in itertools.accumulate(changes, dict.__or__, initial=path.start)
    ]
    assert visited[0] == 0 and len(visited) > 1
    for source, target in itertools.pairwise(visited):
        assert any(target in choice for choice in choices[source])
    return visited


def assert_has_its_path(cell, result):
    path = likely_path(result, RunMonitor(None, None, None))
    has_goal = re.fullmatch(
        r'(filter\(print, )?[PSTR]\w*[^\[]*\[[^?]*"(done|deadlock)"\](, "watched"\))?', cell.formula
    )
    if has_goal and not cell.question.is_nested:
        assert assert_follows_the_plant(cell, path)[-1] == GOAL
    else:
        assert path.start is None and "--path needs" in path.description


def path(cell):
    assert_has_its_path(cell, cell.check())
    if cell.why_not_simulated:
        return
    options = SimulateOptions(policy="uniform", runs=2)
    [point] = estimated_points(cell.model, [cell.formula], None, None, options, with_path=True)
    if cell.name == "difference":
        assert "--path needs a single operator" in point.path.description
    else:
        assert_follows_the_plant(cell, point.path)


def replay(cell):
    if not cell.question.has_scheduler:
        with pytest.raises(subreach.InputError, match="scheduler of its own"):
            cell.check().scheduler  # noqa: B018
        return
    result = cell.check(scheduler_out="plan.csv")
    if cell.why_not_simulated:
        with pytest.raises(subreach.UnsupportedError, match=cell.why_not_simulated):
            subreach.simulate(cell.model, "plan.csv")
        return
    found = subreach.simulate(cell.model, "plan.csv", cell.question.runs, confidence=1 - 1e-6)
    assert found.lower <= result.upper and result.lower <= found.upper
    assert found.upper - found.lower < 0.15 * max(1, result.upper)


def estimate(cell):
    """Without a scheduler. The uniform policy lies between the worst and the best, and on a chain it is both."""
    options = {"property": cell.formula, "runs": cell.question.runs, "confidence": 1 - 1e-6}
    if cell.why_not_simulated:
        with pytest.raises(subreach.UnsupportedError, match=cell.why_not_simulated):
            subreach.simulate(cell.model, **options)
        return
    if cell.type == "ctmc":
        found = subreach.simulate(cell.model, **options)
        cell.assert_sound(found)
    else:
        with pytest.raises(subreach.InputError, match="--policy"):
            subreach.simulate(cell.model, **options)
        found = subreach.simulate(cell.model, policy="uniform", **options)
        value = oracle_value(cell.name, cell.type, TIME)
        optimum = re.fullmatch(r"\w(max|min)=\?[^?]*", cell.formula)
        if optimum:
            assert found.lower <= value if optimum[1] == "max" else value <= found.upper
    assert found.upper - found.lower < 0.15 * max(1, found.upper)


def export(suffix, cell):
    if cell.question.counts_steps and cell.type == "ctmdp":
        with pytest.raises(subreach.UnsupportedError, match="each become several"):
            subreach.export(cell.model, f"out.{suffix}", cell.formula)
        return
    subreach.export(cell.model, f"out.{suffix}")
    cell.assert_answered(subreach.check(f"out.{suffix}", cell.formula, epsilon=EPSILON))


def sweep(cell):
    times = [0.75, TIME]
    formulas = [cell.question.formula.format(t=time) for time in times]
    for time, point in zip(times, subreach.sweep(cell.model, formulas, epsilon=EPSILON), strict=True):
        cell.assert_answered(point.result, time)


def workers(cell):
    address = cell.request.getfixturevalue("cluster_address")
    result = cell.check(address=address, explore="uniform", solve_on="workers")
    cell.assert_answered(result)
    assert_has_its_path(cell, result)


def sweep_on_workers(cell):
    address = cell.request.getfixturevalue("cluster_address")
    for point in subreach.sweep(cell.model, [cell.formula] * 2, epsilon=EPSILON, address=address):
        cell.assert_answered(pickle.loads(pickle.dumps(point)).result)


def other_solver(cell):
    options = {"solver": "unif", "epsilon": 1e-3}
    try:
        result = subreach.check(cell.model, cell.formula, **options)
    except subreach.UnsupportedError as error:
        assert "adaptive solver" in error.message
        assert not cell.question.is_reachability
    else:
        cell.assert_answered(result, width=1e-3)


FEATURES = {
    feature.__name__: feature
    for feature in (
        alone,
        relative,
        sampled,
        stop,
        resume,
        report,
        pickled,
        path,
        replay,
        estimate,
        sweep,
        other_solver,
    )
} | {f"export-{suffix}": partial(export, suffix) for suffix in ("jani", "drn", "umb")}
FEATURES |= {"workers": workers, "sweep_on_workers": sweep_on_workers}


def cells():
    """Each with a type of model. Those on workers come last, since a running Ray would take up all later checks."""
    rng = random.Random(0)
    table = [
        (feature, question, source, rng.choice([t for t in TYPES if (source, t) != ("explicit", "ctmdp")]))
        for feature, question, source in itertools.product(FEATURES, QUESTIONS, SOURCES)
    ]
    if os.environ.get("SUBREACH_CELLS") == "all":
        return table
    chosen = set(rng.sample(table, SAMPLED_CELLS))
    return [cell for cell in table if cell in chosen]


@pytest.fixture(scope="module")
def cluster_address():
    with local_cluster(nodes=1, cpus=2) as cluster:
        import ray

        ray.init(cluster.ray.address, log_to_driver=False)
        yield cluster.ray.address
        ray.shutdown()


def symmetric_cells():
    """Every question and every feature at least once, or else the whole table. Exports are never reduced."""
    features = [feature for feature in FEATURES if not feature.startswith("export")]
    if os.environ.get("SUBREACH_CELLS") == "all":
        pairs = list(itertools.product(features, QUESTIONS))
    else:
        count = max(len(features), len(QUESTIONS))
        pairs = list(itertools.islice(zip(itertools.cycle(features), itertools.cycle(QUESTIONS)), count))
    pairs.sort(key=lambda pair: features.index(pair[0]))
    return [(*pair, "symmetric", type_) for pair, type_ in zip(pairs, itertools.cycle(TYPES))]


def all_cells():
    return sorted(cells() + symmetric_cells(), key=lambda cell: "workers" in cell[0])


@pytest.mark.parametrize(("feature", "question", "source", "type_"), all_cells())
def test_cell(feature, question, source, type_, request, monkeypatch):
    if source != "symmetric":
        FEATURES[feature](Cell(question, type_, SOURCES[source](plant(type_, QUESTIONS[question].at_goal)), request))
        return
    monkeypatch.setattr("subreach.explore.reductions.symmetry.reduction.SMALL_MODEL", 0)
    cell = Cell(question, type_, as_symmetric(plant(type_, QUESTIONS[question].at_goal)), request)
    assert (
        "s1 to s3 are interchangeable" in subreach.check(cell.model, QUESTIONS["reach-max"].formula.format(t=1)).fringe
    )
    FEATURES[feature](cell)


def test_the_sample_has_every_feature_question_and_source():
    features, questions, sources, _ = map(set, zip(*cells(), strict=True))
    assert (features, questions, sources) == (set(FEATURES), set(QUESTIONS), set(SOURCES))
