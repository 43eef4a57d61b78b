"""Constants: declared by a model or property file, given by the user, evaluated on first use."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

from subreach.runtime.errors import InputError, MissingConstantsError, located, unknown

from .expressions import Expr, Type, Value, const, constant_value
from .outcomes import outcome_of

Given = Mapping[str, Value | str]


def require_dictionary(constants: object) -> None:
    if not isinstance(constants, Mapping | None):
        raise InputError("the constants must be a dictionary from names to values")


def parse_value(name: str, value: object) -> Value:
    """A user's value for a constant, from text or from any kind of Python or NumPy number."""
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    text = str(value).strip().lower()
    if text in ("true", "false"):
        return text == "true"
    readers: tuple[Callable[[str], Value], ...] = (int, float, lambda ratio: float(Fraction(ratio)))
    for read in readers:
        try:
            return read(text)
        except (ValueError, ArithmeticError):
            continue
    problem = f"the value '{value}' of constant {name} is not a number, true or false"
    are_several = (":" in text or "[" in text) if isinstance(value, str) else isinstance(value, Iterable)
    raise InputError(f"{problem}; only a sweep takes several values" if are_several else problem)


def typed_value(name: str, value: object, type_: Type) -> Value:
    """A user's value for a constant that is declared with this type."""
    parsed = parse_value(name, value)
    if type_ == "int" and isinstance(parsed, float) and parsed.is_integer():
        parsed = int(parsed)  # 1e6
    result: Value = constant_value(const(parsed), type_, f"the value of constant {name}")
    return result


@dataclass(frozen=True)
class Constant:
    type: Type
    definition: Callable[[], Expr] | None  # None if the user has to give its value
    place: str = ""


class Constants:
    """The constants of one scope, with the user's values for them."""

    def __init__(self, given: Given) -> None:
        self.given = dict(given)
        self.declared: dict[str, Constant] = {}
        self.implicit: set[str] = set()  # those that only a value declares
        self.read: set[str] = set()  # those whose value has been asked for
        self._values: dict[str, Expr | None] = {}  # None while one is being evaluated

    def child(self) -> "Constants":
        """A copy that takes declarations of its own."""
        other = Constants(self.given)
        other.declared = dict(self.declared)
        other._values = dict(self._values)
        return other

    def evaluated(self) -> "Constants":
        """A copy that can be pickled, in which each definition has been evaluated."""
        other = self.child()
        for name, constant in self.declared.items():
            if constant.definition is not None:
                other.declared[name] = replace(constant, definition=outcome_of(partial(self.value, name)))
        return other

    def declare(self, name: str, constant: Constant) -> None:
        if name in self.declared:
            raise InputError(f"constant '{name}' is declared twice", constant.place)
        if constant.definition is not None and name in self.given:
            raise InputError(f"constant '{name}' already has a value, so it cannot be set", constant.place)
        self.declared[name] = constant
        if name in self.given:
            self._values[name] = const(typed_value(name, self.given[name], constant.type))

    def declare_given(self, names: Iterable[str]) -> None:
        """Declares those of the names that have a value but no declaration, with the type of that value."""
        for name in sorted((self.given.keys() - self.declared.keys()) & set(names)):
            self.declare(name, Constant(const(parse_value(name, self.given[name])).type, None))
            self.implicit.add(name)

    def rebind(self, values: Given) -> None:
        """Gives other values to constants, and forgets all that may have been derived from them."""
        self.given.update(values)
        for name in self.implicit & values.keys():
            self.declared[name] = Constant(const(parse_value(name, values[name])).type, None)
        self._values = {
            name: const(typed_value(name, value, self.declared[name].type)) for name, value in self.given.items()
        }

    def missing(self) -> list[str]:
        """The constants that have neither a definition nor a given value."""
        open_names = (name for name, constant in self.declared.items() if constant.definition is None)
        return [name for name in open_names if name not in self.given]

    def refuse_undeclared(self) -> None:
        """Refuses a given value that belongs to no constant."""
        for name in self.given:
            if name not in self.declared:
                raise unknown("constant", name, self.declared)

    def value(self, name: str) -> Expr:
        """A constant's value. Its definition is evaluated on first use."""
        constant = self.declared[name]
        self.read.add(name)
        if name not in self._values:
            if constant.definition is None:
                missing = self.missing()
                example = ",".join(f"{other}=..." for other in missing)
                message = f"missing a value for the constants {', '.join(missing)}; set them with -c {example}"
                raise MissingConstantsError(message, constant.place)
            self._values[name] = None
            try:
                with located(constant.place):
                    value = const(constant_value(constant.definition(), constant.type, f"constant {name}"))
            finally:
                del self._values[name]
            self._values[name] = value
        known = self._values[name]
        if known is None:
            raise InputError(f"constant '{name}' is defined in terms of itself", constant.place)
        return known

    def known_values(self) -> dict[str, Value | None]:
        """Each constant's value, or None where it cannot be evaluated."""
        values: dict[str, Value | None] = {}
        for name in self.declared:
            try:
                values[name] = self.value(name).value
            except InputError:
                values[name] = None
        return values
