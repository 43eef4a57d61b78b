"""Keeps two processes from writing one store.

On a disk the operating system's lock ends with its process. S3 has none, so the writer holds a lease there and
renews it; a lease is free once it has run out, or its process on this machine is gone.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from subreach.runtime.errors import InputError, ResourceError, StoreError

from .location import Location

LOCK = "_lock"
_LEASE_SECONDS = 120


def _in_use(location: Location, holder: str = "another process") -> StoreError:
    return StoreError(f"the store is in use by {holder}", location.name)


@contextlib.contextmanager
def _file_lock(location: Location) -> Iterator[Callable[[], None]]:
    import fcntl

    try:
        Path(location.address).mkdir(parents=True, exist_ok=True)
        descriptor = os.open(Path(location.address, LOCK), os.O_CREAT | os.O_RDWR, 0o666)
    except OSError as error:
        raise InputError(f"cannot make a store here: {error.strerror}", location.name) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _in_use(location) from None
        yield lambda: None
    finally:
        os.close(descriptor)


class _Lease:
    def __init__(self, location: Location) -> None:
        self._location = location
        self._identity = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}

    def refuse_other_holder(self) -> None:
        import psutil

        try:
            held = json.loads(self._location.read(LOCK))
            gone = held["host"] == self._identity["host"] and not psutil.pid_exists(held["pid"])
            taken = held["token"] != self._identity["token"] and held["expires"] > time.time() and not gone
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return
        if taken:
            raise _in_use(self._location, f"process {held['pid']} on {held['host']}")

    def renew(self) -> None:
        self.refuse_other_holder()
        self._location.write(LOCK, json.dumps(self._identity | {"expires": time.time() + _LEASE_SECONDS}).encode())

    def keep(self, released: threading.Event) -> None:
        while not released.wait(_LEASE_SECONDS / 4):
            with contextlib.suppress(StoreError, ResourceError):  # the next commit reports either
                self.renew()


@contextlib.contextmanager
def _leased(location: Location) -> Iterator[Callable[[], None]]:
    lease, released = _Lease(location), threading.Event()
    lease.renew()
    keeper = threading.Thread(target=lease.keep, args=(released,), daemon=True)
    keeper.start()
    try:
        yield lease.refuse_other_holder
    finally:
        released.set()
        keeper.join()
        with contextlib.suppress(StoreError, ResourceError):
            lease.refuse_other_holder()
            location.delete(LOCK)


def locked(location: Location) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Holds the store. The function that it gives raises if the store has been taken away since."""
    return _file_lock(location) if location.is_local else _leased(location)
