"""What the pipeline needs of every kind of object, and what its stages hand to each other."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from .._ossl.crypto import CmsCheck, OpenSSLError
from ..inputs.expected import NOTHING_EXPECTED, Expected
from ..inputs.sources import HERE, ObjectReader, Scope
from ..profile.certificate import UnverifiedCertificate
from ..profile.crl import UnverifiedCrl
from ..repository.files import File
from ..resources import NOTHING, ResourceSet
from ..rules import limits
from ..rules.violations import Violation
from ..settings import Fetch, RsmScheme
from ..support.times import FOREVER, ValidationTime
from ..trust.finder import PathFinder, Query
from ..trust.loader import TrustState
from ..trust.selection import Clock
from ..trust.store import UntrustedCerts
from ..trust.validated import Link
from ..verdict import FileOutcome
from .siblings import SiblingFiles

Description = dict[str, object]  # what `inspect` gives
Content = Mapping[str, Any]  # the payload of a ROA or an ASPA, as it stands in a record


class Command(Enum):
    VERIFY = auto()  # stops early once the object is shown to be invalid
    CHECK = auto()  # collects everything
    INSPECT = auto()  # only decodes


class Task(NamedTuple):
    """What is to be done with each input of a batch. It can be pickled, and so sent to a worker."""

    command: Command
    rsm: RsmScheme
    with_path: bool = True  # False applies only the rules that need no issuer
    complete: bool = False  # whether to hash all the files that a manifest lists
    common: Expected = NOTHING_EXPECTED  # what is expected of every job, besides what the job itself says
    scope: Scope = HERE
    required: frozenset[str] = frozenset()  # of every job: any of "files", "resources", "addresses" and "fresh"
    any_name: bool = False  # whether a file may match any entry of a checklist that has its hash
    with_digests: bool = False  # whether each validation gets the digests of what its verdict follows from
    evidence_in: str | None = None  # the directory in which each valid job gets an evidence folder
    fetch: Fetch | None = None  # with it, groups are large, because each takes a few round trips whatever its size

    def reader(self) -> ObjectReader:
        return ObjectReader(self.object_limit, self.scope)

    @property
    def object_limit(self) -> int:
        """The most bytes that an input may have, as DER."""
        return limits.OBJECT_BYTES if self.command is Command.VERIFY else limits.REPOSITORY_FILE_BYTES


def _finder_for(trust: TrustState, validation_time: ValidationTime) -> PathFinder:
    if trust.params.supplier is None:
        return PathFinder(trust, validation_time)
    from ..fetch.finder import FetchingFinder  # slow to load

    return FetchingFinder(trust, validation_time)


class Context:
    """What the inputs of one group are validated with."""

    def __init__(self, task: Task, trust: TrustState, validation_time: ValidationTime, reader: ObjectReader) -> None:
        self.task = task
        self.reader = reader
        self.trust = trust
        self.policy = trust.params.policy
        self.is_verifying = task.command is Command.VERIFY
        self.clock = Clock(validation_time)
        self.finder = _finder_for(trust, validation_time)
        self.siblings = SiblingFiles(trust.parse_cache)


class Embedded(UntrustedCerts):
    """The CA certificates and CRLs that an RTA carries. They are kept as decoded, to check those that no path uses."""

    def __init__(self) -> None:
        super().__init__()
        self.all_certificates: list[UnverifiedCertificate] = []
        self.all_crls: dict[bytes, UnverifiedCrl] = {}  # by digest

    def add_certificate(self, file: File, certificate: UnverifiedCertificate) -> None:
        super().add_certificate(file, certificate)
        self.all_certificates.append(certificate)

    def add_crl(self, file: File, crl: UnverifiedCrl) -> None:
        super().add_crl(file, crl)
        self.all_crls[file.digest] = crl


class Certificates(NamedTuple):
    """The result of the profile stage."""

    own: Sequence[UnverifiedCertificate] = ()  # the object itself if it is a certificate, or one for each signer
    embedded: Embedded | None = None


class CertificationPath(NamedTuple):
    """The result of the issuer stage. It holds only if that stage and the next report no error."""

    links: Sequence[Link]  # one for each of its own certificates, one for a CRL, and none for an anchor
    valid_until: int
    manifests_checked: bool

    @classmethod
    def of_anchor(cls, valid_until: int) -> CertificationPath:
        return cls(links=(), valid_until=valid_until, manifests_checked=False)

    @classmethod
    def through(cls, links: Sequence[Link]) -> CertificationPath:
        valid_until, manifests_checked = FOREVER, True
        for link in links:
            valid_until = min(valid_until, link.issuer.valid_until)
            manifests_checked = manifests_checked and link.issuer.manifests_checked
        return cls(links, valid_until, manifests_checked)


class Claims(NamedTuple):
    """The result of the content stage: what a valid verdict says of the object."""

    resources: ResourceSet = NOTHING
    valid_until: int = FOREVER  # if the content lapses before its path does
    content_json: str | None = None  # the payload of a ROA or an ASPA
    purpose: str | None = None
    audience: str | None = None
    rests_on_other_files: bool = False  # than those of its path, so that it may cease to hold at any time


class RpkiObject(ABC):
    """A decoded file. Nothing that it says is believed unless every stage has passed, and no stage changes that.

    Each abstract method below is one stage. It appends the violations that it finds, and returns what later stages
    need. It raises ValidationError only if it cannot go on.
    """

    type: str  # as records name it
    has_path = True  # False for a kind that has no issuer

    @abstractmethod
    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        """Applies the rules that need no issuer."""

    def query(self, certificates: Certificates) -> Query | None:
        """Names the issuers that are worth validating beforehand, together with those of the rest of the group."""
        return None

    @abstractmethod
    def find_path(
        self, certificates: Certificates, context: Context, violations: list[Violation]
    ) -> CertificationPath | None:
        """Checks its dates, and finds its place below a validated issuer. It gives None if no path was sought."""

    def cms_check(self, certificates: Certificates, path: CertificationPath | None) -> CmsCheck | None:
        """Says what to ask of CMS_verify, if anything. `check_signatures` is given the answer."""
        return None

    @abstractmethod
    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        """Reports each of its own signatures that does not hold."""

    @abstractmethod
    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        """Applies the rules that need the validated path, or the files beside it."""

    @abstractmethod
    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        """Says what is valid, as the rest of a sentence that begins with "valid"."""

    @abstractmethod
    def describe(self, description: Description) -> None:
        """Adds what the file says of itself, for `inspect`. It raises ValidationError at a part that is undecodable."""
