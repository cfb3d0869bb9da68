"""The pipeline: bytes, strict decoding, profile, issuer, CMS_verify, content rules, expectations, verdict."""

import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import starmap
from typing import Any, TypeVar

from .. import objects
from ..errors import ConfigurationError
from ..inputs import sources
from ..jobs import Demands
from ..objects.base import Content
from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..resources import Sets, difference, spell, within, wrap
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..rules.policy import Policy
from ..support.text import some
from ..support.times import Moment
from ..trust.inquiry import Inquiry, Trust
from ..trust.material import Material, Pool, TrustFiles
from ..trust.memo import FOREVER
from ..trust.search import Link, best_link, issuers_key, issuers_of
from ..trust.validated import Issuer, check_chain, date_fault
from ..verdict import FileOutcome, Finding, Signer, Verdict
from .setup import Settings
from .steps import Steps

T = TypeVar("T")

_ATTEMPTS = 3  # at a path, while the cache keeps changing under us
_NO_FILES = TrustFiles((), (), (), ())


class Engine:
    """Settings, and the issuers validated under them. Safe to share between threads."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.policy = settings.policy
        self.types = objects.content_types(settings.rsm)
        self.version = 0  # counts the caller's refreshes
        self._fetcher = None
        if settings.fetch:
            from ..repository.fetch import Fetcher

            self._fetcher = Fetcher(settings.fetch)
        self._files = _NO_FILES  # as last read
        self._read_at = -math.inf  # so the first use reads them

    def refresh(self) -> None:
        """Reads the trust files again and forgets every validated issuer. Raises ConfigurationError."""
        began = time.monotonic()
        try:
            files, trust = self._read()
        except ConfigurationError:
            self._read_at = -math.inf  # the old ones must not be used either
            raise
        if began >= self._read_at:  # unless another thread has read them later
            self._files, self._trust, self._read_at = files, trust, began

    def _read(self) -> tuple[TrustFiles, Trust]:
        files = (self.settings.files or _NO_FILES).contents()
        material = Material(files, self.policy)
        if self.settings.files and not (material.tals or material.pinned or material.roots):
            raise ConfigurationError(
                Rule.CONFIG_TRUST, "there is no trust anchor: name a TAL with --tal, or a certificate with --ta"
            )
        for cache in self.settings.caches:
            if not os.path.isdir(cache) or not os.access(cache, os.R_OK | os.X_OK):
                raise ConfigurationError(Rule.CONFIG_TRUST, f"the cache {cache} is not a readable directory")
        if self._fetcher:
            self._fetcher.open()
        return files, Trust(material, self.settings.caches, self.policy, self.settings.manifests, self._fetcher)

    def trust(self) -> Trust:
        """Raises Refusal for as long as the trust files, once due, cannot be read again."""
        if time.monotonic() - self._read_at >= self.settings.refresh_interval:
            try:
                self.refresh()
            except ConfigurationError as error:
                raise Refusal(Rule.CONFIG_TRUST, f"the trust settings have become unusable: {error.message}") from None
        return self._trust

    def current_files(self) -> TrustFiles:
        """Their contents, read anew if due. None at all if they are unusable, so that whoever gets them refuses too."""
        try:
            self.trust()
        except Refusal:
            return _NO_FILES
        return self._files

    def now(self) -> Moment:
        at = self.settings.at
        return Moment(int(time.time()), True) if at is None else Moment(at, False)

    def inquire(self, moment: Moment, work: Callable[[Inquiry], T], embedded: Pool | None = None) -> T:
        """A refusal stands only if the files behind it are still as they were read."""
        attempts = _ATTEMPTS
        while True:
            inquiry = Inquiry(self.trust(), moment, embedded)
            try:
                return work(inquiry)
            except Refusal:
                attempts -= 1
                if not attempts or not inquiry.result.outdated():
                    raise
                inquiry.trust.forget()

    def verify(self, source: Any, demands: Demands, moment: Moment, id: Any = None) -> Steps:
        verdict = Verdict(sources.label_of(source), id)
        found: list[Fault] = []
        enforce = self.policy.enforce
        try:
            der = sources.read_der(source, limits.OBJECT_BYTES)
            yield len(der)
            signed = cms.read_object(der, found, self.settings.rsm.content_type)
            content = self._read_content(signed, demands, verdict, found)
            yield None
            ees = content.read_signers(signed, found)
            enforce(found)
            yield None
            links = self.find_paths(signed, ees, content.embedded, moment, found)
            yield None
            check_signatures(signed, ees, links, found)
            enforce(found)
            yield None
            content.check_paths(links, found)
            enforce(found)
            content.match(demands, verdict, found)
            if demands.resources and not within(demands.resources, content.resources):
                lacking = some(spell(difference(demands.resources, content.resources)))
                found.append(Fault(Rule.JOB_RESOURCES, f"the object is not signed with {lacking}"))
            yield None
            if self.conclude(verdict, found):
                attest(verdict, content.resources, ees, links)
        except Refusal as refusal:
            self.conclude(verdict, [*found, refusal.fault])
        if demands.payloads and not verdict.files:
            unchecked = (FileOutcome(p.label, p.name, False, None, "not checked", None) for p in demands.payloads)
            verdict.files = tuple(unchecked)
        yield verdict

    def _read_content(
        self, signed: cms.UnverifiedObject, demands: Demands, verdict: Verdict, found: list[Fault]
    ) -> Content:
        kind = self.types.get(signed.content_type)
        verdict.type = kind.type if kind else None
        if demands.type is not None or demands.purpose is not None or demands.audiences is not None:
            self._check_type(signed, demands, verdict.type)
        if kind is None:
            objects.refuse_old_formats(signed.content_type)
            actual = objects.spell_type(signed.content_type, self.settings.rsm)
            raise Refusal(
                Rule.CMS_ECONTENT_TYPE,
                f"the object is {actual}, not an RSC, RSM or RTA; `rpkicms check` takes others",
            )
        return kind(signed.content, self.settings.rsm, found)

    def _check_type(self, signed: cms.UnverifiedObject, demands: Demands, actual: str | None) -> None:
        wants_message = demands.purpose is not None or demands.audiences is not None
        for wanted in demands.type, "rsm" if wants_message else None:
            if wanted and wanted != actual:
                what = objects.spell_type(signed.content_type, self.settings.rsm)
                raise Refusal(
                    Rule[f"{wanted.upper()}_TYPE"], f"the job asks for an {wanted.upper()}, but the object is {what}"
                )

    def find_paths(
        self,
        signed: cms.UnverifiedObject,
        ees: list[UnverifiedCertificate],
        embedded: Pool | None,
        moment: Moment,
        found: list[Fault],
    ) -> list[Link]:
        """Raises Refusal if a signer has no valid issuer. The caller must go on to `check_signatures`."""
        if _is_simple(signed):
            links = [_link(ees[0], self._issuers(ees[0], moment), moment.at)]
        else:
            links = self.inquire(moment, lambda inquiry: _link_all(inquiry, ees), embedded)
        for link in links:
            found += link.faults
            found += link.issuer.warnings
        return links

    def _issuers(self, ee: UnverifiedCertificate, moment: Moment) -> list[Issuer]:
        known = self.trust().memo.get(issuers_key(ee))
        if known is not None and known.value and known.holds(moment.at, moment.at):
            issuers: list[Issuer] = known.value
            return issuers
        return self.inquire(moment, lambda inquiry: issuers_of(inquiry, ee))

    def conclude(self, verdict: Verdict, found: list[Fault]) -> bool:
        """Sorts the faults into errors and warnings. This is the one place where a verdict becomes valid."""
        sort = _sort_few if len(found) < 8 else _sort
        verdict.errors, verdict.warnings = sort(self.policy, tuple(found))
        verdict.valid = not verdict.errors
        if verdict.errors:
            verdict.reason, verdict.message = verdict.errors[0].reason, verdict.errors[0].message
            verdict.purpose = verdict.audience = None
        return verdict.valid


def _sort(policy: Policy, found: tuple[Fault, ...]) -> tuple[tuple[Finding, ...], tuple[Finding, ...]]:
    """The errors, with the cause first, and the warnings."""
    errors = [fault for fault in (policy.cause(found), *found) if fault and policy.rejects(fault)]
    return _findings(errors), _findings(fault for fault in found if not policy.rejects(fault))


_sort_few = lru_cache(maxsize=1024)(_sort)  # most objects of a batch earn the same warnings


def _findings(faults: Iterable[Fault]) -> tuple[Finding, ...]:
    return tuple(starmap(Finding, dict.fromkeys([(fault.rule.id, fault.message) for fault in faults])))


def _is_simple(signed: cms.UnverifiedObject) -> bool:
    """With one certificate, one call to CMS_verify checks its chain too. Otherwise each chain has its own call."""
    return len(signed.certificates) == 1 and signed.crls is None


def check_signatures(
    signed: cms.UnverifiedObject, ees: list[UnverifiedCertificate], links: list[Link], found: list[Fault]
) -> None:
    """With no links, as for `check` without a path, only the object's own signatures."""
    if links and _is_simple(signed):
        authority = links[0].issuer.authority
        if failure := authority.store.verify_cms(signed.der, signed.content):
            found.append(cms.signature_fault(failure, f"the {authority}"))
    else:
        cms.check_signatures(signed, ees, found)


