"""Signing, and in ca/ a small offline CA. Whatever is refused raises SigningError before anything is written."""

from .. import legacy as _legacy
from .ca.authority import CertificateAuthority
from .objects import cosign_attestation, sign_attestation, sign_checklist, sign_message
from .signers import EndEntity, Issuer, PreparedKey, Signed, prepare_key

_legacy.install_signing()

__all__ = [
    "CertificateAuthority",
    "EndEntity",
    "Issuer",
    "PreparedKey",
    "Signed",
    "cosign_attestation",
    "prepare_key",
    "sign_attestation",
    "sign_checklist",
    "sign_message",
]
