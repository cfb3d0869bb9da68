"""An old copy of a small world lies beside a new one that takes something away, and each part goes bad in turn.

Damage revives nothing, it condemns nothing, and it decides nothing once it has passed.
"""

import os
import shutil
import ssl
from contextlib import nullcontext
from functools import partial
from itertools import count, cycle, product
from random import Random

import pytest

import rpkicms
from rpkicms.fetch import repository
from rpkicms.fetch.addresses import DownloadError, FailureKind
from rpkicms.support import oids
from vectors import lab
from vectors.tree import access, extension, integer, put

from ..fetch.servers import serve_from_memory
from ..support import reasons, refusal
from .damage import FailingReads, as_a_link, each_damage, flipped, rewritten, with_mode
from .layouts import LAYOUTS, write_cache

STEP = int(os.environ.get("RPKICMS_DAMAGE_STEP", 5))  # 1 tries every byte, every read, and every change in each layout
CHANGES = {"a revoked signer": "path.revoked", "a revoked CA": "path.revoked", "a narrowed anchor": "path.resources"}
changes = pytest.mark.parametrize("change", CHANGES)
layouts_and_changes = pytest.mark.parametrize(
    ("layout", "change"), list(product(LAYOUTS, CHANGES) if STEP == 1 else zip(LAYOUTS, cycle(CHANGES)))
)


class World:
    """`bad` was valid until the change, and `good` still is."""

    def __init__(self, change, base=None):
        self.anchor = anchor = lab.Ca("ta", lab.EVERYTHING, base=base)
        self.member, sibling = anchor.child("member"), anchor.child("sibling", "AS64496")
        self.bad, self.good, self.reason = self.member.rsc(serial=5), sibling.rsc("AS64496"), CHANGES[change]
        self.old, self.outcome = anchor.files(), "invalid"
        if change == "a revoked signer":
            self.member.revoked, self.member.number, self.good = {5}, 2, self.member.rsc()
        elif change == "a revoked CA":
            anchor.revoked, anchor.number = {self.member.serial}, 2
        else:
            anchor.der = lab.Ca("ta", "AS64496", start=lab.START + 1, base=base).der
        self.new = anchor.files()

    def verdicts(self, make_verifier, order=1):
        """Those of `bad` and `good`, or none if the verifier refuses to start."""
        try:
            return list(make_verifier().verify_many([self.bad, self.good][::order]))[::order]
        except rpkicms.ConfigurationError:
            return []

    def assert_safe(self, verdicts, what):
        if verdicts:
            bad, good = verdicts
            assert not bad.valid, f"revived by {what}"
            assert good.outcome != "invalid", f"condemned by {what}: {good.message}"
            assert "job.internal" not in reasons(verdicts), f"{what}: {bad.message}; {good.message}"

    def assert_whole(self, verifier, what=""):
        bad, good = verifier.verify_many([self.bad, self.good])
        assert (bad.outcome, bad.reason, good.valid) == (self.outcome, self.reason, True), what

    def damage_each_part(self, top, make_verifier, before_each=lambda: None):
        """`make_verifier` takes an order, 1 or -1, in which to give its files."""
        self.assert_whole(make_verifier(1))
        refused = 0
        for what, damage in each_damage(top, top.parent / "outside", Random(str(top.name))):
            before_each()
            veteran = make_verifier(1)
            with damage:
                verdicts = self.verdicts(partial(make_verifier, 1))
                self.assert_safe(verdicts, what)
                swapped = self.verdicts(partial(make_verifier, -1), order=-1)
                assert [v.to_json() for v in verdicts] == [v.to_json() for v in swapped], what
                self.assert_safe(self.verdicts(lambda: veteran), what)  # noqa: B023
            self.assert_whole(veteran, f"after {what}")
            refused += not (verdicts and verdicts[1].valid)
        assert refused > 5, "the damage was not felt"

    def fail_each_read(self, make_verifier, calls=None):
        """One call fails, or all from that one on."""
        for first in calls or count():
            for length in 1, 10**9:
                verifier = make_verifier()
                with FailingReads(first, length) as reads:
                    verdicts = self.verdicts(lambda: verifier)  # noqa: B023
                self.assert_safe(verdicts, f"{length} failures from call {first}")
                self.assert_whole(verifier, f"after {length} failures from call {first}")
                if length == 1 and reads.calls <= first:
                    assert first > 5
                    return


