"""Turns the errors of reading an input and of writing a file into SigningError."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import SigningError
from ..profile.file_types import FileType, file_type_of
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support.interruptions import unless_alarm
from ..support.options import option


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report an unusable input as a SigningError whose message begins with `what`."""
    try:
        yield
    except ValidationError as error:
        reason = Rule.SIGN_VALUE if error.violation.rule is Rule.JOB_SYNTAX else error.violation.rule
        raise SigningError(reason, f"{what}: {error.violation.message}") from None
    except ValueError as error:
        raise SigningError(Rule.SIGN_VALUE, f"{what}: {error}") from None


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Report an OSError as a SigningError that names the path."""
    try:
        yield
    except unless_alarm(OSError) as error:
        # An error with two file names comes from the step that puts a new file in place.
        if isinstance(error, FileExistsError) and error.filename2:
            raise exists(path) from None
        raise SigningError(Rule.SIGN_WRITE, f"{path} cannot be written: {error.strerror}") from None


def expect_file_type(der: bytes, *wanted: FileType) -> bytes:
    """Return `der`, unless it is recognisably of another type. Call this within `reading`.

    A file of no known type passes, so that its parser can say how it is damaged.
    """
    file_type = file_type_of(der)
    if file_type is not None and file_type not in wanted:
        raise ValidationError(Rule.INPUT_FORMAT, f"the file is {file_type.value}, not {wanted[0].value}")
    return der


def exists(what: object) -> SigningError:
    """Build the error for a file that may be replaced only with --force."""
    return SigningError(Rule.SIGN_EXISTS, f"{what} already exists; {option('--force')} replaces it")
