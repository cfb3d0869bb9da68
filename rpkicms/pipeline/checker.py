"""`check`: every finding for any RPKI file, by the same rules that guard verification."""

import os
from hashlib import sha256
from typing import Any

from .. import objects
from ..inputs import sources
from ..inputs.rsm import RsmScheme
from ..profile import cms, rfc3779
from ..profile.anchor_object import read_anchor_object
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.crl import UnverifiedCrl, check_crl_issuer, read_crl
from ..profile.manifest import check_manifest_ee, read_manifest
from ..profile.request import read_requests
from ..profile.roles import Role, apparent_role, check_role
from ..profile.shapes import Shape
from ..profile.tal import Tal
from ..resources import NOTHING, Sets, wrap
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..rules.policy import LENIENT, Policy
from ..support import oids
from ..support.times import Moment
from ..trust import publication, two_tier
from ..trust.inquiry import Inquiry
from ..trust.material import Pool
from ..trust.search import Link, authorities, issuers_of, link_published, untrusted_anchor
from ..trust.validated import Authority, Issuer, date_fault, is_unlisted
from ..verdict import Verdict
from .engine import Engine, attest, check_signatures
from .files import CERTIFICATE_TYPES, read_any, require_shape
from .setup import Settings
from .surroundings import Surroundings

# libcrypto refuses an object with one of these flaws whether or not its signature is sound.
_HIDE_THE_SIGNATURE = ("cms.attrs.", "cms.digestalgs", "cms.signer.", "cms.unsignedattrs", "cert.key")


def check(engine: Engine, source: Any, complete: bool, moment: Moment) -> Verdict:
    verdict = Verdict(sources.label_of(source))
    found: list[Fault] = []
    try:
        run = _Check(engine, source, complete, moment, verdict, found)
        run.dispatch(read_any(source))
    except Refusal as refusal:
        found.append(refusal.fault)
    if engine.conclude(verdict, _without_echoes(found, engine.policy)):
        scope = "" if run.with_path else "; profile only: no issuer, path or revocation was checked"
        verdict.message = f"valid {run.what}{scope}"
        verdict.resources, verdict.signers = run.proof.resources, run.proof.signers
        verdict.manifests_checked, verdict._until = run.proof.manifests_checked, run.proof._until
    return verdict


def proofread(der: bytes, rsm: RsmScheme) -> Verdict:
    """For a signer: the rules that need no issuer, now, with those of level LAB tolerated."""
    engine = Engine(Settings(LENIENT, None, rsm))
    return check(engine, der, False, engine.now())


def _without_echoes(found: list[Fault], policy: Policy) -> list[Fault]:
    """Leaves out libcrypto's refusal where an error that explains it is already named."""
    errors = {fault.rule for fault in found if policy.rejects(fault)} - {Rule.CERT_UNUSABLE, Rule.CMS_SIGNATURE}
    echoes = {Rule.CERT_UNUSABLE} if errors else set()
    if any(rule.id.startswith(_HIDE_THE_SIGNATURE) for rule in errors - {Rule.CMS_SIGNER_VERSION, Rule.CERT_KEYUSAGE}):
        echoes.add(Rule.CMS_SIGNATURE)
    return [fault for fault in found if fault.rule not in echoes]


