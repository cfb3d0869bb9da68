"""The payloads of ROAs and ASPAs, and what they demand of their EE certificates."""

from rpkicms.objects.aspa import Aspa
from rpkicms.support import oids

from .. import lab
from ..lab import aspa, roa
from ..tree import bits, drop, edited, insert, integer, octets, put, repeat, seq, tlv

NET, OTHER, SIX = "192.0.2.0/24", "198.51.100.0/24", "2001:db8::/32"
ADDRESSES = f"{NET}, {OTHER}, {SIX}"


def add_to(suite):
    ca = suite.ca("payloads", lab.EVERYTHING)

    def case(group, kind, label, rule, description, content, held):
        der = ca.publish(f"{label}.{'roa' if group == 'roa' else 'asa'}", kind, content, held=held)
        suite.case(f"{group}/{label}", rule, description, der, command="check")
        return der

    sound = roa(NET)
    for label, rule, description, content, *held in [
        ("valid", None, "Prefixes of both families, one within another.", roa((NET, 26), "192.0.2.128/25", SIX)),
        ("as0", None, "The AS number is 0, which the signer need not hold.", roa(NET, asn=0)),
        ("longest", None, "Each maxLength is the greatest.", roa((NET, 32), (SIX, 128), asn=(1 << 32) - 1)),
        ("everything", None, "The prefixes have no bits.", roa("0.0.0.0/0", "::/0"), "0.0.0.0/0, ::/0"),
        ("within-range", None, "The EE holds a range.", sound, "192.0.1.7-192.0.3.0"),
        ("version", "roa.version", "It has version 1.", edited(sound, insert((0,), tlv(0xA0, integer(1))))),
        ("version-0", "der.default", "It writes out version 0.", edited(sound, insert((0,), tlv(0xA0, integer(0))))),
        ("asid", "roa.asid", "The AS number has 33 bits.", roa(NET, asn=1 << 32)),
        ("safi", "roa.afi", "The family has a SAFI.", edited(sound, put((1, 0, 0), octets(b"\0\1\1")))),
        ("family-twice", "roa.family.duplicate", "IPv4 occurs twice.", edited(sound, repeat((1, 0)))),
        ("no-family", "roa.empty", "There is no family.", roa()),
        ("no-prefix", "roa.empty", "A family has no prefix.", edited(sound, put((1, 0, 1), seq()))),
        ("long", "roa.prefix", "A prefix has 33 bits.", edited(sound, put((1, 0, 1, 0, 0), bits("07c000020080")))),
        ("mapped", "roa.prefix.mapped", "A prefix is IPv4-mapped.", roa("::ffff:c000:200/120"), "::/0"),
        ("max-short", "roa.maxlength", "The maxLength is below the length.", roa((NET, 23))),
        ("max-long", "roa.maxlength", "The maxLength is 33.", roa((NET, 33))),
        ("max-equal", "roa.maxlength.superfluous", "The maxLength equals the length.", roa((NET, 24))),
        ("order", "roa.order", "The prefixes descend.", roa(OTHER, NET)),
        ("family-order", "roa.order", "IPv6 comes first.", roa(SIX, NET)),
        ("duplicate", "roa.duplicate", "A prefix occurs with two maxLengths.", roa((NET, 25), (NET, 26))),
        ("ee-inherits", "roa.ee.inherit", "The EE inherits IPv6.", sound, ((), lab.holdings(NET)[1], None)),
        ("ee-as", "roa.ee.as", "The EE has an AS number too.", sound, lab.SIGNED),
        ("overclaims", "roa.resources.subset", "The second prefix is not the EE's.", roa(NET, "203.0.113.0/24")),
        ("wider", "roa.resources.subset", "The prefix is wider than the EE's.", roa("192.0.2.0/23")),
        ("not-a-roa", "der.syntax", "The content is a checklist.", lab.checklist()),
    ]:
        der = case("roa", oids.ROA, label, rule, description, content, held[0] if held else ADDRESSES)
        if label == "valid":
            suite.case("roa/as-proof", "cms.econtent.type", "A sound ROA is presented to verify.", der)
    der = ca.publish("ee-no-ip.roa", oids.ROA, sound, held="AS64496")
    suite.case("roa/ee-no-ip", "roa.ee.ip", "The EE has only an AS number.", der, command="check")

    _add_listings(suite, ca, sound)

    sound = aspa(64497, 64498)
    for label, rule, description, content, *held in [
        ("valid", None, "Two providers.", sound),
        ("no-provider", None, "AS0 alone says that there is no provider.", aspa(0)),
        ("most", None, "There are 10,000 providers.", aspa(*range(1, 10_001))),
        ("no-version", "aspa.version", "The version is left out.", edited(sound, drop((0,)))),
        ("version", "aspa.version", "It has version 2.", edited(sound, put((0, 0), integer(2)))),
        ("legacy", "aspa.legacy", "It has the old layout.", seq(integer(64496), seq(seq(integer(64497))))),
        ("customer", "aspa.customer", "The customer is AS0.", aspa(64497, customer=0)),
        ("empty", "aspa.providers.empty", "The list of providers is empty.", aspa()),
        ("value", "aspa.providers.value", "A provider has 33 bits.", aspa(1 << 32)),
        ("order", "aspa.providers.order", "The providers descend.", aspa(64498, 64497)),
        ("twice", "aspa.providers.order", "A provider occurs twice.", aspa(64497, 64497)),
        ("self", "aspa.providers.self", "The customer is its own provider.", aspa(64496, 64497)),
        ("as0", "aspa.providers.as0", "AS0 stands beside a provider.", aspa(0, 64497)),
        ("limit", "aspa.providers.limit", "There are 10,001 providers.", aspa(*range(1, 10_002))),
        ("ee-other", "aspa.ee.as", "The EE has another AS number.", sound, "AS64499"),
        ("ee-inherits", "aspa.ee.as", "The EE inherits its AS numbers.", sound, (None, (), ())),
        ("ee-range", "aspa.ee.exact", "The EE has a range.", sound, "AS64496-AS64497"),
        ("ee-ip", "aspa.ee.ip", "The EE has addresses too.", sound, lab.SIGNED),
    ]:
        der = case("aspa", Aspa.content_type, label, rule, description, content, held[0] if held else "AS64496")
        if label == "valid":
            suite.case("aspa/as-proof", "cms.econtent.type", "A sound ASPA is presented to verify.", der)


