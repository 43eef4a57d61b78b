"""What a page says of each point, be it checked or simulated: its question, its answer and its notes."""

import re
from collections.abc import Iterator, Sequence
from html import escape

from subreach.cli.tables import AnyPoint, property_of
from subreach.jobs.estimation import estimate
from subreach.jobs.estimation.estimate import Estimate
from subreach.jobs.phrasing import question_of
from subreach.jobs.result import Result, bounds_text, question_text, record_of
from subreach.model.language.properties import Property

from .tables import Markup, number, table

_VERDICTS = {None: "undecided", True: "yes", False: "no"}
# Such a note tells how the answer was computed, or what to run next, and nothing about the model.
_INTERNAL_NOTE = re.compile(r"--\w|subreach[ .]|breadth-first|workers|this process|the store|rounding errors")


def is_internal(note: str) -> bool:
    return bool(_INTERNAL_NOTE.search(note))


def note_lines(notes: Sequence[str], *, internal: bool) -> Iterator[str]:
    """Gives either the internal notes or the others."""
    for note in notes:
        if is_internal(note) == internal:
            yield f'<p class="note">Note: {escape(note)}.</p>'


def _formula_of(result: Result | Estimate) -> str:
    return question_text(result) if isinstance(result, Result) else result.property


def title_of(point: AnyPoint) -> Markup:
    """Gives the formula as it was written, after its name if it has one."""
    formula = _formula_of(point.result) if point.result else property_of(point)
    name = point.property
    if formula.isdigit():  # only its place in the file is known
        return Markup(f"Property {formula}")
    is_named = name and "[" not in name and name != formula and not formula.startswith(f"{name}: ")
    return Markup(f"{escape(f'{name}: ') if is_named else ''}<code>{escape(formula)}</code>")


def question_in_words(point: AnyPoint) -> str:
    """Words the point's property. That is empty if it has not been read."""
    result = point.result
    if isinstance(result, Estimate):
        return estimate.question_text(result)
    if result is None or not record_of(result).is_read:
        return ""
    record = record_of(result)
    return question_of(record.asked, record.model, is_optimum=record.model.has_choices)


def question_cell(point: AnyPoint, words: str) -> Markup:
    return Markup(f"{escape(words)}<small>{title_of(point)}</small>") if words else title_of(point)


def printed_bounds(result: Result | Estimate) -> tuple[str, str]:
    """Gives the two bounds as the terminal prints them."""
    text = bounds_text(result) if isinstance(result, Result) else estimate.bounds_text(result)
    lower, upper = text.replace("inf", "∞").strip("[]").split(", ")
    return lower, upper


def has_a_number(result: Result) -> bool:
    """Whether its interval is of a quantity. That of a formula such as `a & b` only repeats the verdict."""
    asked = record_of(result).asked
    return not asked.is_boolean or (isinstance(asked, Property) and asked.measure.needs_runs)


def _interval(result: Result | Estimate) -> str:
    lower, upper = printed_bounds(result)
    return number(lower) if lower == upper else f"{number(lower)} to {number(upper)}"


def _checked_lines(result: Result) -> Iterator[str]:
    if record_of(result).asked.is_boolean:
        yield _VERDICTS[result.verdict]
    if has_a_number(result):
        yield _interval(result)


def _estimated_lines(found: Estimate) -> Iterator[str]:
    if estimate.has_threshold(found):
        yield _VERDICTS[found.verdict]
    value = estimate.estimate_text(found)
    yield value if value == estimate.NO_ESTIMATE else f"about {number(value)}"
    yield f"{_interval(found)} with {estimate.level_text(found)} confidence"


def answer_cell(point: AnyPoint) -> Markup:
    """Gives the answer in bold, and below it what qualifies it."""
    result = point.result
    if result is None:
        return Markup(f"no answer<small>{escape(str(point.error))}</small>")
    first, *others = _checked_lines(result) if isinstance(result, Result) else _estimated_lines(result)
    if result.stopped:
        others.append(f"stopped ({escape(result.stopped)})")
    others += [escape(note) for note in result.notes if not is_internal(note)]
    return Markup(f"<b>{first}</b>{''.join(f'<small>{line}</small>' for line in others)}")


def answers_table(points: Sequence[AnyPoint]) -> str:
    """Lists every property with its answer."""
    rows = [(question_cell(point, question_in_words(point)), answer_cell(point)) for point in points]
    return table(("question", "answer"), rows, "answers")
