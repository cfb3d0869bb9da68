"""The stages, in order. What each does with a kind of object is in that kind's file in objects/."""

import os
from collections.abc import Callable
from typing import NamedTuple

from .._ossl.crypto import verify_cms
from ..asn1.schema import SKIP, Schema, anything
from ..inputs import armor, sources
from ..inputs.expected import NOTHING_EXPECTED
from ..objects.base import Context
from ..objects.certificate import CertificateFile
from ..objects.crl import CrlFile
from ..objects.manifest import Manifest
from ..objects.signed import PublishedObject, SignedObject, describe_type
from ..profile.cms import UnverifiedSignedData
from ..profile.file_types import FileType, file_type_of
from ..repository.files import File, Origin
from ..resources import difference, format_resources, within
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids, text
from ..trust.parsed import ParsedManifest
from .validation import Command, Task, Validation

_ANYTHING = Schema(anything("the file", 0, SKIP))
_WRONG_TYPE = {"rsc": Rule.RSC_TYPE, "rsm": Rule.RSM_TYPE, "rta": Rule.RTA_TYPE}
_PRE_RFC = "the object is a checklist from before RFC 9323, under a private content type; have it signed again"


def read(validation: Validation, task: Task, context: Context) -> None:
    validation.open(task)
    if problem := context.finder.trust.generation.problem:
        raise ValidationError(Rule.CONFIG_TRUST, problem)
    limit = limits.OBJECT_BYTES if context.verifying else limits.REPOSITORY_FILE_BYTES
    validation.data = sources.read(validation.source, 2 * limit, task.scope)  # room for base64


def decode(validation: Validation, task: Task, context: Context) -> None:
    """Strict DER, with the constraints that stand in the schemas."""
    if context.verifying:
        der = sources.as_der(validation.data, limits.OBJECT_BYTES)
        signed = UnverifiedSignedData(der, validation.violations, task.rsm.content_type)
        validation.rpki_object = _kind_of(validation, signed, task, context)(signed, context, validation.violations)
        return
    if armor.may_be_tal(validation.data):
        from ..objects.unsigned import TalFile  # rarely needed, and slow to load

        validation.rpki_object = TalFile(validation.data)
        return
    der = sources.as_der(validation.data, limits.REPOSITORY_FILE_BYTES)
    file = File.of(der, validation.label or "as given", Origin.GIVEN)
    file_type = file_type_of(der)
    if file_type is FileType.CMS:
        validation.type = PublishedObject.type
        validation.rpki_object = _decode_signed(validation, file, task, context)
    elif file_type is FileType.CERTIFICATE:
        validation.type = CertificateFile.type
        validation.rpki_object = CertificateFile(file, context, validation.violations)
    elif file_type is FileType.CRL:
        validation.type = CrlFile.type
        validation.rpki_object = CrlFile(file, _path(validation, task), context, validation.violations)
    elif file_type is not None:
        from ..objects.unsigned import RequestFile

        validation.type = "pkcs10" if file_type is FileType.PKCS10 else "crmf"
        validation.rpki_object = RequestFile(der, validation.violations)
    else:
        _ANYTHING.read(der, [])  # names the damage, if that is why
        raise ValidationError(
            Rule.DER_SYNTAX, "the file is not a certificate, CRL, signed object or certificate request"
        )


def _path(validation: Validation, task: Task) -> str | None:
    if validation.label is None or not sources.is_path(validation.source):
        return None
    return os.path.join(task.scope.base, validation.label) if task.scope.base else validation.label


def _decode_signed(validation: Validation, file: File, task: Task, context: Context) -> SignedObject:
    parsed = context.finder.trust.parse_cache.signed_object(file, validation.violations, task.rsm.content_type)
    if isinstance(parsed, ParsedManifest):
        validation.signed, validation.type = parsed.signed, Manifest.type
        return Manifest(parsed, _path(validation, task))
    signed_object = _kind_of(validation, parsed, task, context)(parsed, context, validation.violations)
    signed_object.digest = file.digest
    return signed_object


