"""The stages, in order. What each does with a kind of object is in that kind's file in objects/."""

import os
from collections.abc import Callable
from typing import NamedTuple

from .. import objects
from .._ossl.crypto import verify_cms
from ..asn1.schema import SKIP, Schema, anything
from ..inputs import armor, sources
from ..inputs.expected import Expected
from ..objects.base import Command, Context, RpkiObject
from ..objects.certificate import CertificateFile
from ..objects.crl import CrlFile
from ..objects.manifest import Manifest
from ..objects.signed import Proof, SignedObject, UnknownObject, describe_type
from ..profile.cms import UnverifiedSignedData
from ..profile.file_types import FileType, file_type_of
from ..repository.files import File, Origin
from ..resources import difference, format_resources, within
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.text import join_first
from ..trust.parsed import ParsedManifest
from .validation import ParsedProof, Validation

_ANYTHING = Schema(anything("the file", 0, SKIP))
_WORTH_KEEPING = 1000  # bytes of content. Less takes a small part of a job's time to decode and hash.
_WRONG_TYPE_RULES = {"rsc": Rule.RSC_TYPE, "rsm": Rule.RSM_TYPE, "rta": Rule.RTA_TYPE}


def read(validation: Validation, context: Context) -> None:
    """Reads the job, and the bytes of its object."""
    validation.read_job(context.task)
    read_object(validation, context)


def read_object(validation: Validation, context: Context) -> None:
    if context.trust.generation.problem:
        raise ValidationError(Rule.CONFIG_TRUST, context.trust.generation.problem)
    validation.data, validation.digest = context.reader.read(validation.source)


def decode(validation: Validation, context: Context) -> None:
    """Decodes the bytes as strict DER, and applies the constraints that stand in the schemas."""
    rpki_object = _proof_for(validation, context) if context.is_verifying else _decode_any(validation, context)
    validation.rpki_object = rpki_object
    validation.type = rpki_object.type


def _proof_for(validation: Validation, context: Context) -> Proof:
    """Decodes a large object only for the first job that names it."""
    proofs, key = context.trust.parse_cache.proofs, (validation.digest, context.task.rsm.oids)
    known = proofs.get(key)
    if isinstance(known, ParsedProof) and all(kind == known.proof.type for kind in _wanted_types(validation.expected)):
        validation.parsed, validation.signed = known, known.proof.signed
        validation.violations += known.violations
        return known.proof
    proof = _decode_proof(validation, context)
    if len(proof.signed.content) > _WORTH_KEEPING:
        validation.parsed = ParsedProof(proof, tuple(validation.violations), proof.size)
        proofs.add(key, validation.parsed)
    return proof


def _decode_proof(validation: Validation, context: Context) -> Proof:
    rsm = context.task.rsm
    der = sources.as_der(validation.data, limits.OBJECT_BYTES)
    signed = validation.signed = UnverifiedSignedData(der, validation.violations, rsm.content_type)
    object_class = objects.class_for(signed.content_type, rsm)
    if issubclass(object_class, Proof):
        validation.type = object_class.type
    for wanted in _wanted_types(validation.expected):
        if wanted != validation.type:
            message = (
                f"the job asks for an {wanted.upper()}, but the object is {describe_type(signed.content_type, rsm)}"
            )
            raise ValidationError(_WRONG_TYPE_RULES[wanted], message)
    if not issubclass(object_class, Proof):
        _refuse_pre_rfc_checklist(signed)
        actual = describe_type(signed.content_type, rsm)
        message = f"the object is {actual}, not an RSC, RSM or RTA; `rpkicms check` takes others"
        raise ValidationError(Rule.CMS_ECONTENT_TYPE, message)
    return object_class(signed, context, validation.violations)


def _wanted_types(expected: Expected) -> list[str]:
    """A purpose or an audience asks for a signed message, whatever else the job says."""
    wanted = [expected.type] if expected.type else []
    if expected.purpose is not None or expected.audiences is not None:
        wanted.append("rsm")
    return wanted


def _refuse_pre_rfc_checklist(signed: UnverifiedSignedData) -> None:
    if signed.content_type == oids.RSC_BEFORE_ASSIGNMENT:
        message = "the object is a checklist from before RFC 9323, under a private content type; have it signed again"
        raise ValidationError(Rule.RSC_TYPE, message)


def _decode_any(validation: Validation, context: Context) -> RpkiObject:
    if armor.may_be_tal(validation.data):
        from ..objects.unsigned import TalFile  # rarely needed, and slow to load

        return TalFile(validation.data)
    der = sources.as_der(validation.data, limits.REPOSITORY_FILE_BYTES)
    file = File.of(der, validation.label or "as given", Origin.GIVEN)
    file_type = file_type_of(der)
    if file_type is FileType.CMS:
        validation.type = UnknownObject.type
        return _decode_signed_object(validation, file, context)
    if file_type is FileType.CERTIFICATE:
        validation.type = "certificate"
        return CertificateFile(file, context, validation.violations)
    if file_type is FileType.CRL:
        validation.type = CrlFile.type
        return CrlFile(file, _path_on_disk(validation, context), context, validation.violations)
    if file_type is not None:
        from ..objects.unsigned import RequestFile

        validation.type = "pkcs10" if file_type is FileType.PKCS10 else "crmf"
        return RequestFile(der, validation.violations)
    _ANYTHING.read(der, [])  # if damage is the reason, this names it
    raise ValidationError(Rule.DER_SYNTAX, "the file is not a certificate, CRL, signed object or certificate request")


