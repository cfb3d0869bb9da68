"""Describes the API-mode cffi module rpkicms._ossl._binding. setup.py compiles it."""

import os
import sysconfig
from pathlib import Path

from cffi import FFI

SOURCES = Path("rpkicms/_ossl/csrc")
PREFIX = os.environ.get("OPENSSL_DIR")
LIBRARY_DIRS = [f"{PREFIX}/lib64", f"{PREFIX}/lib"] if PREFIX else []
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")  # A free-threaded Python has none.

ffi = FFI()
ffi.cdef(
    """
    typedef ... OSSL_LIB_CTX;
    typedef ... X509_STORE;
    #define OPENSSL_VERSION ...
    const char *OpenSSL_version(int);
    unsigned int OPENSSL_version_major(void);
    unsigned int OPENSSL_version_minor(void);
    unsigned long ERR_peek_error(void);
    """
)
ffi.cdef((SOURCES / "api.h").read_text())
ffi.set_source(
    "rpkicms._ossl._binding",
    '#include "binding.h"',
    sources=[str(path) for path in sorted(SOURCES.glob("*.c"))],
    depends=[str(path) for path in sorted(SOURCES.glob("*.h"))],
    include_dirs=[str(SOURCES)] + ([f"{PREFIX}/include"] if PREFIX else []),
    library_dirs=LIBRARY_DIRS,
    runtime_library_dirs=LIBRARY_DIRS,
    libraries=["crypto"],
    define_macros=[("Py_LIMITED_API", "0x030F0000")] if LIMITED_API else [],
    extra_compile_args=["-Wall", "-fvisibility=hidden"],
    py_limited_api=LIMITED_API,
)
