"""The row that looks for cliffs: each shape of work against an ordinary RSC, by processor time in one process."""

import statistics
import time

import rpkicms
from vectors import lab

from . import loads

COUNT = 1000
_FOLDERS = {  # each with its name in the output, and the reason that its verdicts must have
    "rsc": ("An ordinary RSC", None),
    "rsm": ("An RSM", None),
    "rta": ("An RTA", None),
    "two-signers": ("An RTA with two signers", None),
    "embedding": ("An RTA that embeds its CA and CRL", None),
    "embedding-older": ("An RTA that embeds an earlier certificate and CRL of its CA", None),
    "embedding-unpublished": ("An RTA that embeds a CA and CRL which the cache lacks", None),
    "revoked": ("A revoked RSC", "path.revoked"),
    "expired": ("An expired RSC", "path.expired"),
    "forged": ("An RSC with a bad signature", "cms.signature"),
    "overclaiming": ("An RSC that claims more than its CA holds", "path.resources"),
    "unknown-issuer": ("An RSC with an unknown issuer", "path.issuer.missing"),
}


def _jobs(folder):
    """Gives the name of each shape, its reason and its jobs."""

    def with_letter(objects, letter="loa.txt", **demands):
        return [rpkicms.Job(str(path), files=str(folder / letter), **demands) for path in (folder / objects).iterdir()]

    for objects, (name, reason) in _FOLDERS.items():
        demands = {"purpose": lab.PURPOSE, "audience": lab.AUDIENCE} if objects == "rsm" else {}
        yield name, reason, with_letter(objects, **demands)
    yield "An RSC whose file was altered", "rsc.file.hash", with_letter("rsc", "altered/loa.txt")
    for size in 3000, 30_000:
        jobs = [rpkicms.Job(str(folder / f"{size}.sig"), files=str(path)) for path in (folder / "files").iterdir()]
        yield f"A job for each file of a {size:,}-entry checklist", None, jobs


def _in_a_list(verifier, jobs):
    return [verdict.reason for verdict in verifier.verify_many(jobs)]


def _in_calls(verifier, jobs):
    reasons = []
    for job in jobs:
        try:
            reasons.append(
                verifier.verify(job.object, files=job.files, purpose=job.purpose, audience=job.audience).reason
            )
        except rpkicms.Rejected as refusal:
            reasons.append(refusal.reason)
    return reasons


def _seconds_each(run, verifier, jobs, reason):
    began = time.process_time()
    reasons = run(verifier, jobs)
    seconds = time.process_time() - began
    if reasons != [reason] * len(jobs):
        raise SystemExit(f"expected {reason} for every job, but got {set(reasons)}")
    return seconds / len(jobs)


def shapes(work, rounds):
    """Each round times the ordinary RSC just before the shape, in the same way. The CAs are validated beforehand."""
    folder = loads.shapes(work, COUNT)
    (_, _, ordinary), *others = _jobs(folder)
    for name, reason, jobs in others:
        verifier = rpkicms.Verifier(tals=folder / "ta.tal", caches=folder / "cache", refresh_interval=1e9)
        _in_a_list(verifier, [ordinary[0], jobs[0]])
        ratios = []
        for run, count in (_in_a_list, COUNT), (_in_calls, COUNT // 5):
            pairs = [
                (
                    _seconds_each(run, verifier, ordinary[:count], None),
                    _seconds_each(run, verifier, jobs[:count], reason),
                )
                for _ in range(rounds)
            ]
            ratios.append(statistics.median(ours / base for base, ours in pairs))
        yield f"{name}: {ratios[0]:.1f} in a list, and {ratios[1]:.1f} in a call of its own"