def _kind_of(validation: Validation, signed: UnverifiedSignedData, task: Task, context: Context) -> type[SignedObject]:
    """Raises ValidationError for one that the command or the job does not take."""
    validation.signed = signed
    kind = task.content_types.get(signed.content_type, PublishedObject)
    if kind.is_proof or not context.verifying:
        validation.type = kind.type
    if validation.expected is not NOTHING_EXPECTED:
        _refuse_other_types(validation, signed, task)
    if not kind.is_proof:
        if signed.content_type == oids.RSC_BEFORE_ASSIGNMENT:
            raise ValidationError(Rule.RSC_TYPE, _PRE_RFC)
        if context.verifying:
            actual = describe_type(signed.content_type, task.rsm)
            message = f"the object is {actual}, not an RSC, RSM or RTA; `rpkicms check` takes others"
            raise ValidationError(Rule.CMS_ECONTENT_TYPE, message)
    elif len(signed.der) > limits.OBJECT_BYTES and task.command is Command.CHECK:
        raise ValidationError(Rule.DER_LIMIT, f"the object is larger than the limit of {limits.OBJECT_BYTES:,} bytes")
    return kind


def _refuse_other_types(validation: Validation, signed: UnverifiedSignedData, task: Task) -> None:
    expected = validation.expected
    wants_message = expected.purpose is not None or expected.audiences is not None
    for wanted in expected.type, "rsm" if wants_message else None:
        if wanted and wanted != validation.type:
            actual = describe_type(signed.content_type, task.rsm)
            raise ValidationError(
                _WRONG_TYPE[wanted], f"the job asks for an {wanted.upper()}, but the object is {actual}"
            )


def profile(validation: Validation, task: Task, context: Context) -> None:
    """The rules that tie content, wrapper and certificates together."""
    validation.rpki_object.check_profile(context, validation.violations)


def validate_cas(validations: list[Validation], context: Context) -> None:
    """Those that the group needs, together."""
    if context.with_path:
        context.finder.prepare(filter(None, [validation.rpki_object.issuer_ref() for validation in validations]))


def issuer(validation: Validation, task: Task, context: Context) -> None:
    """Dates, and the path to an anchor. Without a path it goes on, for a fault that shows anyway comes first."""
    validation.before_path = len(validation.violations)
    try:
        validation.rpki_object.find_issuers(context, validation.violations)
    except ValidationError as error:
        validation.violations.append(error.violation)


def cms_verify(validations: list[Validation], context: Context) -> None:
    """For the whole group at once, each against its issuer's X509_STORE."""
    asking = [
        (validation.rpki_object, check) for validation in validations if (check := validation.rpki_object.cms_check())
    ]
    for (subject, _), failure in zip(asking, verify_cms([check for _, check in asking]), strict=True):
        subject.cms_failure = failure


def signature(validation: Validation, task: Task, context: Context) -> None:
    """What libcrypto says of the signatures."""
    validation.rpki_object.check_signatures(context, validation.violations)
    validation.after_path = len(validation.violations)


def content(validation: Validation, task: Task, context: Context) -> None:
    """What the content may claim, given the path."""
    validation.rpki_object.check_content(context, validation.violations)


def expected(validation: Validation, task: Task, context: Context) -> None:
    """The caller's files, purpose, audience and resources."""
    subject, wanted = validation.rpki_object, validation.expected.resources
    violations = validation.violations if subject.links else []
    subject.match(validation.expected, context, violations)
    if wanted and not within(wanted, subject.resources):
        lacking = text.join_first(format_resources(difference(wanted, subject.resources)))
        violations.append(Violation(Rule.JOB_RESOURCES, f"the object is not signed with {lacking}"))
    if not subject.links:  # content that is not authentic can only count against itself
        validation.violations += (
            violation for violation in violations if violation.conclusive and context.policy.rejects(violation)
        )


class Stage(NamedTuple):
    run: Callable[[Validation, Task, Context], None]
    commands: tuple[Command, ...]
    decisive: bool = False  # whether `verify` stops here once an object is shown to be bad
    before: Callable[[list[Validation], Context], None] | None = None


_ALL, _JUDGING = tuple(Command), (Command.VERIFY, Command.CHECK)

# A stage that cannot go on raises ValidationError, which ends the case whatever the command.
STAGES = (
    Stage(read, _ALL),
    Stage(decode, _ALL),
    Stage(profile, _JUDGING, decisive=True),
    Stage(issuer, _JUDGING, before=validate_cas),
    Stage(signature, _JUDGING, decisive=True, before=cms_verify),
    Stage(content, _JUDGING, decisive=True),
    Stage(expected, (Command.VERIFY,)),
)
