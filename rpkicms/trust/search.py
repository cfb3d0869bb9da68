"""Builds paths upward from a certificate, and validates them downward from an anchor."""

from collections.abc import Sequence
from dataclasses import replace

from .._ossl.crypto import Failure, Store
from ..profile.certificate import UnverifiedCertificate
from ..profile.cms import signature_violation
from ..profile.roles import Role, check_role
from ..repository.blobs import Blob, Origin
from ..repository.supplier import Supply
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from . import anchors, scan
from .examiner import ExaminedCertificate
from .inquiry import Inquiry
from .publication import publication_of
from .two_tier import enclosed_anchors
from .validated import Authority, Link, ValidIssuer, best_link, new_authority

_TOO_LONG = f"the path has more than {limits.PATH_CAS} CAs"
_DEAD_ENDS = (Rule.PATH_ANCHOR, Rule.PATH_ISSUER_MISSING)


def issuers_of(inquiry: Inquiry, certificate: UnverifiedCertificate) -> list[ValidIssuer]:
    """Every valid way up from the key that this certificate names as its issuer's, the best first; never empty."""
    issuer_ref = certificate.extensions.issuer_ref
    return inquiry.remember(issuer_ref, _issuers, *issuer_ref)


def _issuers(
    inquiry: Inquiry, key_id: bytes | None, located_at: tuple[str, ...], crl_uris: tuple[str, ...]
) -> list[ValidIssuer]:
    issuers, failures = [], []
    inquiry.entry.weight += 2 * sum(map(len, located_at + crl_uris))
    for authority in authorities(inquiry, key_id or b"", located_at):
        try:
            issuers.append(ValidIssuer(authority, publication_of(inquiry, authority, crl_uris)))
        except ValidationError as error:
            failures.append(error)
    if not issuers:
        raise failures[0]
    return issuers if len(issuers) == 1 else _distinct(issuers)


def _distinct(issuers: list[ValidIssuer]) -> list[ValidIssuer]:
    """Of those that would judge every certificate alike, the one that lasts longest."""
    distinct: dict[object, ValidIssuer] = {}
    for issuer in sorted(issuers, key=lambda one: (not one.manifests_checked, -one.end)):
        authority, publication = issuer.authority, issuer.publication
        key = authority.resources, authority.certificate.subject, publication.crl_digest, publication.manifest
        distinct.setdefault(key, issuer)
    if len(distinct) > limits.PATH_ALTERNATIVES:
        raise ValidationError(
            Rule.PATH_DEPTH, f"one key has more than {limits.PATH_ALTERNATIVES} different valid paths"
        )
    return list(distinct.values())


def authorities(inquiry: Inquiry, key_id: bytes, located_at: tuple[str, ...]) -> list[Authority]:
    """The valid CAs that have this key; never empty."""
    return inquiry.remember((key_id, located_at), _authorities, key_id, located_at)


def _authorities(inquiry: Inquiry, key_id: bytes, located_at: tuple[str, ...]) -> list[Authority]:
    material = inquiry.material
    failures: list[Violation] = []
    roots: list[Violation] = []
    if key_id in material.anchor_keys:
        try:
            return [anchors.anchor_with_key(inquiry, key_id, located_at)]
        except ValidationError as error:
            failures.append(error.violation)
    if material.roots:
        enclosed = (one for one in enclosed_anchors(inquiry, roots) if one.certificate.key_id == key_id)
        if anchor := anchors.latest_issue(enclosed):
            return [anchor]
    given = material.loose.certificates(key_id) + inquiry.embedded.certificates(key_id)
    if not (failures or given or material.roots) and (registry := anchors.untrusted_registry(key_id)):
        raise ValidationError.of(registry)

    supply = inquiry.read(located_at)
    if valid := _validate_each(inquiry, key_id, supply, given, failures):
        return valid
    if located_at and inquiry.uses_manifests and (valid := _from_above(inquiry, key_id, located_at, failures)):
        return valid
    if not failures and (unconfigured := anchors.unconfigured_anchor(inquiry, key_id)):
        failures.append(unconfigured)
    specific = [violation for violation in failures if violation.rule not in _DEAD_ENDS]
    # A failed registry root is to blame only if it could have vouched for where the path ended.
    blamed = any(violation.rule is Rule.PATH_ANCHOR for violation in failures) or not material.anchor_keys
    if causes := specific + (roots if blamed else []) + failures:
        raise ValidationError.of(causes[0])
    raise inquiry.missing(
        Rule.PATH_ISSUER_MISSING, f"the issuer with key id {key_id.hex()}", located_at, supply, "--cert"
    )


def _from_above(
    inquiry: Inquiry, key_id: bytes, located_at: tuple[str, ...], failures: list[Violation]
) -> list[Authority]:
    valid: list[Authority] = []
    inner: list[Violation] = []
    for uri in inquiry.ask(scan.sightings, key_id).names:
        if uri not in located_at:
            moved = Violation(
                Rule.PATH_ISSUER_MOVED, f"the issuer is at {uri}, not at {located_at[0]} as its child says"
            )
            violations = _validate_each(inquiry, key_id, inquiry.read([uri]), [], inner)
            valid += (replace(authority, warnings=(*authority.warnings, moved)) for authority in violations)
    # Any CA can certify any key, so these show nothing for certain. But they say more than that a file is missing.
    place = len(failures) if any(violation.conclusive for violation in failures) else 0
    failures[place:place] = (violation.as_indeterminate() for violation in inner)
    return valid


