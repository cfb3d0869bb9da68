"""Takes a batch's jobs from the caller's iterable, a bounded number ahead, and turns each into an item."""

import contextvars
import threading
from collections import deque
from collections.abc import Iterator

from ..inputs import sources
from ..inputs.expected import expected_of, hold_iterators
from ..inputs.job_lines import JobLine
from ..inputs.sources import Labelled
from ..jobs import Job
from ..pipeline import Command, PreparedJob, Task
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation


def prepare(given: object, task: Task, portable: bool) -> object:
    """To be `portable`, it has all that only this process can read, read. A failure is kept for its record."""
    if isinstance(given, str) and not sources.names_a_descriptor(given):
        return given
    source = given.object if isinstance(given, Job) else given
    try:
        if not isinstance(given, Job) or task.command is not Command.VERIFY:
            return _source(given) if portable else given
        hold_iterators(given)
        expected = expected_of(given, task.rsm, task.scope._replace(remote=False), task.common)
        for file in expected.files if portable else ():
            if file.is_local:
                file.settle(expected.canon)
        return PreparedJob(_source(source) if portable else source, expected)
    except ValidationError as error:
        return Labelled(sources.label_of(source), b"", error.violation)
    except Exception as error:
        message = f"the job cannot be read: {type(error).__name__}: {error}"
        return Labelled(None, b"", Violation(Rule.JOB_SYNTAX, message))


def _source(source: object) -> object:
    if isinstance(source, bytes | JobLine | Labelled):
        return source
    label = sources.label_of(source)
    if label is not None and not sources.names_a_descriptor(label):
        return label
    try:
        return Labelled(label, sources.read(source, 2 * limits.REPOSITORY_FILE_BYTES))
    except ValidationError as error:
        return Labelled(label, b"", error.violation)


CHUNK_ITEMS = 256
_CHUNK_BYTES = 2_000_000


def _size(item: object) -> int:
    """Roughly what it adds to a message."""
    if isinstance(item, str):
        return 0
    if isinstance(item, JobLine):
        return len(item.text or b"")
    if isinstance(item, PreparedJob):
        return _size(item.source) + sum(file.bytes_held for file in item.expected.files)
    return len(item.data) if isinstance(item, Labelled) else len(item) if isinstance(item, bytes) else 0


def _folder(item: object) -> str | None:
    return item.rpartition("/")[0] if isinstance(item, str) else None


class Feed:
    """For an iterable that never blocks. If it raises, the feed ends and keeps the exception in `failure`."""

    def __init__(self, items: Iterator[object]) -> None:
        self.failure: BaseException | None = None
        self.woken = threading.Event()  # by an item that was waited for, or by anyone else with news
        self._items = items
        self._ready: deque[tuple[object, int]] = deque()
        self._bytes_in = self._bytes_out = 0  # each is changed by one thread only
        self._ended = False

    @property
    def is_spent(self) -> bool:
        return self._ended and not self._ready

    def _has_room(self, most: int) -> bool:
        return len(self._ready) < most and self._bytes_in - self._bytes_out <= _CHUNK_BYTES

    def _pull(self, most: int) -> None:
        try:
            while self._has_room(most):
                self._ready.append((item := next(self._items), size := _size(item)))
                self._bytes_in += size
                self._arrived()
        except StopIteration:
            self._ended = True
        except Exception as error:
            self.failure, self._ended = error, True

    def _arrived(self) -> None:
        pass

    def take(self, most: int) -> list[object]:
        """The next chunk, or nothing if no item is ready."""
        if not self._ended:
            self._pull(most)
        return self._cut(most)

    def _cut(self, most: int) -> list[object]:
        """A full chunk ends where a folder does, if one does, so that one CA's files go to one worker."""
        taken = [self._ready.popleft() for _ in range(min(most, len(self._ready)))]
        if len(taken) == CHUNK_ITEMS:
            last = _folder(taken[-1][0])
            kept = next((n for n in range(most - 1, most // 2, -1) if _folder(taken[n - 1][0]) != last), most)
            self._ready.extendleft(reversed(taken[kept:]))
            del taken[kept:]
        self._bytes_out += sum([size for _, size in taken])
        return [item for item, _ in taken]

    def close(self) -> None:
        pass


class ThreadedFeed(Feed):
    """For an iterable that may block. It is run in a thread of its own, so that verdicts come out while it waits."""

    def __init__(self, items: Iterator[object]) -> None:
        super().__init__(items)
        self._room = threading.Event()
        self._hungry = self._closed = False
        threading.Thread(target=contextvars.copy_context().run, args=[self._run], daemon=True).start()

    def _has_room(self, most: int) -> bool:
        return not self._closed and super()._has_room(most)

    def _run(self) -> None:
        try:
            while not (self._ended or self._closed):
                self._room.clear()
                self._pull(CHUNK_ITEMS)
                if not (self._ended or self._closed):
                    self._room.wait()
        except BaseException as error:  # such as SystemExit, which must still reach the caller
            self.failure = error
        self._ended = True
        self.woken.set()

    def _arrived(self) -> None:
        if self._hungry:
            self._hungry = False
            self.woken.set()

    def take(self, most: int) -> list[object]:
        self._hungry = True
        if taken := self._cut(most):
            self._hungry = False
            self._room.set()
        return taken

    def close(self) -> None:
        self._closed = True
        self._room.set()
