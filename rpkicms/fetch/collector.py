"""Fetches ahead what a group's searches will ask for, so that the files of one level share their connections.

A certificate gives its issuer's URI and its issuer's CRL, and a CA's gives its own manifest. So all can be asked for on
the way up. The certificates that are held are followed too, so a path that is stored is asked for whole, at once.

Nothing here is believed, and no verdict depends on what is left out: a search fetches that for itself.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ..profile import uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import File
from ..repository.lookup import first_uris
from ..rules.violations import ValidationError
from ..trust.anchors import untrusted_registry
from ..trust.finder import Query
from ..trust.loader import TrustState
from ..trust.store import UntrustedCerts
from .downloads import Downloads
from .stored import HeldFiles

FILES_AHEAD = 64  # for one object, besides those that were asked for on behalf of another


@dataclass(slots=True)
class _Object:
    embedded: UntrustedCerts | None
    files_left: int


class Collector:
    def __init__(self, trust: TrustState, held: HeldFiles, downloads: Downloads) -> None:
        self._trust, self._held, self._downloads = trust, held, downloads
        self._seen: set[IssuerRef] = set()
        self._asked: set[str] = set()
        self._visits: list[Iterator[None]] = []  # each yields while it waits for a download
        self._deadline = time.monotonic() + downloads.patience

    def collect(self, queries: Iterable[Query]) -> None:
        for query in queries:
            owner = _Object(query.embedded, FILES_AHEAD)
            for ref in query.refs:
                self._go_up(ref, owner)
        self._advance()
        self._downloads.wait(on_progress=self._advance)

    def _go_up(self, ref: IssuerRef, owner: _Object) -> None:
        if ref not in self._seen and owner.files_left > 0:
            self._seen.add(ref)
            self._visits.append(self._visit(ref, owner))

    def _advance(self) -> None:
        """Takes each visit as far as it can go. The list grows meanwhile."""
        if time.monotonic() < self._deadline:
            self._visits = [visit for visit in self._visits if next(visit, "done") is None]

    def _visit(self, ref: IssuerRef, owner: _Object) -> Iterator[None]:
        store, key_id = self._trust.store, ref.key_id
        at_hand: list[object] = [*store.untrusted.certificates_with(key_id)]
        at_hand += owner.embedded.certificates_with(key_id) if owner.embedded else ()
        if key_id in store.anchor_keys:
            at_hand += [pinned.file for pinned in store.pinned]
            tries = [[uri] for tal in store.tals if tal.key_id == key_id for uri in tal.preferred_uris]
        elif untrusted_registry(key_id):
            return
        else:
            tries = [first_uris(ref.aia_uris)]
        at_hand += [copy for wanted in tries for uri in wanted for copy in self._held.lookup([uri])]
        for number, wanted in enumerate(tries or [[]]):
            if not self._ask(wanted, owner):
                return
            if number == 0:
                self._follow(ref, at_hand, owner)
            while not all(map(self._downloads.has_ended, wanted)):
                yield
            if self._follow(ref, map(self._downloads.peek, wanted), owner):
                return

    def _follow(self, ref: IssuerRef, copies: Iterable[object], owner: _Object) -> bool:
        """Asks for what the copies that have the key lead to, and gives whether there were any."""
        certificates = list(self._with_key(ref.key_id, copies))
        is_anchor = ref.key_id in self._trust.store.anchor_keys
        for certificate in certificates:
            if is_anchor or not certificate.self_issued:
                self._ask(self._publication_point(certificate, first_uris(ref.crl_uris or ())), owner)
            if not (is_anchor or certificate.self_issued):
                self._go_up(certificate.issuer_ref, owner)
        return bool(certificates)

    def _with_key(self, key_id: bytes, copies: Iterable[object]) -> Iterator[UnverifiedCertificate]:
        for copy in copies:
            with suppress(ValidationError):
                if isinstance(copy, File):
                    certificate = self._trust.parse_cache.certificate(copy, []).certificate
                    if certificate.key_id == key_id:
                        yield certificate

    def _publication_point(self, ca: UnverifiedCertificate, crl_uris: list[str]) -> list[str]:
        """The manifest, and with it the CRL that it is likely to list, so that the two are of one moment."""
        if not self._trust.params.manifests:
            return crl_uris
        manifests = first_uris(ca.sia.manifests)
        folders = [uris.directory(uri) for uri in manifests]
        return manifests + [uri for uri in crl_uris if uris.directory(uri) in folders]

    def _ask(self, wanted: Sequence[str], owner: _Object) -> bool:
        new = [uri for uri in wanted if uri not in self._asked]
        if len(new) > owner.files_left:
            return False
        owner.files_left -= len(new)
        self._asked.update(new)
        self._downloads.ask(new)
        return True
