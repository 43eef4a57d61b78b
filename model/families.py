"""The five benchmark families of the paper. docs/families.md gives their rates and sources."""

import inspect
from collections.abc import Callable
from itertools import combinations

from subreach.model.language.builder import Branch, ModelBuilder
from subreach.model.language.constants import Given, typed_value
from subreach.model.language.terms import Operand, Term, all_of, any_of
from subreach.runtime.errors import InputError

from .definition import ParsedModel, definition_of

_MOST_COMMANDS = 20_000


def _require_size(commands: int, what: str) -> None:
    if commands > _MOST_COMMANDS:
        raise InputError(f"{what} would need more than the limit of {_MOST_COMMANDS:,} commands and branches")


def polling(stations: int = 4, job_types: int = 4, capacity: int = 8, speed: float = 3.0) -> ModelBuilder:
    """One server that picks which of several queues to serve next."""
    _require_size(stations * job_types, "so many stations and job types")
    model = ModelBuilder("ma", "polling")
    queues = [model.integer(f"q{i}", 0, capacity, initial=capacity - 1) for i in range(1, stations + 1)]
    at = model.integer("at", 0, stations)  # the station that is being served, or 0
    job = model.integer("job", 0, job_types)
    for i, queue in enumerate(queues, 1):
        model.timed(queue < capacity, (0.5 + 0.5 * i, {queue: queue + 1}))
    for i, queue in enumerate(queues, 1):
        jobs = ((1 / job_types, {at: i, job: type_}) for type_ in range(1, job_types + 1))
        model.instant((at == 0) & (queue > 0), *jobs, action=f"pick{i}")
    for i, queue in enumerate(queues, 1):
        served: Branch = (0.9 * speed * job, {queue: queue - 1, at: 0, job: 0})
        failed: Branch = (0.1 * speed * job, {at: 0, job: 0})
        model.timed(at == i, served, failed)
    model.label("one_empty", any_of(queue == 0 for queue in queues))
    model.label("all_empty", all_of(queue == 0 for queue in queues))
    model.label("first_full", queues[0] == capacity)
    model.property("default", 'Pmax=? [F<=T "one_empty"]')
    model.property("all_empty", 'Pmax=? [F<=T "all_empty"]')
    model.property("first_full", 'Pmin=? [F<=T "first_full"]')
    return model


def erlang(k: int = 10, r: float = 10.0) -> ModelBuilder:
    """A choice between a quick gamble and a sure way through `k` stages of rate `r`."""
    model = ModelBuilder("ma", "erlang")
    start, risky, sure, stages, won, lost = range(6)
    place = model.integer("place", start, lost)
    stage = model.integer("stage", 0, k - 1)
    model.instant(place == start, {place: risky}, action="risky")
    model.instant(place == start, {place: sure}, action="sure")
    model.timed(place == risky, (0.5, {place: won}), (0.5, {place: lost}))
    model.timed(place == sure, (1, {place: stages}))
    model.timed((place == stages) & (stage < k - 1), (r, {stage: stage + 1}))
    model.timed((place == stages) & (stage == k - 1), (r, {place: won, stage: 0}))
    model.label("goal", place == won)
    model.property("default", 'Pmax=? [F<=T "goal"]')
    return model


def ftwc(n: int = 16) -> ModelBuilder:
    """The fault-tolerant cluster of `n` workstations on each side, with one repair unit."""
    model = ModelBuilder("ma", "ftwc")
    # Each kind of part: how many there are, the failure rate of one, and the repair rate.
    parts = {
        "left": (n, 1 / 500, 2.0),
        "right": (n, 1 / 500, 2.0),
        "left_switch": (1, 1 / 4000, 0.25),
        "right_switch": (1, 1 / 4000, 0.25),
        "backbone": (1, 1 / 5000, 0.125),
    }
    up = {name: model.integer(name, 0, count, initial=count) for name, (count, _, _) in parts.items()}
    repairing = model.integer("repairing", 0, len(parts))
    for number, (name, (count, failure, repair)) in enumerate(parts.items(), 1):
        working = up[name]
        model.timed(working > 0, (failure * working, {working: working - 1}))
        model.instant((repairing == 0) & (working < count), {repairing: number}, action=f"repair_{name}")
        model.timed(repairing == number, (repair, {working: working + 1, repairing: 0}))
    model.label("down", all_of((up[side] == 0) | (up[f"{side}_switch"] == 0) for side in ("left", "right")))
    model.property("default", 'Pmax=? [F<=T "down"]')
    return model


