"""Makes checklists, messages and attestations."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterable, Sequence

from .. import pipeline
from ..errors import SigningError
from ..inputs import signed_files, sources
from ..inputs.canon import FORMS
from ..jobs import Canon, Data, Digests, Files, Nameless, Source
from ..objects.attestation import read_attestation
from ..objects.checklist import name_violation
from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..profile.file_types import FileType, file_type_of
from ..resources import ResourceSet, ResourcesLike, difference, format_resources, parse_resources
from ..rules import limits
from ..rules.catalogue import RULES, Rule
from ..rules.violations import Violation
from ..settings import PROVISIONAL, PROVISIONAL_OIDS, RsmOids, RsmScheme, scheme_of
from ..support import oids
from ..support.text import join_first, quoted
from . import encode, keys
from .errors import reading
from .issuance_log import CertificateUse
from .keys import Key, KeySource, Passphrase
from .signers import EndEntity, Issuer, Lifetime, Signed, SigningKey, read_ders, signing_key_of


def resources_of(resources: ResourcesLike) -> ResourceSet:
    with reading("the resources"):
        return parse_resources(resources)


def _digest(payload: signed_files.SignedFile, canon: str = "raw") -> bytes:
    with reading(payload.label):
        if canon not in FORMS:
            raise ValueError("canon must be raw, text or xml")
        return payload.digest(canon)


def _data_digest(data: Data, canon: str = "raw") -> bytes:
    with reading("the data"):
        (payload,) = signed_files.gather((), [data], ())
    return _digest(payload, canon)


def _about(data: Data, digest: bytes) -> str:
    """For the CA's record: the name of the file, or else its hash."""
    return os.path.basename(sources.label_of(data) or "") or digest.hex()


def self_check(der: bytes, rsm: RsmScheme = PROVISIONAL, waived: Rule | None = None) -> list[Violation]:
    """Nothing leaves here that our own rules refuse. Gives the warnings, with any breach of the waived rule."""
    verdict = pipeline.self_check(der, rsm)
    for error in verdict.errors:
        if RULES[error.reason] is not waived:
            raise SigningError(error.reason, f"the result would not be valid: {error.message}")
    return [Violation(RULES[finding.reason], finding.message) for finding in verdict.errors + verdict.warnings]


def _self_check_attestation(der: bytes) -> list[Violation]:
    """An attestation may still be waiting for some of its signers."""
    with reading("the attestation"):
        read = cms.UnverifiedSignedData(der, [])
        listed = read_attestation(read.content, []).key_ids
    waiting = len(set(listed)) == len(listed) and {key_id for key_id, _ in cms.claims(read)} < set(listed)
    return self_check(der, waived=Rule.RTA_KEYS if waiting else None)


def wrap(content_type: bytes, content: bytes, key: Key, certificate: bytes) -> bytes:
    signer_info = encode.signer_info(key, content_type, content, int(time.time()))
    return encode.signed_object(content_type, content, [certificate], [signer_info])


def _sign(
    signer: Issuer | EndEntity,
    resources: ResourceSet,
    lifetime: Lifetime | None,
    kind: CertificateUse,
    about: str,
    content: bytes,
    rsm: RsmScheme = PROVISIONAL,
) -> Signed:
    signing_key = signing_key_of(signer)
    key = signing_key.object_key()
    certificate = signing_key.certify(key, resources, lifetime)
    der = wrap(oids.RSC if kind == "rsc" else rsm.content_type, content, key, certificate)
    return signing_key.finish(der, certificate, kind, about, self_check(der, rsm))


def sign_checklist(
    signer: Issuer | EndEntity,
    resources: ResourcesLike,
    *,
    files: Files = (),
    nameless: Nameless = (),
    digests: Digests = (),
    lifetime: Lifetime | None = None,
) -> Signed:
    """Makes an RSC. The files are given as for `Verifier.verify`. The default lifetime is a year."""
    resource_set = resources_of(resources)
    with reading("the files"):
        listed = signed_files.gather(files, nameless, digests)
        if not listed:
            raise ValueError("a checklist needs at least one")
    names = set()
    for payload in listed:
        if payload.name == "":  # the path of a folder, whose cause is the better one to give
            _digest(payload)
    for name in (payload.name for payload in listed if payload.name is not None):
        violation = name_violation(name.encode("utf-8", "surrogatepass"))
        if violation or name in names:
            problem = violation.message if violation else f"two files are named {quoted(name)}"
            raise SigningError(Rule.SIGN_FILENAME, f"{problem}; rename the file, or sign it with --nameless")
        names.add(name)
    entries = dict.fromkeys((payload.name, _digest(payload)) for payload in listed)
    about = join_first(name or digest.hex() for name, digest in entries)
    return _sign(signer, resource_set, lifetime, "rsc", about, encode.checklist(resource_set, entries))


def sign_message(
    signer: Issuer | EndEntity,
    resources: ResourcesLike,
    message: Data,
    *,
    purpose: str,
    audience: str,
    lifetime: Lifetime | None = None,
    rsm_oids: RsmOids = PROVISIONAL_OIDS,
) -> Signed:
    """Makes an RSM. A `str` is the path of the message. The audience is an OID, "AS64496" or "everyone"."""
    resource_set = resources_of(resources)
    with reading("the purpose or audience"):
        addressed = oids.parse(purpose), scheme_of(rsm_oids).audience(audience)
    digest = _data_digest(message)
    content = encode.message(resource_set, *addressed, digest)
    return _sign(signer, resource_set, lifetime, "rsm", _about(message, digest), content, scheme_of(rsm_oids))


