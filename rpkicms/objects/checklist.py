"""RPKI Signed Checklists (RFC 9323)."""

import re
from collections import defaultdict
from typing import Any

from ..asn1.reader import Schema, algorithm, fields, ia5, list_of, octets, sequence
from ..inputs.rsm import RsmScheme
from ..inputs.signed_files import SignedFile
from ..jobs import Demands
from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..profile.roles import Role
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support.text import quoted, some
from ..verdict import Verdict
from . import block
from .base import Content, outcome

Entry = tuple[bytes | None, bytes]  # name, hash

_ENTRY = sequence("a checklist entry", ia5("a file name").optional, octets("a file hash"))
_CHECKLIST = Schema(
    sequence(
        "the checklist",
        cms.VERSION,
        block.BLOCK,
        algorithm("the digest algorithm"),
        list_of("the list of files", _ENTRY, limits.CHECKLIST_ENTRIES),
    )
)
_PORTABLE = re.compile(rb"[A-Za-z0-9._-]*")
_NO_FILE = Fault(Rule.RSC_ENTRY_UNUSED, "no file was given, so none of the entries was matched")
_ROLE = Role.UNPUBLISHED_EE


def name_fault(name: bytes) -> Fault | None:
    if not _PORTABLE.fullmatch(name):
        return Fault(Rule.RSC_FILENAME_CHARS, f"the name {quoted(name)} has a character outside A-Z a-z 0-9 . _ -")
    if name in (b"", b".", b"..") or len(name) > 255:
        return Fault(Rule.RSC_FILENAME_ODD, f"the name {quoted(name, 40)} cannot be that of a file")
    return None


class Checklist(Content):
    __slots__ = ("entries",)

    type = "rsc"

    def __init__(self, content: bytes, rsm: RsmScheme, found: list[Fault]) -> None:
        try:
            version, as_part, ip_part, digest_algorithm, entries = _CHECKLIST.read(content, found)
            cms.check_version(version, Rule.RSC_VERSION, found)
            self.resources = block.read_block(as_part, ip_part, found)
        except Refusal:
            _refuse_legacy_layout(content)
            raise
        block.check_digest_algorithm(digest_algorithm, Rule.RSC_DIGESTALG, found)
        self.entries: tuple[Entry, ...] = entries
        _check_entries(entries, found)

    def read_signers(self, signed: cms.UnverifiedObject, found: list[Fault]) -> list[UnverifiedCertificate]:
        ee = cms.read_signer(signed, _ROLE, found)
        block.check_ee(ee, self.resources, found)
        return [ee]

    def match(self, demands: Demands, verdict: Verdict, found: list[Fault]) -> None:
        if not demands.payloads:
            verdict.message = "valid checklist; no file was checked against it"
            found.append(_NO_FILE)
            return
        if unused := self._match_files(demands.payloads, verdict, found):
            found.append(Fault(Rule.RSC_ENTRY_UNUSED, f"no file was matched to {some(map(_spell, unused))}"))
        count = len(demands.payloads)
        verdict.message = f"valid checklist; {'the file matches' if count == 1 else f'all {count} files match'}"

    def _match_files(self, payloads: tuple[SignedFile, ...], verdict: Verdict, found: list[Fault]) -> tuple[Entry, ...]:
        """RFC 9323 §6. Names and nameless hashes are unique by now. Gives the entries left unused."""
        unused = dict.fromkeys(self.entries)
        listed = frozenset(unused)
        index = None
        outcomes = []
        for payload in payloads:
            digest = fault = None
            try:
                digest = payload.digest()
                entry = _encoded(payload.name), digest
                if entry in listed:
                    unused.pop(entry, None)
                else:
                    index = index or _Index(self.entries, payloads)
                    fault = index.explain(payload, digest, found)
            except Refusal as refusal:
                fault = refusal.fault
            outcomes.append(outcome(payload, digest, fault, found))
        verdict.files = tuple(outcomes)
        return tuple(unused)

    def describe(self) -> dict[str, Any]:
        return {
            "checklist": [
                {"name": None if name is None else name.decode("latin-1"), "digest": digest.hex()}
                for name, digest in self.entries
            ]
        }


def _encoded(name: str | None) -> bytes | None:
    return None if name is None else name.encode("utf-8", "surrogatepass")


def _spell(entry: Entry) -> str:
    return f"the nameless entry {entry[1].hex()[:16]}" if entry[0] is None else quoted(entry[0])


class _Index:
    """Words the reason why a file does not match."""

    def __init__(self, entries: tuple[Entry, ...], payloads: tuple[SignedFile, ...]) -> None:
        self._hashes = dict(entries)
        self._names: dict[bytes, list[bytes | None]] = defaultdict(list)
        given = {_encoded(payload.name) for payload in payloads}
        self._spare: dict[bytes, bytes] = {}  # for each hash, a name that no file has
        for name, digest in entries:
            self._names[digest].append(name)
            if name is not None and name not in given:
                self._spare[digest] = name

    def explain(self, payload: SignedFile, digest: bytes, found: list[Fault]) -> Fault:
        if digest not in self._names:
            known = payload.name is not None and _encoded(payload.name) in self._hashes
            problem = "differs from the file that was signed" if known else "is not on the checklist"
            return Fault(Rule.RSC_FILE_HASH, problem + payload.explain_mismatch(self._names))
        if spare := self._spare.get(digest):
            message = f"{payload.label} has the hash of {quoted(spare)}; it may have been renamed"
            found.append(Fault(Rule.RSC_FILE_RENAMED, message))
        names = some(quoted(name) for name in self._names[digest] if name is not None)
        if payload.name is None:
            return Fault(Rule.RSC_FILE_NAMELESS, f"is on the checklist only as {names}; give a path to it with --file")
        if not names:
            return Fault(Rule.RSC_FILE_NAME, "is on the checklist only without a name; give it with --nameless")
        return Fault(Rule.RSC_FILE_NAME, f"is on the checklist as {names}, not under this name")


def _check_entries(entries: tuple[Entry, ...], found: list[Fault]) -> None:
    if not entries:
        found.append(Fault(Rule.RSC_CHECKLIST_EMPTY, "the checklist has no entries"))
    first: dict[Rule, Fault] = {}  # one fault for each rule
    seen: set[bytes | Entry] = set()
    for entry in entries:
        name, digest = entry
        fault = None if name is None else name_fault(name)
        if fault:
            first.setdefault(fault.rule, fault)
        if len(digest) != 32:
            first.setdefault(
                Rule.RSC_HASH_LENGTH, Fault(Rule.RSC_HASH_LENGTH, f"a hash has {len(digest)} octets, not 32")
            )
        key = entry if name is None else name
        if key in seen:
            rule = Rule.RSC_HASH_DUPLICATE if name is None else Rule.RSC_FILENAME_DUPLICATE
            first.setdefault(rule, Fault(rule, f"{_spell(entry)} is listed twice"))
        seen.add(key)
    if first:
        found += first.values()


def _refuse_legacy_layout(content: bytes) -> None:
    """The early drafts had AS entries with no wrapper, and one bare prefix in each address family."""
    resources = next((field for field in fields(content) if field[0] == 0x30), b"")
    for part in fields(resources):
        for member in (member for listed in fields(part) for member in fields(listed)):
            bare_prefix = part[0] == 0xA1 and [field[0] for field in fields(member)] == [0x04, 0x03]
            if bare_prefix or (part[0] == 0xA0 and member[0] in (0x02, 0x30)):
                raise Refusal(
                    Rule.RSC_RESOURCES_LEGACY,
                    "the checklist has the pre-RFC layout of the drafts before May 2022; have it signed again",
                )
