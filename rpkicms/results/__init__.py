"""Verdicts as records for programs, the file that keeps them from one run to the next, and the report for people."""

import os
import re
from hashlib import sha256
from pathlib import Path

_COMPANION = re.compile(r"(?s)\..*\.rpkicms-(digests|draft|digests-draft)")
_LONGEST_NAME = 230  # bytes, which leaves room for what a hidden file adds


def companion(path: Path, kind: str) -> Path:
    """Gives the hidden file of this kind that is kept beside a results file."""
    name = os.fsencode(path.name)
    stem = path.name if len(name) <= _LONGEST_NAME else sha256(name).hexdigest()
    return path.with_name(f".{stem}.rpkicms-{kind}")


def is_companion(path: str) -> bool:
    """Whether it is one of the hidden files that are kept beside a results file."""
    return _COMPANION.fullmatch(os.path.basename(path)) is not None
