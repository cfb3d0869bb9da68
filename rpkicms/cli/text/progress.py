"""The line on a terminal that shows a run going on: a bar for many inputs, and what is being fetched."""

import os
import sys
import time
from contextlib import ExitStack

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.segment import Segment, Segments
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from ...support.text import printable
from ..common import fetch_logging, write_stdout
from ..terminal import use_colour


class Progress:
    """The progress line. It is drawn on standard error until `stack` closes, and leaves no trace."""

    def __init__(self, stack: ExitStack, total: int | None, fetching: bool) -> None:
        self._total = total
        self._done = 0
        self._started = time.monotonic()
        self._fetch_message = ""
        self._fetch_is_new = False
        self._spinner = Spinner("line")
        self._console = Console(
            file=sys.stderr, color_system="auto" if use_colour() else None, markup=False, emoji=False, highlight=False
        )
        self._shares_screen = False
        if not self._console.is_interactive:
            return
        self._shares_screen = sys.stdout.isatty() and os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
        if fetching:
            stack.enter_context(fetch_logging(self._on_fetch))
        self._live = Live(console=self._console, get_renderable=self._line, transient=True, redirect_stdout=False)
        stack.callback(self._live.stop)
        self._live.start(refresh=True)

    def _on_fetch(self, message: str) -> None:
        self._fetch_message = printable(message)
        self._fetch_is_new = True
        self._live.refresh()

    def advance(self, count: int) -> None:
        self._done += count
        # A worker's fetch message arrives only with its results, so a new message stays until the next call.
        if not self._fetch_is_new:
            self._fetch_message = ""
        self._fetch_is_new = False

    def print(self, text: str) -> None:
        """Write to standard output, above the progress line if the two share a screen."""
        if self._shares_screen and text:
            self._console.print(Segments([Segment(text)]), crop=False, end="")
        else:
            write_stdout(text)

    def _line(self) -> RenderableType:
        cells: list[RenderableType] = [self._spinner]
        if self._total != 1:
            rate = self._done / max(time.monotonic() - self._started, 0.001)
            out_of = f"/{self._total:,}" if self._total else ""
            if self._total:
                cells.append(ProgressBar(self._total, self._done, width=16))
            cells.append(Text(f"{self._done:,}{out_of}, {rate:,.0f} objects/s", no_wrap=True))
        line = Table.grid(padding=(0, 1), expand=True)
        for _ in cells:
            line.add_column(no_wrap=True)
        line.add_column(no_wrap=True, overflow="ellipsis", ratio=1)
        line.add_row(*cells, Text(self._fetch_message))
        return line
