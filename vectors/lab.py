"""A throwaway hierarchy held in memory, for the vectors, the tests and the benchmarks.

Everything valid comes from the product's encoder; an edit then breaks one thing, and it is signed again.
The keys are products of the published primes in primes.txt, so anyone can forge anything under these anchors.
"""

from functools import cache
from hashlib import sha256
from ipaddress import ip_network
from itertools import combinations
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import rsa

from rpkicms.profile import uris
from rpkicms.resources import NOTHING, parse_resources
from rpkicms.settings import PROVISIONAL
from rpkicms.signing import encode, keys
from rpkicms.support import oids
from rpkicms.support.times import parse_time

from .tree import Tree, edited, integer, octets, seq, tlv

START, END = parse_time("2025-01-01"), parse_time("2125-01-01")
AT = "2026-06-01T00:00:00Z"  # the catalogue's validation time
PAST, FUTURE = parse_time("2025-06-01"), parse_time("2120-01-01")

EVERYTHING = "AS1-AS4294967295, 0.0.0.0/0, ::/0"
HELD = "AS64496-AS64511, 192.0.2.0/24, 198.51.100.0/24, 2001:db8::/32"
SIGNED = "AS64496, 192.0.2.0/24"
LETTER = b"Letter of authority\nAS64496 may originate 192.0.2.0/24.\n"
PURPOSE, AUDIENCE = "1.3.6.1.4.1.32473.1", "AS64511"  # 32473 is the enterprise number for examples

_PRIMES = [int(line, 16) for line in Path(__file__).with_name("primes.txt").read_text().split()]
_PAIRS = list(combinations(_PRIMES, 2))
_LABELLED_KEYS = len(_PAIRS)


def add_primes(more):
    """For loads that need more distinct keys, by index, than primes.txt gives."""
    for prime in more:
        _PAIRS.extend((other, prime) for other in _PRIMES)
        _PRIMES.append(prime)


def _number(label):
    return int.from_bytes(sha256(label.encode()).digest()[:16], "big") + 1


def private_key(which):
    """By index, which gives distinct keys, or by any label."""
    p, q = _PAIRS[which if isinstance(which, int) else _number(which) % _LABELLED_KEYS]
    d = pow(65537, -1, (p - 1) * (q - 1))
    numbers = rsa.RSAPrivateNumbers(
        p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), rsa.RSAPublicNumbers(65537, p * q)
    )
    return numbers.private_key(unsafe_skip_rsa_key_validation=True)


def key_for(which):
    return keys.key_of(private_key(which))


_cached_key = cache(key_for)


def holdings(resources):
    return parse_resources(resources) if isinstance(resources, str) else resources


def signed_again(der, key, *edits):
    """For a certificate, CRL or PKCS#10 request."""
    if not any(edits):
        return der
    tree = Tree(der)
    for edit in filter(None, edits):
        edit(tree)
    tree.children[2] = tlv(3, b"\0", key.sign(bytes(tree[0])))
    return bytes(tree)


def signer_info(key, kind, content, edit=None, sort=True):
    der = encode.signer_info(key, kind, content, START)
    if edit is None:
        return der
    tree = Tree(der)
    edit(tree)
    if sort:
        tree[3].children.sort(key=bytes)
    tree.children[5] = octets(key.sign(tlv(0x31, tree[3].contents())))
    return bytes(tree)


def checklist(resources=SIGNED, entries=(("loa.txt", LETTER),)):
    return encode.checklist(holdings(resources), [(name, sha256(data).digest()) for name, data in entries])


def message(resources=SIGNED, purpose=PURPOSE, audience=AUDIENCE, data=LETTER, rsm=PROVISIONAL):
    return encode.message(holdings(resources), oids.encode(purpose), rsm.audience(audience), sha256(data).digest())


