"""Finds a CA's current CRL: through its manifest (RFC 9286, RFC 9829), or directly where there is none."""

from hashlib import sha256
from typing import NamedTuple

from ..profile import cms, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.crl import UnverifiedCrl, check_crl_issuer, read_crl
from ..profile.manifest import UnverifiedManifest, check_manifest_ee, read_manifest
from ..profile.roles import Role
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.times import rfc3339
from .inquiry import Inquiry
from .material import Blob, LooseCrl, Origin
from .memo import FOREVER
from .validated import Authority, Issuer, ManifestMark, Publication, check_issued, date_fault

_ENTRY_BYTES = 110  # what a serial or a hash costs in a set


class _NotThisCas(Refusal):
    """The file is another CA's, so it says nothing about this one."""


class _SignedManifest(NamedTuple):
    blob: Blob
    ee: UnverifiedCertificate
    content: UnverifiedManifest
    faults: list[Fault]


def manifest_publication(inquiry: Inquiry, ca: Authority) -> Publication | None:
    """None if manifests are not in use, or if a CA from outside the caches has none there."""
    if not (inquiry.trust.manifests and inquiry.has_repository):
        return None
    current = inquiry.remember(
        ("manifest", ca.certificate.der),
        lambda: _through_manifest(inquiry, ca),
        shared=ca.origin is not Origin.EMBEDDED,
    )
    if current is None and ca.origin not in (Origin.LOOSE, Origin.EMBEDDED):
        raise _no_manifest(inquiry, ca)
    return current


def _no_manifest(inquiry: Inquiry, ca: Authority) -> Refusal:
    sought = ca.certificate.extensions.manifest_uris()
    return inquiry.missing(Rule.MFT_MISSING, f"the manifest of the {ca}", sought, "a cache, or use --no-manifests")


def publication_of(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...]) -> Publication:
    certificate = ca.certificate
    if current := manifest_publication(inquiry, ca):
        return current
    if inquiry.trust.manifests and inquiry.has_repository:
        # Only a CRL from outside the caches can do without a manifest.
        pools = inquiry.trust.material.loose, inquiry.embedded
        outside = ca.origin is Origin.EMBEDDED or any(certificate.key_id in pool.crls for pool in pools)
        if not outside or inquiry.read(crl_uris):
            raise _no_manifest(inquiry, ca)
    embedded = inquiry.embedded.crls.get(certificate.key_id)
    current = _from_crl_alone(inquiry, ca, crl_uris)
    if current and not (embedded and current.crl.origin is Origin.LOOSE):
        return current
    if embedded:  # a cache's CRL beats these, but a loose one only if it is as new
        either = embedded + inquiry.trust.material.loose.crls.get(certificate.key_id, [])
        try:
            return inquiry.remember(("embedded crl", certificate.der), lambda: _newest_crl(inquiry, ca, either))
        except Refusal as refusal:
            raise Refusal.of(refusal.fault.under(Rule.RTA_CRL_CURRENT)) from None
    reason = Rule.RTA_CA_CRL if ca.origin is Origin.EMBEDDED else Rule.PATH_CRL_MISSING
    raise inquiry.missing(reason, f"the CRL of the {ca}", crl_uris, "--crl")


def crl_without_manifest(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...]) -> Publication:
    """For a registry root, which has no manifest, and whose CRL no object may supply."""
    if current := _from_crl_alone(inquiry, ca, crl_uris):
        return current
    raise inquiry.missing(Rule.PATH_CRL_MISSING, f"the CRL of the {ca}", crl_uris, "--crl")


def _from_crl_alone(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...]) -> Publication | None:
    return inquiry.remember(
        ("crl", ca.certificate.der, crl_uris),
        lambda: _without_manifest(inquiry, ca, crl_uris),
        shared=ca.origin is not Origin.EMBEDDED,
    )


def check_crl_dates(inquiry: Inquiry, crl: UnverifiedCrl, found: list[Fault]) -> None:
    _check_dates(
        inquiry,
        (Rule.CRL_PREMATURE, Rule.CRL_STALE),
        crl.this_update,
        FOREVER if crl.next_update is None else crl.next_update,
        found,
    )


def check_manifest_dates(inquiry: Inquiry, manifest: UnverifiedManifest, found: list[Fault]) -> None:
    _check_dates(inquiry, (Rule.MFT_PREMATURE, Rule.MFT_STALE), manifest.this_update, manifest.next_update, found)


