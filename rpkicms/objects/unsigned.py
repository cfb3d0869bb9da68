"""The inputs that no CA has signed: certificate requests and TALs."""

from ..profile import keys
from ..profile.request import read_requests
from ..profile.tal import parse_tal
from ..rules.violations import Violation
from ..support.names import format_name
from .base import Context, Description, RpkiObject
from .records import describe_sia


class RequestFile(RpkiObject):
    has_path = False

    def __init__(self, der: bytes, violations: list[Violation]) -> None:
        self._requests = read_requests(der, violations)
        self.type = self._requests[0].format

    def summary(self, context: Context) -> str:
        return "certificate request"

    def describe(self, record: Description) -> None:
        record["requests"] = [
            {
                "subject": format_name(request.subject),
                "key_id": keys.key_id(request.spki).hex(),
                "ca": request.extensions.is_ca,
                "sia": describe_sia(request.sia),
            }
            for request in self._requests
        ]


class TalFile(RpkiObject):
    type = "tal"
    has_path = False

    def __init__(self, data: bytes) -> None:
        self._tal = parse_tal(data, "")

    def summary(self, context: Context) -> str:
        return "TAL; profile only: no issuer, path or revocation was checked"

    def describe(self, record: Description) -> None:
        record |= {"uris": list(self._tal.uris), "key_id": self._tal.key_id.hex()}
