"""What the three kinds of proof share: RFC 9323's ResourceBlock, and comparing a file with what was signed."""

from ..asn1.schema import SchemaNode, algorithm_among, explicit, opaque, sequence
from ..inputs.expected import Expected
from ..inputs.signed_files import SignedFile
from ..profile import rfc3779
from ..profile.certificate import Role, UnverifiedCertificate
from ..resources import AS, IPV4, IPV6, NOTHING, ResourceSet, difference, format_resources
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.options import option
from ..support.text import join_first
from ..verdict import FileOutcome

BLOCK = sequence(
    "the resources", explicit(0, opaque("the AS part")).optional, explicit(1, opaque("the IP part")).optional
)
ROLE = Role.UNPUBLISHED_EE
_BROADER = {
    Rule.RES_EMPTY: Rule.RSC_RESOURCES_MISSING,
    Rule.RES_IP_AFI: Rule.RSC_RESOURCES_FORM,
    Rule.RES_AS_RDI: Rule.RSC_RESOURCES_FORM,
}


def read_block(as_part: bytes | None, ip_part: bytes | None, violations: list[Violation]) -> ResourceSet:
    """Takes what BLOCK captures."""
    inner: list[Violation] = []
    asns, ipv4, ipv6 = rfc3779.read_resources(as_part, ip_part, inner)
    if as_part is None and ip_part is None:
        violations.append(Violation(Rule.RSC_RESOURCES_MISSING, "the content names no resources"))
    if asns is None or ipv4 is None or ipv6 is None:
        violations.append(Violation(Rule.RSC_RESOURCES_FORM, "the content's resources use inherit"))
    for violation in inner:
        violations.append(
            violation.with_context("the content").reclassify(_BROADER.get(violation.rule, violation.rule))
        )
    return asns or (), ipv4 or (), ipv6 or ()


def check_ee(ee: UnverifiedCertificate, resources: ResourceSet, violations: list[Violation]) -> None:
    present, held = ee.extensions.present, ee.resources
    if oids.SIA in present:
        message = "the EE certificate has subject information access, as if the object were in a repository"
        violations.append(Violation(Rule.RSC_EE_SIA, message))
    asns, ipv4, ipv6 = held
    can_compare_as = _check_extension(
        "AS",
        needed=bool(resources[AS]),
        present=oids.AS_RESOURCES in present,
        inherits=asns is None,
        violations=violations,
    )
    can_compare_ip = _check_extension(
        "IP",
        needed=bool(resources[IPV4] or resources[IPV6]),
        present=oids.IP_RESOURCES in present,
        inherits=ipv4 is None or ipv6 is None,
        violations=violations,
    )
    if can_compare_as and can_compare_ip and resources != held:
        lacking = difference(resources, rfc3779.resolve_inherit(held, NOTHING))
        if excess := join_first(format_resources(lacking)):
            violations.append(
                Violation(Rule.RSC_RESOURCES_SUBSET, f"the content claims {excess}, which the EE certificate lacks")
            )


def _check_extension(label: str, needed: bool, present: bool, inherits: bool, violations: list[Violation]) -> bool:
    """Checks one resource extension of the EE certificate, and says whether the content can be compared with it."""
    if needed and not present:
        violations.append(Violation(Rule.RSC_EE_EXTENSION, f"the EE certificate has no {label} resources extension"))
    elif inherits:
        rule = Rule.RSC_EE_INHERIT if needed else Rule.RSC_EE_INHERIT_UNUSED
        violations.append(Violation(rule, f"the EE certificate inherits {label} resources"))
    return not needed or (present and not inherits)


def digest_algorithm(rule: Rule) -> SchemaNode:
    sha256 = algorithm_among(
        "the digest algorithm", oids.SHA256_ALGORITHMS, rule, "the content's digest algorithm is not SHA-256"
    )
    with_null = oids.SHA256_ALGORITHMS[1][2:]
    return sha256.none_of([with_null], Rule.RSC_DIGESTALG_NULL, "the content's digest algorithm has NULL parameters")


def outcome(
    file: SignedFile, digest: bytes | None, violation: Violation | None, violations: list[Violation]
) -> FileOutcome:
    """Records how one file fared. A violation is also appended to those of the object."""
    shown = digest.hex() if digest else None
    if violation is None:
        return FileOutcome(file=file.label, name=file.name, valid=True, reason=None, message="matches", digest=shown)
    violations.append(violation.with_context(file.label))
    return FileOutcome(
        file=file.label, name=file.name, valid=False, reason=violation.rule.id, message=violation.message, digest=shown
    )


def match_one(
    expected: Expected, signed: bytes, form: str, rule: Rule, violations: list[Violation]
) -> tuple[FileOutcome, ...]:
    """For content that signs a single file, whose name plays no part."""
    if expected.folders:
        raise ValidationError(
            Rule.JOB_FILES, "only a checklist names files that can be sought in a folder; give the file itself"
        )
    if len(expected.files) > 1:
        raise ValidationError(Rule.JOB_FILES, f"the object signs one file, but {len(expected.files)} were given")
    if not expected.files:
        return ()
    (file,) = expected.files
    digest = violation = None
    try:
        digest = file.digest(form)
        if digest != signed:
            other = file.form_matching(signed) if rule is Rule.RTA_DIGEST else None
            hint = f"; it would match with {option('--canon', other)}" if other else file.explain_mismatch([signed])
            violation = Violation(rule, f"is not the data that was signed{hint}")
    except ValidationError as error:
        violation = error.violation
    return (outcome(file, digest, violation, violations),)
