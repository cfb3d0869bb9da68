"""The stages, in order. What each does with a kind of object is in that kind's file in objects/."""

import os
from collections.abc import Callable
from typing import NamedTuple

from .._ossl.crypto import verify_cms
from ..asn1.schema import SKIP, Schema, anything
from ..inputs import armor, sources
from ..inputs.expected import NO_DEMANDS
from ..objects.base import Context
from ..objects.certificate import CertificateFile
from ..objects.crl import CrlFile
from ..objects.manifest import Manifest
from ..objects.signed import PublishedObject, SignedObject, spell_type
from ..profile.cms import UnverifiedObject
from ..profile.file_types import FileType, file_type_of
from ..repository.files import File, Origin
from ..resources import difference, spell, within
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids, text
from ..trust.parsed import ParsedManifest
from .validation import Case, Command, Task

_ANYTHING = Schema(anything("the file", 0, SKIP))
_WRONG_TYPE = {"rsc": Rule.RSC_TYPE, "rsm": Rule.RSM_TYPE, "rta": Rule.RTA_TYPE}
_PRE_RFC = "the object is a checklist from before RFC 9323, under a private content type; have it signed again"


def read(case: Case, task: Task, context: Context) -> None:
    case.open(task)
    if problem := context.finder.trust.generation.problem:
        raise ValidationError(Rule.CONFIG_TRUST, problem)
    limit = limits.OBJECT_BYTES if context.verifying else limits.REPOSITORY_FILE_BYTES
    case.data = sources.read(case.source, 2 * limit, task.scope)  # room for base64


def decode(case: Case, task: Task, context: Context) -> None:
    """Strict DER, with the constraints that stand in the schemas."""
    if context.verifying:
        der = sources.as_der(case.data, limits.OBJECT_BYTES)
        signed = UnverifiedObject(der, case.violations, task.rsm.content_type)
        case.subject = _kind_of(case, signed, task, context)(signed, context, case.violations)
        return
    if armor.may_be_tal(case.data):
        from ..objects.unsigned import TalFile  # rarely needed, and slow to load

        case.subject = TalFile(case.data)
        return
    der = sources.as_der(case.data, limits.REPOSITORY_FILE_BYTES)
    file = File.of(der, case.label or "as given", Origin.GIVEN)
    shape = file_type_of(der)
    if shape is FileType.CMS:
        case.type = PublishedObject.type
        case.subject = _decode_signed(case, file, task, context)
    elif shape is FileType.CERTIFICATE:
        case.type = CertificateFile.type
        case.subject = CertificateFile(file, context, case.violations)
    elif shape is FileType.CRL:
        case.type = CrlFile.type
        case.subject = CrlFile(file, _path(case, task), context, case.violations)
    elif shape is not None:
        from ..objects.unsigned import RequestFile

        case.type = "pkcs10" if shape is FileType.PKCS10 else "crmf"
        case.subject = RequestFile(der, case.violations)
    else:
        _ANYTHING.read(der, [])  # names the damage, if that is why
        raise ValidationError(
            Rule.DER_SYNTAX, "the file is not a certificate, CRL, signed object or certificate request"
        )


def _path(case: Case, task: Task) -> str | None:
    if case.label is None or not sources.is_path(case.source):
        return None
    return os.path.join(task.scope.base, case.label) if task.scope.base else case.label


def _decode_signed(case: Case, file: File, task: Task, context: Context) -> SignedObject:
    parsed = context.finder.trust.parse_cache.signed_object(file, case.violations, task.rsm.content_type)
    if isinstance(parsed, ParsedManifest):
        case.signed, case.type = parsed.signed, Manifest.type
        return Manifest(parsed, _path(case, task))
    signed_object = _kind_of(case, parsed, task, context)(parsed, context, case.violations)
    signed_object.digest = file.digest
    return signed_object


