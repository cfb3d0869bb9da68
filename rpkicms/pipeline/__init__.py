"""The one list of stages that `verify`, `check` and `inspect` run."""

from .checker import proofread

__all__ = ["proofread"]
