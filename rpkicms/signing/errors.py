"""Turns the ways in which an input can be unusable into SigningError."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import SigningError
from ..profile.file_types import FileType, file_type_of
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        reason = Rule.SIGN_VALUE if error.violation.rule is Rule.JOB_SYNTAX else error.violation.rule
        raise SigningError(reason, f"{what}: {error.violation.message}") from None
    except ValueError as error:
        raise SigningError(Rule.SIGN_VALUE, f"{what}: {error}") from None


@contextmanager
def writing(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, FileExistsError) and error.filename2:  # from the link that puts a new file in place
            raise exists(path) from None
        raise SigningError(Rule.SIGN_WRITE, f"{path} cannot be written: {error.strerror}") from None


def expect_file_type(der: bytes, *wanted: FileType) -> bytes:
    """For use within `reading`. Damage is left for the reader to name."""
    if (file_type := file_type_of(der)) not in (None, *wanted):
        raise ValidationError(Rule.INPUT_FORMAT, f"the file is {file_type and file_type.value}, not {wanted[0].value}")
    return der


def exists(what: object) -> SigningError:
    return SigningError(Rule.SIGN_EXISTS, f"{what} already exists; --force replaces it")
