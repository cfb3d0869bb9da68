"""What a caller asks about one object."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol

from .resources import ResourcesLike

if TYPE_CHECKING:
    from cryptography import x509
    from OpenSSL import crypto

    type Foreign = crypto.X509 | x509.Certificate | x509.CertificateRevocationList | x509.CertificateSigningRequest


class Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


type Path = str | os.PathLike[str]
type Data = Path | bytes | bytearray | memoryview | Stream
type Source = Data | Foreign
type Files = Path | Stream | Iterable[Path | Stream] | Mapping[str, Data]
type Nameless = Data | Iterable[Data]
type Digests = str | bytes | Iterable[str | bytes]
type Audiences = str | Iterable[str]
ObjectType = Literal["rsc", "rsm", "rta"]
Requirement = Literal["files", "resources", "addresses", "fresh"]
Canon = Literal["raw", "text", "xml"]


@dataclass(slots=True)
class Job:
    """One object for `Verifier.verify_many`. The fields are the arguments of `Verifier.verify`.

    `id` is any value of the caller's, and comes back in the verdict. When a job is first run, each iterator
    among its fields is replaced by what it gave, so that the job demands the same every time.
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
    files_in: Path | None = None
    file_as: Mapping[str, Data] | None = None
    file_digests: Mapping[str, str | bytes] | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        Job.__init__(self, **state[1])
