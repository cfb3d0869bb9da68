"""The RSM identifiers that a caller chose, in the encoded form that objects carry."""

from functools import lru_cache

from ..resources import sets_of
from ..settings import PROVISIONAL_OIDS, PROVISIONAL_ROOT, RsmOids
from ..support import oids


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
        asns, *addresses = sets_of(word)
        if len(asns) != 1 or asns[0][0] != asns[0][1] or any(addresses):
            raise ValueError(f"{text[:80]!r} is not one AS number")
        return oids.encode(f"{self._operators}{asns[0][0]}")

    def spell(self, audience: bytes) -> str:
        if audience == self.everyone:
            return "everyone"
        dotted = oids.dotted(audience)
        number = dotted.removeprefix(self._operators)
        return f"AS{number}" if number.isdigit() and int(number) >> 32 == 0 else dotted


scheme_of = lru_cache(maxsize=16)(RsmScheme)
PROVISIONAL = scheme_of(PROVISIONAL_OIDS)
