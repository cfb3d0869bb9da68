"""Access descriptions: where a certificate says that its issuer, its repository or its object can be found."""

from ..asn1.nodes import SKIP, anything, choice, ia5, list_of, oid, sequence
from ..asn1.reader import Row, Schema
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..support.text import quoted
from . import uris

Access = dict[bytes, tuple[str, ...]]  # every method, with its well-formed URIs

LOCATION = choice("a location", ia5("a URI").implicit(6), anything("a location", 0, SKIP))  # None if it is no URI
ACCESS = Schema(list_of("the access list", sequence("an access description", oid("its method"), LOCATION)))


def read_uri(raw: bytes | None, violations: list[Violation]) -> tuple[str, ...]:
    """The URI, if it is well formed."""
    try:
        return () if raw is None else (uris.parse(raw.decode("latin-1")),)
    except ValueError as problem:
        violations.append(Violation(Rule.CERT_URI, f"the URI {quoted(raw or b'')} {problem}"))
        return ()


def read_access(value: bytes, violations: list[Violation], row: Row | None = None) -> Access:
    access: Access = {}
    for method, raw in (row or ACCESS.read(value, violations))[0]:
        access[method] = access.get(method, ()) + read_uri(raw, violations)
    return access


def read_sia(value: bytes, violations: list[Violation], row: Row | None = None) -> Access:
    sia = read_access(value, violations, row)
    notify = sia.get(oids.RPKI_NOTIFY)
    if notify is not None and not (notify and all(uri.startswith("https://") for uri in notify)):
        violations.append(Violation(Rule.CERT_SIA_NOTIFY, "the RRDP notification URI is not https"))
    return sia


def rsync_uris(access: Access, method: bytes) -> list[str]:
    return [uri for uri in access.get(method, ()) if uri.startswith("rsync://")]


def manifest_uris(sia: Access) -> list[str]:
    """Those that lie directly in one of the CA's repositories."""
    repositories = [uri.rstrip("/") + "/" for uri in rsync_uris(sia, oids.CA_REPOSITORY)]
    return [
        uri for uri in rsync_uris(sia, oids.RPKI_MANIFEST) if uris.directory(uri) in repositories and uri[-1] != "/"
    ]


def check_ca_sia(sia: Access, violations: list[Violation]) -> None:
    if manifest_uris(sia):
        return
    if not rsync_uris(sia, oids.CA_REPOSITORY):
        violations.append(Violation(Rule.CERT_SIA_CA, "the CA gives no rsync URI for its repository"))
    elif not rsync_uris(sia, oids.RPKI_MANIFEST):
        violations.append(Violation(Rule.CERT_SIA_CA, "the CA gives no rsync URI for its manifest"))
    else:
        violations.append(
            Violation(Rule.CERT_SIA_MANIFEST, "the manifest URI is not a file directly in the CA's repository")
        )


def check_ee_sia(sia: Access, violations: list[Violation]) -> None:
    for uri in sia.get(oids.SIGNED_OBJECT, ()):
        if uri.startswith("rsync://"):
            break
    else:
        violations.append(Violation(Rule.CERT_SIA_EE, "there is no signedObject rsync URI"))
    for method in sia:
        if method != oids.SIGNED_OBJECT:
            message = f"the subject information access has method {oids.dotted(method)}"
            violations.append(Violation(Rule.CERT_SIA_EE_METHOD, message, method != oids.RPKI_NOTIFY))
