"""Each target takes any bytes, and fails if anything but a named refusal comes out or a property breaks."""

import json
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from typing import NamedTuple

from asn1crypto import parser

import rpkicms
from rpkicms.asn1.schema import Schema, anything
from rpkicms.cli.commands import inspect
from rpkicms.cli.text import advice, printing, verdicts
from rpkicms.inputs import armor
from rpkicms.inputs.expected import expected_of
from rpkicms.inputs.job_lines import parse_line
from rpkicms.inputs.job_lists import read_job_list
from rpkicms.objects.aspa import Aspa, read_aspa
from rpkicms.objects.attestation import read_attestation
from rpkicms.objects.checklist import read_checklist
from rpkicms.objects.message import read_message
from rpkicms.objects.roa import read_roa
from rpkicms.pipeline import Command, Task, validate_one
from rpkicms.profile import cms, rfc3779
from rpkicms.profile.certificate import UnverifiedCertificate
from rpkicms.profile.manifest import read_manifest
from rpkicms.profile.tal import parse_tal
from rpkicms.rules.catalogue import RULES
from rpkicms.rules.violations import ValidationError
from rpkicms.settings import PROVISIONAL
from rpkicms.signing import encode
from rpkicms.support import oids
from vectors import lab
from vectors.tree import Tree, put, tlv

from ..support import CASES, DATA, vector
from . import reference
from .mutate import mutate_bytes, mutate_der

_ANYTHING = Schema(anything("the input"))
_KINDS = {"rsc": oids.RSC, "rsm": PROVISIONAL.content_type, "rta": oids.RTA}


def _clean(read, *arguments):
    """What the reader gives if it finds no fault at all."""
    found = []
    try:
        value = read(*arguments, found)
    except ValidationError as refusal:
        found.append(refusal.violation)
    return None if found else value


def _reencoded(der):
    kind, constructed, tag, _, contents, _ = parser.parse(der, strict=True)
    body = b"" if constructed else contents
    while constructed and contents:
        size = parser.peek(contents)
        body, contents = body + _reencoded(contents[:size]), contents[size:]
    return parser.emit(kind, constructed, tag, body)


def der(data):
    if _clean(_ANYTHING.read, data):
        assert _reencoded(data) == data


def resources(data):
    """As either extension, or as text. A canonical form is the only one for its set."""
    for parts, encoder in ((data, None), encode._as_identifiers), ((None, data), encode._families):
        with suppress(ValidationError):
            faults = []
            held = rfc3779.read_resources(*parts, faults)
            assert faults or encoder(held).dump() == data
    with suppress(ValueError):
        parsed = rpkicms.Resources(data.decode())
        assert rpkicms.Resources(str(parsed)) == parsed


def rsc(data):
    if content := _clean(read_checklist, data):
        entries = [(name and name.decode(), digest) for name, digest in content[1]]
        assert encode.checklist(content[0], entries) == data


def rsm(data):
    if content := _clean(read_message, data):
        assert encode.message(*content) == data
        PROVISIONAL.format_audience(content.audience)


def rta(data):
    if content := _clean(read_attestation, data):
        assert reference.content("rta", data) == (content.resources, [(None, content.digest)])


def roa(data):
    """With no warning, it is canonical: what we report encodes to the very same bytes."""
    if content := _clean(read_roa, data):
        shown = json.loads(content.to_json())
        listed = [(one["prefix"], one["max_length"]) for one in shown["prefixes"]]
        bare = [text if text.endswith(f"/{longest}") else (text, longest) for text, longest in listed]
        assert lab.roa(*bare, asn=shown["asn"]) == data


def aspa(data):
    if content := _clean(read_aspa, data):
        shown = json.loads(content.to_json())
        assert lab.aspa(*sorted(set(shown["providers"])), customer=shown["customer"]) == data


def manifest(data):
    if content := _clean(read_manifest, data):
        listed = Tree(data)[4].children
        assert content.files == {entry[0].body: entry[1].body[1:] for entry in listed}
        assert content.number == int.from_bytes(Tree(data)[0].body, "big")


def tal(data):
    with suppress(ValidationError):
        parsed = parse_tal(data, "")
        lines = "\n".join(parsed.uris).encode() + b"\n\n" + (DATA / "ta.tal").read_bytes().partition(b"\n\n")[2]
        assert parse_tal(lines, "").uris == parsed.uris


