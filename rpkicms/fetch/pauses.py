"""Notices when this process stops running, as after Ctrl-Z or while the machine sleeps.

A server that seemed silent, or that hung up, may then only have been waiting for us.
"""

import threading
import time

_LONGEST_GAP = 2.0  # seconds


def _now() -> float:
    """Unlike time.monotonic(), this goes on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class PauseWatch:
    """Looks at the clock again and again, in a thread of its own, until it is closed."""

    def __init__(self, timeout: float) -> None:
        self._allowed = min(_LONGEST_GAP, timeout / 2)
        self._looked_at, self._saw_a_gap = _now(), False
        self._is_closed = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    @property
    def was_paused(self) -> bool:
        # After a pause, the thread may not have run yet.
        return _now() - self._looked_at > self._allowed or self._saw_a_gap

    def close(self) -> None:
        self._is_closed.set()

    def _watch(self) -> None:
        while not self._is_closed.wait(self._allowed / 4):
            now = _now()
            self._saw_a_gap |= now - self._looked_at > self._allowed
            self._looked_at = now
