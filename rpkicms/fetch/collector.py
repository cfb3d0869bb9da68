"""Fetches ahead what a group's searches will ask for, so that the files of one level share their connections.

A certificate gives its issuer's URI and its issuer's CRL, and a CA's gives its own manifest. So all can be asked for on
the way up. The certificates that are held are followed too, so a path that is stored is asked for whole, at once.

Nothing here is believed. A search fetches for itself what was left out, unless its object has reached a limit here.
"""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import File
from ..repository.lookup import first_uris
from ..rules.violations import ValidationError
from ..trust.anchors import untrusted_registry
from ..trust.finder import Query
from ..trust.loader import TrustState
from ..trust.manifests import manifest_and_crl_uris
from .budgets import Budget
from .downloads import Downloads
from .repository import FILES_FOR_AN_OBJECT
from .stored import HeldFiles

FILES_FOR_A_SIGNER = 128  # enough for the longest path, besides those that were asked for on behalf of another object
_USUAL_LEVELS = 8  # These are always gone through, since it may be another's files that have used up the time.


@dataclass(slots=True)
class _Object:
    query: Query
    files_left: int
    budget: Budget


class Collector:
    def __init__(self, trust: TrustState, held: HeldFiles, downloads: Downloads) -> None:
        self._trust, self._held, self._downloads = trust, held, downloads
        self._seen: set[IssuerRef] = set()
        self._asked: set[str] = set()
        self._visits: list[Iterator[None]] = []  # each yields while it waits for a download
        self._cut_short: set[Query] = set()
        self._deadline = time.monotonic() + downloads.patience

    def collect(self, queries: Mapping[Query, Budget]) -> set[Query]:
        """Gives the queries that have used up their files, their bytes or their time."""
        for query, budget in queries.items():
            owner = _Object(query, min(FILES_FOR_A_SIGNER * len(query.refs), FILES_FOR_AN_OBJECT), budget)
            for ref in query.refs:
                self._go_up(ref, owner, level=1)
        self._advance()
        self._downloads.wait(on_progress=self._advance)
        return self._cut_short | {query for query, budget in queries.items() if budget.is_spent}

    def _go_up(self, ref: IssuerRef, owner: _Object, level: int) -> None:
        if ref in self._seen:
            return
        if owner.query in self._cut_short or (level > _USUAL_LEVELS and time.monotonic() > self._deadline):
            self._cut_short.add(owner.query)
        else:
            self._seen.add(ref)
            self._visits.append(self._visit(ref, owner, level))

    def _advance(self) -> None:
        """Takes each visit as far as it can go. The list grows meanwhile."""
        self._visits = [visit for visit in self._visits if next(visit, "done") is None]

    def _visit(self, ref: IssuerRef, owner: _Object, level: int) -> Iterator[None]:
        store, key_id = self._trust.store, ref.key_id
        at_hand: list[object] = [*store.untrusted.certificates_with(key_id)]
        at_hand += embedded.certificates_with(key_id) if (embedded := owner.query.embedded) else ()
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
                self._follow(ref, at_hand, owner, level)
            while not all(map(self._downloads.has_ended, wanted)):
                yield
            if self._follow(ref, map(self._downloads.peek, wanted), owner, level):
                return

    def _follow(self, ref: IssuerRef, copies: Iterable[object], owner: _Object, level: int) -> bool:
        """Asks for what the copies that have the key lead to, and gives whether there were any."""
        certificates = list(self._with_key(ref.key_id, copies))
        is_anchor = ref.key_id in self._trust.store.anchor_keys
        for certificate in certificates:
            if is_anchor or not certificate.self_issued:
                # A manifest and its CRL are asked for together, so that the two are of one moment.
                crl_uris = first_uris(ref.crl_uris or ())
                self._ask(manifest_and_crl_uris(certificate, ref) if self._trust.params.manifests else crl_uris, owner)
            if not (is_anchor or certificate.self_issued):
                self._go_up(certificate.issuer_ref, owner, level + 1)
        return bool(certificates)

    def _with_key(self, key_id: bytes, copies: Iterable[object]) -> Iterator[UnverifiedCertificate]:
        for copy in copies:
            with suppress(ValidationError):
                if isinstance(copy, File):
                    certificate = self._trust.parse_cache.certificate(copy, []).certificate
                    if certificate.key_id == key_id:
                        yield certificate

    def _ask(self, wanted: Sequence[str], owner: _Object) -> bool:
        new = [uri for uri in wanted if uri not in self._asked]
        if len(new) > owner.files_left:
            self._cut_short.add(owner.query)
            return False
        owner.files_left -= len(new)
        self._asked.update(new)
        self._downloads.ask(new, owner.budget)
        return True
