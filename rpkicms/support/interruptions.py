"""Lets a caller's alarm, such as a task queue's time limit, pass through our handlers.

A signal handler can raise its exception at any line of the main thread. So code that may run there never catches
`Exception` or `OSError` outright, but writes `except unless_alarm(OSError)` or `with ignoring(OSError)`.
"""

import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

_OUR_PACKAGES = sys.stdlib_module_names | {"rpkicms"}


def _is_from_a_signal(error: BaseException) -> bool:
    """Whether a signal handler that is still installed raised it. That may be a partial, or a callable object."""
    installed = filter(callable, map(signal.getsignal, signal.valid_signals()))
    handlers = [getattr(handler, "func", handler) for handler in installed]
    codes = {getattr(function, "__code__", None) for one in handlers for function in (one, type(one).__call__)}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def is_the_callers(error: BaseException) -> bool:
    if type(error).__module__.partition(".")[0] not in _OUR_PACKAGES:
        return True
    if isinstance(error, OSError) and error.errno is not None:
        return False
    return isinstance(error, TimeoutError) or _is_from_a_signal(error)


def unless_alarm[E: BaseException](*kinds: type[E]) -> tuple[type[E], ...]:
    """For an `except` clause, which then matches nothing if the exception that is under way is the caller's."""
    error = sys.exc_info()[1]
    return () if isinstance(error, kinds) and is_the_callers(error) else kinds


def unless_from_a_signal[E: BaseException](*kinds: type[E]) -> tuple[type[E], ...]:
    """Is `unless_alarm` for a call into one of the application's objects, whose errors may be of any type."""
    error = sys.exc_info()[1]
    return () if isinstance(error, kinds) and _is_from_a_signal(error) else kinds


@contextmanager
def ignoring(*kinds: type[BaseException]) -> Iterator[None]:
    """Is `contextlib.suppress`, but for the caller's exceptions."""
    try:
        yield
    except unless_alarm(*kinds):
        pass
