"""What a caller asks about one object."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeVar

from .inputs import armor, signed_files, sources
from .inputs.canon import FORMS, Canon
from .inputs.rsm import RsmScheme
from .inputs.signed_files import SignedFile
from .inputs.sources import Data, Path, Source
from .resources import ResourcesLike, Sets, sets_of, union
from .rules import limits
from .rules.catalogue import Rule
from .rules.faults import Refusal
from .support import oids
from .support.text import quoted

T = TypeVar("T")

ObjectType = Literal["rsc", "rsm", "rta"]
Files = Path | Iterable[Path] | Mapping[str, Data]
Nameless = Data | Iterable[Data]
Digests = str | bytes | Iterable[str | bytes]
Audiences = str | Iterable[str]


@dataclass(slots=True)
class Job:
    """One object for `Verifier.verify_many`. The fields are the arguments of `Verifier.verify`.

    `id` is any value of the caller's, and comes back in the verdict.
    """

    object: Source
    _: KW_ONLY
    files: Files = ()
    nameless: Nameless = ()
    digests: Digests = ()
    purpose: str | None = None
    audience: Audiences | None = None
    canon: Canon | None = None
    resources: ResourcesLike | None = None
    type: ObjectType | None = None
    id: Any = None


class Demands(NamedTuple):
    """A job's expectations, read and checked."""

    payloads: tuple[SignedFile, ...] = ()
    purpose: bytes | None = None
    audiences: tuple[bytes, ...] | None = None
    canon: str = "raw"
    resources: Sets | None = None
    type: str | None = None


NO_DEMANDS = Demands()

_purpose = lru_cache(maxsize=256)(oids.parse)
_audience = lru_cache(maxsize=256)(RsmScheme.audience)


def demands_of(job: Job, rsm: RsmScheme, base: str | None = None, common: Demands = NO_DEMANDS) -> Demands:
    """A job can add to the common demands, but never escape them."""
    if job.canon is not None and job.canon not in tuple(FORMS):
        raise Refusal(Rule.JOB_SYNTAX, "canon must be raw, text or xml")
    if job.type not in (None, "rsc", "rsm", "rta"):
        raise Refusal(Rule.JOB_SYNTAX, "type must be rsc, rsm or rta")
    listed = sources.listed(job.audience)
    if not all(isinstance(text, str) for text in listed) or not isinstance(job.purpose, str | None):
        raise Refusal(Rule.JOB_SYNTAX, "a purpose or an audience must be a string")
    try:
        resources = common.resources
        if job.resources is not None:
            resources = union(filter(None, (resources, sets_of(job.resources))))
        audiences = common.audiences
        if job.audience is not None:
            stated = [_audience(rsm, text) for text in listed]
            audiences = tuple(stated if audiences is None else [one for one in stated if one in audiences])
            if stated and not audiences:
                raise ValueError("the job has none of the audiences on the command line")
        return Demands(
            common.payloads + tuple(signed_files.gather(job.files, job.nameless, job.digests, base)),
            _agreed("purpose", common.purpose, None if job.purpose is None else _purpose(job.purpose)),
            audiences,
            job.canon or common.canon,
            resources,
            _agreed("type", common.type, job.type),
        )
    except (ValueError, TypeError) as error:
        raise Refusal(Rule.JOB_SYNTAX, str(error)) from None


def _agreed(what: str, common: T | None, own: T | None) -> T | None:
    if common is not None and own not in (None, common):
        raise ValueError(f"the job has another {what} than the command line")
    return common if own is None else own


class Prepared(NamedTuple):
    """A job that can be pickled: its streams and iterators are read, and its id stays with the caller."""

    object: Any
    demands: Demands

    @property
    def size(self) -> int:
        own = len(self.object) if isinstance(self.object, bytes) else 0
        return own + sum(payload.bytes_held for payload in self.demands.payloads)


def prepare(job: Job, rsm: RsmScheme, base: str | None) -> Prepared:
    demands = demands_of(job, rsm, base)
    for payload in demands.payloads:
        if payload.is_stream:
            payload.settle(demands.canon)
    return Prepared(portable_source(job.object), demands)


def portable_source(source: Any) -> str | bytes:
    return os.fsdecode(source) if sources.is_path(source) else sources.read(source, 2 * limits.REPOSITORY_FILE_BYTES)


class JobLine(NamedTuple):
    """One line of a job list, still unread. `text` is None if it was too long."""

    number: int
    text: bytes | None


class BadJob(Refusal):
    """With as much of the job as could be read."""

    def __init__(self, message: str, label: str | None = None, id: Any = None) -> None:
        super().__init__(Rule.JOB_SYNTAX, message)
        self.label, self.id = label, id


_LISTS = ("files", "nameless", "digests", "audience", "resources")
_STRINGS = ("object", "object_base64", "purpose", "canon", "type")
_KEYS = frozenset((*_LISTS, *_STRINGS, "id"))


def _pairs(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise ValueError("a key occurs twice")
    return members


def _finite(text: str) -> float:
    if not abs(number := float(text)) < float("inf"):
        raise ValueError(f"{text[:20]} is not a finite number")
    return number


_decode = json.JSONDecoder(object_pairs_hook=_pairs, parse_float=_finite, parse_constant=_finite).decode


def _is_shallow(value: Any, depth: int = 8) -> bool:
    if not isinstance(value, (list, dict)):
        return True
    members = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_shallow(member, depth - 1) for member in members)


def parse_line(line: JobLine) -> Job:
    where = f"line {line.number}"
    if line.text is None:
        raise BadJob(f"{where} is longer than the limit of {limits.JOB_LINE_BYTES:,} bytes")
    try:
        fields = _decode(line.text.decode())
    except UnicodeDecodeError:
        raise BadJob(f"{where} is not UTF-8; save the list as UTF-8 or UTF-16") from None
    except (ValueError, RecursionError) as error:
        raise BadJob(f"{where} is not usable JSON: {error}") from None
    if not isinstance(fields, dict):
        raise BadJob(f'{where} is not a JSON object such as {{"object": "loa.sig"}}')
    if not _is_shallow(fields.get("id")):
        raise BadJob(f"{where}: the id is nested too deeply")
    try:
        return _job_of(fields)
    except ValueError as error:
        label = fields.get("object")
        raise BadJob(f"{where}: {error}", label if isinstance(label, str) else None, fields.get("id")) from None


def _job_of(fields: dict[str, Any]) -> Job:
    stated = {}
    for key, value in fields.items():
        if key not in _KEYS:
            raise ValueError(f"unknown key {quoted(key, 40)}; the keys are {', '.join(sorted(_KEYS))}")
        if value is None:
            continue
        if key != "id" and not isinstance(value, str):
            if key in _STRINGS:
                raise ValueError(f"{key} must be a string")
            if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
                raise ValueError(f"{key} must be a list of strings")
        stated[key] = value
    if ("object" in stated) == ("object_base64" in stated):
        raise ValueError("a job needs either object or object_base64")
    if "object_base64" in stated:
        encoded = stated.pop("object_base64")
        try:
            stated["object"] = encoded.encode() if "-----BEGIN " in encoded else armor.from_base64(encoded)
        except ValueError as error:
            raise ValueError(f"object_base64 cannot be decoded: {error}") from None
    return Job(**stated)
