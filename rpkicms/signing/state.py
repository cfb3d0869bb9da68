"""The contents of a CA's ca.json."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import SigningError
from ..profile import uris
from ..rules.catalogue import Rule

FORMAT = 2
NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")

_FIRST_KEYS = {"format", "name", "repository_uri", "certificate_uri", "number", "this_update", "revoked"}
_KEYS = {1: _FIRST_KEYS, 2: _FIRST_KEYS | {"next_update", "changed", "recorded_since"}}


@dataclass
class State:
    name: str
    repository_uri: str
    certificate_uri: str | None  # None until a parent has certified it
    number: int = 0  # the last CRL and manifest number given out
    this_update: int = 0  # the time that went with that number
    next_update: int = 0  # when the last finished publication lapses; 0 if there is none
    changed: bool = True  # whether there is something that no finished publication has told
    recorded_since: int = 0
    revoked: dict[int, int] = field(default_factory=dict)  # serial to time of revocation, for the next CRL
    format: int = FORMAT

    def encoded(self) -> bytes:
        revoked = {f"{serial:x}": date for serial, date in self.revoked.items()}
        return json.dumps(vars(self) | {"revoked": revoked}, indent=2).encode() + b"\n"

    def is_sound(self) -> bool:
        numbers = self.number, self.this_update, self.next_update, self.recorded_since, *self.revoked.values()
        return (
            bool(NAME.fullmatch(self.name))
            and all(uris.segments(uri) for uri in (self.repository_uri, self.certificate_uri or self.repository_uri))
            and all(type(n) is int and n >= 0 for n in numbers)
            and all(serial > 0 for serial in self.revoked)
            and type(self.changed) is bool
        )


def read_state(data: bytes, path: Path) -> State:
    """What an older format lacks is left at its default, for `upgrade` to work out."""
    try:
        stored = json.loads(data)
        if stored["format"] not in _KEYS:
            message = f"{path.parent} has format {stored['format']!r}, and this release reads formats 1 to {FORMAT}"
            raise SigningError(Rule.CA_FOLDER, message)
        state = State(**stored | {"revoked": {int(serial, 16): date for serial, date in stored["revoked"].items()}})
        if stored.keys() == _KEYS[state.format] and state.is_sound():
            return state
    except (ValueError, TypeError, KeyError, AttributeError):
        pass
    raise SigningError(Rule.CA_FOLDER, f"{path} is damaged; restore it from a backup")
