"""Mutations that keep DER lengths consistent, so that they get past the outer layers."""

import contextlib

from vectors.tree import Tree, integer

_TAGS = bytes.fromhex("010203040506 0c13161718 3031 808186 a0a1a2a3")
_NUMBERS = (-1, 0, 1, 2, 3, 127, 128, 65537, 64496, 64512, (1 << 32) - 1, 1 << 32, (1 << 159) - 1, 1 << 159)


def mutate_bytes(data, random):
    at, size = random.randrange(len(data) + 1), random.choice((0, 1, 1, 1, 2, 8))
    if random.random() < 0.5 and at < len(data):
        return data[:at] + bytes([data[at] ^ 1 << random.randrange(8)]) + data[at + 1 :]
    return data[:at] + random.choice((b"", random.randbytes(size), data[at : at + size] * 2)) + data[at + size :]


def mutate_der(data, random, leaf=mutate_bytes):
    """Changes one element, also inside an OCTET STRING that holds DER."""
    try:
        tree = Tree(data)
    except IndexError, RecursionError:
        return leaf(data, random)
    nodes = list(tree.walk())
    node, choice = random.choice(nodes), random.random()
    if choice < 0.08:
        node.tag = random.choice(_TAGS)
    elif node.children is not None:
        at = random.randrange(len(node.children) + 1)
        other = bytes(random.choice(nodes))
        if choice < 0.3:
            random.shuffle(node.children)
        else:
            replacement = random.choice(
                ([], [other], [other, *node.children[at : at + 1]], node.children[at : at + 1] * 2)
            )
            node.children[at : at + 1] = replacement
    elif node.tag == 4 and node.body[:1] in (b"\x30", b"\x03") and choice < 0.9:
        node.body = mutate_der(node.body, random, leaf)
    elif node.tag == 2 and choice < 0.5:
        node.body = Tree(integer(random.choice(_NUMBERS))).body
    else:
        node.body = leaf(node.body, random)
    with contextlib.suppress(RecursionError):
        return bytes(tree)
    return data
