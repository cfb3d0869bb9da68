"""Resource Tagged Attestations (draft-michaelson-rpki-rta)."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..asn1.schema import Schema, algorithm_among, octets, sequence, set_of
from ..inputs.expected import Expected
from ..profile import cms, keys, rfc3779
from ..profile.certificate import Role, UnverifiedCertificate, check_role
from ..profile.crl import read_crl
from ..repository.files import File, Origin
from ..resources import NOTHING, ResourceSet, difference, format_resources, union
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.names import Name
from ..support.text import join_first
from ..trust.caches import ParseCache
from ..trust.store import EMBEDDED
from ..trust.validated import Link, LinkMaker, ValidatedIssuer
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Context, Description, Embedded
from .block import BLOCK, match_one
from .signed import Proof

_KEYS = Rule.RTA_KEYS, "the list of key ids is empty, or has one twice"
_DIGEST = Rule.RTA_DIGESTALG, "the attested digest is not a SHA-256"
_ATTESTATION = Schema(
    sequence(
        "the attestation",
        cms.version_zero(Rule.RTA_VERSION, if_written=Rule.RTA_VERSION_EXPLICIT),
        set_of("the key ids", octets("a key id"), limits.RTA_SIGNERS).excusing(Rule.DER_SET_ORDER).not_empty(*_KEYS),
        BLOCK,
        algorithm_among("the digest algorithm", oids.SHA256_ALGORITHMS, *_DIGEST),
        octets("the digest").of_size(32, *_DIGEST),
    )
)
_EMPTY_LIST = b"\x30\x00"


class Attested(NamedTuple):
    key_ids: tuple[bytes, ...]
    resources: ResourceSet
    digest: bytes


def read_attestation(content: bytes, violations: list[Violation]) -> Attested:
    inner: list[Violation] = []
    key_ids, as_part, ip_part, digest = _ATTESTATION.read(content, inner)
    for violation in inner:
        excused = violation.rule is Rule.DER_SET_ORDER and not violation.fatal
        violations.append(violation._replace(rule=Rule.RTA_SET_ORDER) if excused else violation)
    if len(set(key_ids)) != len(key_ids):
        violations.append(Violation(*_KEYS))
    try:
        return Attested(key_ids, _read_resources(as_part, ip_part, violations), digest)
    except ValidationError as error:
        raise ValidationError.of(error.violation.reclassify(Rule.RTA_RESOURCES_FORM)) from None


class Attestation(Proof):
    type = "rta"
    content_type = oids.RTA

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
        super().__init__(signed, context, violations)
        self.key_ids, self.resources, self._digest = read_attestation(signed.content, violations)

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        signed = self.signed
        if not signed.signer_infos:
            raise ValidationError(Rule.RTA_SIGNERS, f"nobody has signed; it needs {_format_keys(self.key_ids)}")
        ees, embedded = _read_certificates(signed, violations)
        by_key = {ee.ski: ee for ee in ees}
        signing = [signer_info.key_id for signer_info in signed.signer_infos]
        if None in signing:
            raise ValidationError(Rule.CMS_SIGNER_SID, "a signer is not named by a key identifier")
        if len(by_key) != len(ees) or Counter(signing) != Counter(by_key.keys()):
            # A prepared certificate without its signature is an unfinished RTA all the same.
            waiting = [key for key in self.key_ids if key not in signing]
            unfinished = f"; still to sign: {_format_keys(waiting)}" if waiting else ""
            raise ValidationError(
                Rule.RTA_SIGNERS_EE, f"the signers and the EE certificates do not pair off{unfinished}"
            )
        for signer_info in signed.signer_infos:
            signed.check_signer_info(signer_info, by_key[signer_info.key_id], violations)

        if missing := [key for key in self.key_ids if key not in by_key]:
            violations.append(
                Violation(Rule.RTA_KEYS, f"signing is unfinished; still to sign: {_format_keys(missing)}")
            )
        elif unlisted := [key for key in signing if key and key not in self.key_ids]:
            violations.append(
                Violation(Rule.RTA_KEYS, f"the content does not list the signer {_format_keys(unlisted)}")
            )
        elif not any(None in ee.resources for ee in ees):
            violations += self._check_equal(rfc3779.resolve_inherit(ee.resources, NOTHING) for ee in ees)
        return Certificates(ees, embedded)

    def link_maker(self, certificates: Certificates, context: Context) -> LinkMaker:
        """A lone signer that inherits must have an issuer with just the attested resources."""
        make_link = super().link_maker(certificates, context)
        if not (self.has_only_its_ee and None in certificates.own[0].resources):
            return make_link

        def with_equal_resources(ee: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
            link = make_link(ee, issuer)
            return link._replace(violations=link.violations + self.check_together([link]))

        return with_equal_resources

    def check_together(self, links: Sequence[Link]) -> list[Violation]:
        return self._check_equal(link.resources for link in links)

    def _check_equal(self, held: Iterable[ResourceSet]) -> list[Violation]:
        together = union(held)
        if excess := join_first(format_resources(difference(self.resources, together))):
            return [Violation(Rule.RTA_RESOURCES_EQUAL, f"the content claims {excess}, which no signer holds")]
        if spare := join_first(format_resources(difference(together, self.resources))):
            return [Violation(Rule.RTA_RESOURCES_EQUAL, f"the signers hold {spare}, which the content leaves out")]
        return []

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        if path and certificates.embedded:
            issuers = [link.issuer for link in path.links]
            if any(crl.origin is Origin.EMBEDDED for issuer in issuers for crl in issuer.crls):
                message = "revocation was judged from CRLs that the signer embedded, and newer ones may exist"
                violations.append(Violation(Rule.RTA_CRL_EMBEDDED, message))
            _check_unused(certificates.embedded, issuers, context.trust.parse_cache, violations)
        return Claims(self.resources)

    def match(self, expected: Expected, context: Context, violations: list[Violation]) -> tuple[FileOutcome, ...]:
        files = match_one(expected, self._digest, expected.canon, Rule.RTA_DIGEST, violations)
        if not files:
            violations.append(
                Violation(Rule.RTA_DIGEST_UNCHECKED, "no file was given, so the attested digest was not compared")
            )
        return files

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        checked = "the file matches" if files else "no file was checked against it"
        return f"{'attestation' if context.is_verifying else 'RTA'}; {checked}"

    def describe(self, description: Description) -> None:
        description.update(
            resources=list(format_resources(self.resources)),
            key_ids=[key.hex() for key in self.key_ids],
            digest=self._digest.hex(),
        )
        super().describe(description)


def _read_certificates(
    signed: cms.UnverifiedSignedData, violations: list[Violation]
) -> tuple[list[UnverifiedCertificate], Embedded]:
    """Gives the EE certificates, and the CA certificates and CRLs that are embedded beside them."""
    ees = []
    embedded = Embedded()
    for der in signed.certificates:
        found: list[Violation] = []
        certificate = UnverifiedCertificate(der, found)
        if certificate.extensions.is_ca:
            check_role(certificate, Role.ANCHOR if certificate.self_issued else Role.CA, found)
            violations += (violation.with_context(f"the {certificate} (embedded)") for violation in found)
            embedded.add_certificate(File.of(der, EMBEDDED, Origin.EMBEDDED), certificate)
        else:
            ees.append(cms.read_ee(der, Role.FREE_EE, violations))
    for der in dict.fromkeys(signed.crls or ()):
        found = []
        try:
            crl = read_crl(der, found)
        except ValidationError as error:
            raise ValidationError.of(_about_an_embedded_crl(error.violation)) from None
        violations += map(_about_an_embedded_crl, found)
        embedded.add_crl(File.of(der, EMBEDDED, Origin.EMBEDDED), crl)
    return ees, embedded


def _about_an_embedded_crl(violation: Violation) -> Violation:
    return violation.with_context("an embedded CRL").reclassify(Rule.RTA_CRL_CURRENT)


def _check_unused(
    embedded: Embedded, issuers: list[ValidatedIssuer], parse_cache: ParseCache, violations: list[Violation]
) -> None:
    """No signature covers what is embedded. What no path used may be superfluous, but not damaged."""
    used_cas = dict.fromkeys(ca.der for issuer in issuers for ca in issuer.ca.path)
    used_crls = {crl.digest for issuer in issuers for crl in issuer.crls}
    cas = [ca for ca in embedded.all_certificates if ca.der not in used_cas]
    crls = [crl for digest, crl in embedded.all_crls.items() if digest not in used_crls]
    if not (cas or crls):
        return
    files = [File.of(der, "on the path", Origin.CACHE) for der in used_cas]
    known = [parse_cache.certificate(file, []).certificate for file in files] + embedded.all_certificates
    # Keys are filed by name as well, so that damage to a key id does not hide whose signature a file should bear.
    spkis: dict[object, bytes] = {key: ca.spki for ca in reversed(known) for key in (ca.key_id, ca.subject)}

    def is_forged(der: bytes, aki: bytes | None, issuer: Name) -> bool:
        spki = spkis.get(aki) or spkis.get(issuer)
        return spki is not None and not keys.signed_by(der, spki)

    for ca in cas:
        if is_forged(ca.der, ca.aki or ca.key_id, ca.issuer):
            violations.append(Violation(Rule.PATH_SIGNATURE, f"the embedded {ca} was not signed by its issuer"))
    if any(is_forged(crl.der, crl.aki, crl.issuer) for crl in crls):
        violations.append(Violation(Rule.RTA_CRL_CURRENT, "an embedded CRL was not signed by its issuer"))
        if not any(violation.rule is Rule.CRL_IGNORED for violation in violations):  # as a search would have said
            violations.append(Violation(Rule.CRL_IGNORED, "an embedded CRL is not its issuer's, so it was not used"))
    message = f"no path used {len(cas)} of the embedded CA certificates and {len(crls)} of the embedded CRLs"
    violations.append(Violation(Rule.RTA_EMBEDDED_UNUSED, message))


def _format_keys(key_ids: Iterable[bytes]) -> str:
    return ", ".join(key[:32].hex() for key in key_ids)


def _read_resources(as_part: bytes | None, ip_part: bytes | None, violations: list[Violation]) -> ResourceSet:
    inner: list[Violation] = []
    held = rfc3779.read_resources(as_part, ip_part, inner, rfc3779.BARE_AS_LIST)
    if None in held:
        violations.append(Violation(Rule.RTA_RESOURCES_FORM, "the content's resources use inherit"))
    elif not any(held) and all(violation.rule == Rule.RES_EMPTY for violation in inner):
        violations.append(Violation(Rule.RTA_RESOURCES_MISSING, "the content names no resources"))
    for violation in inner:
        if violation.rule == Rule.RES_EMPTY and _EMPTY_LIST not in (as_part, ip_part):
            violations.append(Violation(Rule.RTA_RESOURCES_EMPTYFAMILY, violation.message))
        else:
            violations.append(violation.with_context("the content").reclassify(Rule.RTA_RESOURCES_FORM))
    return rfc3779.resolve_inherit(held, NOTHING)
