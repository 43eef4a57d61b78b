"""Scheduler tables on disk: Arrow, or CSV by extension. Both carry the same description of what they are for."""

import csv
import hashlib
import io
import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subreach.model.formats.files import text_chunks
from subreach.runtime.credentials import redacted
from subreach.runtime.errors import InputError, StoreError
from subreach.runtime.wording import as_text_cell

from .location import replacing

FORMAT, VERSION = "subreach-scheduler", 2
_ABOUT = "subreach"  # the key in Arrow's metadata; in CSV a last column, filled in the first row only
_LIKE_A_FORMULA = r"^([=+\-@\t\r'])"


def _digest(table: Any) -> str:
    digest = hashlib.sha256()
    for column in table.columns:
        if pa.types.is_string(column.type):
            encoded = column.combine_chunks().dictionary_encode()
            digest.update(json.dumps(encoded.dictionary.to_pylist()).encode())
            column = encoded.indices
        digest.update(column.to_numpy(zero_copy_only=False).astype("<f8").tobytes())
    return digest.hexdigest()


def _write_csv(path: Path, table: Any, about: str) -> None:
    columns = [
        pc.replace_substring_regex(column, _LIKE_A_FORMULA, r"'\1") if pa.types.is_string(column.type) else column
        for column in table.columns
    ]
    if not len(table):  # a row of its own, then, for the description
        columns = [pa.nulls(1, pa.string()) for _ in columns]
    columns.append(pa.concat_arrays([pa.array([about]), pa.nulls(len(columns[0]) - 1, pa.string())]))
    pyarrow.csv.write_csv(pa.table(columns, [*map(as_text_cell, table.column_names), _ABOUT]), str(path))


def write_scheduler(path: Path, table: Any, about: dict[str, Any]) -> None:
    types = [str(column.type) for column in table.columns]
    description = json.dumps({"format": FORMAT, "version": VERSION} | about | {"types": types, "rows": _digest(table)})
    with replacing(path) as scratch:
        if path.suffix.lower() == ".csv":
            _write_csv(scratch, table, description)
        else:
            table = table.replace_schema_metadata({_ABOUT: description})
            with pa.ipc.new_file(str(scratch), table.schema) as writer:
                writer.write_table(table)


def _description(text: str | bytes, path: Path) -> dict[str, Any]:
    about: dict[str, Any] = json.loads(text)
    if about["format"] != FORMAT:
        raise ValueError
    if about["version"] > VERSION:
        problem = f"the scheduler has format {about['version']}, which is newer than {VERSION}; upgrade subreach"
        raise StoreError(problem, str(path))
    return about | {"model": redacted(about["model"])}


def _owned_by_arrow(content: bytes) -> Any:
    """An Arrow thread that lets go of Python's bytes while the interpreter exits aborts the process."""
    buffer = pa.allocate_buffer(len(content))
    pa.FixedSizeBufferWriter(buffer).write(content)
    return buffer


def _read_csv(path: Path) -> tuple[Any, dict[str, Any]]:
    content = "".join(text_chunks(path)).lstrip().encode()
    names = next(csv.reader(io.StringIO(content.partition(b"\n")[0].decode())))
    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    blocks = pyarrow.csv.ReadOptions(use_threads=False, block_size=1 << 26)
    table = pyarrow.csv.read_csv(
        _owned_by_arrow(content), blocks, pyarrow.csv.ParseOptions(newlines_in_values=True), as_text
    )
    about = _description(pc.max(table.columns[-1]).as_py(), path)
    table = table.filter(pc.not_equal(table.columns[-2], ""))
    columns = [
        pc.replace_substring_regex(column, "^'", "")
        if type_ == "string"
        else pc.utf8_trim_whitespace(column).cast(type_)
        for column, type_ in zip(table.columns[:-1], about["types"], strict=True)
    ]
    return pa.table(columns, [name.removeprefix("'") for name in names[:-1]]), about


def read_scheduler(path: Path) -> tuple[Any, dict[str, Any]]:
    try:
        with path.open("rb") as file:
            is_arrow = file.read(6) == b"ARROW1"
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}", str(path)) from None
    try:
        if is_arrow:
            table = pa.ipc.open_file(_owned_by_arrow(path.read_bytes())).read_all()
            table.validate(full=True)
            about = _description(table.schema.metadata[_ABOUT.encode()], path)
        else:
            table, about = _read_csv(path)
        if about["rows"] != _digest(table):
            raise StoreError("the scheduler is corrupt or was edited: its rows fail their checksum", str(path))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, IndexError, StopIteration, csv.Error):
        raise StoreError("this is not a subreach scheduler, or it is truncated or corrupt", str(path)) from None
    return table.replace_schema_metadata(None), about
