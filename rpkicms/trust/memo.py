"""Keeps what was validated, together with what that result depends on."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from ..rules.faults import Fault

FOREVER = 1 << 62
MEMO_BYTES = 144_000_000  # by estimate; enough for some 5,700 ordinary CAs

Stamp = tuple[int, int, int] | None


def stamp(status: os.stat_result | None) -> Stamp:
    return status and (status.st_ino, status.st_size, status.st_ctime_ns)


def look(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except OSError:
        return None


class Result:
    """A value or a fault, the span of time in which it holds, and the files it was read from."""

    __slots__ = ("end", "fault", "files", "only_at", "partial", "parts", "start", "value", "weight")

    def __init__(self) -> None:
        self.value: Any = None
        self.fault: Fault | None = None
        self.start, self.end = -FOREVER, FOREVER
        self.only_at: tuple[int, int] | None = None  # set once something was out of date: it may not stay so
        self.partial = False  # the search was cut short, so another object might get further
        self.files: dict[str, Stamp] = {}
        self.parts: list[Result] = []
        self.weight = 1000

    def holds(self, at: int, latest: int) -> bool:
        return self.start <= latest and at <= self.end and self.only_at in (None, (at, latest))

    def include(self, part: "Result") -> None:
        self.start, self.end = max(self.start, part.start), min(self.end, part.end)
        self.only_at = self.only_at or part.only_at
        self.partial |= part.partial
        self.parts.append(part)

    def outdated(self) -> bool:
        """Whether any file behind this result has changed since it was read."""
        pending, seen = [self], set()
        while pending:
            result = pending.pop()
            if result not in seen:
                seen.add(result)
                pending += result.parts
                if any(stamp(look(path)) != was for path, was in result.files.items()):
                    return True
        return False


class Memo:
    """Bounded; the oldest results go first. Safe to share between threads."""

    def __init__(self) -> None:
        self._results: OrderedDict[Hashable, Result] = OrderedDict()
        self._weight = 0
        self._lock = threading.Lock()
        self.get = self._results.get

    def put(self, key: Hashable, result: Result) -> None:
        # Never waits: after a fork, the lock may be held by a thread that no longer exists.
        if not self._lock.acquire(blocking=False):
            return
        try:
            old = self._results.pop(key, None)
            self._weight += result.weight - (old.weight if old else 0)
            self._results[key] = result
            while self._weight > MEMO_BYTES:
                self._weight -= self._results.popitem(last=False)[1].weight
        finally:
            self._lock.release()
