"""Breaks lines for a terminal."""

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
    """`taken` is what the first line has less than the others. A word too long for any line is left whole."""
    if cell_len(text) <= width - taken:
        return [text]
    lines, used = [""], taken
    for piece in _PIECE.findall(text):
        if lines[-1] and used + cell_len(piece) > width:
            piece, used = piece.lstrip(" "), 0
            lines.append("")
        lines[-1] += piece
        used += cell_len(piece)
    return lines
