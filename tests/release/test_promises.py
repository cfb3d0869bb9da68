"""What a release offered goes on working, and what it stored still opens. Never regenerate the files beside this."""

import base64
import pickle
import shutil
from pathlib import Path

import pytest

import rpkicms
from rpkicms.repository import transports
from rpkicms.repository.failures import DownloadError, Kind

from ..support import EXAMPLE, reasons
from .offer import offer

HERE = Path(__file__).parent


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_offered(release):
    then, now = set(release.read_text().splitlines()), offer()
    was_required, is_required = ({fact for fact in some if fact.startswith("required ")} for some in (then, now))
    assert then - was_required - now == set()
    released = {fact.split()[1] for fact in then if fact.startswith("argument ")}
    assert {fact for fact in is_required - was_required if fact.split()[1] in released} == set()


def test_values_pickled_by_the_first_release_load():
    verdict, job, resources, fetch, error = pickle.loads(base64.b64decode((HERE / "0.1.0.pickle.b64").read_bytes()))
    verifier = rpkicms.Verifier(tals=EXAMPLE / "example.tal", caches=EXAMPLE / "cache")
    assert (
        verdict.outcome == "valid"
        and verdict.resources == resources
        and '"trust_anchor": "example"' in verdict.to_json()
    )
    assert verdict.signers[0].path == next(verifier.verify_many([job])).signers[0].path
    assert (fetch.timeout, fetch.proxy) == (5, False) and error.reason == error.verdict.reason == "rsc.file.hash"


def test_a_fetch_cache_in_format_1_serves_while_its_server_is_down(tmp_path, monkeypatch):
    def download(*arguments, **options):
        raise DownloadError("the server is down", Kind.LASTING)

    monkeypatch.setattr(transports, "download", download)
    kept = shutil.copytree(HERE / "fetch-format-1", tmp_path / "kept")
    verifier = rpkicms.Verifier(tals=kept / "ta.tal", fetch=rpkicms.Fetch(directory=kept / "cache"))
    verdict = verifier.verify(kept / "loa.sig")
    assert verdict.manifests_checked and "fetch.failed" in reasons(verdict.warnings)
