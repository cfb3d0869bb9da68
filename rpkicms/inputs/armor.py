"""Finds DER in the forms that people keep it in: raw, PEM or base64, alone or pasted into a mail.

It also names the archives, mails and documents that people give in place of what came in them or with them.
"""

import binascii
import re
from typing import NamedTuple

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import text
from ..support.options import option

_ARCHIVES = {
    "a zip archive": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    "a gzip file": rb"\x1f\x8b",
    "a tar archive": rb"(?s).{257}ustar(\0|  \0)",
    "a bzip2 file": rb"BZh[1-9]1AY&SY",
    "an xz file": rb"\xfd7zXZ\0",
    "a zstd file": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf\x27\x1c",
}
_HEADERS = r"(From .*\n)?([!-9;-~]+:.*\n([ \t].*\n)*)+"
_MAIL_HEADER = r"(?im)^(from|to|subject|date|received|return-path|message-id|mime-version|content-type):"
_HTML = re.compile(r"(?is)(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype\s+html|html|head|body|meta|title|script)\b")
_URI = re.compile(r"\w+://")
_RSA_KEY = "ANBgkqhkiG9w0BAQEF"  # as the base64 of a TAL's key names its algorithm

_BOUNDARY = re.compile(r"-----(?P<side>BEGIN|END) (?P<label>[A-Z0-9 #]{1,40})-----")
_QUOTING = re.compile(r"^[> \t]+", re.MULTILINE)
_BASE64 = re.compile(r"[A-Za-z0-9+/]+")
_URL_SAFE = str.maketrans("-_", "+/")
_LABELS = frozenset(
    {
        *("CMS", "PKCS7", "PKCS #7 SIGNED DATA"),
        *("CERTIFICATE", "X509 CERTIFICATE", "X509 CRL", "CRL"),
        *("CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST"),
    }
)
_SIGNED_LABELS = ("CMS", "PKCS")
_START_BYTES = 65536  # A mail or a TAL is recognised by this much of its start.


class Container(NamedTuple):
    """A container is a type of file that holds or accompanies an RPKI object, but is not one."""

    name: str
    advice: str
    is_archive: bool = False
    holds_files: bool = False  # It is an archive or a mail.

    def __str__(self) -> str:
        return f"the file is {self.name}, not an RPKI object; {self.advice}"


_MAIL = Container("a mail", "save the attachments, and give the signature among them", holds_files=True)
_OUTLOOK = Container("an Outlook mail or an Office document", "if it is a mail, save the attachment, and give that")
_PDF = Container("a PDF document", "its signature is a separate file, whose name usually ends in .sig")
_WEB_PAGE = Container("a web page", "if it was saved in place of a download, follow its link and save that")