def _check_dates(inquiry: Inquiry, rules: tuple[Rule, Rule], start: int, end: int, found: list[Fault]) -> None:
    if inquiry.within(start, end):
        return
    if end < inquiry.at:
        found.append(Fault(rules[1], f"it was due to be replaced at {rfc3339(end)}"))
    else:
        found.append(Fault(rules[0], f"it was not issued until {rfc3339(start)}"))


def _decode_crl(blob: Blob) -> LooseCrl:
    faults: list[Fault] = []
    try:
        return LooseCrl(blob, read_crl(blob.data, faults), tuple(faults))
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.about(f"the CRL {blob.location}")) from None


def _signed_crls(inquiry: Inquiry, ca: Authority, candidates: list[LooseCrl], notes: list[Fault]) -> list[LooseCrl]:
    """Those that the CA signed and had issued by the validation time, the newest last."""
    signed = []
    for candidate in candidates:
        inquiry.step()
        faults: list[Fault] = []
        check_crl_issuer(candidate.crl, ca.certificate, faults)
        if faults:
            notes.append(Fault(Rule.CRL_IGNORED, f"{candidate.blob.location} was not used: {faults[0].message}"))
        elif inquiry.within(candidate.crl.this_update, FOREVER):
            signed.append(candidate)
    return sorted(signed, key=lambda c: (c.crl.this_update, c.crl.number or 0))


def _newest_crl(inquiry: Inquiry, ca: Authority, candidates: list[LooseCrl]) -> Publication:
    """An older CRL never stands in for a newer one that is stale or flawed."""
    notes: list[Fault] = []
    signed = _signed_crls(inquiry, ca, candidates, notes)
    blob, crl, faults = signed[-1] if signed else candidates[0]
    found = list(faults)
    if not signed:
        check_crl_issuer(crl, ca.certificate, found)
    check_crl_dates(inquiry, crl, found)
    embedded = blob.origin is Origin.EMBEDDED
    warnings = inquiry.accept(found, f"the embedded CRL of the {ca}" if embedded else f"the CRL {blob.location}")
    inquiry.result.weight += _ENTRY_BYTES * len(crl.revoked)
    return Publication(
        crl.revoked,
        blob._replace(location="an embedded CRL") if embedded else blob._replace(data=b""),
        sha256(blob.data).digest(),
        crl.next_update or 0,
        (*warnings, *notes, *blob.notes),
    )


def _without_manifest(inquiry: Inquiry, ca: Authority, crl_uris: tuple[str, ...]) -> Publication | None:
    blobs = inquiry.read(crl_uris)
    candidates = list(inquiry.trust.material.loose.crls.get(ca.certificate.key_id, ()))
    damage = None
    for blob in blobs:
        try:
            candidates.append(_decode_crl(blob))
        except Refusal as refusal:
            if blob.origin is Origin.CACHE:  # it may be a newer one, half written
                raise
            damage = damage or refusal
    if not candidates:
        if damage:
            raise damage
        return None
    current = _newest_crl(inquiry, ca, candidates)
    for blob in blobs:
        if sha256(blob.data).digest() == current.crl_hash:
            inquiry.keep(blob)
    return current


def _through_manifest(inquiry: Inquiry, ca: Authority) -> Publication | None:
    signed, refusals = [], []
    for blob in inquiry.read(ca.certificate.extensions.manifest_uris()):
        try:
            signed.append(_read_signed_manifest(inquiry, ca, blob))
        except Refusal as refusal:
            refusals.append(refusal.fault.under(Rule.MFT_SIGNED).about(f"the manifest {blob.location}"))
            if blob.origin is Origin.CACHE and not isinstance(refusal, _NotThisCas):  # it may be a newer one
                raise Refusal.of(refusals[-1]) from None
    if not signed:
        if refusals:
            raise Refusal.of(refusals[0])
        return None

    # Of several copies the newest counts, so that a cache that lags cannot undo a revocation.
    issued = [m for m in signed if inquiry.within(m.content.this_update, FOREVER)] or signed
    newest = max(issued, key=lambda m: (m.content.number, m.content.this_update))
    fetched, stored = (next((m for m in issued if m.blob.origin is o), None) for o in (Origin.FETCHED, Origin.STORED))
    replayed = bool(fetched and stored and not supersedes(fetched.content, stored.content))
    if replayed and stored and newest is fetched:
        newest = stored
    try:
        return _publication(inquiry, ca, newest)
    except Refusal as refusal:
        if newest is fetched and stored:  # RFC 9286 §6.6
            try:
                return _publication(inquiry, ca, stored)
            except Refusal:
                raise refusal from None
        if replayed:
            message = f"{newest.blob.location} is older than the copy fetched before, and {refusal.fault.message}"
            raise Refusal(Rule.MFT_REPLAY, message) from None
        raise


