"""The streamed canonical forms against naive ones."""

import tracemalloc
from itertools import chain, repeat
from random import Random

import pytest

from rpkicms.inputs.canon import BOM, FORMS


def naive_text(data):
    while data.startswith(BOM):
        data = data[3:]
    *ended, last = data.removesuffix(b"\x1a").split(b"\n")
    lines = [line.removesuffix(b"\r").rstrip(b" ") for line in ended] + [last.rstrip(b" ")]
    while lines and not lines[-1]:
        lines.pop()
    return b"".join(line + b"\r\n" for line in lines)


NAIVE = {"raw": bytes, "text": naive_text, "xml": lambda data: data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")}
PIECES = [BOM, BOM[:1], BOM[:2], b" ", b"  ", b"\r", b"\n", b"\r\n", b"\x1a", b"\t", b"\f", b"a", b"\xff"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(4))
def test_any_chunking_gives_the_naive_result(form, seed):
    random = Random(seed)
    for _ in range(3000):
        data = b"".join(random.choices(PIECES, k=random.randrange(14)))
        cuts = sorted(random.choices(range(len(data) + 1), k=random.randrange(12)))
        chunks = [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True)]
        assert b"".join(FORMS[form](chunks)) == NAIVE[form](data), chunks


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (BOM * 2 + b"a  \nb\t\n\n \n\x1a", b"a\r\nb\t\r\n"),
        (b"\n\na\rb", b"\r\n\r\na\rb\r\n"),
        (b" \r\n\r\n", b""),
    ],
)
def test_the_text_form_of_the_draft(data, text):
    assert b"".join(FORMS["text"]([data])) == text


@pytest.mark.parametrize("filler", [b" ", b"\n", BOM])
def test_a_long_run_that_is_held_back_is_not_held_in_memory(filler):
    tracemalloc.start()
    size = sum(map(len, FORMS["text"](chain(repeat(filler * 10_000, 100), [b"end"]))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size == {b" ": 1_000_005, b"\n": 2_000_005, BOM: 5}[filler]
    assert peak < 500_000
