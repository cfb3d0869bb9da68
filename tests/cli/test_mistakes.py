"""Each usual mistake gets the one piece of advice that mends it."""

import shlex
import zipfile
from email.message import EmailMessage
from pathlib import Path

import pytest

from rpkicms.cli.text.rule_help import HELP
from rpkicms.inputs.armor import as_pem
from vectors import lab

from ..support import DATA, TRUST, run, vector


@pytest.fixture
def verify(world, here):
    lab.write(here / "loa.sig", world.member.rsc())
    with zipfile.ZipFile("both.zip", "w") as archive:
        archive.write("loa.txt")
        archive.write("loa.sig")
    return lambda words: run("verify", *shlex.split(words), "--tal", world.tal, "--cache", world.cache)


def mail(plain=None, html=None, encoding="quoted-printable", attachment=None):
    message = EmailMessage()
    message["From"], message["Subject"] = "noc@example.net", "LOA"
    message.set_content(f"Grüße\n\n{plain or 'See below.'}\n", cte=encoding)
    if html:
        lines = "<br>".join(html.replace("+", "&#43;").replace(" ", "&nbsp;").splitlines())
        message.add_alternative(f'<div dir="ltr">{lines}</div>', subtype="html", cte=encoding)
    if attachment:
        message.add_attachment(attachment, "application", "octet-stream", filename="loa.sig")
    Path("mail.eml").write_bytes(bytes(message))


def test_an_archive_or_a_mail_is_to_be_unpacked(verify):
    outcome = verify("loa.sig --file both.zip").out
    assert "unpack it and name the file inside" in outcome and "in a zip it travels" not in outcome
    mail(attachment=Path("loa.sig").read_bytes())
    for name, advice in ("both.zip", "unpack it"), ("mail.eml", "save the attachments"):
        outcome = verify(name).out
        assert advice in outcome and "Try" not in outcome


def test_the_letter_and_the_signature_swapped(verify):
    suggested = verify("loa.txt --file loa.sig").out.split("`rpkicms verify ")[1].split("`")[0]
    assert suggested == "loa.sig --file loa.txt" and verify(suggested).status == 0


def test_a_folder_that_holds_both(verify):
    for name in "loa.sig", "loa.txt":
        lab.write(Path("saved", name), Path(name).read_bytes())
    outcome = verify("saved").out
    assert "rpkicms verify saved/loa.sig --file saved/loa.txt" in outcome
    assert "a folder stands for signatures alone" in outcome and "name its signature first" not in outcome


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_an_old_snapshot_needs_both_its_cache_and_its_time(world, clock, form):
    clock[0] = lab.END + 1
    outcome = run("check", world.cache, "--tal", world.tal, *form)
    advice = outcome.err if form else outcome.out.partition("What to try")[2]
    assert advice.count("--cache") == 1 and "give its time with --at too" in advice and "--fetch" not in advice


@pytest.mark.parametrize("encoding", ["8bit", "quoted-printable", "base64"])
@pytest.mark.parametrize("parts", ["plain", "html", "plain html"])
def test_a_pasted_signature_verifies_however_the_mail_is_saved(verify, encoding, parts):
    mail(**dict.fromkeys(parts.split(), as_pem("CMS", Path("loa.sig").read_bytes())), encoding=encoding)
    assert verify("mail.eml --file loa.txt --json").reasons == [None]


def test_a_mail_whose_parts_differ_is_refused(verify, world):
    mail(plain=as_pem("CMS", world.member.rsc()), html=as_pem("CMS", world.member.rsc("AS64497")))
    (record,) = verify("mail.eml --json").records
    assert record["reason"] == "input.format" and "2 objects" in record["message"]
    mail(plain=as_pem("CMS", world.member.rsc()), attachment=world.member.rsc("AS64497"))
    assert verify("mail.eml --json").reasons == ["input.format"]
    mail(attachment=Path("both.zip").read_bytes() + as_pem("CMS", world.member.rsc()).encode())
    assert verify("mail.eml --json").reasons == ["input.format"]


@pytest.mark.parametrize("html", ["-----BEGIN CMS----- MII...", "&#" + "9" * 5000])
def test_spoilt_html_does_not_count_against_the_plain_text(verify, html):
    mail(plain=as_pem("CMS", Path("loa.sig").read_bytes()), html=html)
    assert verify("mail.eml --file loa.txt --json").reasons == [None]


def test_keys_wait_for_verbose_and_a_warning_is_given_once(verify):
    assert "serial" not in verify("loa.sig --file loa.txt").out
    assert "serial" in verify("loa.sig --file loa.txt --verbose").out
    arguments = "verify", vector("cert/utf8-name"), "--file", DATA / "files/loa.txt", *TRUST
    assert run(*arguments).out.count("[cert.name.string") == 1


@pytest.mark.parametrize("rule", HELP, ids=str)
def test_a_common_rule_has_a_cause_and_a_remedy(rule):
    printed = run("rules", rule.id).out
    assert "Usual cause" in printed and "What to do" in printed
