"""The content types that `verify` takes. A new one is a file here and a line in `content_types`."""

from ..inputs.rsm import RsmScheme
from ..rules.catalogue import Rule
from ..rules.faults import Refusal
from ..support import oids
from .attestation import Attestation
from .base import Content
from .checklist import Checklist
from .message import Message

_PRE_RFC = "the object is a checklist from before RFC 9323, under a private content type; have it signed again"


def content_types(rsm: RsmScheme) -> dict[bytes, type[Content]]:
    return {oids.RSC: Checklist, oids.RTA: Attestation, rsm.content_type: Message}


def refuse_old_formats(content_type: bytes) -> None:
    if content_type == oids.RSC_BEFORE_ASSIGNMENT:
        raise Refusal(Rule.RSC_TYPE, _PRE_RFC)


def spell_type(content_type: bytes, rsm: RsmScheme) -> str:
    if content_type == rsm.content_type:
        return "an RSM"
    return oids.CONTENT_NAMES.get(content_type) or f"of content type {oids.dotted(content_type)}"
