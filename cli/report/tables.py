"""Tables as HTML. All text passes through `escape`."""

from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """A cell that is already HTML."""


def number(value: object) -> Markup:
    """Marks a number, which is then never broken across lines."""
    return Markup(f'<span class="number">{escape(str(value))}</span>')


def table(header: Sequence[str], rows: Iterable[Sequence[object]], name: str) -> str:
    """Makes a table, with `name` as its class in the style sheet. It scrolls if the page is too narrow for it.

    A row of one cell is a heading across all columns.
    """

    def row(tag: str, cells: Sequence[object]) -> str:
        texts = [cell if isinstance(cell, Markup) else escape(str(cell)) for cell in cells]
        if len(texts) == 1:
            return f'<tr class="group"><th colspan="{len(header)}">{texts[0]}</th></tr>'
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f'<div class="scrolls"><table class="{name}">{row("th", header)}{body}</table></div>'


def folded(content: str, title: str = "The numbers") -> str:
    """Hides some HTML until its title is clicked."""
    return f"<details><summary>{escape(title)}</summary>{content}</details>"
