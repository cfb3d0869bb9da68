"""Finds the top of the snapshot that a file lies in, to be offered as a --cache."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import islice

from ..inputs import sources
from ..pipeline import Case, Command, Task, judge_one
from ..pipeline.configuration import Configuration
from ..profile import uris
from ..repository.cache import Cache
from ..support.text import shell_word

_HOST = re.compile(r"([\w-]+\.)+[a-z]{2,}")
_SAMPLE = 20  # files
_cache = lru_cache(maxsize=32)(Cache)


def named_folders(names: list[str]) -> tuple[str, ...]:
    return tuple(os.path.abspath(name) for name in names if os.path.isdir(name))


def offer(top: str) -> str:
    near = os.path.relpath(top)
    return f"this is part of a snapshot, so add `--cache {shell_word(top if near.startswith(('..', '-')) else near)}`"


def sampled_snapshot(names: list[str], configuration: Configuration) -> str | None:
    """From the first few inputs, for a run that did not look at each."""
    task, folders = Task(Command.CHECK, configuration.rsm, with_path=False), named_folders(names)
    paths = (path for name in names if name != "-" for path in sources.walk(name) if not sources.is_fleeting(path))
    cases = (judge_one(task, configuration.trust(), configuration.now(), path) for path in islice(paths, _SAMPLE))
    return next(filter(None, (snapshot_of(case, folders) for case in cases)), None)


def snapshot_of(case: Case, folders: tuple[str, ...]) -> str | None:
    """An absolute path. `folders` are those that the user named, which are the likeliest."""
    if case.label is None or not os.path.isfile(case.label):
        return None
    path = os.path.abspath(case.label)
    above = list(_above(path))
    tops = [*(folder for folder in folders if folder in above), *above]
    for segments in _published(case, path, above):
        for top in tops:
            if any(os.path.isfile("/".join(parts)) for parts in _cache(top).places(segments)):
                return top
    return None


def _above(path: str) -> Iterator[str]:
    while (path := os.path.dirname(path)) != os.path.dirname(path):
        yield path


def _published(case: Case, path: str, above: list[str]) -> Iterator[list[str]]:
    """The host and path of files that its snapshot should hold: its issuer, its issuer's CRL, or else itself."""
    for certificate in case.subject.certificates:
        _, issuers, crls = certificate.extensions.way_up
        for uri in *issuers[:1], *crls[:1]:
            with suppress(ValueError):
                yield uris.segments(uri)
    if not case.subject.certificates:
        hosts = (folder for folder in above if _HOST.fullmatch(os.path.basename(folder)))
        yield from (os.path.relpath(path, os.path.dirname(host)).split("/") for host in hosts)
