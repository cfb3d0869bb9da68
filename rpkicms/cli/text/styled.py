"""Lays out reports for a terminal. rich gets styles and finished text, never text to read as markup."""

import sys
from collections.abc import Iterable, Iterator
from functools import cache

from rich.cells import cell_len
from rich.color import ColorSystem
from rich.style import Style

from ...support.text import printable
from ..terminal import columns, use_colour, wrap
from .reports import Line, Report, Tone

_MAX_ITEMS = 12  # A long list is cut to this many items.
_COLOURS = {Tone.GOOD: "green", Tone.DOUBTFUL: "yellow", Tone.BAD: "red", Tone.HELPFUL: "cyan", Tone.COMMAND: "cyan"}


def format_styled(reports: Iterable[Report]) -> str:
    width = columns(sys.stdout)
    system = ColorSystem.STANDARD if use_colour() else None
    return "".join(
        style.render(text, color_system=system) for report in reports for text, style in _pieces(report, width)
    )


@cache
def _style(tone: Tone = Tone.PLAIN, bold: bool | None = None) -> Style:
    return Style(color=_COLOURS.get(tone), bold=bold)


def _pieces(report: Report, width: int) -> Iterator[tuple[str, Style]]:
    """Yield the text of a report in pieces, each with its style."""
    prefix = printable(report.prefix)
    yield prefix, _style()
    # The headline starts after the prefix, which may itself fill whole lines. Its later lines are indented by two.
    headline = wrap(printable(report.headline), width - 2, taken=cell_len(prefix) % width - 2)
    yield "\n  ".join(headline), _style(report.tone, bold=True)
    yield "\n", _style()
    for line in report.body:
        label = printable(line.label)
        value = printable(_shortened(line))
        if line.tone is Tone.COMMAND:
            yield label, _style()
            yield value, _style(line.tone)
        else:
            yield label, _style(line.tone)
            indent = min(cell_len(label), width // 2)
            wrapped = wrap(value, width - indent, taken=cell_len(label) - indent)
            yield ("\n" + " " * indent).join(wrapped), _style()
        yield "\n", _style()


def _shortened(line: Line) -> str:
    """Return a line's value as text. A long list is cut short, unless that would hide only an item or two."""
    if isinstance(line.value, str):
        return line.value
    if len(line.value) <= _MAX_ITEMS + 2:
        return ", ".join(line.value)
    return f"{', '.join(line.value[:_MAX_ITEMS])} and {len(line.value) - _MAX_ITEMS:,} more (`| cat` shows all)"
