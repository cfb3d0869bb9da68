"""Prints what the rpkicms in this interpreter offers, one fact to a line: `python tests/release/offer.py`.

It uses only what every release has, so that its output for a release can be kept beside it.
"""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import rpkicms
import rpkicms.signing
from rpkicms import cli

HOME = Path(rpkicms.__file__).parent.parent


def arguments(name, function):
    with contextlib.suppress(ValueError, TypeError):  # a built-in has no signature
        for place, one in enumerate(inspect.signature(function).parameters.values()):
            if not one.name.startswith("_"):
                yield f"argument {name}: {one.name}"
                if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
                    yield f"position {name}: {one.name} {place}"
                if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
                    yield f"required {name}: {one.name}"
                elif isinstance(one.default, int | float | str | None):
                    yield f"default {name}: {one.name} {one.default!r}"


def names():
    for module in rpkicms, rpkicms.signing:
        for name in module.__all__:
            value = getattr(module, name)
            yield f"name {module.__name__}.{name}"
            yield from arguments(name, value)
            if inspect.isclass(value):
                yield from (f"base {name}: {base.__name__}" for base in value.__mro__[1:-1])
                inherited = {*dir(Exception), *dir(tuple), "__module__", "__weakref__"}
                for member in (member for member in dir(value) if member[0] != "_" and member not in inherited):
                    yield f"member {name}.{member}"
                    yield from arguments(f"{name}.{member}", getattr(value, member))


def flags(parser, words="rpkicms"):
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"flag {words}: {flag}, taking {1 if action.nargs is None else action.nargs}"
        for choice in action.choices or ():
            if isinstance(action.choices, dict):
                yield from flags(action.choices[choice], f"{words} {choice}")
            else:
                yield f"choice {words}: {action.option_strings[-1]} {choice}"


def keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"key {path}.{key}"
            yield from keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        yield from (key for inner in value for key in keys(inner, f"{path}[]"))


def records():
    data = HOME / "vectors" / "data"
    trust = ["--tal", data / "ta.tal", "--cache", data / "cache"]
    for command, options in (
        ("verify", [*trust, "--jobs", 1, "--file", data / "files" / "loa.txt"]),
        ("check", [*trust, "--jobs", 1]),
        ("inspect", []),
    ):
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
            status = cli.main([command, "--json", str(data), *map(str, options)])
        yield f"status {command}, with a bad input: {status}"
        for record in map(json.loads, out.getvalue().splitlines()):
            yield f"type {command}: {record['type']}"
            yield from keys(record, f"inspect({record['type']})" if command == "inspect" else command)


def rules():
    return (f"rule {rule}" for rule in re.findall(r"(?m)^\| `([a-z0-9.]+)`", (HOME / "docs" / "rules.md").read_text()))


def offer():
    return {*names(), *flags(cli._parser()), *records(), *rules()}


if __name__ == "__main__":
    print(*sorted(offer()), sep="\n")
