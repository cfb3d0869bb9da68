"""What a verifier is configured with. All of it can be pickled, and so sent to a worker."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple

from .errors import ConfigurationError
from .resources import sets_of
from .rules.faults import Policy
from .support import oids
from .trust.material import TrustFiles

_PROVISIONAL = "2.25.160137292934883194112697745429211358651"  # a UUID, so it needed no registration


@dataclass(frozen=True)
class RsmOids:
    """The RSM content type, and the arc of its well-known audiences. IANA has assigned neither yet."""

    content_type: str = f"{_PROVISIONAL}.1"
    arc: str = f"{_PROVISIONAL}.2"
    _type: bytes = field(init=False, repr=False, compare=False)
    _everyone: bytes = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        try:
            content_type, arc = oids.parse(self.content_type), oids.dotted(oids.parse(self.arc))
            everyone = oids.encode(f"{arc}.0.0")
        except ValueError as error:
            raise ConfigurationError("config.value", f"the RSM identifiers: {error}") from None
        if other := oids.CONTENT_NAMES.get(content_type):
            raise ConfigurationError("rsm.type", f"{self.content_type} is the content type of {other}")
        normal = {
            "content_type": oids.dotted(content_type),
            "arc": arc,
            "_type": content_type,
            "_everyone": everyone,
        }
        for name, value in normal.items():
            object.__setattr__(self, name, value)

    @property
    def _provisional(self) -> bool:
        return self.content_type.startswith(_PROVISIONAL) or self.arc.startswith(_PROVISIONAL)

    def _audience(self, text: str) -> bytes:
        """Raises ValueError."""
        word = text.strip().lower()
        if word == "everyone":
            return self._everyone
        if not word.startswith("as"):
            try:
                return oids.parse(text)
            except ValueError:
                raise ValueError(f"{text[:80]!r} is not an audience: an OID, AS64496 or everyone") from None
        asns, *addresses = sets_of(word)
        if len(asns) != 1 or asns[0][0] != asns[0][1] or any(addresses):
            raise ValueError(f"{text[:80]!r} is not one AS number")
        return oids.encode(f"{self.arc}.0.1.{asns[0][0]}")

    def _spell(self, audience: bytes) -> str:
        if audience == self._everyone:
            return "everyone"
        dotted = oids.dotted(audience)
        number = dotted.removeprefix(f"{self.arc}.0.1.")
        return f"AS{number}" if number.isdigit() and int(number) >> 32 == 0 else dotted


PROVISIONAL_OIDS = RsmOids()


@dataclass(frozen=True, kw_only=True)
class Fetch:
    """How to fetch what a path needs. The default directory is `rpkicms` in the user's cache directory."""

    directory: str | os.PathLike[str] | None = None
    timeout: float = 30  # seconds for one file
    allow_private: bool = False  # also connect to loopback, link-local and private addresses

    def __post_init__(self) -> None:
        if not 0 < self.timeout <= 86400:
            raise ConfigurationError("config.value", "the fetch timeout must be above zero and within a day")


class Settings(NamedTuple):
    policy: Policy
    at: int | None
    rsm: RsmOids
    files: TrustFiles | None = None  # None: only rules that need no issuer can be applied
    caches: tuple[str, ...] = ()
    manifests: bool = True
    fetch: Fetch | None = None
    refresh_interval: float = 60
