"""The ways in which a caller says which files were signed."""

import base64
import io
import json
import logging
import os
import pickle
from hashlib import sha256

import pytest

from vectors import lab

from ..support import reasons, refusal, run

TWO = [("a.txt", b"one"), ("b.txt", b"two")]


@pytest.fixture
def folder(here):
    for name, data in TWO:
        lab.write(here / "dl" / name, data)
    return here / "dl"


def test_every_named_entry_must_be_in_the_folder_and_match(world, folder):
    verifier, der = world.verifier(), world.member.rsc(entries=TWO)
    lab.write(folder / "unlisted.txt", b"anything")
    assert [(file.name, file.valid) for file in verifier.verify(der, files_in=folder).files] == [
        ("a.txt", True),
        ("b.txt", True),
    ]
    (folder / "b.txt").write_bytes(b"forged")
    assert refusal(verifier.verify, der, files_in=folder).reason == "rsc.file.hash"
    (folder / "b.txt").unlink()
    for where in folder, "absent", "a\0b", "\ud800":
        assert refusal(verifier.verify, der, files_in=where).reason == "input.unreadable"


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("../loa.txt", "rsc.filename.chars"),
        ("..", "input.unreadable"),
        ("link", "input.unreadable"),
        ("fifo", "input.unreadable"),
    ],
)
def test_no_name_leads_outside_the_folder_or_hangs_us(world, folder, name, reason):
    (folder / "link").symlink_to("../loa.txt")
    os.mkfifo(folder / "fifo")
    der = world.member.rsc(entries=[(name, lab.LETTER)])
    assert refusal(world.verifier().verify, der, files_in=folder).reason == reason


def test_a_folder_is_no_demand_that_can_pass_unchecked(world, folder):
    verifier, member = world.verifier(), world.member
    assert refusal(verifier.verify, member.rsc(entries=[(None, b"one")]), files_in=folder).reason == "rsc.file.name"
    assert refusal(verifier.verify, lab.rta(member), files_in=folder).reason == "job.files"


def test_a_file_given_with_the_folder_replaces_its_entry_but_a_jobs_does_not(world, folder):
    lab.write(folder.parent / "a.sig", world.member.rsc(entries=TWO))
    (folder / "b.txt").rename("b (1).txt")
    (folder / "b.txt").write_bytes(b"forged")
    assert world.verifier().verify("a.sig", files_in=folder, file_as={"b.txt": "b (1).txt"})
    lab.write(folder.parent / "jobs", json.dumps({"object": "a.sig", "file_as": {"b.txt": "b (1).txt"}}).encode())
    command = "verify", "--batch", "jobs", "--json", "--tal", world.tal, "--cache", world.cache
    assert run(*command).reasons == [None]
    assert run(*command, "--files-in", folder).reasons == ["rsc.file.hash"]


def test_a_renamed_file_is_matched_only_when_told(world, here):
    verifier, der = world.verifier(), world.member.rsc()
    os.rename("loa.txt", "loa (1).txt")
    verdict = refusal(verifier.verify, der, files=["loa (1).txt"]).verdict
    assert verdict.reason == "rsc.file.name" and "{'loa.txt': 'loa (1).txt'}" in verdict.warnings[0].message
    assert verifier.verify(der, file_as={"loa.txt": "loa (1).txt"}).files[0].valid
    assert refusal(verifier.verify, der, file_as={"loa.txt": b"forged"}).reason == "rsc.file.hash"


def test_an_open_file_is_matched_by_its_name(world, here):
    verifier, der = world.verifier(), world.member.rsc()
    for wrap in lambda file: file, lambda file: [file]:
        with open("loa.txt", "rb") as file:
            assert [(one.name, one.valid) for one in verifier.verify(der, files=wrap(file)).files] == [
                ("loa.txt", True)
            ]
    assert "needs a name" in refusal(verifier.verify, der, files=[io.BytesIO(lab.LETTER)]).message


def test_base64_in_a_str_earns_advice(world):
    encoded = base64.b64encode(world.member.rsc())
    error = refusal(world.verifier().verify, encoded.decode())
    assert error.reason == "input.unreadable" and "pass it as bytes" in error.message
    assert world.verifier().verify(encoded, resources=64496)


@pytest.mark.parametrize("processes", [1, 2])
def test_what_is_read_and_reused_is_logged(world, caplog, processes):
    caplog.set_level(logging.INFO, "rpkicms")
    assert set(reasons(world.verifier().verify_many([world.member.rsc()] * 8, processes=processes))) == {None}
    assert {message.split()[0] for message in caplog.messages} >= {"read", "validated", "reused"}
    assert {record.name for record in caplog.records} == {"rpkicms"}


def test_any_name_matches_by_hash_and_gives_the_name_that_was_signed(world, here):
    der = world.member.rsc(entries=[("a", b"same"), ("b", b"same"), (None, b"nameless"), ("c", b"other")])
    verifier = pickle.loads(pickle.dumps(world.verifier(any_name=True)))
    job = {"files": {"1": b"same", "c": b"nameless"}, "nameless": [b"same"], "digests": [sha256(b"other").digest()]}
    verdict = verifier.verify(der, **job)
    assert [file.name for file in verdict.files] == ["a", None, "b", "c"] and not verdict.warnings
    assert refusal(verifier.verify, der, files={"a": b"forged"}).reason == "rsc.file.hash"
    refused = refusal(world.verifier().verify, der, **job).verdict
    assert reasons(refused.files) == ["rsc.file.name"] * 2 + ["rsc.file.nameless"] * 2
    assert all("any_name=True" in file.message for file in refused.files)


def test_any_name_does_not_let_the_files_of_a_folder_change_places(world, here):
    der = world.member.rsc(entries=[("a", b"1"), ("b", b"2")])
    for name, data in ("a", b"2"), ("b", b"1"):
        lab.write(here / "folder" / name, data)
    assert refusal(world.verifier(any_name=True).verify, der, files_in="folder").reason == "rsc.file.name"


@pytest.mark.parametrize(
    "given", [["--file", "order-1"], ["--nameless", "order-1"], ["--digest", sha256(lab.LETTER).hexdigest()]]
)
def test_the_command_offers_any_name_and_then_shows_the_signed_name(world, here, given):
    os.rename("loa.txt", "order-1")
    command = (
        "verify",
        lab.write(here / "a.sig", world.member.rsc()),
        *given,
        "--tal",
        world.tal,
        "--cache",
        world.cache,
    )
    refused, accepted = run(*command), run(*command, "--any-name")
    assert refused.status == 1 and "--any-name" in refused.out
    assert accepted.status == 0 and 'was signed as "loa.txt"' in accepted.out
