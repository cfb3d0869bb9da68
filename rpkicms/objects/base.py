"""What the pipeline needs of every kind of object."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._ossl.crypto import CmsCheck, OpenSSLError, OpenSSLReason
from ..inputs.expected import Expected
from ..inputs.sources import Scope
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..resources import NOTHING, ResourceSet
from ..rules.violations import Policy, Violation
from ..settings import RsmScheme
from ..trust.finder import PathFinder
from ..trust.selection import Clock
from ..trust.validated import Link
from ..verdict import FileOutcome, Payload
from .siblings import SiblingFiles

Description = dict[str, object]
Content = Mapping[str, Any]  # a payload as it stands in a record


@dataclass(slots=True, kw_only=True)
class Context:
    """What is the same for a whole group of objects."""

    policy: Policy
    at: int
    clock: Clock  # for a file from a repository, which may have been issued since a live batch began
    rsm: RsmScheme
    finder: PathFinder
    siblings: SiblingFiles
    scope: Scope
    verifying: bool  # as against checking
    with_path: bool
    complete: bool  # whether to hash all that a manifest lists


class Vouched(NamedTuple):
    """For an object that no certificate of its own links to an issuer: an anchor, or a CRL."""

    until: int
    manifests_checked: bool = False


class RpkiObject:
    """A decoded file. Each method is one stage of the pipeline, and appends what it finds.

    Nothing that it holds is believed unless every stage has passed.
    """

    type = ""  # in records
    has_path = True  # False for a kind that has no issuer
    cms_failure: OpenSSLError | None = OpenSSLError(OpenSSLReason.NONE_GIVEN, "CMS_verify was not called")

    # What a valid verdict proves. The stages fill these in.
    certificates: Sequence[UnverifiedCertificate] = ()  # its own: itself, or one for each signer
    links: Sequence[Link] = ()  # one for each of those, if all have a valid issuer
    vouched: Vouched | None = None
    resources: ResourceSet = NOTHING
    until: int | None = None  # if it lapses before its path does
    payload: Payload | None = None
    files: tuple[FileOutcome, ...] = ()
    purpose: str | None = None
    audience: str | None = None

    def check_profile(self, context: Context, violations: list[Violation]) -> None:
        """The rules that need neither an issuer nor the time."""

    def issuer_ref(self) -> IssuerRef | None:
        """The issuer that is worth validating for it beforehand, together with those of its group."""
        return None

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        """Its dates, and with `context.with_path` its place below a validated issuer."""

    def cms_check(self) -> CmsCheck | None:
        """What to ask of CMS_verify, if anything. The answer is put in `cms_failure`."""
        return None

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        """Its chain as well, if an issuer was found."""

    def check_content(self, context: Context, violations: list[Violation]) -> None:
        """The rules that need the validated path, or the files beside it."""

    def match(self, expected: Expected, context: Context, violations: list[Violation]) -> None:
        """The caller's files, purpose and audience."""

    def summary(self, context: Context) -> str:
        """What is valid, as the rest of a sentence."""
        raise NotImplementedError

    def describe(self, record: Description) -> None:
        """For `inspect`. Raises ValidationError at a part that cannot be decoded."""
        raise NotImplementedError