def job_list(data):
    """Reads the jobs, but opens none of their files."""
    with tempfile.TemporaryFile() as file:
        descriptor = os.dup(file.fileno())
    try:
        os.pwrite(descriptor, data, 0)
        lines = []
        for line in read_job_list(descriptor):
            lines.append(line)
    except ValidationError as refusal:
        assert refusal.violation.rule.id == "job.syntax"
    finally:
        os.close(descriptor)
    for line in lines:
        try:
            job = parse_line(line)
            expected_of(job, PROVISIONAL)
            json.loads(rpkicms.Verdict(id=job.id).to_json(), parse_constant=int)
        except ValidationError as refusal:
            assert refusal.violation.rule.id == "job.syntax"


def wrappers(data):
    try:
        assert isinstance(armor.single(data), bytes)
    except ValidationError as refusal:
        assert refusal.violation.rule.id in ("input.empty", "input.format")


@cache
def _verifier():
    return rpkicms.Verifier(tals=DATA / "ta.tal", caches=DATA / "cache", at=lab.AT, refresh_interval=1e9)


def _shown(verdict):
    assert verdict.valid or verdict.reason in RULES
    assert verdict.reason != "job.internal", verdict.message
    assert json.loads(verdict.to_json())["valid"] is verdict.valid
    assert (verdict.outcome == "valid") is verdict.valid
    return verdict


def any_file(data):
    """Through `check` and `inspect`: certificates, CRLs, requests and every wrapper."""
    configuration = _verifier()._configuration
    case = validate_one(Task(Command.CHECK, PROVISIONAL), configuration.trust(), configuration.now(), data)
    _shown(case.verdict)
    record = json.loads(json.dumps(rpkicms.inspect(data)))
    shown = verdicts.report_of(case, advice.ReportContext(verifying=False)), inspect.report_of(record)
    assert printing.format_plain(shown).replace("\n", "").isprintable()


@cache
def _member():
    return lab.Ca("ta", lab.EVERYTHING).child("member")


@cache
def _sound(kind):
    return {"rsc": _member().rsc, "rsm": _member().rsm, "rta": lambda: lab.rta(_member())}[kind]()


@cache
def _key(kind):
    return lab.key_for("rta 0" if kind == "rta" else "ee under member")


def signed_anew(data):
    """The first byte picks a type of object and one of its parts. The rest takes that part's place, and is signed."""
    kind, part = list(_KINDS)[data[0] % 3], data[0] // 3 % 3
    tree = Tree(_sound(kind))
    signed_data, key = tree[1, 0], _key(kind)
    if part == 0:
        signed_data[2, 1, 0].body = data[1:]
        signed_data[4].children = [lab.signer_info(key, _KINDS[kind], data[1:])]
    elif part == 1:
        signed_data[3].children = [lab.signed_again(bytes(signed_data[3, 0]), _member().key, put((0,), data[1:]))]
    else:
        signed_data[4, 0].children[3::2] = b"\xa0" + data[2:], tlv(4, key.sign(b"\x31" + data[2:]))
    return kind, bytes(tree)


def judge_signed(kind, der):
    """Whatever we call valid, asn1crypto reads the same way, and its reading supports the verdict."""
    stated = {"purpose": lab.PURPOSE, "audience": lab.AUDIENCE} if kind == "rsm" else {}
    verdict = _shown(next(_verifier().verify_many([rpkicms.Job(der, files={"loa.txt": lab.LETTER}, **stated)])))
    if verdict:
        content, (ee,) = reference.signed_object(der)
        assert (content, ee) == (cms.UnverifiedSignedData(der, []).content, verdict.signers[0].certificate.der)
        theirs, ours = reference.certificate(ee), UnverifiedCertificate(ee, [])
        assert theirs == {field: getattr(ours, field) for field in theirs}
        attested, entries = reference.content(kind, content)
        assert attested == verdict.resources._sets
        assert ("loa.txt" if kind == "rsc" else None, sha256(lab.LETTER).digest()) in entries
        held = rfc3779.resolve_inherit(theirs["resources"], lab.holdings(lab.HELD))
        assert reference.covers(lab.holdings(lab.HELD), held) and reference.covers(held, attested)
    return verdict


