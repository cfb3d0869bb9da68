"""Signed messages. Unless a case says otherwise, the job states the right message, purpose and audience."""

from rpkicms.settings import PROVISIONAL

from .. import lab
from ..tree import NULL, SHA384, drop, insert, integer, octets, put, seq, tlv
from .checklists import INHERITED_AS, NO_AS, SIA


def add_to(suite):
    ca, case = suite.member, suite.case
    rsm, good = ca.rsm, ca.rsm()
    for label, rule, description, der in [
        ("valid", "rsm.type.provisional", "Nothing is wrong, but the identifiers are provisional.", good),
        ("given-rsc", "rsm.type", "The object is an RSC over the same file.", ca.rsc()),
        ("given-rta", "rsm.type", "The object is an RTA over the same file.", lab.rta(ca)),
        ("version", "rsm.version", "It has version 1.", rsm(content=insert((0,), tlv(0xA0, integer(1))))),
        ("no-audience", "rsm.fields", "It has no audience.", rsm(content=drop((1,)))),
        (
            "checklist-content",
            "rsm.fields",
            "An RSC's content has the RSM type.",
            ca.sign(PROVISIONAL.content_type, lab.checklist()),
        ),
        ("no-resources", "rsm.resources", "It names no resources.", rsm(content=put((2,), seq()))),
        ("inherit", "rsm.resources", "It inherits AS numbers.", rsm(content=put((2, 0, 0, 0, 0), NULL))),
        ("not-subset", "rsm.resources", "It names more than the EE holds.", rsm(held="AS64496, 192.0.2.0/25")),
        ("ee-sia", "rsm.ee", "The EE has an SIA.", rsm(sia=SIA)),
        ("ee-extension", "rsm.ee", "The EE has no AS extension.", rsm(held=NO_AS)),
        ("ee-inherit", "rsm.ee", "The EE inherits AS numbers.", rsm(held=INHERITED_AS)),
        ("digest-algorithm", "rsm.digestalg", "It says SHA-384.", rsm(content=put((3,), SHA384))),
        ("short-hash", "rsm.digestalg", "The hash has 20 octets.", rsm(content=put((4,), octets(bytes(20))))),
        ("other-message", "rsm.hash", "It signs another message.", rsm(data=b"another")),
        ("other-purpose", "rsm.purpose", "Its purpose is one arc longer.", rsm(purpose=lab.PURPOSE + ".1")),
        ("other-audience", "rsm.audience", "It is for another AS.", rsm(audience="AS6451")),
        (
            "everyone",
            "rsm.audience.global",
            "It is for everyone, which the job does not list.",
            rsm(audience="everyone"),
        ),
        ("revoked", "path.revoked", "The EE certificate is revoked.", rsm(serial=666)),
    ]:
        case(f"rsm/{label}", rule, description, der)
    case(
        "rsm/everyone-listed",
        None,
        "It is for everyone, which the job lists.",
        rsm(audience="everyone"),
        audience=["AS1", "everyone"],
    )
    case(
        "rsm/everyone-is-no-wildcard",
        "rsm.audience",
        "It is for an AS, and the job lists only everyone.",
        good,
        audience=["everyone"],
    )
    case("rsm/unstated-purpose", "rsm.purpose", "The job states no purpose.", good, purpose=None)
    case("rsm/unstated-audience", "rsm.audience", "The job states no audience.", good, audience=None)
    case("rsm/no-message", "rsm.hash", "The job gives no message.", good, files=[])
    case("rsm/two-messages", "job.files", "The job gives two messages.", good, files=["files/loa.txt"] * 2)
    case("rsm/audience-alone", "rsm.type", "The job states only an audience, and gets an RSC.", ca.rsc(), purpose=None)
