"""Checks that memory stays flat over valid objects and every kind of failure: `python -m tests.soak [COUNT]`."""

import itertools
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

import rpkicms
from rpkicms.profile.extensions import shared_extensions

from .fuzz.mutate import mutate_bytes
from .support import CASES, case_job, case_verifier, vector

ALLOWED_GROWTH_MB = 5  # over the last 80%: a leak of 13 bytes a verification would exceed it


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def outcomes():
    """Each vector in turn; a third of them with fresh damage, so that not every failure repeats an earlier one."""
    verifiers, work, random = {}, [], Random(1)
    for case in CASES.values():
        with suppress(rpkicms.ConfigurationError):
            key = str(case["trust"])
            verifiers[key] = verifiers.get(key) or case_verifier(case, refresh_interval=5)
            job = case_job(case)
            work.append((getattr(verifiers[key], case["command"]), job.pop("object").read_bytes(), job))
    for judge, der, job in itertools.cycle(work):
        try:
            yield judge(mutate_bytes(der, random) if random.random() < 1 / 3 else der, **job).reason
        except rpkicms.Rejected as error:
            yield error.reason


def fill_bounded_memos():
    """The memo of extensions would take most of the run to fill, and its growth would look like a leak."""
    der = vector("rsc/valid").read_bytes()
    for number in range(shared_extensions.most):
        rpkicms.inspect(der.replace(b"member.cer", b"%06d.cer" % number))


def main(count=500_000):
    fill_bounded_memos()
    seen, sizes, source = Counter(), [], outcomes()
    for _ in range(10):
        seen.update(itertools.islice(source, count // 10))
        sizes.append(resident_mb())
        print(f"{seen.total():,} verifications, {seen[None]:,} valid, {len(seen) - 1} reasons: {sizes[-1]:.1f} MB")
    return sizes[-1] - sizes[1] > ALLOWED_GROWTH_MB


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
