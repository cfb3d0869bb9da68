"""Signs checklists (RSC), messages (RSM) and attestations (RTA)."""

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
from ..support.options import option
from ..support.text import join_first, quoted
from . import encode, keys
from .errors import reading
from .issued import CertificateUse
from .keys import Key, KeySource, Passphrase
from .signers import EndEntity, Issuer, Lifetime, Signed, SigningKey, read_ders, signing_key_of


def sign_checklist(
    signer: Issuer | EndEntity,
    resources: ResourcesLike,
    *,
    files: Files = (),
    nameless: Nameless = (),
    digests: Digests = (),
    lifetime: Lifetime | None = None,
) -> Signed:
    """Make an RSC. The files are given as for `Verifier.verify`. The default lifetime is a year."""
    resource_set = resources_of(resources)
    with reading("the files"):
        payloads = signed_files.gather(files, nameless, digests)
        if not payloads:
            raise ValueError("a checklist needs at least one")
    for payload in payloads:
        # The path of a folder gives an empty name. Reading it raises a clearer error than checking the name would.
        if payload.name == "":
            _digest(payload)
    _check_file_names(payload.name for payload in payloads if payload.name is not None)
    entries = dict.fromkeys((payload.name, _digest(payload)) for payload in payloads)  # This drops duplicates.
    about = join_first(name or digest.hex() for name, digest in entries)
    content = encode.checklist(resource_set, entries)
    return _sign(signer, resource_set, lifetime, use="rsc", about=about, content=content)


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
    """Make an RSM. A `str` is the path of the message. The audience is an OID, "AS64496" or "everyone"."""
    resource_set = resources_of(resources)
    with reading("the purpose or audience"):
        purpose_oid = oids.parse(purpose)
        scheme = scheme_of(rsm_oids)
        audience_oid = scheme.audience(audience)
    digest = _data_digest(message)
    content = encode.message(resource_set, purpose_oid, audience_oid, digest)
    return _sign(signer, resource_set, lifetime, use="rsm", about=_about(message, digest), content=content, rsm=scheme)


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
    """Make an RTA, fixing its content, and add the first signature.

    `resources` are those of all the signers together, and `cosigners` the key ids of the others. `share` is this
    signer's part, by default all of them that it holds. `key` is a prepared key to use instead of a fresh one.
    `embed` takes CA certificates and CRLs.
    """
    resource_set = resources_of(resources)
    cosigner_ids = {_parse_key_id(text) for text in sources.listed(cosigners)}
    digest = _data_digest(data, canon)
    signing_key = signing_key_of(signer)
    ee_key = signing_key.object_key() if key is None else keys.load(key, passphrase, None)
    key_ids = cosigner_ids | {ee_key.key_id}
    content = encode.attestation(resource_set, key_ids, digest)
    is_only_signer = len(key_ids) == 1
    ee_resources = resource_set if is_only_signer and share is None else _share(signer, resource_set, share)
    certificate = signing_key.certify(ee_key, ee_resources, lifetime)
    return _add_signature(
        signing_key,
        about=_about(data, digest),
        content=content,
        key=ee_key,
        certificate=certificate,
        embedded=read_ders(embed, "embed"),
    )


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
    """Add a signature to an unfinished RTA, which must attest `data` and list this signer's key.

    An Issuer needs the `key` that was prepared for it. The content is kept byte for byte.
    """
    with reading(sources.label_of(attestation) or "the attestation"):
        der = sources.read_der(attestation, limits.OBJECT_BYTES)
        unfinished = cms.UnverifiedSignedData(der, [])
        if unfinished.content_type != oids.RTA:
            raise SigningError(Rule.RTA_TYPE, "only an RTA can be co-signed")
        content = read_attestation(unfinished.content, [])
    _self_check_attestation(der)
    if _data_digest(data, canon) != content.digest:
        raise SigningError(Rule.RTA_DIGEST, f"the attestation is not about this data in its {canon} form")
    if key is None and isinstance(signer, Issuer):
        raise SigningError(Rule.SIGN_VALUE, "co-signing needs the key that was prepared for it")
    signing_key = signing_key_of(signer)
    ee_key = signing_key.object_key() if key is None else keys.load(key, passphrase, None)
    if ee_key.key_id not in content.key_ids:
        raise SigningError(Rule.SIGN_KEY, f"the attestation does not list key id {ee_key.key_id.hex()}")
    if ee_key.key_id in _signer_key_ids(unfinished):
        raise SigningError(Rule.SIGN_KEY, f"key id {ee_key.key_id.hex()} has signed already")
    certificate = signing_key.certify(ee_key, _share(signer, content.resources, share), lifetime)
    embedded = read_ders(embed, "embed")
    return _add_signature(
        signing_key,
        about=_about(data, content.digest),
        content=unfinished.content,
        key=ee_key,
        certificate=certificate,
        embedded=embedded,
        already_embedded=[*unfinished.certificates, *(unfinished.crls or ())],
        earlier_signer_infos=encode.signer_infos_of(der),
    )


def _check_file_names(names: Iterable[str]) -> None:
    """Raise if a checklist may not hold one of the names, or if a name occurs twice."""
    advice = f"rename the file, or sign it with {option('--nameless')}"
    seen = set()
    for name in names:
        violation = name_violation(name.encode("utf-8", "surrogatepass"))
        if violation:
            raise SigningError(Rule.SIGN_FILENAME, f"{violation.message}; {advice}")
        if name in seen:
            raise SigningError(Rule.SIGN_FILENAME, f"two files are named {quoted(name)}; {advice}")
        seen.add(name)


