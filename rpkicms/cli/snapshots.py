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
    trust = configuration.trust()
    cases = (judge_one(task, trust, configuration.now(), path) for path in islice(paths, _SAMPLE))
    return next(filter(None, (snapshot_of(case, folders, trust.params.caches) for case in cases)), None)


def snapshot_of(case: Case, folders: tuple[str, ...], caches: tuple[str, ...]) -> str | None:
    """A folder above the file that has what the `caches` lack. The `folders` that the user named are tried first."""
    if case.label is None or not os.path.isfile(case.label):
        return None
    path = os.path.abspath(case.label)
    above = list(_above(path))
    tops = [*(folder for folder in folders if folder in above), *above]
    for segments in _published(case, path, above):
        holder = next((top for top in (*caches, *tops) if _holds(top, segments)), None)
        if holder and holder not in caches:
            return holder
    return None


def _holds(top: str, segments: list[str]) -> bool:
    return any(os.path.isfile(str(place)) for place in _cache(top).places(segments))


def _above(path: str) -> Iterator[str]:
    while (path := os.path.dirname(path)) != os.path.dirname(path):
        yield path


def _published(case: Case, path: str, above: list[str]) -> Iterator[list[str]]:
    """The host and path of files that its snapshot should hold: its issuer, its issuer's CRL, or else itself."""
    for certificate in case.subject.certificates:
        for uri in *certificate.extensions.issuer_uris[:1], *certificate.extensions.crl_uris[:1]:
            with suppress(ValueError):
                yield uris.segments(uri)
    if not case.subject.certificates:
        hosts = (folder for folder in above if _HOST.fullmatch(os.path.basename(folder)))
        yield from (os.path.relpath(path, os.path.dirname(host)).split("/") for host in hosts)
