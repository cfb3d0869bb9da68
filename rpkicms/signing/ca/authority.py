"""A small offline CA. It speaks no provisioning or publication protocol."""

import os
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from ... import jobs
from ...errors import SigningError
from ...inputs import sources
from ...jobs import Source
from ...profile.certificate import NUMBER_LIMIT, Role, UnverifiedCertificate, apparent_role
from ...profile.file_types import FileType
from ...profile.keys import key_id, signed_by
from ...profile.request import read_requests
from ...resources import NOTHING, ResourcesLike
from ...rules import limits
from ...rules.catalogue import Rule
from ...rules.violations import Policy, Violation
from ...support import oids, secrets
from ...support.options import option
from ...support.times import rfc3339
from .. import encode, keys
from ..errors import exists, expect_file_type, reading
from ..issued import CertificateUse, IssuedCertificate
from ..keys import Passphrase
from ..objects import resources_of, self_check, wrap
from ..signers import (
    ONE_YEAR,
    CaKey,
    Issuer,
    Lifetime,
    Signed,
    ca_key_of,
    check_holds,
    findings,
    read_certificate,
    rsync_uri,
    to_signed,
    validity_for,
)
from . import folder, publication, renewal, revocation
from .folder import NAME, Folder, State
from .issuance_log import restore_empty_children
from .revocation import Revoked
from .status import CaStatus, status_of
from .transaction import LogWriter, Transaction, committed_state, in_transaction

_TEN_YEARS = timedelta(days=3653)
_ONE_WEEK = timedelta(days=7)


def _object_uri(state: State, spki: bytes, extension: str) -> str:
    """Return the URI of an object that the CA publishes, which is named after a key."""
    return f"{state.repository_uri}{key_id(spki).hex()}.{extension}"


def _sia(state: State, spki: bytes, registry_root: bool) -> encode.Access:
    """Return the SIA of a new CA. A registry root points to its anchor object instead of to a manifest."""
    repository = (oids.CA_REPOSITORY, state.repository_uri)
    if registry_root:
        return [repository, (oids.SIGNED_OBJECT, _object_uri(state, spki, "tao"))]
    return [repository, (oids.RPKI_MANIFEST, _object_uri(state, spki, "mft"))]


