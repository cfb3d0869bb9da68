"""Takes a batch's jobs from the caller's iterable, a bounded number ahead, and turns each into an item."""

import contextvars
import json
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..inputs import sources
from ..inputs.expected import expected_of, hold_iterators
from ..inputs.job_lines import JobLine
from ..inputs.sources import Labelled
from ..jobs import Job
from ..pipeline import Command, PreparedJob, Task
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.interruptions import unless_from_a_signal
from ..support.locks import brief_lock
from ..verdict import id_as_json


def prepare_job(given: object, task: Task, portable: bool) -> object:
    """Turns a job into an item. If that fails, the item holds the violation, so that the job still gets a record.

    A `portable` item can go to another process, because streams and descriptors have been read into it.
    """
    if isinstance(given, str) and not sources.names_a_descriptor(given):
        return given
    source = given.object if isinstance(given, Job) else given
    try:
        if not (isinstance(source, JobLine) or sources.is_source(source)):
            raise ValidationError(Rule.JOB_SYNTAX, _not_a_job(given))
        if not isinstance(given, Job) or task.command is not Command.VERIFY:
            return _source(given, task) if portable else given
        hold_iterators(given)
        scope = task.scope._replace(remote=False) if task.scope.remote else task.scope
        expected = expected_of(given, task.rsm, scope, task.common)
        for file in expected.files if portable else ():
            if file.is_local:
                file.hash_now(expected.canon)
        id = json.loads(id_as_json(given.id)) if task.evidence_in else None
        return PreparedJob(_source(source, task) if portable else source, expected, id)
    except ValidationError as error:
        return Labelled(sources.label_of(source), b"", error.violation)
    except unless_from_a_signal(Exception) as error:
        message = f"the job cannot be read: {type(error).__name__}: {error}"
        return Labelled(None, b"", Violation(Rule.JOB_SYNTAX, message))


def _not_a_job(given: object) -> str:
    if isinstance(given, Job):
        return f"expected a path, bytes or a binary stream, not {type(given.object).__name__}"
    advice = "; for a mapping of arguments, write Job(**mapping)" if isinstance(given, Mapping) else ""
    return f"expected a Job, a path, bytes or a binary stream, not {type(given).__name__}{advice}"


def _source(source: object, task: Task) -> object:
    if isinstance(source, bytes | JobLine | Labelled):
        return source
    label = sources.label_of(source)
    if label is not None and not sources.names_a_descriptor(label):
        return label
    try:
        return Labelled(label, sources.read_encoded(source, task.object_limit))
    except ValidationError as error:
        return Labelled(label, b"", error.violation)


CHUNK_ITEMS = 256
LARGE_CHUNK_ITEMS = 1024  # where each chunk has a high cost of its own: round trips to a server, or to a scheduler
_GAP = 0.005  # seconds without an item, after which no more are taken to be on their way
_CHUNK_BYTES = 2_000_000


def _size(item: object) -> int:
    """Gives roughly how many bytes the item adds to a message to a worker."""
    if isinstance(item, str):
        return 0
    if isinstance(item, JobLine):
        return len(item.text or b"")
    if isinstance(item, PreparedJob):
        return _size(item.source) + sum(file.bytes_held for file in item.expected.files)
    if isinstance(item, Labelled):
        return len(item.data)
    return len(item) if isinstance(item, bytes) else 0


def _folder(item: object) -> str | None:
    return item.rpartition("/")[0] if isinstance(item, str) else None


class _Ready(NamedTuple):
    item: object
    size: int


class Feed:
    """Cuts an iterable into chunks of up to `full` items. If it raises, the feed ends and keeps that in `failure`.

    One that may block is `threaded`: a reader thread takes its items, so that verdicts come out while it waits.
    For work that `fetches`, a chunk takes in all the items that are already there to be read.
    """

    def __init__(self, items: Iterator[object], full: int, threaded: bool, fetches: bool) -> None:
        self.failure: BaseException | None = None
        self.woken = threading.Event()  # set by an item that was waited for, or by anyone else with news
        self._items, self._full, self._threaded, self._fetches = items, full, threaded, fetches
        self._ready: deque[_Ready] = deque()
        self._bytes_read = self._bytes_taken = 0  # each is changed by one thread only
        self._ended = self._closed = False
        self._is_awaited = False  # whether `take` has found nothing since the last item came
        self._has_shrunk = threading.Event()
        if threaded:
            threading.Thread(target=contextvars.copy_context().run, args=[self._read_all], daemon=True).start()

    @property
    def is_spent(self) -> bool:
        return self._ended and not self._ready

    def take(self, most: int) -> list[object]:
        """Gives the next chunk, which is empty if no item is ready."""
        if not (self._threaded or self._ended):
            self._read(most)
        elif self._fetches:
            self._gather(most)
        with brief_lock():
            self._is_awaited = True  # before we look, so that an item which comes meanwhile wakes the caller
        taken = [self._ready.popleft() for _ in range(min(most, len(self._ready)))]
        if len(taken) == self._full:
            end = _end_of_last_whole_folder(taken)
            self._ready.extendleft(reversed(taken[end:]))
            del taken[end:]
        if taken:
            self._is_awaited = False
            self._bytes_taken += sum(ready.size for ready in taken)
            self._has_shrunk.set()
        return [ready.item for ready in taken]

    def close(self) -> None:
        self._closed = True
        self._has_shrunk.set()

    def _gather(self, most: int) -> None:
        """Lets the reader thread go on for as long as items come without a gap."""
        seen = 0
        while seen < len(self._ready) < most and not self._ended:
            seen = len(self._ready)
            time.sleep(_GAP)

    def _read(self, most: int) -> None:
        """Reads until that many items are ready, or a chunk's worth of bytes."""
        try:
            while len(self._ready) < most and self._bytes_read - self._bytes_taken <= _CHUNK_BYTES and not self._closed:
                item = next(self._items)
                size = _size(item)
                self._ready.append(_Ready(item, size))
                self._bytes_read += size
                if self._threaded:
                    self._wake_if_awaited()
        except StopIteration:
            self._ended = True
        except unless_from_a_signal(Exception) as error:
            self.failure, self._ended = error, True

    def _wake_if_awaited(self) -> None:
        with brief_lock():
            was_awaited, self._is_awaited = self._is_awaited, False
        if was_awaited:
            self.woken.set()

    def _read_all(self) -> None:
        """Is the reader thread."""
        try:
            while not (self._ended or self._closed):
                self._has_shrunk.clear()
                self._read(self._full)
                if not (self._ended or self._closed):
                    self._has_shrunk.wait()
        except BaseException as error:  # such as SystemExit, which must still reach the caller
            self.failure = error
        self._ended = True
        self.woken.set()


def _end_of_last_whole_folder(chunk: list[_Ready]) -> int:
    """A full chunk ends where a folder does, so that one CA's files go to one worker. It keeps at least half."""
    last_folder = _folder(chunk[-1].item)
    for end in range(len(chunk) - 1, len(chunk) // 2, -1):
        if _folder(chunk[end - 1].item) != last_folder:
            return end
    return len(chunk)
