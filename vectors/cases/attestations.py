"""Resource tagged attestations, with a cache and standing alone."""

from rpkicms.signing.encode import INHERIT_ALL
from rpkicms.support import oids

from .. import lab
from ..lab import LETTER, rta
from ..tree import (
    NULL,
    SHA384,
    append,
    change,
    drop,
    flip_last_bit,
    insert,
    integer,
    octets,
    put,
    repeat,
    reverse,
    seq,
    tlv,
)

CERTIFICATES, SIGNERS = (1, 0, 3), (1, 0, -1)
HALVES = "AS64496", "192.0.2.0/24"


def add_to(suite):
    ca, case = suite.member, suite.case
    second_anchor = suite.other_anchor(lab.Ca("second"))
    pair = (ca, HALVES[0]), (suite.ca("partner"), HALVES[1])
    apart = (ca, HALVES[0]), (second_anchor, HALVES[1])
    stranger = lab.key_for("stranger")
    for label, rule, description, der in [
        ("valid", None, "It has one signer.", rta(ca)),
        ("two-signers", None, "Two signers each hold a part.", rta(*pair)),
        ("overlapping-signers", None, "Two signers each hold all of it.", rta(ca, pair[1][0])),
        (
            "inheriting-ee",
            None,
            "The EE inherits just the attested resources.",
            rta((ca, INHERIT_ALL), resources=lab.HELD),
        ),
        (
            "published",
            None,
            "The EE has a signedObject URI.",
            rta(ca, sia=[(oids.SIGNED_OBJECT, ca.repository + "a.rta")]),
        ),
        ("version", "rta.version", "It has version 1.", rta(ca, content=insert((0,), tlv(0xA0, integer(1))))),
        (
            "explicit-version",
            "rta.version.explicit",
            "It writes out version 0.",
            rta(ca, content=insert((0,), tlv(0xA0, integer(0)))),
        ),
        ("key-order", "rta.set.order", "Its key ids are reversed.", rta(*pair, content=reverse((0,)))),
        ("signer-order", "rta.set.order", "Its signers are reversed.", rta(*pair, wrapper=reverse(SIGNERS))),
        ("no-signer", "rta.signers", "It has no signer.", rta(ca, wrapper=drop((*SIGNERS, 0)))),
        ("second-signature", "rta.signers", "The second signature is wrong.", flip_last_bit(rta(*pair))),
        ("signer-twice", "rta.signers.ee", "One signer occurs twice.", rta(ca, wrapper=repeat((*SIGNERS, 0)))),
        ("signature-removed", "rta.signers.ee", "An EE has no signature.", rta(*pair, wrapper=drop((*SIGNERS, 0)))),
        ("spare-ee", "rta.signers.ee", "An unlisted EE is embedded.", rta(ca, embed=[ca.ee(stranger)])),
        ("unfinished", "rta.keys", "A listed key has not signed.", rta(ca, absent=[stranger.key_id])),
        ("unlisted-signer", "rta.keys", "A signer is not listed.", rta(*pair, content=drop((0, 0)))),
        ("key-twice", "rta.keys", "A key id is listed twice.", rta(ca, content=repeat((0, 0)))),
        ("no-resources", "rta.resources.missing", "It names no resources.", rta(ca, content=put((1,), seq()))),
        (
            "resource-order",
            "rta.resources.form",
            "Its AS numbers descend.",
            rta(ca, content=insert((1, 0, 0, 0), integer(64500))),
        ),
        ("inherit", "rta.resources.form", "It inherits IPv4.", rta(ca, content=put((1, 1, 0, 0, 1), NULL))),
        (
            "empty-family",
            "rta.resources.emptyfamily",
            "It has an empty IPv6 list.",
            rta(ca, content=append((1, 1, 0), seq(octets(b"\0\2"), seq()))),
        ),
        ("claims-more", "rta.resources.equal", "It names more than the EE holds.", rta((ca, HALVES[0]))),
        ("claims-less", "rta.resources.equal", "It names less than the EE holds.", rta((ca, lab.HELD))),
        ("inherits-more", "rta.resources.equal", "It names less than the EE inherits.", rta((ca, INHERIT_ALL))),
        ("digest-algorithm", "rta.digestalg", "It says SHA-384.", rta(ca, content=put((2,), SHA384))),
        ("other-file", "rta.digest", "It attests another file.", rta(ca, data=b"another")),
        (
            "one-untrusted",
            "rta.ee.path",
            "The second signer's anchor is embedded, but not trusted.",
            rta(*apart, embed=[second_anchor.der], crls=[second_anchor.crl()]),
        ),
        (
            "forged-ee",
            "rta.ee.path",
            "One EE certificate's signature is wrong.",
            rta(*pair, wrapper=change((*CERTIFICATES, 0), flip_last_bit)),
        ),
        ("unused", "rta.embedded.unused", "An unrelated CA is embedded.", rta(ca, embed=[second_anchor.der])),
        (
            "damaged-leftover",
            "path.signature",
            "An unused embedded CA has a wrong signature.",
            rta(ca, embed=[flip_last_bit(pair[1][0].der)]),
        ),
        ("checklist-content", "der.syntax", "An RSC's content has the RTA type.", ca.sign(oids.RTA, lab.checklist())),
    ]:
        case(f"rta/{label}", rule, description, der)
    both_tals = {"tals": ["ta.tal", suite.file("second.tal", second_anchor.tal())]}
    case("rta/two-anchors", None, "Its signers are under two trusted anchors.", rta(*apart), trust=both_tals)
    case("rta/no-file", "rta.digest.unchecked", "No file is given.", rta(ca), files=[])
    case("rta/given-rsc", "rta.type", "The job demands an RTA and gets an RSC.", ca.rsc(), type="rta")
    case("rta/given-rsm", "rta.type", "The job demands an RTA and gets an RSM.", ca.rsm(), type="rta")
    as_text = rta(ca, data=LETTER.replace(b"\n", b"\r\n"))
    case("rta/text", None, "It attests the text form, and the job asks for that.", as_text, canon="text")
    case("rta/text-as-raw", "rta.digest", "It attests the text form, and the job does not ask for that.", as_text)

    alone = {"tals": [], "caches": [], "anchors": ["ta.cer"]}
    issuer = suite.ca("rta-issuer")
    top, before = suite.anchor.crl(), issuer.crl()
    stale = issuer.crl(end=lab.PAST)
    issuer.revoked.add(5)
    for label, rule, description, crls in [
        ("standalone", "rta.crl.embedded", "The CA and both CRLs are embedded.", [top, before]),
        ("standalone-no-crl", "rta.ca.crl", "The embedded CA has no CRL.", [top]),
        ("standalone-stale", "rta.crl.current", "An embedded CRL is stale.", [top, stale]),
        (
            "standalone-forged-crl",
            "rta.crl.current",
            "An embedded CRL has a wrong signature.",
            [top, flip_last_bit(before)],
        ),
        ("standalone-revoked", "path.revoked", "An embedded CRL revokes the EE.", [top, issuer.crl()]),
    ]:
        case(f"rta/{label}", rule, description, rta(issuer, embed=[issuer.der], crls=crls, serial=5), trust=alone)
    old = rta(issuer, embed=[issuer.der], crls=[top, before], serial=5)
    case("rta/cache-wins", "path.revoked", "The cache's CRL revokes the EE, and the embedded one does not.", old)
    case(
        "rta/cache-wins-no-manifests", "path.revoked", "The same, with manifests off.", old, trust={"manifests": False}
    )
