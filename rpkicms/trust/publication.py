"""Where a CA's revocations come from: its manifest, or else its CRLs alone.

With fetching, this is also where a manifest replaces the stored one, or is passed over for it (RFC 9286 §6.6).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from ..profile import uris
from ..profile.extensions import IssuerRef
from ..repository.files import Copies, File, Origin, Unusable
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from .context import StoreContext
from .crls import from_crls_alone
from .manifests import ManifestCopy, SignedManifest, listed_crl, select_manifest, validate_manifest
from .selection import Version, contenders
from .validated import CurrentManifest, PublicationPoint, ValidatedCa

if TYPE_CHECKING:
    from ..fetch.stored import FetchingRepository


def read_manifests(context: StoreContext, ca: ValidatedCa, crl_uris: Sequence[str] | None) -> Copies:
    """The copies of the CA's manifest. `crl_uris` only say what is worth fetching along with it."""
    if not context.uses_manifests:
        return []
    wanted = ca.certificate.sia.manifests
    along = []
    if context.fetching and wanted and crl_uris:
        along = [uri for uri in crl_uris if uris.directory(uri) == uris.directory(wanted[0])][:1]
    return context.repository.lookup(wanted, along)


def load_publication_point(
    context: StoreContext, ca: ValidatedCa, manifests: list[ManifestCopy], ref: IssuerRef
) -> PublicationPoint:
    """`ref` is what the CA's child says of it."""
    if context.fetching:
        point = update_publication_point(context, context.fetching, ca, manifests)
    else:
        current = select_manifest(context, manifests)
        point = None if current is None else validate_manifest(context, ca, current, manifests)
    if point:
        return point
    if context.uses_manifests and not _may_do_without_manifest(context, ca, ref):
        sought = ca.certificate.sia.manifests
        raise context.not_found(Rule.MFT_MISSING, f"the manifest of the {ca}", sought, "--no-manifests")
    if ref.crl_uris is None:
        return PublicationPoint(revocations=(), crl=None)
    return from_crls_alone(context, ca, ref.crl_uris, may_embed=True)


def _may_do_without_manifest(context: StoreContext, ca: ValidatedCa, ref: IssuerRef) -> bool:
    """Only a CA from outside the repositories may, and only if they hold no copy of its certificate or its CRL."""
    is_anchor = len(ca.digests) == 1
    if ca.origin not in (Origin.GIVEN, Origin.EMBEDDED) or (not is_anchor and context.repository.lookup(ref.aia_uris)):
        return False
    if ref.crl_uris is None:
        return True
    has_crl = context.store.untrusted.crls_of(ca.certificate) or context.embedded.crls_of(ca.certificate)
    return (ca.origin is Origin.EMBEDDED or bool(has_crl)) and not context.repository.lookup(ref.crl_uris)


_MOST_REISSUED = 64  # stored certificates that are brought up to date with their manifest


def update_publication_point(
    context: StoreContext, repository: FetchingRepository, ca: ValidatedCa, copies: list[ManifestCopy]
) -> PublicationPoint | None:
    """Uses and stores what was fetched if it is the newest and whole, and else falls back on what was held before.

    Gives None if there is no manifest at all.
    """
    current = select_manifest(context, copies)
    if current is None:
        return None
    fetched, stored = _version_from(Origin.FETCHED, copies), _version_from(Origin.STORED, copies)
    if fetched is None:
        return _from_held(context, ca, copies)
    held: list[ManifestCopy] = [copy for copy in copies if copy is not fetched]
    if stored and _is_replay(context, fetched, stored):
        try:
            return _from_held(context, ca, held)
        except ValidationError as error:
            message = f"{fetched.file.location} is older than the copy fetched before, and {error.violation.message}"
            raise ValidationError(Rule.MFT_REPLAY, message) from None
    if current is not fetched:
        return _from_held(context, ca, copies)

    crl = _fetched_crl(repository, fetched)
    try:
        point = validate_manifest(context, ca, fetched, copies)
    except ValidationError:
        if fallback := _fall_back(context, ca, held):
            return fallback
        raise
    reissued = _fetch_reissued(repository, CurrentManifest(fetched.file.location, b"", fetched.value.content))
    if reissued is None and (fallback := _fall_back(context, ca, held)):
        return fallback
    repository.keep(fetched.file, [], [*crl, *(reissued or ())])
    return point


def _version_from(origin: Origin, copies: list[ManifestCopy]) -> Version[SignedManifest] | None:
    return next((copy for copy in copies if isinstance(copy, Version) and copy.file.origin is origin), None)


def _is_replay(context: StoreContext, fetched: Version[SignedManifest], stored: Version[SignedManifest]) -> bool:
    """RFC 9286 §4.2.1 wants a later time too, but to refuse one from the same second would keep its revocations out."""
    if fetched.file.digest == stored.file.digest or len(contenders([fetched, stored], context.clock)) < 2:
        return False
    return fetched.number <= stored.number or fetched.start < stored.start


def _from_held(context: StoreContext, ca: ValidatedCa, copies: list[ManifestCopy]) -> PublicationPoint | None:
    current = select_manifest(context, copies)
    if current is None:
        return None
    point = validate_manifest(context, ca, current, copies)
    context.repository.keep(current.file, [current.file.location])
    return point


def _fall_back(context: StoreContext, ca: ValidatedCa, held: list[ManifestCopy]) -> PublicationPoint | None:
    with suppress(ValidationError):
        return _from_held(context, ca, held)
    return None


def _fetched_crl(repository: FetchingRepository, manifest: Version[SignedManifest]) -> list[File]:
    """The CRL that a fetched manifest lists, if it is at hand. If not, the two are to be fetched again."""
    listed = listed_crl(manifest)
    if listed is None:
        return []
    for copy in repository.lookup([listed.uri]):
        if isinstance(copy, File) and copy.digest == listed.digest:
            return [copy]
    repository.mismatched.append([listed.manifest_uri, listed.uri])
    return []


def _fetch_reissued(repository: FetchingRepository, manifest: CurrentManifest) -> list[File] | None:
    """Fetches the stored certificates that a new manifest lists with another hash. None if the server lacks one."""
    wanted: dict[str, bytes] = {}
    for uri in repository.list_stored(manifest.folder):
        digest = manifest.content.files.get(uri.rpartition("/")[2].encode()) if uri.endswith(".cer") else None
        if digest and len(wanted) < _MOST_REISSUED:
            stored = repository.stored(uri)
            if stored is None or isinstance(stored, Unusable) or stored.digest != digest:
                wanted[uri] = digest
    reissued: dict[str, File] = {}
    for uri, digest in wanted.items():
        for copy in repository.lookup([uri], along=list(wanted)):
            if isinstance(copy, File) and copy.digest == digest:
                reissued[uri] = copy
    if len(reissued) == len(wanted):
        return list(reissued.values())
    listed_crl_uri = manifest.folder + (manifest.content.crl_name or b"").decode()
    repository.mismatched.append([manifest.uri, listed_crl_uri, *wanted])
    return None
