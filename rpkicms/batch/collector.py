"""Garbage collection in the processes that are ours to tune."""

import gc


def tune_collector() -> None:
    """A group's objects live long enough to be walked, in vain, by the default settings."""
    gc.freeze()
    gc.set_threshold(50_000, 200, 100)
