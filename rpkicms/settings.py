"""What a verifier is configured with, and the RSM identifiers in the encoded form that objects carry."""

import os
from dataclasses import dataclass
from functools import lru_cache

from .errors import ConfigurationError
from .resources import parse_resources
from .rules.catalogue import Rule
from .support import oids

PROVISIONAL_ROOT = "2.25.160137292934883194112697745429211358651"  # a UUID, so it needed no registration


@dataclass(frozen=True)
class RsmOids:
    """The RSM content type, and the arc of its well-known audiences. IANA has assigned neither yet."""

    content_type: str = f"{PROVISIONAL_ROOT}.1"
    arc: str = f"{PROVISIONAL_ROOT}.2"

    def __post_init__(self) -> None:
        try:
            content_type, arc = oids.parse(self.content_type), oids.dotted(oids.parse(self.arc))
            oids.encode(f"{arc}.0.0")
        except ValueError as error:
            raise ConfigurationError(Rule.CONFIG_VALUE, f"the RSM identifiers: {error}") from None
        if other := oids.CONTENT_NAMES.get(content_type):
            raise ConfigurationError(Rule.RSM_TYPE, f"{self.content_type} is the content type of {other}")
        object.__setattr__(self, "content_type", oids.dotted(content_type))
        object.__setattr__(self, "arc", arc)


PROVISIONAL_OIDS = RsmOids()


@dataclass(frozen=True, kw_only=True)
class Fetch:
    """How to fetch what a path needs. The default directory is `rpkicms` in the user's cache directory."""

    directory: str | os.PathLike[str] | None = None
    timeout: float = 30  # seconds for a connection to be answered, and for a transfer to make progress
    allow_private: bool = False  # also connect to loopback, link-local and private addresses
    proxy: bool = False  # honour RSYNC_PROXY, HTTPS_PROXY and NO_PROXY

    def __post_init__(self) -> None:
        if not 0 < self.timeout <= 86400:
            raise ConfigurationError(Rule.CONFIG_VALUE, "the fetch timeout must be above zero and within a day")


class RsmScheme:
    def __init__(self, chosen: RsmOids) -> None:
        self.oids = chosen
        self.content_type = oids.encode(chosen.content_type)
        self.everyone = oids.encode(f"{chosen.arc}.0.0")
        self.provisional = chosen.content_type.startswith(PROVISIONAL_ROOT) or chosen.arc.startswith(PROVISIONAL_ROOT)
        self._operators = f"{chosen.arc}.0.1."

    def audience(self, text: str) -> bytes:
        """Raises ValueError."""
        word = text.strip().lower()
        if word == "everyone":
            return self.everyone
        if not word.startswith("as"):
            try:
                return oids.parse(text)
            except ValueError:
                raise ValueError(f"{text[:80]!r} is not an audience: an OID, AS64496 or everyone") from None
        asns, *addresses = parse_resources(word)
        if len(asns) != 1 or asns[0][0] != asns[0][1] or any(addresses):
            raise ValueError(f"{text[:80]!r} is not one AS number")
        return oids.encode(f"{self._operators}{asns[0][0]}")

    def format_audience(self, audience: bytes) -> str:
        if audience == self.everyone:
            return "everyone"
        dotted = oids.dotted(audience)
        number = dotted.removeprefix(self._operators)
        return f"AS{number}" if number.isdigit() and int(number) >> 32 == 0 else dotted


scheme_of = lru_cache(maxsize=16)(RsmScheme)
PROVISIONAL = scheme_of(PROVISIONAL_OIDS)