def cached(world, tmp_path, layout, manifests):
    old = write_cache(tmp_path / "caches" / "old", "rsync mirror", world.anchor, world.old)
    new = write_cache(tmp_path / "caches" / "new", layout, world.anchor, world.new)
    return lambda order=1: rpkicms.Verifier(tals=world.anchor.tal(), caches=[old, new][::order], manifests=manifests)


@layouts_and_changes
def test_damage_to_the_newer_cache(tmp_path, layout, change):
    world = World(change)
    world.damage_each_part(tmp_path / "caches" / "new", cached(world, tmp_path, layout, manifests=True))


@changes
def test_damage_to_either_cache_without_manifests(tmp_path, change):
    world = World(change)
    world.damage_each_part(tmp_path / "caches", cached(world, tmp_path, "routinator dump", manifests=False))


@layouts_and_changes
def test_a_passing_error_at_each_read_of_the_caches(tmp_path, layout, change):
    world = World(change)
    calls = count(list(LAYOUTS).index(layout) % STEP, STEP)
    world.fail_each_read(cached(world, tmp_path, layout, manifests=True), calls=calls)


def given(world, tmp_path, form):
    """The old files and the new, in a folder for each option."""
    top = tmp_path / "given"
    for age, files in ("old", world.old), ("new", world.new):
        for number, (uri, der) in enumerate(files.items()):
            option = "anchors" if uri == world.anchor.uri else {"cer": "certificates", "crl": "crls"}.get(uri[-3:])
            if option and (age == "old" or der != world.old[uri]):
                path = top / option / age / f"{number}.{'pem' if form == 'PEM' else uri[-3:]}"
                pem = ssl.DER_cert_to_PEM_cert(der).replace(
                    "CERTIFICATE", "X509 CRL" if option == "crls" else "CERTIFICATE"
                )
                lab.write(path, pem.encode() if form == "PEM" else der)
    options = {option: top / option for option in ("anchors", "certificates", "crls")}
    if form == "with a TAL":
        options |= {
            "anchors": None,
            "tals": world.anchor.tal(),
            "certificates": [top / "anchors", top / "certificates"],
        }
    return lambda order=1, **more: rpkicms.Verifier(**options, **more)


@changes
@pytest.mark.parametrize("form", ["DER", "PEM", "with a TAL"])
def test_damage_to_given_files(tmp_path, form, change):
    world = World(change)
    world.damage_each_part(tmp_path / "given", given(world, tmp_path, form))


@changes
def test_a_passing_error_at_each_read_of_given_files(tmp_path, change):
    world = World(change)
    world.fail_each_read(partial(given(world, tmp_path, "DER"), refresh_interval=0))


class Fetched:
    """The new world was fetched and stored. The old one lies in a cache. Downloads come from memory."""

    def __init__(self, change, tmp_path, monkeypatch):
        self.world = world = World(change, base="rsync://127.0.0.1:9/repo/")
        self.is_up, self.folder, self._kept = True, tmp_path / "fetched", tmp_path / "kept"
        self.asked = []
        self._old = write_cache(tmp_path / "old", "rsync mirror", world.anchor, world.old)
        serve_from_memory(monkeypatch, self._serve)
        world.assert_whole(self.verifier())
        shutil.rmtree(self.folder / "v1" / "downloads")
        shutil.copytree(self.folder, self._kept)

    def _serve(self, uris):
        if not self.is_up:
            raise DownloadError("the server is down", FailureKind.DENIED)
        self.asked += uris
        return self.world.new

    def verifier(self, order=1):
        fetch = rpkicms.Fetch(directory=self.folder, allow_private=True)
        return rpkicms.Verifier(tals=self.world.anchor.tal(), caches=self._old, fetch=fetch)

    def restore(self):
        shutil.copytree(self._kept, self.folder, dirs_exist_ok=True)


