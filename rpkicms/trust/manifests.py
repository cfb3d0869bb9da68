"""Validates a CA's manifest, and the CRL that it names (RFC 9286, RFC 9829)."""

from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple

from ..profile import cms, uris
from ..profile.access import manifest_uris, rsync_uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.manifest import UnverifiedManifest, check_manifest_ee
from ..repository.blobs import Blob, Origin, blob_of
from ..repository.supplier import Supply
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log, oids
from . import crls, currency
from .currency import IsCurrent, Issue
from .examiner import MEMBER_BYTES
from .inquiry import Inquiry, refuse_if_hidden
from .validated import Authority, Link, ManifestMark, Publication, ValidIssuer

_MOST_REISSUED = 64  # stored certificates that are brought up to date with their manifest


class _NotThisCas(ValidationError):
    """The file is another CA's, so it says nothing about this one."""


class _Copy(NamedTuple):
    """One that the CA has signed, with the flaws that leave it readable."""

    blob: Blob
    ee: UnverifiedCertificate
    content: UnverifiedManifest
    violations: list[Violation]

    def issue(self) -> Issue:
        content = self.content
        return Issue(content.number, content.this_update, min(content.next_update, self.ee.not_after), self.blob)


def check_manifest_dates(
    manifest: UnverifiedManifest, at: int, is_current: IsCurrent, violations: list[Violation]
) -> None:
    start, end = manifest.this_update, manifest.next_update
    if not is_current(start, end):
        violations.append(crls.lifetime_fault(start, end, at, Rule.MFT_PREMATURE, Rule.MFT_STALE))


def check_manifest_uri(ee: UnverifiedCertificate, expected: Sequence[str], violations: list[Violation]) -> None:
    if expected and set(expected).isdisjoint(rsync_uris(ee.sia, oids.SIGNED_OBJECT)):
        violations.append(Violation(Rule.MFT_EE_SIA, f"its EE certificate does not give its URI as {expected[0]}"))


def through_manifest(inquiry: Inquiry, ca: Authority, crl_uris: Sequence[str]) -> Publication | Supply:
    """The empty supply if there is no manifest. `crl_uris` only say what to fetch along with it."""
    wanted = manifest_uris(ca.certificate.sia)
    along = [uri for uri in crl_uris if wanted and uris.directory(uri) == uris.directory(wanted[0])][:1]
    supply = inquiry.read(wanted, along=along if inquiry.trust.fetched else ())
    if not supply.blobs:
        return supply
    refuse_if_hidden(supply, Rule.MFT_MISSING)
    (first, *fallback), replayed = currency.manifests_to_try(
        _signed_copies(inquiry, ca, supply.blobs), _Copy.issue, inquiry.note_dates
    )
    try:
        current, files = _validate(inquiry, ca, first)
    except ValidationError as error:
        if replayed:
            message = f"{first.blob.location} is older than the copy fetched before, and {error.violation.message}"
            raise ValidationError(Rule.MFT_REPLAY, message) from None
        if earlier := _fall_back(inquiry, ca, fallback, supply):
            return earlier
        raise
    if fallback and not _add_reissued(inquiry, first, files) and (earlier := _fall_back(inquiry, ca, fallback, supply)):
        return earlier
    inquiry.rely_on(first.blob, supply, files, unless=lambda: _is_overtaken(inquiry, ca, first))
    return current


def _fall_back(inquiry: Inquiry, ca: Authority, copies: list[_Copy], supply: Supply) -> Publication | None:
    for copy in copies:
        with suppress(ValidationError):
            current, _ = _validate(inquiry, ca, copy)
            inquiry.rely_on(copy.blob, supply)
            return current
    return None


def _signed_copies(inquiry: Inquiry, ca: Authority, blobs: list[Blob]) -> list[_Copy]:
    signed, violations = [], []
    for blob in blobs:
        try:
            signed.append(_authenticate(inquiry, ca, blob))
        except ValidationError as error:
            violations.append(error.violation.reclassify(Rule.MFT_SIGNED).with_context(f"the manifest {blob.location}"))
            if blob.origin is Origin.CACHE and not isinstance(error, _NotThisCas):  # it may be a newer one
                raise ValidationError.of(violations[-1]) from None
    if not signed:
        raise ValidationError.of(violations[0])
    return signed


