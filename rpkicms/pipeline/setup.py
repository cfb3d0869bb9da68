"""What a verifier is configured with. All of it can be pickled, and so sent to a worker."""

from typing import NamedTuple

from ..inputs.rsm import RsmScheme
from ..rules.policy import Policy
from ..settings import Fetch
from ..trust.material import TrustFiles


class Settings(NamedTuple):
    policy: Policy
    at: int | None
    rsm: RsmScheme
    files: TrustFiles | None = None  # None: only rules that need no issuer can be applied
    caches: tuple[str, ...] = ()
    manifests: bool = True
    fetch: Fetch | None = None
    refresh_interval: float = 60
