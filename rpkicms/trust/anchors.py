"""Trust anchors: pinned certificates, and those that TALs point to."""

from collections.abc import Iterable, Sequence

from ..profile import uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.roles import Role, check_role
from ..profile.tal import Tal
from ..repository.blobs import Blob, Origin
from ..repository.supplier import Supply
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from .currency import anchor_rank
from .inquiry import Inquiry, refuse_if_hidden
from .registries import REGISTRIES
from .validated import Authority, new_anchor


def latest_issue(anchors: Iterable[Authority]) -> Authority | None:
    return max(anchors, key=lambda anchor: anchor_rank(anchor.certificate, anchor.blob), default=None)


def anchor_with_key(inquiry: Inquiry, key_id: bytes, located_at: Sequence[str]) -> Authority:
    """For a key that is configured. What is wrong with our copy of an anchor says nothing about an object."""
    anchors, failures, supplies = [], [], {}
    candidates = [(p.blob, p.blob.location) for p in inquiry.material.pinned if p.certificate.key_id == key_id]
    pinned = len(candidates)
    for tal in (tal for tal in inquiry.material.tals if tal.key_id == key_id):
        try:
            blobs, supplies[tal.name] = _copies(inquiry, tal, located_at)
            candidates += ((blob, tal.name) for blob in blobs)
        except ValidationError as error:
            failures.append(error.violation)
    for number, (blob, name) in enumerate(candidates):
        try:
            anchors.append(_validate(inquiry, blob, name, number < pinned))
        except ValidationError as error:
            failures.append(error.violation)
    if (anchor := latest_issue(anchors)) is None:
        raise ValidationError.of(min(failures, key=lambda violation: not violation.conclusive).as_indeterminate())
    if anchor.chain.anchor in supplies:
        inquiry.rely_on(anchor.blob, supplies[anchor.chain.anchor])
    return anchor


def _validate(inquiry: Inquiry, blob: Blob, name: str, is_pinned: bool) -> Authority:
    violations: list[Violation] = []
    certificate = UnverifiedCertificate(blob.data, violations)
    check_role(certificate, Role.CA if is_pinned and not certificate.self_issued else Role.ANCHOR, violations)
    warnings = inquiry.accept(violations, f"the trust anchor {blob.location}")
    if not inquiry.note_dates(certificate.not_before, certificate.not_after):
        raise ValidationError.of(certificate.date_violation(inquiry.at).with_context(f"the trust anchor {name}"))
    return new_anchor(blob, certificate, name, warnings)


def _decode(der: bytes) -> UnverifiedCertificate | None:
    try:
        return UnverifiedCertificate(der, [])
    except ValidationError:
        return None


def _with_key(blobs: Iterable[Blob], tal: Tal) -> list[Blob]:
    return [blob for blob in blobs if (certificate := _decode(blob.data)) and tal.has_key(certificate.spki)]


def _kept_apart(inquiry: Inquiry, key_id: bytes, anywhere: bool) -> Supply:
    """The self-signed certificates with this key among those that the caches keep as anchors."""
    supply = inquiry.supplier.anchors(anywhere)
    supply.problems = []
    supply.blobs = [b for b in supply.blobs if (one := _decode(b.data)) and one.key_id == key_id and one.self_issued]
    return supply


def _at_its_uris(inquiry: Inquiry, tal: Tal) -> Supply:
    """HTTPS is tried first, and the next URI only if the last did not give the key (RFC 8630 §3)."""
    whole = Supply()
    for uri in sorted(tal.uris, key=lambda uri: not uri.startswith("https:")):
        have = _with_key((blob for blob in whole.blobs if blob.origin is Origin.FETCHED), tal)
        supply = inquiry.supplier.copies([uri], fetch=not have)
        whole.blobs += supply.blobs
        damaged = (blob for blob in supply.blobs if blob.origin is Origin.CACHE and not _decode(blob.data))
        whole.problems += [*supply.problems, *(f"the cached copy of {blob.location} is damaged" for blob in damaged)]
        whole.stamps += supply.stamps
        whole.unfetched += supply.unfetched
        whole.retry_at = min(whole.retry_at, supply.retry_at)
    if fetched := _with_key((blob for blob in whole.blobs if blob.origin is Origin.FETCHED), tal):
        whole.blobs.sort(key=lambda blob: blob is not fetched[0])
        whole.unfetched, whole.retry_at = (), Supply().retry_at
    return whole


def _copies(inquiry: Inquiry, tal: Tal, located_at: Sequence[str]) -> tuple[list[Blob], Supply]:
    """Every certificate at hand that has the TAL's key, wherever it lies: it is the key that confers trust."""

    def kept(anywhere: bool) -> list[Blob]:
        blobs = inquiry.ask(_kept_apart, tal.key_id, anywhere).blobs
        return [blob._replace(location=tal.uris[0]) for blob in blobs]

    supply = inquiry.ask(_at_its_uris, tal)
    pointed_to = inquiry.read([uri for uri in located_at if uri not in tal.uris], fetch=False).blobs
    blobs = _with_key([*supply.blobs, *kept(False), *pointed_to], tal) or _with_key(kept(True), tal)
    blobs += _with_key(inquiry.material.loose.certificates(tal.key_id), tal)
    if blobs:
        refuse_if_hidden(supply, Rule.PATH_ISSUER_MISSING)
    if not blobs and supply.blobs:
        message = f"{supply.blobs[0].location} is not a certificate with the key of the TAL {tal.name}"
        raise ValidationError(Rule.TAL_KEY, message)
    blobs = blobs or _with_key(inquiry.embedded.certificates(tal.key_id), tal)  # the signer's choice comes last
    if not blobs:
        raise inquiry.missing(Rule.PATH_ISSUER_MISSING, f"the anchor of the TAL {tal.name}", tal.uris, supply, "--cert")
    return list({blob.digest: blob for blob in reversed(blobs)}.values())[::-1], supply


def untrusted_anchor(inquiry: Inquiry, certificate: UnverifiedCertificate, location: str) -> Violation:
    for tal in inquiry.material.tals:
        at_its_uri = any(uris.segments(uri) == location.split("/")[2:] for uri in tal.uris)
        if at_its_uri and not tal.has_key(certificate.spki):
            return Violation(Rule.TAL_KEY, f"{location} does not have the key of the TAL {tal.name}")
    message = f"the path ends at the {certificate} ({location}), which is not a trust anchor"
    return untrusted_registry(certificate.key_id) or Violation(Rule.PATH_ANCHOR, message)


def untrusted_registry(key_id: bytes) -> Violation | None:
    for tal in REGISTRIES:
        if tal.key_id == key_id:
            message = f"the path ends at the anchor of the registry {tal.name.upper()}, which is not configured"
            return Violation(
                Rule.PATH_ANCHOR, f"{message}; add --registries, or its TAL with --tal", indeterminate=True
            )
    return None


def unconfigured_anchor(inquiry: Inquiry, key_id: bytes) -> Violation | None:
    """For a key whose certificate is not where it was said to be, but that a cache keeps as an anchor."""
    for blob in inquiry.ask(_kept_apart, key_id, False).blobs:
        return untrusted_anchor(inquiry, UnverifiedCertificate(blob.data, []), blob.location)
    return None
