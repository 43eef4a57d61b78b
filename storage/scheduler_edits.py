"""Puts the rows of a scheduler back in order, and tells whether they are still the ones that were written.

A spreadsheet keeps 15 digits of a time, so times are compared by a weighted sum, and all else by a checksum.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subreach.runtime.arrays import Array, Values
from subreach.runtime.errors import StoreError

_FROM, _TO = -4, -3  # columns
_KEPT_DIGITS = 2e-14  # relative


def digest(columns: list[Any]) -> str:
    checksum = hashlib.sha256()
    for column in columns:
        if pa.types.is_string(column.type):
            encoded = column.combine_chunks().dictionary_encode()
            checksum.update(json.dumps(encoded.dictionary.to_pylist()).encode())
            column = encoded.indices
        checksum.update(column.to_numpy(zero_copy_only=False).astype("<f8").tobytes())
    return checksum.hexdigest()


def _in_order(table: Any) -> tuple[Array, Array]:
    """The rows by state and then by time, and which of them is a state's last."""
    names = table.column_names
    order = pc.sort_indices(table, [(name, "ascending") for name in names[: _TO + 1]]).to_numpy().astype(np.int64)
    is_last = np.arange(len(table)) == len(table) - 1
    for column in table.take(order).columns[:_FROM]:
        is_last[:-1] |= pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
    return order, is_last


def _weighted_sum(times: Values) -> float:
    return float((times * (1 + np.arange(len(times)) * 0.6180339887498949 % 1)).sum())


def signature(table: Any) -> dict[str, Any]:
    """What stays the same when the rows are sorted and their times are rounded."""
    order, is_last = _in_order(table)
    columns = table.take(order).columns
    switches = columns[_TO].to_numpy()[~is_last]
    return {"decisions": digest(columns[:_FROM] + columns[_TO + 1 :]), "switches": _weighted_sum(switches)}


def _with_switches(table: Any, is_last: Array, switches: Values, time_bound: float) -> Any:
    begin, end = np.zeros(len(table)), np.full(len(table), time_bound)
    begin[1:][~is_last[:-1]] = end[~is_last] = switches
    for place, times in ((table.num_columns + _FROM, begin), (table.num_columns + _TO, end)):
        table = table.set_column(place, table.column_names[place], pa.array(times))
    return table


def restored(table: Any, about: Mapping[str, Any], row_numbers: Array) -> tuple[Any, bool]:
    """The table in order, and whether it was edited. A switch time stands in two rows; a change to either counts."""
    order, is_last = _in_order(table)
    table, rows, time_bound = table.take(order), row_numbers[order], float(about["property"]["time_bound"])
    begin, end = table.columns[_FROM].to_numpy(), table.columns[_TO].to_numpy()
    for row in np.flatnonzero(np.roll(is_last, 1) & (begin > 0))[:1]:
        raise StoreError(f"row {rows[row]}: its state has no row for the time before {begin[row]:g}")
    for row in np.flatnonzero(is_last & (end < time_bound * (1 - 1e-6)))[:1]:
        raise StoreError(f"row {rows[row]}: its state has no row for the time after {end[row]:g}")

    def are_as_written(switches: Values) -> bool:
        if "switches" not in about:  # format 1
            return bool(digest(_with_switches(table, is_last, switches, time_bound).columns) == about["rows"])
        return bool(abs(_weighted_sum(switches) - about["switches"]) <= _KEPT_DIGITS * about["switches"])

    inner = np.flatnonzero(~is_last)
    switches, next_begin = end[inner], begin[inner + 1]
    for row in inner[~np.isclose(switches, next_begin, _KEPT_DIGITS, 0)][:1]:
        if are_as_written(switches):
            switches = next_begin
        elif not are_as_written(next_begin):
            raise StoreError(
                f"row {rows[row]} ends at {end[row]:.15g}, but the next of its state, row {rows[row + 1]}, "
                f"begins at {begin[row + 1]:.15g}; give both the same time"
            )
    table = _with_switches(table, is_last, switches, max(time_bound, float(switches.max(initial=0))))
    for row in np.flatnonzero(table.columns[_TO].to_numpy() < table.columns[_FROM].to_numpy())[:1]:
        raise StoreError(f"row {rows[row]}: its time ends before it begins")
    has_decisions = "decisions" not in about or signature(table)["decisions"] == about["decisions"]
    return table, not (has_decisions and are_as_written(switches))
