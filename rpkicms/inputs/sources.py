"""Reads what a user names: a path, bytes, a stream, or a pyOpenSSL or cryptography object.

A stream or an iterator can be used up. One that has been must never pass for an empty one.
"""

from __future__ import annotations

import contextlib
import errno
import os
import re
import select
import stat
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sized
from functools import partial
from itertools import chain
from types import GeneratorType
from typing import NamedTuple, TypeGuard, TypeVar

from ..jobs import Path, Stream
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from . import armor

T = TypeVar("T")

CHUNK = 1 << 18

_streams_read: weakref.WeakValueDictionary[int, Stream] = weakref.WeakValueDictionary()  # that have given us data


def chunks_of(stream: Stream) -> Iterator[bytes]:
    """Raises ValueError, whatever the stream raises."""
    chunk = _next_chunk(stream)
    if not chunk and (id(stream) in _streams_read or _position(stream)):
        raise ValueError("the stream has already been read to its end; rewind it, or open it again")
    if chunk:
        with contextlib.suppress(TypeError):
            _streams_read[id(stream)] = stream
    while chunk:
        yield chunk
        chunk = _next_chunk(stream)


def _next_chunk(stream: Stream) -> bytes:
    try:
        chunk = stream.read(CHUNK)
    except Exception as error:
        raise ValueError(getattr(error, "strerror", None) or str(error) or type(error).__name__) from None
    if not isinstance(chunk, bytes | bytearray):
        raise ValueError("the stream is not a blocking binary one")
    return chunk


def _position(stream: object) -> int:
    with contextlib.suppress(Exception):  # most that cannot seek cannot tell either
        return int(stream.tell()) if hasattr(stream, "tell") else 0
    return 0


def drain(iterator: Iterable[T]) -> list[T]:
    """All that it gives. Only a generator, or something with a length, can show that it is empty and not used up."""
    is_fresh = isinstance(iterator, GeneratorType) and iterator.gi_frame is not None
    with contextlib.suppress(Exception):  # a wrapper, such as a progress bar, may have a length only at times
        is_fresh = is_fresh or (isinstance(iterator, Sized) and len(iterator) == 0)
    try:
        items = list(iter(iterator))
    except Exception as error:
        raise ValidationError(Rule.JOB_SYNTAX, f"an iterator failed: {type(error).__name__}: {error}") from None
    if not items and not is_fresh:
        raise ValidationError(Rule.JOB_SYNTAX, "an iterator gave nothing, and may have been used up; pass a list")
    return items


_WRITER_WAIT_MS = 2000
_OPEN_FLAGS = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
_DESCRIPTOR_PATHS = ("/dev/stdin", "/dev/fd/", "/proc/self/", "/proc/thread-self/")
_ENCODED_OBJECT = r"(?s).*-----BEGIN .*|\s*MI[A-Za-z0-9+/_=\s-]{100,}"


class Scope(NamedTuple):
    """What the paths of a batch mean, in whichever process they are opened."""

    base: str = ""  # where relative ones start, if it is remote
    reserved: tuple[tuple[int, int], ...] = ()  # the device and inode of a pipe that brings the jobs themselves
    remote: bool = False  # whether the process lacks the caller's standard input and other descriptors


HERE = Scope()


class Labelled(NamedTuple):
    """Data that has a name in records, such as standard input."""

    label: str | None
    data: bytes
    problem: Violation | None = None  # why it could not be read


def working_directory() -> str:
    try:
        return os.getcwd()
    except OSError:  # it has been removed, so only absolute paths work anyway
        return ""


def is_path(source: object) -> TypeGuard[Path]:
    return isinstance(source, str) or hasattr(source, "__fspath__")


def is_stream(source: object) -> TypeGuard[Stream]:
    return hasattr(source, "read") and not is_path(source)


def names_a_descriptor(path: str) -> bool:
    return path.startswith(_DESCRIPTOR_PATHS)


def is_fleeting(path: str) -> bool:
    """Whether what was just read from this path may not be there to be read again."""
    return names_a_descriptor(path) or (os.path.exists(path) and not os.path.isfile(path))


def label_of(source: object) -> str | None:
    if isinstance(source, Labelled):
        return source.label
    return os.fsdecode(source) if is_path(source) else None


def listed(value: object) -> list[object]:
    """Several inputs, also if the caller gave just one. Raises ValidationError for an iterator that may be used up."""
    if value is None or isinstance(value, (list, tuple)):
        return list(value or ())
    # These can be iterated too, but not for the inputs meant. A mapping is left whole, to be refused.
    is_single = isinstance(value, str | bytes | bytearray | memoryview | Mapping)
    if is_single or hasattr(value, "read") or hasattr(value, "public_bytes") or not isinstance(value, Iterable):
        return [value]
    return drain(value)