def _parse_key_id(text: object) -> bytes:
    digits = re.sub(r"[:\s]", "", str(text))
    if not re.fullmatch("[0-9a-fA-F]{40}", digits):
        raise SigningError(Rule.SIGN_VALUE, f"{quoted(digits, 60)} is not a key id of 40 hex digits")
    return bytes.fromhex(digits)


def _share(signer: Issuer | EndEntity, attested: ResourceSet, share: ResourcesLike | None) -> ResourceSet:
    """Return the part of the attested resources that this signer's EE certificate is to hold."""
    held = signing_key_of(signer).held
    if isinstance(signer, EndEntity):
        if share is not None:
            raise SigningError(Rule.SIGN_VALUE, "the share of an EE certificate is all that it holds")
        part = held
    elif share is None:
        not_held = difference(attested, held)
        part = difference(attested, not_held)
    else:
        part = resources_of(share)
    if not any(part):
        raise SigningError(Rule.SIGN_RESOURCES, "the signer holds none of the attested resources")
    if excess := join_first(format_resources(difference(part, attested))):
        raise SigningError(Rule.SIGN_RESOURCES, f"the signer's share includes {excess}, which is not attested")
    return part


def _add_signature(
    signing_key: SigningKey,
    *,
    about: str,
    content: bytes,
    key: Key,
    certificate: bytes,
    embedded: Sequence[bytes],
    already_embedded: Sequence[bytes] = (),
    earlier_signer_infos: Sequence[bytes] = (),
) -> Signed:
    """Sign an attestation's content, keeping the signatures, certificates and CRLs of any earlier signers."""
    for der in embedded:
        with reading("what is to be embedded"):
            if file_type_of(der) is not FileType.CRL and not UnverifiedCertificate(der, []).extensions.is_ca:
                raise ValueError("it must be CA certificates and CRLs")
    all_embedded = [*embedded, *already_embedded]
    crls = [der for der in all_embedded if file_type_of(der) is FileType.CRL]
    certificates = [der for der in (certificate, *all_embedded) if der not in crls]
    signer_infos = [*earlier_signer_infos, encode.signer_info(key, oids.RTA, content, int(time.time()))]
    attestation = encode.signed_object(oids.RTA, content, certificates, signer_infos, crls)
    warnings = _self_check_attestation(attestation)
    return signing_key.finish(attestation, certificate, "rta", about, warnings)


def resources_of(resources: ResourcesLike) -> ResourceSet:
    """Parse a caller's resources, and raise SigningError if they are malformed."""
    with reading("the resources"):
        return parse_resources(resources)


def self_check(der: bytes, rsm: RsmScheme = PROVISIONAL, waived: Rule | None = None) -> list[Violation]:
    """Verify what was just made, and raise if our own rules refuse it.

    The result is the warnings, together with any violation of the `waived` rule.
    """
    verdict = pipeline.self_check(der, rsm)
    for error in verdict.errors:
        if RULES[error.reason] is not waived:
            raise SigningError(error.reason, f"the result would not be valid: {error.message}")
    return [Violation(RULES[finding.reason], finding.message) for finding in verdict.errors + verdict.warnings]


def wrap(content_type: bytes, content: bytes, key: Key, certificate: bytes) -> bytes:
    """Sign the content, and wrap it in a SignedData with one signer and one certificate."""
    signer_info = encode.signer_info(key, content_type, content, int(time.time()))
    return encode.signed_object(content_type, content, [certificate], [signer_info])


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
    """Describe signed data for the issuance log, by the name of its file or else by its hash."""
    return sources.name_of(sources.label_of(data) or "") or digest.hex()


def _self_check_attestation(der: bytes) -> list[Violation]:
    """Verify an attestation that may still be waiting for some of its signers."""
    with reading("the attestation"):
        signed_data = cms.UnverifiedSignedData(der, [])
        key_ids = read_attestation(signed_data.content, []).key_ids
    expected_signers = set(key_ids)
    has_duplicates = len(expected_signers) != len(key_ids)
    is_unfinished = not has_duplicates and _signer_key_ids(signed_data) < expected_signers
    return self_check(der, waived=Rule.RTA_KEYS if is_unfinished else None)


def _signer_key_ids(signed_data: cms.UnverifiedSignedData) -> set[bytes | None]:
    return {key_id for key_id, _ in cms.claims(signed_data)}


def _sign(
    signer: Issuer | EndEntity,
    resources: ResourceSet,
    lifetime: Lifetime | None,
    *,
    use: CertificateUse,
    about: str,
    content: bytes,
    rsm: RsmScheme = PROVISIONAL,
) -> Signed:
    """Sign the content of a checklist or a message."""
    signing_key = signing_key_of(signer)
    key = signing_key.object_key()
    certificate = signing_key.certify(key, resources, lifetime)
    content_type = oids.RSC if use == "rsc" else rsm.content_type
    der = wrap(content_type, content, key, certificate)
    warnings = self_check(der, rsm)
    return signing_key.finish(der, certificate, use, about, warnings)
