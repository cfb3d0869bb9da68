"""A CA's files. docs/signing.md describes each format, and every later release must be able to open them all."""

import os
import shutil
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from ..errors import SigningError
from ..profile.certificate import UnverifiedCertificate
from ..rules.catalogue import Rule
from ..support import atomic
from .refusals import reading, writing
from .state import State, read_state

STATE, KEY, CERTIFICATE, REQUEST = "ca.json", "ca.key", "ca.cer", "ca.csr"
CRL, MANIFEST, ANCHOR_OBJECT, LOCK = "ca.crl", "ca.mft", "anchor.tao", "lock"
CHILDREN, ISSUED, UNDO, DONE = "children", "issued", "undo", "done"


def belongs_to_a_ca(path: str) -> bool:
    """Whether a CA relies on what is at this path, which must therefore never be an output."""
    real = Path(os.path.realpath(path))
    if real.parent.name in (CHILDREN, ISSUED, UNDO) and os.path.exists(real.parent.parent / STATE):
        return True
    present = real.name in (STATE, KEY, CERTIFICATE, REQUEST, ANCHOR_OBJECT) and os.path.exists(real)
    return (present or real.name in (LOCK, ISSUED, UNDO, DONE)) and os.path.exists(real.parent / STATE)


def child_file(key_id: bytes) -> str:
    return f"{CHILDREN}/{key_id.hex()}.cer"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes()
        except OSError as error:
            raise SigningError(Rule.CA_FOLDER, f"{self.path / name} cannot be read: {error.strerror}") from None

    def has(self, name: str) -> bool:
        return os.path.exists(self.path / name)

    def write(self, name: str, data: bytes) -> None:
        with writing(self.path / name):
            atomic.write(self.path / name, data)

    def certificate(self, name: str = CERTIFICATE) -> UnverifiedCertificate:
        with reading(str(self.path / name)):
            return UnverifiedCertificate(self.read(name), [])

    def children(self) -> dict[str, UnverifiedCertificate]:
        """The latest certificate of each child CA, revoked or not, by the name under which it is published."""
        if not self.has(CHILDREN):
            raise SigningError(Rule.CA_FOLDER, f"{self.path / CHILDREN} is missing")
        names = sorted(path.name for path in (self.path / CHILDREN).glob("*.cer"))
        return {name: self.certificate(f"{CHILDREN}/{name}") for name in names}

    def current_children(self, state: State) -> dict[str, bytes]:
        """Those that are to be published."""
        now = time.time()
        return {n: c.der for n, c in self.children().items() if c.serial not in state.revoked and c.not_after >= now}

    def state(self) -> State:
        return read_state(self.read(STATE), self.path / STATE)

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
            finally:
                shutil.rmtree(draft, ignore_errors=True)
