"""The trust files that a user names: TALs, pinned anchors, and the certificates and CRLs that were given.

Only the caller's process reads them. Each process decodes them into a TrustStore.
"""

import os
import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from typing import NamedTuple

from ..errors import ConfigurationError
from ..inputs import armor, sources
from ..profile.certificate import Role, UnverifiedCertificate, apparent_role, check_anchor_resources, check_role
from ..profile.cms import UnverifiedSignedData
from ..profile.crl import UnverifiedCrl, read_crl
from ..profile.file_types import FileType, file_type_of
from ..profile.tal import REGISTRIES, Tal, parse_tal
from ..repository.files import File, Origin
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import Policy, ValidationError, Violation
from ..support import log, oids, paths
from ..support.names import Name, format_name
from .caches import ParseCache
from .parsed import ParsedCertificate
from .selection import is_from_another_ca


class TrustFile(NamedTuple):
    label: str
    data: bytes
    named: bool = True  # False for a file met in a directory, which may be something else


Bundle = tuple[TrustFile, ...]  # what one argument stands for: a file, or the files of a directory


class TrustFiles(NamedTuple):
    """Their contents, which is what travels to a worker."""

    tals: tuple[Bundle, ...] = ()
    anchors: tuple[Bundle, ...] = ()
    certificates: tuple[Bundle, ...] = ()
    crls: tuple[Bundle, ...] = ()

    def digest(self) -> bytes:
        outline = [[[(f.label, f.named, sha256(f.data).digest()) for f in one] for one in kind] for kind in self]
        return sha256(ascii(outline).encode()).digest()


class Generation(NamedTuple):
    """Names one reading of the trust files."""

    id: bytes
    began: int  # a time.time_ns()
    digest: bytes  # of the trust files
    refresh_id: bytes  # is the verifier's own, and changes only when the user asks for a refresh
    problem: str  # why there is no trust at all, or ""

    @classmethod
    def new(cls, files: TrustFiles, refresh_id: bytes = b"", problem: str = "") -> Generation:
        return cls(os.urandom(16), time.time_ns(), files.digest(), refresh_id, problem)


# The name that messages use, and either an absolute path that can be read again or the contents.
TrustSource = tuple[str, str | bytes]


@contextmanager
def configuration_errors_of(label: str) -> Iterator[None]:
    """Turns a ValidationError into a ConfigurationError that names the file."""
    try:
        yield
    except ValidationError as error:
        rule = error.violation.rule
        if rule.group in ("input", "job"):
            rule = Rule.CONFIG_TRUST
        raise ConfigurationError(rule, f"{label}: {error.violation.message}") from None


def listed_sources(given: object, what: str) -> list[TrustSource]:
    """From an argument of Verifier. What has no path is read at once."""
    with configuration_errors_of(f"each {what}"):
        arguments = sources.listed(given)
    listed: list[TrustSource] = []
    for number, argument in enumerate(arguments, 1):
        if any(kind.__name__ == "X509Store" for kind in type(argument).__mro__):  # by name, to spare the import
            advice = "pass the certificates and CRLs that went into it, or the path that `load_locations` was given"
            raise ConfigurationError(Rule.CONFIG_TRUST, f"pyOpenSSL cannot list what an X509Store holds; {advice}")
        label = sources.label_of(argument)
        if label is None:
            label = f"{what} {number}"
            with configuration_errors_of(label):
                listed.append((label, sources.read(argument, limits.REPOSITORY_FILE_BYTES)))
        else:
            listed.append((label, os.path.abspath(label) if label else ""))
    return listed