def _add_listings(suite, ca, content):
    """The name on the manifest and in the EE certificate."""
    unknown = oids.encode("1.3.6.1.4.1.32473.9")
    for label, rule, description, name, kind in [
        ("roa-as-aspa", "mft.object.extension", "A ROA is listed as an ASPA.", "named.asa", oids.ROA),
        ("roa-as-certificate", "mft.object.extension", "A ROA is listed as a certificate.", "named.cer", oids.ROA),
        ("roa-as-unknown", "mft.object.extension", "A ROA is listed under no known extension.", "named.xyz", oids.ROA),
        ("unknown-as-roa", "mft.object.extension", "An unknown type is listed as a ROA.", "unknown.roa", unknown),
        ("unknown", None, "An unknown type is listed under an unknown extension.", "unknown.xyz", unknown),
    ]:
        der = ca.publish(name, kind, content, held=NET)
        suite.case(f"listing/{label}", rule, description, der, command="check")
    der = ca.objects["here.roa"] = ca.sign(
        oids.ROA, content, held=NET, sia=[(oids.SIGNED_OBJECT, ca.repository + "there.roa")]
    )
    suite.case("listing/displaced", "mft.object.uri", "The EE gives another file name.", der, command="check")
    replaced = ca.publish("replaced.roa", oids.ROA, content, held=NET)
    ca.publish("replaced.roa", oids.ROA, roa(NET, asn=64497), held=NET)
    suite.case("listing/replaced", "mft.object.listed", "Another ROA has taken its name.", replaced, command="check")
    der = ca.objects["checklist.roa"] = ca.rsc()
    suite.case("listing/checklist-as-roa", "mft.object.extension", "An RSC is listed as a ROA.", der, command="check")
