"""Where a CA's revocations come from: its manifest, or else its CRLs alone."""

from collections.abc import Sequence

from ..profile import uris
from ..profile.access import manifest_uris
from ..profile.extensions import IssuerRef
from ..repository.files import Copies, Origin
from ..rules.catalogue import Rule
from .context import StoreContext
from .crls import from_crls_alone
from .fetching import update_publication_point
from .manifests import ManifestCopy, select_manifest, validate_manifest
from .validated import PublicationPoint, ValidatedCa


def read_manifests(context: StoreContext, ca: ValidatedCa, crl_uris: Sequence[str] | None) -> Copies:
    """The copies of the CA's manifest. `crl_uris` only say what is worth fetching along with it."""
    if not context.uses_manifests:
        return []
    wanted = manifest_uris(ca.certificate.sia)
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
        sought = manifest_uris(ca.certificate.sia)
        raise context.not_found(Rule.MFT_MISSING, f"the manifest of the {ca}", sought, "a cache, or use --no-manifests")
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
