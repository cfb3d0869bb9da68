"""The library's front: configure once and verify many, or look at a file without any trust."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, Any

from . import legacy
from .batch.dispatcher import Batch
from .batch.feeds import prepare_job
from .errors import ConfigurationError, Rejected
from .inputs import sources
from .jobs import Audiences, Canon, Data, Digests, Files, Job, Nameless, ObjectType, Path, Requirement, Source
from .pipeline import Command, Task, Validation, validate_one
from .pipeline.configuration import Configuration, configure, restored, without_trust
from .resources import ResourcesLike
from .rules.catalogue import Rule
from .rules.violations import LENIENT, ValidationError
from .settings import PROVISIONAL_OIDS, Fetch, RsmOids, scheme_of
from .support import oids
from .support.times import TimeLike, ValidationTime
from .trust.loader import TrustState
from .verdict import Verdict

if TYPE_CHECKING:
    from concurrent.futures import Executor

type Sources = Source | Iterable[Source]


def _verdict_of(validation: Validation) -> Verdict | str:
    """Gives a message in its place if its evidence could not be saved."""
    return validation.evidence_problem or validation.verdict


def _with_ids(
    batch: Batch[Verdict | str], items: Iterable[object], workers: int | None, executor: Executor | None
) -> Iterator[Verdict]:
    """An id may be any object, so it never travels to a worker."""
    ids: deque[object] = deque()

    def noted() -> Iterator[object]:
        for item in items:
            ids.append(item.id if isinstance(item, Job) else None)
            yield item

    with closing(batch.run(noted(), workers, executor)) as groups:
        for verdict in chain.from_iterable(groups):
            if isinstance(verdict, str):
                raise ConfigurationError(Rule.CONFIG_EVIDENCE, verdict)
            verdict.id = ids.popleft()
            yield verdict


class Verifier:
    """Verifies objects under one set of trust settings. Threads may share it, and it can be pickled.

    Only `tals`, `anchors` and `registries` confer trust. With none of them the system's TALs do, or if it has none,
    the five registries' anchors. `caches`, `certificates` and `crls` only supply material; with none of them and no
    `fetch`, the system's validator cache does. A validated CA is reused for at most `refresh_interval` seconds
    before the files behind it are read again. `require` names any of "files", "resources", "addresses" and "fresh".
    They refuse a job that would check no file, one that demands no resources, one that demands no IP address, and a
    verdict that rests on a failed fetch or on CRLs that the signer embedded. With `any_name`, a file matches any entry
    of a checklist that has its hash.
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
        registries: bool = False,
        require: Requirement | Iterable[Requirement] = (),
        any_name: bool = False,
    ) -> None:
        self._configuration = configure(
            without_trust(at, strict, tolerate, rsm_oids),
            tals=tals,
            anchors=anchors,
            registries=registries,
            caches=caches,
            certificates=certificates,
            crls=crls,
            manifests=manifests,
            fetch=fetch,
            refresh_interval=refresh_interval,
            require=require,
            any_name=any_name,
        )
        self._configuration.refresh()

    def __getstate__(self) -> dict[str, Any]:
        return self._configuration.settings()

    def __setstate__(self, state: object) -> None:
        self._configuration = restored(legacy.verifier_state(state))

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
        files_in: Path | None = None,
        file_as: Mapping[str, Data] | None = None,
        file_digests: Mapping[str, str | bytes] | None = None,
    ) -> Verdict:
        """Gives a valid verdict for an RSC, RSM or RTA, or raises Rejected.

        A `str` is always a path. `files` match the entries with their names, `nameless` and `digests` those without.
        `files_in` is a folder that must hold every file that a checklist names, and `file_as` gives files other names.
        `file_digests` maps names to SHA-256 digests, which stand in for the files.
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
            files_in=files_in,
            file_as=file_as,
            file_digests=file_digests,
        )
        task = self._configuration.task(Command.VERIFY)
        return _verdict_or_raise(self._configuration, task, prepare_job(job, task, portable=False))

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

    def save_evidence(self, job: Job | Source, directory: Path) -> Verdict:
        """Is like `verify` for a Job or an object, and also saves all that a valid verdict rests on in a new folder.

        Raises Rejected, or ConfigurationError if the folder cannot be saved. Then nothing is written.
        """
        from .pipeline.evidence import EvidenceFolder  # rarely needed

        configuration = self._configuration
        task, now = configuration.task(Command.VERIFY), configuration.now()
        evidence = EvidenceFolder(sources.label_of(directory) or "", configuration.trust())
        validation = validate_one(task, evidence.trust, now, prepare_job(job, task, portable=False))
        validation.verdict.id = job.id if isinstance(job, Job) else None
        if not validation.verdict.valid:
            raise Rejected(validation.verdict)
        evidence.save(validation, task, now)
        return validation.verdict

    def verify_many(
        self,
        jobs: Iterable[Job | Source],
        *,
        processes: int | None = 1,
        executor: Executor | None = None,
        follow_clock: bool = False,
        evidence_in: Path | None = None,
    ) -> Iterator[Verdict]:
        """Yields one verdict for each job, valid or not, lazily and in order, all for one validation time.

        `processes=None` uses every usable core once the batch is big enough. With an `executor`, `processes`
        above 1 says how many workers it has, which sets how far ahead jobs are read. For jobs that keep coming,
        `follow_clock` judges each when it is taken, instead of as of the start. With workers, an iterable that
        has no length is run in a thread of its own, so that verdicts come out while it waits.

        With `evidence_in`, each valid job gets an evidence folder in that directory before its verdict is yielded. If
        one cannot be saved, ConfigurationError is raised in place of the verdict.
        """
        return self._many(Command.VERIFY, jobs, processes, executor, follow_clock=follow_clock, evidence_in=evidence_in)

    def check(self, object: Source, *, complete: bool = False) -> Verdict:
        """Like `verify` for any RPKI file, with every finding in the verdict, not only the first.

        `complete` hashes every file that a manifest lists.
        """
        return _verdict_or_raise(
            self._configuration, self._configuration.task(Command.CHECK, complete=complete), object
        )

    def check_many(
        self,
        objects: Iterable[Source],
        *,
        complete: bool = False,
        processes: int | None = 1,
        executor: Executor | None = None,
    ) -> Iterator[Verdict]:
        """Is to `check` what `verify_many` is to `verify`."""
        return self._many(Command.CHECK, objects, processes, executor, complete=complete)

    def refresh(self) -> None:
        """Takes effect at once for all work not yet handed out, in running batches too.

        The trust files are read again now, and each CA's files when it is next needed.
        """
        self._configuration.refresh()

    def _many(
        self,
        command: Command,
        items: Iterable[object],
        processes: int | None,
        executor: Executor | None,
        *,
        complete: bool = False,
        follow_clock: bool = False,
        evidence_in: Path | None = None,
    ) -> Iterator[Verdict]:
        if processes is not None and processes < 1:
            raise ConfigurationError(Rule.CONFIG_VALUE, "processes must be 1 or more, or None")
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise ConfigurationError(Rule.CONFIG_VALUE, "a batch is an iterable of jobs, not one object or a mapping")
        configuration = self._configuration
        scope = sources.Scope(sources.working_directory(), remote=True) if executor else sources.HERE
        if evidence_in is not None:
            from .pipeline.batch_evidence import open_directory  # rarely needed

            evidence_in = open_directory(sources.label_of(evidence_in) or "")
        batch = Batch(
            configuration.task(command, complete=complete, scope=scope, evidence_in=evidence_in),
            configuration.trust,
            configuration.clock(follow_clock),
            _verdict_of,
            may_block=not isinstance(items, Sized),
            read_ahead=False,
        )
        return _with_ids(batch, items, None if executor and processes == 1 else processes, executor)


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
    configuration = without_trust(at, strict, tolerate, rsm_oids)
    return _verdict_or_raise(
        configuration, Task(Command.CHECK, configuration.rsm, with_path=False, complete=complete), object
    )


def _verdict_or_raise(configuration: Configuration, task: Task, item: object) -> Verdict:
    verdict = validate_one(task, configuration.trust(), configuration.now(), item).verdict
    if not verdict.valid:
        raise Rejected(verdict)
    return verdict


Description = dict[str, Any]


def inspect(object: Source, *, rsm_oids: RsmOids = PROVISIONAL_OIDS) -> Description:
    """Decodes any RPKI file into the record that `rpkicms inspect --json` prints. It proves nothing.

    A file that cannot be decoded gives a record with `reason` and `message`.
    """
    task = Task(Command.INSPECT, scheme_of(rsm_oids), with_path=False)
    validation = validate_one(task, TrustState.empty(LENIENT), ValidationTime(0, False), object)
    record: Description = {"object": validation.label, "type": None, "unverified": True}
    if validation.signed:
        record.update(type=validation.type, content_type=oids.dotted(validation.signed.content_type))
    record["content"] = None
    try:
        if validation.rpki_object is None:
            raise ValidationError.of(validation.violations[-1])
        record["type"] = validation.rpki_object.type
        validation.rpki_object.describe(record)
    except ValidationError as error:
        record.update(reason=error.violation.rule.id, message=error.violation.message)
    return record
