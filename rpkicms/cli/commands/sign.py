"""The `rpkicms sign` commands. They import the signing package only when they run, because it is slow to load."""

from __future__ import annotations

import argparse
import os
import sys
from typing import TYPE_CHECKING

from ...errors import UsageError
from ..common import add_rsm_oids, refuse_shared_stdin, rsm_oids
from ..parsing import Subparsers
from . import issuing

if TYPE_CHECKING:
    from ...jobs import Data
    from ...signing import EndEntity, Issuer

_EXAMPLES = {
    "rsc": "rpkicms sign rsc loa.txt -o loa.sig --resources AS64496 --ca member",
    "rsm": "rpkicms sign rsm loa.txt -o loa.sme --resources AS64496 --ca member \\\n"
    "  --purpose 1.3.6.1.4.1.32473.1 --audience AS64511",
    "rta": "rpkicms sign rta loa.txt -o loa.rta --resources AS64496 --ca member",
    "cosign": "rpkicms sign cosign first.rta loa.txt -o both.rta --ca ta --ee-key ee.key",
    "prepare": "rpkicms sign prepare --key-out ee.key --request-out ee.csr",
}


def register(commands: Subparsers) -> None:
    group = issuing.add_parser(commands, "sign", "sign a checklist, message or attestation", _EXAMPLES["rsc"])
    kinds = group.add_subparsers(title="commands", metavar="COMMAND", required=True)

    rsc = _signing_parser(kinds, "rsc", "sign a checklist of files", _rsc)
    rsc.add_argument("inputs", nargs="*", metavar="FILE", help="a file to list by name")
    rsc.add_argument("--nameless", action="append", metavar="PATH", help="a file, or -, to list without a name")
    rsc.add_argument("--digest", action="append", metavar="HEX", help="a SHA-256 to list without a name")

    rsm = _signing_parser(kinds, "rsm", "sign a message for one purpose and audience", _rsm)
    rsm.add_argument("file", metavar="FILE", help="the message, or -")
    rsm.add_argument("--purpose", required=True, metavar="OID", help="what it is for, as agreed with its audience")
    rsm.add_argument("--audience", required=True, metavar="WHO", help="an OID, AS64496 or everyone")
    add_rsm_oids(rsm)

    rta = _signing_parser(kinds, "rta", "attest a file, alone or as the first of several signers", _rta)
    rta.add_argument("--cosigner", action="append", metavar="KEY_ID", help="the prepared key of another signer")
    cosign = _signing_parser(kinds, "cosign", "add a signature to an unfinished attestation", _cosign)
    cosign.add_argument("attestation", metavar="RTA", help="the attestation, as the last signer left it")
    for parser in rta, cosign:
        parser.add_argument("file", metavar="FILE", help="the attested file, or -")
        parser.add_argument("--canon", choices=("raw", "text", "xml"), default="raw", help="the form to sign")
        parser.add_argument(
            "--share", action="append", metavar="LIST", help="this signer's part (default: all it holds)"
        )
        parser.add_argument("--embed", action="append", metavar="FILE", help="CA certificates or CRLs to include")
    for parser in rsc, rsm, rta:
        parser.add_argument(
            "--resources", action="append", required=True, metavar="LIST", help=f"sign with these, {issuing.RESOURCES}"
        )

    summary = "make a key ahead of signing, with its key id and a request"
    prepare = issuing.add_command(kinds, "prepare", summary, _EXAMPLES["prepare"], _prepare)
    prepare.add_argument("--key-out", required=True, metavar="FILE", help="where the private key goes")
    prepare.add_argument("--request-out", metavar="FILE", help="where a PKCS#10 request for a CA elsewhere goes")
    prepare.add_argument("--encrypt", action="store_true", help="protect the key with a passphrase")
    issuing.add_armor(prepare, "the request")
    issuing.add_force(prepare, "replace those files if they exist")
    issuing.add_passphrase(prepare)


def _signing_parser(kinds: Subparsers, name: str, summary: str, run: issuing.Run) -> argparse.ArgumentParser:
    """Add a command with the options that all signing commands share."""
    parser = issuing.add_command(kinds, name, summary, _EXAMPLES[name], run)
    parser.add_argument("-o", "--out", required=True, metavar="OUT", help="the file to write, or -")
    issuing.add_armor(parser)
    issuing.add_force(parser, issuing.REPLACES_OUTPUT)
    issuing.add_lifetime(parser, "365")
    issuing.add_passphrase(parser)
    group = parser.add_argument_group("the signer: --ca, or the four --ca-* and --crl-uri options, or --ee-*")
    group.add_argument("--ca", metavar="DIR", help="a folder made by `rpkicms ca create`")
    group.add_argument("--ca-cert", metavar="CERT", help="the certificate of a CA that has no such folder")
    group.add_argument("--ca-key", metavar="KEY", help="that CA's private key")
    group.add_argument("--ca-uri", metavar="RSYNC", help="where the CA's certificate is published")
    group.add_argument("--crl-uri", metavar="RSYNC", help="where the CA's CRL is published")
    group.add_argument("--parent-cert", action="append", metavar="CERT", help="resolves what the CA inherits")
    group.add_argument("--ee-cert", metavar="CERT", help="an EE certificate from a CA elsewhere")
    group.add_argument("--ee-key", metavar="KEY", help="its key; for an RTA, also a prepared key for a CA to certify")
    return parser


