"""A scheduler's rows as CSV, and back from whatever a spreadsheet or a person has made of them."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subreach.model.explicit import unused_name
from subreach.model.formats.files import text_chunks
from subreach.runtime.arrays import Array
from subreach.runtime.errors import StoreError
from subreach.runtime.wording import as_text_cell

ABOUT = "subreach"  # the key in Arrow's metadata; in CSV a last column, filled in one row only
OWN_COLUMNS = ("time_from", "time_to", "action", "choice")
_LIKE_A_FORMULA = r"^([=+\-@\t\r'])"
_MOST_TITLE_ROWS, _LONGEST_HEADER = 20, 1 << 20
_DELIMITERS = ",;\t|"
# Spreadsheets write truth values in their user's language.
_TRUE = ("true", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "sand", "prawda")
_FALSE = ("false", "0", "falsch", "faux", "falso", "onwaar", "falskt", "falsk", "usant", "fałsz")


def write_csv(path: Path, table: Any, about: str) -> None:
    columns = [
        pc.replace_substring_regex(column, _LIKE_A_FORMULA, r"'\1") if pa.types.is_string(column.type) else column
        for column in table.columns
    ]
    if not len(table):  # a row of its own, then, for the description
        columns = [pa.nulls(1, pa.string()) for _ in columns]
    columns.append(pa.concat_arrays([pa.array([about]), pa.nulls(len(columns[0]) - 1, pa.string())]))
    pyarrow.csv.write_csv(pa.table(columns, [*map(as_text_cell, table.column_names), ABOUT]), str(path))


def owned_by_arrow(content: bytes) -> Any:
    """An Arrow thread that lets go of Python's bytes while the interpreter exits aborts the process."""
    buffer = pa.allocate_buffer(len(content))
    pa.FixedSizeBufferWriter(buffer).write(content)
    return buffer


def _refuse_row(row: Any) -> str:
    return "error" if row.text.strip(_DELIMITERS + ' "') else "skip"


def _header(lines: Sequence[str]) -> tuple[int, str, list[str]]:
    """Its place among the first lines, its delimiter and its names."""
    for (place, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        cells = next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True), [])
        names = [cell.strip().removeprefix("'") for cell in cells]
        if len(names) > 1 and {OWN_COLUMNS[1], ABOUT} & set(map(str.lower, names)):
            return place, delimiter, names
    raise StoreError(f"this is not a subreach scheduler: no row at its top names the column '{OWN_COLUMNS[1]}'")


class Sheet:
    """The cells of a CSV file as text. Columns go by name, and those that a user has added are passed over."""

    def __init__(self, path: Path) -> None:
        lines = "".join(text_chunks(path)).split("\n", _MOST_TITLE_ROWS)
        place, delimiter, self._names = _header([line[:_LONGEST_HEADER] for line in lines[:_MOST_TITLE_ROWS]])
        body = "\n".join(lines[place + 1 :])
        numbers = list(map(str, range(len(self._names))))
        try:
            self._cells = pyarrow.csv.read_csv(
                owned_by_arrow(body.encode() + b"\n"),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=1 << 26, column_names=numbers),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=_refuse_row),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(numbers, pa.string())),
            )
        except pa.ArrowInvalid as error:
            cause = str(error).removeprefix("CSV parse error: ")[:160]
            raise StoreError(f"the table is truncated or corrupt, counting from below its header: {cause}") from None
        self.row_numbers = np.arange(len(self._cells)) + place + 2  # as a spreadsheet shows them

    def description(self) -> str:
        for column in self._cells.columns[::-1]:
            if len(found := column.filter(pc.match_substring(column, '"subreach-scheduler"'))):
                return str(found[0].as_py()).strip()
        raise StoreError(f"the cell of the column '{ABOUT}' that says what the scheduler is for is missing")

    def _column(self, name: str) -> Any:
        places = [i for i, other in enumerate(self._names) if other == name]
        places = places or [i for i, other in enumerate(self._names) if other.lower() == name.lower()]
        if name == ABOUT:  # a variable of that name stands beside the description
            places = [i for i in places if not pc.any(pc.match_substring(self._cells[i], "{")).as_py()]
        if len(places) != 1:
            raise StoreError(f"the column '{name}' is {'there twice' if places else 'missing'}")
        return self._cells[places[0]]

    def _refuse(self, name: str, is_bad: Array, what: str) -> None:
        for row in np.flatnonzero(is_bad)[:1]:
            cell = self._column(name)[row].as_py()[:40]
            raise StoreError(f"row {self.row_numbers[row]}: '{cell}' in the column '{name}' is not {what}")

    def _typed(self, name: str, type_: str, trims: bool) -> Any:
        if type_ == "string":
            return pc.replace_substring_regex(
                pc.utf8_trim_whitespace(self._column(name)) if trims else self._column(name), "^'", ""
            )
        cells = pc.utf8_lower(pc.utf8_trim(self._column(name), " \t\xa0'"))
        if type_ == "bool":
            holds, fails = (pc.is_in(cells, pa.array(words)).to_numpy() for words in (_TRUE, _FALSE))
            self._refuse(name, ~(holds | fails), "true or false")
            return pa.array(holds)
        cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
        is_real = type_ == "double"
        cells = cells if is_real else pc.replace_substring_regex(cells, r"\.0{0,2}$", "")  # 1.000 may be a thousand
        pattern = r"^(\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)$" if is_real else r"^-?\d{1,19}$"
        self._refuse(name, ~pc.match_substring_regex(cells, pattern).to_numpy(), "a time" if is_real else "whole")
        try:
            return cells.cast("double" if is_real else "int64").cast(type_)
        except pa.ArrowInvalid as error:
            raise StoreError(f"the column '{name}' holds a value that is out of range: {error}") from None

    def table(self, about: Mapping[str, Any], trims: bool) -> Any:
        """With the columns that it was written with, and without its empty rows. `trims` the spaces around names."""
        types: Sequence[str] = about["types"]
        variables = about.get("columns", [])[: -len(OWN_COLUMNS)] or list(about["initial"])
        names = dict.fromkeys(variables[: len(types) - len(OWN_COLUMNS)])
        for name in OWN_COLUMNS:
            names[unused_name(name, names)] = None
        is_filled = np.logical_or.reduce([pc.not_equal(self._column(name), "").to_numpy() for name in names])
        self._cells, self.row_numbers = self._cells.filter(is_filled), self.row_numbers[is_filled]
        return pa.table(
            [self._typed(name, type_, trims) for name, type_ in zip(names, types, strict=True)], list(names)
        )
