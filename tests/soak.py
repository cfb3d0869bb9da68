"""Checks real memory: `python -m tests.soak [COUNT]`.

It must stay flat over valid objects and every kind of failure, and the ledger's weights must account for it.
"""

import itertools
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

import rpkicms
from rpkicms.profile.extensions import shared_extensions

from .fuzz.mutate import mutate_bytes
from .support import CASES, ROOT, case_job, case_verifier, vector

ALLOWED_GROWTH_MB = 5  # over the last 80%: a leak of 13 bytes a verification would exceed it
CAS = 1000
MAKE_CAS = f"""
import pathlib, sys
from vectors import lab
folder, anchor = pathlib.Path(sys.argv[1]), lab.Ca("ta", lab.EVERYTHING)
for number in range({CAS}):
    lab.write(folder / f"{{number}}.sig", anchor.child(f"m{{number}}", key=number).rsc())
anchor.write(folder / "cache")
lab.write(folder / "ta.tal", anchor.tal())
"""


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


def ledger_is_understated():
    with tempfile.TemporaryDirectory() as folder:
        loads = [sys.executable, "-c", MAKE_CAS, folder]  # elsewhere, so that it leaves no freed memory here
        subprocess.run(loads, check=True, cwd=ROOT)
        verifier = rpkicms.Verifier(tals=f"{folder}/ta.tal", caches=f"{folder}/cache")
        ledger, before = verifier._configuration.trust().ledger, resident_mb()
        assert all(verifier.verify(path).to_json() for path in Path(folder).glob("*.sig"))
    real = resident_mb() - before
    print(f"{CAS:,} CAs take {real:.0f} MB, and the ledger weighs them at {ledger.weight / 1e6:.0f} MB")
    return real > 1.15 * ledger.weight / 1e6


def main(count=500_000):
    fill_bounded_memos()
    if ledger_is_understated():
        return True
    seen, sizes, source = Counter(), [], outcomes()
    for _ in range(10):
        seen.update(itertools.islice(source, count // 10))
        sizes.append(resident_mb())
        print(f"{seen.total():,} verifications, {seen[None]:,} valid, {len(seen) - 1} reasons: {sizes[-1]:.1f} MB")
    return sizes[-1] - sizes[1] > ALLOWED_GROWTH_MB


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
