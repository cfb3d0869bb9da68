"""Reads what a user names: a path, bytes, a stream, or a pyOpenSSL or cryptography object.

A stream or an iterator can be used up. One that has been must never pass for an empty one.
"""

import contextlib
import errno
import os
import re
import stat
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sized
from functools import partial
from hashlib import sha256
from itertools import chain
from types import GeneratorType
from typing import NamedTuple, TypeGuard

from ..jobs import Path, Stream
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import descriptors, paths, secrets
from ..support.interruptions import ignoring, unless_alarm, unless_from_a_signal
from . import armor

_APPLE_DOUBLE = b"\0\5\x16\7"  # the magic number in RFC 1740

CHUNK = 1 << 18

# These streams, listed by id(), have given us data before.
_streams_read: weakref.WeakValueDictionary[int, Stream] = weakref.WeakValueDictionary()

_WRITER_WAIT_SECONDS = 2.0
_OPEN_FLAGS = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
_DESCRIPTOR_PATHS = ("/dev/stdin", "/dev/fd/", "/proc/self/", "/proc/thread-self/")
# These show that the job names the wrong thing. Any other error is the machine's, and may pass.
_ERRORS_OF_THE_JOB = frozenset(
    {errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP, errno.ENODEV, errno.ENXIO, errno.EBUSY}
)
_ENCODED_OBJECT = r"(?s).*-----BEGIN .*|\s*MI[A-Za-z0-9+/_=\s-]{100,}"


def chunks_of(stream: Stream) -> Iterator[bytes]:
    """Yields the data of a stream. Raises ValueError if the stream is used up, and in place of any error of its own."""
    chunk = _next_chunk(stream)
    if not chunk and (id(stream) in _streams_read or _position(stream)):
        raise ValueError("the stream has already been read to its end; rewind it, or open it again")
    if chunk:
        with contextlib.suppress(TypeError):  # Not every stream allows a weak reference.
            _streams_read[id(stream)] = stream
    while chunk:
        yield chunk
        chunk = _next_chunk(stream)


def _next_chunk(stream: Stream) -> bytes:
    try:
        while (chunk := stream.read(CHUNK)) is None and hasattr(stream, "fileno"):  # It is non-blocking.
            descriptors.ready([stream.fileno()])
    except unless_from_a_signal(Exception) as error:
        message = getattr(error, "strerror", None) or str(error)
        if not message:
            message = type(error).__name__
        raise ValueError(message) from None
    if not isinstance(chunk, bytes | bytearray):
        raise ValueError("the stream is not a blocking binary one")
    return chunk


def _position(stream: object) -> int:
    """Returns how far a stream has been read, or 0 if that is unknown."""
    try:
        return int(stream.tell()) if hasattr(stream, "tell") else 0
    except unless_from_a_signal(Exception):  # Most streams that cannot seek raise an error from tell() too.
        return 0


def drain[T](iterator: Iterable[T]) -> list[T]:
    """Returns all the items of an iterator. Raises ValidationError if it fails, or may have been used up.

    Only a generator, or something with a length, can show that it is empty and not used up.
    """
    is_fresh = (isinstance(iterator, GeneratorType) and iterator.gi_frame is not None) or _has_length_zero(iterator)
    try:
        items = list(iter(iterator))
    except unless_from_a_signal(Exception) as error:
        raise ValidationError(Rule.JOB_SYNTAX, f"an iterator failed: {type(error).__name__}: {error}") from None
    if not items and not is_fresh:
        raise ValidationError(Rule.JOB_SYNTAX, "an iterator gave nothing, and may have been used up; pass a list")
    return items


def _has_length_zero(iterator: object) -> bool:
    try:
        return isinstance(iterator, Sized) and len(iterator) == 0
    except unless_from_a_signal(Exception):  # A wrapper, such as a progress bar, may have a length only at times.
        return False


class Scope(NamedTuple):
    """A scope fixes what the paths of a batch mean, in whichever process they are opened."""

    base: str = ""  # Relative paths start here if the process is remote.
    reserved: tuple[tuple[int, int], ...] = ()  # Each is the device and inode of a pipe that brings the jobs.
    remote: bool = False  # A remote process lacks the caller's standard input and other descriptors.


HERE = Scope()


class Labelled(NamedTuple):
    """Holds data that has been read already, such as standard input, with the name that records give it."""

    label: str | None
    data: bytes
    problem: Violation | None = None  # This says why the data could not be read.


def working_directory() -> str:
    try:
        return os.getcwd()
    except unless_alarm(OSError):  # The directory has been removed, so only absolute paths work anyway.
        return ""


def is_path(source: object) -> TypeGuard[Path]:
    return isinstance(source, str) or hasattr(source, "__fspath__")


