"""Turns a scheduler's table into a policy for a model, which may not be quite the one that it was made for.

After an edit, or under other constants, the number of a choice may have changed. Its action then says what is meant.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.language.expressions import Variable
from subreach.model.layout import Layout
from subreach.runtime.arrays import Array, Indices, Keys, Mask, offsets, spans
from subreach.runtime.errors import InputError

from .policy import Policy
from .scheduler import is_named

_SLICE = 50_000


class FittedPolicy(NamedTuple):
    keys: Keys  # the distinct states of the table
    policy: Policy  # over those
    mask: Array  # the bits of a key that the table tells apart
    outside: int  # rows whose state the model does not have
    unavailable: Array  # the rows whose action their state lacks; they take the first choice
    renumbered: int  # rows whose action is not at their choice


def _keys(table: Any, layout: Layout, variables: Sequence[Variable]) -> tuple[Keys, Mask]:
    """Of the rows whose values the variables can take, and which rows those are."""
    import pyarrow as pa
    import pyarrow.compute as pc

    columns, fits = {}, np.ones(len(table), bool)
    for variable in variables:
        column = table[variable.name]
        if is_named(variable):
            column = pc.index_in(column, pa.array(variable.value_names)).fill_null(-1)
        columns[variable.name] = values = column.to_numpy().astype(np.int64)
        if variable.type == "int":
            fits &= (variable.low <= values) & (values <= variable.high)
    return layout.pack({name: values[fits] for name, values in columns.items()}, int(fits.sum())), fits


def _ranks_by_action(generator: NextStateGenerator, keys: Keys, wanted: Indices, ranks: Indices) -> Indices:
    """Each rank if its choice has the wanted action, else the first that has, else -1."""
    try:
        rows = generator.expand(keys)
    except InputError:  # a state that the model never reaches may have a fault
        if len(keys) == 1:
            return np.array([-1])
        halves = slice(len(keys) // 2), slice(len(keys) // 2, None)
        return np.concatenate([_ranks_by_action(generator, keys[h], wanted[h], ranks[h]) for h in halves])
    names, counts = generator.program.source.action_names, np.diff(rows.choice_start)
    first_with_name = {name: number for number, name in reversed(list(enumerate(names)))}
    action = np.array([first_with_name[name] for name in names], np.int64)[rows.action]
    row, rank = np.repeat(np.arange(len(keys)), counts), spans(np.zeros_like(counts), counts)
    matches, found = action == wanted[row], np.full(len(keys), -1)
    found[row[matches][::-1]] = rank[matches][::-1]
    kept = row[matches & (rank == ranks[row])]
    found[kept] = ranks[kept]
    return found


def fit(table: Any, generator: NextStateGenerator, initial: Array, by_action: bool) -> FittedPolicy:
    """Variables that the table leaves out decide nothing. Actions are looked up with their `initial` values."""
    import pyarrow as pa
    import pyarrow.compute as pc

    layout = generator.program.layout
    variables = [variable for variable in layout.variables if variable.name in table.column_names[:-4]]
    (keys, fits), mask = _keys(table, layout, variables), layout.mask_of(variables)
    until, given = table.columns[-3].to_numpy()[fits], table.columns[-1].to_numpy()[fits]
    ranks = np.array(given, np.int32)
    if by_action:
        names = pa.array(generator.program.source.action_names, pa.string())
        wanted = pc.index_in(table.columns[-2], names).fill_null(-1).to_numpy()[fits]
        for part in (slice(first, first + _SLICE) for first in range(0, len(keys), _SLICE)):
            ranks[part] = _ranks_by_action(generator, keys[part] | (initial & ~mask), wanted[part], ranks[part])
    opens = np.ones(len(keys), bool)
    opens[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    start = offsets(np.diff(np.append(np.flatnonzero(opens), len(keys))))
    policy, renumbered = Policy(start, np.array(until, float), np.maximum(ranks, 0)), (ranks != given) & (ranks >= 0)
    unavailable = np.flatnonzero(fits)[ranks < 0]
    return FittedPolicy(keys[opens], policy, mask, len(table) - len(keys), unavailable, int(renumbered.sum()))
