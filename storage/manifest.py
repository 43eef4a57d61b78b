"""A store's table of contents. Replacing it is the commit: a file that it does not list is not part of the store."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from typing import Any, Literal

from subreach.runtime.errors import StoreError, SubreachError

from .location import Location

MANIFEST = "_manifest.json"
FORMAT, VERSION = "subreach-store", 2
PART_NAME = re.compile(r"partition=\d+/(round-\d+|states)\.arrow")


@dataclass(frozen=True)
class Part:
    """One Arrow file."""

    name: str
    states: int
    transitions: int
    size: int
    crc32: int


@dataclass(frozen=True)
class Manifest:
    kind: Literal["run", "model"]
    token: str  # tells a worker whether the folder that it sees is this store
    fingerprints: dict[str, str]
    partitions: int
    parts: list[Part]
    content: dict[str, Any]  # a run's progress, or a model's vocabulary; empty until the first commit


def _checksum(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def corrupt(location: Location, problem: str) -> StoreError:
    return StoreError(f"the store is corrupt: {problem}", location.name)


def write_manifest(location: Location, manifest: Manifest) -> None:
    body = {"format": FORMAT, "version": VERSION} | vars(manifest) | {"parts": list(map(asdict, manifest.parts))}
    location.write(MANIFEST, json.dumps(body | {"checksum": _checksum(body)}).encode())


def read_manifest(location: Location) -> Manifest | None:
    try:
        body = json.loads(location.read(MANIFEST))
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError):
        raise corrupt(location, f"{MANIFEST} is not valid JSON") from None
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise StoreError(f"this is not a subreach store: {MANIFEST} belongs to something else", location.name)
    version = body.get("version")
    if isinstance(version, int) and version > VERSION:
        raise StoreError(
            f"the store has format {version}, which is newer than {VERSION}; upgrade subreach", location.name
        )
    if body.pop("checksum", None) != _checksum(body):
        raise corrupt(location, f"{MANIFEST} fails its checksum")
    try:
        parts = [Part(**part) for part in body["parts"]]
        if not all(PART_NAME.fullmatch(part.name) for part in parts):
            raise ValueError
        return Manifest(body["kind"], body["token"], body["fingerprints"], body["partitions"], parts, body["content"])
    except (KeyError, TypeError, ValueError):
        raise corrupt(location, f"{MANIFEST} has a missing or invalid field") from None


def is_visible(location: Location, token: str) -> bool:
    """Whether this process sees the store that has this token."""
    try:
        manifest = read_manifest(location)
    except SubreachError:
        return False
    return manifest is not None and manifest.token == token
