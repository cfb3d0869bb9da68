"""The choice between what was fetched and what was held before (RFC 9286 §6.6), and what is stored afterwards.

A fetched manifest is used if it is the newest, and is sound with its CRL. If not, the held one is. Either way, every
CRL at hand revokes.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, TypeVar

from ..profile import keys, uris
from ..profile.extensions import IssuerRef
from ..repository.files import File, Origin, Unusable
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..trust.builder import Arrival, Candidate, Node, PathBuilder
from ..trust.context import StoreContext
from ..trust.manifests import (
    ManifestCopy,
    SignedManifest,
    listed_crl,
    select_manifest,
    validate_manifest,
    without_manifest,
)
from ..trust.selection import Version, contenders, highest_number
from ..trust.validated import CurrentManifest, Issuer, PublicationPoint, ValidatedCa
from .repository import FetchingRepository

T = TypeVar("T")

# With one manifest, this many stored certificates of at most this size are brought up to date.
_MOST_REISSUED = 64
_REISSUED_BYTES = 1_000_000


class _Choice(NamedTuple):
    """The manifest that is in use for a CA, and its other copies."""

    ca: ValidatedCa
    manifest: Version[SignedManifest]
    others: list[Version[SignedManifest]]


class FetchingBuilder(PathBuilder):
    def __init__(self, context: StoreContext, repository: FetchingRepository) -> None:
        super().__init__(context)
        self.mismatched: list[tuple[str, ...]] = []  # the URIs of files that did not belong together
        self._repository = repository
        self._choices: dict[PublicationPoint, _Choice] = {}

    def search(self, refs: Iterable[IssuerRef]) -> None:
        super().search(refs)
        if not self._repository.refusal:
            for choice in self._choices.values():
                self._store_manifest(choice)
            for node in self.nodes.values():
                self._store_certificate(node)

    def _add_candidate(self, node: Node, file: File, is_hint: bool) -> list[Candidate]:
        """Where no manifest can say that a certificate has been replaced, its server does."""
        if file.origin is not Origin.SOURCE and not self.context.uses_manifests and self._is_replaced(node, file):
            return []
        return super()._add_candidate(node, file, is_hint)

    def _is_replaced(self, node: Node, file: File) -> bool:
        """A held copy gives way to whatever lies at its URI now, and any other to a fetched one from its issuer."""
        if file.origin in (Origin.STORED, Origin.CACHE):
            return any(copy.origin is Origin.SOURCE for copy in self._repository.lookup(node.ref.aia_uris))
        issuer = self.context.parse_cache.certificate(file, []).certificate.aki
        fetched = [one for one in node.candidates.values() if one.file.origin is Origin.SOURCE]
        return any(one.parsed.certificate.aki == issuer for one in fetched)

    # A CA's manifest and CRL

    def _publication_point(self, ca: ValidatedCa, manifests: list[ManifestCopy], ref: IssuerRef) -> PublicationPoint:
        return self._choose(ca, manifests) or without_manifest(self.context, ca, ref)

    def _choose(self, ca: ValidatedCa, copies: list[ManifestCopy]) -> PublicationPoint | None:
        context = self.context
        current, from_source = select_manifest(context, copies), _versions_from(Origin.SOURCE, copies)
        if not from_source:
            return self._from_held(ca, copies)
        fetched = highest_number(from_source, context.clock)
        held = [copy for copy in copies if not (isinstance(copy, Version) and copy in from_source)]
        if any(self._is_replay(fetched, stored) for stored in _versions_from(Origin.STORED, copies)):
            try:
                return self._from_held(ca, held)
            except ValidationError as error:
                message = (
                    f"{fetched.file.location} is older than the copy fetched before, and {error.violation.message}"
                )
                raise ValidationError(Rule.MFT_REPLAY, message) from None
        if current is not fetched:
            return self._from_held(ca, copies)

        crl = listed_crl(fetched)
        if crl and not self._copy_with(crl.digest, crl.uri):
            self.mismatched.append((crl.manifest_uri, crl.uri))
        try:
            return self._use(ca, fetched, copies)
        except ValidationError:
            with suppress(ValidationError):
                if earlier := self._from_held(ca, held):
                    return earlier
            raise

    def _use(self, ca: ValidatedCa, manifest: Version[SignedManifest], copies: list[ManifestCopy]) -> PublicationPoint:
        point = validate_manifest(self.context, ca, manifest, copies)
        others = [copy for copy in copies if isinstance(copy, Version) and copy is not manifest]
        self._choices[point] = _Choice(ca, manifest, others)
        return point

    def _is_replay(self, fetched: Version[SignedManifest], stored: Version[SignedManifest]) -> bool:
        """RFC 9286 §4.2.1 wants a later time too, but refusing the same second would keep revocations out."""
        if fetched.file.digest == stored.file.digest or len(contenders([fetched, stored], self.context.clock)) < 2:
            return False
        return fetched.number <= stored.number or fetched.start < stored.start

    def _from_held(self, ca: ValidatedCa, copies: list[ManifestCopy]) -> PublicationPoint | None:
        current = select_manifest(self.context, copies)
        if current is None:
            return None
        point = self._use(ca, current, copies)
        self._repository.keep(current.file, ca.certificate.sia.manifests)
        return point

    def _copy_with(self, digest: bytes, uri: str) -> File | None:
        copies = self._repository.lookup([uri])
        return next((copy for copy in copies if isinstance(copy, File) and copy.digest == digest), None)

    # The certificates that a CA has issued

    def _validate_candidates(self, node: Node, candidates: list[Candidate], issuers: list[Issuer]) -> list[Arrival]:
        arrivals = super()._validate_candidates(node, candidates, issuers)
        for candidate in candidates:
            unlisting = [issuer for issuer in issuers if not issuer.point.lists(candidate.file.digest)]
            if earlier := [one for issuer in unlisting if (one := self._as_held_for(candidate, issuer))]:
                arrivals += super()._validate_candidates(node, [candidate], earlier)
        return arrivals

    def _as_held_for(self, candidate: Candidate, issuer: Issuer) -> Issuer | None:
        """The issuer with an earlier manifest, if the certificate has a successor that is listed but cannot be had.

        That serves this one certificate. So a sibling's decides nothing, and one that was withdrawn stays so.
        """
        choice, current, file = self._choices.get(issuer.point), issuer.point.manifest, candidate.file
        if choice is None or current is None:
            return None
        for earlier in choice.others:
            listing = CurrentManifest(
                earlier.file.location, earlier.file.digest, earlier.value.content, earlier.value.ee.serial
            )
            name = listing.listed_name(file.digest, file.location.rpartition("/")[2])
            successor, uri = current.content.files.get(name.encode()) if name else None, f"{current.folder}{name}"
            if not successor or uris.problem(uri) or self._copy_with(successor, uri):
                continue
            self.mismatched.append((uri, current.uri, issuer.point.crl_uri or current.uri))
            with suppress(ValidationError):
                point = validate_manifest(self.context, issuer.ca, earlier, [earlier])
                point.revocations += issuer.point.revocations
                self._repository.warn(uri, "is not yet the file that its manifest lists", has_copy=True)
                return Issuer(issuer.ca, point)
        return None

    # Afterwards

    def _store_manifest(self, choice: _Choice) -> None:
        """The stored set serves while a server is down, so it is replaced whole, with the certificates reissued.

        If one of those cannot be had, the stored manifest stays while it is in date, and the new one is kept beside it.
        """
        manifest, crl, held = choice.manifest.file, listed_crl(choice.manifest), self._repository.held
        if manifest.origin is not Origin.SOURCE or crl is None or manifest.digest in held.postponed:
            return
        stored = next((one for one in choice.others if one.file.origin is Origin.STORED), None)
        wanted = self._reissued(choice.manifest, stored) if stored and not held.is_stored(manifest) else {}
        together = []
        for file in self._repository.fetch_for_others(list(wanted)):
            if wanted[file.location] == file.digest:
                del wanted[file.location]
                with suppress(ValidationError):
                    if len(file.der) <= _REISSUED_BYTES and keys.signed_by(file.der, choice.ca.certificate.spki):
                        together.append(file)
        if wanted and stored and stored.end >= self.context.clock.at:
            held.postponed.add(manifest.digest)
            held.store_as_later(manifest)
            return
        if its_crl := self._copy_with(crl.digest, crl.uri):  # It may have been given instead.
            together.append(its_crl)
        self._repository.keep(manifest, [], together)

    def _reissued(self, fetched: Version[SignedManifest], stored: Version[SignedManifest]) -> dict[str, bytes]:
        """The new hashes of stored certificates, by URI. Comparing the two manifests spares reading any."""
        folder = uris.directory(fetched.file.location)
        changed = sorted(fetched.value.content.files.items() - stored.value.content.files.items())
        listed = ((folder + name.decode(), digest) for name, digest in changed if name.endswith(b".cer"))
        return dict(islice((pair for pair in listed if self._repository.held.has_stored(pair[0])), _MOST_REISSUED))

    def _store_certificate(self, node: Node) -> None:
        valid = [candidate.file for candidate in node.candidates.values() if candidate.is_valid]
        if valid:
            self._repository.keep(valid[0], node.ref.aia_uris)
        for candidate in node.candidates.values():
            link, file = candidate.failed_link, candidate.file
            if file.origin is Origin.SOURCE and link and not candidate.is_valid:
                point = link.issuer.point
                if point.manifest and point.crl_uri and not point.lists(file.digest):
                    # The CA may have published between the downloads.
                    self.mismatched.append((file.location, point.manifest.uri, point.crl_uri))


def _versions_from(origin: Origin, copies: list[Version[T] | Unusable]) -> list[Version[T]]:
    return [copy for copy in copies if isinstance(copy, Version) and copy.file.origin is origin]