def _link(ee: UnverifiedCertificate, issuers: list[Issuer], at: int) -> Link:
    link = best_link(ee, issuers)
    if not ee.not_before <= at <= ee.not_after:
        link.faults.insert(0, date_fault(ee, at))
    return link


def _link_all(inquiry: Inquiry, ees: list[UnverifiedCertificate]) -> list[Link]:
    links, failures = [], []
    for ee in ees:
        try:
            link = _link(ee, issuers_of(inquiry, ee), inquiry.at)
            check_chain(ee, link.issuer.authority, link.faults)
            inquiry.policy.enforce(link.faults)
            links.append(link)
        except Refusal as refusal:
            failures.append(refusal.fault.about(f"signer {ee.key_id.hex()}"))
    if failures:
        raise Refusal.of(failures[0].under(Rule.RTA_EE_PATH) if links else failures[0])
    return links


def attest(verdict: Verdict, resources: Sets, ees: Sequence[UnverifiedCertificate], links: Sequence[Link]) -> None:
    """Fills in what a valid verdict proves."""
    signers = []
    until, manifests = FOREVER, True
    for number, ee in enumerate(ees):
        issuer = links[number].issuer
        signers.append(Signer(ee.key_id.hex(), ee.serial, ee.der, ee.subject, issuer.authority.chain))
        until = min(until, ee.not_after, issuer.end)
        manifests = manifests and issuer.manifests_checked
    verdict.resources = wrap(resources)
    verdict.signers = tuple(signers)
    verdict.manifests_checked = manifests
    verdict._until = until
