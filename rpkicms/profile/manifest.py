"""Manifests (RFC 9286)."""

import re
from collections import Counter
from itertools import filterfalse
from typing import NamedTuple

from ..asn1.schema import Schema, bits, ia5, integer, list_of, oid, sequence, time
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..support.text import quoted
from .certificate import NUMBER_LIMIT, UnverifiedCertificate
from .cms import version_zero

_ENTRY = sequence("a manifest entry", ia5("a file name"), bits("a file hash"))
_MANIFEST = Schema(
    sequence(
        "the manifest",
        version_zero(Rule.MFT_VERSION),
        integer("the manifest number").between(
            0, NUMBER_LIMIT - 1, Rule.MFT_NUMBER, "the manifest number is negative or too long"
        ),
        time("thisUpdate, a GeneralizedTime", 24),
        time("nextUpdate, a GeneralizedTime", 24),
        oid("the hash algorithm").skipped.one_of(
            [oids.SHA256], Rule.MFT_HASH, lambda kind: f"the hash algorithm is {oids.dotted(kind)}, not SHA-256"
        ),
        list_of("the file list", _ENTRY, limits.MANIFEST_ENTRIES),
    )
)
FILE_NAME = re.compile(rb"[A-Za-z0-9_-]+\.[A-Za-z]{3}")


class UnverifiedManifest(NamedTuple):
    number: int
    this_update: int
    next_update: int
    files: dict[bytes, bytes]  # name to SHA-256; only well-formed entries
    hashes: frozenset[bytes]
    crl_name: bytes | None


def read_manifest(content: bytes, violations: list[Violation]) -> UnverifiedManifest:
    number, this_update, next_update, entries = _MANIFEST.read(content, violations)
    if this_update >= next_update:
        violations.append(Violation(Rule.MFT_TIMES, "the manifest's thisUpdate is not before its nextUpdate"))

    files = {name: value[1:] for name, value in entries if len(value) == 33 and not value[0]}
    for name in list(filterfalse(FILE_NAME.fullmatch, files)):
        del files[name]
    if len(files) != len(entries):
        violations += _entry_violations(entries)
    crls = [name for name in files if name.endswith(b".crl")]
    if len(crls) != 1:
        violations.append(Violation(Rule.MFT_CRL, f"the manifest lists {len(crls)} CRLs, not one"))
    crl_name = crls[0] if len(crls) == 1 else None
    return UnverifiedManifest(number, this_update, next_update, files, frozenset(files.values()), crl_name)


def _entry_violations(entries: tuple[tuple[bytes, bytes], ...]) -> list[Violation]:
    counts = Counter(name for name, _ in entries)
    breaches = (
        (Rule.MFT_FILENAME, "is not an allowed file name", [n for n in counts if not FILE_NAME.fullmatch(n)]),
        (Rule.MFT_HASH, "has a hash that is not 256 bits", [n for n, h in entries if len(h) != 33 or h[0]]),
        (Rule.MFT_DUPLICATE, "is listed twice", [n for n, count in counts.items() if count > 1]),
    )
    return [Violation(rule, f"{quoted(names[0])} {problem}") for rule, problem, names in breaches if names]


def check_manifest_ee(ee: UnverifiedCertificate, violations: list[Violation]) -> None:
    if any(ee.resources):
        violations.append(Violation(Rule.MFT_EE_INHERIT, "the manifest's EE certificate lists resources, not inherit"))
