"""The `rpkicms ca` commands. They import the signing package only when they run, because it is slow to load."""

from __future__ import annotations

import argparse
import json
import os
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ...errors import UsageError
from ..common import Status, print_stderr_wrapped
from ..parsing import Subparsers
from . import issuing

if TYPE_CHECKING:
    from ...signing import CertificateAuthority
    from ...signing.ca.status import CaStatus, Issued

_EXAMPLES = {
    "create": "rpkicms ca create ta --resources AS64496-AS64511,192.0.2.0/24 \\\n"
    "  --uri rsync://rpki.example/repo\n"
    "rpkicms ca create member --resources AS64496 --parent ta",
    "status": "rpkicms ca status member",
    "renew": "rpkicms ca renew member --parent ta --resources AS64496,192.0.2.0/24",
    "issue": "rpkicms ca issue member ee.csr --resources AS64496 -o ee.cer",
    "install": "rpkicms ca install branch branch.cer \\\n  --uri rsync://rpki.example/repo/ta/KEY_ID.cer",
    "revoke": "rpkicms ca revoke member loa.sig",
    "publish": "rpkicms ca publish ta member --cache cache",
    "sign-anchor": "rpkicms ca sign-anchor root ta/ca.cer",
}
_PUBLICATION_CAUSES = {
    "unpublished": "it has never published",
    "lapsed": "the last one has lapsed",
    "premature": "the last one is dated ahead of this clock; if this clock is right, use --force",
    "changed": "there is a change that verifiers have not been told",
    "lapsing": "the last one lapses soon",
}


def register(commands: Subparsers) -> None:
    group = issuing.add_parser(
        commands, "ca", "run a small offline CA", f"{_EXAMPLES['create']}\n{_EXAMPLES['publish']}"
    )
    actions = group.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def action(name: str, summary: str, run: issuing.Run, folder: str = "the CA's folder") -> argparse.ArgumentParser:
        parser = issuing.add_command(actions, name, summary, _EXAMPLES[name], run)
        parser.add_argument("folder", metavar="DIR", help=folder)
        return parser

    def add_resources(parser: argparse.ArgumentParser, help: str, required: bool = False) -> None:
        parser.add_argument("--resources", action="append", required=required, metavar="LIST", help=help)

    create = action(
        "create", "make an anchor and its TAL, a child CA, or a CA to be certified", _create, "a new folder"
    )
    add_resources(create, f"what it holds, {issuing.RESOURCES}; without these, only a request is made")
    create.add_argument("--uri", metavar="RSYNC", help="it publishes in URI/NAME/ (default: the parent's repository)")
    create.add_argument("--parent", metavar="DIR", help="the CA that issues its certificate")
    create.add_argument("--registry-root", action="store_true", help="make the upper tier of a two-tier anchor")
    create.add_argument("--name", help="its name in URIs and of its TAL (default: the folder's)")
    create.add_argument("--encrypt", action="store_true", help="protect its key with a passphrase")
    issuing.add_lifetime(create, "3653")

    status = action("status", "show what a CA holds, has issued and has revoked, and when it must publish", _status)
    status.add_argument("--check", action="store_true", help="exit with 1 if the CA needs attention, as for cron")

    renew = action("renew", "give a CA a new certificate for the same key", _renew)
    renew.add_argument("--parent", metavar="DIR", help="for a child, the CA that issued its certificate")
    add_resources(renew, "all that it is to hold from now on (default: the same)")
    issuing.add_lifetime(renew, "as long as before, at least 365, and never ending sooner")

    issue = action("issue", "issue a CA or EE certificate for a PKCS#10 or CRMF request", _issue)
    issue.add_argument("request", metavar="REQUEST", help="the request, such as a child's ca.csr")
    add_resources(issue, f"what the certificate lists, {issuing.RESOURCES}", required=True)
    issue.add_argument("-o", "--out", required=True, metavar="CERT", help="the file to write, or -")
    issuing.add_armor(issue)
    issuing.add_force(issue, f"revoke an earlier CA certificate for the same key, and {issuing.REPLACES_OUTPUT}")
    issuing.add_lifetime(issue, "365, or as for `ca renew` when it replaces one")

    install = action("install", "take the certificate that a parent issued for this CA", _install)
    install.add_argument("certificate", metavar="CERT", help="the certificate")
    install.add_argument("--uri", metavar="RSYNC", help="where the parent publishes it (default: as before)")
    issuing.add_force(install, "replace the certificate that the CA has")

    revoke = action("revoke", "revoke by object, certificate or serial", _revoke)
    revoke.add_argument("inputs", nargs="*", metavar="OBJECT", help="a signed object or certificate of this CA's")
    revoke.add_argument("--serial", action="append", metavar="HEX", help="a serial number, as `ca status` shows it")

    summary = "write a new CRL and manifest into a cache"
    publish = issuing.add_command(actions, "publish", summary, _EXAMPLES["publish"], _publish, atomic=False)
    publish.add_argument("inputs", nargs="+", metavar="DIR", help="the folder of each CA that is to publish")
    publish.add_argument("--cache", required=True, metavar="DIR", help="files go below this, by host and path")
    issuing.add_force(publish, "go on after a restore or a wrong clock, or replace another anchor in the cache")
    issuing.add_lifetime(publish, "7")

    sign_anchor = action("sign-anchor", "as a registry root, make the trust anchor object", _sign_anchor)
    sign_anchor.add_argument("anchor", metavar="CERT", help="the certificate of the RPKI anchor")
    sign_anchor.add_argument("-o", "--out", metavar="FILE", help="also write a copy here")
    issuing.add_armor(sign_anchor, "the copy")
    issuing.add_force(sign_anchor, f"revoke the earlier object, and {issuing.REPLACES_OUTPUT}")

    for parser in create, renew, issue, publish, sign_anchor:
        issuing.add_passphrase(parser)
    # These do nothing here, but scripts pass them.
    for parser in create, revoke:
        issuing.add_force(parser, argparse.SUPPRESS)
    for parser in install, revoke:
        issuing.add_passphrase(parser, argparse.SUPPRESS)