class TrustSources:
    """What the user named."""

    def __init__(
        self,
        *,
        tals: list[TrustSource],
        anchors: list[TrustSource],
        certificates: list[TrustSource],
        crls: list[TrustSource],
    ) -> None:
        self._by_argument = {"tals": tals, "anchors": anchors, "certificates": certificates, "crls": crls}
        self._pipes: dict[str, bytes] = {}  # each can be read only once, so its contents stand for it
        self.notices: dict[str, str] = {}  # on what was passed over in each folder

    def by_argument(self) -> dict[str, list[TrustSource]]:
        """The arguments with which a copy can be made."""
        return {
            name: [(label, self._contents_of(source) or source) for label, source in listed]
            for name, listed in self._by_argument.items()
        }

    def _contents_of(self, source: str | bytes) -> bytes | None:
        return source if isinstance(source, bytes) else self._pipes.get(source)

    def read(self) -> TrustFiles:
        """Raises ConfigurationError."""
        bundles = {
            name: tuple(self._read_bundle(label, source, only_tals=name == "tals") for label, source in listed)
            for name, listed in self._by_argument.items()
        }
        return TrustFiles(**bundles)

    def _read_bundle(self, label: str, source: str | bytes, only_tals: bool) -> Bundle:
        if isinstance(source, bytes):
            return (TrustFile(label, source),)
        if source in self._pipes or not paths.isdir(source):
            return (TrustFile(label, self._read_file(label, source)),)
        files, litter = [], 0
        for path in sources.walk(source):
            if sources.is_mac_litter(path):
                litter += 1
                self.notices[source] = sources.litter_notice(litter, label)
            # A folder among them is one that could not be entered. Reading it says so.
            elif not only_tals or path.endswith(".tal") or paths.isdir(path):
                inner_label = os.path.join(label, os.path.relpath(path, source))
                files.append(TrustFile(inner_label, self._read_file(inner_label, path), named=False))
        return tuple(files)

    def _read_file(self, label: str, path: str) -> bytes:
        data = self._pipes.get(path)
        if data is None:
            with configuration_errors_of(label):
                data = sources.read(path, limits.REPOSITORY_FILE_BYTES)
            log.info("read the trust file %s", label)
            if sources.is_read_once(path):
                self._pipes[path] = data
        return data


# As people, repositories and `openssl rehash` name a certificate or a CRL.
_NAME_OF_AN_OBJECT = re.compile(r".*\.(cer|crt|crl|der|pem|tao)|(.*/)?[0-9a-f]{8}\.r?\d+", re.IGNORECASE | re.DOTALL)
_TRACES_OF_THE_RPKI = (
    oids.AS_RESOURCES,
    oids.IP_RESOURCES,
    *oids.RFC_8360,
    oids.RPKI_POLICY,
    oids.SIGNED_OBJECT,
    b"rsync://",
)


class Pinned(NamedTuple):
    file: File
    parsed: ParsedCertificate
    warnings: tuple[Violation, ...]


EMBEDDED = "embedded"  # the location of a file that an object carries


class UntrustedCerts:
    """CA certificates and CRLs that confer no trust: those that were given, or those that one RTA embeds.

    Each is filed under two fields, so that damage to one cannot hide whose it is.
    What the methods give is sorted, so that it does not depend on the order in which the files came.
    """

    def __init__(self) -> None:
        self._certificates: dict[bytes, set[File]] = defaultdict(set)  # by key id, computed and as stated
        self._crls_by_key: dict[bytes | None, dict[File, frozenset[int]]] = defaultdict(dict)  # with their serials
        self._crls_by_name: dict[Name, dict[File, bytes | None]] = defaultdict(dict)  # each with its AKI

    def __bool__(self) -> bool:
        return bool(self._certificates or self._crls_by_key)

    def add_certificate(self, file: File, certificate: UnverifiedCertificate) -> None:
        self._certificates[certificate.key_id].add(file)
        self._certificates[certificate.ski or certificate.key_id].add(file)

    def add_crl(self, file: File, crl: UnverifiedCrl) -> None:
        self._crls_by_key[crl.aki][file] = crl.revoked
        self._crls_by_name[crl.issuer][file] = crl.aki

    def certificates_with(self, key_id: bytes) -> list[File]:
        return sorted(self._certificates.get(key_id, ()))

    def may_revoke(self, key_id: bytes | None, serial: int) -> bool:
        """Whether a CRL that names this issuer lists the serial, whoever signed it."""
        return any(serial in revoked for revoked in self._crls_by_key.get(key_id, {}).values())

    def crls_of(self, ca: UnverifiedCertificate) -> list[File]:
        """Those that claim to be the CA's."""
        if not self._crls_by_key:
            return []
        files = set(self._crls_by_key.get(ca.key_id, ()))
        for file, aki in self._crls_by_name.get(ca.subject, {}).items():
            if file.origin is Origin.GIVEN and not is_from_another_ca(file.der, aki, ca):
                files.add(file)
        return sorted(files)


