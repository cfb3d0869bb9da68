"""Verdicts as records for programs, and the file that keeps them from one run to the next."""

import os
import re

_COMPANION = re.compile(r"(?s)\..*\.rpkicms-(digests|draft|digests-draft)")


def is_companion(path: str) -> bool:
    """Whether it is one of the hidden files that are kept beside a results file."""
    return _COMPANION.fullmatch(os.path.basename(path)) is not None
