"""The commands. Each imports what it needs when it runs, so that help is quick."""

import atexit
import gc
import io
import os
import shlex
import signal
import sys
import warnings
from typing import Any

import click

from subreach.runtime.credentials import redacted
from subreach.runtime.errors import InputError, StoppedError, SubreachError
from subreach.runtime.wording import interval_text

from . import flag_aliases, flags
from .output import (
    BAD_INPUT,
    DONE,
    FAILED,
    STOPPED,
    complain,
    description_lines,
    notes_of,
    run_lines,
    show,
    warnings_as_notes,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="subreach", message="subreach %(version)s")
def commands() -> None:
    """The best or worst probability of reaching a goal in time, for CTMDPs, Markov automata and CTMCs.

    It also finds rewards, expected times and long-run averages.

    MODEL is a file (PRISM, JANI, IMCA, DRN, UMB, .tra), a store, or a family: polling, erlang, ftwc, gfs or sjs.
    PROPERTIES is a PRISM property file. PRISM's -const, -pf and -prop, and Storm's --prop, work as they do there.

    \b
    Example:
      subreach check polling -c capacity=12,speed=4 --epsilon 0.01

    Exit status: 0 done; 2 bad input; 3 stopped by a limit or Ctrl-C, with sound bounds; 1 anything else.
    """


@commands.command()
@flags.model
@flags.property_("What to check; may be repeated. Without it, the default property, or else all.", multiple=True)
@flags.policy
@flags.epsilon(1e-4)
@flags.method
@flags.value(
    "--fringe", "auto|trivial", "Bound unexplored states from the model's structure, or by 0 and 1.", default="auto"
)
@flags.job
@flags.value(
    "--solve-on",
    "auto|head|workers",
    "Where the states are explored and solved; auto leaves the head once it is outgrown.",
    default="auto",
)
@flags.value("--store", "DIR", "Commit each round to this folder or s3:// URI.")
@flags.switch("--resume", "Continue the run in --store.")
@flags.value("--scheduler-out", "FILE", "Write the scheduler: Arrow, or CSV if the name ends in .csv.")
@flags.value("--report", "FILE.html", "Write a self-contained report.")
@flags.switch("--path", "Print a likely path to the goal, with its actions and the variables that change.")
@flags.switch("--json", "Print one JSON object; in a sweep, one line of JSON per point.")
@flags.switch("--csv", "Print the results as CSV.")
@flags.quiet
def check(model: str, property: tuple[str, ...], **options: Any) -> int:
    """Bound a probability, reward or average, or sweep it over constants.

    \b
    Examples:
      subreach check model.prism -c K=24,SPEED=8 -p 'Pmax=? [F<=2 "one_empty"]' --epsilon 0.01
      subreach check model.sm model.csl -const N=3,T=0:100:300 -prop 2
      subreach check polling -c capacity=4:2:10 --epsilon 0.01 --csv --report sweep.html
    """
    from .check_command import run_check
    from .printer import Outputs

    outputs = Outputs(
        scheduler=options.pop("scheduler_out"),
        report=options.pop("report"),
        json=options.pop("json"),
        csv=options.pop("csv"),
        path=options.pop("path"),
        quiet=options.pop("quiet"),
        arguments=click.get_current_context().obj,
    )
    return run_check(model, property, options, outputs)


@commands.command()
@flags.model
@flags.value("--out", "STORE", "A new folder or an s3:// URI.", required=True)
@flags.value("--partitions", "N", "How many tables the states are spread over.", int, default=16)
@flags.max_states
@flags.job
@flags.json
@flags.quiet
def build(json: bool, quiet: bool, **options: Any) -> None:
    """Store the whole reachable model as Arrow tables.

    \b
    Example:
      subreach build polling -c capacity=6 --out polling-store
    """
    from subreach.jobs import build as building

    from .display import display

    with display(quiet) as progress:
        built = building.build(progress=progress, **options)
    size = f"{built.states:,} states, {built.transitions:,} transitions, {built.bytes / 1e6:,.1f} MB"
    show(vars(built), [f"{built.store}: {size}, built in {built.seconds:.2f} s"], json)


@commands.command()
@flags.model
@flags.property_("What to estimate; may be repeated. Without it, the default property, or else all.", multiple=True)
@flags.value("--scheduler", "FILE", "Make the choices as in this file from check --scheduler-out.")
@flags.policy
@flags.semantics
@flags.value("--epsilon", "WIDTH", "Simulate until the confidence interval is this narrow.", float)
@flags.switch("--relative", "Take the width relative to the lower end; 0.05 unless given. For rare events.")
@flags.value("--runs", "N", "Simulate this many runs; 100,000 unless a width is given.", int)
@flags.value("--confidence", "LEVEL", "Of the confidence interval.", float, default=0.99)
@flags.seed
@flags.job
@flags.value("--report", "FILE.html", "Write a self-contained report.")
@flags.switch("--path", "Print one run, with its times, its actions and the variables that change.")
@flags.switch("--json", "Print one JSON object; in a sweep, one line of JSON per point.")
@flags.switch("--csv", "Print the results as CSV.")
@flags.quiet
def simulate(model: str, property: tuple[str, ...], **options: Any) -> int:
    """Estimate a value from random runs, with a confidence interval.

    A model with choices needs --policy or --scheduler. A scheduler brings the property and the constants that it was
    made for, unless they are given.

    \b
    Examples:
      subreach simulate ring.prism -c K=10 -p 'P=? [F<=10 "overflow"]' --relative --epsilon 0.1
      subreach simulate polling --policy uniform -c capacity=4:2:10 --epsilon 0.001 --csv
      subreach simulate polling --scheduler best.arrow --runs 1000000
    """
    from .printer import Outputs
    from .simulate_command import run_simulate

    outputs = Outputs(
        scheduler=None,
        report=options.pop("report"),
        json=options.pop("json"),
        csv=options.pop("csv"),
        path=options.pop("path"),
        quiet=options.pop("quiet"),
        arguments=click.get_current_context().obj,
    )
    return run_simulate(model, property, options, outputs)


