"""RPKI Signed Checklists (RFC 9323)."""

import re
from collections import defaultdict
from collections.abc import Container, Sequence

from ..asn1.schema import Schema, fields, ia5, list_of, octets, sequence
from ..inputs.expected import Expected
from ..inputs.signed_files import SignedFile, in_folder
from ..inputs.sources import Scope
from ..profile import cms
from ..resources import ResourceSet, format_resources
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.options import option
from ..support.text import join_first, quoted
from ..verdict import FileOutcome
from . import block
from .base import Certificates, CertificationPath, Claims, Context, Description
from .block import outcome
from .signed import Proof

ChecklistEntry = tuple[bytes | None, bytes]  # name, hash

_HASH = octets("a file hash").of_size(32, Rule.RSC_HASH_LENGTH, lambda hash: f"a hash has {len(hash)} octets, not 32")
_ENTRY = sequence("a checklist entry", ia5("a file name").optional, _HASH)
_CHECKLIST = Schema(
    sequence(
        "the checklist",
        cms.version_zero(Rule.RSC_VERSION),
        block.BLOCK,
        block.digest_algorithm(Rule.RSC_DIGESTALG),
        list_of("the list of files", _ENTRY, limits.CHECKLIST_ENTRIES).not_empty(
            Rule.RSC_CHECKLIST_EMPTY, "the checklist has no entries"
        ),
    )
)
# A field's first octet is its tag.
_INTEGER, _BIT_STRING, _OCTET_STRING, _SEQUENCE = 0x02, 0x03, 0x04, 0x30
_AS_ID, _IP_ADDR_BLOCKS = 0xA0, 0xA1
_ENTRY_BYTES = 450  # in memory, with both indexes
_PORTABLE = re.compile(rb"[A-Za-z0-9._-]*")
_NO_FILE = Violation(Rule.RSC_ENTRY_UNUSED, "no file was given, so none of the entries was matched")


def name_violation(name: bytes) -> Violation | None:
    if not _PORTABLE.fullmatch(name):
        return Violation(Rule.RSC_FILENAME_CHARS, f"the name {quoted(name)} has a character outside A-Z a-z 0-9 . _ -")
    if name in (b"", b".", b"..") or len(name) > 255:
        return Violation(Rule.RSC_FILENAME_ODD, f"the name {quoted(name, 40)} cannot be that of a file")
    return None


def read_checklist(content: bytes, violations: list[Violation]) -> tuple[ResourceSet, tuple[ChecklistEntry, ...]]:
    try:
        as_part, ip_part, entries = _CHECKLIST.read(content, violations)
        resources = block.read_block(as_part, ip_part, violations)
    except ValidationError:
        _refuse_legacy_layout(content)
        raise
    _check_entries(entries, violations)
    return resources, entries


class Checklist(Proof):
    type = "rsc"
    content_type = oids.RSC

    def __init__(self, signed: cms.UnverifiedSignedData, context: Context, violations: list[Violation]) -> None:
        super().__init__(signed, context, violations)
        self.resources, self.entries = read_checklist(signed.content, violations)
        self._listed: frozenset[ChecklistEntry] | None = None  # Each index is made when it is first needed.
        self._mismatches: _Mismatches | None = None

    @property
    def size(self) -> int:
        return super().size + _ENTRY_BYTES * len(self.entries)

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        ee = self.signed.read_signer(block.ROLE, violations)
        block.check_ee(ee, self.resources, violations)
        return Certificates([ee])

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        return Claims(self.resources)

    def match(self, expected: Expected, context: Context, violations: list[Violation]) -> tuple[FileOutcome, ...]:
        """Follows RFC 9323 §6. Earlier stages have shown that names and nameless hashes are unique."""
        files = expected.files
        if not files:
            violations.append(_NO_FILE)
            return ()
        listed = self._listed = self._listed or frozenset(self.entries)
        given = {_encoded(file.name) for file in files}
        matched: set[ChecklistEntry] = set()
        outcomes = []
        for file in files:
            digest = violation = other = None
            try:
                digest = file.digest()
                entry = _encoded(file.name), digest
                if entry not in listed:
                    entry = _encoded(file.descriptor_name or file.name), digest
                if entry not in listed:
                    mismatches = self._index()
                    other = mismatches.other_entry(entry, matched, expected) if context.task.any_name else None
                    violation = None if other else mismatches.explain(file, digest, given, violations)
                matched.add(other or entry)
            except ValidationError as error:
                violation = error.violation
            outcomes.append(_matched_as(file, other) if other else outcome(file, digest, violation, violations))
        if unused := join_first(_format(entry) for entry in self.entries if entry not in matched):
            violations.append(Violation(Rule.RSC_ENTRY_UNUSED, f"no file was matched to {unused}"))
        return tuple(outcomes)

    def has_name(self, name: str | None) -> bool:
        return name is not None and _encoded(name) in self._index().hashes

    def _index(self) -> _Mismatches:
        self._mismatches = self._mismatches or _Mismatches(self.entries)
        return self._mismatches

    def with_folder_files(self, expected: Expected, scope: Scope) -> Expected:
        """Adds each name on the checklist in each folder, unless the caller has given a file of that name."""
        names = [name.decode() for name, _ in self.entries if name is not None]
        if not names and not expected.files:
            message = f"the checklist names no file to seek in a folder; give it with {option('--nameless')}"
            raise ValidationError(Rule.RSC_FILE_NAME, message)
        sought = [
            (folder, name) for folder, named_already in expected.folders for name in names if name not in named_already
        ]
        return expected._replace(files=(*expected.files, *(in_folder(folder, name, scope) for folder, name in sought)))

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        if not files:
            return f"{'checklist' if context.is_verifying else 'RSC'}; no file was checked against it"
        return f"checklist; {'the file matches' if len(files) == 1 else f'all {len(files)} files match'}"

    def describe(self, description: Description) -> None:
        listed = [
            {"name": None if name is None else name.decode("latin-1"), "digest": digest.hex()}
            for name, digest in self.entries
        ]
        description.update(resources=list(format_resources(self.resources)), checklist=listed)
        super().describe(description)


