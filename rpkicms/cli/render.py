"""Verdicts and decoded files as text. All that came from a file or a user passes through `printable`."""

from collections.abc import Iterator
from typing import Any

from ..pipeline import Case
from ..rules.catalogue import RULES, Level, Rule
from ..support.text import printable, some
from ..support.times import rfc3339
from ..verdict import Verdict
from .common import Status

Line = tuple[int, str]  # the exit status that the verdict calls for, and its text

_NO_VERDICT = (Rule.JOB_CRASHED.id, Rule.JOB_INTERNAL.id)
_UPDATE = "bring the cache up to date, or use --fetch; --at judges at an earlier time"
_SIGN_AGAIN = "ask the holder to sign again"
_ADVICE = {
    Rule.PATH_ISSUER_MISSING: "the issuer must be in a current --cache, given with --cert, or reachable by --fetch",
    Rule.PATH_ANCHOR: "if you trust that anchor, name its TAL with --tal",
    Rule.PATH_CRL_MISSING: "bring the cache up to date, or give the CRL with --crl",
    Rule.MFT_MISSING: "bring the cache up to date; --no-manifests does without, and is weaker",
    Rule.MFT_STALE: _UPDATE,
    Rule.CRL_STALE: _UPDATE,
    Rule.MFT_CRL: "the cache may be in the middle of an update; try again",
    Rule.MFT_CERT_LISTED: "the cache may be in the middle of an update; try again",
    Rule.PATH_EXPIRED: f"{_SIGN_AGAIN}; --at judges at an earlier time",
    Rule.PATH_NOTYETVALID: "check this machine's clock, or the time given with --at",
    Rule.PATH_REVOKED: _SIGN_AGAIN,
    Rule.TAL_KEY: "get the current TAL from its registry",
    Rule.RSC_FILE_HASH: "ask for the very file that was signed, sent as binary or in an archive",
    Rule.RSC_FILE_NAME: "`rpkicms inspect` shows the names on the checklist",
    Rule.CMS_SIGNATURE: "the object was damaged or altered; ask for it again",
    Rule.CMS_ATTRS_DIGEST: "the object was damaged or altered; ask for it again",
    Rule.INPUT_FORMAT: "if this is a signed file and not a signature, give it with --file",
}


def _status(verdict: Verdict) -> int:
    if verdict.valid:
        return 0
    return int(Status.FAILURE if verdict.reason in _NO_VERDICT else Status.INVALID)


def as_json(case: Case) -> Line:
    verdict = case.verdict
    return _status(verdict), verdict.to_json()


def as_text(case: Case) -> Line:
    verdict = case.verdict
    name = verdict.object or "(data)"
    if verdict.id is not None:
        name += f" (id {verdict.id})"
    word = "VALID" if verdict.valid else "NO VERDICT" if verdict.reason in _NO_VERDICT else "INVALID"
    rows = [f"  {label:<12} {value}" for label, value in _rows(verdict)]
    return _status(verdict), "\n".join(map(printable, [f"{name}: {word}", *rows]))


def _rows(verdict: Verdict) -> Iterator[tuple[str, str]]:
    if verdict.valid:
        yield "Result", verdict.message
    for error in verdict.errors:
        yield "Error", f"{error.message} [{error.reason}, {error.source}]"
    if verdict.resources:
        yield "Resources", some(verdict.resources, 100)
    if verdict.purpose:
        yield "Purpose", verdict.purpose
        yield "Audience", str(verdict.audience)
    for file in verdict.files:
        yield "File", f"{file.file}: {file.message}"
    for signer in verdict.signers:
        yield "Key", f"{signer.key_id}, serial {signer.serial:x}"
        for certificate in signer.path:
            yield "  issued by", f"{certificate.subject} ({certificate.location})"
        yield "  anchor", signer.trust_anchor
    if verdict.valid_until is not None:
        yield "Manifests", "checked" if verdict.manifests_checked else "not checked"
        yield "Valid until", rfc3339(int(verdict.valid_until.timestamp()))
    for warning in verdict.warnings:
        yield "Warning", f"{warning.message} [{warning.reason}, {warning.source}]"
    if verdict.reason and RULES[verdict.reason] in _ADVICE:
        yield "Try", _ADVICE[RULES[verdict.reason]]
    elif verdict.reason and RULES[verdict.reason].level is Level.STRICT:
        yield "Note", "by default, or with --tolerate, this rule only warns where docs/rules.md excuses it"


def inspected(record: dict[str, Any]) -> str:
    name = record["object"] or "(data)"
    rest = {key: value for key, value in record.items() if key not in ("object", "unverified")}
    state = "CANNOT BE DECODED" if "reason" in record else "UNVERIFIED: only what the file says of itself"
    return "\n".join(map(printable, [f"{name}: {state}", *_outline(rest, "  ")]))


def _outline(record: dict[str, Any], indent: str) -> Iterator[str]:
    for key, value in record.items():
        label = f"{indent}{key.replace('_', ' ')}:"
        if value is None or value == [] or value == {}:
            continue
        if isinstance(value, dict):
            yield label
            yield from _outline(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], dict):
            yield label
            for member in value:
                for number, line in enumerate(_outline(member, "")):
                    yield f"{indent}  {' ' if number else '-'} {line}"
        else:
            yield f"{label} {', '.join(map(str, value)) if isinstance(value, list) else value}"
