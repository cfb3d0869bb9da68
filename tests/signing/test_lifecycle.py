"""One hierarchy through its life, with rpki-client as a second opinion at each step."""

import json
import os
import shutil
from pathlib import Path

from vectors.lab import LETTER

from ..support import run, tool
from ..test_interop import public, rpki_client_accepts, with_rpki_client  # noqa: F401
from .common import CHECK, URI, ok, publish, sign

CAS = "ta", "member", "branch"


def walked_by_rpki_client(peer):
    """How many CA certificates and manifests it finds good, from the TAL down. It prunes its cache, so gets a copy."""
    shutil.rmtree("walk", ignore_errors=True)
    shutil.copytree("cache", "walk/cache")
    os.mkdir("walk/out")
    for path in Path("walk").rglob("*"):
        path.chmod(0o777)
    tool(peer, "-n", "-j", "-d", "walk/cache", "-t", "ta.tal", "walk/out")
    counts = json.loads(Path("walk/out/json").read_text())["metadata"]
    assert counts["failedmanifests"] == counts.get("stalemanifests", 0) == 0
    return counts["certificates"] - counts["invalidcertificates"], counts["manifests"]


def agreed(peer, objects, cas):
    """Both programs accept exactly these objects and these CAs."""
    every = sorted(path.name for path in Path().glob("*.sig"))
    ours = {record["object"] for record in run("verify", *every, *CHECK).records if record["valid"]}
    assert ours == rpki_client_accepts(peer, every) == {f"{name}.sig" for name in objects.split()}
    manifests = {str(path): path.parent.name for path in Path("cache").rglob("*.mft")}
    ours = {record["object"] for record in run("check", *manifests, *CHECK).records if record["valid"]}
    assert {manifests[path] for path in ours} == set(cas)
    assert walked_by_rpki_client(peer) == (len(cas), len(cas))


@with_rpki_client()
def test_signing_growth_shrinking_renewal_and_revocation(peer, public, quick):  # noqa: F811
    def change(command):
        publish(*ok("ca", *command.split())["must_publish"])

    Path("loa.txt").write_bytes(LETTER)
    change(f"create ta --resources AS64496,192.0.2.0/24 --uri {URI} --days 400")
    change("create member --resources AS64496,192.0.2.0/24 --parent ta --days 30")
    change("create branch --resources 192.0.2.0/24 --parent member --days 30")
    shutil.copy("ta/ta.tal", "ta.tal")
    sign("asn.sig", "AS64496")
    sign("low.sig", "192.0.2.0/25", "branch")
    sign("high.sig", "192.0.2.128/25", "branch")
    agreed(peer, "asn low high", CAS)

    change("renew ta --resources AS64496,192.0.2.0/24,2001:db8::/32")
    change("renew member --parent ta --resources AS64496,192.0.2.0/24,2001:db8::/48")
    serial = sign("six.sig", "2001:db8::/48")
    agreed(peer, "asn low high six", CAS)

    change("renew member --parent ta --resources AS64496,192.0.2.0/25,2001:db8::/48")
    agreed(peer, "asn six", CAS[:2])
    change("renew branch --parent member --resources 192.0.2.0/25")
    agreed(peer, "asn low six", CAS)

    for words in "ta", "member --parent ta", "branch --parent member":
        change(f"renew {words} --days 5000")
    agreed(peer, "asn low six", CAS)

    change(f"revoke member --serial {serial}")
    agreed(peer, "asn low", CAS)
    change("revoke member branch/ca.cer")
    agreed(peer, "asn", CAS[:2])
