"""The one list of stages that `verify`, `check` and `inspect` run, for one object or a group."""

from ..objects.base import Command, Task
from .running import self_check, validate, validate_one, without_verdict
from .validation import PreparedJob, Validation

__all__ = ["Command", "PreparedJob", "Task", "Validation", "self_check", "validate", "validate_one", "without_verdict"]
