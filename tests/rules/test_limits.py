"""Each limit gives a refusal that names it, in a process that may use only 1 GB."""

import hashlib
import io
import json
import os
import resource

import pytest

from rpkicms.rules import limits
from rpkicms.support import oids
from vectors import lab
from vectors.tree import bits, extension, integer, octets, put, seq, tlv

from ..support import spawn


def capped(*arguments, **options):
    """A minute of processor time is no speed test: it only turns a runaway search into a failure."""

    def cap():
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
        if "asan" not in os.environ.get("LD_PRELOAD", ""):  # the sanitizer reserves terabytes
            resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))

    return spawn(*arguments, "--json", preexec_fn=cap, **options)


def entries(count):
    return put((2,), seq(*(seq(octets(n.to_bytes(32, "big"))) for n in range(count))))


def asns(count):
    return seq(tlv(0xA0, seq(*(integer(2 * n + 1) for n in range(count)))))


def with_asns(ca, count, more=""):
    value = asns(count)
    return ca.rsc("AS1" + more, content=put((0, 0, 0), value), ee=extension(oids.AS_RESOURCES, value, True))


def with_signers(ca, count):
    return lab.rta(*[ca] * count)


def tangle(ca):
    """Layers of CAs, each certified by every key of the layer above, with no anchor at the top."""
    layers = [[lab.Ca(f"t{depth}-{n}", key=1000 + 4 * depth + n) for n in range(4)] for depth in range(25)]
    layers.append(layers[0])
    embedded = [
        lab.Ca(child.name, parent=parent, key=1000 + 4 * depth + n).der
        for depth in range(25)
        for n, child in enumerate(layers[depth])
        for parent in layers[depth + 1]
    ]
    return lab.rta(layers[0][0], embed=embedded)


def indefinite(depth):
    return b"\x30\x80" * depth + b"\0\0" * depth


BEYOND = {
    "size": lambda ca: ca.rsc() + bytes(limits.OBJECT_BYTES),
    "nesting": lambda ca: indefinite(1_000_000),
    "checklist entries": lambda ca: ca.rsc(content=entries(limits.CHECKLIST_ENTRIES + 1)),
    "resource entries": lambda ca: with_asns(ca, limits.RESOURCE_ENTRIES + 1),
    "resource entries of all kinds": lambda ca: with_asns(ca, limits.RESOURCE_ENTRIES, ",10.0.0.0/8"),
    "tiny entries": lambda ca: ca.rsc(
        content=put((0, 1, 0), seq(*[seq(octets(b"\0\1"), seq(bits("00") * 200_000))] * 12))
    ),
    "integer": lambda ca: ca.rsc(content=put((0, 0, 0, 0, 0, 0), tlv(2, b"\1" * 7_000_000))),
    "OID arc": lambda ca: ca.rsc(content=put((1, 0), tlv(6, b"\xff" * 7_000_000 + b"\1"))),
    "signers": lambda ca: with_signers(ca, limits.RTA_SIGNERS + 1),
    "certificates": lambda ca: ca.rsc(wrapper=put((1, 0, 3), tlv(0xA0, seq() * 3_000_000))),
    "path search": tangle,
}
WITHIN = {
    "checklist entries": lambda ca: ca.rsc(content=entries(limits.CHECKLIST_ENTRIES)),
    "resource entries": lambda ca: with_asns(ca, limits.RESOURCE_ENTRIES),
    "signers": lambda ca: with_signers(ca, limits.RTA_SIGNERS),
}


def verify(world, *arguments, **options):
    return capped("verify", "--tal", world.tal, "--cache", world.cache, *arguments, **options)


@pytest.mark.parametrize("name", BEYOND)
def test_beyond_a_limit(world, tmp_path, name):
    paths = [
        lab.write(tmp_path / f"{n}.sig", der) for n, der in enumerate((BEYOND[name](world.anchor), world.member.rsc()))
    ]
    assert verify(world, *paths).reasons == ["path.depth" if name == "path search" else "der.limit", None]


@pytest.mark.parametrize("name", WITHIN)
def test_at_a_limit(world, tmp_path, name):
    assert verify(world, lab.write(tmp_path / "a.sig", WITHIN[name](world.anchor))).reasons == [None]


def test_a_huge_file_is_not_read(world, tmp_path):
    for path in tmp_path / "huge.sig", world.path(world.member.manifest_uri):
        with open(path, "wb") as file:
            file.truncate(5_000_000_000)
    outcome = verify(world, tmp_path / "huge.sig", lab.write(tmp_path / "a.sig", world.member.rsc()))
    assert outcome.reasons == ["der.limit", "mft.missing"] and "32,000,000 bytes" in outcome.records[1]["message"]


def test_a_signed_file_larger_than_memory_is_streamed(world, tmp_path):
    size, state = 1200 << 20, hashlib.sha256()
    with open(tmp_path / "loa.txt", "wb") as file:
        file.truncate(size)
    for _ in range(size >> 20):
        state.update(bytes(1 << 20))
    der = world.member.rsc(content=put((2, 0, 1), octets(state.digest())))
    assert verify(world, lab.write(tmp_path / "a.sig", der), "--file", tmp_path / "loa.txt").reasons == [None]


def test_an_overlong_job_line_costs_only_its_own_record(world, tmp_path):
    job = json.dumps({"object": str(lab.write(tmp_path / "a.sig", world.member.rsc()))}).encode()
    lines = [job.ljust(limits.JOB_LINE_BYTES), job.ljust(limits.JOB_LINE_BYTES + 1), job]
    assert verify(world, "--batch", "-", stdin=b"\n".join(lines)).reasons == [None, "job.syntax", None]


@pytest.mark.parametrize(
    "line",
    [
        lambda: b'{"object": "a", "id": [' + b"{}," * 5_000_000 + b"{}]}",
        lambda: b'{"object": "a", "resources": "' + b"12 " * 5_000_000 + b'"}',
        lambda: b'object,files\na,"' + b"ab\n" * 5_000_000 + b'"',
        lambda: b"object,id\n" + b"ab," * 5_000_000,
    ],
    ids=["objects", "words", "lines", "cells"],
)
def test_the_values_of_a_job_are_counted_before_they_are_decoded(world, line):
    (record,) = verify(world, "--batch", "-", stdin=line() + b"\n").records
    assert record["reason"] == "job.syntax" and "500,000 values" in record["message"]


def test_an_endless_list_ends(world):
    outcome = verify(world, "--batch", "/dev/zero")
    assert outcome.status == 2 and "without the end of a job" in outcome.err


@pytest.mark.parametrize("size", [limits.OBJECT_BYTES + 1, 2 * limits.OBJECT_BYTES + 1])
@pytest.mark.parametrize("processes", [1, 2])
def test_an_oversized_object_is_told_the_limit_that_the_manual_gives(world, tmp_path, size, processes):
    der = b"0\x82".ljust(size, b"\0")
    given = [der, io.BytesIO(der), lab.write(tmp_path / "a.sig", der)]
    for verdict in world.verifier().verify_many(given, processes=processes):
        assert verdict.reason == "der.limit" and "limit of 8,000,000 bytes" in verdict.message
