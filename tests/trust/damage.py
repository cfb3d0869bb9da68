"""The ways in which a file or folder goes bad. Each is a context that puts things right again."""

import contextlib
import ctypes
import errno
import os
import shutil
from functools import partial

import pytest

_CAPABILITY_VERSION = 0x20080522
_OVERRIDING_MODES = 1 << 1 | 1 << 2  # CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH


@contextlib.contextmanager
def modes_in_force():
    """Root passes over a file's mode, unless this thread gives up the capabilities for that."""
    libc, header, sets = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION, 0), (ctypes.c_uint32 * 6)()
    assert libc.capget(header, sets) == 0
    effective = sets[0]
    sets[0] &= ~_OVERRIDING_MODES
    assert libc.capset(header, sets) == 0
    try:
        yield
    finally:
        sets[0] = effective
        assert libc.capset(header, sets) == 0


@contextlib.contextmanager
def with_mode(mode, path):
    before = path.stat().st_mode
    path.chmod(mode)
    try:
        with modes_in_force():
            if not mode & 0o444:
                with pytest.raises(PermissionError):
                    os.close(os.open(path, os.O_RDONLY))
            yield
    finally:
        path.chmod(before)


@contextlib.contextmanager
def as_a_link(path, outside, dangling=False):
    path.rename(outside)
    path.symlink_to(outside.with_name("nothing") if dangling else outside)
    try:
        yield
    finally:
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        outside.rename(path)


@contextlib.contextmanager
def rewritten(change, path):
    before = path.read_bytes()
    path.write_bytes(change(before))
    try:
        yield
    finally:
        path.write_bytes(before)


def flipped(data, place, bit):
    return data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :] if data else data


def each_damage(top, outside, random):
    """Yields a description and a context, for each kind of damage to each file and folder below `top`."""
    for path in sorted(top.rglob("*")):
        kinds = {
            "unreadable": partial(with_mode, 0),
            "a link": partial(as_a_link, outside=outside),
            "a dangling link": partial(as_a_link, outside=outside, dangling=True),
        }
        if path.is_dir():
            kinds |= {"unlistable": partial(with_mode, 0o311), "not to be entered": partial(with_mode, 0o644)}
        elif size := path.stat().st_size:
            place, bit = random.randrange(size), random.randrange(8)
            kinds |= {
                "empty": partial(rewritten, lambda data: b""),
                "cut": partial(rewritten, lambda data: data[: len(data) * 2 // 3]),
                "a zeroed tail": partial(rewritten, lambda data: data[:-40] + bytes(40)),
                f"bit {bit} of byte {place} flipped": partial(rewritten, partial(flipped, place=place, bit=bit)),
            }
        for kind, damage in kinds.items():
            yield f"{path.relative_to(top)}: {kind}", damage(path)


class FailingReads:
    """While it is entered, the calls that open, list or read fail from the `first` on, for `count` calls."""

    def __init__(self, first, count):
        self._failing, self._patch, self.calls = range(first, first + count), pytest.MonkeyPatch(), 0

    def __enter__(self):
        for owner, name, number in [
            (os, "open", errno.EMFILE),
            (os, "scandir", errno.EMFILE),
            (os, "read", errno.EIO),
        ]:
            self._patch.setattr(owner, name, partial(self._call, getattr(owner, name), number))
        return self

    def __exit__(self, *_):
        self._patch.undo()

    def _call(self, real, number, *arguments, **options):
        if number == errno.EMFILE and arguments[1:] and arguments[1] & os.O_PATH and options:
            return real(*arguments, **options)  # one of the many steps down to a file's folder
        self.calls += 1
        if self.calls - 1 in self._failing:
            raise OSError(number, os.strerror(number))
        return real(*arguments, **options)
