"""The errors that a user can cause, and how they point at their place."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from .credentials import redacted

_MOST_LISTED = 12  # known names in the error for an unknown one


class SubreachError(Exception):
    """Base of every error that subreach raises on purpose."""

    def __init__(self, message: str, place: str = "") -> None:
        self.message = redacted(message)
        self.place = redacted(place)  # a file and line, an option or an address
        super().__init__(self.message, self.place)

    def __str__(self) -> str:
        return f"{self.place}: {self.message}" if self.place else self.message


class InputError(SubreachError):
    """A model, property or option is invalid."""


class UnsupportedError(InputError):
    """The input is valid, but asks for something that subreach does not do."""


class ModelFaultError(InputError):
    """A transition of a reachable state is invalid, as with an update out of range."""

    def __init__(self, message: str, place: str = "", state: Mapping[str, bool | int] | None = None) -> None:
        super().__init__(message, place)
        self.state = state or {}  # by the names of the variables


class StoreError(InputError):
    """A store or scheduler file cannot be used: it is corrupt, newer, in use or from another model."""


class ResourceError(SubreachError):
    """The machine failed us: a full disk, or a cluster that is out of reach."""


class StoppedError(SubreachError):
    """A limit or a signal ended a job that has no partial result to give, such as a build."""

    def __str__(self) -> str:
        return f"{self.place}: stopped ({self.message}) before it was complete"


class MissingConstantsError(InputError):
    """Constants that the model leaves open were given no value."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Gives `place` to errors that have none yet, so that the innermost place wins."""
    try:
        yield
    except SubreachError as error:
        error.place = error.place or redacted(place)
        raise


def unknown(what: str, name: str, known: Iterable[str], place: str = "") -> InputError:
    """Makes the error for a name that does not exist, with the nearest one that does."""
    by_case = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), by_case, n=1)
    if near:
        return InputError(f"unknown {what} '{name}'; did you mean '{by_case[near[0]]}'?", place)
    listing = f" (known: {', '.join(by_case.values())})" if 0 < len(by_case) <= _MOST_LISTED else ""
    return InputError(f"unknown {what} '{name}'{listing}", place)