def _open(options: argparse.Namespace, folder: str) -> CertificateAuthority:
    from ...signing import CertificateAuthority

    return CertificateAuthority(folder, passphrase=issuing.passphrase(options, folder))


def _create(options: argparse.Namespace) -> None:
    from ...signing import CertificateAuthority
    from ...signing.ca import folder

    ca = CertificateAuthority.create(
        options.folder,
        resources=options.resources,
        uri=options.uri,
        parent=None if options.parent is None else _open(options, options.parent),
        registry_root=options.registry_root,
        name=options.name,
        passphrase=issuing.new_passphrase(options, options.folder, other_key=options.parent is not None),
        **issuing.lifetime(options),
    )
    certificate = ca.path / folder.CERTIFICATE
    if certificate.exists():
        must_publish = [name for name in (options.parent, options.folder) if name is not None]
        issuing.report(options, {"certificate": certificate, "tal": ca.tal}, must_publish=must_publish)
    else:
        print_stderr_wrapped(
            "rpkicms: with no --resources it has only a request; have a parent issue it, then use `rpkicms ca install`"
        )
        issuing.report(options, {"request": ca.path / folder.REQUEST})


def _status(options: argparse.Namespace) -> Status:
    from ...signing import CertificateAuthority
    from ...signing.ca.status import needs_attention

    status = CertificateAuthority(options.folder).status()
    issuing.print_lines(options, [json.dumps(status)] if options.json else list(_status_lines(status)))
    for warning in status["warnings"]:
        issuing.warn(warning["reason"], warning["message"])
    return Status.INVALID if options.check and needs_attention(status) else Status.VALID


def _status_lines(status: CaStatus) -> Iterator[str]:
    yield f"name: {status['name']}"
    yield f"type: {status['type']}"
    yield f"repository: {status['repository_uri']}"
    if status["type"] == "uncertified":
        yield "certificate: none yet; have a parent issue its ca.csr, then use `rpkicms ca install`"
        return
    yield f"certificate: {status['certificate_uri']}"
    yield f"serial: {status['serial']}"
    yield f"resources: {', '.join(status['resources']) or 'none'}"
    yield f"not after: {status['not_after']}"

    publication = status["publication"]
    if publication["cause"]:
        yield f"publication due: now, as {_PUBLICATION_CAUSES[publication['cause']]}"
    else:
        yield f"publication due: {publication['due_at']}"
    if publication["next_update"]:
        yield f"publication lapses: {publication['next_update']}"

    yield f"children: {len(status['children'])}"
    for child in status["children"]:
        yield from _issued_lines(child)

    # Over the years, expired certificates and those of manifests would bury the rest.
    shown = [issued for issued in status["issued"] if issued["standing"] != "expired" and issued["type"] != "manifest"]
    since = f"since {status['recorded_since']}" if status["recorded_since"] else "known (its record has yet to begin)"
    left_out = len(status["issued"]) - len(shown)
    rest = f", of which {left_out} expired or for manifests (--json lists those)" if left_out else ""
    yield f"issued: {len(status['issued'])} {since}{rest}"
    for issued in shown:
        yield from _issued_lines(issued)

    yield f"revoked: {len(status['revoked'])}"
    for revoked in status["revoked"]:
        line = f"  {revoked['serial']} at {revoked['revoked_at']}"
        if not revoked["not_after"]:
            line += "; not in the record"
        elif not revoked["on_next_crl"]:
            line += "; expired, so off the CRL"
        yield line


