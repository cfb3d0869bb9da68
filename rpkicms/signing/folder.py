"""A CA's files. docs/signing.md describes format 1, which every later release must be able to open."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..errors import SigningError
from ..profile import uris
from ..rules.catalogue import Rule
from ..support import atomic
from .refusals import writing

FORMAT = 1
STATE, KEY, CERTIFICATE, REQUEST = "ca.json", "ca.key", "ca.cer", "ca.csr"
CRL, MANIFEST, ANCHOR_OBJECT, CHILDREN = "ca.crl", "ca.mft", "anchor.tao", "children"
NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


@dataclass
class State:
    name: str
    repository_uri: str
    certificate_uri: str | None  # None until a parent has certified it
    number: int = 0  # the last CRL and manifest number given out
    this_update: int = 0
    revoked: dict[str, int] = field(default_factory=dict)  # serial in hex, to the time of revocation
    format: int = FORMAT

    def encoded(self) -> bytes:
        return json.dumps(asdict(self), indent=2).encode() + b"\n"

    def is_sound(self) -> bool:
        return (
            bool(NAME.fullmatch(self.name))
            and all(uris.segments(uri) for uri in (self.repository_uri, self.certificate_uri or self.repository_uri))
            and all(type(n) is int and n >= 0 for n in (self.number, self.this_update, *self.revoked.values()))
            and all(int(serial, 16) > 0 for serial in self.revoked)
        )


def is_state(path: str) -> bool:
    """Whether a file is one that a CA cannot do without, and so must never be an output."""
    real = Path(os.path.realpath(path))
    home = real.parent.parent if real.parent.name == CHILDREN else real.parent
    return (home / STATE).exists() and (home != real.parent or real.name in (STATE, KEY, CERTIFICATE, REQUEST))


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes()
        except OSError as error:
            raise SigningError(Rule.CA_FOLDER, f"{self.path / name} cannot be read: {error.strerror}") from None

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def write(self, name: str, data: bytes) -> None:
        with writing(self.path / name):
            atomic.write(self.path / name, data)

    def children(self) -> dict[str, bytes]:
        if not self.has(CHILDREN):
            raise SigningError(Rule.CA_FOLDER, f"{self.path / CHILDREN} is missing")
        return {path.name: self.read(f"{CHILDREN}/{path.name}") for path in (self.path / CHILDREN).glob("*.cer")}

    def state(self) -> State:
        try:
            stored = json.loads(self.read(STATE))
            if stored["format"] != FORMAT:
                message = f"{self.path} has format {stored['format']!r}, and this release reads format {FORMAT}"
                raise SigningError(Rule.CA_FOLDER, message)
            state = State(**stored)
            if stored.keys() == asdict(state).keys() and state.is_sound():
                return state
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise SigningError(Rule.CA_FOLDER, f"{self.path / STATE} is damaged; restore it from a backup")

    def save(self, state: State) -> None:
        self.write(STATE, state.encoded())

    @contextmanager
    def locked(self) -> Iterator[State]:
        """Every change reads the state afresh under this lock, so that concurrent ones lose nothing."""
        with ExitStack() as stack:
            with writing(self.path / "lock"):
                stack.enter_context(atomic.locked(self.path / "lock"))
            yield self.state()

    def demand_free(self) -> None:
        with writing(self.path):
            vacant = not self.path.is_symlink() and self.path.is_dir() and not os.listdir(self.path)
            if os.path.lexists(self.path) and (not vacant or self.path.samefile(".")):
                raise SigningError(Rule.SIGN_EXISTS, f"{self.path} already exists; a CA needs a new folder")
            above = next(folder for folder in self.path.absolute().parents if folder.exists())
        if not above.is_dir() or not os.access(above, os.W_OK):
            raise SigningError(Rule.SIGN_WRITE, f"{self.path} cannot be made: {above} is not a writable directory")

    def create(self, files: Mapping[str, bytes]) -> None:
        """The folder appears whole or not at all."""
        parent = self.path.absolute().parent
        with writing(self.path):
            parent.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(prefix=".rpkicms-", dir=parent))
            try:
                (draft / CHILDREN).mkdir()
                for name, data in files.items():
                    atomic.write(draft / name, data, mode=0o600 if name == KEY else 0o666)
                draft.rename(self.path)  # fails if another has filled the folder meanwhile
                atomic.sync_folder(parent)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
