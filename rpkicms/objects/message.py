"""RPKI Signed Messages (draft-blahaj-sidrops-rsm)."""

from functools import lru_cache
from typing import Any

from ..asn1.reader import Schema, algorithm, fields, octets, oid, sequence
from ..jobs import Demands
from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..profile.roles import Role
from ..rules.faults import Fault, Refusal
from ..settings import RsmOids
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
    "rsm.type.provisional",
    "IANA has assigned no RSM identifiers, so this object uses provisional ones; "
    "it must be signed again once they are assigned",
)
_dotted = lru_cache(maxsize=256)(oids.dotted)
_spell_audience = lru_cache(maxsize=256)(RsmOids._spell)


class Message(Content):
    __slots__ = ("audience", "digest", "purpose", "rsm")

    type = "rsm"

    def __init__(self, content: bytes, rsm: RsmOids, found: list[Fault]) -> None:
        try:
            version, purpose, audience, as_part, ip_part, digest_algorithm, digest = _MESSAGE.read(content, found)
        except Refusal:
            tags = bytes(field[0] for field in fields(content)).removeprefix(b"\xa0")
            if tags and not tags.startswith(b"\x06\x06"):
                raise Refusal("rsm.fields", "the content does not begin with a purpose and an audience") from None
            raise
        self.rsm = rsm
        self.purpose: bytes = purpose
        self.audience: bytes = audience
        self.digest: bytes = digest
        cms.check_version(version, "rsm.version", found)
        faults: list[Fault] = []
        try:
            self.resources = block.read_block(as_part, ip_part, faults)
        except Refusal as refusal:
            raise Refusal.of(refusal.fault.under("rsm.resources")) from None
        for fault in faults:
            found.append(fault.under("rsm.resources"))
        block.check_digest_algorithm(digest_algorithm, "rsm.digestalg", found)
        if len(digest) != 32:
            found.append(Fault("rsm.digestalg", f"the hash has {len(digest)} octets, not 32"))
        if rsm._provisional:
            found.append(_PROVISIONAL)

    def read_signers(self, signed: cms.UnverifiedObject, found: list[Fault]) -> list[UnverifiedCertificate]:
        ee = cms.read_signer(signed, Role.UNPUBLISHED_EE, found)
        faults: list[Fault] = []
        block.check_ee(ee, self.resources, faults)
        if faults:
            found += (f.under("rsm.resources" if f.reason == "rsc.resources.subset" else "rsm.ee") for f in faults)
        return [ee]

    def match(self, demands: Demands, verdict: Verdict, found: list[Fault]) -> None:
        purpose, audience = _dotted(self.purpose), _spell_audience(self.rsm, self.audience)
        if demands.purpose is None:
            found.append(Fault("rsm.purpose", "a signed message is valid only for a stated purpose: give --purpose"))
        elif demands.purpose != self.purpose:
            found.append(Fault("rsm.purpose", f"it was signed for purpose {purpose}, not {_dotted(demands.purpose)}"))
        if not demands.audiences:
            found.append(Fault("rsm.audience", "a signed message is valid only for a stated audience: give --audience"))
        elif self.audience not in demands.audiences:
            if self.audience == self.rsm._everyone:
                message = "it is addressed to everyone, which counts only if --audience lists everyone"
                found.append(Fault("rsm.audience.global", message))
            else:
                wanted = some(map(self.rsm._spell, demands.audiences))
                found.append(Fault("rsm.audience", f"it is addressed to {audience}, not to {wanted}"))
        if not demands.payloads:
            found.append(Fault("rsm.hash", "a signed message is valid only with the message itself: give --file"))
        match_one(demands, self.digest, "raw", "rsm.hash", verdict, found)
        verdict.purpose, verdict.audience = purpose, audience
        verdict.message = "valid signed message; the message, purpose and audience match"

    def describe(self) -> dict[str, Any]:
        return {
            "purpose": _dotted(self.purpose),
            "audience": self.rsm._spell(self.audience),
            "digest": self.digest.hex(),
        }
