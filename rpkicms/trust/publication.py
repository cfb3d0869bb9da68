"""Where a CA's revocations come from: its manifest, or else a CRL on its own."""

from collections.abc import Sequence

from ..profile.access import manifest_uris
from ..repository.blobs import Origin
from ..repository.supplier import Supply
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from . import crls
from .inquiry import Inquiry, refuse_if_hidden
from .manifests import through_manifest
from .material import CrlCopy
from .validated import Authority, Publication


def publication_of(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...]) -> Publication:
    """A flaw in a CA's manifest or CRL says nothing about what the CA issued, so every refusal is in doubt."""
    try:
        return manifest_publication(inquiry, ca, crl_uris) or crl_publication(inquiry, ca, crl_uris, may_embed=True)
    except ValidationError as error:
        raise ValidationError.of(error.violation.as_indeterminate()) from None


def manifest_publication(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...] | None) -> Publication | None:
    """None if the CA may do without a manifest. With no `crl_uris`, its CRL is an input, and so is at hand."""
    if not inquiry.uses_manifests:
        return None
    key_id, origin = ca.certificate.key_id, ca.blob.origin
    key = "manifest", ca.blob.digest, ca.blob.location
    current = inquiry.remember(key, through_manifest, ca, crl_uris or (), shared=origin is not Origin.EMBEDDED)
    if isinstance(current, Publication):
        return current
    # Only a CA from outside the caches can do without, and only if its CRL is from outside too.
    if origin in (Origin.LOOSE, Origin.EMBEDDED):
        given = origin is Origin.EMBEDDED or inquiry.material.loose.crls(key_id) or inquiry.embedded.crls(key_id)
        if crl_uris is None or (given and not inquiry.read(crl_uris).blobs):
            return None
    sought = manifest_uris(ca.certificate.sia)
    raise inquiry.missing(
        Rule.MFT_MISSING, f"the manifest of the {ca}", sought, current, "a cache, or use --no-manifests"
    )


def crl_publication(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...], may_embed: bool) -> Publication:
    certificate = ca.certificate
    embedded = tuple(inquiry.embedded.crls(certificate.key_id)) if may_embed else ()
    key = "crl", certificate.key_id, certificate.subject, crl_uris, bool(embedded)
    shared = not embedded and ca.blob.origin is not Origin.EMBEDDED
    current = inquiry.remember(key, _from_crls_alone, ca, crl_uris, embedded, shared=shared)
    if isinstance(current, Publication):
        return current
    rule = Rule.RTA_CA_CRL if ca.blob.origin is Origin.EMBEDDED else Rule.PATH_CRL_MISSING
    raise inquiry.missing(rule, f"the CRL of the {ca}", crl_uris, current, "--crl")


def _from_crls_alone(
    inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...], embedded: Sequence[CrlCopy]
) -> Publication | Supply:
    """The empty supply if there is none. The signer chose the embedded ones, so any in a repository beats them."""
    supply = inquiry.read(crl_uris)
    published, damage = [], None
    for blob in supply.blobs:
        try:
            published.append(crls.decode_crl(inquiry, blob))
        except ValidationError as error:
            if blob.origin is Origin.CACHE:  # it may be a newer one, half written
                raise
            damage = damage or error
    copies = [*inquiry.material.loose.crls(ca.certificate.key_id), *(published or embedded)]
    if not copies:
        if damage:
            raise damage
        return supply
    refuse_if_hidden(supply, Rule.PATH_CRL_MISSING)
    newest, current = crls.newest_crl(inquiry, ca, copies)
    inquiry.rely_on(newest, supply)
    return current
