"""What is kept in memory between objects.

The ParseCache holds what follows from a file's bytes alone, so nothing in it can go stale.
The PathCache holds validated issuers, and is dropped at each refresh.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple, Protocol, cast

from ..profile import cms
from ..profile.extensions import IssuerRef
from ..repository.files import File
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.locks import brief_lock
from .parsed import ParsedCertificate, ParsedCrl, ParsedManifest, SignedBy
from .selection import Window
from .validated import ValidatedIssuer

# Each is enough for some 5,500 ordinary CAs. As a rule both hold the same certificates, which they then share.
PARSE_CACHE_BYTES = 125_000_000
PATH_CACHE_BYTES = 75_000_000
_SIGNATURE_BYTES = 24_000_000  # for 80,000 certificates
_PROOF_BYTES = 72_000_000  # for the longest checklist

_ENTRY_BYTES = 400


class Sized(Protocol):
    @property
    def size(self) -> int:
        """The bytes of memory that it keeps alive. tests/soak.py holds those of CAs against real memory."""


class LruCache[V: Sized]:
    """Drops the least recently used values beyond a total size. Threads may share it.

    A value that would take over half of it lies apart, and does not count. Only the latest of those is kept.
    """

    def __init__(self, limit: int) -> None:
        self.size = 0
        self._limit = limit
        self._values: OrderedDict[Hashable, V] = OrderedDict()
        self._outsize: dict[Hashable, V] = {}

    def get(self, key: Hashable) -> V | None:
        with brief_lock():
            if key not in self._values:
                return self._outsize.get(key)
            self._values.move_to_end(key)
            return self._values[key]

    def add(self, key: Hashable, value: V) -> V:
        """Gives the value that is kept, which may be that of another thread."""
        size = value.size
        if size > self._limit // 2:
            self._outsize = {key: value}
            return value
        with brief_lock():
            kept = self._values.setdefault(key, value)
            self.size += size if kept is value else 0
            while self.size > self._limit and self._values:
                self.size -= self._values.popitem(last=False)[1].size
        return kept

    def discard(self, key: Hashable) -> None:
        with brief_lock():
            self._outsize.pop(key, None)
            if key in self._values:
                self.size -= self._values.pop(key).size

    def clear(self) -> None:
        with brief_lock():
            self.size, self._values, self._outsize = 0, OrderedDict(), {}


class ParseCache:
    """Decoded certificates, CRLs and manifests by SHA-256, for paths and for inputs alike; and large `proofs`.

    Each method appends what breaks the profile, and raises ValidationError if the file does not decode.
    """

    def __init__(self) -> None:
        self.entries: LruCache[ParsedCertificate | ParsedCrl | ParsedManifest] = LruCache(PARSE_CACHE_BYTES)
        # The pipeline keeps large inputs here. They lie apart, so that no sender can push out a CA.
        self.proofs: LruCache[Sized] = LruCache(_PROOF_BYTES)
        # In a snapshot, a CA's certificate lies far from its files, so `check` meets it again much later.
        self._signatures: LruCache[SignedBy] = LruCache(_SIGNATURE_BYTES)

    def certificate(self, file: File, violations: list[Violation]) -> ParsedCertificate:
        key = ParsedCertificate, file.digest
        known = self.entries.get(key)
        if known is None:
            signed_by = self._signatures.add(file.digest, SignedBy())
            known = self.entries.add(key, ParsedCertificate(file, violations, signed_by))
        else:
            violations += known.violations
        return cast(ParsedCertificate, known)

    def crl(self, file: File, violations: list[Violation]) -> ParsedCrl:
        key = ParsedCrl, file.digest
        known = self.entries.get(key)
        if known is None:
            known = self.entries.add(key, ParsedCrl(file, violations))
        else:
            violations += known.violations
        return cast(ParsedCrl, known)

    def signed_object(
        self, file: File, violations: list[Violation], rsm_type: bytes | None = None
    ) -> cms.UnverifiedSignedData | ParsedManifest:
        """Only a manifest is kept, since no path needs any other signed object."""
        key = ParsedManifest, file.digest
        known = self.entries.get(key)
        if known is not None:
            violations += known.violations
            return cast(ParsedManifest, known)
        before = len(violations)
        signed = cms.UnverifiedSignedData(file.der, violations, rsm_type, file.digest)
        if signed.content_type != oids.MANIFEST:
            return signed
        return cast(ParsedManifest, self.entries.add(key, ParsedManifest(signed, file.digest, violations[before:])))

    def manifest(self, file: File, violations: list[Violation]) -> ParsedManifest:
        parsed = self.signed_object(file, violations)
        if not isinstance(parsed, ParsedManifest):
            raise ValidationError(Rule.CMS_ECONTENT_TYPE, f"it has content type {oids.dotted(parsed.content_type)}")
        return parsed


class CachedIssuers(NamedTuple):
    issuers: list[ValidatedIssuer]
    window: Window
    size: int


class PathCache:
    """The valid issuers that each issuer reference leads to. A refusal is never kept."""

    def __init__(self) -> None:
        self.entries: LruCache[CachedIssuers] = LruCache(PATH_CACHE_BYTES)

    def get(self, ref: IssuerRef, at: int, issued: int) -> CachedIssuers | None:
        cached = self.entries.get(ref)
        return cached if cached and cached.window.includes(at, issued) else None

    def replace(self, ref: IssuerRef, issuers: list[ValidatedIssuer], window: Window) -> None:
        self.entries.discard(ref)
        if issuers:
            size = _ENTRY_BYTES + sum(map(len, ref.aia_uris + (ref.crl_uris or ())))
            for issuer in issuers:
                size += issuer.size
            self.entries.add(ref, CachedIssuers(issuers, window, size))

    def clear(self) -> None:
        self.entries.clear()
