"""`simulate`: estimates the value of a property from random runs of the model."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Unpack

from subreach.distrib.ray.session import ray_session
from subreach.model.definition import Model, ModelDefinition
from subreach.model.formats.reading import find_property
from subreach.model.language.properties import Formula
from subreach.runtime.cancellation import Stop
from subreach.runtime.errors import InputError
from subreach.runtime.monitor import RunMonitor
from subreach.solver.schedulers.scheduler import Scheduler
from subreach.storage.loading import PathLike, load_under_policy

from .check import given_constants
from .estimation.estimate import Estimate
from .estimation.formulas import Workplace, estimate_formula, streams_of, verdict_of
from .estimation.replaying import Replay, load_for_replay
from .estimation.study import Aim
from .estimation.trial import Trial, prepare_trial
from .explaining import notes_on_missed_goal, showing_the_way
from .options import (
    SEMANTICS_NAMES,
    JobKeywords,
    JobOptions,
    from_keywords,
    load_within_limits,
    require_count,
    require_one_of,
)
from .phrasing import question_of

_DEFAULT_RELATIVE_WIDTH = 0.05


class SimulateKeywords(JobKeywords, total=False):
    policy: PathLike | None
    semantics: Literal["early", "late"]
    epsilon: float | None
    relative: bool
    confidence: float
    seed: int


@dataclass(frozen=True)
class SimulateOptions(JobOptions):
    """How precise an estimate is to be, and what makes the choices."""

    scheduler: Scheduler | PathLike | None = None
    policy: PathLike | None = None
    semantics: str = "early"  # under a policy; a scheduler brings its own
    runs: int | None = None
    epsilon: float | None = None
    relative: bool = False
    confidence: float = 0.99
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("runs", self.runs, 1)
        require_count("the seed", "none" if self.seed is None else self.seed, 0)
        if not (isinstance(self.confidence, numbers.Real) and 0 < self.confidence < 1):
            raise InputError(f"the confidence must lie between 0 and 1, but is {self.confidence}")
        if self.epsilon is not None and not (isinstance(self.epsilon, numbers.Real) and 0 < self.epsilon < math.inf):
            raise InputError(f"epsilon must be a positive number, but is {self.epsilon!r}")
        require_one_of("semantics", self.semantics, SEMANTICS_NAMES)
        if not isinstance(self.scheduler, Scheduler | str | os.PathLike | None):
            kind = type(self.scheduler).__name__
            raise InputError(f"a scheduler is a result's `scheduler` or its file, but not {kind}")
        if self.scheduler is not None and self.policy is not None:
            raise InputError("a --scheduler and a --policy would both make the choices; give one")
        if self.runs is not None and (self.epsilon is not None or self.relative):
            raise InputError("give either a number of --runs, or a width with --epsilon and --relative")

    @property
    def aim(self) -> Aim:
        epsilon = _DEFAULT_RELATIVE_WIDTH if self.relative and self.epsilon is None else self.epsilon
        return Aim(1 - self.confidence, epsilon, self.relative, self.runs, has_time_limit=self.time_limit is not None)


class Subject(NamedTuple):
    """A model that has been read for simulation."""

    model: ModelDefinition
    replay: Replay | None


class Question(NamedTuple):
    """A formula, with each of its operators compiled."""

    model: ModelDefinition
    formula: Formula
    trials: Sequence[Trial]


def read_subject(
    source: Model | PathLike,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    asked: Sequence[object],
    options: SimulateOptions,
) -> Subject:
    """Reads a model with its scheduler or its policy. `asked` holds the properties that will be estimated."""
    if options.scheduler is None:
        model = load_under_policy(
            source, constants, properties, asked, policy=options.policy, semantics=options.semantics
        )
        return Subject(model, replay=None)
    return Subject(*load_for_replay(source, options.scheduler, constants, properties, asked))


def read_question(subject: Subject, asked: str | int | None) -> Question:
    """Finds and compiles a property. Unless one is asked for, it is the scheduler's, or else the model's default."""
    model, replay = subject
    if replay is not None and asked is None:
        formula = replay.own_question(model)
    else:
        # Runs leave no choice open, so P=? has a single value here as it has on a chain.
        as_chain = copy(model)
        as_chain.type = "ctmc"
        formula = find_property(as_chain, asked)
    return Question(model, formula, [prepare_trial(model, operator, replay) for operator in formula.operators])


def join_workers(stack: ExitStack, options: SimulateOptions, monitor: RunMonitor) -> None:
    """Starts or joins Ray, if the options ask for that, for as long as `stack` is open."""
    with suppress(Stop), monitor.running():  # the simulation then stops as well, and says why
        monitor.enter("starting workers")
        stack.enter_context(ray_session(options.workers, options.address, is_quiet=options.progress is None))


def answer(question: Question, options: SimulateOptions, monitor: RunMonitor) -> Estimate:
    """Simulates until the aim of the options is reached, or a limit or a signal."""
    formula = question.formula
    aim = options.aim
    with showing_the_way(question.model, formula, monitor), ExitStack() as stack:
        join_workers(stack, options, monitor)  # once for all operators
        found = estimate_formula(formula, question.trials, aim, Workplace(options, monitor, streams_of(options.seed)))
    # A search would not know what a scheduler does.
    is_explained = found.bounds.lower == math.inf and options.scheduler is None
    reasons = notes_on_missed_goal(question.model, formula, monitor) if is_explained else ()
    return Estimate(
        estimate=found.estimate,
        lower=found.bounds.lower,
        upper=found.bounds.upper,
        confidence=options.confidence,
        runs=found.runs,
        reached=found.reached,
        steps=found.steps,
        stopped=found.stopped,
        seconds=monitor.seconds,
        property=formula.text,
        notes=(*reasons, *found.notes),
        converged=found.stopped is None,
        verdict=verdict_of(formula, found.bounds),
        asymptotic=found.is_asymptotic,
        method=found.method,
        model=question.model.name,
        constants=given_constants(question.model),
        _question=question_of(formula, question.model, is_optimum=False),
        _is_boolean=formula.is_boolean,
        _widest=math.inf if aim.epsilon is None else aim.width_for(found.bounds),
    )


def simulate(
    model: Model | PathLike,
    scheduler: Scheduler | PathLike | None = None,
    runs: int | None = None,
    *,
    property: str | int | None = None,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    **options: Unpack[SimulateKeywords],
) -> Estimate:
    """Estimates the value of a property from random runs, with a confidence interval.

    A limit or Ctrl-C ends the simulation early, with a wider interval. The estimate's `stopped` says why.

    Args:
        model: A Model, or anything that `load` reads.
        scheduler: A Scheduler or its file, to resolve the model's choices. A CSV file may have been edited.
        policy, semantics: In place of a scheduler, as for `check`: rules such as "go1: q1; go2: q2", or "uniform".
        runs: How many runs to simulate; 100,000 unless a width is given, and 64 for a long-run average.
        epsilon: The width of the interval, in place of `runs`. With `relative`, as a share of the lower end.
        property, constants, properties: As for `check`. A scheduler brings its own, unless they are given.
        confidence: The level of the confidence interval; 0.99 unless given.
        seed: One seed gives one result, on any number of workers.
        workers, address, threads, time_limit, memory_limit, progress: As for `check`.

    >>> scheduler = subreach.check("polling").scheduler
    >>> round(subreach.simulate("polling", scheduler).estimate, 1)
    0.7
    >>> subreach.simulate("polling", policy="uniform", epsilon=0.01).converged
    True
    """
    if isinstance(scheduler, str) and "=?" in scheduler and not os.path.exists(scheduler):
        raise InputError("the second argument of simulate is a scheduler; give the formula as property=")
    settings = from_keywords(SimulateOptions, {**options, "scheduler": scheduler, "runs": runs})
    monitor = settings.new_monitor()

    def read() -> Question:
        return read_question(read_subject(model, constants, properties, [property], settings), property)

    return answer(load_within_limits(monitor, model, read), settings, monitor)
