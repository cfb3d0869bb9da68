"""Reports are text for a person, before it is laid out. Whatever lays them out must apply `printable`."""

from enum import Enum, auto
from typing import NamedTuple


class Tone(Enum):
    """What a piece of text signals, which decides its colour on a terminal."""

    PLAIN = auto()
    GOOD = auto()
    DOUBTFUL = auto()
    BAD = auto()
    HELPFUL = auto()
    COMMAND = auto()  # The reader will paste it, so it is never wrapped.


class Line(NamedTuple):
    label: str  # It includes the indent, and the space before the value.
    value: str | list[str] = ""  # A terminal shows only the start of a long list.
    tone: Tone = Tone.PLAIN


class Advice(NamedTuple):
    reason: str
    text: str  # It is the same for many inputs, so a run prints it once.


class Report(NamedTuple):
    """A headline about one input, or about the whole run if `name` is None, and the lines below it."""

    name: str | None
    headline: str
    tone: Tone
    lines: tuple[Line, ...]
    advice: Advice | None = None

    @property
    def prefix(self) -> str:
        return "" if self.name is None else f"{self.name}: "

    @property
    def body(self) -> tuple[Line, ...]:
        """Return the lines below the headline, with the advice last."""
        if self.advice is None:
            return self.lines
        return (*self.lines, field("Try", self.advice.text, Tone.HELPFUL))


def field(label: str, value: str | list[str], tone: Tone = Tone.PLAIN) -> Line:
    """Make a line whose value is aligned with those of the other fields."""
    return Line(f"  {label:<12} ", value, tone)


def command_line(command: str) -> Line:
    """Make a line that holds a command for the reader to paste."""
    return Line("    ", command, Tone.COMMAND)
