"""What a certificate must and must not have, by what it is for (RFC 6487 §4.8)."""

from collections.abc import Iterator
from enum import IntEnum, auto

from ..resources import AS
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from . import keys
from .access import check_ca_sia, check_ee_sia, rsync_uris
from .certificate import UnverifiedCertificate
from .extensions import Extensions
from .names import same_name

CA_KEY_USAGE = b"\x01\x06"
EE_KEY_USAGE = b"\x07\x80"


class Role(IntEnum):
    ANCHOR = auto()  # a self-signed CA
    CA = auto()
    PUBLISHED_EE = auto()  # signs an object in a repository
    FREE_EE = auto()  # signs an object that need not be in one
    UNPUBLISHED_EE = auto()  # signs an RSC or RSM, whose own rules forbid an SIA
    ROUTER = auto()
    REGISTRY_ROOT = auto()  # the upper tier of a two-tier anchor
    REGISTRY_EE = auto()


_SELF_SIGNED = frozenset({Role.ANCHOR, Role.REGISTRY_ROOT})
_CAS = _SELF_SIGNED | {Role.CA}
_WITHOUT_RESOURCES = {Role.REGISTRY_ROOT: Rule.TAO_ROOT, Role.REGISTRY_EE: Rule.TAO_EE}
_SIA_JUDGED_ELSEWHERE = frozenset({Role.UNPUBLISHED_EE, Role.ROUTER})
_ROUTER, _PUBLISHED_EE = Role.ROUTER, Role.PUBLISHED_EE


def apparent_role(certificate: UnverifiedCertificate) -> Role:
    """What a certificate met on its own seems meant to be."""
    extensions = certificate.extensions
    if extensions.is_ca or extensions.key_usage == CA_KEY_USAGE:
        if not certificate.self_issued:
            return Role.CA
        return Role.ANCHOR if certificate.has_resources else Role.REGISTRY_ROOT
    return Role.ROUTER if oids.BGPSEC_ROUTER in extensions.purposes else Role.FREE_EE


def check_role(certificate: UnverifiedCertificate, role: Role, violations: list[Violation]) -> None:
    extensions = certificate.extensions
    inner = extensions.role_violations.get(role)
    if inner is None:
        inner = extensions.role_violations[role] = tuple(_extension_violations(extensions, role))
    if role in _SELF_SIGNED:
        violations += _self_signed_violations(certificate, role)
    elif extensions.aki == certificate.key_id:
        violations.append(Violation(Rule.CERT_AKI_SELF, "the certificate names its own key as its issuer's"))
    violations += inner
    if role not in _SIA_JUDGED_ELSEWHERE:
        _check_sia(certificate, role, violations)
    if role is _ROUTER:
        if not keys.is_p256(certificate.spki):
            violations.append(Violation(Rule.CERT_ROUTER, "the router's key is not an uncompressed P-256 key"))
        if not certificate.holdings[AS] or {oids.IP_RESOURCES, oids.SIA}.intersection(extensions.present):
            violations.append(
                Violation(Rule.CERT_ROUTER, "a router must list AS numbers, and have no addresses or SIA")
            )


def check_anchor_resources(certificate: UnverifiedCertificate, violations: list[Violation]) -> None:
    if None in certificate.holdings or not any(certificate.holdings):
        violations.append(Violation(Rule.TA_RESOURCES, "an anchor must list its resources, and cannot inherit any"))


def _self_signed_violations(certificate: UnverifiedCertificate, role: Role) -> list[Violation]:
    violations = []
    if certificate.extensions.aki not in (None, certificate.ski):
        violations.append(Violation(Rule.CERT_AKI_SELF, "the authority key identifier is not the certificate's own"))
    if not same_name(certificate.issuer, certificate.subject):
        violations.append(Violation(Rule.TA_SELFSIGNED, "the issuer name differs from the subject name"))
    elif not keys.signed_by(certificate.der, certificate.spki):
        violations.append(Violation(Rule.TA_SELFSIGNED, "the signature was not made with the certificate's own key"))
    if role is Role.ANCHOR:
        check_anchor_resources(certificate, violations)
    return violations


def _extension_violations(extensions: Extensions, role: Role) -> Iterator[Violation]:
    present = extensions.present
    is_ca, self_signed = role in _CAS, role in _SELF_SIGNED
    if is_ca and not extensions.is_ca:
        yield Violation(Rule.CERT_BC, "a CA needs basic constraints with cA set")
    if not is_ca and oids.BASIC_CONSTRAINTS in present:
        yield Violation(Rule.CERT_BC, "an EE certificate must not have basic constraints")
    if extensions.key_usage != (CA_KEY_USAGE if is_ca else EE_KEY_USAGE):
        wanted = "keyCertSign and cRLSign" if is_ca else "digitalSignature"
        yield Violation(Rule.CERT_KEYUSAGE, f"the key usage is not exactly {wanted}")
    if oids.EKU in present and role is not Role.ROUTER:
        router = ": it is a BGPsec router certificate" if oids.BGPSEC_ROUTER in extensions.purposes else ""
        yield Violation(Rule.CERT_EKU, f"the certificate has an extended key usage{router}")
    if oids.AKI not in present and not self_signed:
        yield Violation(Rule.CERT_AKI_MISSING, "there is no authority key identifier")
    for kind, rule, label in (
        (oids.CRLDP, Rule.CERT_CRLDP_PRESENCE, "CRL distribution point"),
        (oids.AIA, Rule.CERT_AIA_PRESENCE, "authority information access"),
    ):
        if self_signed and kind in present:
            yield Violation(rule, f"a self-signed certificate must have no {label}")
        elif not self_signed and kind not in present:
            yield Violation(rule, f"there is no {label}")
    if oids.POLICIES not in present:
        yield Violation(Rule.CERT_POLICY, "there is no certificate policy")

    has_resources = oids.AS_RESOURCES in present or oids.IP_RESOURCES in present
    if role in _WITHOUT_RESOURCES:
        if has_resources:
            yield Violation(_WITHOUT_RESOURCES[role], "a certificate of the registry tier must have no resources")
    elif not has_resources and role is not Role.ANCHOR:
        yield Violation(Rule.CERT_RESOURCES_MISSING, "there are neither IP nor AS resources")


def _check_sia(certificate: UnverifiedCertificate, role: Role, violations: list[Violation]) -> None:
    if role is Role.REGISTRY_ROOT:
        if not rsync_uris(certificate.sia, oids.CA_REPOSITORY):
            violations.append(Violation(Rule.TAO_ROOT, "the registry root gives no rsync URI for its repository"))
    elif role in _CAS:
        check_ca_sia(certificate.sia, violations)
    elif role is _PUBLISHED_EE or oids.SIA in certificate.extensions.present:
        check_ee_sia(certificate.sia, violations)
