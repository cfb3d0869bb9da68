"""What the tests of signing share."""

import os
import signal
from pathlib import Path

from rpkicms import inspect
from vectors.lab import LETTER

from ..support import run

URI = "rsync://rpki.example/repo/"
CHECK = ["--tal", "ta/ta.tal", "--cache", "cache", "--strict", "--json"]
FILES = {"files": {"loa.txt": LETTER}}


def ok(*arguments):
    outcome = run(*arguments, "--json")
    assert outcome.status == 0, outcome.err
    return outcome.records[-1]


def snapshot():
    paths = (Path(folder, name) for folder, _, names in os.walk(".") for name in names if name != "lock")
    return {path: path.read_bytes() for path in paths}


def sign(name, resources, ca="member", *more):
    """Gives the serial of a new checklist."""
    return ok("sign", "rsc", "loa.txt", "-o", name, "--resources", resources, "--ca", ca, *more)["serial"]


def publish(*folders):
    ok("ca", "publish", *folders, "--cache", "cache")


def status(folder):
    return ok("ca", "status", folder)


def warned(record):
    return [warning["reason"] for warning in record["warnings"]]


def on_crl(folder):
    """The serials on the CA's last CRL, less those of its replaced manifests."""
    manifests = {one["serial"] for one in status(folder)["issued"] if one["type"] == "manifest"}
    return [serial for serial in inspect(f"{folder}/ca.crl")["revoked"] if serial not in manifests]


def killed_at(step, action):
    """Runs the action in a child that is killed just before its nth sync or rename. False if it finished first."""
    if (child := os.fork()) == 0:
        left = [step]

        def tripwire(real):
            def call(*arguments):
                left[0] -= 1
                if left[0] < 0:
                    os.kill(os.getpid(), signal.SIGKILL)
                return real(*arguments)

            return call

        os.fsync, os.replace = tripwire(os.fsync), tripwire(os.replace)
        try:
            action()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0
