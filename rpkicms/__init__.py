"""Was this file or message signed by the holder of these IP addresses and AS numbers?

The names listed here, and those that `rpkicms.signing` lists, are the whole public API.
"""

from . import legacy as _legacy
from .errors import ConfigurationError, Error, InternalError, Rejected, SigningError
from .jobs import Job
from .resources import Resources
from .settings import Fetch, RsmOids
from .support import VERSION
from .verdict import Certificate, FileOutcome, Finding, Signer, Verdict
from .verifier import Verifier, check_profile, inspect

__version__ = VERSION

_legacy.install()

__all__ = [
    "Certificate",
    "ConfigurationError",
    "Error",
    "Fetch",
    "FileOutcome",
    "Finding",
    "InternalError",
    "Job",
    "Rejected",
    "Resources",
    "RsmOids",
    "Signer",
    "SigningError",
    "Verdict",
    "Verifier",
    "check_profile",
    "inspect",
]
