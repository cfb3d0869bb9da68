"""The one list of stages that `verify`, `check` and `inspect` run, for one object or a group."""

from .running import self_check, validate, validate_one, without_verdict
from .validation import Command, PreparedJob, Task, Validation

__all__ = ["Command", "PreparedJob", "Task", "Validation", "self_check", "validate", "validate_one", "without_verdict"]
