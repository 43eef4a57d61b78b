"""What a function of no arguments gave, in a form that can be pickled where the function cannot."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Generic, TypeVar

from subreach.runtime.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """A call gives the value again, or raises the error again."""

    found: T | InputError

    def __call__(self) -> T:
        if isinstance(self.found, InputError):
            raise copy(self.found)  # callers fill in its place
        return self.found


def outcome_of(evaluate: Callable[[], T]) -> Outcome[T]:
    try:
        return Outcome(evaluate())
    except InputError as error:
        return Outcome(error.with_traceback(None))
