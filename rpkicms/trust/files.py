"""Reads the trust files that a user names. Only the caller's process does this."""

import os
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


class Named(NamedTuple):
    """A path that can be read again."""

    label: str
    path: str


@contextmanager
def blaming(label: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        rule, message = error.violation[:2]
        general = rule.group in ("input", "job")
        raise ConfigurationError(Rule.CONFIG_TRUST if general else rule, f"{label}: {message}") from None


class TrustSources:
    """What the user named. Raises ConfigurationError, as does `read`."""

    def __init__(self, tals: object, anchors: object, certificates: object, crls: object) -> None:
        self._pipes: dict[str, bytes] = {}  # each can be read only once, so its contents stand for it
        self._kinds = [
            [self._note(source, f"{what} {number}") for number, source in enumerate(self._listed(given, what), 1)]
            for what, given in (("TAL", tals), ("anchor", anchors), ("certificate", certificates), ("CRL", crls))
        ]

    @staticmethod
    def _listed(given: object, what: str) -> list[object]:
        with blaming(f"each {what}"):
            return sources.listed(given)

    @staticmethod
    def _note(source: object, unnamed: str) -> Named | TrustFile:
        if (label := sources.label_of(source)) is not None:
            return Named(label, label and os.path.abspath(label))
        with blaming(unnamed):
            return TrustFile(unnamed, sources.read(source, limits.REPOSITORY_FILE_BYTES))

    def read(self) -> TrustFiles:
        tals, *others = self._kinds
        return TrustFiles(
            tuple(self._bundle(one, ".tal") for one in tals),
            *(tuple(self._bundle(one, "") for one in kind) for kind in others),
        )

    def _bundle(self, one: Named | TrustFile, suffix: str) -> Bundle:
        if isinstance(one, TrustFile):
            return (one,)
        if one.path in self._pipes or not os.path.isdir(one.path):
            return (self._file(one.label, one.path, True),)
        below = (path for path in sources.walk(one.path) if path.endswith(suffix))
        return tuple(self._file(os.path.join(one.label, os.path.relpath(p, one.path)), p, False) for p in below)

    def _file(self, label: str, path: str, named: bool) -> TrustFile:
        if (data := self._pipes.get(path)) is None:
            with blaming(label):
                data = sources.read(path, limits.REPOSITORY_FILE_BYTES)
            log.info("read the trust file %s", label)
            if sources.is_fleeting(path):
                self._pipes[path] = data
        return TrustFile(label, data, named)
