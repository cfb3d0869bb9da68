"""Trust anchor locators (RFC 8630) as people save them, and those of the five regional Internet registries."""

import re
from hashlib import sha256
from typing import NamedTuple

from ..inputs import armor
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import text
from ..support.options import option
from . import keys, uris


class Tal(NamedTuple):
    name: str
    uris: tuple[str, ...]
    key_id: bytes
    key_hash: bytes  # the SHA-256 of the SubjectPublicKeyInfo; it is this that confers trust

    @property
    def preferred_uris(self) -> list[str]:
        """HTTPS is tried first, and the next URI only if the last did not give the key (RFC 8630 §3)."""
        return sorted(self.uris, key=lambda uri: not uri.startswith("https:"))

    def has_key(self, spki: bytes) -> bool:
        return sha256(spki).digest() == self.key_hash


def parse_tal(data: bytes, name: str) -> Tal:
    lines = [line.strip() for line in re.split("[\r\n]", text.decode(data))]
    lines = [line for line in lines if line and not line.startswith("#")]
    count = next((i for i, line in enumerate(lines) if "://" not in line), len(lines))
    if count == 0:
        message = f"the TAL does not begin with a URI; a certificate goes with {option('--ta')}"
        raise ValidationError(Rule.TAL_SYNTAX, message)
    for uri in lines[:count]:
        if problem := uris.problem(uri):
            raise ValidationError(Rule.TAL_URI, f"the URI {text.quoted(uri)} {problem}")
        if not uris.normal(uri).startswith(("rsync://", "https://")):
            raise ValidationError(Rule.TAL_URI, f"the URI {text.quoted(uri)} is neither rsync nor https")
        if uri.endswith("/") or len(uris.segments(uri)) < 2:
            raise ValidationError(Rule.TAL_URI, f"the URI {text.quoted(uri)} does not name a file")
    if count == len(lines):
        raise ValidationError(Rule.TAL_SYNTAX, "the TAL has no public key after its URIs")
    try:
        spki = armor.from_base64("".join(lines[count:]))
    except ValueError as error:
        raise ValidationError(Rule.TAL_SYNTAX, f"the TAL's key cannot be decoded: {error}") from None
    if problem := keys.rsa_problem(spki):
        raise ValidationError(Rule.TAL_SYNTAX, f"the TAL's key is unusable: {problem}")
    return Tal(name, tuple(map(uris.normal, lines[:count])), keys.key_id(spki), sha256(spki).digest())


def _tal(name: str, https: str, rsync: str, key_id: str, key_hash: str) -> Tal:
    return Tal(name, (f"https://{https}", f"rsync://{rsync}"), bytes.fromhex(key_id), bytes.fromhex(key_hash))


REGISTRIES = (
    _tal(
        "afrinic",
        "rpki.afrinic.net/repository/AfriNIC.cer",
        "rpki.afrinic.net/repository/AfriNIC.cer",
        "eb680f38f5d6c71bb4b106b8bd06585012da31b6",
        "25927ba316fb67f1a19355b900230fb9529186c25800bd57d94d17ecb50b0034",
    ),
    _tal(
        "apnic",
        "rpki.apnic.net/repository/apnic-rpki-root-iana-origin.cer",
        "rpki.apnic.net/repository/apnic-rpki-root-iana-origin.cer",
        "0b9cca90dd0d7a8a37666b19217fe0d84037b7a2",
        "bae5d3c3d3b7d1195d756765f8c4164158927affdaea3f91c69a8c02d8cf3022",
    ),
    _tal(
        "arin",
        "rrdp.arin.net/arin-rpki-ta.cer",
        "rpki.arin.net/repository/arin-rpki-ta.cer",
        "13d4f24f9a9fcd98db36f930631808c88f3974bc",
        "e5ce11ce20c2811efec8209615e688946baf4988fbe263450345c0c0e14c944f",
    ),
    _tal(
        "lacnic",
        "rrdp.lacnic.net/ta/rta-lacnic-rpki.cer",
        "repository.lacnic.net/rpki/lacnic/rta-lacnic-rpki.cer",
        "fc8a9cb3ed184e17d30eea1e0fa7615ce4b1af47",
        "2b701ba6899728b1e45c0be30938174fb60171ed3959525a4d13a5845a0ba489",
    ),
    _tal(
        "ripe",
        "rpki.ripe.net/ta/ripe-ncc-ta.cer",
        "rpki.ripe.net/ta/ripe-ncc-ta.cer",
        "e8552b1fd6d1a4f7e404c6d8e5680d1ebc163fc3",
        "5e22b2daa07f1a6b78d2f81b0ca5e06eafc2a9c817d1edfc78021522a987b34e",
    ),
)
