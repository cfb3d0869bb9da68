"""RPKI Signed Messages (draft-blahaj-sidrops-rsm)."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..asn1.schema import Schema, fields, octets, oid, sequence
from ..inputs.expected import Expected
from ..profile import cms
from ..resources import ResourceSet, format_resources
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..settings import RsmScheme
from ..support import oids
from ..support.options import option
from ..support.text import join_first
from ..verdict import FileOutcome
from . import block
from .base import Certificates, CertificationPath, Claims, Context, Description
from .block import match_one
from .signed import Proof

_MESSAGE = Schema(
    sequence(
        "the message",
        cms.version_zero(Rule.RSM_VERSION),
        oid("the purpose"),
        oid("the audience"),
        block.BLOCK,
        block.digest_algorithm(Rule.RSM_DIGESTALG),
        octets("the hash").of_size(32, Rule.RSM_DIGESTALG, lambda digest: f"the hash has {len(digest)} octets, not 32"),
    )
)
_PROVISIONAL = Violation(
    Rule.RSM_TYPE_PROVISIONAL,
    "IANA has assigned no RSM identifiers, so this object uses provisional ones; "
    "it must be signed again once they are assigned",
)
_dotted = lru_cache(maxsize=256)(oids.dotted)
_format_audience = lru_cache(maxsize=256)(RsmScheme.format_audience)


class Addressed(NamedTuple):
    resources: ResourceSet
    purpose: bytes
    audience: bytes
    digest: bytes


def read_message(content: bytes, violations: list[Violation]) -> Addressed:
    try:
        purpose, audience, as_part, ip_part, digest = _MESSAGE.read(content, violations)
    except ValidationError:
        tags = bytes(field[0] for field in fields(content)).removeprefix(b"\xa0")
        if tags and not tags.startswith(b"\x06\x06"):
            raise ValidationError(
                Rule.RSM_FIELDS, "the content does not begin with a purpose and an audience"
            ) from None
        raise
    inner: list[Violation] = []
    try:
        resources = block.read_block(as_part, ip_part, inner)
    except ValidationError as error:
        raise ValidationError.of(error.violation.reclassify(Rule.RSM_RESOURCES)) from None
    for violation in inner:
        violations.append(violation.reclassify(Rule.RSM_RESOURCES))
    return Addressed(resources, purpose, audience, digest)


def _unstated(rule: Rule, what: str) -> Violation:
    return Violation(rule, f"a signed message is valid only {what}", indeterminate=True, lasting=True)


class Message(Proof):
    type = "rsm"

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
        super().__init__(signed, context, violations)
        self.resources, self._purpose, self._audience, self._digest = read_message(signed.content, violations)
        self.purpose, self.audience = _dotted(self._purpose), _format_audience(context.task.rsm, self._audience)
        if context.task.rsm.provisional:
            violations.append(_PROVISIONAL)

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        ee = self.signed.read_signer(block.ROLE, violations)
        ee_violations: list[Violation] = []
        block.check_ee(ee, self.resources, ee_violations)
        for violation in ee_violations:
            rule = Rule.RSM_RESOURCES if violation.rule is Rule.RSC_RESOURCES_SUBSET else Rule.RSM_EE
            violations.append(violation.reclassify(rule))
        return Certificates([ee])

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        if context.task.with_path and not context.is_verifying:
            violations.append(
                _unstated(Rule.RSM_PURPOSE, "with its message, purpose and audience: use `rpkicms verify`")
            )
        return Claims(self.resources, purpose=self.purpose, audience=self.audience)

    def match(self, expected: Expected, context: Context, violations: list[Violation]) -> tuple[FileOutcome, ...]:
        if expected.purpose is None:
            violations.append(_unstated(Rule.RSM_PURPOSE, f"for a stated purpose: give {option('--purpose')}"))
        elif expected.purpose != self._purpose:
            message = f"it was signed for purpose {self.purpose}, not {_dotted(expected.purpose)}"
            violations.append(Violation(Rule.RSM_PURPOSE, message))
        if not expected.audiences:
            violations.append(_unstated(Rule.RSM_AUDIENCE, f"for a stated audience: give {option('--audience')}"))
        elif self._audience not in expected.audiences:
            if self._audience == context.task.rsm.everyone:
                message = f"it is addressed to everyone, which counts only if {option('--audience')} lists everyone"
                violations.append(Violation(Rule.RSM_AUDIENCE_GLOBAL, message))
            else:
                wanted = join_first(map(context.task.rsm.format_audience, expected.audiences))
                violations.append(Violation(Rule.RSM_AUDIENCE, f"it is addressed to {self.audience}, not to {wanted}"))
        if not expected.files:
            violations.append(_unstated(Rule.RSM_HASH, f"with the message itself: give {option('--file')}"))
        return match_one(expected, self._digest, "raw", Rule.RSM_HASH, violations)

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        if context.is_verifying:
            return "signed message; the message, purpose and audience match"
        return "RSM; no file was checked against it"

    def describe(self, description: Description) -> None:
        description.update(
            resources=list(format_resources(self.resources)),
            purpose=self.purpose,
            audience=self.audience,
            digest=self._digest.hex(),
        )
        super().describe(description)
