"""The report of a simulation."""

from collections.abc import Iterator, Sequence
from html import escape

from subreach.cli.tables import ESTIMATE_COLUMNS
from subreach.jobs.estimation.estimate import Estimate, EstimatedPoint, effort_text
from subreach.jobs.simulate import SimulateOptions
from subreach.runtime.wording import assignments_text
from subreach.storage.loading import PathLike

from .answers import answers_table, note_lines, title_of
from .page import maker_of_choices, provenance, write_page
from .sweep_section import sweep_section, varying_constants
from .tables import folded

_NO_GUARANTEE = (
    '<p class="aside">Each answer is a statistical estimate from random runs, and no guaranteed bound. With 99%'
    " confidence, for example, about one interval in 100 misses the true value. Where the confidence is asymptotic,"
    " that is so only in the limit of many or long runs.</p>"
)


def _constants(found: Estimate, swept: Sequence[str]) -> Iterator[str]:
    given = {name: value for name, value in found.constants.items() if name not in swept}
    if given:
        yield f'<p class="constants">Constants: <b>{escape(assignments_text(given))}</b></p>'


def _effort(points: Sequence[EstimatedPoint]) -> Iterator[str]:
    for point in points:
        if point.result:
            effort = f"{effort_text(point.result)}, with {point.result.steps:,} steps in all"
            yield f"<p>{title_of(point)}: {escape(effort)}.</p>"
            yield from note_lines(point.result.notes, internal=True)


def write_estimates(
    path: PathLike, points: Sequence[EstimatedPoint], command: str, options: SimulateOptions, *, is_sweep: bool
) -> None:
    """Writes one HTML page for points of which at least one has a result."""
    first = next(point.result for point in points if point.result)
    swept = varying_constants(points) if is_sweep else []
    body = [*_constants(first, swept), *maker_of_choices(options.policy, options.scheduler)]
    if is_sweep:
        body += sweep_section(points, swept, ESTIMATE_COLUMNS, _NO_GUARANTEE)
    else:
        body += [answers_table(points), _NO_GUARANTEE, folded("".join(_effort(points)), "How this was computed")]
    body += provenance(command, [options.seed])
    write_page(path, first.model, body)
