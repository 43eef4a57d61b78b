"""`sweep`: several checks in a row, over ranges of constants and over a model's properties."""

import itertools
import math
import re
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple, Unpack

from subreach.distrib.ray.session import ray_session
from subreach.model.definition import Model, ModelDefinition, definition_of
from subreach.model.formats.reading import find_property
from subreach.model.language.constants import parse_value
from subreach.runtime.errors import InputError, StoppedError, SubreachError
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.storage.loading import PathLike, input_files, load_definition

from .options import CheckKeywords, CheckOptions, from_keywords
from .result import Result
from .sharing import Answer, Question, can_share, check_together
from .spreading import check_on_workers

_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Point:
    """One check of a sweep. It has either a result or an error."""

    constants: dict[str, Any]
    property: str | None
    result: Result | None
    error: SubreachError | None
    _files: tuple[str, ...] = field(default=(), repr=False, compare=False)  # those that the model is read from

    def without_states(self) -> "Point":
        """The same numbers in little memory. The result then has no scheduler and no curve."""
        result = self.result and replace(
            self.result, _record=replace(self.result._record, last_solve=None, redo=None, decisions=None)
        )
        return replace(self, result=result)

    def to_dict(self) -> dict[str, Any]:
        outcome = self.result.to_dict() if self.result else {"error": str(self.error)}
        return outcome | {"constants": self.constants, "name": self.property}


def input_files_of(point: Point) -> tuple[str, ...]:
    return point._files


def _too_many() -> InputError:
    return InputError(f"a sweep has at most {_MOST_POINTS:,} points")


def values_in(name: str, given: Any) -> list[Any]:
    """A single value, a sequence of them, or PRISM's "first:last" and "first:step:last"."""
    if not isinstance(given, str):
        values = list(itertools.islice(given, _MOST_POINTS + 1)) if isinstance(given, Iterable) else [given]
        if not values:
            raise InputError(f"constant {name} has no values")
        return [parse_value(name, value) for value in values]
    if ":" not in given:
        return [parse_value(name, given)]
    try:
        first, *middle, last = map(Decimal, given.split(":"))  # decimal, so that 0.1:0.1:0.3 ends at 0.3
        [step] = middle or [Decimal(1)]
        count = math.floor((last - first) / step) + 1
    except (InvalidOperation, ValueError, ArithmeticError):
        count = 0
    if count < 1:
        raise InputError(f"the range '{given}' of constant {name} is not first:last or first:step:last, or is empty")
    if count > _MOST_POINTS:
        raise _too_many()
    convert = float if re.search(r"[.eE]", given) else int
    return [convert(first + i * step) for i in range(count)]


def combinations(constants: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    values = {name: values_in(name, given) for name, given in (constants or {}).items()}
    if math.prod(map(len, values.values())) > _MOST_POINTS:
        raise _too_many()
    return [dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())]


def property_names(model: ModelDefinition, asked: Sequence[str | None]) -> Sequence[str | None]:
    """Without a request: the default property, or else every one."""
    return asked or ([None] if "default" in model.properties or not model.properties else model.properties)


class _Entry(NamedTuple):
    """A point that has been read."""

    constants: dict[str, Any]
    name: str | None
    question: Question | SubreachError
    is_alone: bool
    is_last_of_model: bool
    monitor: RunMonitor  # has run since the reading of its model began


def _entries(
    source: Model | PathLike,
    chosen: Sequence[dict[str, Any]],
    asked: Sequence[str | None],
    properties: PathLike | None,
    options: CheckOptions,
) -> Iterator[_Entry]:
    for constants in chosen:
        monitor = options.new_monitor()
        try:
            model = load_definition(source, constants, properties)
        except SubreachError as error:
            yield _Entry(constants, None, error, len(chosen) == 1, True, monitor)
            continue
        names = property_names(model, asked)
        is_alone = len(chosen) == len(names) == 1
        for number, name in enumerate(names, 1):
            parts = [f"{key}={value}" for key, value in constants.items()] + [f"property{number}"] * (len(names) > 1)
            question: Question | SubreachError
            try:
                question = Question(
                    model, find_property(model, name), options if is_alone else options.in_own_folder(parts)
                )
            except SubreachError as error:
                question = error.with_traceback(None)
            yield _Entry(constants, name, question, is_alone, number == len(names), monitor)