def _names_one_signer(options: argparse.Namespace, allow_prepared_key: bool) -> bool:
    """Return whether the options name a signer in exactly one of the three ways, and give all that it needs."""
    ca_parts = [options.ca_cert, options.ca_key, options.ca_uri, options.crl_uri]
    ways = [bool(options.ca), any(ca_parts), bool(options.ee_cert)]
    if ways.count(True) != 1:
        return False
    if options.ee_cert:
        return bool(options.ee_key)
    if options.ee_key and not allow_prepared_key:
        return False
    return bool(options.ca) or all(ca_parts)


def _signer(options: argparse.Namespace, *signed_paths: str, allow_prepared_key: bool = False) -> Issuer | EndEntity:
    """Check the output path and the signer's options, and open the signer.

    With `allow_prepared_key`, --ee-key may go with a CA, which then certifies that key.
    """
    from ...signing import CertificateAuthority, EndEntity, Issuer

    signer_paths = [options.ca_key, options.ca_cert, options.ee_key, options.ee_cert, *(options.parent_cert or ())]
    embedded_paths = getattr(options, "embed", None) or ()
    issuing.check_writable(options, options.out, *signed_paths, *signer_paths, *embedded_paths)
    refuse_shared_stdin(*signed_paths)
    if options.parent_cert and not options.ca_cert:
        raise UsageError("--parent-cert goes with --ca-cert")
    if not _names_one_signer(options, allow_prepared_key):
        raise UsageError(
            "name one signer: --ca DIR; or --ca-cert, --ca-key, --ca-uri and --crl-uri; or --ee-cert and --ee-key"
        )
    if options.ca:
        return CertificateAuthority(options.ca, passphrase=issuing.passphrase(options, options.ca)).issuer()
    if options.ee_cert:
        return EndEntity(options.ee_cert, options.ee_key, passphrase=issuing.passphrase(options, options.ee_key))
    return Issuer(
        options.ca_cert,
        options.ca_key,
        certificate_uri=options.ca_uri,
        crl_uri=options.crl_uri,
        passphrase=issuing.passphrase(options, options.ca_key),
        parents=options.parent_cert or (),
    )


def _data(path: str) -> Data:
    return sys.stdin.buffer if path == "-" else path


def _rsc(options: argparse.Namespace) -> None:
    from ...signing import sign_checklist

    nameless = options.nameless or []
    signer = _signer(options, *options.inputs, *nameless)
    if "-" in options.inputs:  # Standard input has no name, so it is listed without one.
        nameless = [*nameless, "-"]
    signed = sign_checklist(
        signer,
        options.resources,
        files=[path for path in options.inputs if path != "-"],
        nameless=[_data(path) for path in nameless],
        digests=options.digest or (),
        **issuing.lifetime(options),
    )
    issuing.write_and_report(options, signed)


def _rsm(options: argparse.Namespace) -> None:
    from ...signing import sign_message

    signed = sign_message(
        _signer(options, options.file),
        options.resources,
        _data(options.file),
        purpose=options.purpose,
        audience=options.audience,
        rsm_oids=rsm_oids(options),
        **issuing.lifetime(options),
    )
    issuing.write_and_report(options, signed)


def _rta(options: argparse.Namespace) -> None:
    from ...signing import sign_attestation

    signed = sign_attestation(
        _signer(options, options.file, allow_prepared_key=True),
        options.resources,
        _data(options.file),
        canon=options.canon,
        cosigners=options.cosigner or (),
        share=options.share,
        key=None if options.ee_cert else options.ee_key,
        passphrase=issuing.passphrase(options, options.ee_key),
        embed=options.embed or (),
        **issuing.lifetime(options),
    )
    issuing.write_and_report(options, signed)


def _cosign(options: argparse.Namespace) -> None:
    from ...signing import cosign_attestation

    signed = cosign_attestation(
        _signer(options, options.file, allow_prepared_key=True),
        options.attestation,
        _data(options.file),
        canon=options.canon,
        share=options.share,
        key=None if options.ee_cert else options.ee_key,
        passphrase=issuing.passphrase(options, options.ee_key),
        embed=options.embed or (),
        **issuing.lifetime(options),
    )
    issuing.write_and_report(options, signed)


def _prepare(options: argparse.Namespace) -> None:
    from ...signing import prepare_key

    paths = [path for path in (options.key_out, options.request_out) if path is not None]
    if "-" in paths or len(set(map(os.path.realpath, paths))) != len(paths):
        raise UsageError("the key and the request each need a file of their own")
    if options.armor and not options.request_out:
        raise UsageError("--armor goes with --request-out")
    for path in paths:
        issuing.check_writable(options, path)
    prepared = prepare_key(passphrase=issuing.new_passphrase(options, options.key_out))
    issuing.write(options, options.key_out, prepared.key_pem, mode=0o600)
    if options.request_out:
        issuing.write(options, options.request_out, issuing.armored(options, prepared.request, "CERTIFICATE REQUEST"))
    issuing.report(options, {"key": options.key_out, "request": options.request_out, "key_id": prepared.key_id})
