"""A memo for pure functions of bytes that recur from one object to the next."""

from collections.abc import Callable, Hashable
from typing import Any

_LONGEST_KEY = 1024  # bytes


class Memo[K: Hashable, T](dict[K, T]):
    """`memo[key]` is `function(key)`. Callers share the result, so none may change it. Threads may share it.

    It is bounded in bytes: a key whose `length` is great is never kept, and when it is full it starts again.
    """

    def __init__(self, function: Callable[[K], T], most: int, length: Callable[[Any], int] = len) -> None:
        self._function, self.most, self._length = function, most, length

    def __missing__(self, key: K) -> T:
        value = self._function(key)
        if self._length(key) <= _LONGEST_KEY:
            if len(self) >= self.most:
                self.clear()
            self[key] = value
        return value
