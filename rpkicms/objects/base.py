"""What the verifier needs of each content type."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from ..inputs.rsm import RsmScheme
from ..inputs.signed_files import SignedFile
from ..jobs import Demands
from ..profile.certificate import UnverifiedCertificate
from ..profile.cms import UnverifiedObject
from ..resources import Sets
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..trust.material import Pool
from ..trust.search import Link
from ..verdict import FileOutcome, Verdict


class Content(ABC):
    """Decoded signed content. Nothing in it is believed until the verifier has checked every signer."""

    __slots__ = ("resources",)

    type: ClassVar[str]
    embedded: Pool | None = None  # certificates and CRLs that came with the object
    resources: Sets

    @abstractmethod
    def __init__(self, content: bytes, rsm: RsmScheme, found: list[Fault]) -> None:
        """Applies the rules for the content on its own."""

    @abstractmethod
    def read_signers(self, signed: UnverifiedObject, found: list[Fault]) -> list[UnverifiedCertificate]:
        """Applies the rules that tie content, wrapper and EE certificates together."""

    def check_paths(self, links: Sequence[Link], found: list[Fault]) -> None:  # noqa: B027
        """Applies the rules that need the signers' validated paths."""

    @abstractmethod
    def match(self, demands: Demands, verdict: Verdict, found: list[Fault]) -> None:
        """Compares authentic content with the caller's files, and sets the verdict's files and message."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """For `inspect`."""


def outcome(payload: SignedFile, digest: bytes | None, fault: Fault | None, found: list[Fault]) -> FileOutcome:
    shown = digest.hex() if digest else None
    if fault is None:
        return FileOutcome(payload.label, payload.name, True, None, "matches", shown)
    found.append(fault.about(payload.label))
    return FileOutcome(payload.label, payload.name, False, fault.rule.id, fault.message, shown)


def match_one(demands: Demands, signed: bytes, form: str, rule: Rule, verdict: Verdict, found: list[Fault]) -> None:
    """For content that signs a single file, whose name plays no part."""
    if len(demands.payloads) > 1:
        raise Refusal(Rule.JOB_FILES, f"the object signs one file, but {len(demands.payloads)} were given")
    for payload in demands.payloads:
        digest = fault = None
        try:
            if (digest := payload.digest(form)) != signed:
                other = payload.form_matching(signed) if rule == Rule.RTA_DIGEST else None
                hint = f"; it would match with --canon {other}" if other else payload.explain_mismatch([signed])
                fault = Fault(rule, f"is not the data that was signed{hint}")
        except Refusal as refusal:
            fault = refusal.fault
        verdict.files = (outcome(payload, digest, fault, found),)
