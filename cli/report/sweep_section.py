"""The part of the report that shows a sweep: one table of all answers, and a chart for each property."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from html import escape

from subreach.cli.tables import AnyPoint, Columns, property_of, status_of
from subreach.runtime.wording import assignments_text

from .answers import answer_cell, question_cell, question_in_words, title_of
from .charts import Band, band_chart, legend
from .tables import folded, number, table

_LOGARITHMIC_RATIO = 1000  # values that differ by more than this factor get a logarithmic axis
_NUMBER = re.compile(r"((?<![\w.])\d[\d.]*(?:e[-+]?\d+)?)")


def varying_constants(points: Sequence[AnyPoint]) -> list[str]:
    """Names the constants that vary among the points, or else the first constant."""
    names = list(points[0].constants)
    varying = [name for name in names if len({point.constants[name] for point in points}) > 1]
    return varying or names[:1]


def _shared_words(points: Sequence[AnyPoint], swept: Sequence[str]) -> str:
    """Words the question of all these points, with a constant's name for each number that follows it.

    It is empty if the points differ in anything else.
    """
    answered = [point for point in points if question_in_words(point)]
    split = [_NUMBER.split(question_in_words(point)) for point in answered]
    if len({len(parts) for parts in split}) != 1:
        return ""

    def is_followed(name: str, texts: Sequence[str]) -> bool:
        values = (point.constants[name] for point in answered)
        pairs = zip(texts, values, strict=True)
        return all(_NUMBER.fullmatch(text) and math.isclose(float(text), value) for text, value in pairs)

    words = []
    for texts in zip(*split, strict=True):
        fitting = texts if len(set(texts)) == 1 else [name for name in swept if is_followed(name, texts)]
        if not fitting:
            return ""
        words.append(fitting[0])
    return "".join(words)


def _value_cells(point: AnyPoint, swept: Sequence[str]) -> list[str]:
    return [number(str(point.constants[name]).lower()) for name in swept]


def _first_answered(points: Sequence[AnyPoint]) -> AnyPoint:
    return next((point for point in points if point.result), points[0])


def _chart(points: Sequence[AnyPoint], swept: Sequence[str], words: str) -> Iterator[str]:
    """Plots one property against the first swept constant, with a band for each value of the others."""
    along, *others = swept
    series: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
    for point in points:
        result = point.result
        if result and math.isfinite(result.upper - result.lower):
            title = assignments_text({name: point.constants[name] for name in others})
            series[title].append((point.constants[along], result.lower, result.upper))
    if not series:
        return
    bands = [Band.through(sorted(entries)) for entries in series.values()]
    uppers = [value for band in bands for value in band.upper]
    is_wide = min(uppers) > 0 and max(uppers) > _LOGARITHMIC_RATIO * min(uppers)
    yield f"<h2>{title_of(_first_answered(points))}</h2>"
    if words.startswith("The "):  # and not "Whether": the chart shows the number behind a verdict
        yield f"<p>{escape(words)}, against {escape(along)}.</p>"
    yield band_chart(bands, along, "logarithmic scale" if is_wide else "", log=is_wide, marks=True)
    if len(series) > 1:
        yield legend({title: colour for colour, title in enumerate(series)})
    elif others:
        yield f'<p class="legend">{escape(next(iter(series)))}</p>'


def _effort(points: Sequence[AnyPoint], swept: Sequence[str], columns: Columns) -> str:
    """Lists what the terminal shows of each point."""
    rows = []
    for point in points:
        measured = columns.cells(point.result) if point.result else [""] * len(columns.widths)
        rows.append([*_value_cells(point, swept), property_of(point), *map(number, measured), status_of(point)])
    return folded(table((*swept, "property", *columns.widths, ""), rows, "effort"), "How this was computed")


def sweep_section(points: Sequence[AnyPoint], swept: Sequence[str], columns: Columns, footnote: str) -> Iterator[str]:
    """Shows the points of a sweep, as lines of HTML. `footnote` says what kind of answers they are."""
    by_property: dict[str | None, list[AnyPoint]] = defaultdict(list)
    for point in points:
        by_property[point.property].append(point)
    words = {name: _shared_words(own, swept) for name, own in by_property.items()}
    rows: list[Sequence[object]] = []
    for name, own in by_property.items():
        rows.append([question_cell(_first_answered(own), words[name])])
        rows += [[*(_value_cells(point, swept) or [""]), answer_cell(point)] for point in own]
    yield f"<p>Sweep over {escape(', '.join(swept) or 'properties')}.</p>"
    yield table((*(swept or [""]), "answer"), rows, "sweep")
    yield footnote
    if swept:
        for name, own in by_property.items():
            yield from _chart(own, swept, words[name])
    yield _effort(points, swept, columns)