def unreadable_error(error: Exception, source: object) -> ValidationError:
    if isinstance(source, str) and re.fullmatch(_ENCODED_OBJECT, source):
        advice = "a str is taken for a path, but this is the object itself: pass it as bytes, with .encode()"
        return ValidationError(Rule.INPUT_UNREADABLE, f"cannot be read: {advice}, or in a job list as object_base64")
    return ValidationError(Rule.INPUT_UNREADABLE, f"cannot be read: {getattr(error, 'strerror', None) or error}")


def _locate(path: str, scope: Scope) -> str:
    if scope.remote and names_a_descriptor(path):
        raise OSError(errno.ENXIO, "it would name another file on a worker")
    return os.path.join(scope.base, path) if scope.base and path else path


def _check_file_type(descriptor: int, path: str, scope: Scope) -> int | None:
    """The size, unless it is a pipe. Neither a device nor an idle FIFO can hang us."""
    status = os.fstat(descriptor)
    if stat.S_ISREG(status.st_mode) or path == os.devnull:
        return status.st_size
    if not stat.S_ISFIFO(status.st_mode):
        raise OSError(errno.ENODEV, "it is a directory" if stat.S_ISDIR(status.st_mode) else "it is a device")
    if (status.st_dev, status.st_ino) in scope.reserved:
        raise OSError(errno.EBUSY, "it is the pipe that brings the jobs")
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    # A descriptor that the shell opened, as for <(command), is known to have a writer.
    if not path.startswith(("/dev/", "/proc/")) and not poller.poll(_WRITER_WAIT_MS):
        raise OSError(errno.ENXIO, "it is a FIFO that nothing writes to")
    os.set_blocking(descriptor, True)
    return None


def open_path(path: str, scope: Scope) -> tuple[int, int | None]:
    """Gives a descriptor, and the size unless it is a pipe."""
    descriptor = os.open(_locate(path, scope), _OPEN_FLAGS)
    try:
        return descriptor, _check_file_type(descriptor, path, scope)
    except BaseException:
        os.close(descriptor)
        raise


def _too_big_error(limit: int) -> ValidationError:
    return ValidationError(Rule.DER_LIMIT, f"the file is larger than the limit of {limit:,} bytes")


def _join_chunks(chunks: Iterable[bytes], limit: int) -> bytes:
    data = bytearray()
    for chunk in chunks:
        data += chunk
        if len(data) > limit:
            raise _too_big_error(limit)
    return bytes(data)


def _read_path(path: str, limit: int, scope: Scope) -> bytes:
    descriptor, size = open_path(path, scope)
    try:
        if size is not None and size > limit:
            raise _too_big_error(limit)
        data = os.read(descriptor, size + 1 if size else CHUNK)
        if len(data) == size:
            return data
        # It is a pipe, or a file that did not have the size that it stated.
        return _join_chunks(chain([data], iter(partial(os.read, descriptor, CHUNK), b"")), limit)
    finally:
        os.close(descriptor)


def read(source: object, limit: int, scope: Scope = HERE) -> bytes:
    try:
        if is_path(source):
            return _read_path(os.fsdecode(source), limit, scope)
        if is_stream(source):
            return _join_chunks(chunks_of(source), limit)
    except (OSError, ValueError) as error:
        raise unreadable_error(error, source) from None
    if isinstance(source, Labelled):
        if source.problem:
            raise ValidationError.of(source.problem)
        source = source.data
    if hasattr(source, "to_cryptography"):
        source = source.to_cryptography()
    if hasattr(source, "public_bytes"):  # DER crosses between the two OpenSSLs, never a pointer
        from cryptography.hazmat.primitives.serialization import Encoding

        source = source.public_bytes(Encoding.DER)
    if not isinstance(source, bytes | bytearray | memoryview):
        raise ValidationError(
            Rule.JOB_SYNTAX, f"expected a path, bytes or a binary stream, not {type(source).__name__}"
        )
    if len(source) > limit:
        raise _too_big_error(limit)
    return bytes(source)


def as_der(data: bytes, limit: int) -> bytes:
    der = data if data.startswith(b"0\x82") else armor.single(data)
    if len(der) > limit:
        raise _too_big_error(limit)
    return der


def read_der(source: object, limit: int) -> bytes:
    return as_der(read(source, 2 * limit), limit)  # room for base64


def walk(path: str) -> Iterator[str]:
    """The path itself, or all that lies below a directory, in name order. Dot folders are left out.

    What is not a readable file is given all the same, so that it earns a record of its own.
    """
    try:
        with os.scandir(path) as entries:
            is_folder = {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}
    except (OSError, ValueError):
        yield path
        return
    folder = os.path.join(path, "")
    for name in sorted(is_folder):
        if not is_folder[name]:
            yield folder + name
        elif not name.startswith("."):
            yield from walk(folder + name)
