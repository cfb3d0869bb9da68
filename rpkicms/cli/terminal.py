"""The width and colours of a terminal, and the wrapping of text to fit it."""

import os
import re
from typing import TextIO

from rich.cells import cell_len

# What a reader may copy stays on one line: `a command`, a 'quoted word', and an option with the words that it takes.
_WORD = r"""(?:'[^']*'|"'"|[^ ])+"""
_PIECE = re.compile(rf" *(?:`[^`]*`[^ ]*|--file-as {_WORD} {_WORD}|RFC \d+[^ ]*|[^ ]+)")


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
