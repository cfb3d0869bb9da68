"""Validates a CA's manifest and the CRL that it names (RFC 9286 §6, RFC 9829), and says who may do without one."""

from collections.abc import Sequence
from typing import NamedTuple

from ..profile import cms, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..profile.manifest import UnverifiedManifest, check_manifest_ee
from ..repository.files import Copies, File, Origin, Unusable
from ..repository.lookup import first_uris
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from .context import StoreContext
from .crls import ListedCrl, authenticate_crls, from_crls_alone, select_listed_crl, validate_crl
from .selection import Clock, Version, highest_number, is_from_another_ca, select, without_strangers
from .validated import CurrentManifest, PublicationPoint, ValidatedCa, ValidatedIssuer, link_to


class SignedManifest(NamedTuple):
    """One that the CA has signed, with the violations that leave it readable."""

    ee: UnverifiedCertificate
    content: UnverifiedManifest
    violations: list[Violation]
    size: int  # of its list of files, in memory


ManifestCopy = Version[SignedManifest] | Unusable


def check_manifest_dates(manifest: UnverifiedManifest, clock: Clock, violations: list[Violation]) -> None:
    clock.check_updates(manifest.this_update, manifest.next_update, Rule.MFT_PREMATURE, Rule.MFT_STALE, violations)


def check_manifest_uri(ee: UnverifiedCertificate, expected: Sequence[str], violations: list[Violation]) -> None:
    if expected and set(expected).isdisjoint(ee.sia.signed_objects):
        violations.append(Violation(Rule.MFT_EE_SIA, f"its EE certificate does not give its URI as {expected[0]}"))


def manifest_and_crl_uris(ca: UnverifiedCertificate, ref: IssuerRef) -> list[str]:
    """The CA's manifest, and the CRL that it is likely to list. `ref` is what its child says of it."""
    manifests = first_uris(ca.sia.manifests)
    folders = [uris.directory(uri) for uri in manifests]
    return manifests + [uri for uri in first_uris(ref.crl_uris or ()) if uris.directory(uri) in folders]


def authenticate_manifests(context: StoreContext, ca: ValidatedCa, copies: Copies) -> list[ManifestCopy]:
    """Sorts the copies into those that the CA has signed and the unusable."""
    judged = [_authenticate(context, ca, copy) if isinstance(copy, File) else copy for copy in copies]
    return without_strangers(judged, ca.certificate)


def _authenticate(context: StoreContext, ca: ValidatedCa, file: File) -> ManifestCopy:
    violations: list[Violation] = []
    is_unrelated = False
    try:
        parsed = context.parse_cache.manifest(file, violations)
        ee = parsed.signer.result(violations)
        if ee.aki != ca.certificate.key_id:
            is_unrelated = is_from_another_ca(ee.der, ee.aki, ca.certificate)
            raise ValidationError(Rule.MFT_SIGNED, f"it was not issued by the {ca}")
        failure = parsed.verify(ca.digests[0], ca.store)
        if failure:
            raise ValidationError.of(context.policy.cause(violations) or cms.signature_violation(failure, f"the {ca}"))
        violations = [violation.reclassify(Rule.MFT_SIGNED) for violation in violations]
        content = parsed.content.result(violations)
    except ValidationError as error:
        problem = f"the manifest {file.location}: {error.violation.reclassify(Rule.MFT_SIGNED).message}"
        return file.unusable(problem, Rule.MFT_SIGNED, is_unrelated)
    manifest = SignedManifest(ee, content, violations, parsed.listing_size)
    return Version(file, manifest, content.this_update, min(content.next_update, ee.not_after), content.number)


def _listed_crl(manifest: Version[SignedManifest]) -> ListedCrl | None:
    """None if the manifest does not name exactly one, which is among its violations."""
    content, location = manifest.value.content, manifest.file.location
    if content.crl_name is None:
        return None
    uri = uris.directory(location) + content.crl_name.decode()
    return None if uris.problem(uri) else ListedCrl(uri, content.files[content.crl_name], location)


def _with_manifest(
    context: StoreContext, ca: ValidatedCa, current: Version[SignedManifest], copies: list[ManifestCopy]
) -> PublicationPoint:
    """The current manifest must be sound and in date, and so must its CRL."""
    file, clock = current.file, context.clock
    ee, content = current.value.ee, current.value.content
    subject = f"the manifest {file.location}"
    violations = list(current.value.violations)
    check_manifest_ee(ee, violations)
    check_manifest_uri(ee, [file.location], violations)
    check_manifest_dates(content, clock, violations)
    if not clock.is_current(ee.not_before, ee.not_after):
        violations.append(ee.date_violation(clock.at).reclassify(Rule.MFT_SIGNED))
    warnings = context.accept(violations, subject) if violations else ()

    listed = _listed_crl(current)
    if listed is None:
        raise ValidationError(Rule.MFT_CRL, f"{subject}: the URI of its CRL is too long")
    crls = authenticate_crls(context, ca, context.repository.lookup([listed.uri]), may_embed=True)
    current_crl = select_listed_crl(context, ca, listed, crls)
    for copy in copies:
        # A manifest that is dated ahead is not yet the current one, but on a live clock its revocations count.
        if isinstance(copy, Version) and clock.live and not clock.has_begun(copy.start):
            ahead = _listed_crl(copy)
            if ahead:
                its_crls = authenticate_crls(context, ca, context.repository.lookup([ahead.uri]), may_embed=False)
                crls.append(select_listed_crl(context, ca, ahead, its_crls))

    point = validate_crl(context, ca, current_crl, crls)
    point.manifest = CurrentManifest(file.location, file.digest, content, ee.serial, context.kept(file))
    point.crl_uri = listed.uri
    point.valid_until = min(point.valid_until, current.end)
    point.warnings += warnings
    point.size += current.value.size

    # The manifest's own EE certificate must hold under the CA and this very CRL.
    for violation in link_to(ee, ValidatedIssuer(ca, point)).violations:
        if violation.rule is not Rule.MFT_CRL:
            violation = violation.reclassify(Rule.MFT_SIGNED)
        raise ValidationError.of(violation.with_context(subject))
    point.warnings += context.repository.staleness([listed.uri], listed.digest)
    context.repository.keep(file, current_crl.file)
    log.info("validated %s, number %d", file.location, content.number)
    return point


def publication_point(
    context: StoreContext, ca: ValidatedCa, copies: list[ManifestCopy], ref: IssuerRef
) -> PublicationPoint:
    """`copies` are those of the CA's manifest, and `ref` is what its child says of it."""
    current = select(copies, highest_number, context.clock, Rule.MFT_MISSING)
    point = _without_manifest(context, ca, ref) if current is None else _with_manifest(context, ca, current, copies)
    if context.uses_manifests:
        used = current.file.digest if current else None
        point.warnings = context.repository.staleness(ca.certificate.sia.manifests, used) + point.warnings
    return point


def _without_manifest(context: StoreContext, ca: ValidatedCa, ref: IssuerRef) -> PublicationPoint:
    if context.uses_manifests and not _may_do_without_manifest(context, ca, ref):
        sought = ca.certificate.sia.manifests
        raise context.not_found(Rule.MFT_MISSING, f"the manifest of the {ca}", sought, "--no-manifests")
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
