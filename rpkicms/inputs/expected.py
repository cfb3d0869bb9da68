"""Reads and checks what a job expects of its object."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ..jobs import Job
from ..resources import IPV4, IPV6, ResourceSet, parse_resources, union
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..settings import RsmScheme
from ..support import oids
from . import signed_files, sources
from .canon import FORMS
from .signed_files import SignedFile
from .sources import Scope, drain


class SignedFolder(NamedTuple):
    """The folder must hold every file that the checklist names, except those whose names are in `given`."""

    path: str
    given: frozenset[str | None]


class Expected(NamedTuple):
    """An object must meet these expectations, beyond being valid. None or an empty list of files expects nothing."""

    files: tuple[SignedFile, ...] = ()
    folders: tuple[SignedFolder, ...] = ()
    purpose: bytes | None = None
    audiences: tuple[bytes, ...] | None = None
    canon: str = "raw"
    resources: ResourceSet | None = None
    type: str | None = None


NOTHING_EXPECTED = Expected()

_parse_purpose = lru_cache(maxsize=256)(oids.parse)
_parse_audience = lru_cache(maxsize=256)(RsmScheme.audience)


def hold_iterators(job: Job) -> None:
    """Replaces each iterator in a job with a list, so that the job expects the same when it is run again."""
    for field in "files", "nameless", "digests", "audience", "resources":
        value = getattr(job, field)
        if isinstance(value, Iterator) and not sources.is_stream(value):
            # If the iterator fails half way, its rest must not pass for the whole, so a used-up one is left behind.
            setattr(job, field, iter(()))
            setattr(job, field, drain(value))


def expected_of(job: Job, rsm: RsmScheme, scope: Scope = sources.HERE, common: Expected = NOTHING_EXPECTED) -> Expected:
    """Merges a job's expectations with the `common` ones. A job can add to those, but never escape them."""
    if job.canon is not None and job.canon not in tuple(FORMS):
        raise ValidationError(Rule.JOB_SYNTAX, "canon must be raw, text or xml")
    if job.type not in (None, "rsc", "rsm", "rta"):
        raise ValidationError(Rule.JOB_SYNTAX, "type must be rsc, rsm or rta")
    try:
        files = signed_files.gather(job.files, job.nameless, job.digests, scope)
        if job.file_as is not None:
            files += signed_files.named(job.file_as, scope)
        if job.file_digests is not None:
            files += signed_files.named_digests(job.file_digests)
        folders = common.folders
        if job.files_in is not None:
            folder = sources.label_of(job.files_in)
            if not folder:
                raise ValueError("files_in must be the path of a directory")
            folders += (SignedFolder(folder, frozenset(file.name for file in (*common.files, *files))),)
        resources = common.resources
        if job.resources is not None:
            resources = union(filter(None, (resources, parse_resources(job.resources))))
        purpose = common.purpose
        if job.purpose is not None:
            purpose = _merge_value("purpose", purpose, _parse_purpose(_check_string(job.purpose)))
        audiences = common.audiences
        if job.audience is not None:
            audiences = _merge_audiences(job.audience, rsm, audiences)
        return Expected(
            files=common.files + tuple(files),
            folders=folders,
            purpose=purpose,
            audiences=audiences,
            canon=job.canon or common.canon,
            resources=resources,
            type=_merge_value("type", common.type, job.type),
        )
    except (ValueError, TypeError) as error:
        raise ValidationError(Rule.JOB_SYNTAX, str(error)) from None


def check_required(expected: Expected, required: frozenset[str]) -> None:
    """Raises ValidationError for a job that leaves out what is required of every job."""
    if "files" in required and not (expected.files or expected.folders):
        raise ValidationError(Rule.JOB_REQUIRED, "no file was given to be checked, and one is required")
    if "resources" in required and not (expected.resources and any(expected.resources)):
        raise ValidationError(Rule.JOB_REQUIRED, "no resources were demanded, and some are required")
    if "addresses" in required and not (expected.resources and (expected.resources[IPV4] or expected.resources[IPV6])):
        raise ValidationError(Rule.JOB_REQUIRED, "no IP address was demanded, and one is required")


def _check_string(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("a purpose or an audience must be a string")
    return value


def _merge_audiences(value: object, rsm: RsmScheme, common: tuple[bytes, ...] | None) -> tuple[bytes, ...]:
    """Returns those of the job's audiences that the command line allows too."""
    own = [_parse_audience(rsm, _check_string(text)) for text in sources.listed(value)]
    if common is None:
        return tuple(own)
    shared = tuple(audience for audience in own if audience in common)
    if own and not shared:
        raise ValueError("the job has none of the audiences on the command line")
    return shared


def _merge_value[T](what: str, common: T | None, own: T | None) -> T | None:
    """Returns whichever of the two values is set. If both are, they must be equal."""
    if common is not None and own not in (None, common):
        raise ValueError(f"the job has another {what} than the command line")
    return common if own is None else own
