"""`rpkicms ca`. The signing package is imported only when a command runs: it is slow to load."""

from __future__ import annotations

import argparse
import os
import re
from typing import TYPE_CHECKING, Any

from . import issuing
from .common import UsageError, say

if TYPE_CHECKING:
    from ..signing import CertificateAuthority


def register(commands: Any) -> None:
    actions = commands.add_parser("ca", help="run a small offline CA").add_subparsers(
        title="commands", metavar="COMMAND", required=True
    )

    def action(name: str, help: str, run: Any, days: str | None = None, folders: str | None = None) -> Any:
        parser = actions.add_parser(name, help=help)
        parser.set_defaults(run=run)
        parser.add_argument("inputs" if folders else "folder", nargs=folders, metavar="DIR", help="the CA's folder")
        issuing.add_common(parser, days)
        return parser

    create = action("create", "make an anchor and its TAL, a child CA, or a CA to be certified", _create, "3653")
    create.add_argument("--resources", action="append", metavar="LIST", help="without these, only a request is made")
    create.add_argument("--uri", metavar="RSYNC", help="it publishes in URI/NAME/ (default: the parent's repository)")
    create.add_argument("--parent", metavar="DIR", help="the CA that issues its certificate")
    create.add_argument("--registry-root", action="store_true", help="make the upper tier of a two-tier anchor")
    create.add_argument("--name", help="its name in URIs and of its TAL (default: the folder's)")
    create.add_argument("--encrypt", action="store_true", help="protect its key with a passphrase")

    issue = action("issue", "issue a CA or EE certificate for a PKCS#10 or CRMF request", _issue, "365")
    issue.add_argument("request", metavar="REQUEST")
    issue.add_argument("--resources", action="append", required=True, metavar="LIST")
    issue.add_argument("-o", "--out", required=True, metavar="CERT", help="the file to write, or -")

    install = action("install", "take the certificate that a parent issued for this CA", _install)
    install.add_argument("certificate", metavar="CERT")
    install.add_argument("--uri", metavar="RSYNC", help="where the parent publishes it (default: as before)")

    revoke = action("revoke", "revoke by object, certificate or serial", _revoke)
    revoke.add_argument("inputs", nargs="*", metavar="OBJECT")
    revoke.add_argument("--serial", action="append", metavar="HEX")

    publish = action("publish", "write a new CRL and manifest into a cache", _publish, "7", "+")
    publish.add_argument("--cache", required=True, metavar="DIR")

    enclose = action("sign-anchor", "as a registry root, make the trust anchor object", _sign_anchor)
    enclose.add_argument("anchor", metavar="CERT", help="the certificate of the RPKI anchor")
    enclose.add_argument("-o", "--out", metavar="FILE", help="also write a copy here")


def _open(options: argparse.Namespace, folder: str) -> CertificateAuthority:
    from ..signing import CertificateAuthority

    return CertificateAuthority(folder, passphrase=issuing.passphrase(options, folder))


def _create(options: argparse.Namespace) -> int:
    from ..signing import CertificateAuthority, folder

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
        return issuing.report(options, certificate=certificate, tal=ca.tal)
    say("rpkicms: with no --resources it has only a request; have a parent issue it, then use `rpkicms ca install`")
    return issuing.report(options, request=ca.path / folder.REQUEST)


def _issue(options: argparse.Namespace) -> int:
    from ..inspection import inspect

    issuing.demand_writable(options, options.out, options.request)
    ca = _open(options, options.folder)
    signed = ca.issue(options.request, options.resources, replace=options.force, **issuing.lifetime(options))
    return issuing.deliver(
        options, signed, uri=ca.uri_of(signed.der) if inspect(signed.der)["type"] == "ca-cert" else None
    )


def _install(options: argparse.Namespace) -> int:
    _open(options, options.folder).install(options.certificate, uri=options.uri, replace=options.force)
    return issuing.report(options, installed=options.certificate)


def _serial(text: str) -> int:
    bare = re.sub(r"(?i)^(serial[=: ]*)?(0x)?|[:\s]", "", text.strip())
    if not re.fullmatch("[0-9a-fA-F]{1,42}", bare):
        raise UsageError(f"{text!r} is not a serial number in hex")
    return int(bare, 16)


def _revoke(options: argparse.Namespace) -> int:
    for name in options.inputs:
        if re.fullmatch("[0-9a-fA-F]{8,}", name) and not os.path.exists(name):
            raise UsageError(f"there is no file {name}; a serial number goes after --serial")
    serials = _open(options, options.folder).revoke(*options.inputs, *map(_serial, options.serial or ()))
    say("rpkicms: verifiers learn of this after the next `rpkicms ca publish`")
    return issuing.report(options, revoked=[f"{serial:x}" for serial in serials])


def _publish(options: argparse.Namespace) -> int:
    for ca in [_open(options, folder) for folder in options.inputs]:
        number = ca.publish(options.cache, replace=options.force, **issuing.lifetime(options))
        issuing.report(options, published=ca.path, number=number)
    return 0


def _sign_anchor(options: argparse.Namespace) -> int:
    issuing.demand_writable(options, options.out, options.anchor)
    return issuing.deliver(options, _open(options, options.folder).sign_anchor(options.anchor, replace=options.force))
