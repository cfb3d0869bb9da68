"""Collects the cases, and writes them out with their catalogue."""

import json
from pathlib import Path

from rpkicms.rules.catalogue import RULES, Level

from . import lab
from .tree import Tree

_LETTERS = {Level.ERROR: "E", Level.LAB: "E", Level.STRICT: "T", Level.WARNING: "W"}
_EXTENSIONS = {"rsm": ".sme", "rta": ".rta", "mft": ".mft", "request": ".der", "roa": ".roa", "aspa": ".asa"}


class Suite:
    """One shared hierarchy, ta > member, to which each case may add CAs of its own."""

    def __init__(self):
        self.anchor = lab.Ca("ta", lab.EVERYTHING)
        self.member = self.anchor.child("member")
        self.anchors = [self.anchor]
        self.files = {"ta.tal": self.anchor.tal(), "ta.cer": self.anchor.der, "files/loa.txt": lab.LETTER}
        self.cases = []

    def ca(self, name, resources=lab.HELD, **options):
        return self.anchor.child(name, resources, **options)

    def other_anchor(self, anchor):
        self.anchors.append(anchor)
        return anchor

    def file(self, name, data):
        """Stores a supporting file, and gives its path."""
        assert self.files.setdefault(name, data) == data, name
        return name

    def case(self, name, rule, description, der, *, command="verify", trust=None, fatal=False, strict=None, **job):
        """`rule` is the one that the object breaks, or None. Its level decides what is expected."""
        level = "E" if fatal else _LETTERS[RULES[rule].level] if rule else None
        group = name.partition("/")[0]
        path = self.file(name + self._extension(group, der, command), der)
        if command == "verify" and not job.keys() & {"files", "nameless", "digests"}:
            job["files"] = ["files/loa.txt"]
        if command == "verify" and group == "rsm":
            job = {"purpose": lab.PURPOSE, "audience": [lab.AUDIENCE], **job}
        self.cases.append(
            {
                "id": name,
                "description": description,
                "command": command,
                "job": {"object": path, **{key: value for key, value in job.items() if value is not None}},
                "trust": {"tals": ["ta.tal"], "caches": ["cache"], **(trust or {})},
                "reason": rule if level == "E" else None,
                "strict_reason": strict or (rule if level in ("E", "T") else None),
                "warning": rule if level in ("T", "W") else None,
            }
        )

    @staticmethod
    def _extension(group, der, command):
        if command == "verify" or group in _EXTENSIONS:
            return _EXTENSIONS.get(group, ".sig")
        return ".der" if Tree(der)[0].tag == 6 else ".crl" if group == "crl" else ".cer"

    def write(self, folder):
        for name, data in self.files.items():
            lab.write(Path(folder, name), data)
        for anchor in self.anchors:
            anchor.write(Path(folder, "cache"))
        lines = ",\n".join(json.dumps(case) for case in self.cases)
        Path(folder, "catalogue.json").write_text(f'{{"version": 1, "time": "{lab.AT}", "cases": [\n{lines}\n]}}\n')
