"""What the build says when it cannot work."""

import os
import shutil
import sys

import pytest

from vectors import lab

from ..support import ROOT, spawn


@pytest.mark.parametrize("header", [b"#define OPENSSL_VERSION_NUMBER 0x1010117fL", b"#include <absent.h>"])
def test_an_old_or_incomplete_openssl_is_named_with_what_to_install(tmp_path, header):
    lab.write(tmp_path / "include" / "openssl" / "opensslv.h", header + b"\n")
    for name in "setup.py", "_build_ossl.py", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "rpkicms", tmp_path / "rpkicms")
    environment = {**os.environ, "OPENSSL_DIR": str(tmp_path)}
    outcome = spawn("setup.py", "build_ext", command=[sys.executable], cwd=tmp_path, env=environment)
    assert outcome.status != 0 and "apt-get install gcc libssl-dev" in outcome.err and "Traceback" not in outcome.err
