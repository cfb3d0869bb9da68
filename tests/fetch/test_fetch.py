"""Verifying with fetched files, against a real rsync daemon, an HTTPS server and a proxy, all on loopback."""

import errno
import queue
import shutil
import time
from functools import partial
from types import SimpleNamespace

import pytest

import rpkicms
from rpkicms import Fetch
from rpkicms.fetch import budgets, collector, repository, sources, stored, transports
from rpkicms.support import oids
from vectors import lab
from vectors.tree import access, extension, integer, put

from ..support import needs, reasons, refusal, run, spawn
from ..trust.test_moved import double_of
from .servers import Clock, HttpsServer, ProxyServer, RsyncServer, names  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")


class Remote:
    """ta > member and other, published by the server."""

    def __init__(self, folder, server):
        self.folder, self.server = folder, server
        self.anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        self.member, self.other = self.anchor.child("member"), self.anchor.child("other")
        server.root = folder / "served" / f"127.0.0.1:{server.port}" / "repo"
        self.tal = lab.write(folder / "ta.tal", self.anchor.tal())
        self.publish()

    def publish(self, files=None):
        self.anchor.write(self.folder / "served", files)

    def verifier(self, tal=None, at=None, caches=None, require=(), **options):
        settings = Fetch(**{"directory": self.folder / "fetched", "allow_private": True, **options})
        return rpkicms.Verifier(tals=tal or self.tal, fetch=settings, at=at, caches=caches, require=require)

    def stored(self):
        files = (self.folder / "fetched/v1/repository").rglob("*")
        return {path: path.read_bytes() for path in files if path.is_file()}


@pytest.fixture
def remote(tmp_path, monkeypatch):
    monkeypatch.setattr(transports, "RETRY_PAUSES", (0.01, 0.01, 0.01))
    monkeypatch.setattr(sources, "PAUSE_SECONDS", 0.01)
    with RsyncServer(tmp_path / "server") as server:
        yield Remote(tmp_path, server)


def failures(verdict):
    return [warning.message for warning in verdict.warnings if warning.reason == "fetch.failed"]


