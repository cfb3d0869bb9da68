"""From a caller's arguments to all that the pipeline runs under. Unusable ones raise ConfigurationError."""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, get_args

from ..errors import ConfigurationError
from ..inputs import sources
from ..jobs import Requirement
from ..objects.base import Command, Task
from ..repository import cache
from ..rules.catalogue import Rule
from ..rules.violations import Policy
from ..settings import Fetch, RsmOids, RsmScheme, scheme_of
from ..support import log
from ..support.options import option
from ..support.times import TimeLike, ValidationTime, parse_time
from ..trust.loader import Supplier, TrustState, TrustStoreLoader, ValidationParams
from ..trust.store import TrustSources, configuration_errors_of, listed_sources


@dataclass(frozen=True)
class Configuration:
    policy: Policy
    at: int | None
    rsm: RsmScheme
    loader: TrustStoreLoader | None = None  # None: only the rules that need no issuer can be applied
    notices: tuple[str, ...] = ()  # on the defaults that were taken, for the command to show
    required: frozenset[str] = frozenset()  # of every job
    fetch: Fetch | None = None
    any_name: bool = False

    def task(self, command: Command, **options: Any) -> Task:
        required = self.required if command is Command.VERIFY else self.required & {"fresh"}
        return Task(command, self.rsm, required=required, any_name=self.any_name, fetch=self.fetch, **options)

    def trust(self) -> TrustState:
        return self.loader.current() if self.loader else TrustState.empty(self.policy)

    def settings(self) -> dict[str, Any]:
        """Public values alone, named like the arguments of Verifier, from which `restored` makes a copy."""
        assert self.loader is not None
        params = self.loader.params
        return {
            **self.loader.sources.by_argument(),
            "strict": self.policy.strict,
            "tolerate": self.policy.tolerated,
            "at": self.at,
            "rsm_content_type": self.rsm.oids.content_type,
            "rsm_arc": self.rsm.oids.arc,
            "caches": params.caches,
            "manifests": params.manifests,
            "fetch": self.fetch,
            "registries": params.registries,
            "refresh_interval": self.loader.interval,
            "require": sorted(self.required),
            "any_name": self.any_name,
        }

    def refresh(self) -> None:
        if self.loader:
            self.loader.refresh()

    def all_notices(self) -> list[str]:
        """With those on the trust files, once they have been read."""
        return [*self.notices, *(self.loader.notices if self.loader else ())]

    def now(self) -> ValidationTime:
        at = int(time.time()) if self.at is None else self.at
        return ValidationTime(at, live=self.at is None, asked=time.time_ns())

    def clock(self, follow: bool) -> Callable[[], ValidationTime]:
        """For a batch, which is judged as of its start unless it is to follow the clock."""
        start = self.now()
        return self.now if follow else lambda: start


def without_trust(at: TimeLike | None, strict: bool, tolerate: str | Iterable[str], rsm: RsmOids) -> Configuration:
    if not isinstance(strict, bool) or not isinstance(rsm, RsmOids) or not isinstance(tolerate, Iterable):
        raise ConfigurationError(Rule.CONFIG_VALUE, "strict must be a bool, tolerate rule ids and rsm_oids an RsmOids")
    try:
        policy = Policy(strict, tolerate)
    except ValueError as error:
        raise ConfigurationError(Rule.CONFIG_VALUE, str(error)) from None
    try:
        return Configuration(policy, None if at is None else parse_time(at), scheme_of(rsm))
    except ValueError as error:
        raise ConfigurationError(Rule.CONFIG_VALUE, f"the validation time: {error}") from None


