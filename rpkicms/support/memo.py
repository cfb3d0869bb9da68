"""A memo for pure functions of bytes that recur from one object to the next."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_LONGEST_KEY = 1024


class Memo(dict[bytes, T], Generic[T]):
    """`memo[data]` is `function(data)`. Callers share the result, so none may change it. Threads may share it.

    It is bounded in bytes: a long key is never kept, and when it is full it starts again.
    """

    def __init__(self, function: Callable[[bytes], T], most: int) -> None:
        self._function, self.most = function, most

    def __missing__(self, key: bytes) -> T:
        value = self._function(key)
        if len(key) <= _LONGEST_KEY:
            if len(self) >= self.most:
                self.clear()
            self[key] = value
        return value