class CertificateAuthority:
    """Opens the CA in a folder. Any number of processes may work on one CA at once.

    A method that fails leaves the next publication as it would have been.
    """

    def __init__(self, path: jobs.Path, *, passphrase: Passphrase = None) -> None:
        self._folder = Folder(Path(path))
        self._passphrase = passphrase
        self._issuer: Issuer | None = None
        self._folder.state()  # This raises unless the folder holds a CA that this release can read.
        self._folder.clear_leftovers()
        restore_empty_children(self._folder)

    @classmethod
    def create(
        cls,
        path: jobs.Path,
        *,
        resources: ResourcesLike | None = None,
        uri: str | None = None,
        parent: CertificateAuthority | None = None,
        registry_root: bool = False,
        name: str | None = None,
        lifetime: Lifetime = _TEN_YEARS,
        passphrase: Passphrase = None,
    ) -> CertificateAuthority:
        """Make a CA that will publish in `<uri><name>/`. The name defaults to that of the folder.

        With `resources` it is a trust anchor, or with `parent` too, that CA's child. As a `registry_root` it is the
        upper tier of a two-tier anchor. Otherwise it has only a request, until `install` gives it a certificate.
        """
        ca_folder = Folder(Path(path))
        ca_folder.clear_leftovers()
        ca_folder.check_available()
        if name is None:
            name = os.path.basename(os.path.abspath(path))
        if not NAME.fullmatch(name):
            message = f"{name!r} cannot be part of a URI; give {option('--name')} with letters and digits"
            raise SigningError(Rule.SIGN_VALUE, message)
        root_has_too_much = registry_root and (parent is not None or resources is not None)
        child_lacks_resources = parent is not None and resources is None
        if root_has_too_much or child_lacks_resources:
            raise SigningError(
                Rule.SIGN_VALUE, "a child needs resources; a registry root has neither parent nor resources"
            )
        if uri is None:
            if parent is None:
                message = "a CA with no parent needs the rsync URI under which it will publish"
                raise SigningError(Rule.SIGN_VALUE, message)
            uri = parent._folder.state().repository_uri
        base_uri = rsync_uri(str(uri), "the URI", folder=True)
        resource_set = NOTHING if resources is None else resources_of(resources)
        validity = validity_for(lifetime)

        private = keys.generate()
        key = keys.key_of(private)
        state = State(
            name=name, repository_uri=f"{base_uri}{name}/", certificate_uri=None, recorded_since=int(time.time())
        )
        sia = _sia(state, key.spki, registry_root)
        files = {folder.KEY: keys.as_pem(private, passphrase), folder.REQUEST: encode.request(key, ca=True, sia=sia)}
        if parent:  # A refusal, or a prompt for the parent's passphrase, must come before anything is written.
            parent_key = parent._ca_key()
            check_holds(resource_set, parent_key.certificate, parent_key.held)
        elif registry_root or resources is not None:
            state.certificate_uri = f"{base_uri}{name}.cer"
            files[folder.CERTIFICATE] = renewal.self_signed(key, resource_set, validity, sia)
            if not registry_root:
                files[f"{name}.tal"] = encode.tal([state.certificate_uri], key.spki)
        files[folder.STATE] = state.encoded()
        with in_transaction() as transaction:
            transaction.create(ca_folder, files)
            if parent and resources is not None:
                # A child begins with no certificate, so it cannot sign before its parent has committed to one.
                transaction.lock(ca_folder)
                issued = parent.issue(files[folder.REQUEST], resources, lifetime=validity.not_after)
                state.certificate_uri = parent.uri_of(issued.der)
                transaction.expect_from_parent(ca_folder, parent._folder, issued.der, state.certificate_uri)
                transaction.write(ca_folder, folder.CERTIFICATE, issued.der)
                transaction.save(ca_folder, state)
            return cls(path, passphrase=passphrase)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def tal(self) -> Path | None:
        """The path of the TAL, or None if this CA is not a trust anchor."""
        path = self.path / f"{self._folder.state().name}.tal"
        return path if path.exists() else None

    def status(self) -> CaStatus:
        """Return what `ca status --json` prints. This needs no passphrase."""
        return status_of(self._folder)

    def _certificate(self) -> UnverifiedCertificate:
        if committed_state(self._folder).certificate_uri is None:
            message = f"{self.path} has no certificate yet: send its {folder.REQUEST} to the parent, then install"
            raise SigningError(Rule.SIGN_CERTIFICATE, message)
        return self._folder.certificate()

    def issuer(self) -> Issuer:
        """Return an Issuer that signs objects under this CA and logs each one. Take a new one after a renewal."""
        certificate = self._certificate()
        state = self._folder.state()
        if self._issuer:
            cached = ca_key_of(self._issuer)
            if cached.certificate.der == certificate.der and cached.issuing.certificate_uri == state.certificate_uri:
                return self._issuer
        issuer = Issuer(
            certificate.der,
            self.path / folder.KEY,
            certificate_uri=str(state.certificate_uri),
            crl_uri=f"{state.repository_uri}{certificate.key_id.hex()}.crl",
            passphrase=self._passphrase,
        )
        ca_key_of(issuer).log_writer = LogWriter(self._folder, state)
        self._issuer = issuer
        return issuer

    def _ca_key(self, transaction: Transaction | None = None, child: Folder | None = None) -> CaKey:
        """Return this CA's key. With a transaction, first lock the `child` folder, if any, and then this CA's."""
        self.issuer()  # The key is loaded before locking, so that nobody waits while a passphrase is typed.
        if transaction:
            if child:
                transaction.lock(child)
            transaction.lock(self._folder)
        return ca_key_of(self.issuer())  # The certificate may have been renewed before the lock was taken.

    def uri_of(self, certificate: Source) -> str:
        """Return the URI at which this CA publishes a child CA's certificate."""
        child = read_certificate(certificate, "a child CA's certificate", (Role.CA,))
        return f"{self._folder.state().repository_uri}{child.key_id.hex()}.cer"

    def install(self, certificate: Source, *, uri: str | None = None, replace: bool = False) -> Signed:
        """Install the certificate that a parent issued for this CA's request. The parent publishes it at `uri`.

        A renewal may leave the URI as it was. It warns if it ends sooner, or no longer covers what this CA issued.
        """
        issued = read_certificate(certificate, "a child CA's certificate", (Role.CA,))
        committed_state(self._folder)
        with in_transaction() as transaction:
            state = transaction.lock(self._folder)
            uri = uri or state.certificate_uri
            if not uri:
                raise SigningError(Rule.SIGN_VALUE, "give the URI at which the parent publishes the certificate")
            uri = rsync_uri(uri, "the certificate's URI")
            with reading(str(self.path / folder.REQUEST)):
                spki = read_requests(self._folder.read(folder.REQUEST), [])[0].spki
            if issued.spki != spki:
                raise SigningError(Rule.SIGN_KEY, f"the certificate is not for the key of {self.path}")
            keeps_sia = _object_uri(state, spki, "mft") in issued.sia.manifests
            inherits = None in issued.resources
            if not keeps_sia or inherits:
                raise SigningError(Rule.SIGN_CERTIFICATE, "it must keep the requested SIA, and list all its resources")
            if state.certificate_uri and not replace:
                raise exists(self.path / folder.CERTIFICATE)
            violations = []
            with suppress(SigningError):  # The old certificate may be absent, or be what is being repaired.
                old_end = self._folder.certificate().not_after
                if issued.not_after < old_end:
                    new_end = issued.not_after
                    message = f"it ends at {rfc3339(new_end)}, and the one it replaces ran to {rfc3339(old_end)}"
                    violations.append(Violation(Rule.SIGN_LIFETIME, message))
            if uri != state.certificate_uri:
                state.certificate_uri = uri
                state.changed = True
                transaction.save(self._folder, state)
            transaction.drop(self._folder, folder.PENDING)
            violations += renewal.install_certificate(transaction, self._folder, issued.der)
            return to_signed(issued.der, issued, violations)

    def renew(
        self,
        *,
        parent: CertificateAuthority | None = None,
        resources: ResourcesLike | None = None,
        lifetime: Lifetime | None = None,
    ) -> Signed:
        """Give this CA a new certificate for the same key. A child needs its `parent`, which revokes the old one.

        `resources` replace those that it has. Without a `lifetime`, it never ends sooner than it did.
        Whoever issued the certificate must then publish.
        """
        resource_set = None if resources is None else resources_of(resources)
        with in_transaction() as transaction:
            if self._certificate().self_issued:
                if parent:
                    raise SigningError(Rule.SIGN_VALUE, f"{self.path} signs its own certificate, so it has no parent")
                key = self._ca_key(transaction).issuing.key
                return renewal.renew_self_signed(transaction, self._folder, key, resource_set, lifetime)
            if not parent:
                advice = f"give {option('--parent')}, or have its {folder.REQUEST} issued again and install"
                message = f"{self.path} is a child: {advice}"
                raise SigningError(Rule.SIGN_VALUE, message)
            if not signed_by(self._certificate().der, parent._certificate().spki):
                message = f"the certificate of {self.path} was not issued by {parent.path}"
                raise SigningError(Rule.SIGN_CERTIFICATE, message)
            parent_key = parent._ca_key(transaction, child=self._folder)
            return renewal.renew_child(transaction, self._folder, parent._folder, parent_key, resource_set, lifetime)

    def issue(
        self, request: Source, resources: ResourcesLike, *, lifetime: Lifetime | None = None, replace: bool = False
    ) -> Signed:
        """Issue the CA or EE certificate that a PKCS#10 or CRMF request asks for, by default for a year.

        A CA's is published with the next `publish`. `replace` revokes an earlier one for the same key, and then the
        default lifetime is that of `renew`.
        """
        with reading(sources.label_of(request) or "the request"):
            violations: list[Violation] = []
            der = sources.read_der(request, limits.OBJECT_BYTES)
            expect_file_type(der, FileType.PKCS10, FileType.CRMF, FileType.CMP)
            requested, *other_requests = read_requests(der, violations)
            Policy().enforce(violations)
            if other_requests:
                raise ValueError("it holds several requests; give one at a time")
        if requested.is_router:
            raise SigningError(Rule.REQ_KEY, "the request is a BGPsec router's, and this CA certifies only RSA keys")
        is_ca = requested.extensions.is_ca
        name = folder.child_file(key_id(requested.spki))
        sia = requested.sia.descriptions()
        with in_transaction() as transaction:
            # An EE certificate only goes into the issuance log, which needs no lock.
            ca_key = self._ca_key(transaction if is_ca else None)
            resource_set = resources_of(resources)
            if is_ca and self._folder.has(name):
                old = self._folder.certificate(name)
                validity = renewal.renewed_validity(old, lifetime, ca_key.certificate.not_after)
            else:
                validity = validity_for(ONE_YEAR if lifetime is None else lifetime)
            certificate = ca_key.issue(requested.spki, resource_set, validity, ca=is_ca, sia=sia)
            self_check(certificate)
            if is_ca:
                violations += revocation.revival(transaction, self._folder, key_id(requested.spki))
                revocation.store(transaction, self._folder, name, certificate, replace)
            warnings = [violation for violation in violations if violation.rule != Rule.REQ_SIA_EE]
            use: CertificateUse = "ca-cert" if is_ca else "ee-cert"
            return ca_key.finish(certificate, certificate, use, about="", violations=warnings)

    def sign_anchor(self, anchor: Source, *, replace: bool = False) -> Signed:
        """As a registry root, make the trust anchor object for an RPKI anchor. `replace` revokes the earlier one."""
        if apparent_role(self._certificate()) is not Role.REGISTRY_ROOT:
            raise SigningError(Rule.SIGN_CERTIFICATE, f"{self.path} is not a registry root")
        anchor_certificate = read_certificate(anchor, "a trust anchor", (Role.ANCHOR,))
        ca_key = self._ca_key()
        key = ca_key.object_key()
        sia = [(oids.SIGNED_OBJECT, _object_uri(self._folder.state(), ca_key.certificate.spki, "tao"))]
        certificate = ca_key.issue(key.spki, NOTHING, validity_for(anchor_certificate.not_after), sia=sia)
        der = wrap(oids.ANCHOR_OBJECT, anchor_certificate.der, key, certificate)
        self_check(der)
        with in_transaction() as transaction:
            revocation.store(transaction, self._folder, folder.ANCHOR_OBJECT, der, replace)
            return ca_key.finish(der, certificate, "anchor-object", f"anchor {anchor_certificate.key_id.hex()}")

    def revoke(self, *what: int | Source) -> Revoked:
        """Revoke by serial number, certificate or signed object, from the next `publish` on, and return the serials."""
        targets: list[int | IssuedCertificate] = []
        for serial_or_source in what:
            if isinstance(serial_or_source, int):
                targets.append(serial_or_source)
            else:
                targets += revocation.issued_in(self._folder, self._certificate(), serial_or_source)
        serials = Revoked(target if isinstance(target, int) else target.serial for target in targets)
        if not serials or not all(0 < serial < NUMBER_LIMIT for serial in serials):
            raise SigningError(Rule.SIGN_VALUE, "name an object, or a positive serial number of at most 20 octets")
        with in_transaction() as transaction:
            others, violations = revocation.for_the_same_keys(transaction, self._folder, targets)
            serials += [other.serial for other in others]
            targets += others
            serials.warnings = findings(violations + revocation.revoke(transaction, self._folder, targets))
        return serials

    def publish(
        self, cache: jobs.Path, *, lifetime: Lifetime = _ONE_WEEK, replace: bool = False
    ) -> publication.Published:
        """Write a new CRL and manifest, with the child certificates, below `cache`, and return their number.

        Publish again before `lifetime` ends. `replace` overrides three refusals: another anchor in the cache, a later
        publication of this CA there, and a last publication that is dated ahead of the clock.
        """
        if not os.fspath(cache):
            raise SigningError(Rule.SIGN_VALUE, "the path of the cache is empty")
        if secrets.may_be_secret(os.fspath(cache)):
            raise SigningError(Rule.SIGN_VALUE, f"the cache is a folder, but {secrets.NOT_A_PATH}")
        with in_transaction() as transaction:
            ca_key = self._ca_key(transaction)
            return publication.publish(transaction, self._folder, ca_key, Path(cache), lifetime, replace)
