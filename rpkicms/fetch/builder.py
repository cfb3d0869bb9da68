"""Where a fetched file and a held copy disagree, and trust/ alone would choose the wrong one.

All held copies count alike, whether they lie in the fetch cache or in a cache of the user's.
"""

from collections.abc import Iterable

from ..profile import uris
from ..profile.extensions import IssuerRef
from ..repository.files import File, Origin
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..trust.builder import Candidate, Node, PathBuilder
from ..trust.manifests import ManifestCopy, SignedManifest
from ..trust.selection import Version, contenders
from ..trust.validated import PublicationPoint, ValidatedCa


class FetchingBuilder(PathBuilder):
    def search(self, refs: Iterable[IssuerRef]) -> None:
        super().search(refs)
        repository, index = self.context.repository, self.context.trust.ski_index
        for node in self.nodes.values():
            for file in (one.file for one in node.candidates.values() if one.is_valid):
                if file.origin is Origin.SOURCE:
                    repository.keep(file)
                    index.add(node.ref.key_id, repository.places(uris.segments(file.location)))

    def add_candidate(self, node: Node, file: File, is_hint: bool) -> list[Candidate]:
        """Where no manifest can say that a certificate has been replaced, its server does."""
        if file.origin is not Origin.SOURCE and not self.context.uses_manifests and self._is_replaced(node, file):
            return []
        return super().add_candidate(node, file, is_hint)

    def _is_replaced(self, node: Node, file: File) -> bool:
        """A held copy gives way to whatever lies at its URI now, and any other to a fetched one from its issuer."""
        if file.origin in (Origin.STORED, Origin.CACHE):
            return any(copy.origin is Origin.SOURCE for copy in self.context.repository.lookup(node.ref.aia_uris))
        issuer = self.context.parse_cache.certificate(file, []).certificate.aki
        fetched = [one for one in node.candidates.values() if one.file.origin is Origin.SOURCE]
        return any(one.parsed.certificate.aki == issuer for one in fetched)

    def publication_point(self, ca: ValidatedCa, manifests: list[ManifestCopy], ref: IssuerRef) -> PublicationPoint:
        """A fetched manifest that does not follow the held ones is left out (RFC 9286 §4.2.1)."""
        versions = [copy for copy in manifests if isinstance(copy, Version)]
        held = [one for one in versions if one.file.origin is not Origin.SOURCE]
        replays = [one for one in versions if one not in held and any(self._is_replay(one, old) for old in held)]
        try:
            return super().publication_point(ca, [copy for copy in manifests if copy not in replays], ref)
        except ValidationError as error:
            if not replays:
                raise
            message = f"{replays[0].file.location} is older than the copy at hand, and {error.violation.message}"
            raise ValidationError(Rule.MFT_REPLAY, message) from None

    def _is_replay(self, fetched: Version[SignedManifest], held: Version[SignedManifest]) -> bool:
        """The RFC wants a later time too, but refusing the same second would keep revocations out."""
        if fetched.file.digest == held.file.digest or len(contenders([fetched, held], self.context.clock)) < 2:
            return False
        return fetched.number <= held.number or fetched.start < held.start
