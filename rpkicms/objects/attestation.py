"""Resource Tagged Attestations (draft-michaelson-rpki-rta)."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from itertools import chain
from typing import Any

from ..asn1.reader import Schema, algorithm, octets, sequence, set_of
from ..inputs.rsm import PROVISIONAL, RsmScheme
from ..jobs import Demands
from ..profile import cms, keys, rfc3779
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.names import Name
from ..profile.roles import Role, check_role
from ..resources import NOTHING, Sets, difference, spell, union
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.text import some
from ..trust.material import Blob, Origin, Pool
from ..trust.search import Link
from ..trust.validated import Issuer
from ..verdict import Verdict
from .base import Content, match_one
from .block import BLOCK

_ATTESTATION = Schema(
    sequence(
        "the attestation",
        cms.VERSION,
        set_of("the key ids", octets("a key id"), limits.RTA_SIGNERS).excusing(Rule.DER_SET_ORDER),
        BLOCK,
        algorithm("the digest algorithm"),
        octets("the digest"),
    )
)
_EMPTY_LIST = b"\x30\x00"


class Attestation(Content):
    __slots__ = ("_cas", "digest", "embedded", "key_ids")

    type = "rta"

    def __init__(self, content: bytes, rsm: RsmScheme, found: list[Fault]) -> None:
        flaws: list[Fault] = []
        version, key_ids, as_part, ip_part, digest_algorithm, digest = _ATTESTATION.read(content, flaws)
        found += (fault if fault.firm else fault._replace(rule=Rule.RTA_SET_ORDER) for fault in flaws)
        self.key_ids: tuple[bytes, ...] = key_ids
        self.digest: bytes = digest
        self.embedded: Pool = Pool()
        self._cas: list[UnverifiedCertificate] = []
        if version == 0:
            found.append(Fault(Rule.RTA_VERSION_EXPLICIT, "the content writes out version 0, which DER leaves out"))
        else:
            cms.check_version(version, Rule.RTA_VERSION, found)
        if not key_ids or len(set(key_ids)) != len(key_ids):
            found.append(Fault(Rule.RTA_KEYS, "the list of key ids is empty, or has one twice"))
        try:
            self.resources = _read_resources(as_part, ip_part, found)
        except Refusal as refusal:
            raise Refusal.of(refusal.fault.under(Rule.RTA_RESOURCES_FORM)) from None
        if digest_algorithm not in oids.SHA256_ALGORITHMS or len(digest) != 32:
            found.append(Fault(Rule.RTA_DIGESTALG, "the attested digest is not a SHA-256"))

    def read_signers(self, signed: cms.UnverifiedObject, found: list[Fault]) -> list[UnverifiedCertificate]:
        if not signed.signer_infos:
            raise Refusal(Rule.RTA_SIGNERS, f"nobody has signed; it needs {_spell_keys(self.key_ids)}")
        ees = self._sort_certificates(signed, found)
        by_key = {ee.ski: ee for ee in ees}
        signing = [signer_info[1] for signer_info in signed.signer_infos]
        if None in signing:
            raise Refusal(Rule.CMS_SIGNER_SID, "a signer is not named by a key identifier")
        if len(by_key) != len(ees) or Counter(signing) != Counter(by_key.keys()):
            # A prepared certificate without its signature is an unfinished RTA all the same.
            waiting = [key for key in self.key_ids if key not in signing]
            unfinished = f"; still to sign: {_spell_keys(waiting)}" if waiting else ""
            raise Refusal(Rule.RTA_SIGNERS_EE, f"the signers and the EE certificates do not pair off{unfinished}")
        for signer_info in signed.signer_infos:
            cms.check_signer_info(signed, signer_info, by_key[signer_info[1]], found)

        if missing := [key for key in self.key_ids if key not in by_key]:
            found.append(Fault(Rule.RTA_KEYS, f"signing is unfinished; still to sign: {_spell_keys(missing)}"))
        elif unlisted := [key for key in signing if key not in self.key_ids]:
            found.append(Fault(Rule.RTA_KEYS, f"the content does not list the signer {_spell_keys(unlisted)}"))
        elif not any(None in ee.holdings for ee in ees):
            self._check_equal((rfc3779.effective(ee.holdings, NOTHING) for ee in ees), found)
        return ees

    def _sort_certificates(self, signed: cms.UnverifiedObject, found: list[Fault]) -> list[UnverifiedCertificate]:
        """Gives the EE certificates, and puts the rest in the pool."""
        ees = []
        for der in signed.certificates:
            faults: list[Fault] = []
            certificate = read_certificate(der, faults)
            if certificate.extensions.is_ca:
                check_role(certificate, Role.ANCHOR if certificate.self_issued else Role.CA, faults)
                found += (fault.about(f"the {certificate} (embedded)") for fault in faults)
                self._cas.append(certificate)
                self.embedded.add_certificate(Blob(der, "embedded", Origin.EMBEDDED), certificate)
            else:
                ees.append(cms.read_ee(der, Role.FREE_EE, found))
        for der in signed.crls or ():
            try:
                self.embedded.add_crl(Blob(der, "embedded", Origin.EMBEDDED))
            except Refusal as refusal:
                raise Refusal.of(refusal.fault.about("an embedded CRL").under(Rule.RTA_CRL_CURRENT)) from None
        for crl in chain.from_iterable(self.embedded.crls.values()):
            found += (fault.about("an embedded CRL").under(Rule.RTA_CRL_CURRENT) for fault in crl.faults)
        return ees

    def _check_equal(self, held: Iterable[Sets], found: list[Fault]) -> None:
        together = union(held)
        if excess := some(spell(difference(self.resources, together))):
            found.append(Fault(Rule.RTA_RESOURCES_EQUAL, f"the content claims {excess}, which no signer holds"))
        elif spare := some(spell(difference(together, self.resources))):
            found.append(Fault(Rule.RTA_RESOURCES_EQUAL, f"the signers hold {spare}, which the content leaves out"))

    def check_paths(self, links: Sequence[Link], found: list[Fault]) -> None:
        self._check_equal((link.resources for link in links), found)
        if not self.embedded:
            return
        issuers = [issuer for link in links for issuer in _upward(link.issuer)]
        if any(issuer.publication.crl.origin is Origin.EMBEDDED for issuer in issuers):
            message = "revocation was judged from CRLs that the signer embedded, and newer ones may exist"
            found.append(Fault(Rule.RTA_CRL_EMBEDDED, message))
        self._check_leftovers(issuers, found)

    def _check_leftovers(self, issuers: list[Issuer], found: list[Fault]) -> None:
        """No signature covers what is embedded. What no path used may be superfluous, but not damaged."""
        known = [issuer.authority.certificate for issuer in issuers]
        used = {certificate.der for certificate in known} | {issuer.publication.crl_hash for issuer in issuers}
        known += self._cas
        # By name as well, so that damage to the key id does not hide whose signature it should bear.
        spkis: dict[object, bytes] = {key: ca.spki for ca in reversed(known) for key in (ca.key_id, ca.subject)}

        def is_forged(der: bytes, aki: bytes | None, issuer: Name) -> bool:
            spki = spkis.get(aki) or spkis.get(issuer)
            return spki is not None and not keys.signed_by(der, spki)

        cas = [ca for ca in self._cas if ca.der not in used]
        crls = [c for c in chain.from_iterable(self.embedded.crls.values()) if sha256(c.blob.data).digest() not in used]
        for ca in cas:
            if is_forged(ca.der, ca.extensions.aki or ca.key_id, ca.issuer):
                found.append(Fault(Rule.PATH_SIGNATURE, f"the embedded {ca} was not signed by its issuer"))
        if any(is_forged(blob.data, crl.aki, crl.issuer) for blob, crl, _ in crls):
            found.append(Fault(Rule.RTA_CRL_CURRENT, "an embedded CRL was not signed by its issuer"))
        if cas or crls:
            message = f"no path used {len(cas)} of the embedded CA certificates and {len(crls)} of the embedded CRLs"
            found.append(Fault(Rule.RTA_EMBEDDED_UNUSED, message))

    def match(self, demands: Demands, verdict: Verdict, found: list[Fault]) -> None:
        match_one(demands, self.digest, demands.canon, Rule.RTA_DIGEST, verdict, found)
        if not demands.payloads:
            found.append(Fault(Rule.RTA_DIGEST_UNCHECKED, "no file was given, so the attested digest was not compared"))
        checked = "the file matches" if demands.payloads else "no file was checked against it"
        verdict.message = f"valid attestation; {checked}"

    def describe(self) -> dict[str, Any]:
        return {"key_ids": [key.hex() for key in self.key_ids], "digest": self.digest.hex()}


def read_attestation(content: bytes, found: list[Fault]) -> Attestation:
    return Attestation(content, PROVISIONAL, found)


def _spell_keys(key_ids: Iterable[bytes]) -> str:
    return ", ".join(key[:32].hex() for key in key_ids)


def _upward(issuer: Issuer | None) -> Iterator[Issuer]:
    while issuer:
        yield issuer
        issuer = issuer.authority.parent


def _read_resources(as_part: bytes | None, ip_part: bytes | None, found: list[Fault]) -> Sets:
    held, faults = rfc3779.read_holdings(as_part, ip_part, bare_as=True)
    if None in held:
        found.append(Fault(Rule.RTA_RESOURCES_FORM, "the content's resources use inherit"))
    elif not any(held) and all(fault.rule == Rule.RES_EMPTY for fault in faults):
        found.append(Fault(Rule.RTA_RESOURCES_MISSING, "the content names no resources"))
    for fault in faults:
        if fault.rule == Rule.RES_EMPTY and _EMPTY_LIST not in (as_part, ip_part):
            found.append(Fault(Rule.RTA_RESOURCES_EMPTYFAMILY, fault.message))
        else:
            found.append(fault.about("the content").under(Rule.RTA_RESOURCES_FORM))
    return rfc3779.effective(held, NOTHING)
