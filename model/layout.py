"""How a state's variables are packed into 64-bit words, its *key*.

Variables fill words in order, from bit 62 down, and never straddle two. Keys therefore sort like the tuples
of their values. A variable that needs all 64 bits takes a word of its own. Stores depend on this rule.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from subreach.model.language.expressions import Value, Variable
from subreach.model.language.rewards import EARNED
from subreach.model.policy import DRAWN_NAME
from subreach.runtime.arrays import Array
from subreach.runtime.wording import assignments_text

_USABLE_BITS = 63


@dataclass(frozen=True)
class Field:
    """The bits of one variable: value = ((word >> shift) & mask) + offset."""

    word: int
    shift: int
    bits: int
    offset: int

    @property
    def mask(self) -> int:
        return -1 if self.bits == 64 else (1 << self.bits) - 1

    def encode(self, value: Value) -> int:
        """The bits that this value sets in its word."""
        if isinstance(value, float):
            return int(np.float64(value).view(np.int64))
        return (value - self.offset) << self.shift


def _bits(variable: Variable) -> int:
    if variable.type == "int":
        return (variable.high - variable.low).bit_length()
    return 1 if variable.type == "bool" else 64


class Layout:
    """`words` words hold the state. Transient variables follow, up to `wide_words`.

    An integer that is `fixed` at a value takes no bits. Nothing that is stored has such a layout.
    """

    def __init__(self, variables: Sequence[Variable], fixed: Mapping[Variable, int] | None = None) -> None:
        self._fixed = fixed or {}
        self.variables = tuple(variable for variable in variables if not variable.transient)
        self.transients = tuple(variable for variable in variables if variable.transient)
        self.fields: dict[Variable, Field] = {}
        self.words = max(1, self._place(self.variables, words=0))
        self.wide_words = self._place(self.transients, self.words)

    @property
    def most_states(self) -> float:
        """How many states the ranges of the variables leave room for."""
        return math.prod(2 if each.type == "bool" else each.high - each.low + 1 for each in self.variables)

    def _place(self, variables: Sequence[Variable], words: int) -> int:
        """Gives each variable its field, in new words after the first `words`. Returns how many there are then."""
        free = -1  # bits in the last word; even a variable of no bits must open the first
        for variable in variables:
            bits = 0 if variable in self._fixed else _bits(variable)
            if bits > free:
                words += 1
                free = max(bits, _USABLE_BITS)
            free -= bits
            offset = variable.low if variable.type == "int" and bits < 64 else 0
            self.fields[variable] = Field(
                word=words - 1, shift=free, bits=bits, offset=self._fixed.get(variable, offset)
            )
        return words

    def pack(self, columns: Mapping[str, Any], count: int) -> Array:
        """Keys from one column of in-range values per variable. The bits of a variable without a column are 0."""
        keys = np.zeros((count, self.words), np.int64)
        for variable in (variable for variable in self.variables if variable.name in columns):
            field = self.fields[variable]
            keys[:, field.word] |= (np.asarray(columns[variable.name], np.int64) - field.offset) << field.shift
        return keys

    def mask_of(self, variables: Iterable[Variable]) -> Array:
        """int64[words]: the bits of these variables."""
        mask = np.zeros(self.words, np.int64)
        for field in (self.fields[variable] for variable in variables):
            mask[field.word] |= field.mask << field.shift
        return mask

    def column(self, variable: Variable, keys: Array) -> Array:
        """One variable's values, in the narrowest type that holds its range."""
        field = self.fields[variable]
        values: Array = ((keys[:, field.word] >> field.shift) & field.mask) + field.offset
        if variable.type == "bool":
            return values.astype(bool)
        reach = max(-variable.low, variable.high + 1)
        return values.astype(next(f"int{bits}" for bits in (8, 16, 32, 64) if reach <= 1 << (bits - 1)))

    def named_values(self, keys: Array, variables: Sequence[Variable] | None = None) -> list[dict[str, Value | str]]:
        """Each state's variables as people read them: a location goes by its name."""
        states: list[dict[str, Value | str]] = [{} for _ in keys]
        for variable in self.variables if variables is None else variables:
            if variable.name in (EARNED.name, DRAWN_NAME):  # not part of the model that the user wrote
                continue
            for state, value in zip(states, self.column(variable, keys).tolist(), strict=True):
                is_named = 0 <= value < len(variable.value_names)
                state[variable.name] = variable.value_names[value] if is_named else value
        return states

    def describe(self, key: Array, variables: Sequence[Variable] | None = None) -> str:
        """One state as people read it, such as `q=3, busy=true`."""
        return assignments_text(self.named_values(key.reshape(1, -1), variables)[0])
