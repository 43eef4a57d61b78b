"""Translates the flags that people know from PRISM and Storm, or else says which of ours to use."""

import os
from collections.abc import Collection, Sequence
from typing import NamedTuple

from subreach.runtime.errors import InputError

# The flags that are translated.
_CONSTANT_FLAGS = ("-const", "--const")
_FORMULA_FLAGS = ("-pf", "-pctl", "-csl")
_SELECTION_FLAGS = ("-prop", "-property", "--prop")

# The flags that are refused, each with what to do instead.
_FLAGS_BY_ADVICE = {
    "give the model as the first argument, whatever its format": (
        "--prism --jani --explicit-drn -drn --explicit-imca --explicit-umb --explicit -importtrans -importmodel"
    ),
    "use -p NAME; without it, every property is checked": "--janiproperty -jprop --janiproperties",
    "use --epsilon": "-epsilon -e --precision -eps",
    "use --relative": "-relative -rel",
    "--epsilon is absolute unless you give --relative": "-absolute -abs --absolute",
    "use --time-limit": "-timeout --timeout -t",
    "use --memory-limit": "-javamaxmem -cuddmaxmem --cudd:maxmem --sylvan:maxmem",
    "use --threads": "--sylvan:threads --enable-tbb",
    "use --scheduler-out": "-exportstrat -exportadv -exportadvmdp --exportscheduler",
    "use --csv or --json, and redirect the output": "-exportresults --exportresult",
    "use the command `subreach export`": (
        "-exportmodel -exporttrans -exportstates -exportlabels --exportbuild --exportexplicit --exportjani"
    ),
    "use the command `subreach simulate`": "-sim -simsamples -simconf -simwidth -simmethod",
    "use `subreach simulate` with --path": "-simpath",
    "use --path": "--counterexample -cex",
    "ask for a long-run share with -p 'S=? [CONDITION]', or for a long-run reward with -p 'R=? [S]'": (
        "-ss -steadystate -exportsteadystate -exportss --steadystate"
    ),
    "ask for the probability at a time with -p 'P=? [F=TIME CONDITION]'": "-tr -transient -exporttransient -exporttr",
    "there is one engine; --explore full builds the whole model first": (
        "-explicit -ex -sparse -s -hybrid -mtbdd -m --engine --buildfull"
    ),
    "use --solver, or leave the choice to subreach": (
        "-transientmethod -power -jacobi -gaussseidel -gs -valiter -politer -intervaliter -maxiters "
        "--minmax:method --minmax:mamethod --timebounded:mamethod"
    ),
    "bounds are always sound, and --epsilon sets their width": "--sound --exact -exact",
    "PRISM's ctmc models are read as they are": "--prismcompat -pc",
    "the model's first word gives its type": "-ctmc -mdp -dtmc",
    "deadlocks are absorbing as they are": "-fixdl -nofixdl --nofixdl",
    "progress is shown unless you give --quiet": "-verbose -v --verbose --timemem -tm",
    "use --help": "-help",
    "use --version": "-version",
}
_ADVICE = {flag: advice for advice, flags in _FLAGS_BY_ADVICE.items() for flag in flags.split()}


class _Argument(NamedTuple):
    """A flag with its value, or any other word of the command line with None."""

    word: str
    value: str | None


def _as_flags(name: str, values: Sequence[str]) -> list[str]:
    return [f"{name}={value}" for value in values]


def _split_formulas(text: str) -> list[str]:
    """Splits a text into its properties, and puts all of its declarations before each."""
    from subreach.model.formats.prism.statements import statements
    from subreach.model.formats.prism.syntax import without_comments

    listed = list(statements(without_comments(text)))
    declarations = "".join(f"{statement.text}; " for statement in listed if statement.is_declaration)
    formulas = [declarations + statement.text for statement in listed if not statement.is_declaration]
    return formulas if len(formulas) > 1 and ";" in text else [text]


def _property_flags(flag: str, value: str) -> list[str]:
    """Translates a flag that gives formulas, a property file, or the names or numbers of properties."""
    if flag in _FORMULA_FLAGS or "[" in value:
        return _as_flags("--property", _split_formulas(value))
    # Storm's flag takes a file, and PRISM's takes names or numbers.
    if os.path.isfile(os.path.expanduser(value)) or (flag == "--prop" and "." in value):
        return _as_flags("--properties", [value])
    if value == "all":
        return []
    return _as_flags("--property", value.split(","))


def _arguments(words: Sequence[str], with_value: Collection[str]) -> list[_Argument]:
    """Pairs each flag with its value. `with_value` lists those of our own flags that take one."""
    takes_value = {*with_value, *_CONSTANT_FLAGS, *_FORMULA_FLAGS, *_SELECTION_FLAGS}
    arguments = []
    remaining = iter(words)
    for word in remaining:
        flag, equals, value = word.partition("=")
        if equals and flag in (*_CONSTANT_FLAGS, "--prop"):
            arguments.append(_Argument(flag, value))
        elif word in takes_value:
            arguments.append(_Argument(word, next(remaining, None)))
        else:
            arguments.append(_Argument(word, None))
    return arguments


def advice_on(words: Sequence[str], with_value: Collection[str]) -> str | None:
    """Says what to use in place of the first flag that only PRISM or Storm has. Gives None if there is no such flag."""
    for argument in _arguments(words, with_value):
        flag = argument.word.partition("=")[0]
        if flag in _ADVICE:
            return f"{flag} is PRISM's or Storm's; {_ADVICE[flag]}"
    return None


def translated(words: Sequence[str], with_value: Collection[str]) -> list[str]:
    """Rewrites the words after the command in our own flags. `with_value` lists those of its flags that take a value.

    -pf is also short for `-p f`, and is read so where no value can be meant for it.
    """
    arguments = _arguments(words, with_value)
    positional = [number for number, argument in enumerate(arguments) if not argument.word.startswith("-")]
    result: list[str] = []
    for number, (word, value) in enumerate(arguments):
        # Without another positional word, what looks like the value must be the model.
        has_no_value = value is None or value.startswith("-") or not positional
        is_short_for_p = word.startswith("-p") and has_no_value
        if word in _CONSTANT_FLAGS and value is not None:
            result += _as_flags("--constants", [value])
        elif word in (*_FORMULA_FLAGS, *_SELECTION_FLAGS) and not is_short_for_p:
            if value is None:
                raise InputError("a value is missing", word)
            result += _property_flags(word, value)
        elif number in positional[1:] and arguments[number - 1].word == "--prop":
            result += _property_flags("-prop", word)  # Storm takes the names to check right after the file
        elif value is None:
            result.append(word)
        else:
            result += [word, value]
    return result
