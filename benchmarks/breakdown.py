"""Where one object's time goes, measured inside one process."""

import statistics
import time

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from rpkicms import Verifier
from rpkicms.inputs import sources
from rpkicms.inputs.rsm import PROVISIONAL
from rpkicms.objects.checklist import Checklist
from rpkicms.pipeline.steps import tune_collector
from rpkicms.profile import cms
from rpkicms.rules import limits
from vectors import lab


def _decode(der):
    signed = cms.read_object(der, [])
    return signed, Checklist(signed.content, PROVISIONAL, []).read_signers(signed, [])[0]


def microseconds(folder, rounds):
    paths = sorted(map(str, (folder / "objects").iterdir()))[:5000]
    verifier = Verifier(tals=folder / "ta.tal", caches=folder / "cache")
    engine = verifier._engine
    moment = engine.now()
    ders = [sources.read_der(path, limits.OBJECT_BYTES) for path in paths]
    verdicts = list(verifier.verify_many(ders))
    tune_collector()
    if not all(verdicts):
        raise SystemExit("the benchmark's objects are not valid")
    ready = [(engine._issuers(ee, moment)[0].authority.store, signed) for signed, ee in map(_decode, ders)]
    private = lab.private_key(0)
    public, scheme = private.public_key(), (b"data", padding.PKCS1v15(), hashes.SHA256())
    signature = private.sign(*scheme)
    stages = {
        "Reading the file": (lambda path: sources.read_der(path, limits.OBJECT_BYTES), paths),
        "Strict DER, profile and content rules": (_decode, ders),
        "libcrypto: parsing, X509_STORE and CMS_verify": (lambda p: p[0].verify_cms(p[1].der, p[1].content), ready),
        "Writing JSON": (lambda verdict: verdict.to_json(), verdicts),
        "Whole, in a batch": (lambda _: [v.to_json() for v in verifier.verify_many(paths)], [None]),
        "Whole, one call at a time": (lambda path: verifier.verify(path).to_json(), paths),
        "Floor: two RSA verifications with a ready key": (lambda _: public.verify(signature, *scheme), paths * 2),
    }
    times = {name: [] for name in stages}
    for _ in range(rounds):
        for name, (stage, items) in stages.items():
            began = time.perf_counter()
            for item in items:
                stage(item)
            times[name].append((time.perf_counter() - began) * 1e6 / len(paths))
    return {name: statistics.median(measured) for name, measured in times.items()}