def _validate_each(
    inquiry: Inquiry, key_id: bytes, supply: Supply, given: Sequence[Blob], failures: list[Violation]
) -> list[Authority]:
    valid: list[Authority] = []
    tried = set()
    for blob in (*supply.blobs, *given):
        if blob.digest in tried or (valid and blob.origin is Origin.STORED):
            continue
        tried.add(blob.digest)
        inquiry.entry.steps += 1
        try:
            violations = inquiry.remember((key_id, *blob[1:]), _validate_ca, blob, key_id)
        except ValidationError as error:
            failures.append(error.violation)
            continue
        if not valid:
            inquiry.rely_on(blob, supply)
        valid += violations
    return valid


def _read_ca(
    inquiry: Inquiry, examined: ExaminedCertificate, blob: Blob, key_id: bytes, violations: list[Violation]
) -> UnverifiedCertificate:
    try:
        certificate = examined.decoding.replay(violations)
    except ValidationError as error:  # it may be half written, or any file at all
        violation = error.violation.with_context(f"the issuer {blob.location}").as_indeterminate()
        raise ValidationError.of(violation.reclassify(Rule.PATH_ISSUER_CA)) from None
    if certificate.key_id != key_id:
        message = f"{blob.location} has key id {certificate.key_id.hex()}, not the issuer's, {key_id.hex()}"
        raise ValidationError(Rule.PATH_ISSUER_MISSING, message)
    if not certificate.extensions.is_ca:
        raise ValidationError(Rule.PATH_ISSUER_CA, f"the issuer {blob.location} is not a CA certificate")
    if certificate.self_issued:
        raise ValidationError.of(anchors.untrusted_anchor(inquiry, certificate, blob.location))
    check_role(certificate, Role.CA, violations)
    return certificate


def _validate_ca(inquiry: Inquiry, blob: Blob, key_id: bytes) -> list[Authority]:
    """One Authority for each distinct set of resources that a path gives this certificate."""
    entry = inquiry.entry
    examined, record = inquiry.examiner.certificate(blob.data, blob.digest)
    entry.parts += (record,)
    violations: list[Violation] = []
    certificate = _read_ca(inquiry, examined, blob, key_id, violations)
    warnings = inquiry.accept(violations, f"the {certificate} ({blob.location})") if violations else ()
    if blob.digest in inquiry.above:
        raise inquiry.give_up(f"the path loops at the {certificate} ({blob.location})")
    if len(inquiry.above) >= limits.PATH_CAS:
        raise inquiry.give_up(_TOO_LONG)
    inquiry.above.append(blob.digest)
    try:
        issuers = issuers_of(inquiry, certificate)
    finally:
        inquiry.above.pop()
        entry.height += 1

    entry.steps += len(issuers)
    in_date = inquiry.note_dates(certificate.not_before, certificate.not_after)
    blob = blob._replace(data=certificate.der)  # one copy in memory
    valid, failed = {}, []
    for issuer in issuers:
        link, store = link_published(examined, [issuer])
        if not in_date:
            link.violations.insert(0, certificate.date_violation(inquiry.at))
        if link.violations or store is None:
            failed.append(link)
        elif link.resources not in valid:
            valid[link.resources] = new_authority(blob, certificate, store, link, warnings)
    if not valid:
        raise _refusal(inquiry, blob, min(failed, key=lambda link: len(link.violations)))
    log.info("validated %s", blob.location)
    return list(valid.values())


def _refusal(inquiry: Inquiry, blob: Blob, link: Link) -> ValidationError:
    violation, publication = link.violations[0].with_context(blob.location), link.issuer.publication
    if not publication.manifest or link.issuer.lists(blob.digest):
        return ValidationError.of(violation)
    if blob.origin is Origin.FETCHED:
        inquiry.mismatched.append([blob.location, publication.manifest.uri, publication.crl_uri or ""])
    # Our copy may lag behind the manifest, or the manifest behind our copy.
    is_replaced = f"/{blob.location.rpartition('/')[2]}/".encode(errors="replace") in publication.names
    return ValidationError.of(
        violation.as_indeterminate() if is_replaced or violation.rule is Rule.MFT_CERT_LISTED else violation
    )


def link_published(examined: ExaminedCertificate, issuers: list[ValidIssuer]) -> tuple[Link, Store | None]:
    """For a certificate that is a file of its own in a repository: all but its dates. Gives a CA's store too."""
    certificate = examined.decoding.replay([])
    link = best_link(certificate, issuers)
    authority, extensions = link.issuer.authority, certificate.extensions
    chained = None
    if not (link.violations and link.violations[0].rule is Rule.PATH_ISSUER_NAME):
        chained = examined.chain_to(authority.store)
    if isinstance(chained, Failure):
        link.violations.append(signature_violation(chained, f"the {authority}", f"the {certificate}"))
        chained = None
    if (extensions.is_ca or extensions.purposes) and not link.issuer.lists(examined.digest):
        message = f"the {certificate} is not on the manifest of the {authority}, or has another hash there"
        link.violations.append(Violation(Rule.MFT_CERT_LISTED, message))
    if extensions.is_ca and authority.chain.length >= limits.PATH_CAS:
        link.violations.append(Violation(Rule.PATH_DEPTH, _TOO_LONG))
    return link, chained
