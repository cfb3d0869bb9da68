"""Turns the ways in which an input can be unusable into SigningError."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import SigningError
from ..faults import Refusal


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        reason = "sign.value" if refusal.fault.reason.startswith("job.") else refusal.fault.reason
        raise SigningError(reason, f"{what}: {refusal.fault.message}") from None
    except ValueError as error:
        raise SigningError("sign.value", f"{what}: {error}") from None


@contextmanager
def writing(path: object) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise exists(path) from None
    except OSError as error:
        raise SigningError("sign.write", f"{path} cannot be written: {error.strerror}") from None


def exists(what: object) -> SigningError:
    return SigningError("sign.exists", f"{what} already exists; --force replaces it")
