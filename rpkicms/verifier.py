"""The library's front: configure once, verify many."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

from .batch.scheduling import Batch
from .errors import ConfigurationError, Rejected
from .inputs import sources
from .inputs.canon import Canon
from .inputs.rsm import scheme_of
from .inputs.sources import Data, Path, Source
from .jobs import Audiences, Digests, Files, Job, Nameless, ObjectType
from .pipeline import checker
from .pipeline.engine import Engine
from .pipeline.procedures import Check, Procedure, Verify
from .pipeline.setup import Settings
from .pipeline.steps import complete_steps
from .repository import system
from .resources import ResourcesLike
from .rules.catalogue import Rule
from .rules.policy import Policy
from .settings import PROVISIONAL_OIDS, Fetch, RsmOids
from .support.times import TimeLike, parse_time
from .trust.material import TrustFiles, given
from .verdict import Verdict

if TYPE_CHECKING:
    from concurrent.futures import Executor

Sources: TypeAlias = "Source | Iterable[Source]"


def profile_settings(at: TimeLike | None, strict: bool, tolerate: str | Iterable[str], rsm: RsmOids) -> Settings:
    if not isinstance(strict, bool) or not isinstance(rsm, RsmOids) or not isinstance(tolerate, Iterable):
        raise ConfigurationError(Rule.CONFIG_VALUE, "strict must be a bool, tolerate rule ids and rsm_oids an RsmOids")
    try:
        policy = Policy(strict, tolerate)
    except ValueError as error:
        raise ConfigurationError(Rule.CONFIG_VALUE, str(error)) from None
    try:
        return Settings(policy, None if at is None else parse_time(at), scheme_of(rsm))
    except ValueError as error:
        raise ConfigurationError(Rule.CONFIG_VALUE, f"the validation time: {error}") from None


def _itself(verdict: Verdict) -> Verdict:
    return verdict


def _with_ids(
    batch: Batch[Verdict], items: Iterable[Any], workers: int | None, executor: Executor | None
) -> Iterator[Verdict]:
    """An id may be any object, so it never travels to a worker."""
    ids: deque[Any] = deque()

    def noted() -> Iterator[Any]:
        for item in items:
            ids.append(item.id if isinstance(item, Job) else None)
            yield item

    with closing(batch.run(noted(), workers, executor)) as groups:
        for verdict in chain.from_iterable(groups):
            verdict.id = ids.popleft()
            yield verdict


class Verifier:
    """Verifies objects under one set of trust settings. Threads may share it, and it can be pickled.

    Only `tals` and `anchors` confer trust; with neither, the system's TALs do. `caches`, `certificates` and
    `crls` only supply material; with none of them and no `fetch`, the system's validator cache does.
    Validated CAs are kept, and forgotten every `refresh_interval` seconds, when the files are read again.
    Raises ConfigurationError if the settings cannot be used.
    """

    def __init__(
        self,
        *,
        tals: Data | Iterable[Data] | None = None,
        anchors: Sources | None = None,
        caches: Path | Iterable[Path] | None = None,
        certificates: Sources | None = None,
        crls: Sources | None = None,
        manifests: bool = True,
        fetch: bool | Fetch = False,
        at: TimeLike | None = None,
        strict: bool = False,
        tolerate: str | Iterable[str] = (),
        rsm_oids: RsmOids = PROVISIONAL_OIDS,
        refresh_interval: float = 60,
    ) -> None:
        self._system: list[str] = []  # what was taken from the system, for the command to report
        if tals is None and anchors is None:
            self._system += (tals := system.tals())
        if caches is None and certificates is None and crls is None and not fetch:
            self._system += (caches := system.caches())
        if not isinstance(refresh_interval, int | float) or not refresh_interval >= 0:
            raise ConfigurationError(Rule.CONFIG_VALUE, "the refresh interval must be a number of seconds, 0 or more")
        if not isinstance(manifests, bool) or not isinstance(fetch, bool | Fetch):
            raise ConfigurationError(Rule.CONFIG_VALUE, "manifests must be True or False, and fetch that or a Fetch")
        folders = sources.listed(caches)
        if not all(sources.label_of(folder) for folder in folders):
            raise ConfigurationError(Rule.CONFIG_TRUST, "a cache must be the path of a directory")
        fetch = Fetch() if fetch is True else fetch
        self._engine = Engine(
            profile_settings(at, strict, tolerate, rsm_oids)._replace(
                files=TrustFiles(
                    given(tals, "TAL"),
                    given(anchors, "anchor"),
                    given(certificates, "certificate"),
                    given(crls, "CRL"),
                ),
                caches=tuple(dict.fromkeys(map(os.path.abspath, folders))),
                manifests=manifests,
                fetch=fetch or None,
                refresh_interval=refresh_interval,
            )
        )
        self._engine.refresh()

    def __getstate__(self) -> tuple[Settings, list[str]]:
        return self._engine.settings, self._system

    def __setstate__(self, state: tuple[Settings, list[str]]) -> None:
        self._engine, self._system = Engine(state[0]), state[1]

    def verify(
        self,
        object: Source,
        *,
        files: Files = (),
        nameless: Nameless = (),
        digests: Digests = (),
        purpose: str | None = None,
        audience: Audiences | None = None,
        canon: Canon | None = None,
        resources: ResourcesLike | None = None,
        type: ObjectType | None = None,
    ) -> Verdict:
        """Gives a valid verdict for an RSC, RSM or RTA, or raises Rejected.

        A `str` is always a path. `files` are matched by name and hash, `nameless` and `digests` by hash alone.
        With none of them, an RSC or RTA can be valid although no file was checked. The caller must still decide
        whether the verdict's resources are the right ones, or demand them with `resources`.
        """
        job = Job(
            object,
            files=files,
            nameless=nameless,
            digests=digests,
            purpose=purpose,
            audience=audience,
            canon=canon,
            resources=resources,
            type=type,
        )
        return _demand_valid(complete_steps(Verify()(self._engine, job, self._engine.now(), None)))

    def verify_message(
        self,
        object: Source,
        message: Data,
        *,
        purpose: str,
        audience: Audiences,
        resources: ResourcesLike | None = None,
    ) -> Verdict:
        """Like `verify`, but only an RSM will do. It has no nonce: freshness is the caller's job."""
        return self.verify(
            object, nameless=[message], purpose=purpose, audience=audience, resources=resources, type="rsm"
        )

    def verify_many(
        self,
        jobs: Iterable[Job | Source],
        *,
        processes: int | None = 1,
        executor: Executor | None = None,
        follow_clock: bool = False,
    ) -> Iterator[Verdict]:
        """Yields one verdict for each job, valid or not, lazily and in order, all for one validation time.

        `processes=None` uses every usable core once the batch is big enough. With an `executor`, `processes`
        above 1 says how many workers it has, which sets how far ahead jobs are read. For jobs that keep coming,
        `follow_clock` judges each when it is taken, instead of as of the start.
        """
        return self._many(Verify(), jobs, processes, executor, follow_clock)

    def check(self, object: Source, *, complete: bool = False) -> Verdict:
        """Like `verify` for any RPKI file, with every finding in the verdict, not only the first.

        `complete` hashes every file that a manifest lists.
        """
        return _demand_valid(checker.check(self._engine, object, complete, self._engine.now()))

    def check_many(
        self,
        objects: Iterable[Source],
        *,
        complete: bool = False,
        processes: int | None = 1,
        executor: Executor | None = None,
    ) -> Iterator[Verdict]:
        """Is to `check` what `verify_many` is to `verify`."""
        return self._many(Check(complete), objects, processes, executor, False)

    def refresh(self) -> None:
        """Reads the trust files again and forgets every validated CA, CRL and manifest."""
        self._engine.refresh()
        self._engine.version += 1

    def _many(
        self,
        procedure: Procedure,
        items: Iterable[Any],
        processes: int | None,
        executor: Executor | None,
        endless: bool,
    ) -> Iterator[Verdict]:
        if processes is not None and processes < 1:
            raise ConfigurationError(Rule.CONFIG_VALUE, "processes must be 1 or more, or None")
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise ConfigurationError(Rule.CONFIG_VALUE, "a batch is an iterable of jobs, not one object or a mapping")
        workers = None if executor and processes == 1 else processes
        batch = Batch(self._engine, procedure, _itself, endless=endless, read_ahead=isinstance(items, Sized))
        return _with_ids(batch, items, workers, executor)


def check_profile(
    object: Source,
    *,
    complete: bool = False,
    at: TimeLike | None = None,
    strict: bool = False,
    tolerate: str | Iterable[str] = (),
    rsm_oids: RsmOids = PROVISIONAL_OIDS,
) -> Verdict:
    """Like `Verifier.check`, with only the rules that need no issuer. It shows form, never authority."""
    engine = Engine(profile_settings(at, strict, tolerate, rsm_oids))
    return _demand_valid(checker.check(engine, object, complete, engine.now()))


def _demand_valid(verdict: Verdict) -> Verdict:
    if not verdict.valid:
        raise Rejected(verdict)
    return verdict
