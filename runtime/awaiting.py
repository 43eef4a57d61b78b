"""Lets a limit or a signal cut short a long call that cannot poll, such as a parser or a compiler.

The call runs on a thread of its own, and is abandoned at a stop. So it must change nothing that is read afterwards.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_NAME = "subreach-awaited"
_SHORT_CALL_SECONDS, _POLL_SECONDS = 0.5, 0.1


def awaited(function: Callable[[], T], poll: Callable[[], None], cancels: bool = False) -> T:
    """A short call always finishes. One that `cancels` gets an exception at a stop, and the others run to their end."""
    values: list[T] = []
    errors: list[BaseException] = []

    def call() -> None:
        try:
            values.append(function())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=call, name=_NAME, daemon=True)
    thread.start()
    try:
        thread.join(_SHORT_CALL_SECONDS)
        while thread.is_alive():
            poll()
            thread.join(_POLL_SECONDS)
    finally:
        if cancels and thread.is_alive():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    if errors:
        raise errors.pop()
    return values.pop()


def has_abandoned_calls() -> bool:
    return any(thread.name == _NAME for thread in threading.enumerate())
