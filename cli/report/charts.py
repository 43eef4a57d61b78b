"""Small charts as inline SVG. All text passes through `escape`."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

# A chart and the margins around its plot, in pixels.
_WIDTH = 720
_HEIGHT = 310
_LEFT = 76
_RIGHT = 28
_TOP = 36
_BOTTOM = 52

_STEPS_PER_AXIS = 6  # at most, between its least and its greatest value
_TICK_TOLERANCE = 1e-9  # of a step: a value this near to a tick counts as on it
_ZERO_GAP = 0.1  # the share of a logarithmic axis that lies between the tick for 0 and the scale
_STRIP_CHARACTERS = 45  # how many fit across a whole strip
_WIDE_PIECE = 0.3  # a piece with this share of a strip shows its text, even if that is cut off
_FIRST_COLOURS = ("#2a6fb5", "#c2620a", "#1f8a5f", "#9b4f9e", "#b5403a", "#8a7a12", "#12848f", "#7a5540")
_GOLDEN_ANGLE = 137.5  # further hues are this far apart, so that none repeats
_GREY = "#6b7785"
NEUTRAL = -1  # in place of the number of a colour, for what is no action and no series


@dataclass(frozen=True)
class Band:
    """A lower and an upper curve over the same values of x."""

    x: Sequence[float]
    lower: Sequence[float]
    upper: Sequence[float]

    @classmethod
    def through(cls, points: Iterable[tuple[float, float, float]]) -> "Band":
        """Makes the band through points (x, lower, upper)."""
        x, lower, upper = zip(*points, strict=True)
        return cls(x, lower, upper)


class Piece(NamedTuple):
    """One coloured part of a strip."""

    share: float
    colour: int
    text: str
    tooltip: str


class Palette:
    """Gives each action of a page its own colour, in the order in which they appear."""

    def __init__(self) -> None:
        self._colours: dict[str, int] = {}

    def colour_of(self, action: str) -> int:
        return self._colours.setdefault(action, len(self._colours))


def _round_step(span: float) -> float:
    """Picks the distance between ticks: 1, 2 or 5 times a power of ten."""
    rough = span / _STEPS_PER_AXIS
    unit = 10.0 ** math.floor(math.log10(rough))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)


class _Axis:
    """Maps values to positions within `span`, and chooses the ticks."""

    def __init__(
        self,
        values: Sequence[float],
        span: tuple[float, float],
        *,
        log: bool = False,
        whole_ticks: bool = False,
        ends_at_ticks: bool = False,
    ) -> None:
        begin, end = span
        # A logarithmic scale has no place for 0, so 0 gets a tick of its own, apart from the scale.
        has_zero = log and min(values, default=1) <= 0
        self._zero = begin
        self._begin = begin + _ZERO_GAP * (end - begin) if has_zero else float(begin)
        self._end = end
        self._log = log

        scaled = [math.log10(value) for value in values if value > 0] if log else values
        has_whole_steps = log or whole_ticks
        low = min(scaled, default=0)
        high = max(scaled, default=1)
        if high <= low:
            high = low + (1 if has_whole_steps else abs(low) or 1)
        step = _round_step(high - low)
        if has_whole_steps:
            step = max(step, 1)
        if ends_at_ticks:
            low = step * math.floor(low / step + _TICK_TOLERANCE)
            high = step * math.ceil(high / step - _TICK_TOLERANCE)
        self._low = low
        self._high = high

        first = math.ceil(low / step - _TICK_TOLERANCE)
        last = math.floor(high / step + _TICK_TOLERANCE)
        self.ticks = [step * number for number in range(first, last + 1)]
        if log:
            self.ticks = [10.0**exponent for exponent in self.ticks]
        if has_zero:
            self.ticks.insert(0, 0.0)

    def position(self, value: float) -> float:
        if self._log and value <= 0:
            return self._zero
        scaled = math.log10(value) if self._log else value
        return round(self._begin + (self._end - self._begin) * (scaled - self._low) / (self._high - self._low), 2)


def _tick_label(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e10 else f"{value:.6g}"


def _colour_style(number: int) -> str:
    """Sets the colour that the style sheet reads."""
    if number == NEUTRAL:
        return f"--c:{_GREY}"
    if number < len(_FIRST_COLOURS):
        return f"--c:{_FIRST_COLOURS[number]}"
    return f"--c:hsl({number * _GOLDEN_ANGLE % 360:g} 55% {28 + 7 * (number % 3)}%)"


def _grid(x_axis: _Axis, y_axis: _Axis) -> Iterator[str]:
    """Draws the horizontal lines, and the labels of all ticks."""
    for tick in y_axis.ticks:
        y = y_axis.position(tick)
        yield f'<line class="grid" x1="{_LEFT}" x2="{_WIDTH - _RIGHT}" y1="{y}" y2="{y}"/>'
        yield f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{_tick_label(tick)}</text>'
    for tick in x_axis.ticks:
        x = x_axis.position(tick)
        yield f'<text x="{x}" y="{_HEIGHT - _BOTTOM + 22}" text-anchor="middle">{_tick_label(tick)}</text>'


def _axis_titles(x_title: str, y_title: str) -> Iterator[str]:
    middle = (_LEFT + _WIDTH - _RIGHT) / 2
    yield f'<text x="{middle}" y="{_HEIGHT - 6}" text-anchor="middle">{escape(x_title)}</text>'
    yield f'<text x="{_LEFT}" y="{_TOP - 16}">{escape(y_title)}</text>'


def _band_shapes(band: Band, colour: str, x_axis: _Axis, y_axis: _Axis, *, marks: bool) -> Iterator[str]:
    """Draws a band as one polygon, and with `marks` a dot at each of its corners."""

    def corners(curve: Sequence[float]) -> list[tuple[float, float]]:
        return [(x_axis.position(x), y_axis.position(y)) for x, y in zip(band.x, curve, strict=True)]

    lower = corners(band.lower)
    upper = corners(band.upper)
    outline = " ".join(f"{x},{y}" for x, y in [*lower, *reversed(upper)])
    yield f'<polygon class="band" style="{colour}" points="{outline}"/>'
    if marks:
        for x, y in dict.fromkeys(lower + upper):
            yield f'<circle style="{colour}" r="2.5" cx="{x}" cy="{y}"/>'


def band_chart(bands: Sequence[Band], x_title: str, y_title: str, *, log: bool = False, marks: bool = False) -> str:
    """Draws a chart in which each band is filled between its bounds. With `log`, the y axis is logarithmic."""
    xs = [value for band in bands for value in band.x]
    ys = [value for band in bands for value in (*band.lower, *band.upper)]
    x_axis = _Axis(xs, (_LEFT, _WIDTH - _RIGHT), whole_ticks=all(isinstance(value, int) for value in xs))
    y_axis = _Axis(ys if log else [0.0, *ys], (_HEIGHT - _BOTTOM, _TOP), log=log, ends_at_ticks=True)
    description = f"{escape(y_title or 'the answer')} against {escape(x_title)}"
    parts = [f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{description}">']
    parts += _grid(x_axis, y_axis)
    parts += _axis_titles(x_title, y_title)
    for number, band in enumerate(bands):
        colour = _colour_style(number if len(bands) > 1 else NEUTRAL)
        parts += _band_shapes(band, colour, x_axis, y_axis, marks=marks)
    return "".join(parts) + "</svg>"


def swatch(name: str, colour: int) -> str:
    """Gives a name beside its colour."""
    return f'<span class="swatch"><i style="{_colour_style(colour)}"></i>{escape(name)}</span>'


def legend(colours: Mapping[str, int]) -> str:
    return f'<p class="legend">{" ".join(swatch(name, colour) for name, colour in colours.items())}</p>'


def strip(pieces: Sequence[Piece]) -> str:
    """Draws a bar of coloured pieces. One of no length still shows as a sliver."""
    spans = []
    for piece in pieces:
        # A text that would be cut off in a narrow piece is left to the legend.
        has_room = piece.share * _STRIP_CHARACTERS > len(piece.text) or piece.share > _WIDE_PIECE
        text = escape(piece.text) if has_room else ""
        looks = f'style="{_colour_style(piece.colour)};width:{100 * piece.share:.3f}%"'
        spans.append(f'<span {looks} title="{escape(piece.tooltip)}">{text}</span>')
    return f'<div class="strip">{"".join(spans)}</div>'


def ruler(end: float) -> str:
    """Draws the axis for strips that run from 0 to `end`."""
    axis = _Axis([0.0, end], (0, 100))
    ticks = (f'<span style="left:{axis.position(tick)}%">{_tick_label(tick)}</span>' for tick in axis.ticks)
    return f'<div class="ruler">{"".join(ticks)}</div>'