def supersedes(new: UnverifiedManifest, old: UnverifiedManifest) -> bool:
    """RFC 9286 wants a later time too, but to refuse one from the same second would keep its revocations out."""
    return new.number > old.number and new.this_update >= old.this_update


def check_manifest_uri(ee: UnverifiedCertificate, expected: list[str], found: list[Fault]) -> None:
    if expected and not set(expected) & set(ee.extensions.rsync(oids.SIGNED_OBJECT)):
        found.append(Fault(Rule.MFT_EE_SIA, f"its EE certificate does not give its URI as {expected[0]}"))


def _read_signed_manifest(inquiry: Inquiry, ca: Authority, blob: Blob) -> _SignedManifest:
    """Only reports the flaws that leave it readable, so that it can be ranked among the other copies."""
    inquiry.step()
    found: list[Fault] = []
    signed = cms.read_object(blob.data, found)
    if signed.content_type != oids.MANIFEST:
        raise Refusal(Rule.CMS_ECONTENT_TYPE, f"it has content type {oids.dotted(signed.content_type)}")
    ee = cms.read_signer(signed, Role.PUBLISHED_EE, found)
    if ee.extensions.aki != ca.certificate.key_id:
        raise _NotThisCas(Rule.MFT_SIGNED, f"it was not issued by the {ca}")
    if failure := ca.store.verify_cms(blob.data, signed.content):
        raise Refusal.of(inquiry.policy.cause(found) or cms.signature_fault(failure, f"the {ca}"))
    found = [fault.under(Rule.MFT_SIGNED) for fault in found]
    return _SignedManifest(blob, ee, read_manifest(signed.content, found), found)


def _publication(inquiry: Inquiry, ca: Authority, signed: _SignedManifest) -> Publication:
    blob, ee, manifest, faults = signed
    subject = f"the manifest {blob.location}"
    found = list(faults)
    check_manifest_ee(ee, found)
    check_manifest_uri(ee, [blob.location], found)
    check_manifest_dates(inquiry, manifest, found)
    if not inquiry.within(ee.not_before, ee.not_after):
        found.append(date_fault(ee, inquiry.at).under(Rule.MFT_SIGNED))
    warnings = inquiry.accept(found, subject)

    name = manifest.crl_name or b""
    uri = uris.directory(blob.location) + name.decode()
    loose = inquiry.trust.material.loose.crls.get(ca.certificate.key_id, [])
    copies = inquiry.read([uri]) if uris.problem(uri) is None else []
    listed = [b for b in copies + [c.blob for c in loose] if sha256(b.data).digest() == manifest.files[name]]
    if not listed:
        if copies:
            raise Refusal(Rule.MFT_CRL, f"the CRL {uri} does not have the hash that {subject} gives it")
        raise inquiry.missing(Rule.PATH_CRL_MISSING, f"the CRL of the {ca}", [uri], "--crl")
    current = _newest_crl(inquiry, ca, [_decode_crl(listed[0])])
    current.listed = frozenset(manifest.files.values())
    current.crl_uri = uri
    current.manifest = ManifestMark(manifest.number, manifest.this_update, sha256(blob.data).digest())
    current.end = min(current.end, manifest.next_update, ee.not_after)
    inquiry.result.weight += _ENTRY_BYTES * len(current.listed)

    found = []
    check_issued(ee, Issuer(ca, current), found)
    found = [fault if fault.rule == Rule.MFT_CRL else fault.under(Rule.MFT_SIGNED) for fault in found]
    current.warnings += warnings + inquiry.accept(found, subject) + blob.notes
    inquiry.keep(listed[0], blob)
    # A user who hands us a CRL expects it to count, even if the cache has yet to catch up with it.
    notes: list[Fault] = []
    for other in _signed_crls(inquiry, ca, loose, notes)[-1:]:
        current.revoked |= other.crl.revoked
        current.crl = current.crl._replace(location=f"{uri} or {other.blob.location}")
    current.warnings += tuple(notes)
    return current
