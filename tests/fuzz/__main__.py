"""Fuzzes one target with atheris: `python -m tests.fuzz TARGET [SECONDS]`. Findings go to build/fuzz."""

import sys
from hashlib import sha1
from pathlib import Path
from random import Random

import atheris

with atheris.instrument_imports(include=["rpkicms"]):
    from .targets import TARGETS


def main(name=None, seconds="600"):
    if name not in TARGETS:
        sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    target, folder = TARGETS[name], Path("build", "fuzz", name)
    folder.mkdir(parents=True, exist_ok=True)
    for seed in target.seeds():
        (folder / sha1(seed).hexdigest()).write_bytes(seed)

    def mutate(data, most, seed):
        random = Random(seed)
        if target.mutate is None or random.random() < 0.25:
            return atheris.Mutate(data, most)
        return target.mutate(data, random, lambda leaf, _: atheris.Mutate(leaf, len(leaf) + 16))[:most]

    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={folder}-", "-timeout=20", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(folder), *flags], target.run, custom_mutator=mutate)
    atheris.Fuzz()


main(*sys.argv[1:])
