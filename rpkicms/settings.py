"""What a verifier is configured with. All of it can be pickled, and so sent to a worker."""

import os
from dataclasses import dataclass

from .errors import ConfigurationError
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
    timeout: float = 30  # seconds for one file
    allow_private: bool = False  # also connect to loopback, link-local and private addresses
    proxy: bool = False  # honour RSYNC_PROXY, HTTPS_PROXY and NO_PROXY

    def __post_init__(self) -> None:
        if not 0 < self.timeout <= 86400:
            raise ConfigurationError(Rule.CONFIG_VALUE, "the fetch timeout must be above zero and within a day")