NEEDED = ["ta.cer", "ta/ca.crl", "ta/ca.mft", "ta/member.cer", "ta/member/ca.crl", "ta/member/ca.mft"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_only_the_path_is_fetched_and_each_uri_once_for_a_batch(remote, tmp_path, jobs):
    objects = [lab.write(tmp_path / f"{n}.sig", remote.member.rsc(key=n)) for n in range(8)]
    outcome = run("verify", *objects, "--json", "--tal", remote.tal, "--fetch", "--fetch-allow-private", "--jobs", jobs)
    assert outcome.status == 0 and all(record["manifests_checked"] for record in outcome.records)
    assert sorted(remote.server.requested) == NEEDED
    assert remote.server.connections == 3, "a manifest and its CRL come together, and with the next certificate up"
    kept = tmp_path / "xdg" / "rpkicms"
    assert kept.stat().st_mode & 0o777 == 0o700
    assert run("verify", objects[0], "--tal", remote.tal, "--cache", kept / "v1" / "repository").status == 0


def test_an_rta_that_embeds_its_chain_reuses_fetched_issuers_and_its_crl_revokes_only_for_itself(remote, caplog):
    member, verifier = remote.member, remote.verifier()
    sound = lab.rta(member, embed=[member.der], crls=[member.crl()], serial=5)
    assert verifier.verify(sound)
    with caplog.at_level("INFO", "rpkicms"):
        assert verifier.verify(sound)
    assert [message.split()[0] for message in caplog.messages] == ["reused"]
    member.number, member.revoked = 2, {5}
    assert refusal(verifier.verify, lab.rta(member, crls=[member.crl()], serial=5)).reason == "path.revoked"
    assert verifier.verify(sound)


def test_nothing_is_fetched_unless_asked_for_nor_from_loopback_unless_allowed(remote):
    der = remote.member.rsc()
    assert refusal(rpkicms.Verifier(tals=remote.tal).verify, der).reason == "path.issuer.missing"
    error = refusal(remote.verifier(allow_private=False).verify, der)
    assert error.reason == "path.issuer.missing" and "not a public address" in error.message
    assert remote.server.connections == 0


@pytest.mark.parametrize("name", ["ta/*.cer", "ta/membe?.cer", "$(touch_x)", "a;b", "`x`", "a\\b"])
def test_a_uri_that_means_something_to_rsync_or_a_shell_is_not_fetched(remote, name):
    der = remote.member.rsc(ee=extension(oids.AIA, access((oids.CA_ISSUERS, remote.server.uri(name)))))
    assert "does not plainly name one file" in refusal(remote.verifier().verify, der).message
    assert remote.server.connections == 0


def test_a_revocation_is_fetched_and_cannot_be_rolled_back(remote):
    der, before, verifier = remote.member.rsc(serial=5), remote.member.own_files(), remote.verifier()
    assert verifier.verify(der)
    remote.member.revoked, remote.member.number = {5}, 2
    remote.publish()
    verifier.refresh()
    assert refusal(verifier.verify, der).reason == "path.revoked"
    kept = remote.stored()
    remote.publish(before)
    assert refusal(remote.verifier().verify, der).reason == "path.revoked"
    assert failures(remote.verifier().verify(remote.member.rsc()))
    assert remote.stored() == kept


@pytest.mark.parametrize(("this_update", "reason"), [(lab.START, "mft.replay"), (lab.PAST + 1, None)])
def test_an_expired_stored_manifest_gives_way_to_a_restart_but_not_to_a_replay(remote, this_update, reason):
    remote.member.number, remote.member.manifest_options = 900, {"this": lab.START + 1, "next": lab.PAST}
    remote.publish()
    assert remote.verifier(at=lab.PAST).verify(remote.member.rsc())
    remote.member.number, remote.member.manifest_options = 1, {"this": this_update}
    remote.publish()
    assert reasons(remote.verifier().verify_many([remote.member.rsc()])) == [reason]
    remote.server.trouble = "denied"
    assert reasons(remote.verifier().verify_many([remote.member.rsc()])) == [reason and "mft.stale"]


@pytest.mark.parametrize("server_has", ["the same", "a broken later one"])
def test_a_cache_that_lags_does_not_stand_in_for_a_stale_fetched_manifest(remote, server_has):
    der, cache = remote.member.rsc(serial=5), remote.anchor.write(remote.folder / "lagging")
    remote.member.revoked, remote.member.number = {5}, 2
    remote.member.manifest_options = {"this": lab.START + 1, "next": lab.PAST}
    remote.publish()
    assert refusal(remote.verifier(caches=cache, at=lab.PAST).verify, der).reason == "path.revoked"
    if server_has != "the same":
        remote.member.number, remote.member.manifest_options = 3, {"this": lab.PAST}
        remote.publish({remote.member.manifest_uri: remote.member.own_files()[remote.member.manifest_uri]})
    reason = refusal(remote.verifier(caches=cache).verify, der).reason
    assert reason == ("mft.stale" if server_has == "the same" else "mft.crl")


@pytest.mark.parametrize("trouble", ["down", "stall", "cut"])
def test_a_failed_fetch_falls_back_on_what_is_stored_and_warns_once_for_the_host(remote, trouble, monkeypatch):
    Clock(remote.server, monkeypatch)
    der, remote.server.trouble = remote.member.rsc(), trouble
    error = refusal(remote.verifier().verify, der)
    assert error.reason == "path.issuer.missing" and "could not be fetched" in error.message
    assert error.verdict.outcome == "undetermined" and remote.stored() == {}
    remote.server.trouble = None
    assert not failures(remote.verifier().verify(der))
    kept, remote.server.trouble = remote.stored(), trouble
    assert len(failures(remote.verifier().verify(der))) == 1
    assert remote.stored() == kept


def test_a_failed_fetch_warns_also_when_a_cache_has_the_file(remote):
    remote.server.trouble = "denied"
    verdicts = remote.verifier(caches=remote.folder / "served").verify_many([remote.member.rsc()] * 2)
    assert [(verdict.valid, len(failures(verdict))) for verdict in verdicts] == [(True, 1)] * 2


def test_a_silent_host_costs_one_timeout(remote, monkeypatch):
    Clock(remote.server, monkeypatch)
    assert remote.verifier().verify(remote.member.rsc())
    remote.server.trouble, remote.server.connections = "stall", 0
    assert all(remote.verifier().verify_many([remote.member.rsc(key=n) for n in range(3)]))
    assert remote.server.connections == 1


def test_a_busy_server_is_asked_again(remote):
    remote.server.troubles = [None, "busy", "busy"]
    verdicts = list(remote.verifier().verify_many([remote.member.rsc(), remote.other.rsc()]))
    assert all(verdicts) and not any(map(failures, verdicts)) and not remote.server.troubles


def test_a_remembered_failure_expires_within_an_interval(remote, monkeypatch):
    verifier, der, now = remote.verifier(), remote.member.rsc(), time.time()
    monkeypatch.setattr(time, "time", lambda: now)  # The clock stands still, so that the failure cannot expire early.
    remote.server.trouble = "busy"
    assert "max connections" in refusal(verifier.verify, der).message
    remote.server.trouble, connections = None, remote.server.connections
    assert refusal(verifier.verify, der).reason == "path.issuer.missing" and remote.server.connections == connections
    monkeypatch.setattr(time, "time", lambda: now + sources.PASSING_SECONDS)
    assert not failures(verifier.verify(der))


def test_stored_data_is_not_used_past_its_expiry(remote):
    remote.member.crl_options = {"end": lab.PAST}
    remote.publish()
    assert remote.verifier(at=lab.PAST).verify(remote.member.rsc())
    remote.server.trouble = "denied"
    assert refusal(remote.verifier().verify, remote.member.rsc()).reason == "crl.stale"


def _reissue_member(remote):
    remote.member.der = lab.Ca("ta", base=remote.server.uri()).child("member", start=lab.START + 1).der


@pytest.mark.parametrize("connection", [2, 3])
def test_a_ca_may_publish_between_any_two_connections(remote, connection):
    def publish(number):
        if number == connection:
            remote.anchor.number = remote.member.number = 2
            _reissue_member(remote)
            remote.publish()

    remote.server.before = publish
    assert not failures(remote.verifier().verify(remote.member.rsc()))


def test_a_manifest_that_came_ahead_of_its_crl_is_fetched_again(remote):
    remote.member.number, uri = 2, remote.member.manifest_uri
    remote.publish({uri: remote.member.own_files()[uri]})
    remote.server.before = lambda number: number == 4 and remote.publish()
    assert not failures(remote.verifier().verify(remote.member.rsc()))
    assert remote.server.requested.count("ta/member/ca.mft") == 2


@pytest.mark.parametrize(
    ("lagging", "reason"), [("CRL", "mft.crl"), ("child certificate", "mft.cert.listed"), ("manifest", "fetch.failed")]
)
def test_a_half_updated_server_condemns_nothing_and_passes_nothing_as_fresh(remote, lagging, reason):
    der = remote.member.rsc()
    assert remote.verifier().verify(der)
    remote.anchor.number = 2
    _reissue_member(remote)
    uri = {"CRL": remote.anchor.crl_uri, "child certificate": remote.member.uri}.get(
        lagging, remote.anchor.manifest_uri
    )
    remote.publish({key: value for key, value in remote.anchor.own_files().items() if key != uri})
    assert judged(refusal(remote.verifier(require="fresh").verify, der).verdict) == ("undetermined", reason, True)
    remote.publish()
    assert remote.verifier(require="fresh").verify(der)
    remote.server.trouble = "denied"
    assert failures(remote.verifier().verify(der))


@pytest.mark.parametrize("name", ["ta.cer", "ta/ca.mft", "ta/member/ca.crl"])
def test_no_held_copy_stands_in_for_a_damaged_download(remote, name):
    assert remote.verifier().verify(remote.member.rsc())
    path = remote.server.root / name
    path.write_bytes(path.read_bytes()[:-9])
    verdict = refusal(remote.verifier().verify, remote.member.rsc()).verdict
    assert (verdict.outcome, verdict.retryable) == ("undetermined", True) and name in verdict.message


@pytest.mark.parametrize("newer", ["fetched", "stored"])
def test_only_the_latest_issue_of_an_anchor_counts(remote, newer):
    narrow = lab.Ca("ta", "AS1", base=remote.server.uri(), start=lab.START + 1).der
    seen = []
    for der in [remote.anchor.der, narrow][:: 1 if newer == "fetched" else -1]:
        remote.publish({remote.anchor.uri: der})
        seen += reasons(remote.verifier().verify_many([remote.member.rsc()]))
    assert seen == [None if newer == "fetched" else "path.resources", "path.resources"]


def test_the_number_of_fetches_is_bounded(remote, monkeypatch):
    monkeypatch.setattr(collector, "FILES_FOR_A_SIGNER", 3)
    error = refusal(remote.verifier().verify, remote.member.rsc())
    assert "limit on fetching" in error.message and error.verdict.outcome == "undetermined"
    assert len(remote.server.requested) == 3


@pytest.fixture
def https(tmp_path, monkeypatch):
    with HttpsServer(tmp_path / "tls") as server:
        monkeypatch.setenv("SSL_CERT_FILE", str(server.certificate))
        yield server


def test_https_is_preferred_for_an_anchor(remote, https):
    https.files["ta.cer"] = remote.anchor.der
    assert remote.verifier(remote.anchor.tal(remote.anchor.uri, https.uri("ta.cer"))).verify(remote.member.rsc())
    assert sorted(remote.server.requested) == NEEDED[1:]


@pytest.mark.parametrize(
    ("served", "cause"), [(None, "404"), (lab.Ca("other").der, "key of the TAL")], ids=["absent", "another key"]
)
def test_an_anchor_that_https_does_not_give_is_named_and_the_next_uri_is_tried(remote, https, served, cause):
    https.files = {"ta.cer": served} if served else {}
    uri, der = https.uri("ta.cer"), remote.anchor.rsc()
    assert cause in refusal(remote.verifier(remote.anchor.tal(uri)).verify, der).message
    assert remote.verifier(remote.anchor.tal(uri, remote.anchor.uri)).verify(der)


def test_the_command_uses_proxies_only_when_asked(remote, https, tmp_path, monkeypatch):
    https.files["ta.cer"] = remote.anchor.der
    tal = lab.write(tmp_path / "https.tal", remote.anchor.tal(https.uri("ta.cer")))
    command = "verify", lab.write(tmp_path / "a.sig", remote.member.rsc()), "--json", "--tal", tal, "--fetch"
    with ProxyServer(remote.server, https) as proxy:
        for variable in "RSYNC_PROXY", "HTTPS_PROXY":
            monkeypatch.setenv(variable, proxy.setting)
        assert "is set but was not used" in run(*command).records[0]["message"] and proxy.connections == 0
        assert run(*command, "--fetch-proxy").reasons == ["path.issuer.missing"] and proxy.connections == 0
        assert run(*command, "--fetch-proxy", "--fetch-allow-private").reasons == [None]
    assert set(proxy.requested) == {f"127.0.0.1:{server.port}" for server in (remote.server, https)}
    assert proxy.connections == remote.server.connections + https.connections


def pointing_to(*uris):
    return extension(oids.AIA, access(*((oids.CA_ISSUERS, uri) for uri in uris)))


@pytest.mark.parametrize("path", ["-e", "--help", "trap-cut"])
@pytest.mark.parametrize("named_by", ["the revoked CA", "a stranger", "an attestation with nothing stored"])
def test_no_path_makes_a_copy_stand_in_for_what_a_healthy_server_offers(remote, path, named_by):
    member, junk, old_crls = remote.member, remote.server.uri(path), [remote.anchor.crl(), remote.member.crl()]
    remote.server.traps = True
    if "nothing stored" not in named_by:
        assert all(remote.verifier().verify_many([member.rsc(), remote.other.rsc()]))
    remote.anchor.revoked, remote.anchor.number = {member.serial}, 2
    remote.publish()
    if named_by == "the revoked CA":
        jobs = [member.rsc(ee=pointing_to(junk, member.uri))]
    else:
        revoked = member.rsc() if named_by == "a stranger" else lab.rta(member, embed=[member.der], crls=old_crls)
        jobs = [lab.Ca("stranger").rsc(ee=pointing_to(junk)), revoked]
    *_, revoked, sound = remote.verifier().verify_many([*jobs, remote.other.rsc()])
    assert (revoked.reason, sound.valid, failures(sound)) == ("path.revoked", True, [])


def judged(verdict):
    return verdict.outcome, verdict.reason, verdict.retryable


def test_requiring_freshness_refuses_only_what_would_be_valid_on_a_copy(remote, tmp_path):
    remote.member.revoked = {5}
    remote.publish()
    jobs = [lab.write(tmp_path / f"{n}.sig", remote.member.rsc(serial=n)) for n in (4, 5)]
    options = "--json", "--tal", remote.tal, "--fetch", "--require", "fresh"
    assert run("verify", *jobs, *options, "--fetch-allow-private").reasons == [None, "path.revoked"]
    remote.server.trouble = "busy"
    for more, retryable in (["--fetch-allow-private"], True), ([], False):
        sound, revoked = run("verify", *jobs, *options, *more).records
        assert (sound["outcome"], sound["reason"], sound["retryable"]) == ("undetermined", "fetch.failed", retryable)
        assert (revoked["outcome"], revoked["reason"]) == ("invalid", "path.revoked") and not sound["resources"]
    assert run("check", jobs[0], *options, "--fetch-allow-private").reasons == ["fetch.failed"]


def test_requiring_freshness_refuses_embedded_crls(remote):
    der = lab.rta(remote.member, embed=[remote.member.der], crls=[remote.anchor.crl(), remote.member.crl()])
    assert rpkicms.Verifier(anchors=remote.anchor.der).verify(der)
    offline = rpkicms.Verifier(anchors=remote.anchor.der, require="fresh")
    assert judged(refusal(offline.verify, der).verdict) == ("undetermined", "rta.crl.embedded", False)
    fetching = partial(rpkicms.Verifier, anchors=remote.anchor.der, fetch=Fetch(allow_private=True), require="fresh")
    remote.server.trouble = "busy"
    assert judged(refusal(fetching().verify, der).verdict) == ("undetermined", "fetch.failed", True)
    remote.server.trouble = None
    assert fetching().verify(der).manifests_checked


@pytest.mark.parametrize("change", ["renewed", "widened"])
def test_a_stored_certificate_condemns_nothing_while_its_server_is_busy(remote, change):
    remote.member.der = lab.Ca("ta", base=remote.server.uri()).child("member", end=lab.PAST).der
    remote.publish()
    assert remote.verifier(at=lab.PAST).verify(remote.member.rsc())
    remote.server.trouble = "busy"
    at, der = (None, remote.member.rsc()) if change == "renewed" else (lab.PAST, remote.member.rsc("AS1"))
    reason = "path.expired" if change == "renewed" else "path.resources"
    assert judged(refusal(remote.verifier(at=at).verify, der).verdict) == ("undetermined", reason, True)
    remote.server.trouble = None
    assert judged(refusal(remote.verifier(at=at).verify, der).verdict) == ("invalid", reason, False)


def test_no_refusal_rests_on_what_was_fetched_before_the_job_came(remote):
    verifier, wider = remote.verifier(), remote.member.rsc("AS1")
    assert verifier.verify(remote.member.rsc())
    remote.member.der = lab.Ca("ta", base=remote.server.uri()).child("member", f"{lab.HELD}, AS1").der
    remote.anchor.number, remote.member.revoked = 2, {5}
    remote.member.number = 2
    remote.publish()
    assert not failures(verifier.verify(wider))
    connections = remote.server.connections
    assert refusal(verifier.verify, remote.member.rsc(serial=5)).reason == "path.revoked"
    assert remote.server.connections == connections, "nothing could cure the object's own revocation"


def test_a_siblings_certificate_decides_nothing(remote):
    third = remote.anchor.child("third")
    remote.publish()
    assert all(remote.verifier().verify_many([ca.rsc() for ca in (remote.member, remote.other, third)]))
    remote.anchor.number, lagging = 2, remote.member.der
    _reissue_member(remote)
    remote.anchor.listed["third.cer"] = None
    remote.publish(remote.anchor.own_files() | {remote.member.uri: lagging})
    both = lab.rta(remote.member, third)
    member, other, withdrawn, together = remote.verifier().verify_many(
        [remote.member.rsc(), remote.other.rsc(), third.rsc(), both]
    )
    assert judged(member) == ("undetermined", "mft.cert.listed", True) and other.valid and not failures(other)
    assert withdrawn.reason == together.reason == "mft.cert.listed"


@pytest.mark.parametrize("how", ["one process", "workers", "a pipe", "verify_many", "attestations"])
def test_many_cas_share_a_few_connections_and_a_stored_path_takes_one(remote, tmp_path, how):
    members = [remote.member.child(f"m{number}", key=number) for number in range(40)]
    remote.publish()
    ders = [lab.rta(ca, remote.other) if how == "attestations" else ca.rsc() for ca in members]
    objects = [lab.write(tmp_path / "objects" / f"{number}.sig", der) for number, der in enumerate(ders)]
    options = "--json", "--tal", remote.tal, "--fetch", "--fetch-allow-private", "--require", "fresh"
    for most in 4, 1:
        remote.server.connections = 0
        if how == "verify_many":
            assert all(remote.verifier().verify_many(ders))
        elif how == "a pipe":
            listed = "".join(f"{path}\n" for path in objects).encode()
            assert spawn("verify", "--batch", "-", *options, stdin=listed).reasons == [None] * 40
            most *= 3  # The first chunk may be cut short, if the reader is held up.
        else:
            assert run("verify", *objects, *options, "--jobs", 2 if how == "workers" else 1).reasons == [None] * 40
        assert remote.server.connections <= most


def test_a_job_that_comes_alone_does_not_wait_for_others(remote):
    jobs = queue.SimpleQueue()
    verdicts = remote.verifier().verify_many(iter(jobs.get, None), processes=2)
    for ca in remote.member, remote.other:
        jobs.put(ca.rsc())
        assert next(verdicts)
    jobs.put(None)
    assert list(verdicts) == []


@pytest.mark.parametrize("limit", [(repository, "FILES_FOR_AN_OBJECT", 8), (budgets, "BYTES_FOR_AN_OBJECT", 50_000)])
def test_a_sender_uses_up_only_its_own_limits(remote, monkeypatch, limit):
    monkeypatch.setattr(*limit)
    junk = [remote.server.uri(lab.write(remote.server.root / f"{n}.cer", bytes(30_000)).name) for n in range(3)]
    jobs = [remote.member.rsc(ee=pointing_to(*junk, remote.member.uri)), remote.member.rsc()]
    greedy, sound = remote.verifier().verify_many(jobs)
    assert judged(greedy) == ("undetermined", "fetch.failed", True) and "limit on fetching" in greedy.message
    assert sound.valid and not failures(sound)


@pytest.mark.parametrize("first", [{}, {"manifests": False}])
@pytest.mark.parametrize("second", [{}, {"manifests": False}, {"at": lab.PAST}, {"at": lab.PAST, "manifests": False}])
def test_no_run_under_other_settings_makes_a_revocation_be_forgotten(remote, first, second):
    der, before = remote.member.rsc(serial=5), remote.member.own_files()
    verifier = partial(rpkicms.Verifier, tals=remote.tal, fetch=Fetch(allow_private=True))
    remote.member.revoked, remote.member.number = {5}, 2
    remote.member.manifest_options, remote.member.crl_options = {"this": lab.PAST + 9}, {"start": lab.PAST + 9}
    remote.publish()
    assert refusal(verifier(**first).verify, der).reason == "path.revoked"
    remote.publish(before)
    list(verifier(**second).verify_many([der]))
    assert refusal(verifier().verify, der).reason == "path.revoked"


def test_a_run_as_of_the_past_does_not_bring_back_a_wider_anchor(remote):
    narrow = lab.Ca("ta", "AS1", base=remote.server.uri(), start=lab.PAST + 9).der
    for der, at in (narrow, None), (remote.anchor.der, lab.PAST), (remote.anchor.der, None):
        remote.publish({remote.anchor.uri: der})
        assert reasons(remote.verifier(at=at).verify_many([remote.member.rsc()])) == [None if at else "path.resources"]


def test_a_withdrawal_is_not_forgotten_while_a_siblings_certificate_lags(remote):
    jobs, before = [remote.member.rsc(), remote.other.rsc()], remote.anchor.own_files()
    assert all(remote.verifier().verify_many(jobs))
    remote.anchor.number, remote.anchor.listed["other.cer"] = 2, None
    _reissue_member(remote)
    remote.publish(remote.anchor.own_files() | {remote.member.uri: before[remote.member.uri]})
    for trouble in None, None, "denied":
        remote.server.trouble = trouble
        lagging, withdrawn = remote.verifier().verify_many(jobs)
        assert lagging.outcome == "undetermined" and withdrawn.reason == "mft.cert.listed"
        remote.publish(before)


def test_junk_that_names_a_file_before_it_is_published_does_not_keep_it_away(remote):
    verifier, newcomer = remote.verifier(), remote.anchor.child("newcomer")
    assert (
        refusal(verifier.verify, lab.Ca("stranger").rsc(ee=pointing_to(newcomer.uri))).reason == "path.issuer.missing"
    )
    remote.anchor.number = 2
    remote.publish()
    assert not failures(verifier.verify(newcomer.rsc()))


def test_long_chains_of_junk_are_followed_side_by_side_and_no_further_than_their_limit(remote, monkeypatch):
    monkeypatch.setattr(collector, "FILES_FOR_A_SIGNER", 12)
    jobs = []
    for sender in range(4):
        chain = [lab.Ca(f"junk{sender}", base=remote.server.uri())]
        for number in range(8):
            chain.append(chain[-1].child(f"j{sender}-{number}"))
        chain[0].write(remote.folder / "served")
        jobs.append(chain[-1].rsc())
    *junk, sound = remote.verifier().verify_many([*jobs, remote.member.rsc()])
    assert sound.valid and all("limit on fetching" in verdict.message for verdict in junk)
    assert remote.server.connections <= 5


def test_a_refusal_by_the_address_guard_is_not_retryable(remote):
    assert judged(refusal(remote.verifier(allow_private=False).verify, remote.member.rsc()).verdict)[2] is False
    remote.server.trouble = "busy"
    assert judged(refusal(remote.verifier().verify, remote.member.rsc()).verdict)[2] is True


@pytest.mark.parametrize("wider_one", ["stored", "in a cache", "given", "embedded"])
def test_without_manifests_a_replaced_certificate_passes_no_claim(remote, wider_one):
    member, options = remote.member, {"tals": remote.tal, "fetch": Fetch(allow_private=True), "manifests": False}
    der = lab.rta(member, embed=[member.der]) if wider_one == "embedded" else member.rsc()
    if wider_one == "stored":
        assert rpkicms.Verifier(**options).verify(der)
    elif wider_one == "in a cache":
        options["caches"] = remote.anchor.write(remote.folder / "cache")
    elif wider_one == "given":
        options["certificates"] = member.der
    member.der = lab.Ca("ta", base=remote.server.uri()).child("member", "AS64496").der
    remote.publish()
    for require in (), "fresh":
        verdict = refusal(rpkicms.Verifier(**options, require=require).verify, der).verdict
        assert judged(verdict) == ("invalid", "path.resources", False)


# Files from different moments


def reissued(ca, resources, serial):
    """Its parent gives it a new certificate, and revokes the old one."""
    parent = ca.parent
    der = lab.Ca(ca.name, resources, parent).der
    parent.children.pop()
    parent.revoked.add(ca.serial)
    parent.number += 1
    ca.der, ca.serial = lab.signed_again(der, parent.key, put((0, 1), integer(serial))), serial


@pytest.fixture
def deep(remote):
    """ta > member > middle > leaf. Gives the leaf."""
    leaf = remote.member.child("middle").child("leaf")
    remote.publish()
    return leaf


@pytest.mark.parametrize("connection", [2, 3, 4, 5])
def test_a_block_that_is_given_back_child_first_between_two_connections_condemns_nothing(remote, deep, connection):
    def give_back(number):
        if number == connection:
            for serial, ca in enumerate([deep, deep.parent, remote.member], 1):
                reissued(ca, lab.SIGNED, serial)
            remote.publish()

    remote.server.before = give_back
    assert remote.verifier(require="fresh").verify(deep.rsc())


def test_nor_does_the_upper_half_of_a_path_that_an_earlier_job_fetched(remote, deep):
    def jobs():
        yield deep.parent.rsc()
        for serial, ca in enumerate([remote.member, deep.parent, deep], 1):
            reissued(ca, f"{lab.HELD}, AS1", serial)
        remote.publish()
        yield deep.rsc("AS1")

    assert reasons(remote.verifier(require="fresh").verify_many(jobs())) == [None, None]


def test_nor_a_job_that_was_sent_before_its_ca_was_published(remote):
    verifier, wider = remote.verifier(require="fresh"), f"{lab.HELD}, AS1"
    assert verifier.verify(remote.member.rsc())
    der = remote.member.child("newcomer", wider).rsc("AS1")
    assert judged(refusal(verifier.verify, der).verdict) == ("undetermined", "path.issuer.missing", True)
    reissued(remote.member, wider, 1)
    remote.member.number += 1
    remote.publish()
    assert verifier.verify(der)


def test_a_path_that_never_holds_still_condemns_nothing(remote):
    def publish(_):
        remote.anchor.number += 1
        remote.publish()

    der, remote.server.before = remote.member.rsc("AS1"), publish
    verdict = refusal(remote.verifier().verify, der).verdict
    assert judged(verdict) == ("undetermined", "path.resources", True) and "kept changing" in verdict.message
    remote.server.before = None
    assert judged(refusal(remote.verifier().verify, der).verdict) == ("invalid", "path.resources", False)


def test_all_the_refusals_of_a_batch_are_confirmed_in_one_connection(remote):
    members = [remote.member.child(f"m{number}", key=number) for number in range(20)]
    remote.member.revoked = {ca.serial for ca in members[:10]}
    remote.publish()
    verdicts = remote.verifier().verify_many([ca.rsc("AS1") for ca in members])
    expected = [("invalid", "path.revoked", False)] * 10 + [("invalid", "path.resources", False)] * 10
    assert list(map(judged, verdicts)) == expected and remote.server.connections == 5


# Other people's files


def certify(stranger, victim, server, count):
    """Certificates for the victim's key, each of which has its manifest at another URI, where there is none."""
    for number in range(count):
        base = f"{server.uri()}nowhere{number}/"
        stranger.objects[f"{number}.cer"] = lab.Ca(victim.name, "AS65000", stranger, base=base).der
        stranger.children.pop()
    stranger.number += 1


@pytest.mark.parametrize("fate", ["revoked", "moved"])
@pytest.mark.parametrize("kind", ["RSC", "an RTA that inherits"])
def test_a_stranger_who_certifies_a_key_changes_nothing_and_has_nothing_fetched(remote, deep, fate, kind):
    victim, stranger = deep.parent, remote.anchor.child("stranger", "AS65000")
    der = victim.rsc() if kind == "RSC" else lab.rta((victim, (None, None, None)), resources=lab.HELD)
    certify(stranger, victim, remote.server, 140)
    stranger.objects["twin.cer"] = double_of(victim, stranger, "AS65000")
    if fate == "revoked":
        remote.member.revoked.add(victim.serial)
    else:
        (remote.server.root / "ta/member/middle.cer").unlink()
        victim.uri = victim.uri.replace("middle.cer", "moved.cer")
    remote.publish()
    cache = shutil.copytree(remote.folder / "served", remote.folder / "cache")
    expected = ("invalid", "path.revoked", False) if fate == "revoked" else ("valid", None, False)
    for _ in range(2):
        assert judged(next(remote.verifier(caches=cache, require="fresh").verify_many([der]))) == expected
    assert not any("nowhere" in path or "stranger" in path for path in remote.server.requested)


def test_a_moved_ca_is_not_taken_from_a_cache_that_lags(remote, deep):
    der = deep.rsc(serial=5)
    (remote.server.root / "ta/member/middle/leaf.cer").unlink()
    deep.uri = deep.uri.replace("leaf.cer", "moved.cer")
    remote.publish()
    cache = shutil.copytree(remote.folder / "served", remote.folder / "cache")
    for ca, serial, outcome in (deep, 5, "invalid"), (deep.parent, deep.serial, "undetermined"):
        deep.revoked, ca.revoked, ca.number = set(), {serial}, ca.number + 1
        remote.publish()
        verdict = refusal(remote.verifier(caches=cache).verify, der).verdict
        assert (verdict.outcome, verdict.reason) == (outcome, "path.revoked")


@pytest.mark.parametrize("manifests", [True, False])
def test_an_older_certificate_that_an_rta_embeds_costs_it_nothing(remote, manifests):
    older = lab.Ca("member", parent=lab.Ca("former", base=remote.server.uri("gone/"))).der
    verifier = rpkicms.Verifier(tals=remote.tal, fetch=Fetch(allow_private=True), require="fresh", manifests=manifests)
    first, second = (verifier.verify(lab.rta(remote.member, embed=[older])) for _ in range(2))
    assert first.to_json() == second.to_json()


# A closed account


def close_account(remote, keeps_the_file=False):
    remote.anchor.children.remove(remote.member)
    remote.anchor.revoked, remote.anchor.number = {remote.member.serial}, 2
    remote.anchor.manifest_options = {"this": lab.START + 1}
    remote.publish()
    if not keeps_the_file:
        (remote.server.root / "ta/member.cer").unlink()
        shutil.rmtree(remote.server.root / "ta/member")


@pytest.mark.parametrize("copy", ["on the server", "stored", "in a cache", "embedded"])
def test_a_withdrawn_ca_of_which_we_have_a_copy_is_invalid(remote, copy):
    der = lab.rta(remote.member, embed=[remote.member.der] * (copy == "embedded"))
    caches = remote.anchor.write(remote.folder / "cache") if copy == "in a cache" else None
    assert copy != "stored" or remote.verifier().verify(der)
    close_account(remote, keeps_the_file=copy == "on the server")
    for require in "fresh", ():
        verdict = refusal(remote.verifier(caches=caches, require=require).verify, der).verdict
        assert judged(verdict) == ("invalid", "path.revoked", False)
    remote.server.trouble = "denied"
    assert refusal(remote.verifier(caches=caches).verify, der).verdict.outcome == "undetermined"


def test_without_a_copy_it_is_retryable_until_a_later_manifest_of_its_parent_is_at_hand(remote, tmp_path):
    sig = lab.write(tmp_path / "a.sig", remote.member.rsc())
    command = (
        "verify",
        sig,
        "--tal",
        remote.tal,
        "--fetch",
        "--fetch-allow-private",
        "--fetch-cache",
        tmp_path / "fetched",
    )
    close_account(remote)
    assert judged(refusal(remote.verifier().verify, sig).verdict) == ("undetermined", "path.issuer.missing", True)
    assert "withdrawn or has moved" in run(*command).out
    assert remote.verifier().verify(remote.other.rsc())
    assert judged(refusal(remote.verifier().verify, sig).verdict) == ("undetermined", "path.issuer.missing", False)
    assert "sign again" in run(*command).out


def test_what_a_withdrawn_cas_child_signed_is_invalid_too(remote):
    der = remote.member.child("child").rsc()
    remote.publish()
    assert remote.verifier().verify(der)
    close_account(remote)
    assert judged(refusal(remote.verifier().verify, der).verdict) == ("invalid", "path.revoked", False)


def test_an_outage_does_not_pass_for_a_withdrawal(remote):
    """The folder's only manifest that we hold may be that of another key, as during a rollover."""
    remote.anchor.manifest_options = {"this": lab.START + 1}
    remote.publish()
    assert remote.verifier().verify(remote.other.rsc())
    remote.server.trouble = "denied"
    unlisted = remote.anchor.child("unlisted")
    verdicts = remote.verifier().verify_many([unlisted.rsc(), lab.rta(unlisted, embed=[unlisted.der])])
    assert [judged(verdict)[1:] for verdict in verdicts] == [("path.issuer.missing", True), ("mft.cert.listed", True)]


# The second reading


@pytest.mark.parametrize("second_time", ["busy", "gone", "older"])
def test_a_revocation_that_could_not_be_stored_is_not_given_up_at_the_second_reading(remote, monkeypatch, second_time):
    der, older = remote.member.rsc(), remote.anchor.files()
    assert remote.verifier().verify(der)
    remote.anchor.revoked, remote.anchor.number = {remote.member.serial}, 2
    remote.publish()
    monkeypatch.setattr(stored, "atomic", SimpleNamespace(locked=no_room, write=no_room))

    def fail(number):
        if number == 2 and second_time == "busy":
            remote.server.trouble = "busy"
        elif number == 2:
            remote.publish(older) if second_time == "older" else shutil.rmtree(remote.server.root / "ta")

    remote.server.connections, remote.server.before = 0, fail
    assert judged(refusal(remote.verifier().verify, der).verdict) == ("undetermined", "path.revoked", True)


def no_room(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_server_that_lags_behind_a_cache_is_asked_again_once_and_not_at_each_call(remote):
    remote.member.number = 2
    verifier, der = remote.verifier(caches=remote.anchor.write(remote.folder / "cache")), remote.member.rsc()
    assert all(failures(verifier.verify(der)) for _ in range(5)) and remote.server.connections == 2


def test_a_ca_that_has_moved_to_another_folder_under_the_same_name_is_fresh(remote, deep):
    remote.anchor.objects["leaf.cer"] = double_of(deep, remote.anchor, lab.HELD)
    deep.parent.children.clear()
    (remote.server.root / "ta/member/middle/leaf.cer").unlink()
    remote.publish()
    cache = shutil.copytree(remote.folder / "served", remote.folder / "cache")
    assert "path.issuer.moved" in reasons(remote.verifier(caches=cache, require="fresh").verify(deep.rsc()).warnings)


def test_nothing_of_a_strangers_is_fetched_for_a_file_that_claims_no_resources(remote):
    manifest = remote.member.own_files()[remote.member.manifest_uri]
    certify(remote.anchor.child("stranger", "AS65000"), remote.member, remote.server, 1)
    close_account(remote)
    cache = shutil.copytree(remote.folder / "served", remote.folder / "cache")
    assert "no longer published" in refusal(remote.verifier(caches=cache).check, manifest).message
    assert not any("nowhere" in path or "stranger" in path for path in remote.server.requested)


def test_an_audit_that_requires_freshness_takes_no_held_file_for_the_servers(remote):
    remote.member.publish("a.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24")
    remote.publish()
    cache = remote.anchor.write(remote.folder / "cache")
    manifest = remote.member.own_files()[remote.member.manifest_uri]
    assert remote.verifier(caches=cache, require="fresh").check(manifest, complete=True)
    (remote.server.root / "ta/member/a.roa").write_bytes(b"another")
    assert (
        refusal(remote.verifier(caches=cache, require="fresh").check, manifest, complete=True).reason == "fetch.failed"
    )


def test_a_successor_that_another_job_has_fetched_is_at_hand(remote):
    member, verifier, der = remote.member, remote.verifier(), remote.member.rsc()
    member.uri = member.uri.replace("member.cer", "moved.cer")
    reissued(member, lab.HELD, 77)
    remote.publish()
    assert judged(refusal(verifier.verify, der).verdict) == ("invalid", "path.revoked", False)
    assert verifier.verify(member.rsc(ee=pointing_to(member.uri))) and verifier.verify(der)
