"""Where one object's time goes, measured inside one process."""

import statistics
import time

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from rpkicms import Verifier, inputs, limits
from rpkicms.jobs import NO_DEMANDS
from rpkicms.objects.checklist import Checklist
from rpkicms.profile import cms
from rpkicms.settings import PROVISIONAL_OIDS
from vectors import lab


def _decode(der):
    signed = cms.read_object(der, [])
    return signed, Checklist(signed.content, PROVISIONAL_OIDS, []).read_signers(signed, [])[0]


def microseconds(folder, rounds):
    paths = sorted(map(str, (folder / "objects").iterdir()))[:5000]
    engine = Verifier(tals=folder / "ta.tal", caches=folder / "cache")._engine
    moment = engine.now()
    ders = [inputs.read_der(path, limits.OBJECT_BYTES) for path in paths]
    verdicts = [engine.verify(der, NO_DEMANDS, moment) for der in ders]
    if not all(verdicts):
        raise SystemExit("the benchmark's objects are not valid")
    ready = [(engine._issuers(ee, moment)[0].authority.store, signed) for signed, ee in map(_decode, ders)]
    private = lab.private_key(0)
    public, scheme = private.public_key(), (b"data", padding.PKCS1v15(), hashes.SHA256())
    signature = private.sign(*scheme)
    stages = {
        "Reading the file": (lambda path: inputs.read_der(path, limits.OBJECT_BYTES), paths),
        "Strict DER, profile and content rules": (_decode, ders),
        "libcrypto: parsing, X509_STORE and CMS_verify": (lambda p: p[0].verify_cms(p[1].der, p[1].content), ready),
        "Writing JSON": (lambda verdict: verdict.to_json(), verdicts),
        "Whole": (lambda path: engine.verify(path, NO_DEMANDS, moment).to_json(), paths),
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
