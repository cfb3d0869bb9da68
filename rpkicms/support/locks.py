"""Lets one thread at a time work on a thing, without deadlock, and without hanging the child of a fork."""

import os
import threading
from collections.abc import Hashable


class _State:
    def __init__(self) -> None:
        self.changed = threading.Condition(threading.Lock())
        self.holders: dict[Hashable, int] = {}
        self.awaited: dict[int, Hashable] = {}

    def waits_for(self, thread: int, key: Hashable) -> bool:
        """Whether the holder of the key is this thread, or is waiting for it."""
        holder = self.holders.get(key)
        while holder is not None and holder != thread:
            holder = self.holders.get(self.awaited.get(holder))
        return holder == thread


_state = _State()


def _forget_other_threads() -> None:
    global _state
    _state = _State()


os.register_at_fork(after_in_child=_forget_other_threads)


class KeyedLock:
    """Waits until no other thread has the key. If that would never be, it goes ahead without it."""

    __slots__ = ("_held_in", "_key")

    def __init__(self, key: Hashable) -> None:
        self._key = key
        self._held_in: _State | None = None

    def __enter__(self) -> None:
        state, key, thread = _state, self._key, threading.get_ident()
        with state.changed:
            while key in state.holders:
                if state.waits_for(thread, key):
                    return
                state.awaited[thread] = key
                try:
                    state.changed.wait()
                finally:
                    del state.awaited[thread]
            self._held_in = state
            state.holders[key] = thread

    def __exit__(self, *_: object) -> None:
        if (state := self._held_in) is _state:
            with state.changed:
                del state.holders[self._key]
                if state.awaited:
                    state.changed.notify_all()
