"""Runs a batch on a Dask cluster."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from ..errors import ConfigurationError
from ..rules.catalogue import Rule
from ..trust.editions import Edition, Terms, Trust
from ..trust.files import TrustFiles

_WAIT_SECONDS = 20


def _try_trust(terms: Terms, edition: Edition, files: TrustFiles) -> str | None:
    """Runs on each worker. Gives what keeps it from working."""
    try:
        Trust(terms, edition, files)
    except ConfigurationError as error:
        return error.message
    return None


@contextlib.contextmanager
def connect(address: str, trust: Trust) -> Iterator[tuple[Executor, int]]:
    """Gives an executor and its number of threads. A worker that joins later asks for the settings itself."""
    try:
        import distributed
    except ImportError:
        raise ConfigurationError(Rule.CONFIG_VALUE, '--scheduler needs Dask: install the "dask" extra') from None
    if not address:  # Dask would start a cluster of its own
        raise ConfigurationError(Rule.CONFIG_VALUE, "the address of the Dask scheduler is empty")
    logging.getLogger("distributed").setLevel(logging.ERROR)
    dask: Any = distributed
    with contextlib.ExitStack() as stack:
        try:
            client = stack.enter_context(dask.Client(address, timeout=_WAIT_SECONDS, set_as_default=False))
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
            problems = client.run(_try_trust, trust.terms, trust.edition, trust.files)
        except (OSError, ValueError, ImportError) as error:
            raise ConfigurationError(Rule.CONFIG_VALUE, f"the Dask cluster at {address} is unusable: {error}") from None
        for worker, problem in problems.items():
            if problem:
                raise ConfigurationError(Rule.CONFIG_TRUST, f"on the Dask worker {worker}: {problem}")
        yield client.get_executor(pure=False), sum(client.nthreads().values())
