"""AS provider authorisations (draft-ietf-sidrops-aspa-profile)."""

import json
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ..asn1.schema import SKIP, Schema, explicit, fields, integer, list_of, sequence
from ..profile.certificate import UnverifiedCertificate
from ..profile.rfc3779 import LAST_AS
from ..resources import AS, covers
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..verdict import FileOutcome
from .base import Content, Context
from .signed import PublishedObject

_MOST_PROVIDERS = 10_000
_VERSION = Rule.ASPA_VERSION, lambda version: f"the ASPA has version {version or 0}, not 1"
_PROVIDER = integer("a provider").between(
    0, LAST_AS, Rule.ASPA_PROVIDERS_VALUE, f"a provider lies outside 0 to {LAST_AS}"
)
_ASPA = Schema(
    sequence(
        "the ASPA",
        explicit(0, integer("the version", SKIP).must_be(1, *_VERSION)).required(*_VERSION),
        integer("the customer").between(1, LAST_AS, Rule.ASPA_CUSTOMER, f"the customer lies outside 1 to {LAST_AS}"),
        list_of("the providers", _PROVIDER, limits.RESOURCE_ENTRIES)
        .not_empty(Rule.ASPA_PROVIDERS_EMPTY, "there is no provider")
        .counting(0, _MOST_PROVIDERS, Rule.ASPA_PROVIDERS_LIMIT, f"there are more than {_MOST_PROVIDERS:,} providers"),
    )
)


class AspaPayload(NamedTuple):
    customer: int
    providers: tuple[int, ...]

    def to_json(self) -> str:
        return json.dumps({"type": "aspa", "customer": self.customer, "providers": self.providers})


def read_aspa(content: bytes, violations: list[Violation]) -> AspaPayload:
    try:
        customer, providers = _ASPA.read(content, violations)
    except ValidationError:
        if any(entry[0] == 0x30 for listed in fields(content)[-1:] for entry in fields(listed)):
            raise ValidationError(Rule.ASPA_LEGACY, "the ASPA has the layout of the drafts before June 2023") from None
        raise
    if any(before >= after for before, after in pairwise(providers)):
        violations += _order_violations(providers)
    if customer in providers:
        violations.append(
            Violation(Rule.ASPA_PROVIDERS_SELF, f"the customer, AS{customer}, is among its own providers")
        )
    if 0 in providers and len(providers) > 1:
        violations.append(Violation(Rule.ASPA_PROVIDERS_AS0, "AS0 stands beside other providers, so it is left out"))
        providers = tuple(filter(None, providers))
    return AspaPayload(customer, providers)


def _order_violations(providers: tuple[int, ...]) -> list[Violation]:
    """Names the first provider that is repeated, and the first that is out of order."""
    counts = Counter(providers)
    repeated = [f"the provider AS{provider} is listed more than once" for provider in counts if counts[provider] > 1]
    misplaced = [
        f"the providers are out of order: AS{after} comes after AS{before}"
        for before, after in pairwise(counts)
        if before > after
    ]
    return [Violation(Rule.ASPA_PROVIDERS_ORDER, message) for message in repeated[:1] + misplaced[:1]]


class Aspa(PublishedObject[AspaPayload]):
    content_type = oids.CONTENT_TYPE_ARC + bytes([49])

    @staticmethod
    def describe_payload(content: Content) -> list[str]:
        first, *rest = [f"AS{provider}" for provider in content["providers"]] or ["not listed"]
        return [f"the providers of AS{content['customer']} are {first}", *rest]

    @staticmethod
    def read_payload(content: bytes, violations: list[Violation]) -> AspaPayload:
        return read_aspa(content, violations)

    @staticmethod
    def check_ee(payload: AspaPayload, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        customer, held = payload.customer, ee.resources[AS]
        if not covers(held or (), customer, customer):
            violations.append(
                Violation(Rule.ASPA_EE_AS, f"the EE certificate does not list the customer, AS{customer}")
            )
        elif held != ((customer, customer),):
            violations.append(
                Violation(Rule.ASPA_EE_EXACT, f"the EE certificate holds more than the customer, AS{customer}")
            )
        if oids.IP_RESOURCES in ee.extensions.present:
            violations.append(Violation(Rule.ASPA_EE_IP, "the EE certificate has an IP resources extension"))

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return "ASPA"
