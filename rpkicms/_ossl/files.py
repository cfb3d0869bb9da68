"""Reads whole files."""

import os
from typing import Any

from ._binding import ffi, lib

HERE: int = lib.AT_FDCWD

_OCTETS, _BUFFER = map(ffi.typeof, ("unsigned char[]", "file_buffer *"))
_file_read = lib.file_read
_ROOM = 65536
_Scratch = tuple[Any, Any, object]  # a file_buffer, a view of its memory, and the owner of that memory
_idle: list[_Scratch] = []  # pop and append make it safe for threads and signals


class Special(Exception):
    """It is no regular file. Whoever catches this owns the descriptor, which does not block."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor


class TooLarge(Exception):
    pass


def _scratch(room: int) -> _Scratch:
    out = ffi.new(_OCTETS, room)
    return ffi.new(_BUFFER, (out, room)), ffi.buffer(out), out


def read_file(
    path: bytes, limit: int, folder: int = HERE, flags: int = 0, seen: list[tuple[int, int, int]] | None = None
) -> bytes:
    """Raises OSError, ValueError, Special or TooLarge. `seen` gets the file's inode, size and time of change."""
    if 0 in path:
        raise ValueError("embedded null byte")
    try:
        scratch = own = _idle.pop()
    except IndexError:
        scratch = own = _scratch(_ROOM)
    try:
        room = _ROOM
        while room <= (size := _file_read(folder, path, flags, scratch[0])) <= limit:
            scratch = _scratch(room := max(size + 1, 2 * room))
        if size > limit:
            raise TooLarge
        if size < 0:
            raise (
                Special(scratch[0].descriptor)
                if size == lib.FILE_SPECIAL
                else OSError(ffi.errno, os.strerror(ffi.errno))
            )
        if seen is not None:
            seen.append((scratch[0].inode, size, scratch[0].changed))
        data: bytes = scratch[1][:size]
        return data
    finally:
        _idle.append(own)
