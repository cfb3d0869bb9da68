"""Checks real memory: `python -m tests.soak [COUNT]`.

It must stay flat over valid objects and every kind of failure, and under a registry that keeps republishing.
The sizes that the caches count must account for it.
"""

import itertools
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from random import Random

import rpkicms
from rpkicms.profile.extensions import issuer_extensions
from rpkicms.trust import caches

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
REPUBLICATIONS = 30
REPUBLISH = """
import hashlib, pathlib, sys
from vectors import lab
from vectors.tree import append, insert, integer, seq, tlv
folder, number, anchor = pathlib.Path(sys.argv[1]), int(sys.argv[2]), lab.Ca("ta", lab.EVERYTHING)
registry = anchor.child("registry", lab.EVERYTHING)
registry.number = number + 1
serials = (seq(integer((1 << 100) + n), tlv(23, b"250101000000Z")) for n in range(65_000))
registry.crl_options = {"edit": insert((0, 5), seq(*serials))}
entries = (seq(tlv(22, b"%027d.cer" % n), tlv(3, bytes(1), hashlib.sha256(b"%d" % n).digest())) for n in range(49_000))
registry.manifest_options = {"content": append((4,), b"".join(entries))}
lab.write(folder / "object.sig", registry.child(f"m{number}", key=number).rsc())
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
    for number in range(issuer_extensions.most):
        rpkicms.inspect(der.replace(b"member.cer", b"%06d.cer" % number))


def caches_are_understated():
    fill_bounded_memos()
    with tempfile.TemporaryDirectory() as folder:
        elsewhere(MAKE_CAS, folder)
        verifier = rpkicms.Verifier(tals=f"{folder}/ta.tal", caches=f"{folder}/cache", refresh_interval=1e9)
        before = resident_mb()
        assert all(verifier.verify(path).to_json() for path in Path(folder).glob("*.sig"))
        real, counted = resident_mb() - before, verifier._configuration.trust().parse_cache.entries.size / 1e6
    print(f"{CAS:,} CAs take {real:.0f} MB, and the parse cache alone counts {counted:.0f} MB for them")
    return real > 1.15 * counted


def grows_under_a_republishing_registry(refresh):
    """Each time a job from another member comes, the registry has a new manifest and CRL of real size."""
    with tempfile.TemporaryDirectory() as folder:
        verifier, sizes, before = None, [], resident_mb()
        for number in range(REPUBLICATIONS):
            elsewhere(REPUBLISH, folder, number)
            verifier = verifier or rpkicms.Verifier(
                tals=f"{folder}/ta.tal", caches=f"{folder}/cache", refresh_interval=1e9
            )
            if refresh:
                verifier.refresh()
            assert verifier.verify(f"{folder}/object.sig")  # the member is new, so an earlier manifest would not do
            sizes.append(resident_mb() - before)
    limit, half = (caches.PARSE_CACHE_BYTES + caches.PATH_CACHE_BYTES) / 1e6, REPUBLICATIONS // 2
    first, second = max(sizes[:half]), max(sizes[half:])
    how = "with a refresh each time" if refresh else "with no refresh"
    print(f"{REPUBLICATIONS} republications {how}: up by {first:.0f} MB in the first half, and {second:.0f} MB in all")
    return second > limit or second - first > 3 * ALLOWED_GROWTH_MB


def elsewhere(script, *arguments):
    """So that making the files leaves no freed memory here."""
    subprocess.run([sys.executable, "-c", script, *map(str, arguments)], check=True, cwd=ROOT)


def apart(check, *arguments):
    """In a process of its own, which no earlier check has left memory to."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(check, *arguments).result()


def main(count=500_000):
    if apart(caches_are_understated) or any(apart(grows_under_a_republishing_registry, one) for one in (True, False)):
        return True
    fill_bounded_memos()
    seen, sizes, source = Counter(), [], outcomes()
    for _ in range(10):
        seen.update(itertools.islice(source, count // 10))
        sizes.append(resident_mb())
        print(f"{seen.total():,} verifications, {seen[None]:,} valid, {len(seen) - 1} reasons: {sizes[-1]:.1f} MB")
    return sizes[-1] - sizes[1] > ALLOWED_GROWTH_MB


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
