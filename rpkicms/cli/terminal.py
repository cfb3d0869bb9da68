"""This module lays out reports for a terminal. rich gets styles and finished text, never text to read as markup."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from typing import TextIO

from rich.cells import cell_len
from rich.color import ColorSystem
from rich.style import Style

from ..support.text import printable
from .reports import Line, Report, Tone

# What a reader may copy stays on one line: `a command`, a 'quoted word', and an option with the words that it takes.
_WORD = r"""(?:'[^']*'|"'"|[^ ])+"""
_PIECE = re.compile(rf" *(?:`[^`]*`[^ ]*|--file-as {_WORD} {_WORD}|RFC \d+[^ ]*|[^ ]+)")
_MAX_ITEMS = 12  # A long list is cut to this many items.
_COLOURS = {Tone.GOOD: "green", Tone.DOUBTFUL: "yellow", Tone.BAD: "red", Tone.HELPFUL: "cyan", Tone.COMMAND: "cyan"}


def columns(stream: TextIO) -> int:
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except OSError:
        return 80


def wrap(text: str, width: int, taken: int = 0) -> list[str]:
    """Break text into lines of `width` columns, of which the first has `taken` columns in use already.

    A word that is too long for any line is left whole.
    """
    if cell_len(text) <= width - taken:
        return [text]
    lines = [""]
    used = taken
    for piece in _PIECE.findall(text):
        if lines[-1] and used + cell_len(piece) > width:
            piece = piece.lstrip(" ")
            used = 0
            lines.append("")
        lines[-1] += piece
        used += cell_len(piece)
    return lines


def wrap_line(line: str, stream: TextIO) -> list[str]:
    """Break a line to fit a terminal. Its later parts are indented by two more than it is."""
    indent = " " * (len(line) - len(line.lstrip(" ")) + 2)
    first, *rest = wrap(line, columns(stream) - len(indent))
    return [first, *(indent + part for part in rest)]


def use_colour() -> bool:
    return not os.environ.get("NO_COLOR") and os.environ.get("TERM") not in ("dumb", "unknown")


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
