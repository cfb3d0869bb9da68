"""Lets one thread at a time work on a thing, without hanging the child of a fork or a caller whose alarm rings."""

import os
import threading
from collections.abc import Hashable
from contextlib import AbstractContextManager
from weakref import WeakValueDictionary

_locks: WeakValueDictionary[Hashable, AbstractContextManager[bool]] = WeakValueDictionary()
_guard = threading.RLock()


def _forget_other_threads() -> None:
    global _locks, _guard
    _locks, _guard = WeakValueDictionary(), threading.RLock()


os.register_at_fork(after_in_child=_forget_other_threads)


def lock_for(key: Hashable) -> AbstractContextManager[bool]:
    """It is a bare RLock, so that no Python code runs, and no alarm can ring, between taking it and the block.

    No threads can wait for each other in a circle, because locks nest only in the order of the calls: a worker's or a
    loader's, then `PathFinder.prepare`'s, then one of the index's or of fetch/'s, and last `brief_lock`.
    """
    with _guard:
        return _locks.setdefault(key, threading.RLock())


def brief_lock() -> AbstractContextManager[bool]:
    """The one lock for a few steps on shared memory. Its holder takes no other lock from this module."""
    return _guard