@changes
def test_damage_to_the_fetch_cache_while_the_server_is_down(tmp_path, monkeypatch, change):
    fetched = Fetched(change, tmp_path, monkeypatch)
    fetched.is_up = False
    if change != "a revoked signer":  # the parent may have issued a new certificate since
        fetched.world.outcome = "undetermined"
    fetched.world.damage_each_part(fetched.folder, fetched.verifier, fetched.restore)


def test_a_passing_error_at_each_read_of_the_fetch_cache(tmp_path, monkeypatch):
    fetched = Fetched("a revoked signer", tmp_path, monkeypatch)
    fetched.is_up = False
    fetched.world.fail_each_read(fetched.verifier)


@changes
def test_a_sound_copy_from_the_source_settles_it_and_mends_the_fetch_cache(tmp_path, monkeypatch, change):
    fetched = Fetched(change, tmp_path, monkeypatch)
    stored = {path: path.read_bytes() for path in (fetched.folder / "v1" / "repository").rglob("*.*") if path.is_file()}
    for path in stored:
        path.write_bytes(b"")
    fetched.world.assert_whole(fetched.verifier())
    assert {path: path.read_bytes() for path in stored} == stored


@pytest.mark.parametrize(
    ("change", "name", "where"),
    [
        ("a narrowed anchor", "ta.cer", "cache"),
        ("a narrowed anchor", "ta.cer", "with a TAL"),
        ("a revoked signer", "member/ca.mft", "cache"),
        ("a revoked signer", "member/ca.crl", "cache without manifests"),
        ("a revoked signer", "member/ca.crl", "DER"),
        ("a revoked signer", "member/ca.crl", "PEM"),
        ("a revoked signer", "member.cer", "one cache"),
    ],
)
def test_a_flipped_bit_anywhere_in_the_newest_file(tmp_path, change, name, where):
    world, random = World(change), Random(1)
    if "cache" in where:
        make_verifier = cached(world, tmp_path, "rpki-client", manifests="without" not in where)
        (path,) = (tmp_path / "caches" / "new").rglob(name)
        if where == "one cache":
            shutil.rmtree(tmp_path / "caches" / "old" / "rpki.example")
    else:
        make_verifier = given(world, tmp_path, where)
        (path,) = (tmp_path / "given").glob("*/new/*")
    for place in range(0, path.stat().st_size, STEP):
        bit = random.randrange(8)
        with rewritten(partial(flipped, place=place, bit=bit), path):
            world.assert_safe(world.verdicts(make_verifier), f"bit {bit} of byte {place}")


def test_damage_cannot_take_a_whole_block_out_of_a_bundle_unseen(tmp_path):
    world = World("a revoked signer")
    old, new = (
        ssl.DER_cert_to_PEM_cert(files[world.member.crl_uri]).replace("CERTIFICATE", "X509 CRL").encode()
        for files in (world.old, world.new)
    )
    damaged = [new[:size] for size in range(1, 30)] + [bytes(len(new))] + [flipped(new, n, 0) for n in range(24)]
    for block in damaged:
        error = refusal(rpkicms.Verifier, anchors=world.member.der, crls=old + block)
        assert error.reason == "config.trust", block[:30]


@pytest.mark.parametrize("damage", ["unreadable", "a link", "cut"])
def test_a_given_ca_does_not_do_without_a_manifest_that_is_unusable(tmp_path, damage):
    world = World("a revoked signer")
    cache = world.member.write(tmp_path / "cache", {world.member.manifest_uri: world.new[world.member.manifest_uri]})
    (path,) = cache.rglob("*.mft")
    crls = [world.old[uri] for uri in (world.anchor.crl_uri, world.member.crl_uri)]
    verifier = rpkicms.Verifier(anchors=world.anchor.der, certificates=world.member.der, crls=crls, caches=cache)
    with {
        "unreadable": partial(with_mode, 0),
        "a link": partial(as_a_link, outside=tmp_path / "outside"),
        "cut": partial(rewritten, lambda data: data[:300]),
    }[damage](path):
        verdict = refusal(verifier.verify, world.bad).verdict
    assert (verdict.outcome, verdict.reason) == ("undetermined", "mft.signed" if damage == "cut" else "mft.missing")


