"""A CA's files. docs/architecture.md describes them, and every later release must be able to open them all."""

import json
import os
import re
import shutil
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import SigningError
from ...profile import uris
from ...profile.certificate import UnverifiedCertificate
from ...rules.catalogue import Rule
from ...support import atomic, paths, secrets
from ...support.interruptions import unless_alarm
from ..errors import reading, writing
from ..signers import BACKDATING

FORMAT = 2
NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")

STATE = "ca.json"
KEY = "ca.key"
CERTIFICATE = "ca.cer"
REQUEST = "ca.csr"
CRL = "ca.crl"
MANIFEST = "ca.mft"
ANCHOR_OBJECT = "anchor.tao"
PENDING = "pending.json"
TAKEOVER = "takeover.txt"
LOCK = "lock"
CHILDREN = "children"
ISSUED = "issued"
UNDO = "undo"
DONE = "done"

_EARLY = range(-BACKDATING, 1)
_FORMAT_1_KEYS = {"format", "name", "repository_uri", "certificate_uri", "number", "this_update", "revoked"}
_KEYS_BY_FORMAT = {1: _FORMAT_1_KEYS, 2: _FORMAT_1_KEYS | {"next_update", "changed", "recorded_since"}}


@dataclass
class State:
    """The contents of ca.json. The names of the fields are its keys."""

    name: str
    repository_uri: str
    certificate_uri: str | None  # None until a parent has certified it
    number: int = 0  # the last CRL and manifest number given out
    this_update: int = 0  # the time that went with that number
    next_update: int = 0  # when the last finished publication lapses; 0 if there is none
    changed: bool = True  # whether there is something that has not been published yet
    recorded_since: int = 0  # when the issuance log began
    revoked: dict[int, int] = field(default_factory=dict)  # serial to time of revocation, for the next CRL
    format: int = FORMAT

    def encoded(self) -> bytes:
        revoked = {f"{serial:x}": date for serial, date in self.revoked.items()}
        return json.dumps(vars(self) | {"revoked": revoked}, indent=2).encode() + b"\n"

    def is_valid(self) -> bool:
        """Check the types and ranges of the fields, which come from a file that anyone may have edited."""
        numbers = [self.number, self.this_update, self.next_update, self.recorded_since, *self.revoked.values()]
        locations = [self.repository_uri]
        if self.certificate_uri:
            locations.append(self.certificate_uri)
        return (
            bool(NAME.fullmatch(self.name))
            and all(uris.segments(uri) for uri in locations)
            and all(type(number) is int and number >= 0 for number in numbers)
            and all(serial > 0 for serial in self.revoked)
            and type(self.changed) is bool
        )


def read_state(data: bytes, path: Path) -> State:
    """Parse ca.json. A field that an older format lacks keeps its default, until `upgraded_state` fills it in."""
    try:
        stored = json.loads(data)
        if stored["format"] not in _KEYS_BY_FORMAT:
            message = f"{path.parent} has format {stored['format']!r}, and this release reads formats 1 to {FORMAT}"
            raise SigningError(Rule.CA_FOLDER, message)
        # Under a clock in 1970, releases up to 0.3.0 dated a revocation before the epoch.
        revoked = {int(serial, 16): 1 if date in _EARLY else date for serial, date in stored["revoked"].items()}
        state = State(**stored | {"revoked": revoked})
        if stored.keys() == _KEYS_BY_FORMAT[state.format] and state.is_valid():
            return state
    except ValueError, TypeError, KeyError, AttributeError:
        pass
    raise SigningError(Rule.CA_FOLDER, f"{path} is damaged; restore it from a backup")


def belongs_to_a_ca(path: str) -> bool:
    """Return whether a CA relies on this path, which must then never be used for output."""
    real = Path(paths.realpath(path))
    if real.parent.name in (CHILDREN, ISSUED, UNDO) and paths.exists(real.parent.parent / STATE):
        return True
    is_ca_file = real.name in (STATE, KEY, CERTIFICATE, REQUEST, ANCHOR_OBJECT) and paths.exists(real)
    is_reserved_name = real.name in (LOCK, ISSUED, UNDO, DONE, PENDING, TAKEOVER)
    return (is_ca_file or is_reserved_name) and paths.exists(real.parent / STATE)


