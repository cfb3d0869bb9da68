"""The one list of stages that `verify`, `check` and `inspect` run, for one object or a group."""

from .running import judge, judge_one, proofread, unjudged
from .validation import Case, Command, Prepared, Task

__all__ = ["Case", "Command", "Prepared", "Task", "judge", "judge_one", "proofread", "unjudged"]
