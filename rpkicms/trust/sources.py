"""Reads the trust files that a user names. Only the caller's process does this."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from typing import NamedTuple

from ..errors import ConfigurationError
from ..inputs import sources
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import log


class TrustFile(NamedTuple):
    label: str
    data: bytes
    named: bool = True  # False for a file met in a directory, which may be something else


Bundle = tuple[TrustFile, ...]  # what one argument stands for: a file, or the files of a directory


class TrustFiles(NamedTuple):
    """Their contents, which is what travels to a worker."""

    tals: tuple[Bundle, ...] = ()
    anchors: tuple[Bundle, ...] = ()
    certificates: tuple[Bundle, ...] = ()
    crls: tuple[Bundle, ...] = ()

    def digest(self) -> bytes:
        outline = [[[(f.label, f.named, sha256(f.data).digest()) for f in one] for one in kind] for kind in self]
        return sha256(ascii(outline).encode()).digest()


class Generation(NamedTuple):
    """Names one reading of the trust files."""

    id: bytes
    began: int  # in nanoseconds: what was fetched since is not fetched again
    digest: bytes  # of the trust files
    refresh_id: bytes  # changes only when the user asks for a refresh
    problem: str  # why there is no trust at all, or ""

    @classmethod
    def new(cls, files: TrustFiles, refresh_id: bytes = b"", problem: str = "") -> "Generation":
        return cls(os.urandom(16), time.time_ns(), files.digest(), refresh_id, problem)


# The name that messages use, and either an absolute path that can be read again or the contents.
Source = tuple[str, str | bytes]


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Turns a ValidationError into a ConfigurationError that names the file."""
    try:
        yield
    except ValidationError as error:
        rule = error.violation.rule
        if rule.group in ("input", "job"):
            rule = Rule.CONFIG_TRUST
        raise ConfigurationError(rule, f"{label}: {error.violation.message}") from None


def listed_sources(given: object, what: str) -> list[Source]:
    """From an argument of Verifier. What has no path is read at once."""
    with blaming(f"each {what}"):
        arguments = sources.listed(given)
    listed: list[Source] = []
    for number, argument in enumerate(arguments, 1):
        label = sources.label_of(argument)
        if label is None:
            label = f"{what} {number}"
            with blaming(label):
                listed.append((label, sources.read(argument, limits.REPOSITORY_FILE_BYTES)))
        else:
            listed.append((label, os.path.abspath(label) if label else ""))
    return listed


class TrustSources:
    """What the user named."""

    def __init__(
        self, *, tals: list[Source], anchors: list[Source], certificates: list[Source], crls: list[Source]
    ) -> None:
        self._by_argument = {"tals": tals, "anchors": anchors, "certificates": certificates, "crls": crls}
        self._pipes: dict[str, bytes] = {}  # each can be read only once, so its contents stand for it

    def by_argument(self) -> dict[str, list[Source]]:
        """The arguments with which a copy can be made."""
        return {
            name: [(label, self._contents_of(source) or source) for label, source in listed]
            for name, listed in self._by_argument.items()
        }

    def _contents_of(self, source: str | bytes) -> bytes | None:
        return source if isinstance(source, bytes) else self._pipes.get(source)

    def read(self) -> TrustFiles:
        """Raises ConfigurationError."""
        bundles = {
            name: tuple(self._read_bundle(label, source, only_tals=name == "tals") for label, source in listed)
            for name, listed in self._by_argument.items()
        }
        return TrustFiles(**bundles)

    def _read_bundle(self, label: str, source: str | bytes, only_tals: bool) -> Bundle:
        if isinstance(source, bytes):
            return (TrustFile(label, source),)
        if source in self._pipes or not os.path.isdir(source):
            return (TrustFile(label, self._read_file(label, source)),)
        files = []
        for path in sources.walk(source):
            # A folder among them is one that could not be entered. Reading it says so.
            if not only_tals or path.endswith(".tal") or os.path.isdir(path):
                inner_label = os.path.join(label, os.path.relpath(path, source))
                files.append(TrustFile(inner_label, self._read_file(inner_label, path), named=False))
        return tuple(files)

    def _read_file(self, label: str, path: str) -> bytes:
        data = self._pipes.get(path)
        if data is None:
            with blaming(label):
                data = sources.read(path, limits.REPOSITORY_FILE_BYTES)
            log.info("read the trust file %s", label)
            if sources.is_fleeting(path):
                self._pipes[path] = data
        return data
