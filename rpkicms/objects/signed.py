"""What all signed objects share (RFC 6488), and what a manifest must say of one that is published."""

from functools import partial
from typing import ClassVar

from .._ossl.crypto import CmsCheck
from ..profile import cms, keys
from ..profile.certificate import Role, UnverifiedCertificate
from ..profile.crl import read_crl
from ..profile.extensions import IssuerRef, rsync_uris
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..settings import RsmScheme
from ..support import oids
from ..trust.finder import Search
from ..trust.store import UntrustedCerts
from ..trust.validated import CurrentManifest, Issuer, Link, LinkMaker, link_to, unlisted
from .base import Content, Context, Description, RpkiObject
from .records import describe_certificate, describe_crl, hex_or_none, time_or_none

# IANA's registry of RPKI repository name schemes. A certificate or a CRL is no signed object.
_CONTENT_TYPES: dict[str, bytes | None] = {
    "cer": None,
    "crl": None,
    "roa": oids.ROA,
    "mft": oids.MANIFEST,
    "gbr": oids.CONTENT_TYPE_ARC + bytes([35]),
    "sig": oids.RSC,
    "asa": oids.CONTENT_TYPE_ARC + bytes([49]),
    "tak": oids.CONTENT_TYPE_ARC + bytes([50]),
    "spl": oids.CONTENT_TYPE_ARC + bytes([51]),
}
_EXTENSIONS = {content_type: extension for extension, content_type in _CONTENT_TYPES.items()}


def check_listing(
    digest: bytes,
    content_type: bytes,
    ee: UnverifiedCertificate,
    manifest: CurrentManifest,
    violations: list[Violation],
) -> None:
    """For an object that counts only while it is published."""
    own_uris = rsync_uris(ee.sia, oids.SIGNED_OBJECT)
    own_name = next((uri for uri in own_uris if uri.startswith(manifest.folder)), "").rpartition("/")[2]
    name = manifest.listed_name(digest, own_name)
    if name is None:
        violations.append(unlisted(Rule.MFT_OBJECT_LISTED, "the object", ee.not_before, manifest))
        return
    check_extension(name, content_type, violations)
    if manifest.folder + name not in own_uris:
        message = f"it is published as {manifest.folder}{name}, which its EE certificate does not give as its URI"
        violations.append(Violation(Rule.MFT_OBJECT_URI, message))


def check_extension(name: str, content_type: bytes, violations: list[Violation]) -> None:
    """An unknown content type passes under an unknown extension."""
    extension, registered = name.rpartition(".")[2], _EXTENSIONS.get(content_type)
    if registered and extension != registered:
        message = f"the manifest lists it as {name}, but its content type has the extension .{registered}"
        violations.append(Violation(Rule.MFT_OBJECT_EXTENSION, message))
    elif not registered and extension in _CONTENT_TYPES:
        message = f"the manifest lists it as {name}, but that extension is not for its content type"
        violations.append(Violation(Rule.MFT_OBJECT_EXTENSION, message))


def describe_type(content_type: bytes, rsm: RsmScheme) -> str:
    if content_type == rsm.content_type:
        return "an RSM"
    return oids.CONTENT_NAMES.get(content_type) or f"of content type {oids.dotted(content_type)}"