def _issued_lines(issued: Issued) -> Iterator[str]:
    yield f"  {issued['serial']} {issued['type']} {issued['about']}".rstrip()
    resources = f"; {', '.join(issued['resources'])}" if issued["resources"] else ""
    yield f"    {issued['standing']}; {issued['not_before']} to {issued['not_after']}{resources}"


def _renew(options: argparse.Namespace) -> None:
    from ...signing.ca import folder

    ca = _open(options, options.folder)
    parent = None if options.parent is None else _open(options, options.parent)
    signed = ca.renew(parent=parent, resources=options.resources, **issuing.lifetime(options))
    fields = {"certificate": ca.path / folder.CERTIFICATE, **issuing.fields_of(signed)}
    issuer_folder = options.parent if parent else options.folder
    issuing.report(options, fields, signed.warnings, must_publish=[issuer_folder])
    if ca.tal and not parent:
        print_stderr_wrapped(
            "rpkicms: the TAL stays good; a registry root that vouches for this anchor must run `ca sign-anchor` again"
        )


def _issue(options: argparse.Namespace) -> None:
    from ...verifier import inspect

    issuing.check_writable(options, options.out, options.request)
    ca = _open(options, options.folder)
    signed = ca.issue(options.request, options.resources, replace=options.force, **issuing.lifetime(options))
    if inspect(signed.der)["type"] == "ca-cert":
        issuing.write_and_report(
            options, signed, "CERTIFICATE", uri=ca.uri_of(signed.der), must_publish=[options.folder]
        )
    else:
        issuing.write_and_report(options, signed, "CERTIFICATE")


def _install(options: argparse.Namespace) -> None:
    from ...signing.ca.folder import Folder

    ca = _open(options, options.folder)
    signed = ca.install(options.certificate, uri=options.uri, replace=options.force)
    must_publish = [options.folder] if Folder(ca.path).state().changed else []
    issuing.report(options, {"installed": options.certificate}, signed.warnings, must_publish)
    print_stderr_wrapped("rpkicms: the parent must publish this certificate, if it has not yet")


def _serial(text: str) -> int:
    """Parse a serial number in hex. It may have "serial=" or "0x" in front, and colons or spaces inside."""
    bare = re.sub(r"(?i)^(serial[=: ]*)?(0x)?|[:\s]", "", text.strip())
    if not re.fullmatch("[0-9a-fA-F]{1,42}", bare):
        raise UsageError(f"{text!r} is not a serial number in hex")
    return int(bare, 16)


def _revoke(options: argparse.Namespace) -> None:
    for name in options.inputs:
        if re.fullmatch("[0-9a-fA-F]{8,}", name) and not os.path.exists(name):
            raise UsageError(f"there is no file {name}; a serial number goes after --serial")
    serials = _open(options, options.folder).revoke(*options.inputs, *map(_serial, options.serial or ()))
    issuing.report(
        options, {"revoked": [f"{serial:x}" for serial in serials]}, serials.warnings, must_publish=[options.folder]
    )


def _publish(options: argparse.Namespace) -> None:
    from ...signing.ca.transaction import in_transaction

    cas = [_open(options, folder) for folder in options.inputs]  # All are opened before any publishes.
    for ca in cas:
        with in_transaction():  # Each CA has its own transaction, so that a failure does not undo those before it.
            number = ca.publish(options.cache, replace=options.force, **issuing.lifetime(options))
            issuing.report(options, {"published": ca.path, "number": int(number)}, number.warnings)


def _sign_anchor(options: argparse.Namespace) -> None:
    if options.armor and not options.out:
        raise UsageError("--armor goes with -o")
    issuing.check_writable(options, options.out, options.anchor)
    signed = _open(options, options.folder).sign_anchor(options.anchor, replace=options.force)
    issuing.write_and_report(options, signed, must_publish=[options.folder])