def _groups(entries: Iterator[_Entry]) -> Iterator[list[_Entry]]:
    """Neighbours that can share what is explored. A point is read only once those before it are checked."""
    group: list[_Entry] = []
    for entry in entries:
        if group and not can_share(group[-1].question, entry.question):
            yield group
            group = []
        group.append(entry)
        if entry.is_last_of_model:
            yield group
            group = []


def _points_of(group: Sequence[_Entry], answers: Iterator[Answer]) -> Iterator[Point]:
    for entry in group:
        answer = entry.question if isinstance(entry.question, SubreachError) else next(answers)
        yield Point(entry.constants, entry.name, *((answer, None) if isinstance(answer, Result) else (None, answer)))
        del answer


def _questions(group: Sequence[_Entry]) -> list[Question]:
    return [entry.question for entry in group if isinstance(entry.question, Question)]


def _checked_here(group: Sequence[_Entry], monitor: RunMonitor) -> Iterator[Point]:
    return _points_of(group, check_together(_questions(group), monitor))


def _spread(groups: Iterator[list[_Entry]], options: CheckOptions) -> Iterator[Point]:
    """The points that are too large for one worker get them all, once the others are done."""
    read: deque[list[_Entry]] = deque()

    def questions() -> Iterator[list[Question]]:
        for group in groups:
            read.append(group)
            yield _questions(group)

    later: list[tuple[list[_Entry], list[Answer] | None]] = []
    try:
        for answers in check_on_workers(questions(), options):
            group = read.popleft()
            if later or answers is None:
                later.append((group, answers))
            else:
                yield from _points_of(group, iter(answers))
    except Stop as stop:
        unfinished = (group for group in (*(group for group, _ in later), *read) if _questions(group))
        monitor = options.new_monitor()
        monitor.stop(stop.reason)
        yield from _checked_here(next(unfinished, [])[:1], monitor)
        return
    for group, answers in later:
        yield from _checked_here(group, options.new_monitor()) if answers is None else _points_of(group, iter(answers))


def _points(entries: Iterator[_Entry], options: CheckOptions) -> Generator[Point, None, None]:
    groups, is_first = _groups(entries), True
    with ExitStack() as stack:
        on_ray = None
        for group in groups:
            entry, questions = group[0], _questions(group)
            monitor, is_first = entry.monitor if is_first else options.new_monitor(), group[-1].is_last_of_model
            if on_ray is None and not entry.is_alone and questions:  # one cluster serves all
                with monitor.running():
                    monitor.enter("starting workers")
                    on_ray = stack.enter_context(ray_session(options.workers, options.address, monitor.poll))
                if on_ray and questions[0].can_travel:
                    yield from _spread(itertools.chain([group], groups), options)
                    return
            yield from _checked_here(group, monitor)


def sweep(
    model: Model | PathLike,
    property: str | Sequence[str | None] | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    **options: Unpack[CheckKeywords],
) -> Iterator[Point]:
    """Checks each combination of constants against each property, and gives the points as they finish.

    A point that fails does not stop the others; Ctrl-C does.

    Args:
        model: A Model, or anything that `load` reads.
        property: One formula or name, or several. Without it, the default property or else all of the model's.
        constants: Each may be a value, a sequence, or a range such as "8:4:24".
        properties: A PRISM property file.
        options: As for `check`. Limits apply to each point, and each gets its own folder in a store.

    >>> [point.constants["k"] for point in subreach.sweep("erlang", constants={"k": "10:10:30"})]
    [10, 20, 30]
    """
    settings, chosen = from_keywords(CheckOptions, options), combinations(constants)
    asked = [property] if isinstance(property, str) else list(property or ())
    files = definition_of(model).files if isinstance(model, Model) else input_files(model, properties)
    try:
        with closing(_points(_entries(model, chosen, asked, properties, settings), settings)) as points:
            for point in points:
                is_last = point.result and point.result.stopped in ("interrupted", "terminated")
                yield replace(point, _files=files)
                del point  # its states need not outlive it
                if is_last:
                    return
    except Stop as stop:
        raise StoppedError(stop.reason, str(settings.address)) from None