def gfs(servers: int = 20, chunks: int = 10_000, capacity: int = 5_000) -> ModelBuilder:
    """The Google file system, in which the scheduler picks whether a server's failure is soft or hard."""
    model = ModelBuilder("ctmdp", "gfs")
    running, restarting, broken = range(3)
    master = model.integer("master", running, broken, initial=broken)
    soft = model.integer("soft", 0, servers)  # how many servers are down with each kind of failure
    hard = model.integer("hard", 0, servers)
    copies = [model.integer(f"copies{i}", 0, 3) for i in (1, 2, 3)]
    up = servers - soft - hard

    def only_if(condition: Term, rate: Operand) -> Term:
        return condition.choose(rate, 0)

    shared: list[Branch] = [
        (only_if(master == running, 0.000475), {master: restarting}),
        (only_if(master == running, 0.000025), {master: broken}),
        (only_if(master == restarting, 12) + only_if(master == broken, 6), {master: running}),
        (12 * soft, {soft: soft - 1}),
        (only_if(hard > 0, 1), {hard: hard - 1}),
    ]
    for count in copies:
        has_room = up * capacity >= (count + 1) * chunks
        can_copy = (master == running) & (count < 3) & (count < up) & has_room
        shared.append((only_if(can_copy, 2), {count: count + 1}))
    for action, down in (("soft_failure", soft), ("hard_failure", hard)):
        failures: list[Branch] = []
        for lost in (subset for size in range(4) for subset in combinations(range(3), size)):
            rate = only_if(up > 0, 0.05)
            for i, count in enumerate(copies):
                held_there = count / up.max(count).max(1)
                rate = rate * (held_there if i in lost else 1 - held_there)
            failures.append((rate, {down: down + 1} | {copies[i]: copies[i] - 1 for i in lost}))
        model.timed(True, *shared, *failures, action=action)
    model.label("recovered", (master == running) & all_of(count == 3 for count in copies))
    model.property("default", 'Pmax=? [F<=T "recovered"]')
    return model


def _count(conditions: list[Term]) -> Term:
    """How many of the conditions hold. Adding 0 makes a number even of a single one."""
    return sum(conditions[1:], start=conditions[0] + 0)


def sjs(processors: int = 2, jobs: int = 7) -> ModelBuilder:
    """Stochastic job scheduling: each time that a job is done, the scheduler picks those that run next."""
    _require_size(jobs * jobs, "so many jobs")
    model = ModelBuilder("ma", "sjs")
    done = [model.boolean(f"done{j}") for j in range(1, jobs + 1)]
    running = [model.boolean(f"running{j}") for j in range(1, jobs + 1)]
    busy = _count(running)
    for j in range(jobs):
        # Jobs start in rising order, so that each set of them is picked in one way. Enough must be left to follow.
        waiting_later = sum((~other for other in done[j + 1 :]), start=running[0] * 0)
        fills = (busy + 1 + waiting_later >= processors) | all_of(done[i] | running[i] for i in range(j))
        in_order = ~any_of(running[j:])
        model.instant(~done[j] & (busy < processors) & in_order & fills, {running[j]: True}, action=f"start{j + 1}")
    for j in range(jobs):
        rate = (j + 1) % 3 + 1
        all_preempted = dict.fromkeys(running, False)
        model.timed(running[j], (rate, {done[j]: True} | all_preempted))
    model.label("all_done", all_of(done))
    model.label("half_done", _count(done) * 2 >= jobs)
    model.property("default", 'Pmax=? [F<=T "all_done"]')
    return model


# With the time bound T of their default property.
FAMILIES: dict[str, tuple[Callable[..., ModelBuilder], float]] = {
    "polling": (polling, 2.0),
    "erlang": (erlang, 5.0),
    "ftwc": (ftwc, 1000.0),
    "gfs": (gfs, 2.0),
    "sjs": (sjs, 2.0),
}


def parse_family(name: str, given: Given) -> ParsedModel:
    """Builds a family's model. Its parameters are constants; other given ones may belong to a property file."""
    family, time_bound = FAMILIES[name]
    parameters = inspect.signature(family).parameters
    values = {
        key: typed_value(key, given.get(key, parameter.default), "int" if parameter.annotation is int else "real")
        for key, parameter in parameters.items()
    }
    for key, value in values.items():
        if not value > 0:
            raise InputError(f"{key} must be positive, but is {value}", name)
    builder = family(**values)
    builder.constant("T", typed_value("T", given.get("T", time_bound), "real"))
    for key, value in values.items():
        builder.constant(key, value)
    model = definition_of(builder.build())
    model.with_constants = None  # the parameters shape the model, and the builder knows only their values
    model.scope.constants.given.update(given)
    model.scope.constants.read.update(values)
    return ParsedModel("built-in family", model.type, model.scope, model.variables, lambda: model)
