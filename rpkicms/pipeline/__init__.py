"""The one list of stages that `verify`, `check` and `inspect` run, for one object or a group."""

from .cases import Case, Command, Prepared, Task
from .running import judge, judge_one, proofread, unjudged

__all__ = ["Case", "Command", "Prepared", "Task", "judge", "judge_one", "proofread", "unjudged"]
