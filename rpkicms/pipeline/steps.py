"""Work that pauses between its stages, so that a batch can take a group of objects through each stage in turn.

The interpreter and libcrypto each fill the processor's instruction caches. Alternating between them for every
object makes both markedly slower than letting each run for a while.
"""

import gc
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from ..verdict import Verdict

# The first pause comes after reading, and yields the number of bytes read. The last yields the verdict.
Steps = Generator[int | Verdict | None, None, None]

_GROUP_ITEMS = 256
_GROUP_BYTES = 500_000


def tune_collector() -> None:
    """For processes of our own. A group's objects live long enough to be walked, in vain, by the default settings."""
    gc.freeze()
    gc.set_threshold(50_000)


def at_once(verdict: Verdict) -> Steps:
    yield verdict


def complete_steps(steps: Steps) -> Verdict:
    return next(step for step in steps if isinstance(step, Verdict))


def abreast(
    work: Iterable[tuple[Any, Steps]], on_error: Callable[[Any, Exception], Verdict]
) -> Iterator[list[Verdict]]:
    """Takes each item with its steps, and gives the verdicts in order, a group at a time."""
    remaining = iter(work)
    while True:
        verdicts: list[Any] = []
        running = []
        held = 0
        for item, steps in remaining:
            try:
                step = next(steps)
            except Exception as error:
                step = on_error(item, error)
            if not isinstance(step, Verdict):
                running.append((len(verdicts), item, steps))
                held += step or 0
            verdicts.append(step)
            if len(verdicts) == _GROUP_ITEMS or held > _GROUP_BYTES:
                break
        if not verdicts:
            return
        while running:
            unfinished = []
            for entry in running:
                try:
                    step = next(entry[2])
                except Exception as error:
                    step = on_error(entry[1], error)
                if step is None:
                    unfinished.append(entry)
                else:
                    verdicts[entry[0]] = step
            running = unfinished
        yield verdicts
