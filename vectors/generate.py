"""Makes data/ and example/: `python -m vectors.generate [DIR]`. The output is the same on every run."""

import shutil
import sys
from pathlib import Path

from rpkicms.support import oids

from . import lab
from .cases import attestations, certificates, checklists, messages, paths, payloads, requests, two_tier, wrappers
from .catalogue import Suite


def write_example(folder):
    anchor = lab.Ca("example", lab.EVERYTHING)
    member = anchor.child("member")
    member.publish("route.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24", key="roa")
    anchor.write(folder / "cache")
    files = {
        "example.tal": anchor.tal(),
        "loa.txt": lab.LETTER,
        "loa.sig": member.rsc(),
        "loa.sme": member.rsm(key="rsm"),
        "loa.rta": lab.rta(member),
        "standalone.rta": lab.rta(member, embed=[member.der], crls=[anchor.crl(), member.crl()]),
    }
    for name, data in files.items():
        lab.write(folder / name, data)


def generate(folder):
    suite = Suite()
    for module in wrappers, certificates, paths, checklists, attestations, messages, requests, two_tier, payloads:
        module.add_to(suite)
    for name in "data", "example":
        shutil.rmtree(folder / name, ignore_errors=True)
    suite.write(folder / "data")
    write_example(folder / "example")
    return len(suite.cases)


if __name__ == "__main__":
    print(generate(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent), "cases")