def sign_attestation(
    signer: Issuer | EndEntity,
    resources: ResourcesLike,
    data: Data,
    *,
    canon: Canon = "raw",
    cosigners: str | Iterable[str] = (),
    share: ResourcesLike | None = None,
    key: KeySource | None = None,
    passphrase: Passphrase = None,
    embed: Source | Iterable[Source] = (),
    lifetime: Lifetime | None = None,
) -> Signed:
    """Makes an RTA, fixing its content, and adds the first signature.

    `resources` are those of all the signers together, and `cosigners` the key ids of the others. `share` is this
    signer's part, by default all of them that it holds. `key` is a prepared key to use instead of a fresh one.
    `embed` takes CA certificates and CRLs.
    """
    resource_set = resources_of(resources)
    others = {_key_id(text) for text in sources.listed(cosigners)}
    digest = _data_digest(data, canon)
    signing_key = signing_key_of(signer)
    own = signing_key.object_key() if key is None else keys.load(key, passphrase, None)
    content = encode.attestation(resource_set, others | {own.key_id}, digest)
    alone = not others - {own.key_id}
    part = resource_set if alone and share is None else _share(signer, resource_set, share)
    certificate = signing_key.certify(own, part, lifetime)
    return _add_signature(signing_key, _about(data, digest), content, own, certificate, read_ders(embed, "embed"), ())


def cosign_attestation(
    signer: Issuer | EndEntity,
    attestation: Source,
    data: Data,
    *,
    canon: Canon = "raw",
    share: ResourcesLike | None = None,
    key: KeySource | None = None,
    passphrase: Passphrase = None,
    embed: Source | Iterable[Source] = (),
    lifetime: Lifetime | None = None,
) -> Signed:
    """Adds a signature to an unfinished RTA, which must attest `data` and list this signer's key.

    An Issuer needs the `key` that was prepared for it. The content is kept byte for byte.
    """
    with reading(sources.label_of(attestation) or "the attestation"):
        der = sources.read_der(attestation, limits.OBJECT_BYTES)
        before = cms.UnverifiedSignedData(der, [])
        if before.content_type != oids.RTA:
            raise SigningError(Rule.RTA_TYPE, "only an RTA can be co-signed")
        content = read_attestation(before.content, [])
    _self_check_attestation(der)
    if _data_digest(data, canon) != content.digest:
        raise SigningError(Rule.RTA_DIGEST, f"the attestation is not about this data in its {canon} form")
    if key is None and isinstance(signer, Issuer):
        raise SigningError(Rule.SIGN_VALUE, "co-signing needs the key that was prepared for it")
    signing_key = signing_key_of(signer)
    own = signing_key.object_key() if key is None else keys.load(key, passphrase, None)
    if own.key_id not in content.key_ids:
        raise SigningError(Rule.SIGN_KEY, f"the attestation does not list key id {own.key_id.hex()}")
    if any(key_id == own.key_id for key_id, _ in cms.claims(before)):
        raise SigningError(Rule.SIGN_KEY, f"key id {own.key_id.hex()} has signed already")
    certificate = signing_key.certify(own, _share(signer, content.resources, share), lifetime)
    embedded = read_ders(embed, "embed")
    carried = [*before.certificates, *(before.crls or ())]
    about, signer_infos = _about(data, content.digest), encode.signer_infos_of(der)
    return _add_signature(signing_key, about, before.content, own, certificate, embedded, carried, signer_infos)


def _key_id(text: object) -> bytes:
    bare = re.sub(r"[:\s]", "", str(text))
    if not re.fullmatch("[0-9a-fA-F]{40}", bare):
        raise SigningError(Rule.SIGN_VALUE, f"{quoted(bare, 60)} is not a key id of 40 hex digits")
    return bytes.fromhex(bare)


def _share(signer: Issuer | EndEntity, attested: ResourceSet, share: ResourcesLike | None) -> ResourceSet:
    held = signing_key_of(signer).held
    if isinstance(signer, EndEntity):
        if share is not None:
            raise SigningError(Rule.SIGN_VALUE, "the share of an EE certificate is all that it holds")
        part = held
    else:
        part = difference(attested, difference(attested, held)) if share is None else resources_of(share)
    if not any(part):
        raise SigningError(Rule.SIGN_RESOURCES, "the signer holds none of the attested resources")
    if excess := join_first(format_resources(difference(part, attested))):
        raise SigningError(Rule.SIGN_RESOURCES, f"the signer's share includes {excess}, which is not attested")
    return part


def _add_signature(
    signing_key: SigningKey,
    about: str,
    content: bytes,
    key: Key,
    certificate: bytes,
    embedded: Sequence[bytes],
    carried: Sequence[bytes],
    signer_infos: Sequence[bytes] = (),
) -> Signed:
    for der in embedded:
        with reading("what is to be embedded"):
            if file_type_of(der) is not FileType.CRL and not UnverifiedCertificate(der, []).extensions.is_ca:
                raise ValueError("it must be CA certificates and CRLs")
    crls = [der for der in (*embedded, *carried) if file_type_of(der) is FileType.CRL]
    certificates = [der for der in (certificate, *embedded, *carried) if der not in crls]
    infos = [*signer_infos, encode.signer_info(key, oids.RTA, content, int(time.time()))]
    der = encode.signed_object(oids.RTA, content, certificates, infos, crls)
    return signing_key.finish(der, certificate, "rta", about, _self_check_attestation(der))
