"""How kernels are compiled and cached.

Numba's cache notices a change to a kernel's own file only. Here a cache file is named after that file and every
kernel file that it imports from, so stale machine code is never loaded. The folder belongs to the user, which also
suits a read-only installation.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from .cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
_PACKAGE = __name__.partition(".")[0] + "."
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def _can_enter_a_kernel(value: Any) -> bool:
    """Plain functions and classes cannot, so a change to their files compiles nothing anew."""
    return issubclass(value, tuple | Enum) if isinstance(value, type) else not isinstance(value, FunctionType)


@cache
def _digest(module_name: str) -> str:
    module = sys.modules[module_name]
    owners = {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in vars(module).values()
        if _can_enter_a_kernel(value)
    }
    imported = sorted(name for name in owners if name.startswith(_PACKAGE) and name != module_name)
    numbers = repr([value for value in vars(module).values() if isinstance(value, int | float | np.number)])
    content = Path(str(module.__file__)).read_bytes() + "".join([numbers, *map(_digest, imported)]).encode()
    return hashlib.sha256(content).hexdigest()[:16]


class _Files:
    """One file for each signature and processor, named by content alone, so that installations share it.

    Numba numbers them in an index, in which two processes that write at once can mix them up.
    """

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem}-{hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]}"

    def load(self, key: Any) -> Any:
        return pickle.loads(self._path(key).read_bytes())

    def save(self, key: Any, data: Any) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        scratch = self._folder / uuid.uuid4().hex
        try:
            scratch.write_bytes(dumps(data))
            scratch.replace(self._path(key))
        finally:
            scratch.unlink(missing_ok=True)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without importing Numba's whole compiler first, which takes most of a second."""

    def __init__(self, function: Callable[..., Any]) -> None:
        digest = _digest(function.__module__)
        self._name, self._py_func = repr(function), function
        self._cache_path = str(cache_folder() / "kernels")
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder() / "numba")
        try:
            self._impl = self._impl_class(function)
        finally:
            numba.config.CACHE_DIR = before
        self._cache_file = _Files(Path(self._cache_path), f"{self._impl.filename_base}-{digest}")
        self.enable()

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a damaged cache is only a missing one
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run its warm start, and no more
            super().save_overload(signature, compiled)


def kernel(function: F) -> F:
    """A cached native function that Python calls. It releases the GIL."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher._cache = _QuickCache(function)
    return cast(F, dispatcher)


def helper(function: F, is_inlined: bool = False) -> F:
    """A function for kernels to call. It cannot allocate, and so pays for no reference counts."""
    options = {"forceinline": is_inlined, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A helper that is copied into its callers."""
    return helper(function, is_inlined=True)


@cache
def callback(function: Callable[[int, int], int]) -> Any:
    """`function` with the C calling convention; kernels call it by its `.address`."""
    word = numba.int64
    compiled = CFunc(function, ((word, word), word), {}, {"_nrt": False, **_OPTIONS})
    compiled._cache = _QuickCache(function)
    compiled.compile()
    return compiled


def writable(value: T) -> T:
    """Kernels only read shared arrays, but Numba would compile them anew for the read-only flag.

    Takes an array, or a named tuple that holds some.
    """
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return cast(T, value._make(map(writable, value)))
    if not isinstance(value, np.ndarray) or value.flags.writeable:
        return value
    interface = value.__array_interface__ | {"data": (value.ctypes.data, False)}
    return cast(T, np.asarray(SimpleNamespace(__array_interface__=interface, owner=value)))


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel has to be compiled within the block."""
    listener = type("Notice", (event.Listener,), {"on_start": lambda *_: notify(), "on_end": lambda *_: None})()
    with event.install_listener("numba:compile", listener):
        yield