def roa(*prefixes, asn=64496):
    """Each prefix is a text, or a text and its maxLength. They keep their order."""
    families = {}
    for text, *longest in ((one,) if isinstance(one, str) else one for one in prefixes):
        network = ip_network(text)
        body = network.network_address.packed[: (network.prefixlen + 7) // 8]
        entry = seq(tlv(3, bytes([-network.prefixlen % 8]), body), *map(integer, longest))
        families.setdefault(b"\0\1" if network.version == 4 else b"\0\2", []).append(entry)
    return seq(integer(asn), seq(*(seq(octets(afi), seq(*entries)) for afi, entries in families.items())))


def aspa(*providers, customer=64496):
    return seq(tlv(0xA0, integer(1)), integer(customer), seq(*map(integer, providers)))


class Ca:
    """Change its attributes before `files` or `write` to change what it publishes."""

    def __init__(
        self, name, resources=HELD, parent=None, *, key=None, edit=None, start=START, end=END, base=None, sia=None
    ):
        self.name, self.parent, self.children = name, parent, []
        self.key = _cached_key(f"ca {name}") if key is None else key_for(key)
        above = parent.repository if parent else base or "rsync://rpki.example/repo/"
        self.uri, self.repository = f"{above}{name}.cer", f"{base or above}{name}/"
        self.crl_uri, self.manifest_uri = f"{self.repository}ca.crl", f"{self.repository}ca.mft"
        self.issuing = encode.Issuing(self.key, encode.name_for(self.key.spki), self.uri, self.crl_uri)
        self.serial = _number(f"ca {name}")
        issuer = (parent or self).issuing
        sia = sia or [(oids.CA_REPOSITORY, self.repository), (oids.RPKI_MANIFEST, self.manifest_uri)]
        der = encode.certificate(
            issuer,
            self.key.spki,
            serial=self.serial,
            start=start,
            end=end,
            resources=holdings(resources),
            ca=True,
            sia=sia,
        )
        self.der = signed_again(der, issuer.key, edit)
        self.number = 1
        self.revoked = set()
        self.objects = {}  # name to DER: what else it publishes
        self.listed = {}  # name to hash: more for the manifest
        self.crl_options, self.manifest_options = {}, {}
        self.replaced = {}  # URI to what is published there instead, or None; the manifest does not know
        if parent:
            parent.children.append(self)

    def child(self, name, resources=HELD, **options):
        return Ca(name, resources, self, **options)

    def tal(self, *locations):
        return encode.tal(locations or [self.uri], self.key.spki)

    def ee(self, key, resources=SIGNED, *, serial=None, edit=None, start=START, end=END, sia=()):
        serial = serial or _number(key.key_id.hex())
        der = encode.certificate(
            self.issuing,
            key.spki,
            serial=serial,
            start=start,
            end=end,
            resources=holdings(resources),
            ca=False,
            sia=sia,
        )
        return signed_again(der, self.key, edit)

    def sign(self, kind, content, *, held=SIGNED, key="ee", ee=None, signer=None, sort=True, wrapper=None, **options):
        """`ee`, `signer` and `wrapper` are edits; `held` is the EE's resources."""
        key = key_for(key) if isinstance(key, int) else _cached_key(f"{key} under {self.name}")
        certificate = self.ee(key, held, edit=ee, **options)
        info = signer_info(key, kind, content, signer, sort)
        if ee is None and signer is None:
            return edited(encode.signed_object(kind, content, [certificate], [info]), wrapper)
        # asn1crypto would mend or refuse what was edited, so the parts are put into a sound wrapper afterwards.
        tree = Tree(encode.signed_object(kind, content, [self.der], [signer_info(key, kind, content)]))
        tree[1, 0, 3].children, tree[1, 0, 4].children = [certificate], [info]
        if wrapper:
            wrapper(tree)
        return bytes(tree)

    def rsc(self, resources=SIGNED, entries=(("loa.txt", LETTER),), *, content=None, **options):
        options.setdefault("held", resources)
        return self.sign(oids.RSC, edited(checklist(resources, entries), content), **options)

    def rsm(self, resources=SIGNED, *, content=None, purpose=PURPOSE, audience=AUDIENCE, data=LETTER, **options):
        options.setdefault("held", resources)
        return self.sign(
            PROVISIONAL.content_type, edited(message(resources, purpose, audience, data), content), **options
        )

    def publish(self, name, kind, content, **options):
        """Signs a repository object, and lists it on the manifest."""
        self.objects[name] = self.sign(kind, content, sia=[(oids.SIGNED_OBJECT, self.repository + name)], **options)
        return self.objects[name]

    def crl(self, *, edit=None, start=START, end=END, key=None):
        issuing = self.issuing._replace(key=self.key._replace(sign=key.sign)) if key else self.issuing
        der = encode.revocation_list(issuing, self.number, start, end, dict.fromkeys(self.revoked, start))
        return signed_again(der, self.key, edit)

    def manifest(self, hashes, *, content=None, this=START, next=END, kind=oids.MANIFEST, **options):
        options = {
            "held": encode.INHERIT_ALL,
            "sia": [(oids.SIGNED_OBJECT, self.manifest_uri)],
            "key": "mft",
            **options,
        }
        return self.sign(kind, edited(encode.manifest(self.number, this, next, hashes), content), **options)

    def own_files(self):
        files = {child.uri: child.der for child in self.children} | {self.crl_uri: self.crl(**self.crl_options)}
        files |= {self.repository + name: der for name, der in self.objects.items()}
        hashes = {uri.rpartition("/")[2]: sha256(der).digest() for uri, der in files.items()} | self.listed
        listed = {name: digest for name, digest in hashes.items() if digest}
        files[self.manifest_uri] = self.manifest(listed, **self.manifest_options)
        if self.parent is None:
            files[self.uri] = self.der
        return {uri: der for uri, der in (files | self.replaced).items() if der is not None}

    def files(self):
        """All that this CA and those below it publish, by URI."""
        return self.own_files() | {uri: der for child in self.children for uri, der in child.files().items()}

    def write(self, cache, files=None):
        for uri, der in (self.files() if files is None else files).items():
            write(Path(cache, *uris.segments(uri)), der)
        if self.parent is None:  # where rpki-client looks
            write(Path(cache, "ta", self.name, f"{self.name}.cer"), self.der)
        return cache


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def rta(*signers, resources=SIGNED, data=LETTER, content=None, absent=(), embed=(), crls=(), wrapper=None, **options):
    """Each signer is a CA, or a CA and the resources of its EE. `absent` are listed keys that do not sign."""
    parties = [
        (*signer, _cached_key(f"rta {n}"))
        if isinstance(signer, tuple)
        else (signer, resources, _cached_key(f"rta {n}"))
        for n, signer in enumerate(signers)
    ]
    key_ids = [key.key_id for *_, key in parties] + list(absent)
    body = edited(encode.attestation(holdings(resources), key_ids, sha256(data).digest()), content)
    certificates = [ca.ee(key, held, **options) for ca, held, key in parties]
    infos = [signer_info(key, oids.RTA, body) for *_, key in parties]
    return edited(encode.signed_object(oids.RTA, body, [*certificates, *embed], infos, crls), wrapper)


def registry_root(name, anchor, *, root=None, **options):
    """A root with no resources that publishes its CRL and a trust anchor object, which `options` can bend."""
    repository = f"rsync://rpki.example/repo/{name}/"
    ca = Ca(name, NOTHING, sia=[(oids.CA_REPOSITORY, repository)], **(root or {}))
    options = {"held": NOTHING, "kind": oids.ANCHOR_OBJECT, "content": anchor.der, **options}
    ca.replaced = {ca.manifest_uri: None, repository + "anchor.tao": ca.sign(**options)}
    return ca
