"""Streams the files that an object signs into their digests. A file is never normalised unless the job asks for it."""

import os
import re
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import chain

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import paths
from ..support.interruptions import unless_alarm
from . import canon, sources
from .sources import CHUNK, HERE, Scope, chunks_of

_HINT_BYTES = 16_000_000  # A larger file is not read again just to add a hint to an error message.


def _crlf(chunks: Iterable[bytes]) -> Iterator[bytes]:
    return (chunk.replace(b"\n", b"\r\n") for chunk in canon.with_lf(chunks))


# These undo what a transfer may have done to a text file. Each key is the name of the conversion in a hint.
_LINE_ENDS: dict[str, canon.Transform] = {"": iter, "LF line ends": canon.with_lf, "CR LF line ends": _crlf}
_BOMS: dict[str, canon.Transform] = {
    "": iter,
    "no byte-order mark": canon.without_boms,
    "a byte-order mark": lambda chunks: chain([canon.BOM], canon.without_boms(chunks)),
}


def _hash(chunks: Iterable[bytes]) -> bytes:
    state = sha256()
    for chunk in chunks:
        state.update(chunk)
    return state.digest()


def _hash_endings(text: bytes) -> Iterator[tuple[str, bytes]]:
    """Editors add a last line end, and forms on the web drop it. Yields the name and the digest of each possibility."""
    own = b"\r\n" if text.endswith(b"\r\n") else b"\n" if text.endswith(b"\n") else b""
    start = sha256(text[: len(text) - len(own)])
    more, fewer = "one more line end at its end", "one line end fewer at its end"
    for name, ending in ("", own), (fewer, b""), (more, own + b"\n"), (more, own + b"\r\n"):
        state = start.copy()
        state.update(ending)
        yield name, state.digest()


class SignedFile:
    """Holds one signed file. Each digest is computed once, so many jobs can share the file."""

    def __init__(self, source: object, name: str | None = None, label: str | None = None, scope: Scope = HERE) -> None:
        self.name = name
        # Releases up to 0.3.0 signed what came through a descriptor under a name such as "63" or "stdin".
        self.descriptor_name: str | None = None
        self.label = label or sources.label_of(source) or name or "(data)"
        self._source = source  # This becomes None once the file cannot be read again.
        self.path = source if isinstance(source, str) else None
        self._scope = scope
        self._size = 0
        self._digests: dict[str, bytes] = {}
        self._read_error: Violation | None = None
        self._variants: dict[bytes, str] | None = None

    @classmethod
    def of_digest(cls, digest: object, name: str | None = None) -> SignedFile:
        """Stands in for a file of which only the SHA-256 is known, as hex digits or as bytes."""
        if isinstance(digest, str):
            bare = re.sub(r"(?i)^(sha-?256[:=]|0x)|[:\s]", "", digest.strip())
            digest = bytes.fromhex(bare) if re.fullmatch("[0-9a-fA-F]{64}", bare) else None
        if not isinstance(digest, bytes) or len(digest) != 32:
            raise ValidationError(Rule.JOB_SYNTAX, "a digest is a SHA-256: 64 hex digits, or 32 bytes")
        file = cls(None, name, label=name or f"sha256:{digest.hex()}")
        file._digests = dict.fromkeys(canon.FORMS, digest)  # Whoever made the digest chose the canonical form.
        return file

    def digest(self, form: str = "raw") -> bytes:
        """Returns the SHA-256 of the file in a canonical form. Raises ValidationError if the file cannot be read."""
        if form not in self._digests and not self._read_error:
            try:
                self._read(form)
            except unless_alarm(OSError, ValueError) as error:
                self.mark_unreadable(sources.unreadable_error(error, None))
        if form not in self._digests and self._read_error:
            raise ValidationError.of(self._read_error)
        return self._digests[form]

    def mark_unreadable(self, error: ValidationError) -> None:
        self._read_error = error.violation
        self._source = None

    def hash_now(self, form: str = "raw") -> None:
        """Reads the file now, so that it can be sent to another process. An error is stored for `digest` to raise."""
        with suppress(ValidationError):
            self.digest(form)

    @property
    def is_local(self) -> bool:
        """Returns whether only this process can read the file."""
        if isinstance(self._source, str):
            return sources.names_a_descriptor(self._source)
        return sources.is_stream(self._source)

    @property
    def bytes_held(self) -> int:
        return len(self._source) if isinstance(self._source, bytes) else 0

    def _read(self, form: str) -> None:
        """Computes and stores the digest in one canonical form. Raises OSError or ValueError."""
        source = self._source
        if source is None:
            raise ValueError("a large stream can be read only once, in one canonical form")
        if isinstance(source, bytes):
            self._size = len(source)
            self._digests[form] = _hash(canon.FORMS[form](self._slices(source)))
        elif sources.is_stream(source):
            self._read_once(chunks_of(source), form)
        else:
            self._read_path(str(source), form)

    def _read_path(self, path: str, form: str) -> None:
        descriptor, size = sources.open_path(path, self._scope)
        try:
            chunks = sources.chunks_from(descriptor, size)
            if size is None or self.is_local:
                self._read_once(chunks, form)
                if size is None and not self._size:
                    self._digests.clear()
                    raise ValueError("it is a pipe that gave nothing, and may have been read already")
            else:
                self._size = size
                self._digests[form] = _hash(canon.FORMS[form](chunks))
        finally:
            os.close(descriptor)

    @staticmethod
    def _slices(data: bytes) -> Iterator[bytes]:
        return (data[at : at + CHUNK] for at in range(0, len(data), CHUNK))

    def _read_once(self, chunks: Iterable[bytes], form: str) -> None:
        """Hashes data that cannot be read again, both raw and in `form`. Small data is kept for other forms."""
        raw = sha256()
        content = bytearray()

        def recorded() -> Iterator[bytes]:
            for chunk in chunks:
                if form != "raw":
                    raw.update(chunk)
                self._size += len(chunk)
                if self._size <= _HINT_BYTES:
                    content.extend(chunk)
                yield chunk

        self._digests[form] = _hash(canon.FORMS[form](recorded()))
        self._digests.setdefault("raw", raw.digest())
        self._source = bytes(content) if self._size <= _HINT_BYTES else None

    def form_matching(self, digest: bytes) -> str | None:
        """Returns the canonical form, if any, in which the file has this digest."""
        can_read_again = self._source is not None and self._size <= _HINT_BYTES
        forms = canon.FORMS if can_read_again else self._digests.copy()  # Threads may share this file.
        with suppress(ValidationError):
            for form in forms:
                if self.digest(form) == digest:
                    return form
        return None

    def explain_mismatch(self, signed: Container[bytes]) -> str:
        """Returns a hint for the error message if only line ends or a byte-order mark differ from what was signed."""
        if self._variants is None:
            self._variants = self._hash_variants()
        for digest, change in self._variants.items():
            if digest in signed:
                return f"; it would match with {change}, so it was probably converted on the way"
        return ""

    def _hash_variants(self) -> dict[bytes, str]:
        """Maps the digest of each conversion that changes the file to the name of that conversion."""
        if self._source is None:
            return {}
        try:
            data = sources.read(self._source, _HINT_BYTES, self._scope)
        except ValidationError:
            return {}
        if b"\0" in data:  # The file is not text.
            return {}
        variants: dict[bytes, str] = {}
        for line_ends, convert_line_ends in _LINE_ENDS.items():
            for bom, convert_bom in _BOMS.items():
                converted = b"".join(convert_line_ends(convert_bom(self._slices(data))))
                for ending, digest in _hash_endings(converted):
                    variants.setdefault(digest, " and ".join(filter(None, (line_ends, bom, ending))))
        return {digest: change for digest, change in variants.items() if change}


