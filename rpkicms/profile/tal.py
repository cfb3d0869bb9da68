"""Trust anchor locators (RFC 8630), as people save them."""

import re
from hashlib import sha256
from typing import NamedTuple

from ..inputs import armor
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import text
from . import keys, uris


class Tal(NamedTuple):
    name: str
    uris: tuple[str, ...]
    key_id: bytes
    key_hash: bytes  # the SHA-256 of the SubjectPublicKeyInfo; it is this that confers trust

    def has_key(self, spki: bytes) -> bool:
        return sha256(spki).digest() == self.key_hash


def parse_tal(data: bytes, name: str) -> Tal:
    lines = [line.strip() for line in re.split("[\r\n]", text.decode(data))]
    lines = [line for line in lines if line and not line.startswith("#")]
    count = next((i for i, line in enumerate(lines) if "://" not in line), len(lines))
    if count == 0:
        raise ValidationError(Rule.TAL_SYNTAX, "the TAL does not begin with a URI; a certificate goes with --ta")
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