class TrustStore:
    """Raises ConfigurationError if the files cannot be used."""

    def __init__(self, files: TrustFiles, registries: bool, policy: Policy, parse_cache: ParseCache) -> None:
        self.tals: list[Tal] = []
        self.pinned: list[Pinned] = []
        self.roots: list[Pinned] = []  # the registry roots of two-tier anchors
        self.anchor_objects: list[File] = []
        self.untrusted = UntrustedCerts()
        self.notices: list[str] = []  # on the certificates that were passed over
        self._policy, self._parse_cache = policy, parse_cache

        for bundle in files.tals:
            for tal in bundle:
                with configuration_errors_of(tal.label):
                    self.tals.append(parse_tal(tal.data, os.path.basename(tal.label).removesuffix(".tal")))
        self.tals.sort()
        if registries:
            self.tals += REGISTRIES
        for bundle in files.anchors:
            self._add_anchors(bundle)
        for bundle in files.certificates:
            for file in self._files_of(bundle, FileType.CERTIFICATE):
                with configuration_errors_of(file.location):
                    self.untrusted.add_certificate(file, parse_cache.certificate(file, []).certificate)
        for bundle in files.crls:
            for file in self._files_of(bundle, FileType.CRL):
                self._add_crl(file)

        self.pinned.sort(key=lambda pinned: pinned.file)
        self.roots.sort(key=lambda root: root.file)
        self.anchor_objects.sort()
        self.pinned_digests = {pinned.file.digest for pinned in self.pinned + self.roots}
        self.anchor_keys = {tal.key_id for tal in self.tals} | {one.parsed.certificate.key_id for one in self.pinned}

    def _files_of(self, bundle: Bundle, wanted: FileType, crls: list[File] | None = None) -> Iterator[File]:
        """Signed objects that come with certificates are kept too, since they may be trust anchor objects.

        `crls` gets the CRLs that come with them.
        """
        for trust_file in bundle:
            with configuration_errors_of(trust_file.label):
                contents = _contents(trust_file, wanted)
            matching = [file for file, file_type in contents if file_type is wanted]
            objects = [file for file, file_type in contents if file_type is FileType.CMS]
            if wanted is FileType.CERTIFICATE:
                self.anchor_objects += objects
            if crls is not None:
                crls += [file for file, file_type in contents if file_type is FileType.CRL]
            if trust_file.named and not matching and not (objects and wanted is FileType.CERTIFICATE):
                message = f"{trust_file.label}: the file does not hold {wanted.value}"
                raise ConfigurationError(Rule.CONFIG_TRUST, message)
            yield from matching

    def _add_crl(self, file: File) -> None:
        with configuration_errors_of(file.location):
            crl = self._parse_cache.crl(file, []).crl
            if crl.aki is None:
                raise ValidationError(Rule.CRL_EXT, "the CRL has no authority key identifier to say whose it is")
        self.untrusted.add_crl(file, crl)

    def _add_anchors(self, bundle: Bundle) -> None:
        """A certificate whose issuer is in the same bundle is no anchor, for that issuer may have revoked it.

        The bundle's CRLs are taken too, as by OpenSSL's -CAfile and -CApath.
        """
        members: list[tuple[File, ParsedCertificate]] = []
        crls: list[File] = []
        numbers: Counter[str] = Counter()
        for file in self._files_of(bundle, FileType.CERTIFICATE, crls):
            numbers[file.location] += 1
            # One that does not decode is never passed over, because it may be another's issuer.
            with configuration_errors_of(f"{file.location} (certificate {numbers[file.location]})"):
                members.append((file, self._parse_cache.certificate(file, [])))
        certificates = [parsed.certificate for _, parsed in members]
        self._add_crls_among(crls, [one for one in certificates if not _is_from_another_pki(one.der)])

        anchors_before = len(self.pinned) + len(self.roots)
        foreign: list[tuple[str, ValidationError]] = []  # each with its name, and why it is no anchor
        for file, parsed in members:
            if _has_issuer_among(parsed.certificate, certificates):
                self.untrusted.add_certificate(file, parsed.certificate)
                continue
            name = f"{file.location} ({format_name(parsed.certificate.subject)})"
            with configuration_errors_of(name):
                try:
                    self._pin(file, parsed)
                except ValidationError as error:
                    if not _is_from_another_pki(file.der):
                        raise
                    foreign.append((name, error))
        if foreign:
            name, refusal = foreign[0]
            if len(self.pinned) + len(self.roots) == anchors_before:
                with configuration_errors_of(f"{name} has nothing to do with the RPKI, and no anchor comes with it"):
                    raise refusal
            more = f", and {len(foreign) - 1:,} more like it" if foreign[1:] else ""
            self.notices.append(f"passed over {name}, which has nothing to do with the RPKI{more}")

    def _add_crls_among(self, crls: list[File], certificates: list[UnverifiedCertificate]) -> None:
        for file in crls:
            with configuration_errors_of(file.location):
                crl = self._parse_cache.crl(file, []).crl
            # A bundle may serve another PKI too, whose CRLs need not name their issuer's key.
            if crl.aki is not None or any(crl.issuer == certificate.subject for certificate in certificates):
                self._add_crl(file)

    def _pin(self, file: File, parsed: ParsedCertificate) -> None:
        certificate, violations = parsed.certificate, list(parsed.violations)
        if not certificate.extensions.is_ca:
            raise ValidationError(Rule.PATH_ISSUER_CA, "a trust anchor must be a CA certificate")
        role = apparent_role(certificate)
        check_role(certificate, role, violations)
        if role is Role.CA:
            check_anchor_resources(certificate, violations)
        warnings = tuple(violation.with_context(f"the trust anchor {file.location}") for violation in violations)
        if role is Role.REGISTRY_ROOT:
            self._policy.enforce([violation.reclassify(Rule.TAO_ROOT) for violation in violations])
            self.roots.append(Pinned(file, parsed, warnings))
        else:
            self._policy.enforce(violations)
            self.pinned.append(Pinned(file, parsed, warnings))


