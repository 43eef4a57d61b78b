"""How kernels are compiled and cached.

Numba's cache notices a change to a kernel's own file only. Here a cache file is named after that file and every
kernel file that it imports from, so stale machine code is never loaded. The folder belongs to the user, which also
suits a read-only installation.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys

from .cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
_PACKAGE = __name__.partition(".")[0] + "."
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


@cache
def _digest(module_name: str) -> str:
    module = sys.modules[module_name]
    owners = {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in vars(module).values()
    }
    imported = sorted(name for name in owners if name.startswith(_PACKAGE) and name != module_name)
    content = Path(str(module.__file__)).read_bytes() + "".join(map(_digest, imported)).encode()
    return hashlib.sha256(content).hexdigest()[:16]


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without importing Numba's whole compiler first, which takes most of a second."""

    def __init__(self, function: Callable[..., Any]) -> None:
        digest = _digest(function.__module__)
        self._name, self._py_func = repr(function), function
        self._cache_path = str(cache_folder() / f"numba-{numba.__version__}")
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, self._cache_path
        try:
            self._impl = self._impl_class(function)
        finally:
            numba.config.CACHE_DIR = before
        # Named by content alone, so that every installation of one version shares the files.
        self._cache_file = IndexDataCacheFile(self._cache_path, f"{self._impl.filename_base}-{digest}", digest)
        self.enable()

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a damaged cache is only a missing one
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run its warm start, and no more
            super().save_overload(signature, compiled)


def kernel(function: F) -> F:
    """A cached native function that Python calls. It releases the GIL."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher._cache = _QuickCache(function)
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """A helper for kernels. It cannot allocate, and so pays for no reference counts."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))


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
