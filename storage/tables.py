"""Rows as Arrow tables and back. Both directions share the arrays instead of copying them."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from subreach.model.generator.lookup import row_checksums
from subreach.model.layout import Layout
from subreach.model.rows import Rows
from subreach.runtime.arrays import Array

from .location import Location
from .manifest import Part, corrupt

T = TypeVar("T")


def _keys(keys: Array) -> Any:
    return pa.FixedSizeListArray.from_arrays(keys.reshape(-1), keys.shape[1])


def _struct(columns: Mapping[str, Any], length: int) -> Any:
    if not columns:
        return pa.Array.from_buffers(pa.struct([]), length, [None], children=[])
    return pa.StructArray.from_arrays(list(columns.values()), list(columns))


def encode(
    name: str,
    rows: Rows,
    layout: Layout,
    labels: Mapping[str, Array],
    rewards: Mapping[str, tuple[Array, Array]],
    order: Array | None,
) -> tuple[Part, Any]:
    """One file's entry in the manifest, and its bytes. `rewards` are by state and by choice."""
    count = len(rows.keys)
    branches = _struct({"target": _keys(rows.target), "weight": rows.weight}, len(rows.weight))
    by_choice = pa.LargeListArray.from_arrays(rows.branch_start, branches)
    choices = _struct({"action": rows.action, "branches": by_choice}, len(rows.action))
    columns = {
        "key": _keys(rows.keys),
        "state": _struct({v.name: layout.column(v, rows.keys) for v in layout.variables}, count),
        "labels": _struct(labels, count),
        "kind": rows.kind,
        "choices": pa.LargeListArray.from_arrays(rows.choice_start, choices),
        "checksum": row_checksums(rows),
    }
    if rewards:
        pairs = {
            title: _struct(
                {"state": of_state, "choices": pa.LargeListArray.from_arrays(rows.choice_start, of_choice)}, count
            )
            for title, (of_state, of_choice) in rewards.items()
        }
        columns["rewards"] = _struct(pairs, count)
    batch = pa.record_batch(columns if order is None else columns | {"order": order})
    buffer = pa.allocate_buffer(
        batch.nbytes
        + 512 * (len(layout.variables) + len(labels) + 4 * len(rewards) + 32)
        + 2 * batch.schema.serialize().size
    )
    sink = pa.FixedSizeBufferWriter(buffer)
    with pa.ipc.new_file(sink, batch.schema) as writer:
        writer.write_batch(batch)
    content = buffer.slice(0, sink.tell())
    return Part(name, count, len(rows.weight), content.size, zlib.crc32(content)), content


def encode_keys(name: str, keys: Array) -> tuple[Part, Any]:
    """Keys alone, as an unfinished build keeps them."""
    batch, sink = pa.record_batch({"key": _keys(np.ascontiguousarray(keys))}), pa.BufferOutputStream()
    with pa.ipc.new_file(sink, batch.schema) as writer:
        writer.write_batch(batch)
    content = sink.getvalue()
    return Part(name, len(keys), 0, content.size, zlib.crc32(content)), content


def _flat(array: Any, type_: Any, length: int) -> Array:
    if array.type != type_ or len(array) != length:
        raise ValueError
    result: Array = array.to_numpy(zero_copy_only=True)
    return result


def _offsets(lists: Any) -> Array:
    return _flat(lists.offsets, pa.int64(), len(lists) + 1)


def _unpack(batch: Any, part: Part, words: int) -> tuple[Rows, Array, Array | None]:
    choices = batch["choices"].values
    by_choice = choices.field("branches")
    branches, states, transitions = by_choice.values, part.states, part.transitions
    rows = Rows(
        _flat(batch["key"].values, pa.int64(), states * words).reshape(-1, words),
        _flat(batch["kind"], pa.int8(), states),
        _offsets(batch["choices"]),
        _flat(choices.field("action"), pa.int32(), len(by_choice)),
        _offsets(by_choice),
        _flat(branches.field("target").values, pa.int64(), transitions * words).reshape(-1, words),
        _flat(branches.field("weight"), pa.float64(), transitions),
    )
    order = _flat(batch["order"], pa.int64(), states) if "order" in batch.schema.names else None
    return rows, _flat(batch["checksum"], pa.int64(), states), order


def _read(location: Location, part: Part, verify: bool, unpack: Callable[[Any], T], shared_as: str | None = None) -> T:
    try:
        content = location.map(part.name, shared_as)
    except FileNotFoundError:
        raise corrupt(location, f"{part.name} is missing") from None
    if content.size != part.size or (verify and zlib.crc32(content) != part.crc32):
        raise corrupt(location, f"{part.name} fails its checksum")
    try:
        batch = pa.ipc.open_file(content).get_batch(0)
        batch.validate()
        return unpack(batch)
    except (pa.ArrowException, OSError, ValueError, KeyError, AttributeError, TypeError):
        raise corrupt(location, f"{part.name} is not the table that the manifest describes") from None


def read_part(
    location: Location, part: Part, words: int, verify: bool, shared_as: str | None = None
) -> tuple[Rows, Array, Array | None]:
    """The rows, their checksums, and their order of exploration if they are from a run.

    With `verify` the whole file is read and checked. Without, only its structure is. `shared_as` is for `Location.map`.
    """
    return _read(location, part, verify, lambda batch: _unpack(batch, part, words), shared_as)


def read_rewards(location: Location, part: Part, name: str, shared_as: str) -> tuple[Array, Array]:
    """By state and by choice. A row's checksum does not cover them, so the whole file is checked."""

    def unpack(batch: Any) -> tuple[Array, Array]:
        pair, choices = batch["rewards"].field(name), len(batch["choices"].values)
        return _flat(pair.field("state"), pa.float64(), part.states), _flat(
            pair.field("choices").values, pa.float64(), choices
        )

    return _read(location, part, True, unpack, shared_as)


def read_keys(location: Location, part: Part, words: int) -> Array:
    return _read(
        location, part, True, lambda batch: _flat(batch["key"].values, pa.int64(), part.states * words)
    ).reshape(-1, words)


def explored_keys(location: Location, parts: list[Part], words: int) -> Array:
    """The keys of a run's states, in the order in which they were explored."""
    keys = np.empty((sum(part.states for part in parts), words), np.int64)
    filled = np.zeros(len(keys), bool)
    for part in parts:
        rows, _, order = read_part(location, part, words, verify=True)
        if order is None or order.min() < 0 or order.max() >= len(keys):
            raise corrupt(location, f"{part.name} is not from this run")
        keys[order], filled[order] = rows.keys, True
    if not filled.all():
        raise corrupt(location, "some states are missing")
    return keys
