"""Names the archives, mails and documents that people give in place of what came in them or with them."""

import re
from typing import NamedTuple

from ..support import text


class Container(NamedTuple):
    name: str
    advice: str
    is_archive: bool = False

    def __str__(self) -> str:
        return f"the file is {self.name}, not an RPKI object; {self.advice}"


_ARCHIVES = {
    "a zip archive": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    "a gzip file": rb"\x1f\x8b",
    "a tar archive": rb"(?s).{257}ustar(\0|  \0)",
    "a bzip2 file": rb"BZh[1-9]1AY&SY",
    "an xz file": rb"\xfd7zXZ\0",
    "a zstd file": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf\x27\x1c",
}
_MAIL = Container("a mail", "save the attachment, and give that")
_OUTLOOK = Container("an Outlook mail or an Office document", "if it is a mail, save the attachment, and give that")
_PDF = Container("a PDF document", "its signature is a separate file, whose name usually ends in .sig")
_HEADERS = r"(From .*\n)?([!-9;-~]+:.*\n([ \t].*\n)*)+"
_MAIL_HEADER = r"(?im)^(from|to|subject|date|received|return-path|message-id|mime-version|content-type):"


def identify(data: bytes) -> Container | None:
    """Judging by the start of a file that is not DER."""
    for name, signature in _ARCHIVES.items():
        if re.match(signature, data):
            return Container(name, "unpack it, and give what is inside", is_archive=True)
    if data.startswith(b"%PDF-"):
        return _PDF
    if data.startswith(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"):
        return _OUTLOOK
    headers = re.match(_HEADERS, re.sub("\r\n?", "\n", text.decode(data[:65536])).lstrip())
    return _MAIL if headers and len(re.findall(_MAIL_HEADER, headers[0])) > 1 else None
