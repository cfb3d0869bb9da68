"""Says how long a connection may take, which is longer for as long as it makes fair progress."""

import time

FAIR_BYTES_A_SECOND = 2000


class Pace:
    """The deadlines are from time.monotonic(). The first is for the server's answer, and none is after the last."""

    def __init__(self, deadline: float, timeout: float, last_deadline: float) -> None:
        self.deadline, self.timeout, self._last_deadline = deadline, timeout, last_deadline
        self._bytes_due, self._was_late = 0.0, False

    @property
    def is_late(self) -> bool:
        """Once true it stays so, because another thread may have cut the connection for that reason."""
        if time.monotonic() >= self.deadline:
            self._was_late = True
        return self._was_late

    def count(self, size: int) -> None:
        """For bytes of a transfer. Its start, and each timeout's worth of fair progress, earn another timeout."""
        self._bytes_due -= size
        if self._bytes_due <= 0:
            self._bytes_due = FAIR_BYTES_A_SECOND * self.timeout
            self.deadline = min(time.monotonic() + self.timeout, self._last_deadline)