def _signed_file(source: object, name: str | None, scope: Scope, label: str | None = None) -> SignedFile:
    if isinstance(source, SignedFile):
        return source
    if isinstance(source, bytearray | memoryview):
        source = bytes(source)
    elif sources.is_path(source):
        source = os.fsdecode(source)
    elif not isinstance(source, bytes) and not sources.is_stream(source):
        raise ValidationError(Rule.JOB_SYNTAX, f"a file is a path, bytes or a stream, not {type(source).__name__}")
    return SignedFile(source, name, label, scope)


def _by_name(files: object) -> list[tuple[str, object]]:
    if not hasattr(files, "items") or not all(isinstance(name, str) for name, _ in files.items()):
        raise ValidationError(Rule.JOB_SYNTAX, "the names of files must be strings, in a mapping from names to data")
    return list(files.items())


def named(files: object, scope: Scope = HERE) -> list[SignedFile]:
    """Returns the signed files for a mapping from names to data."""
    return [_signed_file(source, name, scope) for name, source in _by_name(files)]


def named_digests(digests: object) -> list[SignedFile]:
    """Returns the signed files for a mapping from names to digests."""
    return [SignedFile.of_digest(digest, name) for name, digest in _by_name(digests)]


def gather(files: object, nameless: object, digests: object, scope: Scope = HERE) -> list[SignedFile]:
    """Returns the signed files of a job.

    `files` is a mapping from names to data, or else paths or open files, which are named by the last part of the path.
    """
    if hasattr(files, "items"):
        gathered = named(files, scope)
    else:
        gathered = []
        for file in sources.listed(files):
            path = getattr(file, "name", None) if sources.is_stream(file) else file
            label = sources.label_of(path)
            if label is None:
                raise ValidationError(Rule.JOB_SYNTAX, "data needs a name: give files={name: data}, or use nameless")
            signed = _signed_file(file, sources.name_of(label), scope, label)
            if signed.name is None:
                signed.descriptor_name = label.rpartition("/")[2]
            gathered.append(signed)
    for source in sources.listed(nameless):
        gathered.append(_signed_file(source, None, scope))
    gathered += map(SignedFile.of_digest, sources.listed(digests))
    return gathered


def in_folder(folder: str, name: str, scope: Scope) -> SignedFile:
    """Returns the file for an untrusted name. Nothing is opened but a regular file inside the folder."""
    file = SignedFile(os.path.join(folder, name), name, scope=scope)
    try:
        top = paths.realpath(os.path.join(scope.base, folder))
        real = paths.realpath(os.path.join(top, name))
    except unless_alarm(OSError, ValueError) as error:
        file.mark_unreadable(sources.unreadable_error(error, None))
        return file
    if real == top or os.path.commonpath([top, real]) != top:
        file.mark_unreadable(sources.unreadable(f"leads outside {folder}"))
    elif paths.exists(real) and not paths.isfile(real):
        file.mark_unreadable(sources.unreadable("is not a regular file"))
    return file