def _decode_signed_object(validation: Validation, file: File, context: Context) -> SignedObject:
    rsm = context.task.rsm
    signed = context.trust.parse_cache.signed_object(file, validation.violations, rsm.content_type)
    if isinstance(signed, ParsedManifest):
        validation.signed = signed.signed
        return Manifest(signed, _path_on_disk(validation, context), context)
    object_class = objects.class_for(signed.content_type, rsm)
    validation.signed = signed
    validation.type = object_class.type
    _refuse_pre_rfc_checklist(signed)
    is_checked_as_a_proof = issubclass(object_class, Proof) and context.task.command is Command.CHECK
    if is_checked_as_a_proof and len(file.der) > limits.OBJECT_BYTES:
        raise ValidationError(Rule.DER_LIMIT, f"the object is larger than the limit of {limits.OBJECT_BYTES:,} bytes")
    return object_class(signed, context, validation.violations)


def _path_on_disk(validation: Validation, context: Context) -> str | None:
    if validation.label is None or not sources.is_path(validation.source):
        return None
    return os.path.join(context.task.scope.base, validation.label)


def profile(validation: Validation, context: Context) -> None:
    """Applies the rules that tie the content, the wrapper and the certificates together."""
    assert validation.rpki_object is not None
    validation.certificates = validation.rpki_object.check_profile(context, validation.violations)


def validate_cas(validations: list[Validation], context: Context) -> None:
    """Validates the CAs that the whole group needs."""
    if context.task.with_path:
        queries = [one.rpki_object.query(one.certificates) for one in validations if one.rpki_object]
        context.finder.prepare(filter(None, queries))


def issuer(validation: Validation, context: Context) -> None:
    """Checks the dates, and finds the path to an anchor.

    An object with no path goes on all the same, because a violation that shows without one is the better one to report.
    """
    assert validation.rpki_object is not None
    violations: list[Violation] = []
    try:
        validation.path = validation.rpki_object.find_path(validation.certificates, context, violations)
    except ValidationError as error:
        violations.append(error.violation)
    validation.violations += violations
    validation.issuer_stage_passed = validation.path is not None and not context.policy.rejects_any(violations)


def read_paths_again(validations: list[Validation], context: Context) -> None:
    """For the inputs that `issuer` has postponed, before it is run on them again."""
    context.finder.read_again()


def cms_verify(validations: list[Validation], context: Context) -> None:
    """Calls CMS_verify for the whole group at once, each object against its issuer's X509_STORE."""
    asking, checks = [], []
    for validation in validations:
        assert validation.rpki_object is not None
        check = validation.rpki_object.cms_check(validation.certificates, validation.path)
        if check and validation.parsed and validation.parsed.passed == check:
            validation.cms_error = None
        elif check:
            asking.append(validation)
            checks.append(check)
    for validation, check, error in zip(asking, checks, verify_cms(checks), strict=True):
        validation.cms_error = error
        if validation.parsed and error is None:
            validation.parsed.passed = check


def signature(validation: Validation, context: Context) -> None:
    """Reports what libcrypto says of the signatures."""
    assert validation.rpki_object is not None
    violations: list[Violation] = []
    validation.rpki_object.check_signatures(validation.certificates, validation.path, validation.cms_error, violations)
    validation.violations += violations
    validation.is_authenticated = validation.issuer_stage_passed and not context.policy.rejects_any(violations)


def content(validation: Validation, context: Context) -> None:
    """Checks what the content may claim, given the path."""
    assert validation.rpki_object is not None
    validation.claims = validation.rpki_object.check_content(
        validation.certificates, validation.path, context, validation.violations
    )


def expectations(validation: Validation, context: Context) -> None:
    """Compares the object with the caller's files, purpose, audience and resources."""
    assert isinstance(validation.rpki_object, Proof) and validation.claims is not None
    # Without a path the content is not authenticated, so a match proves nothing. What is found is then held apart, and
    # only a definite mismatch is reported, because that would reject the object whoever had signed it.
    violations = validation.violations if validation.path else []
    if validation.expected.folders:
        validation.expected = validation.rpki_object.with_folder_files(validation.expected, context.task.scope)
    validation.files = validation.rpki_object.match(validation.expected, context, violations)
    wanted, signed_with = validation.expected.resources, validation.claims.resources
    if wanted and not within(wanted, signed_with):
        lacking = join_first(format_resources(difference(wanted, signed_with)))
        violations.append(Violation(Rule.JOB_RESOURCES, f"the object is not signed with {lacking}"))
    if not validation.path:
        validation.violations += [one for one in violations if one.conclusive and context.policy.rejects(one)]


class Stage(NamedTuple):
    run: Callable[[Validation, Context], None]  # if it raises ValidationError, no later stage runs for that input
    commands: tuple[Command, ...]
    is_decisive: bool = False  # whether `verify` stops after it, once an object is shown to be bad
    prepare_group: Callable[[list[Validation], Context], None] | None = None  # runs first, for all the inputs at once


_EVERY_COMMAND = tuple(Command)
_VERIFY_AND_CHECK = Command.VERIFY, Command.CHECK

STAGES = (
    Stage(read, _EVERY_COMMAND),
    Stage(decode, _EVERY_COMMAND),
    Stage(profile, _VERIFY_AND_CHECK, is_decisive=True),
    Stage(issuer, _VERIFY_AND_CHECK, prepare_group=validate_cas),
    Stage(signature, _VERIFY_AND_CHECK, is_decisive=True, prepare_group=cms_verify),
    Stage(content, _VERIFY_AND_CHECK, is_decisive=True),
    Stage(expectations, (Command.VERIFY,)),
)
