"""RFC 9323: the content, its EE certificate, and file matching."""

from hashlib import sha256

from rpkicms.support import oids

from .. import lab
from ..lab import LETTER
from ..tree import NULL, SHA384, append, bits, insert, integer, octets, put, seq, tlv

OTHER = b"\0\1 some other file"
AS_LIST, V4_FAMILY = (0, 0, 0, 0, 0), (0, 1, 0, 0)
SIA = [(oids.SIGNED_OBJECT, "rsync://rpki.example/repo/ta/member/loa.sig")]
NO_AS, INHERITED_AS = "192.0.2.0/24", (None, *lab.holdings(lab.SIGNED)[1:])


def add_to(suite):
    ca = suite.member
    rsc = ca.rsc
    letter = ("loa.txt", LETTER)
    inherited_v6 = (*lab.holdings(lab.SIGNED)[:2], None)
    for label, rule, description, der in [
        ("valid", None, "Nothing is wrong.", rsc()),
        (
            "ranges",
            None,
            "It has ranges and IPv6.",
            rsc("AS64496-AS64499, 192.0.2.1-192.0.2.6, 2001:db8::1-2001:db8::9"),
        ),
        ("subset", None, "The EE holds more than the checklist names.", rsc(held=lab.HELD)),
        (
            "private-type",
            "rsc.type",
            "It has the content type used before assignment.",
            ca.sign(oids.RSC_BEFORE_ASSIGNMENT, lab.checklist()),
        ),
        ("version", "rsc.version", "It has version 1.", rsc(content=insert((0,), tlv(0xA0, integer(1))))),
        ("no-resources", "rsc.resources.missing", "It names no resources.", rsc(content=put((0,), seq()))),
        ("empty-list", "rsc.resources.missing", "Its AS list is empty.", rsc(content=put(AS_LIST, seq()))),
        ("inherit", "rsc.resources.form", "It inherits AS numbers.", rsc(content=put(AS_LIST, NULL))),
        ("safi", "rsc.resources.form", "It has a SAFI.", rsc(content=put((*V4_FAMILY, 0), octets(b"\0\1\1")))),
        ("rdi", "rsc.resources.form", "It has routing domain ids.", rsc(content=append(AS_LIST[:-2], tlv(0xA1, NULL)))),
        (
            "as-order",
            "res.order",
            "Its AS numbers descend.",
            rsc(content=insert((*AS_LIST, 0), integer(64500)), held=lab.HELD),
        ),
        (
            "legacy-as",
            "rsc.resources.legacy",
            "Its AS list has no wrapper.",
            rsc(content=put((0, 0, 0), seq(integer(64496)))),
        ),
        (
            "legacy-ip",
            "rsc.resources.legacy",
            "A family holds a bare prefix.",
            rsc(content=put((*V4_FAMILY, 1), bits("00c00002"))),
        ),
        ("digest-algorithm", "rsc.digestalg", "It says SHA-384.", rsc(content=put((1,), SHA384))),
        ("digest-null", "rsc.digestalg.null", "SHA-256 has NULL parameters.", rsc(content=append((1,), NULL))),
        ("no-entries", "rsc.checklist.empty", "It lists no file.", rsc(entries=())),
        ("short-hash", "rsc.hash.length", "A hash has 31 octets.", rsc(content=append((2,), seq(octets(bytes(31)))))),
        ("name-slash", "rsc.filename.chars", "A name has a slash.", rsc(entries=[letter, ("../x", OTHER)])),
        (
            "name-control",
            "rsc.filename.chars",
            "A name has control characters.",
            rsc(entries=[letter, ("\x1b[2J\n", OTHER)]),
        ),
        ("name-dots", "rsc.filename.odd", "A name is two dots.", rsc(entries=[letter, ("..", OTHER)])),
        ("name-twice", "rsc.filename.duplicate", "A name is listed twice.", rsc(entries=[letter, ("loa.txt", OTHER)])),
        (
            "hash-twice",
            "rsc.hash.duplicate",
            "A nameless hash is listed twice.",
            rsc(entries=[letter, (None, OTHER), (None, OTHER)]),
        ),
        (
            "shared-hash",
            None,
            "Two names and a nameless entry share a hash.",
            rsc(entries=[letter, ("LOA.txt", LETTER), (None, LETTER)]),
        ),
        ("ee-sia", "rsc.ee.sia", "The EE has an SIA.", rsc(sia=SIA)),
        ("ee-extension", "rsc.ee.extension", "The EE has no AS extension.", rsc(held=NO_AS)),
        ("ee-inherit", "rsc.ee.inherit", "The EE inherits AS numbers.", rsc(held=INHERITED_AS)),
        (
            "ee-inherit-other-family",
            "rsc.ee.inherit",
            "It names IPv4, and the EE inherits IPv6.",
            rsc(held=inherited_v6),
        ),
        (
            "ee-inherit-unused",
            "rsc.ee.inherit.unused",
            "It names no AS, and the EE inherits them.",
            rsc(NO_AS, held=INHERITED_AS),
        ),
        ("not-subset", "rsc.resources.subset", "It names more than the EE holds.", rsc(held="AS64496, 192.0.2.0/25")),
        ("file-changed", "rsc.file.hash", "The file is not the signed one.", rsc(entries=[("loa.txt", OTHER)])),
        (
            "file-renamed",
            "rsc.file.name",
            "The file is listed under another name.",
            rsc(entries=[("letter.txt", LETTER)]),
        ),
        ("file-name-case", "rsc.file.name", "The listed name differs in case.", rsc(entries=[("LOA.TXT", LETTER)])),
        (
            "file-swapped",
            "rsc.file.name",
            "The name and the hash are of two entries.",
            rsc(entries=[("loa.txt", OTHER), ("b", LETTER)]),
        ),
        (
            "file-listed-nameless",
            "rsc.file.name",
            "A named file meets a nameless entry.",
            rsc(entries=[(None, LETTER)]),
        ),
        ("entry-unused", "rsc.entry.unused", "One entry is matched by no file.", rsc(entries=[letter, ("b", OTHER)])),
    ]:
        suite.case(f"rsc/{label}", rule, description, der)

    nameless, case = rsc(entries=[(None, LETTER)]), suite.case
    case("rsc/nameless", None, "A nameless file meets a nameless entry.", nameless, nameless=["files/loa.txt"])
    case("rsc/digest", None, "A digest meets a nameless entry.", nameless, digests=[sha256(LETTER).hexdigest()])
    case(
        "rsc/nameless-named",
        "rsc.file.nameless",
        "A nameless file meets a named entry.",
        rsc(),
        nameless=["files/loa.txt"],
    )
    case("rsc/no-file", None, "No file is given.", rsc(), files=[])
    case("rsc/demand-met", None, "The job demands part of its resources.", rsc(), resources=["192.0.2.128/25"])
    case(
        "rsc/demand-unmet",
        "job.resources",
        "The job demands what only the EE holds.",
        rsc(held=lab.HELD),
        resources=["AS64497"],
    )
    case("rsc/given-rsm", "rsc.type", "The job demands an RSC and gets an RSM.", ca.rsm(), type="rsc")
    case("rsc/given-rta", "rsc.type", "The job demands an RSC and gets an RTA.", lab.rta(ca), type="rsc")
    case("rsc/message-content", "der.syntax", "An RSM's content has the RSC type.", ca.sign(oids.RSC, lab.message()))
