"""One file for each kind of object, which says what each stage of the pipeline does with it.

A new content type is a file here and a line in CONTENT_TYPES.
"""

from ..settings import RsmScheme
from .anchor_object import AnchorObject
from .aspa import Aspa
from .attestation import Attestation
from .base import Content
from .checklist import Checklist
from .manifest import Manifest
from .message import Message
from .roa import Roa
from .signed import PublishedObject, SignedObject

CONTENT_TYPES: tuple[type[SignedObject], ...] = (
    Checklist,
    Attestation,
    Manifest,
    AnchorObject,
    Roa,
    Aspa,
)


def content_types(rsm: RsmScheme) -> dict[bytes, type[SignedObject]]:
    """By OID. That of a message is the caller's choice."""
    return {kind.content_type: kind for kind in CONTENT_TYPES} | {rsm.content_type: Message}


def describe_payload(content: Content) -> list[str]:
    published = (kind for kind in CONTENT_TYPES if issubclass(kind, PublishedObject))
    return next(kind for kind in published if kind.payload_type == content["type"]).describe_payload(content)