def restored(settings: dict[str, Any]) -> Configuration:
    """The copy reads the trust files for itself, when it first needs them."""
    rsm_oids = RsmOids(settings["rsm_content_type"], settings["rsm_arc"])
    base = without_trust(settings["at"], settings["strict"], settings["tolerate"], rsm_oids)
    params = ValidationParams(
        policy=base.policy,
        caches=tuple(sorted(settings["caches"])),
        manifests=settings["manifests"],
        supplier=_supplier(settings["fetch"]),
        registries=settings["registries"],
    )
    trust_sources = TrustSources(**{name: settings[name] for name in ("tals", "anchors", "certificates", "crls")})
    loader = TrustStoreLoader(params, trust_sources, settings["refresh_interval"])
    required, any_name = frozenset(settings.get("require", ())), settings.get("any_name", False)
    return replace(base, loader=loader, required=required, fetch=settings["fetch"], any_name=any_name)


def configure(
    base: Configuration,
    *,
    tals: object,
    anchors: object,
    registries: bool,
    caches: object,
    certificates: object,
    crls: object,
    manifests: bool,
    fetch: bool | Fetch,
    refresh_interval: float,
    require: object,
    any_name: bool,
) -> Configuration:
    """The arguments are those of Verifier. No file is read yet."""
    if not isinstance(refresh_interval, int | float) or not refresh_interval >= 0:
        raise ConfigurationError(Rule.CONFIG_VALUE, "the refresh interval must be a number of seconds, 0 or more")
    if not all(isinstance(flag, bool) for flag in (manifests, registries, any_name)) or not isinstance(
        fetch, bool | Fetch
    ):
        raise ConfigurationError(
            Rule.CONFIG_VALUE, "manifests, registries and any_name must be True or False, and fetch that or a Fetch"
        )
    taken: list[str] = []
    notices: list[str] = []
    unreadable: list[str] = []
    if tals is None and anchors is None and not registries:
        tals, closed = cache.tals()
        if closed and not tals:  # someone has chosen anchors, and the built-in ones must not widen that choice
            advice = f"name the anchors with {option('--tal')} or {option('--registries')}"
            raise ConfigurationError(Rule.CONFIG_TRUST, f"{closed[0]}; {advice}")
        taken, unreadable, registries = list(tals), closed, not tals
        if registries:
            notices.append("using the built-in anchors of the five registries")
    if caches is None and certificates is None and crls is None and not fetch:
        caches, closed = cache.caches()
        taken, unreadable = taken + caches, unreadable + closed
    if taken:
        notices.append(f"using the system's {', '.join(taken)}")
    notices += unreadable
    for notice in notices:
        log.info("%s", notice)

    with configuration_errors_of("the caches"):
        folders = [sources.label_of(folder) for folder in sources.listed(caches)]
    if not all(folders):
        raise ConfigurationError(Rule.CONFIG_TRUST, "a cache must be the path of a directory")
    options = Fetch() if fetch is True else fetch or None
    if options and options.directory:
        options = replace(options, directory=os.path.abspath(options.directory))
    params = ValidationParams(
        policy=base.policy,
        caches=tuple(sorted({os.path.abspath(folder) for folder in folders if folder})),
        manifests=manifests,
        supplier=_supplier(options),
        registries=registries,
        notices=tuple(unreadable),
    )
    trust_sources = TrustSources(
        tals=listed_sources(tals, "TAL"),
        anchors=listed_sources(anchors, "anchor"),
        certificates=listed_sources(certificates, "certificate"),
        crls=listed_sources(crls, "CRL"),
    )
    loader = TrustStoreLoader(params, trust_sources, refresh_interval)
    return replace(
        base, loader=loader, notices=tuple(notices), required=_required(require), fetch=options, any_name=any_name
    )


def _supplier(options: Fetch | None) -> Supplier | None:
    if options is None:
        return None
    from ..fetch.finder import Fetcher  # slow to load

    return Fetcher(options)


def _required(require: object) -> frozenset[str]:
    with configuration_errors_of("the requirements"):
        names = sources.listed(require)
    if not all(name in get_args(Requirement) for name in names):
        raise ConfigurationError(
            Rule.CONFIG_VALUE, 'only "files", "resources", "addresses" and "fresh" can be required'
        )
    return frozenset(map(str, names))
