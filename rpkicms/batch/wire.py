"""The form in which results cross from a worker: each value's fields, as they are.

A pickle that a user stores has times and resources as text, so that every later release can load it. Parsing that would
take most of the caller's time. This form may change, since both ends run one release.
"""

import io
import pickle
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

from ..resources import Resources, resources_from_set
from ..verdict import Certificate, FileOutcome, Finding, Signer, Verdict

_Reducer = Callable[[Any], tuple[Any, ...]]


def _by_fields(kind: Any) -> _Reducer:
    values_of = attrgetter(*(field.name for field in fields(kind)))
    return lambda value: (kind, values_of(value))


def _reduce_signer(signer: Signer) -> tuple[Any, ...]:
    """Its certificate is still made only on demand."""
    _, certificate = _REDUCERS[Certificate](signer.certificate)
    return _signer, (signer.key_id, signer.serial, certificate, signer.path, signer.trust_anchor)


def _signer(key_id: str, serial: int, certificate: Any, path: tuple[Certificate, ...], trust_anchor: str) -> Signer:
    return Signer(key_id, serial, partial(Certificate, *certificate), path, trust_anchor)


_REDUCERS: dict[type, _Reducer] = {
    **{kind: _by_fields(kind) for kind in (Verdict, Finding, FileOutcome, Certificate)},
    Signer: _reduce_signer,
    Resources: lambda resources: (resources_from_set, (resources._sets,)),
}


def dumps(value: object) -> bytes:
    """For `pickle.loads`."""
    pickler = pickle.Pickler(data := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = _REDUCERS
    pickler.dump(value)
    return data.getvalue()