def child_file(key_id: bytes) -> str:
    """Return the name, within a CA's folder, of the certificate that it issued to a child with this key."""
    return f"{CHILDREN}/{key_id.hex()}.cer"


class Folder:
    """Reads and writes the files of one CA. It takes no lock and keeps no journal: a Transaction does both."""

    def __init__(self, path: Path) -> None:
        if secrets.may_be_secret(str(path)):
            raise SigningError(Rule.CA_FOLDER, f"a CA is named by its folder, but {secrets.NOT_A_PATH}")
        self.path = path

    def read(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes()
        except unless_alarm(OSError) as error:
            raise SigningError(Rule.CA_FOLDER, f"{self.path / name} cannot be read: {error.strerror}") from None

    def has(self, name: str) -> bool:
        return paths.exists(self.path / name)

    def write(self, name: str, data: bytes) -> None:
        with writing(self.path / name):
            atomic.write(self.path / name, data)

    def certificate(self, name: str = CERTIFICATE) -> UnverifiedCertificate:
        with reading(str(self.path / name)):
            return UnverifiedCertificate(self.read(name), [])

    def children(self) -> dict[str, UnverifiedCertificate]:
        """Return the latest certificate of each child CA, revoked or not, by the name under which it is published."""
        if not self.has(CHILDREN):
            raise SigningError(
                Rule.CA_FOLDER, f"{self.path / CHILDREN} is missing; restore it, or make it if it was empty"
            )
        names = sorted(path.name for path in (self.path / CHILDREN).glob("*.cer"))
        return {name: self.certificate(f"{CHILDREN}/{name}") for name in names}

    def current_children(self, state: State) -> dict[str, bytes]:
        """Return the children's certificates that are to be published: those neither revoked nor expired."""
        now = time.time()
        return {
            name: child.der
            for name, child in self.children().items()
            if child.serial not in state.revoked and child.not_after >= now
        }

    def state(self) -> State:
        return read_state(self.read(STATE), self.path / STATE)

    def check_available(self) -> None:
        """Raise unless a new CA can be made here: the path is unused, or an empty directory but not the current one."""
        with writing(self.path):
            is_empty_directory = not self.path.is_symlink() and self.path.is_dir() and not os.listdir(self.path)
            if paths.lexists(self.path) and (not is_empty_directory or self.path.samefile(".")):
                raise SigningError(Rule.SIGN_EXISTS, f"{self.path} already exists; a CA needs a new folder")
            ancestor = next(folder for folder in self.path.absolute().parents if folder.exists())
        if not ancestor.is_dir() or not os.access(ancestor, os.W_OK):
            raise SigningError(Rule.SIGN_WRITE, f"{self.path} cannot be made: {ancestor} is not a writable directory")

    def clear_leftovers(self) -> None:
        """Remove what killed commands have left in and beside this folder, such as a half-made one with its key."""
        for folder in Path(os.path.abspath(self.path)).parent, self.path, self.path / CHILDREN:
            atomic.clear_leftovers(folder)

    def create(self, files: Mapping[str, bytes]) -> None:
        """Make the folder under a temporary name and rename it, so that it appears whole or not at all."""
        parent = self.path.absolute().parent
        with writing(self.path):
            parent.mkdir(parents=True, exist_ok=True)
            draft = atomic.temporary_beside(self.path.absolute())
            draft.mkdir(mode=0o700)
            try:
                (draft / CHILDREN).mkdir()
                for name, data in files.items():
                    atomic.write(draft / name, data, mode=0o600 if name == KEY else 0o666)
                draft.rename(self.path)  # This fails if another process has filled the folder meanwhile
            finally:
                shutil.rmtree(draft, ignore_errors=True)