def is_source(value: object) -> bool:
    """Returns whether it is of a kind that `read` takes."""
    is_foreign = hasattr(value, "public_bytes") or hasattr(value, "to_cryptography")
    return (
        isinstance(value, bytes | bytearray | memoryview | Labelled) or is_path(value) or is_stream(value) or is_foreign
    )


def is_stream(source: object) -> TypeGuard[Stream]:
    return hasattr(source, "read") and not is_path(source)


def names_a_descriptor(path: str) -> bool:
    """Returns whether a path, such as /dev/stdin, would name another file in another process."""
    return path.startswith(_DESCRIPTOR_PATHS)


def is_stdin(path: str | None) -> bool:
    return path in ("/dev/stdin", "/dev/fd/0", "/proc/self/fd/0")


def name_of(path: str) -> str | None:
    """Returns the name under which the file at a path is signed. A descriptor has none, as with <(command)."""
    if names_a_descriptor(path) and re.fullmatch(r"/dev/stdin|.*/fd/\d+", path):
        return None
    return path.rpartition("/")[2]


def is_read_once(path: str) -> bool:
    """Returns whether what was just read from this path may not be there to be read again."""
    return names_a_descriptor(path) or (paths.exists(path) and not paths.isfile(path))


def label_of(source: object) -> str | None:
    """Returns the path or other name by which records call a source, or None if it has none."""
    if isinstance(source, Labelled):
        return source.label
    if not is_path(source):
        return None
    path = os.fsdecode(source)
    return secrets.HIDDEN if secrets.may_be_secret(path) else path


def listed(value: object) -> list[object]:
    """Returns a list of inputs, even for a single one. Raises ValidationError for an iterator that may be used up."""
    if value is None:
        return []
    if isinstance(value, (list, tuple)):
        return list(value)
    # These can be iterated too, but not for the inputs meant. A mapping is left whole, to be rejected later.
    if isinstance(value, str | bytes | bytearray | memoryview | Mapping):
        return [value]
    if hasattr(value, "read") or hasattr(value, "public_bytes") or not isinstance(value, Iterable):
        return [value]
    return drain(value)


def unreadable(problem: str, lasting: bool = True) -> ValidationError:
    return ValidationError.of(Violation(Rule.INPUT_UNREADABLE, problem, lasting=lasting))


def unreadable_error(error: Exception, source: object) -> ValidationError:
    if isinstance(error, OSError) and isinstance(error.filename, str) and secrets.may_be_secret(error.filename):
        error.filename = None  # The error stays in the chain of exceptions.
        return unreadable(f"cannot be read: {secrets.NOT_A_PATH}")
    if isinstance(source, str) and re.fullmatch(_ENCODED_OBJECT, source):
        advice = "a str is taken for a path, but this is the object itself: pass it as bytes, with .encode()"
        return unreadable(f"cannot be read: {advice}, or in a job list as object_base64")
    lasting = not isinstance(error, OSError) or error.errno in _ERRORS_OF_THE_JOB
    return unreadable(f"cannot be read: {getattr(error, 'strerror', None) or error}", lasting)


def _locate(path: str, scope: Scope) -> str:
    if scope.remote and names_a_descriptor(path):
        raise OSError(errno.ENXIO, "it would name another file on a worker")
    return os.path.join(scope.base, path) if scope.base and path else path


def _check_file_type(descriptor: int, path: str, scope: Scope) -> int | None:
    """Returns the size of a file, or None for a pipe. Raises OSError for a device, which could hang us."""
    status = os.fstat(descriptor)
    if stat.S_ISREG(status.st_mode) or path == os.devnull:
        return status.st_size
    if not (stat.S_ISFIFO(status.st_mode) or stat.S_ISSOCK(status.st_mode)):
        raise OSError(errno.ENODEV, "it is a directory" if stat.S_ISDIR(status.st_mode) else "it is a device")
    if (status.st_dev, status.st_ino) in scope.reserved:
        raise OSError(errno.EBUSY, "it is the pipe that brings the jobs")
    return None


def open_path(path: str, scope: Scope) -> tuple[int, int | None]:
    """Opens a file or a pipe, and returns its descriptor and its size, which is None for a pipe."""
    located = _locate(path, scope)
    # Node.js gives a socket as standard input, and that cannot be opened again.
    is_socket = is_stdin(path) and stat.S_ISSOCK(os.fstat(0).st_mode)
    descriptor = os.dup(0) if is_socket else os.open(located, _OPEN_FLAGS)
    try:
        return descriptor, _check_file_type(descriptor, path, scope)
    except BaseException:
        os.close(descriptor)
        raise


