"""Checks real memory: `python -m tests.soak [COUNT]`.

What lies outside the caches must stay flat over valid objects and every kind of failure, and a planted leak must show.
The caches must stay bounded under a registry that keeps republishing, and the sizes that they count must be true.
"""

import ctypes
import functools
import gc
import itertools
import os
import re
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
from rpkicms._ossl import crypto
from rpkicms.profile.extensions import issuer_extensions
from rpkicms.support.memo import Memo
from rpkicms.trust import caches
from rpkicms.trust.ski_index import SkiIndex

from .fuzz.mutate import mutate_bytes
from .support import CASES, ROOT, case_job, case_verifier, vector

ALLOWED_BYTES_EACH = 4  # of growth for each verification; the smallest leak is of 16
ALLOWED_GROWTH_MB = 15  # under a registry that republishes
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


class Mallinfo(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_size_t) for name in ("a", "b", "c", "d", "mapped", "e", "f", "used", "g", "h"))


def bytes_outside_the_caches():
    """All that Python and libcrypto have from malloc, once every bounded cache has been emptied."""
    for one in gc.get_objects():
        if isinstance(one, caches.LruCache | Memo):
            one.clear()
        elif isinstance(one, SkiIndex):
            one._scan = None
        elif isinstance(one, functools._lru_cache_wrapper):
            one.cache_clear()
    re.purge()
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Mallinfo
    return (info := mallinfo()).used + info.mapped


def plant_a_leak_in_python():
    kept, init = [], rpkicms.Verdict.__init__
    rpkicms.Verdict.__init__ = lambda self, **fields: kept.append(object()) or init(self, **fields)


def plant_a_leak_in_libcrypto():
    crypto.X509Store.__init__ = lambda self, issuer: setattr(self, "_issuer", issuer)


def leaks(count, plant=None):
    """The first fifth is not counted, since modules and schemas are loaded in it."""
    if plant:
        plant()
    seen, sizes, source = Counter(), [], outcomes()
    for _ in range(5):
        seen.update(itertools.islice(source, count // 5))
        sizes.append(bytes_outside_the_caches())
    each = (sizes[-1] - sizes[0]) / (count - count // 5)
    what = plant.__name__.replace("_", " ") if plant else f"{seen[None]:,} valid, {len(seen) - 1} reasons"
    print(f"{count:,} verifications ({what}): {each:.1f} bytes more for each, and {sizes[-1] / 1e6:.1f} MB in all")
    return each > ALLOWED_BYTES_EACH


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
    """The memo of extensions has a bound of its own, so the parse cache does not count it."""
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
    return second > limit or second - first > ALLOWED_GROWTH_MB


def elsewhere(script, *arguments):
    """So that making the files leaves no freed memory here."""
    subprocess.run([sys.executable, "-c", script, *map(str, arguments)], check=True, cwd=ROOT)


def apart(check, *arguments):
    """In a process of its own, which no earlier check has left memory to."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(check, *arguments).result()


def main(count=100_000):
    if apart(caches_are_understated) or any(apart(grows_under_a_republishing_registry, one) for one in (True, False)):
        return "the caches take more memory than they should"
    os.environ["PYTHONMALLOC"] = "malloc"  # so that malloc's count has Python's objects too
    if apart(leaks, count):
        return "memory leaks"
    if not all(apart(leaks, count // 5, plant) for plant in (plant_a_leak_in_python, plant_a_leak_in_libcrypto)):
        return "a planted leak was not noticed"
    return None


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
