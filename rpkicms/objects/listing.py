"""A signed object and its entry on the issuer's manifest. The name under which the user keeps it plays no part."""

from ..profile.access import rsync_uris
from ..profile.certificate import UnverifiedCertificate
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..trust.validated import CurrentManifest, unlisted

# IANA's registry of RPKI repository name schemes. A certificate or a CRL is no signed object.
_CONTENT_TYPES: dict[str, bytes | None] = {
    "cer": None,
    "crl": None,
    "roa": oids.ROA,
    "mft": oids.MANIFEST,
    "gbr": oids.CONTENT_TYPE_ARC + bytes([35]),
    "sig": oids.RSC,
    "asa": oids.CONTENT_TYPE_ARC + bytes([49]),
    "tak": oids.CONTENT_TYPE_ARC + bytes([50]),
    "spl": oids.CONTENT_TYPE_ARC + bytes([51]),
}
_EXTENSIONS = {content_type: extension for extension, content_type in _CONTENT_TYPES.items()}


def check_listing(
    digest: bytes,
    content_type: bytes,
    ee: UnverifiedCertificate,
    manifest: CurrentManifest,
    violations: list[Violation],
) -> None:
    """For an object that counts only while it is published."""
    own_uris = rsync_uris(ee.sia, oids.SIGNED_OBJECT)
    own_name = next((uri for uri in own_uris if uri.startswith(manifest.folder)), "").rpartition("/")[2]
    name = manifest.listed_name(digest, own_name)
    if name is None:
        violations.append(unlisted(Rule.MFT_OBJECT_LISTED, "the object", ee.not_before, manifest))
        return
    check_extension(name, content_type, violations)
    if manifest.folder + name not in own_uris:
        message = f"it is published as {manifest.folder}{name}, which its EE certificate does not give as its URI"
        violations.append(Violation(Rule.MFT_OBJECT_URI, message))


def check_extension(name: str, content_type: bytes, violations: list[Violation]) -> None:
    """An unknown content type passes under an unknown extension."""
    extension, registered = name.rpartition(".")[2], _EXTENSIONS.get(content_type)
    if registered and extension != registered:
        message = f"the manifest lists it as {name}, but its content type has the extension .{registered}"
        violations.append(Violation(Rule.MFT_OBJECT_EXTENSION, message))
    elif not registered and extension in _CONTENT_TYPES:
        message = f"the manifest lists it as {name}, but that extension is not for its content type"
        violations.append(Violation(Rule.MFT_OBJECT_EXTENSION, message))