@commands.command()
@flags.model
@flags.property_("What the sub-model must answer.")
@flags.value("--out", "FILE", "Write the sub-model as .jani, .drn or .umb.")
@flags.epsilon(1e-2)
@flags.method
@flags.job
@flags.json
@flags.quiet
def reduce(json: bool, quiet: bool, **options: Any) -> None:
    """Search greedily for a smallest sufficient sub-model.

    \b
    Example:
      subreach reduce erlang -c k=1000,T=20 --epsilon 0.01 --out small.drn
    """
    from subreach.jobs import minimal_submodel

    from .display import display

    with display(quiet) as progress:
        found = minimal_submodel.reduce(progress=progress, **options)
    bounds = interval_text(found.lower, found.upper, options["epsilon"])
    kept = f"kept {found.kept:,} of {found.explored:,} explored states, in {found.seconds:.2f} s"
    show(vars(found), [found.property, f"  {bounds}", f"  {kept}"], json)


@commands.command()
@flags.model
@flags.value("--out", "FILE", "Ends in .jani, .drn or .umb, then perhaps in .gz or .xz.", required=True)
@flags.property_("A property to take along.")
@flags.policy
@flags.semantics
@flags.max_states
@flags.limits
@flags.quiet
def export(quiet: bool, **options: Any) -> None:
    """Write a model as JANI, DRN or UMB.

    \b
    Example:
      subreach export polling -c capacity=4 --out polling.jani
    """
    from subreach.jobs import export as exporting

    from .display import display

    with display(quiet) as progress, warnings_as_notes():
        exporting.export(progress=progress, **options)


@commands.command()
@flags.model
@flags.json
def info(json: bool, **options: Any) -> None:
    """Describe a model without exploring it, or the run in a store.

    \b
    Example:
      subreach info ftwc -c n=4
    """
    from subreach.storage import describing

    description = describing.info(**options)
    lines = run_lines if description["format"] == describing.RUN_STORE else description_lines
    show(description, lines(description), json)


def _flags_with_a_value(command: str) -> list[str]:
    options = (option for option in commands.commands[command].params if isinstance(option, click.Option))
    return [flag for option in options if not option.is_flag for flag in option.opts]


def run(arguments: list[str]) -> int:
    """Runs one command line, and returns its exit status."""
    first = arguments[0] if arguments else "--help"
    command = first if first in commands.commands else None
    with_value = _flags_with_a_value(command or "check")
    advice = flag_aliases.advice_on(arguments[1:] if command else arguments, with_value)
    if not (command or advice) and os.path.isfile(first):
        advice = f"a command comes first, as in: subreach check {shlex.join(map(redacted, arguments))}"

    # Advice begins with its flag. One such as -power may also be -p with the name "ower", so that is tried first.
    if advice and not advice.startswith("-p"):
        complain(advice)
        return BAD_INPUT
    status = _run_and_report_errors(arguments, command, with_value)
    if advice and status == BAD_INPUT:
        complain(advice)
    return status


def _run_and_report_errors(arguments: list[str], command: str | None, with_value: list[str]) -> int:
    """Hands the command line to click, and turns each expected error into a message and an exit status."""
    try:
        words = [command, *flag_aliases.translated(arguments[1:], with_value)] if command else arguments
        status = commands.main(words, "subreach", standalone_mode=False, obj=tuple(arguments))
        return int(status or DONE)
    except click.ClickException as error:
        message = io.StringIO()
        error.show(message)
        print(redacted(message.getvalue()), end="", file=sys.stderr)
        return error.exit_code
    except click.Abort:
        complain("interrupted")
        return STOPPED
    except InputError as error:
        complain(str(error), notes_of(error))
        return BAD_INPUT
    except StoppedError as error:
        complain(str(error))
        return STOPPED
    except SubreachError as error:
        complain(str(error))
        return FAILED
    except MemoryError:
        complain("out of memory")
        return FAILED


def main() -> None:
    """Sets up the process, runs its command line and exits. This is the `subreach` program."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # like Ctrl-C, until a job takes both over
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the solver's cores
    warnings.simplefilter("ignore", FutureWarning)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Collecting among Numba's many objects, as they are imported and again at exit, takes longer than a small check.
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)
    sys.exit(run(sys.argv[1:]))
