"""The inputs that no CA has signed: certificate requests and TALs."""

from collections.abc import Sequence

from .._ossl.crypto import OpenSSLError
from ..profile import keys
from ..profile.request import read_requests
from ..profile.tal import parse_tal
from ..rules.violations import Violation
from ..support.names import format_name
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Context, Description, RpkiObject
from .records import describe_sia


class UnsignedFile(RpkiObject):
    """Decoding applies all its rules. It has no issuer and proves nothing, so the later stages have nothing to do."""

    has_path = False

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        return Certificates()

    def find_path(
        self, certificates: Certificates, context: Context, violations: list[Violation]
    ) -> CertificationPath | None:
        return None

    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        return None

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        return Claims()


class RequestFile(UnsignedFile):
    def __init__(self, der: bytes, violations: list[Violation]) -> None:
        self._requests = read_requests(der, violations)
        self.type = self._requests[0].format

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return "certificate request of a BGPsec router" if self._requests[0].is_router else "certificate request"

    def describe(self, description: Description) -> None:
        description["requests"] = [
            {
                "subject": format_name(request.subject),
                "key_id": keys.key_id(request.spki).hex(),
                "ca": request.extensions.is_ca,
                "sia": describe_sia(request.sia),
            }
            for request in self._requests
        ]


class TalFile(UnsignedFile):
    type = "tal"

    def __init__(self, data: bytes) -> None:
        self._tal = parse_tal(data, "")

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return "TAL; profile only: no issuer, path or revocation was checked"

    def describe(self, description: Description) -> None:
        description |= {"uris": list(self._tal.uris), "key_id": self._tal.key_id.hex()}