def _is_from_another_pki(der: bytes) -> bool:
    """For a certificate that decodes. Damage may take away one trace of the RPKI, but not all of them."""
    return not any(trace in der for trace in _TRACES_OF_THE_RPKI)


def _has_issuer_among(certificate: UnverifiedCertificate, others: list[UnverifiedCertificate]) -> bool:
    """By key id or by name, so that damage to one of them cannot turn a CA into an anchor."""
    if certificate.self_issued:
        return False
    aki = certificate.aki
    for other in others:
        if other.key_id != certificate.key_id and aki in (other.key_id, other.ski):
            return True
        if other.subject == certificate.issuer and not is_from_another_ca(certificate.der, aki, other):
            return other is not certificate
    return False


def _contents(trust_file: TrustFile, wanted: FileType) -> list[tuple[File, FileType]]:
    """What a file holds. A directory may hold files of other kinds, but a damaged one is never passed over.

    It could be a later CRL, a later issue of an anchor, or the issuer that has revoked another anchor.
    """
    data = trust_file.data
    try:
        ders = [der for label, der in armor.blocks(data, complete=True) if "REQUEST" not in label]
    except ValidationError:
        if trust_file.named or _may_be_a_damaged_object(trust_file):
            raise
        return []
    contents = []
    for der in ders:
        file_type = file_type_of(der)
        if file_type is None and der[:2] in (b"0\x82", b"0\x83"):
            raise ValidationError(Rule.DER_SYNTAX, "the file is cut short or damaged")
        if file_type is not wanted and _may_be_a_damaged_object(trust_file):
            _require_other_object(der, file_type)
        if file_type:
            contents.append((File.of(der, trust_file.label, Origin.GIVEN), file_type))
    return contents


def _require_other_object(der: bytes, file_type: FileType | None) -> None:
    """Damage can make one kind of object look like another, but not decode as one."""
    if file_type is FileType.CERTIFICATE:
        UnverifiedCertificate(der, [])
    elif file_type is FileType.CRL:
        read_crl(der, [])
    elif file_type is FileType.CMS:
        UnverifiedSignedData(der, [])
    else:
        raise ValidationError(Rule.INPUT_FORMAT, "the file holds no certificate or CRL, but may be a damaged one")


def _may_be_a_damaged_object(trust_file: TrustFile) -> bool:
    names_its_algorithm = oids.SHA256_RSA_ALGORITHMS[0][2:] in trust_file.data[:64]
    if names_its_algorithm or armor.mentions_certificate_or_crl(trust_file.data):
        return True
    is_other_pem = b"-----END " in trust_file.data  # such as a private key
    return bool(_NAME_OF_AN_OBJECT.fullmatch(trust_file.label)) and not is_other_pem
