"""The exceptions that callers see."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .rules.catalogue import Rule
    from .verdict import Verdict


class Error(Exception):
    """A refusal that names its cause: `reason` is a rule id and `message` a sentence."""

    def __init__(self, reason: Rule | str, message: str) -> None:
        super().__init__(str(reason), message)
        self.reason = str(reason)
        self.message = message

    def __str__(self) -> str:
        return f"{self.message} [{self.reason}]"


class Rejected(Error):
    """The object is not valid, or is not what the caller demanded. `verdict` has the details."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(str(verdict.reason), verdict.message)
        self.args = (verdict,)
        self.verdict = verdict


class ConfigurationError(Error):
    """The settings cannot be used, so no object was judged."""


class SigningError(Error):
    """Signing, or a CA operation, was refused."""


class InternalError(RuntimeError):
    """rpkicms or libcrypto failed. This says nothing about the object."""


class UsageError(Exception):
    """The command line is wrong. Only the command raises this."""


class OutputError(Exception):
    """The output cannot be written. Only the command raises this."""