def _kind_of(case: Case, signed: UnverifiedObject, task: Task, context: Context) -> type[SignedObject]:
    """Raises ValidationError for one that the command or the job does not take."""
    case.signed = signed
    kind = task.content_types.get(signed.content_type, PublishedObject)
    if kind.is_proof or not context.verifying:
        case.type = kind.type
    if case.demands is not NO_DEMANDS:
        _refuse_other_types(case, signed, task)
    if not kind.is_proof:
        if signed.content_type == oids.RSC_BEFORE_ASSIGNMENT:
            raise ValidationError(Rule.RSC_TYPE, _PRE_RFC)
        if context.verifying:
            actual = spell_type(signed.content_type, task.rsm)
            message = f"the object is {actual}, not an RSC, RSM or RTA; `rpkicms check` takes others"
            raise ValidationError(Rule.CMS_ECONTENT_TYPE, message)
    elif len(signed.der) > limits.OBJECT_BYTES and task.command is Command.CHECK:
        raise ValidationError(Rule.DER_LIMIT, f"the object is larger than the limit of {limits.OBJECT_BYTES:,} bytes")
    return kind


def _refuse_other_types(case: Case, signed: UnverifiedObject, task: Task) -> None:
    demands = case.demands
    wants_message = demands.purpose is not None or demands.audiences is not None
    for wanted in demands.type, "rsm" if wants_message else None:
        if wanted and wanted != case.type:
            actual = spell_type(signed.content_type, task.rsm)
            raise ValidationError(
                _WRONG_TYPE[wanted], f"the job asks for an {wanted.upper()}, but the object is {actual}"
            )


def profile(case: Case, task: Task, context: Context) -> None:
    """The rules that tie content, wrapper and certificates together."""
    case.subject.check_profile(context, case.violations)


def validate_cas(cases: list[Case], context: Context) -> None:
    """Those that the group needs, together."""
    if context.with_path:
        context.finder.prepare(filter(None, [case.subject.issuer_ref() for case in cases]))


def issuer(case: Case, task: Task, context: Context) -> None:
    """Dates, and the path to an anchor. Without a path it goes on, for a fault that shows anyway comes first."""
    case.before_path = len(case.violations)
    try:
        case.subject.find_issuers(context, case.violations)
    except ValidationError as error:
        case.violations.append(error.violation)


def cms_verify(cases: list[Case], context: Context) -> None:
    """For the whole group at once, each against its issuer's X509_STORE."""
    asking = [(case.subject, check) for case in cases if (check := case.subject.cms_check())]
    for (subject, _), failure in zip(asking, verify_cms([check for _, check in asking]), strict=True):
        subject.cms_failure = failure


def signature(case: Case, task: Task, context: Context) -> None:
    """What libcrypto says of the signatures."""
    case.subject.check_signatures(context, case.violations)
    case.after_path = len(case.violations)


def content(case: Case, task: Task, context: Context) -> None:
    """What the content may claim, given the path."""
    case.subject.check_content(context, case.violations)


def demands(case: Case, task: Task, context: Context) -> None:
    """The caller's files, purpose, audience and resources."""
    subject, wanted = case.subject, case.demands.resources
    violations = case.violations if subject.links else []
    subject.match(case.demands, context, violations)
    if wanted and not within(wanted, subject.resources):
        lacking = text.some(spell(difference(wanted, subject.resources)))
        violations.append(Violation(Rule.JOB_RESOURCES, f"the object is not signed with {lacking}"))
    if not subject.links:  # content that is not authentic can only count against itself
        case.violations += (
            violation for violation in violations if violation.conclusive and context.policy.rejects(violation)
        )


class Stage(NamedTuple):
    run: Callable[[Case, Task, Context], None]
    commands: tuple[Command, ...]
    decisive: bool = False  # whether `verify` stops here once an object is shown to be bad
    before: Callable[[list[Case], Context], None] | None = None


_ALL, _JUDGING = tuple(Command), (Command.VERIFY, Command.CHECK)

# A stage that cannot go on raises ValidationError, which ends the case whatever the command.
STAGES = (
    Stage(read, _ALL),
    Stage(decode, _ALL),
    Stage(profile, _JUDGING, decisive=True),
    Stage(issuer, _JUDGING, before=validate_cas),
    Stage(signature, _JUDGING, decisive=True, before=cms_verify),
    Stage(content, _JUDGING, decisive=True),
    Stage(demands, (Command.VERIFY,)),
)