def test_an_older_trust_anchor_object_does_not_stand_in_for_a_damaged_one(tmp_path):
    world = World("a narrowed anchor")
    roots = [
        lab.registry_root("root", world.anchor, content=files[world.anchor.uri]) for files in (world.old, world.new)
    ]
    caches = [root.write(tmp_path / "caches" / age) for root, age in zip(roots, ("old", "new"), strict=True)]
    below = {uri: der for uri, der in world.new.items() if uri != world.anchor.uri}
    write_cache(caches[0], "rsync mirror", world.anchor, below)
    world.damage_each_part(caches[1], lambda order: rpkicms.Verifier(anchors=roots[0].der, caches=caches[::order]))


def test_check_passes_no_anchor_that_verify_would_refuse(tmp_path):
    world = World("a narrowed anchor")
    make_verifier, old = cached(world, tmp_path, "rpki-client", manifests=True), world.old[world.anchor.uri]
    assert refusal(make_verifier().check, old).reason == "path.anchor" and make_verifier().check(world.anchor.der)
    for what, damage in each_damage(tmp_path / "caches" / "new" / "ta", tmp_path / "outside", Random(1)):
        with damage:
            assert next(make_verifier().check_many([old])).outcome == "undetermined", what


@pytest.mark.parametrize("damage", [partial(with_mode, 0), as_a_link], ids=["unreadable", "a link"])
def test_complete_does_not_hash_a_caches_copy_in_place_of_an_unusable_sibling(world, tmp_path, damage):
    staged = world.anchor.write(tmp_path / "staged") / "rpki.example" / "repo" / "ta"
    assert world.verifier().check(staged / "ca.mft", complete=True)
    wrong = lab.write(staged / "member.cer", b"another file")
    with damage(wrong, tmp_path / "outside") if damage is as_a_link else damage(wrong):
        error = refusal(partial(world.verifier().check, complete=True), staged / "ca.mft")
    assert error.reason == "mft.complete" and "cannot be read (1): member.cer" in error.message


def test_damage_condemns_nothing_under_an_issuer_that_has_moved(world, tmp_path):
    """Its parent has revoked the certificate that its children point to, and published another under a new name."""
    member, old = world.member, world.member.der
    world.anchor.revoked.add(member.serial)
    member.der = lab.signed_again(old, world.anchor.key, put((0, 1), integer(77)))
    member.uri = member.uri.replace(".cer", "-new.cer")
    world.publish()
    der = member.rsc()
    assert world.verifier().verify(der)
    for what, damage in each_damage(world.cache, tmp_path / "outside", Random(1)):
        with damage:
            assert next(world.verifier().verify_many([der])).outcome != "invalid", what


@pytest.mark.parametrize("change", ["a revoked signer", "a narrowed anchor"])
@pytest.mark.parametrize("cache_has", ["all", "only certificates", "only a stray anchor"])
def test_damage_does_not_let_in_what_an_attestation_embeds(tmp_path, change, cache_has):
    world, cache = World(change), tmp_path / "cache"
    files = {
        uri: der for uri, der in world.new.items() if cache_has == "all" or not uri.startswith(world.member.repository)
    }
    if cache_has == "only a stray anchor":
        lab.write(cache / "elsewhere" / "root.cer", files.pop(world.anchor.uri))
    write_cache(cache, "rsync mirror", world.anchor, files)
    embedded = [world.old[uri] for uri in (world.anchor.uri, world.member.uri)]
    crls = [world.old[uri] for uri in (world.anchor.crl_uri, world.member.crl_uri)]
    der = lab.rta(world.member, embed=embedded, crls=crls, serial=5)
    for what, damage in [("nothing", nullcontext()), *each_damage(cache, tmp_path / "outside", Random(1))]:
        with damage:
            verdict = next(rpkicms.Verifier(tals=world.anchor.tal(), caches=cache).verify_many([der]))
        assert not verdict.valid and verdict.reason != "job.internal", what


