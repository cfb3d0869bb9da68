"""Finds CA certificates from above, for a child whose pointer to its issuer is out of date.

It reads down from the anchors through the manifests at hand, and never uses the network. It only says where
certificates lie: whatever it finds is then validated like any other candidate.
"""

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress

from ..profile import cms, uris
from ..profile.access import manifest_uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.manifest import read_manifest
from ..repository.supplier import Supplier, Supply
from ..rules import limits
from ..rules.violations import ValidationError
from ..support import log
from ..support.locks import KeyedLock
from .anchors import anchor_with_key
from .inquiry import Inquiry, Overrun
from .two_tier import enclosed_anchors

_MOST_FROM_ONE_CA = 8  # certificates for one key. Any CA can certify any key, and must not crowd out another.


def sightings(inquiry: Inquiry, key_id: bytes) -> Supply:
    """The URIs of certificates with this key. The caches are scanned once for an edition."""
    trust = inquiry.trust
    with KeyedLock((trust, "scan")):
        if trust.sightings is None:
            trust.sightings = _scan(Inquiry(trust, inquiry.validation_time, inquiry.examiner, inquiry.folders))
    supply = Supply()
    supply.names = tuple(trust.sightings.get(key_id, ()))
    return supply


def _scan(inquiry: Inquiry) -> dict[bytes, list[str]]:
    log.info("scanning the caches for an issuer that is not where its child says")
    anchors = []
    with suppress(Overrun):
        anchors += enclosed_anchors(inquiry, [])
    for key_id in sorted(inquiry.material.anchor_keys):
        with suppress(ValidationError):
            anchors.append(anchor_with_key(inquiry, key_id, ()))
    pending = deque((anchor.certificate.key_id, manifest_uris(anchor.certificate.sia)) for anchor in anchors)
    violations: dict[bytes, list[str]] = {}
    budget = iter(range(limits.SCANNED_FILES))
    while pending and next(budget, None) is not None:
        key_id, manifests = pending.popleft()
        taken: Counter[bytes] = Counter()
        for (uri, digest), _ in zip(_listed_certificates(inquiry.supplier, manifests), budget, strict=False):
            child = _certificate(inquiry.supplier, uri, digest)
            if child and child.extensions.is_ca and child.extensions.aki == key_id:
                known = violations.setdefault(child.key_id, [])
                if taken[child.key_id] < _MOST_FROM_ONE_CA and uri not in known:
                    taken[child.key_id] += 1
                    known.append(uri)
                    pending.append((child.key_id, manifest_uris(child.sia)))
    return violations


def _listed_certificates(supplier: Supplier, manifests: list[str]) -> Iterator[tuple[str, bytes]]:
    for blob in supplier.copies(manifests).blobs:
        with suppress(ValidationError):
            files = read_manifest(cms.UnverifiedObject(blob.data, []).content, []).files
            folder = uris.directory(blob.location)
            yield from ((folder + name.decode(), digest) for name, digest in files.items() if name.endswith(b".cer"))


def _certificate(supplier: Supplier, uri: str, digest: bytes) -> UnverifiedCertificate | None:
    for blob in supplier.copies([] if uris.problem(uri) else [uri]).blobs:
        if blob.digest == digest:
            with suppress(ValidationError):
                return UnverifiedCertificate(blob.data, [])
    return None
