"""What all signed objects share (RFC 6488)."""

from hashlib import sha256
from typing import ClassVar

from .._ossl.crypto import CmsCheck
from ..inputs.rsm import RsmScheme
from ..profile import cms, keys
from ..profile.certificate import UnverifiedCertificate
from ..profile.crl import read_crl
from ..profile.roles import Role
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..trust.inquiry import Inquiry
from ..trust.material import Pool
from ..trust.search import issuers_of
from ..trust.validated import Link, best_link
from .base import Content, Context, Record, Subject
from .records import describe_certificate, describe_crl, hex_or_none, time_or_none


def spell_type(content_type: bytes, rsm: RsmScheme) -> str:
    if content_type == rsm.content_type:
        return "an RSM"
    return oids.CONTENT_NAMES.get(content_type) or f"of content type {oids.dotted(content_type)}"


class SignedObject(Subject):
    type = "signed-object"
    content_type: ClassVar[bytes]
    # Only these pass `verify`. Any other object is public, so anyone could present it.
    is_proof: ClassVar[bool] = False
    embedded: Pool | None = None  # certificates and CRLs that came with it

    def __init__(self, signed: cms.UnverifiedObject, path: str | None, context: Context, found: list[Fault]) -> None:
        """A subclass decodes its content here, and applies the rules for the content on its own."""
        self.signed = signed

    def find_issuers(self, context: Context, found: list[Fault]) -> None:
        signed, at = self.signed, context.at
        # With one certificate, one call to CMS_verify checks its chain too. Otherwise each chain has its own call.
        self._is_simple = len(signed.carried) == 1 and signed.crls is None
        has_key_ids = True
        for ee in self.certificates:
            has_key_ids = has_key_ids and ee.extensions.aki is not None
            if not ee.not_before <= at <= ee.not_after and (self._is_simple or not context.verifying):
                is_newly_published = not self.is_proof and context.finder.is_current(ee.not_before, ee.not_after)
                found += () if is_newly_published else [ee.date_fault(at)]
        if not (context.with_path and has_key_ids):
            return
        if self._is_simple:
            ee = self.certificates[0]
            link = best_link(ee, context.finder.issuers(ee, found))
            if link.faults and context.finder.has_moved_on(ee):
                link = best_link(ee, context.finder.issuers(ee, found))
            self.links = [link]
        else:
            self.links = context.finder.inquire(self._link_all, found, self.embedded)
        for link in self.links:
            found += link.faults
            found += link.issuer.warnings

    def _link_all(self, inquiry: Inquiry) -> list[Link]:
        links, failures = [], []
        for ee in self.certificates:
            faults = [] if ee.not_before <= inquiry.at <= ee.not_after else [ee.date_fault(inquiry.at)]
            try:
                link = best_link(ee, issuers_of(inquiry, ee))
                faults += link.faults
                authority = link.issuer.authority
                if failure := authority.store.verify_certificate(ee.der, keys.rsa_problem(ee.spki) is None):
                    faults.append(cms.signature_fault(failure, f"the {authority}", f"the {ee}"))
            except Refusal as refusal:
                faults.append(refusal.fault)
            if faults:
                failures.append(faults[0].about(f"signer {ee.key_id.hex()}"))
            else:
                links.append(link)
        if cause := inquiry.policy.cause(failures):
            raise Refusal.of(cause.under(Rule.RTA_EE_PATH) if links else cause)
        return links

    def cms_check(self) -> CmsCheck | None:
        signed = self.signed
        if self.links and self._is_simple:
            return self.links[0].issuer.authority.store, signed.der, signed.content, b""
        return None, signed.der, signed.content, b"".join([ee.der for ee in self.certificates])

    def check_signatures(self, context: Context, found: list[Fault]) -> None:
        if (failure := self.cms_failure) is None:
            return
        if self.links and self._is_simple:
            found.append(cms.signature_fault(failure.of_the_input(), f"the {self.links[0].issuer.authority}"))
        else:
            fault = cms.signature_fault(failure.of_the_input())
            found.append(fault.under(Rule.RTA_SIGNERS) if len(self.certificates) > 1 else fault)

    def describe_content(self) -> Record:
        return {}

    def describe(self, record: Record) -> None:
        signed = self.signed
        record |= self.describe_content()
        record |= {
            "signers": [
                {"key_id": hex_or_none(key), "signing_time": time_or_none(at)} for key, at in cms.claims(signed)
            ],
            "certificates": [describe_certificate(UnverifiedCertificate(der, [])) for der in signed.certificates],
            "crls": [describe_crl(read_crl(der, [])) for der in signed.crls or ()],
        }


class PublishedObject(SignedObject):
    """One that lies in a repository, on its issuer's manifest. As it stands, it is one whose payload we do not know."""

    payload_type: ClassVar[str]  # in records
    _undecodable: Fault | None = None

    @staticmethod
    def in_words(content: Content) -> list[str]:
        """For a person: a list whose first item opens the sentence."""
        raise NotImplementedError

    def __init__(self, signed: cms.UnverifiedObject, path: str | None, context: Context, found: list[Fault]) -> None:
        self.signed = signed
        try:
            self.read_payload(signed.content, found)
        except Refusal as refusal:  # the wrapper can be judged all the same, and may show the cause
            self._undecodable = refusal.fault

    def read_payload(self, content: bytes, found: list[Fault]) -> None:
        """Sets `payload`, and applies the rules for it on its own."""

    def check_profile(self, context: Context, found: list[Fault]) -> None:
        ee = self.signed.read_signer(_PUBLISHED_EE, found)
        self.certificates = [ee]
        for uri in ee.sia.get(oids.SIGNED_OBJECT, ()):
            if uri.endswith(".mft") and uri.startswith("rsync://"):
                kind = spell_type(self.signed.content_type, context.rsm)
                found.append(Fault(Rule.CMS_ECONTENT_TYPE, f"it is published as a manifest, but is {kind}"))
        if self._undecodable:
            found.append(self._undecodable)
        else:
            self.check_ee(ee, found)

    def check_ee(self, ee: UnverifiedCertificate, found: list[Fault]) -> None:
        """What the content demands of the EE certificate."""

    def check_content(self, context: Context, found: list[Fault]) -> None:
        for link in self.links:
            self.resources = link.resources
            if not link.issuer.lists(sha256(self.signed.der).digest()):
                found.append(Fault(Rule.MFT_OBJECT_LISTED, "it is not on its issuer's current manifest"))

    def summary(self, context: Context) -> str:
        kind = spell_type(self.signed.content_type, context.rsm)
        return f"wrapper and EE certificate; the object is {kind}, and its payload was not judged"

    def describe(self, record: Record) -> None:
        super().describe(record)
        if self._undecodable:
            raise Refusal.of(self._undecodable)


_PUBLISHED_EE = Role.PUBLISHED_EE