class SignedObject(RpkiObject):
    type = "signed-object"
    content_type: ClassVar[bytes]
    # Only these pass `verify`. Any other object is public, so anyone could present it.
    is_proof: ClassVar[bool] = False
    embedded: UntrustedCerts | None = None  # certificates and CRLs that came with it
    digest = b""  # of the whole file; only `check` needs it

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
        """A subclass decodes its content here, and applies the rules for the content on its own."""
        self.signed = signed

    def issuer_ref(self) -> IssuerRef | None:
        extensions = self.certificates[0].extensions
        return extensions.issuer_ref if extensions.aki and len(self.signed.certificates) == 1 else None

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        signed, at = self.signed, context.at
        # With one certificate, one call to CMS_verify checks its chain too. Otherwise each chain has its own call.
        self._is_simple = len(signed.certificates) == 1 and signed.crls is None
        has_key_ids = True
        for ee in self.certificates:
            has_key_ids = has_key_ids and ee.extensions.aki is not None
            if not ee.not_before <= at <= ee.not_after and (self._is_simple or not context.verifying):
                is_newly_published = not self.is_proof and context.clock.is_current(ee.not_before, ee.not_after)
                if not is_newly_published:
                    violations.append(ee.date_violation(at))
        if not (context.with_path and has_key_ids):
            return
        make_link: LinkMaker = link_to if context.verifying else partial(self.link_in_repository, context)
        if self._is_simple:
            self.links = [context.finder.link(self.certificates[0], violations, make_link)]
        else:
            search = context.finder.search_for_signers(self.certificates, self.embedded, violations)
            self.links = self._link_signers(search, context, make_link)
        for link in self.links:
            violations += link.violations
            violations += link.issuer.warnings

    def link_in_repository(self, context: Context, ee: UnverifiedCertificate, issuer: Issuer) -> Link:
        """For `check`, which also looks at the issuer's manifest. A proof need not be on it."""
        link, manifest = link_to(ee, issuer), issuer.point.manifest
        name = manifest.listed_name(self.digest, "") if manifest else None
        if name:
            check_extension(name, self.signed.content_type, link.violations)
        return link

    def _link_signers(self, search: Search, context: Context, make_link: LinkMaker) -> list[Link]:
        links, failures = [], []
        for ee in self.certificates:
            violations = [] if ee.not_before <= context.at <= ee.not_after else [ee.date_violation(context.at)]
            try:
                link = search.link(ee, make_link)
                violations += link.violations
                ca = link.issuer.ca
                if failure := ca.store.verify_certificate(ee.der, keys.rsa_problem(ee.spki) is None):
                    violations.append(cms.signature_violation(failure, f"the {ca}", f"the {ee}"))
            except ValidationError as error:
                violations.append(error.violation)
            if cause := context.policy.cause(violations):
                failures.append(cause.with_context(f"signer {ee.key_id.hex()}"))
            else:
                links.append(link)
        if cause := context.policy.cause(failures):
            raise ValidationError.of(cause.reclassify(Rule.RTA_EE_PATH) if links else cause)
        return links

    def cms_check(self) -> CmsCheck | None:
        signed = self.signed
        if self.links and self._is_simple:
            return self.links[0].issuer.ca.store, signed.der, signed.content, b""
        return None, signed.der, signed.content, b"".join([ee.der for ee in self.certificates])

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        if (failure := self.cms_failure) is None:
            return
        if self.links and self._is_simple:
            violations.append(cms.signature_violation(failure.raise_if_internal(), f"the {self.links[0].issuer.ca}"))
        else:
            violation = cms.signature_violation(failure.raise_if_internal())
            violations.append(violation.reclassify(Rule.RTA_SIGNERS) if len(self.certificates) > 1 else violation)

    def describe_content(self) -> Description:
        return {}

    def describe(self, record: Description) -> None:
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
    def describe_payload(content: Content) -> list[str]:
        """For a person: a list whose first item opens the sentence."""
        raise NotImplementedError

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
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
                kind = describe_type(self.signed.content_type, context.rsm)
                violations.append(Violation(Rule.CMS_ECONTENT_TYPE, f"it is published as a manifest, but is {kind}"))
        if self._undecodable:
            violations.append(self._undecodable)
        else:
            self.check_ee(ee, violations)

    def check_ee(self, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        """What the content demands of the EE certificate."""

    def link_in_repository(self, context: Context, ee: UnverifiedCertificate, issuer: Issuer) -> Link:
        link = link_to(ee, issuer)
        if issuer.point.manifest:
            check_listing(self.digest, self.signed.content_type, ee, issuer.point.manifest, link.violations)
        return link

    def check_content(self, context: Context, violations: list[Violation]) -> None:
        for link in self.links:
            self.resources = link.resources

    def summary(self, context: Context) -> str:
        kind = describe_type(self.signed.content_type, context.rsm)
        return f"wrapper and EE certificate; the object is {kind}, and its payload was not judged"

    def describe(self, record: Description) -> None:
        super().describe(record)
        if self._undecodable:
            raise ValidationError.of(self._undecodable)


_PUBLISHED_EE = Role.PUBLISHED_EE
