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
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..trust.inquiry import Inquiry
from ..trust.material import Pool
from ..trust.search import issuers_of
from ..trust.validated import Link, best_link
from .base import Content, Context, Record, RpkiObject
from .records import describe_certificate, describe_crl, hex_or_none, time_or_none


def spell_type(content_type: bytes, rsm: RsmScheme) -> str:
    if content_type == rsm.content_type:
        return "an RSM"
    return oids.CONTENT_NAMES.get(content_type) or f"of content type {oids.dotted(content_type)}"


class SignedObject(RpkiObject):
    type = "signed-object"
    content_type: ClassVar[bytes]
    # Only these pass `verify`. Any other object is public, so anyone could present it.
    is_proof: ClassVar[bool] = False
    embedded: Pool | None = None  # certificates and CRLs that came with it

    def __init__(
        self, signed: cms.UnverifiedObject, path: str | None, context: Context, violations: list[Violation]
    ) -> None:
        """A subclass decodes its content here, and applies the rules for the content on its own."""
        self.signed = signed

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        signed, at = self.signed, context.at
        # With one certificate, one call to CMS_verify checks its chain too. Otherwise each chain has its own call.
        self._is_simple = len(signed.carried) == 1 and signed.crls is None
        has_key_ids = True
        for ee in self.certificates:
            has_key_ids = has_key_ids and ee.extensions.aki is not None
            if not ee.not_before <= at <= ee.not_after and (self._is_simple or not context.verifying):
                is_newly_published = not self.is_proof and context.finder.is_current(ee.not_before, ee.not_after)
                violations += () if is_newly_published else [ee.date_violation(at)]
        if not (context.with_path and has_key_ids):
            return
        if self._is_simple:
            ee = self.certificates[0]
            link = best_link(ee, context.finder.issuers(ee, violations))
            if link.violations and context.finder.has_moved_on(ee):
                link = best_link(ee, context.finder.issuers(ee, violations))
            self.links = [link]
        else:
            self.links = context.finder.inquire(self._link_all, violations, self.embedded)
        for link in self.links:
            violations += link.violations
            violations += link.issuer.warnings

    def _link_all(self, inquiry: Inquiry) -> list[Link]:
        links, failures = [], []
        for ee in self.certificates:
            violations = [] if ee.not_before <= inquiry.at <= ee.not_after else [ee.date_violation(inquiry.at)]
            try:
                link = best_link(ee, issuers_of(inquiry, ee))
                violations += link.violations
                authority = link.issuer.authority
                if failure := authority.store.verify_certificate(ee.der, keys.rsa_problem(ee.spki) is None):
                    violations.append(cms.signature_violation(failure, f"the {authority}", f"the {ee}"))
            except ValidationError as error:
                violations.append(error.violation)
            if violations:
                failures.append(violations[0].with_context(f"signer {ee.key_id.hex()}"))
            else:
                links.append(link)
        if cause := inquiry.policy.cause(failures):
            raise ValidationError.of(cause.reclassify(Rule.RTA_EE_PATH) if links else cause)
        return links

    def cms_check(self) -> CmsCheck | None:
        signed = self.signed
        if self.links and self._is_simple:
            return self.links[0].issuer.authority.store, signed.der, signed.content, b""
        return None, signed.der, signed.content, b"".join([ee.der for ee in self.certificates])

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        if (failure := self.cms_failure) is None:
            return
        if self.links and self._is_simple:
            violations.append(cms.signature_violation(failure.of_the_input(), f"the {self.links[0].issuer.authority}"))
        else:
            violation = cms.signature_violation(failure.of_the_input())
            violations.append(violation.reclassify(Rule.RTA_SIGNERS) if len(self.certificates) > 1 else violation)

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
    _undecodable: Violation | None = None

    @staticmethod
    def in_words(content: Content) -> list[str]:
        """For a person: a list whose first item opens the sentence."""
        raise NotImplementedError

    def __init__(
        self, signed: cms.UnverifiedObject, path: str | None, context: Context, violations: list[Violation]
    ) -> None:
        self.signed = signed
        try:
            self.read_payload(signed.content, violations)
        except ValidationError as error:  # the wrapper can be judged all the same, and may show the cause
            self._undecodable = error.violation

    def read_payload(self, content: bytes, violations: list[Violation]) -> None:
        """Sets `payload`, and applies the rules for it on its own."""

    def check_profile(self, context: Context, violations: list[Violation]) -> None:
        ee = self.signed.read_signer(_PUBLISHED_EE, violations)
        self.certificates = [ee]
        for uri in ee.sia.get(oids.SIGNED_OBJECT, ()):
            if uri.endswith(".mft") and uri.startswith("rsync://"):
                kind = spell_type(self.signed.content_type, context.rsm)
                violations.append(Violation(Rule.CMS_ECONTENT_TYPE, f"it is published as a manifest, but is {kind}"))
        if self._undecodable:
            violations.append(self._undecodable)
        else:
            self.check_ee(ee, violations)

    def check_ee(self, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        """What the content demands of the EE certificate."""

    def check_content(self, context: Context, violations: list[Violation]) -> None:
        for link in self.links:
            self.resources = link.resources
            if not link.issuer.lists(sha256(self.signed.der).digest()):
                violations.append(Violation(Rule.MFT_OBJECT_LISTED, "it is not on its issuer's current manifest"))

    def summary(self, context: Context) -> str:
        kind = spell_type(self.signed.content_type, context.rsm)
        return f"wrapper and EE certificate; the object is {kind}, and its payload was not judged"

    def describe(self, record: Record) -> None:
        super().describe(record)
        if self._undecodable:
            raise ValidationError.of(self._undecodable)


_PUBLISHED_EE = Role.PUBLISHED_EE
