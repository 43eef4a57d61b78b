"""The parts of the report that show one result. Each function gives lines of HTML."""

import math
from collections.abc import Iterator, Sequence
from html import escape

from subreach.distrib.plan import has_curve
from subreach.jobs.parameter_sweep import Point
from subreach.jobs.phrasing import quantity_of
from subreach.jobs.result import Result, effort_text, question_text, record_of, table_texts
from subreach.runtime.wording import assignments_text, interval_text, rounded_outward

from .answers import has_a_number, note_lines, printed_bounds, title_of
from .charts import NEUTRAL, Band, Palette, Piece, band_chart, strip
from .plan import decisions
from .tables import Markup, folded, number, table

_LISTED_CONSTANTS = 16  # a longer list is folded
_HURRIED_SOLVE_SECONDS = 1.5  # the longest solve that is repeated after the run was told to stop
_LEAST_PHASE_SHARE = 1 / 500  # a shorter phase gets no row
_VERDICTS = {
    None: "The bounds do not decide the property. ",
    True: "The property holds. ",
    False: "The property does not hold. ",
}


def sections_for(point: Point, palette: Palette) -> Iterator[str]:
    """Shows the result of a point in detail."""
    result = point.result
    assert result
    record = record_of(result)
    yield f"<h2>{title_of(point)}</h2>"
    yield from _answer_in_words(result)
    if record.table:
        yield "<h3>Values by state</h3>"
        yield table(("state", "bounds"), list(table_texts(result)), "states")
    if record.has_solution and _can_solve_again(result):
        yield from decisions(result, palette)
        if has_curve(record.asked):
            yield from _over_time(result)
    yield folded("\n".join(_computation(result)), "How this was computed")


def _can_solve_again(result: Result) -> bool:
    """Whether the further solve that the curve and the decisions take is affordable.

    A run that was told to stop has little time for it, and one that was solved on the workers would need them again.
    """
    last_solve = record_of(result).finished_solve()
    is_hurried = result.stopped in ("time limit", "interrupted", "terminated")
    is_too_slow = is_hurried and last_solve.seconds > _HURRIED_SOLVE_SECONDS
    return last_solve.solved.is_in_this_process and not is_too_slow


def constants(result: Result, swept: Sequence[str] = ()) -> Iterator[str]:
    """Lists the constants that are not swept. Those that the user gave come first."""
    values = record_of(result).model.constants | result.constants
    given = {name: value for name, value in result.constants.items() if name not in swept}
    others = {name: value for name, value in values.items() if value is not None and name not in result.constants}
    if given:
        yield f'<p class="constants">Constants: <b>{escape(assignments_text(given))}</b></p>'
    if others and not swept:  # some may follow from those that are swept
        title = "Other constants" if given else "Constants"
        line = f'<p class="aside">{title}: {escape(assignments_text(others))}</p>'
        yield line if len(others) <= _LISTED_CONSTANTS else folded(line, f"{len(others)} constants of the model")


def _filled_in(result: Result) -> Iterator[str]:
    """Gives the property with its constants and labels filled in."""
    record = record_of(result)
    filled = record.asked.printed()
    if record.is_read and filled not in question_text(result):
        yield f'<p class="aside">With its constants and labels filled in: <code>{escape(filled)}</code></p>'


def _sentence_on_the_number(result: Result) -> str:
    record = record_of(result)
    quantity = "value"
    if record.is_read:
        quantity = quantity_of(record.asked, record.model, is_optimum=record.model.has_choices)
    subject = f"The {escape(quantity)}{',' if ', ' in quantity else ''}"
    lower, upper = (f"<b>{number(bound)}</b>" for bound in printed_bounds(result))
    return f"{subject} is {lower}." if lower == upper else f"{subject} lies between {lower} and {upper}."


def _answer_in_words(result: Result) -> Iterator[str]:
    verdict = _VERDICTS[result.verdict] if record_of(result).asked.is_boolean else ""
    yield f'<p class="answer">{verdict}{_sentence_on_the_number(result) if has_a_number(result) else ""}</p>'
    if result.stopped:
        yield f"<p>The run was stopped ({escape(result.stopped)}). The interval holds, but is wider than was asked.</p>"
    yield from note_lines(result.notes, internal=False)
    yield from _filled_in(result)


def _computation(result: Result) -> Iterator[str]:
    """Gives what only the one who ran the check needs to know."""
    yield f"<p>The run {escape(effort_text(result))}.</p>"
    yield f'<p class="aside">Fringe: {escape(result.fringe)}.</p>'
    yield from note_lines(result.notes, internal=True)
    yield from _by_round(result)
    yield from _time_spent(result)


def _over_time(result: Result) -> Iterator[str]:
    """Plots the bounds against the time bound."""
    if not record_of(result).prop.time_bound:
        return
    curve = result.curve().to_pydict()
    band = Band(curve["time"], curve["lower"], curve["upper"])
    yield "<h3>The same probability for shorter time bounds</h3>"
    yield band_chart([band], "time bound", "probability")
    yield '<p class="aside">At each plotted time the true value lies within the band.</p>'
    points = zip(band.x, band.lower, band.upper, strict=True)
    rows = [(f"{time:.15g}", *rounded_outward(lower, upper)) for time, lower, upper in points]
    yield folded(table(("time bound", "lower", "upper"), rows, "curve"))


def _by_round(result: Result) -> Iterator[str]:
    """Plots how the bounds and the explored states changed. A round that was solved twice shows its last solve."""
    history = record_of(result).history
    rounds = {entry.round: entry for entry in history}.values()
    if len(rounds) < 2:
        return
    yield "<h3>Bounds and explored states by round</h3>"
    bounds = [(entry.round, entry.lower, entry.upper) for entry in rounds if math.isfinite(entry.upper - entry.lower)]
    if len(bounds) > 1:
        yield band_chart([Band.through(bounds)], "round", "bounds", marks=True)
    sizes = [(entry.round, entry.explored, entry.explored) for entry in rounds]
    yield band_chart([Band.through(sizes)], "round", "explored states", log=True, marks=True)
    rows = [
        (entry.round, f"{entry.explored:,}", interval_text(entry.lower, entry.upper), f"{entry.seconds:.2f}")
        for entry in history
    ]
    yield folded(table(("round", "states", "bounds", "seconds"), rows, "rounds"))


def _time_spent(result: Result) -> Iterator[str]:
    """Lists the phases of the run, the longest first."""
    total = sum(result.timings.values())
    rows = []
    for phase in sorted(result.timings, key=result.timings.__getitem__, reverse=True):
        seconds = result.timings[phase]
        share = seconds / total if total else 0.0
        if share > _LEAST_PHASE_SHARE:
            bar = strip([Piece(share, colour=NEUTRAL, text="", tooltip=f"{share:.0%}")])
            rows.append((phase, number(f"{seconds:.2f} s"), Markup(bar)))
    yield "<h3>Where the time went</h3>"
    yield table(("phase", "time", "share"), rows, "timings")
