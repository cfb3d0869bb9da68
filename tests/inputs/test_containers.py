"""An archive, mail or document that is given as an object is named."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from email.message import EmailMessage

import pytest

import rpkicms
from vectors import lab

from ..support import DATA, TRUST, run
from .test_forms import CMS, GOOD

DER = GOOD.read_bytes()


def zipped(data):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("loa.sig", data)
    return out.getvalue()


def tarred(data, format=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w", format=format) as archive:
        member = tarfile.TarInfo("loa.sig")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return out.getvalue()


def mail(body, attachment=None):
    message = EmailMessage()
    message["From"], message["To"], message["Subject"] = "noc@example.net", "us@example.org", "Our letter " * 9
    message.set_content(body)
    if attachment:
        message.add_attachment(attachment, "application", "octet-stream", filename="loa.sig")
    return bytes(message)


LINKED = mail("See https://rpki.example/loa\n", DER)
FILES = {
    "zip": (zipped(DER), "a zip archive", "unpack"),
    "zip of PEM": (zipped(CMS), "a zip archive", "unpack"),
    "gzip": (gzip.compress(DER), "a gzip file", "unpack"),
    "bzip2": (bz2.compress(DER), "a bzip2 file", "unpack"),
    "xz": (lzma.compress(DER), "an xz file", "unpack"),
    "tar": (tarred(DER), "a tar archive", "unpack"),
    "GNU tar of PEM": (tarred(CMS.encode(), tarfile.GNU_FORMAT), "a tar archive", "unpack"),
    "mail": (LINKED, "a mail", "save the attachment"),
    "mbox": (b"From noc Mon Jun  1 2026\r\n" + LINKED.replace(b"\n", b"\r\n"), "a mail", "save the attachment"),
    "mail with PGP": (mail(CMS.replace("CMS-", "PGP SIGNATURE-"), DER), "a mail", "save the attachment"),
    "mail with half a block": (mail(CMS[:200]), "a mail", "cut short"),
    "PDF": (b"%PDF-1.7\n/URI (https://rpki.example/)\n", "a PDF", "separate file"),
}


@pytest.mark.parametrize("form", FILES)
def test_every_command_names_it(tmp_path, form):
    data, name, advice = FILES[form]
    path = lab.write(tmp_path / "given", data)
    for command in ["verify", *TRUST], ["check", *TRUST], ["inspect"]:
        (record,) = run(*command, "--json", path).records
        assert record["reason"] == "input.format"
        assert name in record["message"] and advice in record["message"] and "--" not in record["message"]


@pytest.mark.parametrize("body", [CMS, "> " + CMS.replace("\n", "\n> ")], ids=["pasted", "quoted"])
def test_a_block_in_a_mail_is_used(verifier, body):
    data = mail(f"See https://rpki.example/\n\n{body}")
    assert verifier.verify(data).valid and rpkicms.inspect(data)["type"] == "rsc"


def test_a_tal_is_no_mail():
    assert rpkicms.inspect(b"# From: us\n# Date: today\n" + (DATA / "ta.tal").read_bytes())["type"] == "tal"
