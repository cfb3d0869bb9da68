"""Tells a private key from the path in whose place it was given, so that it is never shown or opened."""

import re

from . import paths

HIDDEN = "(a secret, not shown)"  # It stands for such text from then on.
NOT_A_PATH = "what was given as a path may be a private key or a PIN"

_ENCODED_KEY = re.compile(
    r"\W*(MII..[AQgw]IBA|MI[GH].AgE[AB]|M..CAQ[AE])[^.]{50,}$"  # base64 of a SEQUENCE that begins with a version
    r"|\W*LS0tLS1CRUdJTi"  # base64 of PEM, as in a Kubernetes Secret
)


def may_be_secret(text: str) -> bool:
    """A pkcs11: URI may hold a PIN."""
    if "PRIVATE KEY-----" in text or "pin-value=" in text or _ENCODED_KEY.match(text):
        return not paths.lexists(text)
    return text.endswith(HIDDEN)
