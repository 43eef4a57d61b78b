"""Small charts as inline SVG. All text passes through `escape`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

_WIDTH, _HEIGHT = 720, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 20, 12, 46
_ZERO_GAP = 0.1  # of a logarithmic axis
_STRIP_CHARACTERS = 45  # a text that would be cut off in a narrow piece is left to the legend
COLOURS = 8  # the classes c0, c1, ... of the style sheet


@dataclass(frozen=True)
class Band:
    x: Sequence[float]
    lower: Sequence[float]
    upper: Sequence[float]


class _Axis:
    def __init__(
        self, values: Sequence[float], begin: float, end: float, log: bool, whole: bool, outward: bool
    ) -> None:
        # A logarithmic scale has no place for 0, so 0 gets a tick of its own, apart from the scale.
        self._zero, has_zero = begin, log and min(values, default=1) <= 0
        self._begin, self._end, self._log = begin + has_zero * _ZERO_GAP * (end - begin), end, log
        scaled = [math.log10(value) for value in values if value > 0] if log else values
        low, high = min(scaled, default=0), max(scaled, default=1)
        high = high if high > low else low + (1 if log or whole else abs(low) or 1)
        rough = (high - low) / 6
        unit = 10.0 ** math.floor(math.log10(rough))
        step = max(next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough), 1 if log or whole else 0)
        if outward:
            low, high = step * math.floor(low / step + 1e-9), step * math.ceil(high / step - 1e-9)
        self._low, self._high = low, high
        ticks = [step * i for i in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
        self.ticks = [0.0] * has_zero + [10.0**tick for tick in ticks] if log else ticks

    def __call__(self, value: float) -> float:
        if self._log and value <= 0:
            return self._zero
        scaled = math.log10(value) if self._log else value
        return round(self._begin + (self._end - self._begin) * (scaled - self._low) / (self._high - self._low), 2)


def _label(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e10 else f"{value:.6g}"


def band_chart(bands: Sequence[Band], x_title: str, y_title: str, log: bool = False, marks: bool = False) -> str:
    """Each band is filled between its bounds."""
    xs = [value for band in bands for value in band.x]
    ys = [value for band in bands for value in (*band.lower, *band.upper)]
    x = _Axis(xs, _LEFT, _WIDTH - _RIGHT, False, all(isinstance(value, int) for value in xs), False)
    y = _Axis(ys if log else [0.0, *ys], _HEIGHT - _BOTTOM, _TOP, log, False, True)
    parts = [
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(y_title)} against {escape(x_title)}">'
    ]
    for tick in y.ticks:
        parts.append(f'<line class="grid" x1="{_LEFT}" x2="{_WIDTH - _RIGHT}" y1="{y(tick)}" y2="{y(tick)}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y(tick) + 4}" text-anchor="end">{_label(tick)}</text>')
    parts += [
        f'<text x="{x(tick)}" y="{_HEIGHT - _BOTTOM + 18}" text-anchor="middle">{_label(tick)}</text>'
        for tick in x.ticks
    ]
    parts.append(
        f'<text x="{(_LEFT + _WIDTH - _RIGHT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{escape(x_title)}</text>'
    )
    upright = f"translate(11 {(_HEIGHT - _BOTTOM) / 2}) rotate(-90)"
    parts.append(f'<text transform="{upright}" text-anchor="middle">{escape(y_title)}</text>')
    for number, band in enumerate(bands):
        low, high = ([f"{x(a)},{y(b)}" for a, b in zip(band.x, side, strict=True)] for side in (band.lower, band.upper))
        parts.append(f'<polygon class="band c{number % COLOURS}" points="{" ".join([*low, *reversed(high)])}"/>')
        for point in dict.fromkeys([*low, *high]) if marks else ():
            parts.append('<circle class="c{}" r="2.5" cx="{}" cy="{}"/>'.format(number % COLOURS, *point.split(",")))
    return "".join(parts) + "</svg>"


def legend(names: Sequence[str]) -> str:
    entries = (f'<span><i class="c{number % COLOURS}"></i>{escape(name)}</span>' for number, name in enumerate(names))
    return f'<p class="legend">{" ".join(entries)}</p>'


def strip(pieces: Sequence[tuple[float, int, str, str]]) -> str:
    """A bar of (share, colour, text, tooltip) pieces. One of no length still shows as a sliver."""
    spans = (
        f'<span class="c{colour % COLOURS}" style="width:{100 * share:.3f}%" title="{escape(tooltip)}">'
        f"{escape(text) * (share * _STRIP_CHARACTERS > len(text) or share > 0.3)}</span>"
        for share, colour, text, tooltip in pieces
    )
    return f'<div class="strip">{"".join(spans)}</div>'


def ruler(end: float) -> str:
    """The axis for bars that run from 0 to `end`."""
    axis = _Axis([0.0, end], 0, 100, log=False, whole=False, outward=False)
    ticks = (f'<span style="left:{axis(tick)}%">{_label(tick)}</span>' for tick in axis.ticks)
    return f'<div class="ruler">{"".join(ticks)}</div>'