def test_one_roots_older_anchor_does_not_stand_in_for_anothers_damaged_one(tmp_path):
    world, cache = World("a narrowed anchor"), tmp_path / "cache"
    roots = [
        lab.registry_root(age, world.anchor, content=files[world.anchor.uri])
        for age, files in (("old", world.old), ("new", world.new))
    ]
    write_cache(
        cache, "rsync mirror", world.anchor, {uri: der for uri, der in world.new.items() if uri != world.anchor.uri}
    )
    for root in roots:
        root.write(cache)
    anchors, repo = [lab.write(tmp_path / root.name, root.der) for root in roots], cache / "rpki.example" / "repo"
    world.damage_each_part(repo / "new", lambda order: rpkicms.Verifier(anchors=anchors[::order], caches=cache))
    verifier = rpkicms.Verifier(anchors=anchors, caches=cache)
    assert reasons(verifier.check_many([repo / age / "anchor.tao" for age in ("old", "new")])) == ["tao.content", None]


@pytest.mark.parametrize("junk", ["embedded", "on its own server"])
def test_a_revoked_signer_cannot_use_up_the_fetch_limit_to_have_a_stored_copy_used(tmp_path, monkeypatch, junk):
    fetched = Fetched("a revoked signer", tmp_path, monkeypatch)
    world, member = fetched.world, fetched.world.member
    write_cache(fetched.folder / "v1" / "repository", "rsync mirror", world.anchor, world.old)
    monkeypatch.setattr(repository, "FILES_FOR_AN_OBJECT", 12)
    chain = [lab.Ca("junk0", base="rsync://127.0.0.1:10/junk/")]
    for number in range(1, 15):
        chain.append(chain[-1].child(f"junk{number}"))
    doubles = [lab.Ca("member", parent=ca) for ca in chain]
    world.new |= {ca.uri: ca.der for ca in (*chain, *doubles)}
    if junk == "embedded":
        der = lab.rta(member, serial=5, embed=[ca.der for ca in doubles])
    else:
        pointers = access((oids.CA_ISSUERS, doubles[-1].uri), (oids.CA_ISSUERS, member.uri))
        der = member.rsc(serial=5, ee=extension(oids.AIA, pointers))
    error = refusal(fetched.verifier().verify, der)
    if junk == "embedded":  # It is tried without that first.
        assert (error.verdict.outcome, error.reason) == ("invalid", "path.revoked")
        assert not any("junk" in uri for uri in fetched.asked)
    else:
        assert error.verdict.outcome == "undetermined" and "limit on fetching" in error.message


@pytest.mark.parametrize("early", ["dated ahead", "without its manifest"])
def test_a_fetched_revocation_is_not_forgotten_while_it_cannot_be_stored(tmp_path, monkeypatch, clock, early):
    fetched = Fetched("a revoked signer", tmp_path, monkeypatch)
    member, served = fetched.world.member, fetched.world.new
    member.revoked, member.number, before = (
        {5, 6},
        3,
        {uri: served[uri] for uri in (member.crl_uri, member.manifest_uri)},
    )
    if early == "dated ahead":
        member.manifest_options, member.crl_options = {"this": lab.PAST + 90}, {"start": lab.PAST + 90}
        served |= member.own_files()
    else:
        served[member.crl_uri] = member.crl()
    jobs = [member.rsc(serial=6), member.rsc()]
    for fetched.is_up, change in (True, {}), (True, before), (False, {}):
        served |= change
        assert reasons(fetched.verifier().verify_many(jobs)) == ["path.revoked", None]


def test_nothing_is_fetched_on_the_word_of_a_hint(tmp_path, monkeypatch):
    fetched = Fetched("a revoked signer", tmp_path, monkeypatch)
    lost, planter = fetched.world.anchor.child("lost"), lab.Ca("planter", base="rsync://127.0.0.1:10/junk/")
    lab.write(tmp_path / "old" / "junk.example" / "hint.cer", lab.Ca("lost", parent=planter).der)
    assert refusal(fetched.verifier().verify, lost.rsc()).reason == "path.issuer.missing"
    assert lost.uri in fetched.asked and planter.uri not in fetched.asked
