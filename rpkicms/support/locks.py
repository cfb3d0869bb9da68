"""Lets one thread at a time work on a thing, without hanging the child of a fork or a caller whose alarm rings."""

import _thread
import os
import sys
import threading
from collections.abc import Hashable
from contextlib import AbstractContextManager, suppress
from weakref import WeakValueDictionary


class _AlarmProofLock(_thread.RLock):  # type: ignore[misc]
    """Python 3.14 alone runs signal handlers between a C `__enter__` and its block, which would leave the lock held.

    That is the release on which free-threading is tested.
    """

    def __enter__(self) -> bool:  # type: ignore[override]
        try:
            return self.acquire()
        except BaseException:
            with suppress(RuntimeError):  # The alarm may have rung while it waited.
                self.release()
            raise


def _new_lock() -> AbstractContextManager[bool]:
    lock = threading.RLock()  # gevent and eventlet give a lock of their own.
    return _AlarmProofLock() if sys.version_info[:2] == (3, 14) and type(lock) is _thread.RLock else lock


_locks: WeakValueDictionary[Hashable, AbstractContextManager[bool]] = WeakValueDictionary()
_guard = _new_lock()


def _forget_other_threads() -> None:
    global _locks, _guard
    _locks, _guard = WeakValueDictionary(), _new_lock()


os.register_at_fork(after_in_child=_forget_other_threads)


def lock_for(key: Hashable) -> AbstractContextManager[bool]:
    """It is an RLock, and no alarm can ring between taking it and the block, nor between the block and giving it up.

    No threads can wait for each other in a circle, because locks nest only in the order of the calls: a worker's or a
    loader's, then `PathFinder.prepare`'s, then one of the index's or of fetch/'s, and last `brief_lock`.
    """
    with _guard:
        return _locks.setdefault(key, _new_lock())


def brief_lock() -> AbstractContextManager[bool]:
    """The one lock for a few steps on shared memory. Its holder takes no other lock from this module."""
    return _guard
