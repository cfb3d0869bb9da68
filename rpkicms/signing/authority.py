"""A small offline CA. It speaks no provisioning or publication protocol."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from datetime import timedelta
from hashlib import sha256
from pathlib import Path

from .. import jobs
from ..errors import SigningError
from ..inputs import sources
from ..jobs import Source
from ..profile import cms, uris
from ..profile.access import manifest_uris
from ..profile.certificate import NUMBER_LIMIT, UnverifiedCertificate, read_certificate
from ..profile.keys import key_id, signed_by
from ..profile.request import read_requests
from ..profile.roles import Role, apparent_role
from ..profile.shapes import Shape, shape_of
from ..resources import NOTHING, ResourcesLike
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..rules.policy import Policy
from ..support import atomic, oids
from . import encode, folder, keys
from .folder import Folder, State
from .keys import Passphrase
from .objects import proofread, resources_of, wrap
from .refusals import exists, expect_shape, reading, writing
from .signers import A_YEAR, BACKDATING, Issuer, Lifetime, Signed, period, read_own_certificate, rsync_uri, signed

_TEN_YEARS = timedelta(days=3653)
_A_WEEK = timedelta(days=7)


def _sia(state: State, spki: bytes, registry_root: bool = False) -> encode.Access:
    stem = state.repository_uri + key_id(spki).hex()
    second = (oids.SIGNED_OBJECT, stem + ".tao") if registry_root else (oids.RPKI_MANIFEST, stem + ".mft")
    return [(oids.CA_REPOSITORY, state.repository_uri), second]


class CertificateAuthority:
    """Opens the CA in a folder. Any number of processes may work on one CA at once."""

    def __init__(self, path: jobs.Path, *, passphrase: Passphrase = None) -> None:
        self._folder = Folder(Path(path))
        self._passphrase = passphrase
        self._issuer: Issuer | None = None
        self._folder.state()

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
        """Makes a CA that will publish in `<uri><name>/`. The name defaults to that of the folder.

        With `resources` it is a trust anchor, or with `parent` too, that CA's child. As a `registry_root` it is the
        upper tier of a two-tier anchor. Otherwise it has only a request, until `install` gives it a certificate.
        """
        home = Folder(Path(path))
        home.demand_free()
        name = os.path.basename(os.path.abspath(path)) if name is None else name
        if not folder.NAME.fullmatch(name):
            raise SigningError(
                Rule.SIGN_VALUE, f"{name!r} cannot be part of a URI; give a --name of letters and digits"
            )
        if (registry_root and (parent or resources is not None)) or (parent and resources is None):
            raise SigningError(
                Rule.SIGN_VALUE, "a child needs resources; a registry root has neither parent nor resources"
            )
        if uri is None and parent is None:
            raise SigningError(Rule.SIGN_VALUE, "a CA with no parent needs the rsync URI under which it will publish")
        base = parent._folder.state().repository_uri if parent and uri is None else str(uri)
        base = rsync_uri(base, "the URI", folder=True)
        sets = NOTHING if resources is None else resources_of(resources)
        start, end = period(lifetime)

        private = keys.generate()
        key = keys.key_of(private)
        state = State(name, f"{base}{name}/", None)
        sia = _sia(state, key.spki, registry_root)
        files = {folder.KEY: keys.as_pem(private, passphrase), folder.REQUEST: encode.request(key, ca=True, sia=sia)}
        if parent and resources is not None:
            files[folder.CERTIFICATE] = parent.issue(files[folder.REQUEST], resources, lifetime=end).der
            state.certificate_uri = parent.uri_of(files[folder.CERTIFICATE])
        elif registry_root or resources is not None:
            state.certificate_uri = f"{base}{name}.cer"
            itself = encode.Issuing(key, encode.name_for(key.spki), "", "")
            files[folder.CERTIFICATE] = encode.certificate(
                itself, key.spki, serial=encode.random_serial(), start=start, end=end, holdings=sets, ca=True, sia=sia
            )
            proofread(files[folder.CERTIFICATE])
            if not registry_root:
                files[f"{name}.tal"] = encode.tal([state.certificate_uri], key.spki)
        try:
            home.create({**files, folder.STATE: state.encoded()})
        except SigningError:
            if parent:  # nobody has the key, so the certificate is simply withdrawn
                (parent.path / folder.CHILDREN / f"{key.key_id.hex()}.cer").unlink()
            raise
        return cls(path, passphrase=passphrase)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def tal(self) -> Path | None:
        """The TAL, if this is a trust anchor."""
        path = self.path / f"{self._folder.state().name}.tal"
        return path if path.exists() else None

    def _certificate(self) -> UnverifiedCertificate:
        if self._folder.state().certificate_uri is None:
            message = f"{self.path} has no certificate yet: send its {folder.REQUEST} to the parent, then install"
            raise SigningError(Rule.SIGN_CERTIFICATE, message)
        with reading(str(self.path / folder.CERTIFICATE)):
            return read_certificate(self._folder.read(folder.CERTIFICATE), [])

    def issuer(self) -> Issuer:
        """For signing objects under this CA."""
        certificate, state = self._certificate(), self._folder.state()
        if self._issuer is None or self._issuer._certificate.der != certificate.der:
            self._issuer = Issuer(
                certificate.der,
                self.path / folder.KEY,
                certificate_uri=str(state.certificate_uri),
                crl_uri=f"{state.repository_uri}{certificate.key_id.hex()}.crl",
                passphrase=self._passphrase,
            )
        return self._issuer

    def uri_of(self, certificate: Source) -> str:
        """Where this CA publishes a child CA's certificate."""
        child = read_own_certificate(certificate, "a child CA's certificate", (Role.CA,))
        return f"{self._folder.state().repository_uri}{child.key_id.hex()}.cer"

    def install(self, certificate: Source, *, uri: str | None = None, replace: bool = False) -> None:
        """Takes the certificate that a parent issued for this CA's request, and publishes at `uri`.

        A renewal may leave the URI as it was.
        """
        issued = read_own_certificate(certificate, "a child CA's certificate", (Role.CA,))
        with self._folder.locked() as state:
            if not (uri := uri or state.certificate_uri):
                raise SigningError(Rule.SIGN_VALUE, "give the URI at which the parent publishes the certificate")
            uri = rsync_uri(uri, "the certificate's URI")
            with reading(str(self.path / folder.REQUEST)):
                spki = read_requests(self._folder.read(folder.REQUEST), [])[0].spki
            if issued.spki != spki:
                raise SigningError(Rule.SIGN_KEY, f"the certificate is not for the key of {self.path}")
            if _sia(state, spki)[1][1] not in manifest_uris(issued.sia) or None in issued.holdings:
                raise SigningError(Rule.SIGN_CERTIFICATE, "it must keep the requested SIA, and list all its resources")
            if state.certificate_uri and not replace:
                raise exists(self.path / folder.CERTIFICATE)
            self._folder.write(folder.CERTIFICATE, issued.der)
            state.certificate_uri = uri
            self._folder.save(state)
            self._issuer = None

    def issue(
        self, request: Source, resources: ResourcesLike, *, lifetime: Lifetime = A_YEAR, replace: bool = False
    ) -> Signed:
        """Issues the CA or EE certificate that a PKCS#10 or CRMF request asks for.

        A CA's is published with the next `publish`. `replace` revokes an earlier one for the same key.
        """
        with reading(sources.label_of(request) or "the request"):
            found: list[Fault] = []
            der = sources.read_der(request, limits.OBJECT_BYTES)
            asked, *more = read_requests(expect_shape(der, Shape.PKCS10, Shape.CRMF, Shape.CMP), found)
            Policy().enforce(found)
            if more:
                raise ValueError("it holds several requests; give one at a time")
        is_ca = asked.extensions.is_ca
        sia = [(method, uri) for method, listed in asked.sia.items() for uri in listed]
        der = self.issuer()._issue(asked.spki, resources_of(resources), period(lifetime), is_ca, sia)
        proofread(der)
        if is_ca:
            self._store(f"{folder.CHILDREN}/{key_id(asked.spki).hex()}.cer", der, replace)
        return signed(der, der, self.issuer(), [fault for fault in found if fault.rule != Rule.REQ_SIA_EE])

    def sign_anchor(self, anchor: Source, *, replace: bool = False) -> Signed:
        """As a registry root, makes the trust anchor object for an RPKI anchor. `replace` revokes the earlier one."""
        if apparent_role(self._certificate()) is not Role.REGISTRY_ROOT:
            raise SigningError(Rule.SIGN_CERTIFICATE, f"{self.path} is not a registry root")
        enclosed = read_own_certificate(anchor, "a trust anchor", (Role.ANCHOR,))
        issuer = self.issuer()
        key = issuer._new_key()
        sia = _sia(self._folder.state(), issuer._certificate.spki, registry_root=True)[1:]
        certificate = issuer._issue(key.spki, NOTHING, period(enclosed.not_after), sia=sia)
        der = wrap(oids.ANCHOR_OBJECT, enclosed.der, key, certificate)
        proofread(der)
        self._store(folder.ANCHOR_OBJECT, der, replace)
        return signed(der, certificate, issuer)

    def _store(self, name: str, der: bytes, replace: bool) -> None:
        with self._folder.locked() as state:
            if self._folder.has(name):
                if not replace:
                    raise exists(self.path / name)
                self._revoke(state, self._serials(self._folder.read(name)))
            self._folder.write(name, der)

    def _serials(self, source: Source) -> list[int]:
        """Of the certificates in a file that this CA issued."""
        own = self._certificate()
        with reading(sources.label_of(source) or "the object"):
            der = expect_shape(sources.read_der(source, limits.REPOSITORY_FILE_BYTES), Shape.CMS, Shape.CERTIFICATE)
            ders = cms.read_object(der, []).certificates if shape_of(der) is Shape.CMS else (der,)
            # Of an object, only the signers: a CA certificate that it embeds is not meant.
            meant = [c for c in (read_certificate(d, []) for d in ders) if c.der == der or not c.extensions.is_ca]
            serials = [c.serial for c in meant if c.spki != own.spki and signed_by(c.der, own.spki)]
        if not serials:
            raise SigningError(
                Rule.SIGN_CERTIFICATE, f"{sources.label_of(source) or 'it'} was not issued by {self.path}"
            )
        return serials

    def _revoke(self, state: State, serials: list[int]) -> None:
        for serial in serials:
            state.revoked.setdefault(f"{serial:x}", int(time.time()) - BACKDATING)
        self._folder.save(state)

    def revoke(self, *what: int | Source) -> list[int]:
        """Revokes by serial number, certificate or signed object, from the next `publish` on. Gives the serials."""
        serials = [serial for one in what for serial in ([one] if isinstance(one, int) else self._serials(one))]
        if not serials or not all(0 < serial < NUMBER_LIMIT for serial in serials):
            raise SigningError(Rule.SIGN_VALUE, "name an object, or a positive serial number of at most 20 octets")
        with self._folder.locked() as state:
            self._revoke(state, serials)
        return serials

    def publish(self, cache: jobs.Path, *, lifetime: Lifetime = _A_WEEK, replace: bool = False) -> int:
        """Writes a new CRL and manifest, with the child certificates, below `cache`. Gives their number.

        Publish again before `lifetime` ends. `replace` lets an anchor take the place of another in the cache.
        """
        if not os.fspath(cache):
            raise SigningError(Rule.SIGN_VALUE, "the path of the cache is empty")
        issuer = self.issuer()
        own, key = issuer._certificate, issuer._new_key()
        stem = own.key_id.hex()
        with self._folder.locked() as state:
            start, end = period(lifetime)
            start = max(start, state.this_update + 1)  # RFC 9286 §4.2.1: each is later than the last
            if start > time.time() + 2:
                raise SigningError(Rule.SIGN_VALUE, "the clock is behind the time of the last publication")
            time.sleep(max(0, start - time.time()))
            place = Path(cache, *uris.segments(state.repository_uri))
            sia = [(oids.SIGNED_OBJECT, f"{state.repository_uri}{stem}.mft")]
            manifest_ee = issuer._issue(key.spki, encode.INHERIT_ALL, (start, end), sia=sia)
            anchors = _anchor_places(Path(cache), state, own, replace)
            children = self._folder.children()
            current = {name: der for name, der in children.items() if _is_current(der, state)}
            with writing(place):
                place.mkdir(parents=True, exist_ok=True)

            # The number is spent before anything bears it, so a kill can skip one but never repeat one.
            state.number, state.this_update = state.number + 1, start
            self._folder.save(state)
            revoked = {int(serial, 16): min(date, start) for serial, date in state.revoked.items()}
            files = {
                **current,
                f"{stem}.crl": encode.revocation_list(issuer._issuing, state.number, start, end, revoked),
            }
            self._folder.write(folder.CRL, files[f"{stem}.crl"])
            if own.has_resources:
                hashes = {name: sha256(der).digest() for name, der in files.items()}
                content = encode.manifest(state.number, start, end, hashes)
                files[f"{stem}.mft"] = wrap(oids.MANIFEST, content, key, manifest_ee)
                self._folder.write(folder.MANIFEST, files[f"{stem}.mft"])
            elif self._folder.has(folder.ANCHOR_OBJECT):
                files[f"{stem}.tao"] = self._folder.read(folder.ANCHOR_OBJECT)

            for path, der in [*((path, own.der) for path in anchors), *((place / n, d) for n, d in files.items())]:
                with writing(path):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    atomic.write(path, der)
            for name in children.keys() - current.keys():
                with writing(place / name):
                    (place / name).unlink(missing_ok=True)
            return state.number


def _is_current(der: bytes, state: State) -> bool:
    with reading("a child's certificate"):
        child = read_certificate(der, [])
    return f"{child.serial:x}" not in state.revoked and child.not_after >= time.time()


def _anchor_places(cache: Path, state: State, own: UnverifiedCertificate, replace: bool) -> list[Path]:
    """An anchor goes at its URI, and where rpki-client looks for it."""
    if not own.self_issued:
        return []
    segments = uris.segments(str(state.certificate_uri))
    places = [cache.joinpath(*segments), cache / "ta" / state.name / segments[-1]]
    for path in places:
        with suppress(Refusal):
            if not path.exists() or read_certificate(sources.read(path, limits.OBJECT_BYTES), []).spki == own.spki:
                continue
        if not replace:
            raise exists(f"{path}, which is another anchor's,")
    return places
