"""Sweeps: several checks in a row, over ranges of constants and over a model's properties.

The points pass through three lazy steps, so that a model is read only once the points before it are checked:
`_Reader.batches` reads the models, `_groups` splits their points into groups that gain from being checked together,
and `_points` checks each group, in this process or on a worker.
"""

import itertools
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from subreach.distrib.ray.session import ray_session
from subreach.model.definition import Model, ModelDefinition, constants_of_properties, with_own_scope
from subreach.model.formats.reading import find_property
from subreach.runtime.cancellation import Stop
from subreach.runtime.errors import InputError, StoppedError, SubreachError
from subreach.runtime.monitor import BY_SIGNAL, RunMonitor
from subreach.storage.loading import PathLike, files_of, load_under_policy

from .advice import with_advice
from .batch import Answer, Question, can_share_graph, check_together, key_without_time_bound
from .check import stopped_before_reading
from .constant_ranges import combinations
from .explaining import Reasons
from .options import CheckOptions
from .remote_batch import check_on_workers
from .result import Result


@dataclass(frozen=True)
class Point:
    """One check of a sweep. It has either a result or an error."""

    constants: dict[str, Any]
    property: str | None
    result: Result | None
    error: SubreachError | None
    _files: tuple[str, ...] = field(default=(), repr=False, compare=False)  # those that the model is read from

    def without_states(self) -> "Point":
        """Gives the same numbers in little memory. The result then has no scheduler and no curve."""
        if self.result is None:
            return self
        record = replace(self.result._record, last_solve=None, redo=None, decisions=None)
        return replace(self, result=replace(self.result, _record=record))

    def to_dict(self) -> dict[str, Any]:
        outcome = self.result.to_dict() if self.result else {"error": str(self.error)}
        return outcome | {"constants": self.constants, "name": self.property}


def point_of(result: Result) -> Point:
    """Presents the result of a single check as a point."""
    return Point(result.constants, property=result.name, result=result, error=None)


def input_files_of(point: Point) -> tuple[str, ...]:
    return point._files


def properties_to_check(model: ModelDefinition, asked: Sequence[str | int | None]) -> Sequence[str | int | None]:
    """Picks those that are asked for, or else the default property, or else every one. None stands for the default."""
    if asked:
        return asked
    if "default" in model.properties or not model.properties:
        return [None]
    return model.properties


def name_text(name: str | int | None) -> str | None:
    return None if name is None else str(name)


class _Entry(NamedTuple):
    """A point before it is checked."""

    constants: dict[str, Any]
    name: str | None  # of the property
    question: Question | Answer  # already the answer, if the reading failed or was stopped


class _Batch(NamedTuple):
    """Points on one model, which was read once."""

    entries: list[_Entry]
    is_only_point: bool  # of the whole sweep
    monitor: RunMonitor  # has run since the reading began


@dataclass(frozen=True)
class _Reader:
    """Reads the model for each combination of constants, and its properties."""

    source: Model | PathLike
    asked: Sequence[str | int | None]
    properties: PathLike | None
    options: CheckOptions
    combinations: Sequence[dict[str, Any]]

    def batches(self, sweep_monitor: RunMonitor) -> Iterator[_Batch]:
        """Gives the points model by model, and reads each model only when its turn has come."""
        first = 0
        while first < len(self.combinations):
            monitor = self.options.new_monitor().within(sweep_monitor)
            try:
                if monitor.is_signalled:
                    monitor.poll()
                entries, first = monitor.load(partial(self._read, first))
            except Stop as stop:
                entries = [self._stopped_entry(self.combinations[first], stop.reason, monitor.seconds)]
                first += 1
            is_only_point = len(self.combinations) == 1 and len(entries) == 1
            yield _Batch(entries, is_only_point, monitor)

    def _read(self, first: int) -> tuple[list[_Entry], int]:
        """Reads the model for combination number `first`.

        The same reading serves the following combinations, for as long as they change only constants of the
        properties. Returns the points of all of those, and the number of the next combination.
        """
        constants = self.combinations[first]
        end = first + 1
        try:
            model = load_under_policy(
                self.source,
                constants,
                self.properties,
                self.asked,
                policy=self.options.policy,
                semantics=self.options.semantics,
            )
        except SubreachError as error:
            return [_Entry(constants, name=None, question=error)], end
        is_last = end == len(self.combinations)
        of_properties = set() if is_last else constants_of_properties(model) & constants.keys()
        of_model = constants.keys() - of_properties
        entries = list(self._entries(model, constants))
        while of_properties and end < len(self.combinations):
            following = self.combinations[end]
            if any(following[name] != constants[name] for name in of_model):
                break
            try:
                model.scope.constants.rebind({name: following[name] for name in of_properties})
            except InputError:
                break  # its own reading will say why
            entries += self._entries(model, following)
            end += 1
        return entries, end

    def _entries(self, model: ModelDefinition, constants: dict[str, Any]) -> Iterator[_Entry]:
        """Gives a point for each property, with the constants as they are bound in the model now."""
        names = properties_to_check(model, self.asked)
        is_sweep = len(self.combinations) > 1
        snapshot = with_own_scope(model) if is_sweep else model  # the next combination binds the constants anew
        if is_sweep:
            snapshot.scope.properties = []  # they would be read with the constants of a later point
        for number, name in enumerate(names, start=1):
            folder_parts = [f"{constant}={value}" for constant, value in constants.items()]
            if len(names) > 1:
                folder_parts.append(f"property{number}")
            options = self.options.in_own_folder(folder_parts) if is_sweep or len(names) > 1 else self.options
            try:
                yield _Entry(constants, name_text(name), Question(snapshot, find_property(model, name), options))
            except SubreachError as error:
                yield _Entry(constants, name_text(name), error.with_traceback(None))

    def _stopped_entry(self, constants: dict[str, Any], reason: str, seconds: float) -> _Entry:
        asked = self.asked[0] if len(self.asked) == 1 else None
        result = stopped_before_reading(self.source, asked, constants, self.options, reason, seconds)
        return _Entry(constants, name_text(asked), result)


