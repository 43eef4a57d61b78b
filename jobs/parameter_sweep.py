"""`sweep`: several checks in a row, over ranges of constants and over a model's properties."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any, Unpack

from subreach.distrib.ray.session import ray_session
from subreach.model.definition import Model, ModelDefinition, definition_of
from subreach.model.formats.reading import find_property
from subreach.model.language.constants import parse_value
from subreach.runtime.errors import InputError, StoppedError, SubreachError
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.storage.loading import PathLike, input_files, load_definition

from .check import check_property
from .options import CheckKeywords, CheckOptions, from_keywords
from .result import Result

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
        result = self.result and replace(self.result, _record=replace(self.result._record, last_solve=None))
        return replace(self, result=result)

    def to_dict(self) -> dict[str, Any]:
        last_solve = self.result.to_dict() if self.result else {"error": str(self.error)}
        return last_solve | {"constants": self.constants, "name": self.property}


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


class _ParameterSweep:
    def __init__(self, options: CheckOptions, stack: ExitStack, is_single: bool) -> None:
        self._options, self._stack, self._is_single = options, stack, is_single
        self._connected = False

    def _check(self, model: ModelDefinition, name: str | None, monitor: RunMonitor, folder: str | None) -> Result:
        prop, options = find_property(model, name), self._options
        if folder is not None and options.store is not None:
            root, mark, query = str(options.store).partition("?")
            options = replace(
                options, store=f"{root.rstrip('/')}/{re.sub(r'[^A-Za-z0-9_.,=+-]', '_', folder)}{mark}{query}"
            )
        if folder is not None and not self._connected:  # one cluster serves all points
            with monitor.running():
                monitor.enter("starting workers")
                self._stack.enter_context(ray_session(options.workers, options.address, monitor.poll))
            self._connected = True
        return check_property(model, prop, options, monitor)

    def points(
        self,
        source: Model | PathLike,
        constants: dict[str, Any],
        asked: Sequence[str | None],
        properties: PathLike | None,
    ) -> Iterator[Point]:
        monitor = self._options.new_monitor()
        try:
            model = load_definition(source, constants, properties)
        except SubreachError as error:
            yield Point(constants, None, None, error)
            return
        names = property_names(model, asked)
        for number, name in enumerate(names, 1):
            parts = [f"{key}={value}" for key, value in constants.items()] + [f"property{number}"] * (len(names) > 1)
            folder = None if self._is_single and len(names) == 1 else ",".join(parts)
            try:
                yield Point(constants, name, self._check(model, name, monitor, folder), None)
            except SubreachError as error:
                yield Point(constants, name, None, error.with_traceback(None))
            monitor = self._options.new_monitor()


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
    with ExitStack() as stack:
        run = _ParameterSweep(settings, stack, len(chosen) == 1)
        try:
            for values in chosen:
                for point in run.points(model, values, asked, properties):
                    is_last = point.result and point.result.stopped in ("interrupted", "terminated")
                    yield replace(point, _files=files)
                    del point  # its states need not outlive it
                    if is_last:
                        return
        except Stop as stop:
            raise StoppedError(stop.reason, str(settings.address)) from None
