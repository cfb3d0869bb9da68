"""From the names on a command line to the inputs that they stand for."""

import os
import sys
from collections.abc import Callable, Iterator

from ..inputs import sources
from ..rules import limits
from ..rules.violations import ValidationError


def expand(names: list[str], tell: Callable[[str], None]) -> Iterator[str | sources.Labelled]:
    for name in names:
        if name == "-":
            try:
                yield sources.Labelled("-", sources.read(sys.stdin.buffer, 2 * limits.REPOSITORY_FILE_BYTES))
            except ValidationError as error:
                yield sources.Labelled("-", b"", error.violation)
        elif not os.path.isdir(name):
            yield name
        elif first := next(below := sources.walk(name), None):
            yield first
            yield from below
        else:
            tell(f"there is no file in {name}")
