"""RPKI Signed Messages (draft-blahaj-sidrops-rsm)."""

from functools import lru_cache
from typing import NamedTuple

from ..asn1.nodes import octets, oid, sequence
from ..asn1.reader import Schema, fields
from ..inputs.demands import Demands
from ..inputs.rsm import RsmScheme
from ..profile import cms
from ..resources import Sets, spell
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.text import some
from . import block
from .base import Context, Record
from .matching import match_one
from .signed import SignedObject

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
_PROVISIONAL = Fault(
    Rule.RSM_TYPE_PROVISIONAL,
    "IANA has assigned no RSM identifiers, so this object uses provisional ones; "
    "it must be signed again once they are assigned",
)
_dotted = lru_cache(maxsize=256)(oids.dotted)
_spell_audience = lru_cache(maxsize=256)(RsmScheme.spell)


class Addressed(NamedTuple):
    resources: Sets
    purpose: bytes
    audience: bytes
    digest: bytes


def read_message(content: bytes, found: list[Fault]) -> Addressed:
    try:
        purpose, audience, as_part, as_row, ip_part, ip_row, digest = _MESSAGE.read(content, found)
    except Refusal:
        tags = bytes(field[0] for field in fields(content)).removeprefix(b"\xa0")
        if tags and not tags.startswith(b"\x06\x06"):
            raise Refusal(Rule.RSM_FIELDS, "the content does not begin with a purpose and an audience") from None
        raise
    faults: list[Fault] = []
    try:
        resources = block.read_block(as_part, as_row, ip_part, ip_row, faults)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.under(Rule.RSM_RESOURCES)) from None
    for fault in faults:
        found.append(fault.under(Rule.RSM_RESOURCES))
    return Addressed(resources, purpose, audience, digest)


def _unstated(rule: Rule, what: str) -> Fault:
    return Fault(rule, f"a signed message is valid only {what}", doubt=True)


class Message(SignedObject):
    type = "rsm"
    is_proof = True

    def __init__(self, signed: cms.UnverifiedObject, path: str | None, context: Context, found: list[Fault]) -> None:
        self.signed = signed
        self.resources, self._purpose, self._audience, self._digest = read_message(signed.content, found)
        self.purpose, self.audience = _dotted(self._purpose), _spell_audience(context.rsm, self._audience)
        if context.rsm.provisional:
            found.append(_PROVISIONAL)

    def check_profile(self, context: Context, found: list[Fault]) -> None:
        self.certificates = [self.signed.read_signer(block.ROLE, found)]
        faults: list[Fault] = []
        block.check_ee(self.certificates[0], self.resources, faults)
        for fault in faults:
            found.append(fault.under(Rule.RSM_RESOURCES if fault.rule is Rule.RSC_RESOURCES_SUBSET else Rule.RSM_EE))

    def check_content(self, context: Context, found: list[Fault]) -> None:
        if context.with_path and not context.verifying:
            found.append(_unstated(Rule.RSM_PURPOSE, "with its message, purpose and audience: use `rpkicms verify`"))

    def match(self, demands: Demands, context: Context, found: list[Fault]) -> None:
        if demands.purpose is None:
            found.append(_unstated(Rule.RSM_PURPOSE, "for a stated purpose: give --purpose"))
        elif demands.purpose != self._purpose:
            message = f"it was signed for purpose {self.purpose}, not {_dotted(demands.purpose)}"
            found.append(Fault(Rule.RSM_PURPOSE, message))
        if not demands.audiences:
            found.append(_unstated(Rule.RSM_AUDIENCE, "for a stated audience: give --audience"))
        elif self._audience not in demands.audiences:
            if self._audience == context.rsm.everyone:
                message = "it is addressed to everyone, which counts only if --audience lists everyone"
                found.append(Fault(Rule.RSM_AUDIENCE_GLOBAL, message))
            else:
                wanted = some(map(context.rsm.spell, demands.audiences))
                found.append(Fault(Rule.RSM_AUDIENCE, f"it is addressed to {self.audience}, not to {wanted}"))
        if not demands.files:
            found.append(_unstated(Rule.RSM_HASH, "with the message itself: give --file"))
        self.files = match_one(demands, self._digest, "raw", Rule.RSM_HASH, found)

    def summary(self, context: Context) -> str:
        if context.verifying:
            return "signed message; the message, purpose and audience match"
        return "RSM; no file was checked against it"

    def describe_content(self) -> Record:
        return {
            "resources": list(spell(self.resources)),
            "purpose": self.purpose,
            "audience": self.audience,
            "digest": self._digest.hex(),
        }
