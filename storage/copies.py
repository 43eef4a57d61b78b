"""Local copies of a remote store's files, which all processes of a node share.

Each user holds a shared lock on the store's folder of copies. A folder that nobody holds is removed when a process
ends in good order or opens another store.
"""

import atexit
import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from subreach.runtime.cache import cache_folder

_held: dict[Path, int] = {}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@contextmanager
def _locked(folder: Path, flags: int = 0) -> Iterator[None]:
    descriptor = os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | flags)
        yield
    finally:
        os.close(descriptor)


def _remove_unused(root: Path) -> None:
    for folder in root.iterdir():
        with suppress(OSError), _locked(folder, fcntl.LOCK_NB):
            shutil.rmtree(folder)


@atexit.register
def _let_go() -> None:
    for folder, descriptor in _held.items():
        os.close(descriptor)
        with suppress(OSError), _locked(folder.parent):
            _remove_unused(folder.parent)


def _hold(folder: Path) -> None:
    folder.parent.mkdir(exist_ok=True)
    with _locked(folder.parent):
        folder.mkdir(exist_ok=True)
        descriptor = os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o666)
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        _held[folder] = descriptor
        _remove_unused(folder.parent)


def shared_copy(store: str, name: str, download: Callable[[IO[bytes]], None]) -> Path | None:
    """None where the cache folder has no locks."""
    folder = cache_folder() / "stores" / _digest(store)
    try:
        if folder not in _held:
            _hold(folder)
    except OSError:
        return None
    path, scratch = folder / _digest(name), folder / "unfinished"
    with _locked(folder.parent):
        if not path.exists():
            with scratch.open("wb") as file:
                download(file)
            scratch.replace(path)
    return path
