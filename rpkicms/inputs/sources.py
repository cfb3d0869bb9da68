"""Reads what a user names: a path, bytes, a stream, or a pyOpenSSL or cryptography object."""

from __future__ import annotations

import errno
import os
import select
import stat
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from . import armor

if TYPE_CHECKING:
    from cryptography import x509
    from OpenSSL import crypto

    Foreign: TypeAlias = (
        crypto.X509 | x509.Certificate | x509.CertificateRevocationList | x509.CertificateSigningRequest
    )


class Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = Path | bytes | bytearray | memoryview | Stream
Source: TypeAlias = "Data | Foreign"

CHUNK = 1 << 18
_WRITER_WAIT_MS = 2000
_OPEN_FLAGS = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY


class Located(os.PathLike[str]):
    """A path that keeps its meaning in another working directory, and its spelling in records."""

    def __init__(self, base: str, path: Path) -> None:
        self.label = os.fsdecode(path)
        self._full = self.label and os.path.join(base, self.label)

    def __fspath__(self) -> str:
        return self._full


class Named(NamedTuple):
    """Data that has a name in records, such as standard input."""

    label: str
    data: bytes
    problem: Fault | None = None  # why it could not be read


def working_directory() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been removed, so only absolute paths work anyway
        return None


def located(base: str | None, source: Any) -> Any:
    if not base and isinstance(source, str):
        return source
    if isinstance(source, Located) or not is_path(source):
        return source
    return Located(base, source) if base else os.fsdecode(source)


def is_path(source: object) -> bool:
    return isinstance(source, str) or hasattr(source, "__fspath__")


def label_of(source: Any) -> str | None:
    if isinstance(source, str):
        return source
    if isinstance(source, Located | Named):
        return source.label
    return os.fsdecode(source) if is_path(source) else None


def listed(sources: Any) -> list[Any]:
    """Several inputs, also when the caller gave just one."""
    if sources is None or type(sources) in (list, tuple):
        return list(sources or ())
    # These can be iterated too, but not for the inputs meant. A mapping is left whole, to be refused.
    one = isinstance(sources, str | bytes | bytearray | memoryview | Mapping)
    one = one or hasattr(sources, "read") or hasattr(sources, "public_bytes")
    return list(sources) if isinstance(sources, Iterable) and not one else [sources]


def unreadable(error: Exception) -> Refusal:
    return Refusal(Rule.INPUT_UNREADABLE, f"cannot be read: {getattr(error, 'strerror', None) or error}")


def open_path(path: Any) -> tuple[int, int | None]:
    """A descriptor, and the size if it is a regular file. Neither a device nor an idle FIFO can hang us."""
    descriptor = os.open(path, _OPEN_FLAGS)
    try:
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode):
            return descriptor, status.st_size
        if stat.S_ISDIR(status.st_mode):
            raise OSError(errno.EISDIR, "it is a directory")
        if not stat.S_ISFIFO(status.st_mode) and not os.path.samestat(status, os.stat(os.devnull)):
            raise OSError(errno.ENODEV, "it is a device")
        waiting = select.poll()
        waiting.register(descriptor, select.POLLIN)
        # A descriptor that the shell opened, as for <(command), is known to have a writer.
        if not os.fsdecode(path).startswith(("/dev/", "/proc/")) and not waiting.poll(_WRITER_WAIT_MS):
            raise OSError(errno.ENXIO, "it is a FIFO that nothing writes to")
        os.set_blocking(descriptor, True)
        return descriptor, None
    except BaseException:
        os.close(descriptor)
        raise


def chunks_of(stream: Stream) -> Iterator[bytes]:
    while (chunk := stream.read(CHUNK)) != b"":
        if not isinstance(chunk, bytes | bytearray):
            raise ValueError("the stream is not a blocking binary one")
        yield chunk


def _too_big(limit: int) -> Refusal:
    return Refusal(Rule.DER_LIMIT, f"the file is larger than the limit of {limit:,} bytes")


def _gather(chunks: Iterable[bytes], limit: int) -> bytes:
    data = bytearray()
    for chunk in chunks:
        data += chunk
        if len(data) > limit:
            raise _too_big(limit)
    return bytes(data)


def read_descriptor(descriptor: int, size: int | None, limit: int) -> bytes:
    """Closes the descriptor."""
    try:
        if size is not None and size > limit:
            raise _too_big(limit)
        data = os.read(descriptor, size + 1) if size else b""
        if size and len(data) == size:
            return data
        return data + _gather(iter(lambda: os.read(descriptor, CHUNK), b""), limit - len(data))
    finally:
        os.close(descriptor)


def read(source: Any, limit: int) -> bytes:
    try:
        if is_path(source):
            return read_descriptor(*open_path(source), limit)
        if hasattr(source, "read"):
            return _gather(chunks_of(source), limit)
    except (OSError, ValueError) as error:
        raise unreadable(error) from None
    if isinstance(source, Named):
        if source.problem:
            raise Refusal.of(source.problem)
        source = source.data
    if hasattr(source, "to_cryptography"):
        source = source.to_cryptography()
    if hasattr(source, "public_bytes"):  # DER crosses between the two OpenSSLs, never a pointer
        from cryptography.hazmat.primitives.serialization import Encoding

        source = source.public_bytes(Encoding.DER)
    if not isinstance(source, bytes | bytearray | memoryview):
        raise Refusal(Rule.JOB_SYNTAX, f"expected a path, bytes or a binary stream, not {type(source).__name__}")
    if len(source) > limit:
        raise _too_big(limit)
    return bytes(source)


def read_der(source: Any, limit: int) -> bytes:
    data = read(source, 2 * limit)  # room for base64
    der = data if data[:2] == b"0\x82" else armor.single(data)
    if len(der) > limit:
        raise _too_big(limit)
    return der


def walk(path: str) -> Iterator[str]:
    """The path itself, or all that lies below a directory, in name order. Dot folders are left out.

    What is not a readable file is given all the same, so that it earns a record of its own.
    """
    try:
        with os.scandir(path) as entries:
            listing = sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)
    except (OSError, ValueError):
        yield path
        return
    folder = os.path.join(path, "")
    for name, is_folder in listing:
        if not is_folder:
            yield folder + name
        elif not name.startswith("."):
            yield from walk(folder + name)
