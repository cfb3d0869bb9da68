"""The hand-written JSON of a verdict must be exactly what `json.dumps` gives for its public attributes."""

import dataclasses
import json

import pytest

import rpkicms

from .support import DATA

AWKWARD = ['a "quote"', "back\\slash", "line\nbreak\x00\x1b\x7f", "\u00e9\u2028\U0001f512", "\udc80", ""]


def expected_json(verdict):
    def findings(found):
        return [{"reason": one.reason, "message": one.message, "source": one.source} for one in found]

    def signer(one):
        path = [{"subject": ca.subject, "key_id": ca.key_id, "location": ca.location} for ca in one.path]
        return {"key_id": one.key_id, "serial": f"{one.serial:x}", "trust_anchor": one.trust_anchor, "path": path}

    def time(when):
        return when and when.strftime("%Y-%m-%dT%H:%M:%SZ")

    def attributes(*names):
        return {name: getattr(verdict, name) for name in names}

    record = {
        **attributes("object", "id", "type", "valid", "reason", "outcome", "message"),
        "errors": findings(verdict.errors),
        "warnings": findings(verdict.warnings),
        "resources": list(verdict.resources),
        "files": [dataclasses.asdict(file) for file in verdict.files],
        "signers": [signer(one) for one in verdict.signers],
        **attributes("purpose", "audience", "manifests_checked", "path_checked", "retryable"),
        "valid_until": time(verdict.valid_until),
        "expires": time(verdict.expires),
        "content": verdict.content,
    }
    return json.dumps(record)


def test_the_verdicts_on_every_file_of_the_vectors():
    verifier = rpkicms.Verifier(tals=DATA / "ta.tal", caches=DATA / "cache", at="2026-06-01")
    paths = sorted(path for path in DATA.rglob("*") if path.is_file())
    verdicts = [*verifier.check_many(paths), *verifier.verify_many(paths)]
    assert {verdict.outcome for verdict in verdicts} == {"valid", "invalid", "undetermined"}
    assert {verdict.content["type"] for verdict in verdicts if verdict.content} == {"roa", "aspa"}
    for verdict in verdicts:
        assert verdict.to_json() == expected_json(verdict)


@pytest.mark.parametrize("text", AWKWARD)
def test_text_stays_text_in_every_field(text):
    ca = rpkicms.Certificate(b"", text, "00", text)
    verdict = rpkicms.Verdict(
        object=text,
        id={text: [text, 1.5, None]},
        message=text,
        errors=(rpkicms.Finding("rsc.file.hash", text),) * 2,
        warnings=(rpkicms.Finding("rsc.entry.unused", text),),
        files=(rpkicms.FileOutcome(text, text, False, "rsc.file.hash", text, "00"),) * 2,
        signers=(rpkicms.Signer("00", 255, lambda: ca, (ca, ca), text),) * 2,
        purpose=text,
        audience=text,
    )
    assert verdict.to_json() == expected_json(verdict)
