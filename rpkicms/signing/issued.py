"""What is noted of each certificate that a signer issues."""

import time
from typing import Literal, NamedTuple

from ..profile import cms, rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..profile.file_types import FileType, file_type_of
from ..resources import NOTHING, Resources, ResourceSet, format_resources
from ..settings import PROVISIONAL
from ..support import oids

CertificateUse = Literal["ca-cert", "ee-cert", "rsc", "rsm", "rta", "manifest", "anchor-object"]
CertificateStatus = Literal["current", "expired", "revoked"]

_USE_BY_CONTENT_TYPE: dict[bytes, CertificateUse] = {
    oids.RSC: "rsc",
    PROVISIONAL.content_type: "rsm",
    oids.RTA: "rta",
    oids.MANIFEST: "manifest",
    oids.ANCHOR_OBJECT: "anchor-object",
}


class IssuedCertificate(NamedTuple):
    """An entry of a CA's log. The names of the fields are the keys of its JSON file."""

    serial: int
    kind: CertificateUse
    about: str  # something to know it by, such as the names of the signed files
    key_id: str
    resources: Resources
    not_before: int
    not_after: int
    revoked_at: int | None = None  # set once a CRL has carried the revocation past `not_after`

    def status(self, revoked: dict[int, int]) -> CertificateStatus:
        """Return the status now. `revoked` is the CA's `State.revoked`."""
        if self.serial in revoked or self.revoked_at is not None:
            return "revoked"
        return "expired" if self.not_after < time.time() else "current"


def listed_resources(certificate: UnverifiedCertificate) -> ResourceSet:
    """Return the resources that a certificate lists itself, without those that it inherits."""
    return rfc3779.resolve_inherit(certificate.resources, NOTHING)


def entry_for(certificate: UnverifiedCertificate, use: CertificateUse, about: str = "") -> IssuedCertificate:
    """Build the log entry for a certificate. `about` defaults to its repository URI, if it has one."""
    if not about:
        about = next(iter(certificate.sia.by_method.get(oids.CA_REPOSITORY, ())), "")
    return IssuedCertificate(
        serial=certificate.serial,
        kind=use,
        about=about,
        key_id=certificate.key_id.hex(),
        resources=Resources(format_resources(listed_resources(certificate))),
        not_before=certificate.not_before,
        not_after=certificate.not_after,
    )


def certificates_in(der: bytes) -> list[tuple[UnverifiedCertificate, CertificateUse]]:
    """Return the certificate that `der` is, or the EE certificates of the signed object that it is, with their use.

    CA certificates that an object embeds are left out. Damaged input raises ValidationError.
    """
    if file_type_of(der) is not FileType.CMS:
        certificate = UnverifiedCertificate(der, [])
        return [(certificate, "ca-cert" if certificate.extensions.is_ca else "ee-cert")]
    signed_data = cms.UnverifiedSignedData(der, [])
    use = _USE_BY_CONTENT_TYPE.get(signed_data.content_type, "ee-cert")
    certificates = [UnverifiedCertificate(encoded, []) for encoded in signed_data.certificates]
    return [(certificate, use) for certificate in certificates if not certificate.extensions.is_ca]
