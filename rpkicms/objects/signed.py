"""What all signed objects share (RFC 6488), and what a manifest must say of one that is published."""

import json
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, Protocol

from .._ossl.crypto import CmsCheck, OpenSSLError
from ..inputs.expected import Expected
from ..inputs.sources import Scope
from ..profile import cms, keys
from ..profile.certificate import Role, UnverifiedCertificate
from ..profile.crl import read_crl
from ..resources import NOTHING, ResourceSet
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..settings import RsmScheme
from ..support import oids
from ..trust.finder import Query, Search
from ..trust.parsed import RANGE_BYTES
from ..trust.validated import Claim, CurrentManifest, Link, LinkMaker, ValidatedIssuer, link_to, unlisted
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Content, Context, Description, RpkiObject
from .records import describe_certificate, describe_crl, hex_or_none, time_or_none

# This follows IANA's registry of RPKI repository name schemes. A certificate or a CRL is no signed object.
_CONTENT_TYPES_BY_EXTENSION: dict[str, bytes | None] = {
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
_EXTENSIONS_BY_CONTENT_TYPE = {oid: extension for extension, oid in _CONTENT_TYPES_BY_EXTENSION.items()}
_BYTES_OF_ANY_PROOF = 5000


def describe_type(content_type: bytes, rsm: RsmScheme) -> str:
    if content_type == rsm.content_type:
        return "an RSM"
    return oids.CONTENT_NAMES.get(content_type) or f"of content type {oids.dotted(content_type)}"


class SignedObject(RpkiObject):
    content_type: ClassVar[bytes]

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
        """A subclass decodes its content here too, and applies the rules for the content on its own."""
        self.signed = signed
        # If it carries one certificate and no CRL, as every valid RSC does, one call to CMS_verify checks both the CMS
        # signature and the CA's signature on that certificate. Otherwise `_link_signers` checks each certificate.
        self.has_only_its_ee = len(signed.certificates) == 1 and signed.crls is None

    def cms_check(self, certificates: Certificates, path: CertificationPath | None) -> CmsCheck | None:
        der, content = self.signed.der, self.signed.content
        if path and self.has_only_its_ee:
            return CmsCheck(der, content, issuer=path.links[0].issuer.ca.store)
        return CmsCheck(der, content, signers=b"".join([ee.der for ee in certificates.own]))

    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        if cms_error is None:
            return
        cms_error.raise_if_internal()
        if path and self.has_only_its_ee:
            violations.append(cms.signature_violation(cms_error, f"the {path.links[0].issuer.ca}"))
        elif len(certificates.own) > 1:
            violations.append(cms.signature_violation(cms_error).reclassify(Rule.RTA_SIGNERS))
        else:
            violations.append(cms.signature_violation(cms_error))

    def describe(self, description: Description) -> None:
        """A subclass describes its content first."""
        signed = self.signed
        signers = [
            {"key_id": hex_or_none(signer.key_id), "signing_time": time_or_none(signer.signing_time)}
            for signer in signed.signer_infos
        ]
        certificates = [describe_certificate(UnverifiedCertificate(der, [])) for der in signed.certificates]
        crls = [describe_crl(read_crl(der, [])) for der in signed.crls or ()]
        description.update(signers=signers, certificates=certificates, crls=crls)


class IssuedObject(SignedObject):
    """A signed object whose EE certificates were issued by RPKI CAs, which is every kind but the anchor object."""

    def query(self, certificates: Certificates) -> Query | None:
        if self.has_only_its_ee:
            ee = certificates.own[0]
            return Query((ee.issuer_ref,)) if ee.aki else None
        if not all(ee.aki for ee in certificates.own):
            return None
        return Query(tuple(ee.issuer_ref for ee in certificates.own), certificates.embedded or None)

    def find_path(
        self, certificates: Certificates, context: Context, violations: list[Violation]
    ) -> CertificationPath | None:
        names_its_issuers = True
        for ee in certificates.own:
            if ee.aki is None:
                names_its_issuers = False  # the profile stage has reported that
            # With several certificates, `verify` leaves the dates to `_link_signers`, which says whose they are.
            if (self.has_only_its_ee or not context.is_verifying) and not self.is_in_date(ee, context):
                violations.append(ee.date_violation(context.clock.at))
        if not (context.task.with_path and names_its_issuers):
            return None

        make_link = self.link_maker(certificates, context)
        if self.has_only_its_ee:
            ee, finder = certificates.own[0], context.finder
            links = [finder.prepared_link(ee, make_link) or finder.link(ee, self.claim(ee), violations, make_link)]
        else:
            links = self._link_several(certificates, make_link, context, violations)
        for link in links:
            violations += link.violations
            violations += link.issuer.warnings
        return CertificationPath.through(links)

    def _link_several(
        self, certificates: Certificates, make_link: LinkMaker, context: Context, violations: list[Violation]
    ) -> list[Link]:
        signers = certificates.own
        prepared = {
            ee: link for ee in signers if (link := context.finder.prepared_link(ee, make_link, certificates.embedded))
        }
        if len(prepared) == len(signers) and not self.check_together(list(prepared.values())):
            return _link_signers(signers, prepared.__getitem__, context)

        claims = {ee: self.claim(ee) for ee in signers}

        def link_in(search: Search, ee: UnverifiedCertificate) -> Link:
            return search.link(ee, claims[ee], make_link)

        def is_enough(search: Search) -> bool:
            is_settled = all(search.settles(ee, claims[ee], make_link) for ee in signers)
            return is_settled and not self.check_together([link_in(search, ee) for ee in signers])

        query = self.query(certificates)
        assert query is not None
        search = context.finder.search(query, [*claims.values()], violations, is_enough)
        links = _link_signers(signers, partial(link_in, search), context)
        violations += [search.blame(violation, [*claims.values()]) for violation in self.check_together(links)]
        return links

    def claim(self, ee: UnverifiedCertificate) -> Claim:
        """Signers date their certificates back by some minutes, so the signing time is the better one."""
        times = [signer.signing_time or 0 for signer in self.signed.signer_infos]
        return Claim.of(ee)._replace(signed_at=max([ee.not_before, *times]))

    def link_maker(self, certificates: Certificates, context: Context) -> LinkMaker:
        return link_to if context.is_verifying else partial(self.link_in_repository, context)

    def check_together(self, links: Sequence[Link]) -> list[Violation]:
        """Applies any rule that needs the issuers of all the signers."""
        return []

    def is_in_date(self, ee: UnverifiedCertificate, context: Context) -> bool:
        """A file in a repository may have been issued since a live batch began."""
        return context.clock.is_current(ee.not_before, ee.not_after)

    @abstractmethod
    def link_in_repository(self, context: Context, ee: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
        """Is `link_to` for the command `check`, which also holds the object against its issuer's manifest."""


def _link_signers(
    signers: Sequence[UnverifiedCertificate], link_of: Callable[[UnverifiedCertificate], Link], context: Context
) -> list[Link]:
    """Raises ValidationError unless every signer has a valid path."""
    at = context.clock.at
    links, failures = [], []
    for ee in signers:
        violations = [] if ee.not_before <= at <= ee.not_after else [ee.date_violation(at)]
        try:
            link = link_of(ee)
            violations += link.violations
            ca = link.issuer.ca
            chain_error = ca.store.verify_certificate(ee.der, has_rsa_key=keys.rsa_problem(ee.spki) is None)
            if chain_error:
                violations.append(cms.signature_violation(chain_error, f"the {ca}", f"the {ee}"))
        except ValidationError as error:
            violations.append(error.violation)
        cause = context.policy.cause(violations)
        if cause:
            failures.append(cause.with_context(f"signer {ee.key_id.hex()}"))
        else:
            links.append(link)
    cause = context.policy.cause(failures)
    if cause:
        raise ValidationError.of(cause.reclassify(Rule.RTA_EE_PATH) if links else cause)
    return links


class Proof(IssuedObject):
    """An RSC, RSM or RTA, which `verify` takes. Other objects are published, so presenting one proves nothing."""

    resources: ResourceSet  # as its content gives them

    @property
    def size(self) -> int:
        """The bytes of memory that it keeps alive."""
        return _BYTES_OF_ANY_PROOF + 3 * len(self.signed.der) + RANGE_BYTES * sum(map(len, self.resources))

    def claim(self, ee: UnverifiedCertificate) -> Claim:
        claim = super().claim(ee)
        return claim._replace(resources=self.resources) if None in ee.resources else claim

    def is_in_date(self, ee: UnverifiedCertificate, context: Context) -> bool:
        return ee.not_before <= context.clock.at <= ee.not_after

    def link_in_repository(self, context: Context, ee: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
        """A proof need not be on the manifest. If it is there, it must not pass for another kind of file."""
        link = link_to(ee, issuer)
        manifest = issuer.point.manifest
        name = manifest.listed_name(self.signed.file_digest, "") if manifest else None
        if name:
            _check_extension(name, self.signed.content_type, link.violations)
        return link

    def with_folder_files(self, expected: Expected, scope: Scope) -> Expected:
        """Adds the files that are to be sought in the job's folders, if the content names any."""
        return expected

    @abstractmethod
    def match(self, expected: Expected, context: Context, violations: list[Violation]) -> tuple[FileOutcome, ...]:
        """Compares the content with the caller's files, purpose and audience. This is the last stage of `verify`."""


class Payload(Protocol):
    def to_json(self) -> str: ...


class PublishedObject[P: Payload | None](IssuedObject):
    """An object that counts only while its issuer's manifest lists it."""

    type = "signed-object"

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
        super().__init__(signed, context, violations)
        self._payload: P | None = None
        self._payload_error: Violation | None = None
        try:
            self._payload = self.read_payload(signed.content, violations)
        except ValidationError as error:  # the wrapper can be judged all the same, and may show the cause
            self._payload_error = error.violation

    @staticmethod
    @abstractmethod
    def read_payload(content: bytes, violations: list[Violation]) -> P:
        """Decodes the content, and applies the rules for it on its own."""

    @staticmethod
    @abstractmethod
    def check_ee(payload: P, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        """Applies the rules that tie the content to the EE certificate."""

    @staticmethod
    @abstractmethod
    def describe_payload(content: Content) -> list[str]:
        """Puts the content into words, as a list whose first item opens the sentence."""

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        ee = self.signed.read_signer(Role.PUBLISHED_EE, violations)
        for uri in ee.sia.signed_objects:
            if uri.endswith(".mft"):
                actual = describe_type(self.signed.content_type, context.task.rsm)
                violations.append(Violation(Rule.CMS_ECONTENT_TYPE, f"it is published as a manifest, but is {actual}"))
        if self._payload_error:
            violations.append(self._payload_error)
        if self._payload is not None:
            self.check_ee(self._payload, ee, violations)
        return Certificates([ee])

    def link_in_repository(self, context: Context, ee: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
        link = link_to(ee, issuer)
        if issuer.point.manifest:
            self._check_listing(ee, issuer.point.manifest, link.violations)
        return link

    def _check_listing(self, ee: UnverifiedCertificate, manifest: CurrentManifest, violations: list[Violation]) -> None:
        """The name under which the user keeps the file plays no part."""
        folder = manifest.folder
        own_uris = [uri for uri in ee.sia.signed_objects if uri.startswith(folder)]
        own_name = own_uris[0].rpartition("/")[2] if own_uris else ""
        name = manifest.listed_name(self.signed.file_digest, own_name)
        if name is None:
            violations.append(unlisted(Rule.MFT_OBJECT_LISTED, "the object", ee.not_before, manifest))
            return
        _check_extension(name, self.signed.content_type, violations)
        if folder + name not in own_uris:
            message = f"it is published as {folder}{name}, which its EE certificate does not give as its URI"
            violations.append(Violation(Rule.MFT_OBJECT_URI, message))

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        return Claims(
            resources=path.links[0].resources if path else NOTHING,
            content_json=None if self._payload is None else self._payload.to_json(),
        )

    def describe(self, description: Description) -> None:
        if self._payload is not None:
            description["content"] = json.loads(self._payload.to_json())
        super().describe(description)
        if self._payload_error:
            raise ValidationError.of(self._payload_error)


class UnknownObject(PublishedObject[None]):
    """A published object whose payload we cannot judge."""

    @staticmethod
    def read_payload(content: bytes, violations: list[Violation]) -> None:
        return None

    @staticmethod
    def check_ee(payload: None, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        """There is no payload to tie it to."""

    @staticmethod
    def describe_payload(content: Content) -> list[str]:
        return []

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        actual = describe_type(self.signed.content_type, context.task.rsm)
        return f"wrapper and EE certificate; the object is {actual}, and its payload was not judged"


def _check_extension(name: str, content_type: bytes, violations: list[Violation]) -> None:
    """An unknown content type passes under an unknown extension."""
    extension = name.rpartition(".")[2]
    registered = _EXTENSIONS_BY_CONTENT_TYPE.get(content_type)
    if registered and extension != registered:
        message = f"the manifest lists it as {name}, but its content type has the extension .{registered}"
        violations.append(Violation(Rule.MFT_OBJECT_EXTENSION, message))
    elif not registered and extension in _CONTENT_TYPES_BY_EXTENSION:
        message = f"the manifest lists it as {name}, but that extension is not for its content type"
        violations.append(Violation(Rule.MFT_OBJECT_EXTENSION, message))
