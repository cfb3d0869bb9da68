"""RPKI Signed Messages (draft-blahaj-sidrops-rsm)."""

from functools import lru_cache
from typing import Any

from ..asn1.reader import Schema, algorithm, fields, octets, oid, sequence
from ..inputs.rsm import RsmScheme
from ..jobs import Demands
from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..profile.roles import Role
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.text import some
from ..verdict import Verdict
from . import block
from .base import Content, match_one

_MESSAGE = Schema(
    sequence(
        "the message",
        cms.VERSION,
        oid("the purpose"),
        oid("the audience"),
        block.BLOCK,
        algorithm("the digest algorithm"),
        octets("the hash"),
    )
)
_PROVISIONAL = Fault(
    Rule.RSM_TYPE_PROVISIONAL,
    "IANA has assigned no RSM identifiers, so this object uses provisional ones; "
    "it must be signed again once they are assigned",
)
_dotted = lru_cache(maxsize=256)(oids.dotted)
_spell_audience = lru_cache(maxsize=256)(RsmScheme.spell)


class Message(Content):
    __slots__ = ("audience", "digest", "purpose", "rsm")

    type = "rsm"

    def __init__(self, content: bytes, rsm: RsmScheme, found: list[Fault]) -> None:
        try:
            version, purpose, audience, as_part, ip_part, digest_algorithm, digest = _MESSAGE.read(content, found)
        except Refusal:
            tags = bytes(field[0] for field in fields(content)).removeprefix(b"\xa0")
            if tags and not tags.startswith(b"\x06\x06"):
                raise Refusal(Rule.RSM_FIELDS, "the content does not begin with a purpose and an audience") from None
            raise
        self.rsm = rsm
        self.purpose: bytes = purpose
        self.audience: bytes = audience
        self.digest: bytes = digest
        cms.check_version(version, Rule.RSM_VERSION, found)
        faults: list[Fault] = []
        try:
            self.resources = block.read_block(as_part, ip_part, faults)
        except Refusal as refusal:
            raise Refusal.of(refusal.fault.under(Rule.RSM_RESOURCES)) from None
        for fault in faults:
            found.append(fault.under(Rule.RSM_RESOURCES))
        block.check_digest_algorithm(digest_algorithm, Rule.RSM_DIGESTALG, found)
        if len(digest) != 32:
            found.append(Fault(Rule.RSM_DIGESTALG, f"the hash has {len(digest)} octets, not 32"))
        if rsm.provisional:
            found.append(_PROVISIONAL)

    def read_signers(self, signed: cms.UnverifiedObject, found: list[Fault]) -> list[UnverifiedCertificate]:
        ee = cms.read_signer(signed, Role.UNPUBLISHED_EE, found)
        faults: list[Fault] = []
        block.check_ee(ee, self.resources, faults)
        if faults:
            found += (
                f.under(Rule.RSM_RESOURCES if f.rule == Rule.RSC_RESOURCES_SUBSET else Rule.RSM_EE) for f in faults
            )
        return [ee]

    def match(self, demands: Demands, verdict: Verdict, found: list[Fault]) -> None:
        purpose, audience = _dotted(self.purpose), _spell_audience(self.rsm, self.audience)
        if demands.purpose is None:
            found.append(Fault(Rule.RSM_PURPOSE, "a signed message is valid only for a stated purpose: give --purpose"))
        elif demands.purpose != self.purpose:
            found.append(
                Fault(Rule.RSM_PURPOSE, f"it was signed for purpose {purpose}, not {_dotted(demands.purpose)}")
            )
        if not demands.audiences:
            found.append(
                Fault(Rule.RSM_AUDIENCE, "a signed message is valid only for a stated audience: give --audience")
            )
        elif self.audience not in demands.audiences:
            if self.audience == self.rsm.everyone:
                message = "it is addressed to everyone, which counts only if --audience lists everyone"
                found.append(Fault(Rule.RSM_AUDIENCE_GLOBAL, message))
            else:
                wanted = some(map(self.rsm.spell, demands.audiences))
                found.append(Fault(Rule.RSM_AUDIENCE, f"it is addressed to {audience}, not to {wanted}"))
        if not demands.payloads:
            found.append(Fault(Rule.RSM_HASH, "a signed message is valid only with the message itself: give --file"))
        match_one(demands, self.digest, "raw", Rule.RSM_HASH, verdict, found)
        verdict.purpose, verdict.audience = purpose, audience
        verdict.message = "valid signed message; the message, purpose and audience match"

    def describe(self) -> dict[str, Any]:
        return {
            "purpose": _dotted(self.purpose),
            "audience": self.rsm.spell(self.audience),
            "digest": self.digest.hex(),
        }
