"""Builds the libcrypto binding. The package metadata is in pyproject.toml."""

import sysconfig
import tempfile
from pathlib import Path

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

NEEDS = """
rpkicms needs a C compiler, the Python headers, and OpenSSL 3.0 or later with its headers.
  Debian, Ubuntu:  apt-get install gcc libssl-dev python3-dev
  Fedora, RHEL:    dnf install gcc openssl-devel python3-devel
  Alpine:          apk add build-base openssl-dev python3-dev
For an OpenSSL outside the compiler's search path, set OPENSSL_DIR to its prefix.
"""


class BuildBinding(build_ext):
    """Tries a tiny file first, so that a missing prerequisite is named instead of buried in errors."""

    def build_extensions(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text('#include <Python.h>\n#include "requirements.h"\n')
            try:
                self.compiler.compile([str(probe)], folder, include_dirs=self.extensions[0].include_dirs)
            except CCompilerError, ExecError:
                raise SystemExit(NEEDS) from None
        self._prefer_our_libraries()
        super().build_extensions()

    def _prefer_our_libraries(self) -> None:
        """A Python from conda names its own libcrypto to the linker first, which would override OPENSSL_DIR."""
        linker: list[str] = self.compiler.linker_so
        at = next((at for at, word in enumerate(linker) if word.startswith("-")), len(linker))
        linker[at:at] = [flag + folder for folder in self.extensions[0].library_dirs for flag in ("-L", "-Wl,-rpath,")]


setup(
    cffi_modules=["_build_ossl.py:ffi"],
    cmdclass={"build_ext": BuildBinding},
    options={"bdist_wheel": {"py_limited_api": "cp315"}} if not sysconfig.get_config_var("Py_GIL_DISABLED") else {},
)