def chunks_from(descriptor: int, size: int | None) -> Iterator[bytes]:
    """Yields the data of what `open_path` gave. A FIFO's writer must come soon, but may then take any time."""
    read = partial(descriptors.read, descriptor, min(CHUNK, max(size or CHUNK, 4096)))  # A large buffer is costly.
    if size is None and not descriptors.ready([descriptor], _WRITER_WAIT_SECONDS):
        first = read()
        if not first:
            raise OSError(errno.ENXIO, "it is a FIFO that nothing writes to")
        yield first
    yield from iter(read, b"")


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
        data = os.read(descriptor, size + 1) if size else b""
        if data and len(data) == size:
            return data
        # It is a pipe, or a file that did not have the size that it stated.
        return _join_chunks(chain([data], chunks_from(descriptor, size)), limit)
    finally:
        os.close(descriptor)


def read(source: object, limit: int, scope: Scope = HERE) -> bytes:
    """Returns the bytes of any source. Raises ValidationError if it is unreadable or larger than `limit`."""
    try:
        if is_path(source):
            return _read_path(os.fsdecode(source), limit, scope)
        if is_stream(source):
            return _join_chunks(chunks_of(source), limit)
    except unless_alarm(OSError, ValueError) as error:
        raise unreadable_error(error, source) from None
    if isinstance(source, Labelled):
        if source.problem:
            raise ValidationError.of(source.problem)
        source = source.data
    if hasattr(source, "to_cryptography"):
        source = source.to_cryptography()
    if hasattr(source, "public_bytes"):  # Only DER crosses between the two OpenSSLs, never a pointer.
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
    """Returns the DER of the one object in `data`, which may be DER, PEM or base64."""
    der = data if data.startswith(b"0\x82") else armor.single(data)
    if len(der) > limit:
        raise _too_big_error(limit)
    return der


def read_encoded(source: object, limit: int, scope: Scope = HERE) -> bytes:
    """Is `read` for an object whose DER has this limit. In base64 it takes more room."""
    try:
        return read(source, 2 * limit, scope)
    except ValidationError as error:
        raise (_too_big_error(limit) if error.violation.rule is Rule.DER_LIMIT else error) from None


class ObjectReader:
    """Serves jobs that were all taken before the first is read. So one read will do for a run of jobs on one object."""

    def __init__(self, limit: int, scope: Scope) -> None:
        self._limit, self._scope = limit, scope
        self._last: tuple[object, tuple[bytes, bytes]] | None = None

    def read(self, source: object) -> tuple[bytes, bytes]:
        """Is `read_encoded`, and also returns the SHA-256 of the data."""
        last = self._last
        if last and type(source) is type(last[0]) and source == last[0] and _can_be_read_again(source):
            return last[1]
        data = read_encoded(source, self._limit, self._scope)
        self._last = source, (data, sha256(data).digest())
        return self._last[1]

    def forget(self) -> None:
        self._last = None


def _can_be_read_again(source: object) -> bool:
    return not is_read_once(os.fsdecode(source)) if is_path(source) else isinstance(source, bytes)


def read_der(source: object, limit: int) -> bytes:
    return as_der(read_encoded(source, limit), limit)


def walk(path: str) -> Iterator[str]:
    """Yields the path itself, or all that lies below a directory, in name order. Dot folders are left out.

    What is not a readable file is yielded all the same, so that it gets a record of its own. That holds for a link to a
    folder too, unless it leads into a dot folder beside it, which is how Kubernetes mounts a ConfigMap or a Secret.
    """
    try:
        with os.scandir(path) as entries:
            is_folder = {
                entry.name: entry.is_dir(follow_symlinks=False) or (entry.is_symlink() and _is_mounted(entry, path))
                for entry in entries
            }
    except unless_alarm(OSError, ValueError):
        yield path
        return
    folder = os.path.join(path, "")
    for name in sorted(is_folder):
        if not is_folder[name]:
            yield folder + name
        elif not name.startswith("."):
            yield from walk(folder + name)


def is_mac_litter(path: str) -> bool:
    """Returns whether it is a hidden file that macOS adds to a folder. One that is only named like `._NAME` is not."""
    name = path.rpartition("/")[2]
    if not name.startswith(("._", ".DS_Store")) or not paths.isfile(path):
        return False
    with ignoring(OSError), open(path, "rb") as file:
        return name == ".DS_Store" or (name.startswith("._") and file.read(4) == _APPLE_DOUBLE)
    return False


def litter_notice(count: int, folder: str) -> str:
    return f"passed over {count:,} hidden {'file' if count == 1 else 'files'} that macOS added to {folder}"


def _is_mounted(link: os.DirEntry[str], folder: str) -> bool:
    dot_folders = os.path.join(paths.realpath(folder), ".")
    return paths.isdir(link) and paths.realpath(link).startswith(dot_folders)
