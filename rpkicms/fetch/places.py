"""Bounds the connections of one process at 64, which take under 800 file descriptors.

They are shared out among three pools. So a sender who names silent servers in one call can fill only the last two, and
every other call can still run one download.
"""

import os
from weakref import WeakSet

from ..support.locks import brief_lock

CONNECTIONS_OF_A_DOWNLOAD = 2  # Its place is good for these, so that it can always try both IPv6 and IPv4.


class Pool:
    def __init__(self, size: int) -> None:
        self.size = size
        # A place that is dropped comes free too, so none is lost if an alarm rings just as it is taken.
        self.taken: WeakSet[Place] = WeakSet()
        os.register_at_fork(after_in_child=self.taken.clear)

    def take(self) -> Place | None:
        with brief_lock():
            if len(self.taken) >= self.size:
                return None
            self.taken.add(place := Place(self))
        return place


class Place:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool

    def release(self) -> None:
        with brief_lock():
            self.pool.taken.discard(self)


FIRST_DOWNLOADS = Pool(16)  # A call takes at most one of these.
FURTHER_DOWNLOADS = Pool(14)
FURTHER_ADDRESSES = Pool(4)  # Each is one more connection, for any download.
