"""Opens a store for writing: takes its lock, and refuses a folder that holds anything else."""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

from subreach.runtime.errors import StoreError

from .location import SCRATCH_PREFIX, Location
from .locking import LOCK, locked
from .manifest import PART_NAME, Manifest, Part, read_manifest, write_manifest


class StoreWriter:
    def __init__(self, location: Location, manifest: Manifest, confirm_lock: Callable[[], None]) -> None:
        self.location, self.manifest, self._confirm_lock = location, manifest, confirm_lock

    def commit(self, parts: Sequence[Part], content: dict[str, Any]) -> None:
        self._confirm_lock()
        manifest = replace(self.manifest, parts=[*self.manifest.parts, *parts], content=content)
        write_manifest(self.location, manifest)
        self.manifest = manifest


def _is_scratch(name: str) -> bool:
    return os.path.basename(name).startswith(SCRATCH_PREFIX)


def _refuse_foreign_folder(location: Location) -> None:
    if location.is_local and os.path.isfile(location.address):
        raise StoreError("this is a file, but a store is a folder", location.name)
    if read_manifest(location) is None:
        # A local folder is not walked: it could be somebody's whole home.
        names = os.listdir(location.address) if os.path.isdir(location.address) else location.files()
        if any(name != LOCK and not _is_scratch(name) for name in names):
            raise StoreError("this folder is not empty and not a subreach store, so it is left alone", location.name)


def _refuse_other_content(location: Location, found: Manifest, wanted: Manifest, resume: bool) -> None:
    if found.kind == "model":
        raise StoreError("this store already holds a built model; choose another folder", location.name)
    if wanted.kind == "model":
        raise StoreError("this store already holds a run; choose another folder", location.name)
    for what, fingerprint in wanted.fingerprints.items():
        if found.fingerprints.get(what) != fingerprint:
            other = "another model, or other constants" if what == "model" else f"another {what}"
            raise StoreError(f"the store holds a run of {other}", location.name)
    if not resume:
        raise StoreError(
            "the store already holds a run; continue it with --resume, or choose another folder", location.name
        )


@contextmanager
def open_store(
    location: Location, kind: Literal["run", "model"], fingerprints: dict[str, str], partitions: int, resume: bool
) -> Iterator[StoreWriter]:
    _refuse_foreign_folder(location)
    with locked(location) as confirm_lock:
        manifest, found = Manifest(kind, uuid.uuid4().hex, fingerprints, partitions, [], {}), read_manifest(location)
        if found and found.content:
            _refuse_other_content(location, found, manifest, resume)
            manifest = found
        else:
            write_manifest(location, manifest)
        committed = {part.name for part in manifest.parts}
        for name in location.files():
            if _is_scratch(name) or (PART_NAME.fullmatch(name) and name not in committed):
                location.delete(name)
        yield StoreWriter(location, manifest, confirm_lock)