class _Check:
    def __init__(
        self, engine: Engine, source: Any, complete: bool, moment: Moment, verdict: Verdict, found: list[Fault]
    ) -> None:
        self.engine, self.complete, self.moment, self.verdict, self.found = engine, complete, moment, verdict, found
        self.with_path = engine.settings.files is not None
        self.clock = Inquiry(engine.trust(), moment)  # for dates, and for what is not on the path
        self.surroundings = Surroundings(os.path.abspath(source) if sources.is_path(source) else None, self.clock)
        self.what = ""
        self.proof = Verdict()  # what the verdict gains if it turns out valid

    def dispatch(self, file: bytes | Tal) -> None:
        if isinstance(file, Tal):
            self.verdict.type, self.what, self.with_path = "tal", "TAL", False
            return
        shape = require_shape(file)
        if shape is Shape.CERTIFICATE:
            self._certificate(file)
        elif shape is Shape.CRL:
            self._crl(file)
        elif shape is Shape.CMS:
            self._signed_object(file)
        else:
            self.verdict.type = "pkcs10" if shape is Shape.PKCS10 else "crmf"
            self.verdict.type = read_requests(file, self.found)[0].format
            self.what, self.with_path = "certificate request", True  # it has no path to leave out

    def _dates(self, certificate: UnverifiedCertificate, broader: Rule | None = None) -> None:
        if not certificate.not_before <= self.moment.at <= certificate.not_after:
            fault = date_fault(certificate, self.moment.at)
            self.found.append(fault.under(broader) if broader else fault)

    def _proves(self, resources: Sets, certificates: list[UnverifiedCertificate], links: list[Link]) -> None:
        attest(self.proof, resources, certificates, links)

    def _lasts(self, until: int, resources: Sets = NOTHING) -> None:
        self.proof._until = min(until, self.proof._until or until)
        self.proof.resources = wrap(resources)

    # Certificates

    def _certificate(self, der: bytes) -> None:
        self.verdict.type = "certificate"
        certificate = read_certificate(der, self.found)
        material = self.clock.trust.material
        role = apparent_role(certificate)
        located = any(tal.spki == certificate.spki for tal in material.tals)
        if located and not (role is Role.CA and certificate.extensions.issuer_uris):
            role = Role.ANCHOR  # however flawed: only a certificate that points to an issuer is not meant as one
        self.verdict.type, self.what = CERTIFICATE_TYPES[role]
        check_role(certificate, role, self.found)
        self._dates(certificate)
        if not self.with_path:
            return
        if any(p.blob.data == der for p in material.pinned + material.roots) or (located and role is Role.ANCHOR):
            self._lasts(certificate.not_after, rfc3779.effective(certificate.holdings, NOTHING))
        elif role in (Role.ANCHOR, Role.REGISTRY_ROOT):
            self._enclosed_anchor(certificate)
        elif certificate.extensions.aki is not None:
            link = self.engine.inquire(
                self.moment,
                lambda inquiry: link_published(inquiry, certificate, issuers_of(inquiry, certificate)),
            )
            self.found += [*link.faults, *link.issuer.warnings]
            self._proves(link.resources, [certificate], [link])

    def _enclosed_anchor(self, certificate: UnverifiedCertificate) -> None:
        """A self-signed certificate that is not configured itself may still be vouched for by a registry root."""
        for root in self.clock.trust.material.roots:
            for anchor in two_tier.anchors_under(self.clock, root):
                if anchor.certificate.der == certificate.der:
                    self._lasts(anchor.end, anchor.resources)
                    return
        self.found.append(untrusted_anchor(self.clock, certificate, self.verdict.object or "as given"))

    # CRLs

    def _crl(self, der: bytes) -> None:
        self.verdict.type, self.what = "crl", "CRL"
        crl = read_crl(der, self.found)
        publication.check_crl_dates(self.clock, crl, self.found)
        if not self.with_path or crl.aki is None:
            return
        ca, issuer = self.engine.inquire(self.moment, lambda inquiry: self._crl_issuer(inquiry, crl))
        check_crl_issuer(crl, ca.certificate, self.found)
        self.found += (issuer or ca).warnings
        if issuer and issuer.publication.crl_hash != sha256(der).digest():
            self.found.append(Fault(Rule.MFT_CRL, f"this is not the CRL on the current manifest of the {ca}"))
        self._lasts(min((issuer or ca).end, crl.next_update or 0))
        self.proof.manifests_checked = bool(issuer and issuer.manifests_checked)

    def _crl_issuer(self, inquiry: Inquiry, crl: UnverifiedCrl) -> tuple[Authority, Issuer | None]:
        """The CA, and if its manifest is to be used, its current state."""
        for root in inquiry.trust.material.roots:
            if root.certificate.key_id == crl.aki:
                return two_tier.root_authority(inquiry, root), None
        ca = authorities(inquiry, crl.aki or b"", self.surroundings.issuer_uris(crl.aki))[0]
        current = publication.manifest_publication(inquiry, ca)
        return ca, Issuer(ca, current) if current else None

    # Signed objects

    def _signed_object(self, der: bytes) -> None:
        self.verdict.type = "signed-object"
        rsm = self.engine.settings.rsm
        signed = cms.read_object(der, self.found, rsm.content_type)
        objects.refuse_old_formats(signed.content_type)
        if signed.content_type in self.engine.types:
            self._detached(signed)
        elif signed.content_type == oids.ANCHOR_OBJECT:
            self._anchor_object(signed)
        elif signed.content_type == oids.MANIFEST:
            self._manifest(signed)
        else:
            kind = objects.spell_type(signed.content_type, rsm)
            self.what = f"wrapper and EE certificate; the object is {kind}, and its payload was not judged"
            ee = cms.read_signer(signed, Role.PUBLISHED_EE, self.found)
            if any(uri.endswith(".mft") for uri in ee.extensions.rsync(oids.SIGNED_OBJECT)):
                self.found.append(Fault(Rule.CMS_ECONTENT_TYPE, f"it is published as a manifest, but is {kind}"))
            for link in self._authenticate(signed, [ee], None):
                self._proves(link.resources, [ee], [link])
                if is_unlisted(der, link.issuer):
                    self.found.append(Fault(Rule.MFT_OBJECT_LISTED, "it is not on its issuer's current manifest"))

    def _authenticate(
        self, signed: cms.UnverifiedObject, ees: list[UnverifiedCertificate], embedded: Pool | None
    ) -> list[Link]:
        """No links if there is no path, or none was asked for."""
        for ee in ees:
            self._dates(ee)
        links = []
        if self.with_path and all(ee.extensions.aki for ee in ees):
            try:
                links = self.engine.find_paths(signed, ees, embedded, self.moment, self.found)
            except Refusal as refusal:
                self.found.append(refusal.fault)
        check_signatures(signed, ees, links, self.found)
        return links

    def _detached(self, signed: cms.UnverifiedObject) -> None:
        kind = self.engine.types[signed.content_type]
        self.verdict.type, self.what = kind.type, f"{kind.type.upper()}; no file was checked against it"
        if len(signed.der) > limits.OBJECT_BYTES:
            raise Refusal(Rule.DER_LIMIT, f"the object is larger than the limit of {limits.OBJECT_BYTES:,} bytes")
        content = kind(signed.content, self.engine.settings.rsm, self.found)
        ees = content.read_signers(signed, self.found)
        if links := self._authenticate(signed, ees, content.embedded):
            content.check_paths(links, self.found)
            self._proves(content.resources, ees, links)
        if kind.type == "rsm" and self.with_path:
            message = "a signed message is valid only with its message, purpose and audience: use `rpkicms verify`"
            self.found.append(Fault(Rule.RSM_PURPOSE, message))

    def _anchor_object(self, signed: cms.UnverifiedObject) -> None:
        self.verdict.type, self.what = "anchor-object", "trust anchor object"
        self.found[:] = [fault.under(Rule.TAO_CMS) for fault in self.found]
        ee, anchor = read_anchor_object(signed, self.found)
        roots = [r for r in self.clock.trust.material.roots if r.certificate.key_id == ee.extensions.aki]
        if roots:
            root = two_tier.root_authority(self.clock, roots[0])
            until = two_tier.check_anchor_object(self.clock, root, signed, ee, anchor, self.found)
            self._lasts(until, rfc3779.effective(anchor.holdings, NOTHING))
            return
        if self.with_path:
            self.found.append(Fault(Rule.TAO_ROOT, "the registry root that issued it is not given with --ta"))
        self._dates(ee, Rule.TAO_EE)
        self._dates(anchor, Rule.TAO_CONTENT)
        faults: list[Fault] = []
        cms.check_signatures(signed, [ee], faults)
        self.found += (fault.under(Rule.TAO_CMS) for fault in faults)

    # Manifests

    def _manifest(self, signed: cms.UnverifiedObject) -> None:
        self.verdict.type = "manifest"
        self.what = f"manifest; its files were {'all' if self.complete else 'not'} hashed"
        manifest = None
        try:
            manifest = read_manifest(signed.content, self.found)
            publication.check_manifest_dates(self.clock, manifest, self.found)
        except Refusal as refusal:
            self.found.append(refusal.fault)
        ee = cms.read_signer(signed, Role.PUBLISHED_EE, self.found)
        check_manifest_ee(ee, self.found)
        links = self._authenticate(signed, [ee], None)
        if manifest is None:
            return
        if manifest.crl_name and ee.extensions.crl_uris:
            name = manifest.crl_name.decode()
            if not any(uri.endswith("/" + name) for uri in ee.extensions.crl_uris):
                self.found.append(Fault(Rule.MFT_CRL, f"it lists {name}, which is not its EE certificate's CRL"))
        for link in links:
            self.surroundings.check_manifest(signed.der, ee, manifest, link.issuer, self.found)
            self._proves(NOTHING, [ee], [link])
            self._lasts(manifest.next_update)
        if self.complete:
            self.surroundings.check_complete(ee, manifest, self.found)
