"""A DER tree that can be bent out of shape, and the edits that the cases apply to it."""

from rpkicms.support import oids


def tlv(tag, *parts):
    body = b"".join(parts)
    size = len(body).to_bytes((len(body).bit_length() + 7) // 8 or 1, "big")
    return bytes([tag]) + (size if len(body) < 128 else bytes([0x80 | len(size)]) + size) + body


def seq(*parts):
    return tlv(0x30, *parts)


def integer(value):
    return tlv(2, value.to_bytes((value + (value < 0)).bit_length() // 8 + 1, "big", signed=True))


def oid(value):
    return tlv(6, oids.encode(value) if isinstance(value, str) else value)


def octets(value):
    return tlv(4, value)


def bits(hex_digits):
    """The first octet is the count of unused bits."""
    return tlv(3, bytes.fromhex(hex_digits))


def uri(text):
    return tlv(0x86, text.encode())


def access(*pairs):
    return seq(*(seq(oid(method), uri(location)) for method, location in pairs))


def name(*attributes):
    return seq(*(tlv(0x31, seq(oid(kind), tlv(tag, value))) for kind, tag, value in attributes))


NULL = b"\x05\x00"
TRUE = b"\x01\x01\xff"
SHA384 = seq(oid("2.16.840.1.101.3.4.2.2"))
SHA384_RSA = seq(oid("1.2.840.113549.1.1.12"), NULL)


class Tree:
    """`children` is a list for a constructed value and None otherwise. A child may be plain bytes."""

    def __init__(self, der):
        self.tag = der[0]
        start, end = self._extent(der, 0)
        self.body, self.children = der[start:end], None
        if self.tag & 0x20:
            self.children = []
            while start < end:
                after = self._extent(der, start)[1]
                self.children.append(Tree(der[start:after]))
                start = after

    @staticmethod
    def _extent(der, at):
        size, start = der[at + 1], at + 2
        if size >= 0x80:
            size, start = int.from_bytes(der[start : start + size - 0x80], "big"), start + size - 0x80
        return start, start + size

    def __getitem__(self, path):
        node = self
        for index in path if isinstance(path, tuple) else (path,):
            node = node.children[index]
        return node

    def contents(self):
        return self.body if self.children is None else b"".join(map(bytes, self.children))

    def __bytes__(self):
        return tlv(self.tag, self.contents())

    def walk(self):
        yield self
        for child in self.children or ():
            if isinstance(child, Tree):
                yield from child.walk()


def edited(der, *edits):
    if not any(edits):
        return der
    tree = Tree(der)
    for edit in filter(None, edits):
        edit(tree)
    return bytes(tree)


def both(*edits):
    return lambda tree: [edit(tree) for edit in edits]


def change(path, function):
    """Replaces an element with what the function makes of it."""

    def edit(tree):
        tree[path[:-1]].children[path[-1]] = function(tree[path])

    return edit


def put(path, der):
    return change(path, lambda _: der)


def drop(path):
    return lambda tree: tree[path[:-1]].children.pop(path[-1])


def insert(path, der):
    return lambda tree: tree[path[:-1]].children.insert(path[-1], der)


def append(path, der):
    return lambda tree: tree[path].children.append(der)


def repeat(path):
    return lambda tree: tree[path[:-1]].children.insert(path[-1], tree[path])


def reverse(path):
    return lambda tree: tree[path].children.reverse()


def flip_last_bit(der):
    der = bytes(der)
    return der[:-1] + bytes([der[-1] ^ 1])


# Extensions: of a certificate or CRL unless `where` says otherwise

EXTENSIONS = (0, -1, 0)


def without(kind, where=EXTENSIONS):
    """Removes the extension or attribute with this OID."""

    def edit(tree):
        tree[where].children = [one for one in tree[where].children if bytes(Tree(bytes(one))[0]) != oid(kind)]

    return edit


def extension(kind, value, critical=False, where=EXTENSIONS):
    return both(without(kind, where), append(where, seq(oid(kind), TRUE * critical, octets(value))))


def attribute(kind, *values):
    """For a SignerInfo."""
    return both(without(kind, (3,)), append((3,), seq(oid(kind), tlv(0x31, *values))))