def identify(data: bytes) -> Container | None:
    """Recognises an archive, a document, a mail or a web page by the start of a file that is not DER."""
    for name, signature in _ARCHIVES.items():
        if re.match(signature, data):
            return Container(name, "unpack it, and give what is inside", is_archive=True, holds_files=True)
    if data.startswith(b"%PDF-"):
        return _PDF
    if data.startswith(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"):
        return _OUTLOOK
    start = re.sub("\r\n?", "\n", text.decode(data[:_START_BYTES])).lstrip()
    headers = re.match(_HEADERS, start)
    if headers and len(re.findall(_MAIL_HEADER, headers[0])) > 1:
        return _MAIL
    return _WEB_PAGE if _HTML.match(start) else None


def is_der(data: bytes) -> bool:
    """Tells DER from text by the tag and length of a SEQUENCE.

    The tag is the character "0", with which text may begin too. But then the second byte is not a long-form length,
    nor as a rule the exact length of the rest.
    """
    return data[:1] == b"0" and (len(data) < 2 or data[1] >= 0x80 or data[1] + 2 == len(data))


def may_hold_der(start: bytes) -> bool:
    """Guesses from the start of a file alone whether it holds DER, PEM or base64."""
    content = text.decode(start).lstrip()
    return is_der(start) or "-----BEGIN " in content or content.startswith("MI")


def from_base64(encoded: str) -> bytes:
    """Decodes base64 in either alphabet, with any wrapping and any padding. Raises ValueError."""
    bare = "".join(encoded.split()).rstrip("=").translate(_URL_SAFE)
    if not _BASE64.fullmatch(bare) or len(bare) % 4 == 1:
        raise ValueError("it has a character outside base64, or is cut short")
    return binascii.a2b_base64(bare + "=" * (-len(bare) % 4))


def as_pem(label: str, der: bytes) -> str:
    encoded = binascii.b2a_base64(der, newline=False).decode()
    body = [encoded[start : start + 64] for start in range(0, len(encoded), 64)]
    return "\n".join([f"-----BEGIN {label}-----", *body, f"-----END {label}-----", ""])


def mentions_certificate_or_crl(data: bytes) -> bool:
    """Returns whether a file has the PEM boundary of a certificate or a CRL, however damaged the rest is."""
    return re.search(r"-----(BEGIN|END) (X509 CRL|CERTIFICATE-)", text.decode(data)) is not None


def blocks(data: bytes, complete: bool = False) -> list[tuple[str, bytes]]:
    """Returns the PEM label, or "", and the DER of every certificate, CRL, request and signed object in a file.

    If the list must be `complete`, any sign that damage has taken a whole block is an error too.
    """
    if is_der(data):
        return [("", data)]
    content = text.decode(data)
    if not content.strip():
        raise ValidationError(Rule.INPUT_EMPTY, "the file is empty")
    boundaries = list(_BOUNDARY.finditer(content))
    if not boundaries:
        return [("", _from_bare_base64(content))]

    if complete and _has_lost_a_block(content, boundaries):
        raise ValidationError(Rule.INPUT_FORMAT, "a PEM block has no BEGIN line: the file is cut short or damaged")
    found = []
    for begin, end in zip(boundaries, [*boundaries[1:], None], strict=True):
        label = begin["label"]
        if begin["side"] == "END" or label not in _LABELS:
            continue
        if end is None or end.groups() != ("END", label):
            raise ValidationError(Rule.INPUT_FORMAT, f"the PEM block {label} has no END line: the file is cut short")
        encoded = _QUOTING.sub("", content[begin.end() : end.start()])
        try:
            found.append((label, from_base64(encoded)))
        except ValueError as error:
            raise ValidationError(Rule.INPUT_FORMAT, f"the PEM block {label} is damaged: {error}") from None
    if not found:
        label = boundaries[0]["label"]
        raise ValidationError(Rule.INPUT_FORMAT, f"the file's PEM block, {label}, does not hold an RPKI object")
    return found


def _from_bare_base64(content: str) -> bytes:
    """Returns the DER in a text that has no PEM boundaries."""
    try:
        der = from_base64(content)
    except ValueError:
        der = b""
    if not is_der(der):
        may_be_a_tal = content.startswith(("rsync://", "https://"))
        hint = f"; if it is a TAL, it goes with {option('--tal')}" if may_be_a_tal else ""
        raise ValidationError(Rule.INPUT_FORMAT, f"the file is not DER, nor PEM or base64 that holds DER{hint}")
    return der


def _has_lost_a_block(content: str, boundaries: list[re.Match[str]]) -> bool:
    """Looks for an END line without its BEGIN line, a file that ends inside a BEGIN line, and a run of NULs."""
    for previous, boundary in zip([None, *boundaries], boundaries, strict=False):
        side, label = boundary.groups()
        follows_its_begin = previous is not None and previous.groups() == ("BEGIN", label)
        if side == "END" and label in _LABELS and not follows_its_begin:
            return True
    last_line = content[boundaries[-1].end() :].rpartition("\n")[2]
    is_cut_in_a_boundary = last_line != "" and "-----BEGIN ".startswith(last_line[: len("-----BEGIN ")])
    return is_cut_in_a_boundary or "\0\0" in content


def may_be_tal(data: bytes) -> bool:
    """Returns whether a file is text that begins with a URI or has one and a key, and is no known container."""
    if is_der(data):
        return False
    start = text.decode(data[:_START_BYTES]).replace("\r", "\n")
    if "://" not in start or "-----BEGIN " in start:
        return False
    first = next((line for line in map(str.strip, start.split("\n")) if line and not line.startswith("#")), None)
    is_like_one = first is None or _URI.match(first) or _RSA_KEY in start
    return bool(is_like_one) and identify(data) is None


def _blocks_of_an_object(data: bytes) -> list[tuple[str, bytes]]:
    """Returns the blocks of a file that is not DER, and names its container in any error.

    A PEM block counts in a mail, but not in an archive, where it is one file among others.
    """
    container = identify(data)
    if container is None:
        return blocks(data)
    if container.is_archive:
        raise ValidationError(Rule.INPUT_FORMAT, str(container))
    try:
        found = _blocks_in_mail(text.decode(data)) if container is _MAIL else _blocks_in(text.decode(data))
    except ValidationError as error:
        raise ValidationError(Rule.INPUT_FORMAT, f"{container} (as it stands, {error.violation.message})") from None
    if not found:
        raise ValidationError(Rule.INPUT_FORMAT, str(container))
    return found


def _blocks_in(content: str) -> list[tuple[str, bytes]]:
    has_a_block = any(boundary["label"] in _LABELS for boundary in _BOUNDARY.finditer(content))
    return blocks(f"\n{content}".encode()) if has_a_block else []  # The line end keeps it from passing for DER.


def _blocks_in_mail(saved: str) -> list[tuple[str, bytes]]:
    """Returns every object that the mail's reader could take for its signature, if one of them is pasted into it."""
    from .mail import read_mail  # slow to load

    mail = read_mail(saved)
    found = [block for content in mail.texts for block in _blocks_in(content)]
    for content in mail.html_texts:
        try:
            found += _blocks_in(content)
        except ValidationError:  # Markup can spoil a block, which does not matter if the plain text has one.
            if not found:
                raise
    if not found:  # It may only look like a mail, with the block among what passes for its headers.
        return [] if mail.signatures or "multipart/" in saved.lower() else _blocks_in(saved)
    found += [("CMS", der) for der in mail.signatures if is_der(der)]
    return list({der: (label, der) for label, der in found}.values())


def single(data: bytes) -> bytes:
    """Returns the DER of the one object in a file. PEM certificates that come with a signed object are ignored."""
    if is_der(data):
        return data
    found = _blocks_of_an_object(data)
    objects = [der for label, der in found if label.startswith(_SIGNED_LABELS)]
    if not objects:
        objects = [der for _, der in found]
    if len(objects) > 1:
        message = f"the file holds {len(objects)} objects; give each in a file of its own"
        raise ValidationError(Rule.INPUT_FORMAT, message)
    return objects[0]