def _encoded(name: str | None) -> bytes | None:
    return None if name is None else name.encode("utf-8", "surrogatepass")


def _format(entry: ChecklistEntry) -> str:
    return f"the nameless entry {entry[1].hex()[:16]}" if entry[0] is None else quoted(entry[0])


def _matched_as(file: SignedFile, entry: ChecklistEntry) -> FileOutcome:
    name, digest = entry
    signed = "without a name" if name is None else f"as {quoted(name, 255)}"
    signed_name = None if name is None else name.decode()
    return FileOutcome(file.label, signed_name, True, None, f"matches, and was signed {signed}", digest.hex())


class _Mismatches:
    """For the files that have no entry with both their name and their hash."""

    def __init__(self, entries: tuple[ChecklistEntry, ...]) -> None:
        self.hashes = dict(entries)
        self._names: dict[bytes, list[bytes | None]] = defaultdict(list)
        for name, digest in entries:
            self._names[digest].append(name)

    def other_entry(
        self, entry: ChecklistEntry, matched: Container[ChecklistEntry], expected: Expected
    ) -> ChecklistEntry | None:
        """One with the same hash, if possible one that no file has matched.

        With a folder, each name on the checklist must be matched, so a file that has such a name can match no other.
        """
        name, digest = entry
        if expected.folders and name is not None and name in self.hashes:
            return None
        names = self._names.get(digest)
        if not names:
            return None
        return next((other for other in names if (other, digest) not in matched), names[0]), digest

    def explain(
        self, file: SignedFile, digest: bytes, given: Container[bytes | None], violations: list[Violation]
    ) -> Violation:
        """`given` are the names of the job's files."""
        if digest not in self._names:
            known = file.name is not None and _encoded(file.name) in self.hashes
            problem = "differs from the file that was signed" if known else "is not on the checklist"
            return Violation(Rule.RSC_FILE_HASH, problem + file.explain_mismatch(self._names))
        if spare := next((name for name in reversed(self._names[digest]) if name and name not in given), None):
            message = f"{file.label} has the hash of {quoted(spare)}; it may have been renamed"
            if file.path is not None:
                message += f". To match it under that name, use {option('--file-as', spare.decode(), file.path)}"
            violations.append(Violation(Rule.RSC_FILE_RENAMED, message))
        names = join_first(quoted(name) for name in self._names[digest] if name is not None)
        or_any = f"if its name does not matter, add {option('--any-name')}"
        if file.name is None:
            advice = f"give it under that name with {option('--file')}, or {or_any}"
            return Violation(Rule.RSC_FILE_NAMELESS, f"is on the checklist only as {names}; {advice}")
        if not names:
            advice = f"give it with {option('--nameless')}, or {or_any}"
            return Violation(Rule.RSC_FILE_NAME, f"is on the checklist only without a name; {advice}")
        return Violation(Rule.RSC_FILE_NAME, f"is on the checklist as {names}, not under this name; {or_any}")


def _check_entries(entries: tuple[ChecklistEntry, ...], violations: list[Violation]) -> None:
    first: dict[Rule, Violation] = {}  # each rule is reported once
    seen: set[bytes | ChecklistEntry] = set()
    for entry in entries:
        name = entry[0]
        violation = None if name is None else name_violation(name)
        if violation:
            first.setdefault(violation.rule, violation)
        key = entry if name is None else name
        if key in seen:
            rule = Rule.RSC_HASH_DUPLICATE if name is None else Rule.RSC_FILENAME_DUPLICATE
            first.setdefault(rule, Violation(rule, f"{_format(entry)} is listed twice"))
        seen.add(key)
    if first:
        violations += first.values()


def _refuse_legacy_layout(content: bytes) -> None:
    """The early drafts had AS entries with no wrapper, and one bare prefix in each address family."""
    resources = next((field for field in fields(content) if field[0] == _SEQUENCE), b"")
    for part in fields(resources):
        for member in (member for listed in fields(part) for member in fields(listed)):
            member_tags = [field[0] for field in fields(member)]
            has_bare_prefix = part[0] == _IP_ADDR_BLOCKS and member_tags == [_OCTET_STRING, _BIT_STRING]
            has_bare_as_entry = part[0] == _AS_ID and member[0] in (_INTEGER, _SEQUENCE)
            if has_bare_prefix or has_bare_as_entry:
                raise ValidationError(
                    Rule.RSC_RESOURCES_LEGACY,
                    "the checklist has the pre-RFC layout of the drafts before May 2022; have it signed again",
                )
