"""One file for each kind of object, which says what each stage of the pipeline does with it.

A new content type is a file here and a line in CONTENT_TYPES.
"""

from ..settings import RsmScheme
from .anchor_object import AnchorObject
from .aspa import Aspa
from .attestation import Attestation
from .base import Content
from .checklist import Checklist
from .message import Message
from .roa import Roa
from .signed import SignedObject, UnknownObject

# A manifest is not here, because it is decoded through the parse cache. The caller chooses the type of a message.
CONTENT_TYPES: dict[bytes, type[SignedObject]] = {
    Checklist.content_type: Checklist,
    Attestation.content_type: Attestation,
    AnchorObject.content_type: AnchorObject,
    Roa.content_type: Roa,
    Aspa.content_type: Aspa,
}
_PAYLOAD_DESCRIBERS = {"roa": Roa.describe_payload, "aspa": Aspa.describe_payload}


def class_for(content_type: bytes, rsm: RsmScheme) -> type[SignedObject]:
    if content_type == rsm.content_type:
        return Message
    return CONTENT_TYPES.get(content_type, UnknownObject)


def describe_payload(content: Content) -> list[str]:
    """Puts a verdict's content into words, as a list whose first item opens the sentence."""
    return _PAYLOAD_DESCRIBERS[content["type"]](content)
