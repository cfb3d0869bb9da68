"""Streams and iterators, which can be used up. One that has been must never pass for an empty one."""

import contextlib
import weakref
from collections.abc import Iterable, Iterator, Sized
from types import GeneratorType
from typing import TypeVar

from ..jobs import Stream
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError

T = TypeVar("T")

CHUNK = 1 << 18

_begun: weakref.WeakValueDictionary[int, Stream] = weakref.WeakValueDictionary()  # that have given us data


def chunks_of(stream: Stream) -> Iterator[bytes]:
    """Raises ValueError, whatever the stream raises."""
    chunk = _next_chunk(stream)
    if not chunk and (id(stream) in _begun or _position(stream)):
        raise ValueError("the stream has already been read to its end; rewind it, or open it again")
    if chunk:
        with contextlib.suppress(TypeError):
            _begun[id(stream)] = stream
    while chunk:
        yield chunk
        chunk = _next_chunk(stream)


def _next_chunk(stream: Stream) -> bytes:
    try:
        chunk = stream.read(CHUNK)
    except Exception as error:
        raise ValueError(getattr(error, "strerror", None) or str(error) or type(error).__name__) from None
    if not isinstance(chunk, bytes | bytearray):
        raise ValueError("the stream is not a blocking binary one")
    return chunk


def _position(stream: object) -> int:
    with contextlib.suppress(Exception):  # most that cannot seek cannot tell either
        return int(stream.tell()) if hasattr(stream, "tell") else 0
    return 0


def drain(iterator: Iterable[T]) -> list[T]:
    """All that it gives. Only a generator, or something with a length, can show that it is empty and not used up."""
    is_fresh = isinstance(iterator, GeneratorType) and iterator.gi_frame is not None
    with contextlib.suppress(Exception):  # a wrapper, such as a progress bar, may have a length only at times
        is_fresh = is_fresh or (isinstance(iterator, Sized) and len(iterator) == 0)
    try:
        items = list(iter(iterator))
    except Exception as error:
        raise ValidationError(Rule.JOB_SYNTAX, f"an iterator failed: {type(error).__name__}: {error}") from None
    if not items and not is_fresh:
        raise ValidationError(Rule.JOB_SYNTAX, "an iterator gave nothing, and may have been used up; pass a list")
    return items
