"""The command line's options, in the groups that commands share."""

import os
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import click

from subreach.runtime.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

_BARE_VALUE = re.compile(r"[\d.:eE+-]+\]?|true|false")
# Up to a comma that is not within a list. A list that is left open takes the rest, and is refused later.
_CONSTANT_ENTRY = re.compile(r"(?:\[[^\]]*\]?|[^,])+")


def value(names: str, metavar: str, help_: str, type_: type = str, **settings: Any) -> Callable[[F], F]:
    """Declares an option that takes a value. `names` holds its spellings, separated by spaces."""
    return click.option(*names.split(), metavar=metavar, help=help_, type=type_, show_default=True, **settings)


def switch(names: str, help_: str) -> Callable[[F], F]:
    """Declares an option that takes no value."""
    return click.option(*names.split(), is_flag=True, help=help_)


def _group(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Joins several options into one decorator. The help lists them in this order."""

    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _parse_constants(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    """Splits texts such as "K=[2,5],SPEED=8" into names and values. The values stay text."""
    constants: dict[str, str] = {}
    entries = [entry for text in texts for entry in _CONSTANT_ENTRY.findall(text) if entry.strip()]
    for entry in entries:
        name, equals, given = (part.strip() for part in entry.partition("="))
        if constants and _BARE_VALUE.fullmatch(entry.strip()):
            advice = "write a decimal point, as in 0.5, and several values as a list, such as [2,5,40]"
            raise InputError(f"a comma stands before '{entry}', but only separates constants; {advice}", "--constants")
        if not (name and equals and given):
            raise InputError(f"'{entry}' is not of the form NAME=VALUE", "--constants")
        if name in constants:
            raise InputError(f"constant {name} is given twice", "--constants")
        constants[name] = given
    return constants


def property_(help_: str, *, multiple: bool = False) -> Callable[[F], F]:
    return value("-p --property", "NAME|N|FORMULA", help_, multiple=multiple)


def epsilon(default: float) -> Callable[[F], F]:
    return value("--epsilon", "WIDTH", "The width of the interval.", float, default=default)


def _with_one_property_file(command: Callable[..., Any]) -> Callable[..., Any]:
    """Passes the property file on as `properties`, whether it was given as an argument or with the option."""

    @wraps(command)
    def call(property_file: str | None, properties: str | None, **options: Any) -> Any:
        if property_file and properties:
            raise InputError(f"there are two property files, {property_file} and {properties}; give one")
        if property_file and "[" in property_file and not os.path.exists(property_file):
            raise InputError(f"'{property_file}' is not a file; give a formula with -p")
        return command(properties=property_file or properties, **options)

    return call


model = _group(
    _with_one_property_file,
    click.argument("model"),
    click.argument("property_file", metavar="[PROPERTIES]", required=False),
    value("-c --constants", "K=24,SPEED=8", "Values for constants.", multiple=True, callback=_parse_constants),
    value("--properties", "FILE", "A PRISM property file."),
)
semantics = _group(
    value("--semantics", "early|late", "May a CTMDP change its action while it waits (late)?", default="early")
)
policy = _group(
    value("--policy", "RULES|FILE|uniform", "Make every choice by a rule, such as 'go1: q1; go2: q2' (highest score).")
)
seed = _group(value("--seed", "N", "One seed gives one result, on any number of workers.", int, default=0))
max_states = _group(value("--max-states", "N", "Stop at this many explored states.", int))
method = _group(
    switch("--relative", "Take the width relative to the lower bound, for rare events."),
    semantics,
    value("--solver", "adaptive|unif|discrete", "How sub-models are solved.", default="adaptive"),
    value("--explore", "auto|uniform|optimal|full", "How states are found.", default="auto"),
    value("--nsim", "N", "The most simulated runs per round; sized as the run goes unless given.", int),
    seed,
    max_states,
)
limits = _group(
    value("--time-limit", "SECONDS", "Stop after this long.", float),
    value("--memory-limit", "GB", "Stop before this process takes more memory.", float),
)
job = _group(
    limits,
    value("--workers", "N", "Start a private Ray with N workers; with --address, use at most N.", int),
    value("--address", "HOST:PORT|auto", "Join a running Ray cluster."),
    value("--threads", "N", "Threads of this process; one per core unless given.", int),
)
json = _group(switch("--json", "Print one JSON object."))
quiet = _group(switch("-q --quiet", "Show no progress."))