def _questions(entries: Sequence[_Entry]) -> list[Question]:
    return [entry.question for entry in entries if isinstance(entry.question, Question)]


def _has_time_sweep(entries: Sequence[_Entry]) -> bool:
    """Whether some of the points differ in their time bound alone, so that one run can answer them."""
    keys = [key_without_time_bound(question) for question in _questions(entries)]
    keys = [key for key in keys if key is not None]
    return len(set(keys)) < len(keys)


def _groups(batches: Iterator[_Batch]) -> Iterator[_Batch]:
    """Splits each batch between neighbours that cannot share a graph. One with a sweep over time stays whole."""
    for batch in batches:
        entries = batch.entries
        cuts = []
        if not _has_time_sweep(entries):
            cuts = [
                i for i in range(1, len(entries)) if not can_share_graph(entries[i - 1].question, entries[i].question)
            ]
        for begin, end in itertools.pairwise([0, *cuts, len(entries)]):
            monitor = batch.monitor if begin == 0 else batch.monitor.anew()
            yield _Batch(entries[begin:end], batch.is_only_point, monitor)


def _points_of(group: Sequence[_Entry], answers: Iterator[Answer]) -> Iterator[Point]:
    """Makes the points of a group, from the answers to its questions."""
    for entry in group:
        answer = next(answers) if isinstance(entry.question, Question) else entry.question
        if isinstance(answer, Result):
            yield Point(entry.constants, entry.name, result=answer, error=None)
        else:
            yield Point(entry.constants, entry.name, result=None, error=answer)
        del answer  # its states would stay in memory throughout the next check


def _checked_here(group: Sequence[_Entry], monitor: RunMonitor) -> Iterator[Point]:
    return _points_of(group, check_together(_questions(group), monitor))


def _checked_on_workers(
    groups: Iterator[list[_Entry]], options: CheckOptions, sweep_monitor: RunMonitor
) -> Iterator[Point]:
    """Checks each group on one worker, and gives the points in their order.

    A group that is too large for one worker gets them all, once the others are done. At a stop, the groups that were
    read and not answered are checked here, where a signal stops the first of them.
    """
    unanswered: deque[list[_Entry]] = deque()

    def questions() -> Iterator[list[Question]]:
        for group in groups:
            unanswered.append(group)
            yield _questions(group)

    # The first group that came back without answers, and all after it.
    held_back: list[tuple[list[_Entry], list[Answer] | None]] = []
    try:
        for answers in check_on_workers(questions(), options, sweep_monitor):
            group = unanswered.popleft()
            if held_back or answers is None:
                held_back.append((group, answers))
            else:
                yield from _points_of(group, iter(answers))
    except Stop:
        if not unanswered:  # the stop came before the next group was taken, and some point has to report it
            unanswered.extend(itertools.islice(groups, 1))
        held_back += [(group, None) for group in unanswered]
    for group, answers in held_back:
        if answers is None:
            yield from _checked_here(group, options.new_monitor().within(sweep_monitor))
        else:
            yield from _points_of(group, iter(answers))


def _points(groups: Iterator[_Batch], options: CheckOptions, sweep_monitor: RunMonitor) -> Generator[Point, None, None]:
    """Checks the groups. If there are to be workers, one session of Ray serves the whole sweep."""
    with ExitStack() as stack:
        on_ray = None  # until the first question decides it
        for group, is_only_point, monitor in groups:
            questions = _questions(group)
            if on_ray is None and questions and not is_only_point:
                with monitor.running():
                    monitor.enter("starting workers")
                    on_ray = stack.enter_context(
                        ray_session(options.workers, options.address, is_quiet=options.progress is None)
                    )
                if on_ray and questions[0].can_run_on_worker:
                    remaining = itertools.chain([group], (later.entries for later in groups))
                    yield from _checked_on_workers(remaining, options, sweep_monitor)
                    continue  # with the points that a stop has left unread
            yield from _checked_here(group, monitor)


def swept_points(
    model: Model | PathLike,
    asked: Sequence[str | int | None],
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    options: CheckOptions,
) -> Iterator[Point]:
    """Checks each combination of constants against each property, and gives the points in that order.

    A point that a signal has stopped is the last.
    """
    reader = _Reader(model, asked, properties, options, combinations(constants))
    files = files_of(model, properties)
    sweep_monitor = replace(options, time_limit=None, memory_limit=None).new_monitor()  # the limits are for each point
    reasons = Reasons(sweep_monitor)
    groups = _groups(reader.batches(sweep_monitor))
    try:
        with closing(_points(groups, options, sweep_monitor)) as points:
            for point in points:
                is_last = point.result and point.result.stopped in BY_SIGNAL
                result = point.result and replace(point.result, name=point.property)
                result = result and with_advice(reasons.added_to(result), model, point.property, properties)
                yield replace(point, result=result, _files=files)
                del point, result  # its states need not outlive it
                if is_last:
                    return
    except Stop as stop:
        raise StoppedError(stop.reason, str(options.address)) from None
