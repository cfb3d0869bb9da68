import shutil

import pytest

from vectors import lab

from ..fetch.servers import RsyncServer


@pytest.fixture
def desk(world, here):
    """The working directory has loa.txt and loa.sig. Gives the trust options."""
    lab.write(here / "loa.sig", world.member.rsc())
    return ["--tal", "ta.tal", "--cache", "cache"]


@pytest.fixture
def remote(here):
    """Like `desk`, but the repository is on a loopback server. Gives that, and the options to fetch from it."""
    if not shutil.which("rsync"):
        pytest.skip("needs rsync")
    with RsyncServer(here / "server") as server:
        anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        lab.write(here / "loa.sig", anchor.child("member").rsc())
        lab.write(here / "ta.tal", anchor.tal())
        server.root = anchor.write(here / "served") / f"127.0.0.1:{server.port}" / "repo"
        yield server, ["--tal", "ta.tal", "--fetch", "--fetch-allow-private", "--fetch-cache", "fetched"]
