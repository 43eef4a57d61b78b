"""The report: one HTML page with no script and nothing to fetch."""

import os
import platform
import shlex
from collections.abc import Iterable, Iterator
from html import escape
from importlib import metadata, resources

from subreach.cli.tables import CHECK_COLUMNS
from subreach.jobs.parameter_sweep import Point, input_files_of, point_of
from subreach.jobs.result import Result, record_of
from subreach.runtime.errors import InputError
from subreach.storage.loading import PathLike
from subreach.storage.location import replacing
from subreach.storage.outputs import output_path

from .answers import answers_table
from .charts import Palette
from .result_sections import constants, sections_for
from .sweep_section import sweep_section, varying_constants

_PACKAGES = ("subreach", "numba", "numpy", "pyarrow", "ray")  # those whose versions are listed
_REPEATED_OPTIONS = ("epsilon", "semantics", "solver", "explore", "fringe", "nsim", "seed", "max_states", "policy")
_GUARANTEE = '<p class="aside">The true value is sure to lie in each interval: these are no statistical estimates.</p>'
_EXTREMES = (
    '<p class="aside">Where the model leaves decisions open, "highest" and "lowest" are over all ways to decide. A'
    " decision may depend on the time and on all that has happened.</p>"
)


def _command_for(result: Result) -> str:
    """Writes the command line that repeats a check which was made from Python."""
    options = record_of(result).options
    words = ["subreach", "check", result.model, "-p", result.property]
    if result.constants:
        words += ["-c", ",".join(f"{name}={str(value).lower()}" for name, value in result.constants.items())]
    for name in _REPEATED_OPTIONS:
        value = getattr(options, name)
        if isinstance(value, str | int | float | os.PathLike):
            words += [f"--{name.replace('_', '-')}", str(value)]
    if options.relative:
        words.append("--relative")
    return shlex.join(words)


def maker_of_choices(policy: object, scheduler: object = None) -> Iterator[str]:
    """Names the policy or the scheduler's file that the answers are for."""
    for kind, given in (("policy", policy), ("plan in", scheduler)):
        if isinstance(given, str | os.PathLike):
            yield f"<p>Every decision follows the {kind} <code>{escape(os.fspath(given))}</code>.</p>"


def provenance(commands: str, seeds: Iterable[int]) -> Iterator[str]:
    """Says how to repeat a run: its commands, its seeds and the versions that it used."""
    listed_seeds = ", ".join(str(seed) for seed in dict.fromkeys(seeds))
    versions = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    versions.append(f"Python {platform.python_version()}")
    yield f"<h2>To repeat this run</h2><pre>{escape(commands)}</pre>"
    yield f'<p class="aside">Seed {listed_seeds}. {escape(", ".join(versions))}, on {escape(platform.platform())}.</p>'


def write_page(path: PathLike, title: str, body: Iterable[str]) -> None:
    """Writes lines of HTML as a whole page, with its style and a heading."""
    heading = escape(title)
    style = resources.files(__package__).joinpath("page.css").read_text()
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>{heading}: subreach report</title><style>{style}</style></head><body><h1>{heading}</h1>",
        *body,
        "</body></html>\n",
    ]
    with replacing(output_path(path)) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8", errors="backslashreplace")


class Report:
    """Collects points, and writes them as one page.

    Points are drawn as they are added, so that their states need not stay in memory.
    """

    def __init__(self, command: str | None) -> None:
        self._command = command
        self._sections: list[str] = []
        self._palette = Palette()
        self._detailed: list[Point] = []
        self._swept: list[Point] = []
        self._results: list[Result] = []

    def add(self, point: Point, *, in_detail: bool) -> None:
        """Adds a point: with sections of its own, or else as one row of a sweep."""
        summary = point.without_states()
        if summary.result:
            self._results.append(summary.result)
        (self._detailed if in_detail else self._swept).append(summary)
        if in_detail and point.result:
            self._sections += sections_for(point, self._palette)

    @property
    def has_results(self) -> bool:
        return bool(self._results)

    def write(self, path: PathLike) -> None:
        swept = varying_constants(self._swept) if self._swept else []
        body: list[str] = []
        footnote = _GUARANTEE
        if self._results:
            first = record_of(self._results[0])
            body += constants(self._results[0], swept)
            body += maker_of_choices(first.options.policy)
            footnote += _EXTREMES if first.model.has_choices else ""
        if self._detailed:
            body += [answers_table(self._detailed), footnote, *self._sections]
        if self._swept:
            body += sweep_section(self._swept, swept, CHECK_COLUMNS, footnote)
        commands = self._command or "\n".join(_command_for(result) for result in self._results)
        body += provenance(commands, [record_of(result).options.seed for result in self._results])
        write_page(path, self._results[0].model if self._results else "subreach", body)


def write_report(results: Result | Iterable[Point], path: PathLike) -> None:
    """Writes one HTML page, with no script and nothing to fetch.

    Args:
        results: A Result, or the points of a sweep.
        path: The file to write.

    >>> subreach.write_report(subreach.check("erlang"), "erlang.html")
    """
    output_path(path)
    report = Report(command=None)
    if isinstance(results, Result):
        output_path(path, record_of(results).model.files)
        report.add(point_of(results), in_detail=True)
    else:
        for point in results if isinstance(results, Iterable) else [results]:
            if not isinstance(point, Point):
                raise InputError(f"a report is of one Result or of a sweep's points, but got {type(point).__name__}")
            output_path(path, input_files_of(point))
            report.add(point, in_detail=False)
    report.write(path)