def _authenticate(inquiry: Inquiry, ca: Authority, blob: Blob) -> _Copy:
    if (examined := inquiry.examiner.known_manifest(blob.digest)) is None:
        in_wrapper: list[Violation] = []
        signed = cms.UnverifiedObject(blob.data, in_wrapper)
        if signed.content_type != oids.MANIFEST:
            raise ValidationError(Rule.CMS_ECONTENT_TYPE, f"it has content type {oids.dotted(signed.content_type)}")
        examined = inquiry.examiner.manifest(signed, in_wrapper, blob.digest)
    violations = list(examined.wrapper_faults)
    ee = examined.signer.replay(violations)
    if ee.extensions.aki != ca.certificate.key_id:
        raise _NotThisCas(Rule.MFT_SIGNED, f"it was not issued by the {ca}")
    if failure := examined.verify(ca.store):
        raise ValidationError.of(inquiry.policy.cause(violations) or cms.signature_violation(failure, f"the {ca}"))
    violations = [violation.reclassify(Rule.MFT_SIGNED) for violation in violations]
    return _Copy(blob, ee, examined.content.replay(violations), violations)


def _validate(inquiry: Inquiry, ca: Authority, copy: _Copy) -> tuple[Publication, dict[str, bytes]]:
    """Also gives its CRL, by URI."""
    blob, ee, manifest, inner = copy
    subject = f"the manifest {blob.location}"
    violations = list(inner)
    check_manifest_ee(ee, violations)
    check_manifest_uri(ee, [blob.location], violations)
    check_manifest_dates(manifest, inquiry.at, inquiry.note_dates, violations)
    if not inquiry.note_dates(ee.not_before, ee.not_after):
        violations.append(ee.date_violation(inquiry.at).reclassify(Rule.MFT_SIGNED))
    warnings = inquiry.accept(violations, subject) if violations else ()

    uri = uris.directory(blob.location) + (manifest.crl_name or b"").decode()
    crl = _listed_crl(inquiry, ca, copy, uri)
    current = crls.validate_crl(inquiry, ca, crls.decode_crl(inquiry, crl))
    current.listed = frozenset(manifest.files.values())
    current.names = b"/".join((b"", *manifest.files, b""))
    current.crl_uri = uri
    current.manifest = ManifestMark(blob.location, manifest.number, manifest.this_update, blob.digest)
    current.end = min(current.end, manifest.next_update, ee.not_after)
    current.warnings += warnings
    inquiry.entry.weight += MEMBER_BYTES * len(current.listed) + len(current.names)
    if violations := Link(ee, ValidIssuer(ca, current)).violations:
        inquiry.accept([f if f.rule is Rule.MFT_CRL else f.reclassify(Rule.MFT_SIGNED) for f in violations], subject)
    crls.add_given_revocations(inquiry, ca, current)
    log.info("validated %s, number %d", blob.location, manifest.number)
    return current, {uri: crl.data}


def _listed_crl(inquiry: Inquiry, ca: Authority, copy: _Copy, uri: str) -> Blob:
    supply = inquiry.read([] if uris.problem(uri) else [uri])
    digest = copy.content.files[copy.content.crl_name or b""]
    for blob in supply.blobs + [given.blob for given in inquiry.material.loose.crls(ca.certificate.key_id)]:
        if blob.digest == digest:
            return blob
    if copy.blob.origin is Origin.FETCHED:
        inquiry.mismatched.append([copy.blob.location, uri])
    if supply.blobs:
        raise ValidationError(
            Rule.MFT_CRL, f"the CRL {uri} does not have the hash that the manifest {copy.blob.location} gives it"
        )
    raise inquiry.missing(Rule.PATH_CRL_MISSING, f"the CRL of the {ca}", [uri], supply, "--crl")


def _add_reissued(inquiry: Inquiry, copy: _Copy, files: dict[str, bytes]) -> bool:
    """Fetches the stored certificates that a new manifest lists with another hash. False if the server lacks one."""
    folder = uris.directory(copy.blob.location)
    wanted: dict[str, bytes] = {}
    for name in inquiry.supplier.stored_names(folder):
        digest = copy.content.files.get(name.encode(errors="replace")) if name.endswith(".cer") else None
        if (
            digest
            and len(wanted) < _MOST_REISSUED
            and sha256(inquiry.supplier.stored(folder + name) or b"").digest() != digest
        ):
            wanted[folder + name] = digest
    for uri, digest in wanted.items():
        files.update((uri, b.data) for b in inquiry.read([uri], along=tuple(wanted)).blobs if b.digest == digest)
    if lacking := [uri for uri in wanted if uri not in files]:
        inquiry.mismatched.append([copy.blob.location, *files, *lacking])
    return not lacking


def _is_overtaken(inquiry: Inquiry, ca: Authority, fetched: _Copy) -> bool:
    """Whether another process has stored a later manifest since this one looked."""
    data = inquiry.supplier.stored(fetched.blob.location)
    if data is None or data == fetched.blob.data:
        return False
    try:
        stored = _authenticate(inquiry, ca, blob_of(data, fetched.blob.location, Origin.STORED))
    except ValidationError:
        return False
    return currency.manifests_to_try([fetched, stored], _Copy.issue, inquiry.note_dates)[0][0] is not fetched