def resigned(data):
    if len(data) > 2:
        judge_signed(*signed_anew(data))


# Seeds, all from our own vectors


def _objects():
    return sorted({vector(name).read_bytes() for name in CASES})


def _contents(kind):
    contents = set()
    for data in _objects() + [path.read_bytes() for path in (DATA / "cache").rglob("*.mft")]:
        with suppress(ValidationError):
            if (signed := cms.UnverifiedSignedData(data, [])).content_type == kind:
                contents.add(signed.content)
    return sorted(contents)


def _repository_files():
    return [path.read_bytes() for path in sorted((DATA / "cache" / "rpki.example" / "repo" / "ta").rglob("*.*"))[::8]]


def _resource_seeds():
    texts = [lab.HELD, "as 1 - 5; AS1.10 10.0.0.1-10.0.0.9", "2001:db8::1-2001:db8::9 ::/1 0.0.0.0-9.9.9.9"]
    sets = [lab.holdings(text) for text in texts] + [encode.INHERIT_ALL]
    encoded = [part(one) for one in sets for part in (encode._as_identifiers, encode._families)]
    return [text.encode() for text in texts] + [value.dump() for value in encoded if value is not None]


def _text_seeds(*texts):
    return [
        text.replace("\n", end).encode(codec) for text in texts for end, codec in (("\n", "utf-8"), ("\r\n", "utf-16"))
    ]


def _wrapper_seeds():
    encoded = encode.tal([], _sound("rsc")[:200]).decode()
    pem = f"-----BEGIN CMS-----{encoded}-----END CMS-----\n"
    return _text_seeds(encoded, pem, "Hello\n" + pem.replace("\n", "\n> ") + pem.replace("CMS", "CERTIFICATE"))


def _job_seeds():
    listed = [
        json.dumps({**case["job"], "id": [n, {"a": 1.5}]})
        for n, case in enumerate(CASES.values())
        if len(case["job"]) > 2
    ]
    return _text_seeds(
        *(f"# a\n{line}\n\n" for line in listed[::3]),
        '{"object_base64": "MAA=", "id": "\\ud800"}',
        f"[{', '.join(listed[:3])}]",
        json.dumps([json.loads(line) for line in listed[:2]], indent=1),
        'sep=;\nTitle\nID;Object;files;file_as\n1;a.sig;"a, b\nc";a=b\n;;;\n2;b.sig;["a"];\n',
        "object,resources,digests,audience\na.sig,AS64496,,everyone\n",
        "./a.sig\n# a\nb/c.sig\n",
        ".\0./a.sig\0",
    )


def resigned_seeds():
    seeds = []
    for number, kind in enumerate(_KINDS):
        data = Tree(_sound(kind))[1, 0]
        parts = data[2, 1, 0].body, bytes(data[3, 0, 0]), bytes(data[4, 0, 3])
        seeds += [bytes([number + 3 * place]) + part for place, part in enumerate(parts)]
    return seeds


def mutate_part(data, random, leaf=mutate_bytes):
    return data[:1] + mutate_der(data[1:], random, leaf)


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]
    mutate: Callable | None = mutate_der


TARGETS = {
    "der": Target(der, lambda: _objects()[::4]),
    "resources": Target(resources, _resource_seeds),
    "rsc": Target(rsc, lambda: _contents(oids.RSC)),
    "rsm": Target(rsm, lambda: _contents(_KINDS["rsm"])),
    "rta": Target(rta, lambda: _contents(oids.RTA)),
    "roa": Target(roa, lambda: _contents(oids.ROA)),
    "aspa": Target(aspa, lambda: [content for content in _contents(Aspa.content_type) if len(content) < 1000]),
    "manifest": Target(manifest, lambda: _contents(oids.MANIFEST)),
    "tal": Target(tal, lambda: _text_seeds(*("# a\n" + p.read_text() for p in sorted(DATA.glob("*.tal")))), None),
    "job-list": Target(job_list, _job_seeds, None),
    "wrappers": Target(wrappers, _wrapper_seeds, None),
    "any-file": Target(any_file, lambda: _objects() + _repository_files()),
    "resigned": Target(resigned, resigned_seeds, mutate_part),
}
