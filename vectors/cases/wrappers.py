"""DER and the CMS wrapper, shown on checklists."""

from rpkicms.support import oids

from .. import lab
from ..tree import (
    NULL,
    SHA384,
    SHA384_RSA,
    append,
    attribute,
    bits,
    both,
    change,
    drop,
    extension,
    flip_last_bit,
    insert,
    integer,
    octets,
    oid,
    put,
    repeat,
    reverse,
    seq,
    tlv,
    without,
)

DATA = (1, 0)  # the SignedData
SIGNER = (*DATA, 4, 0)


def _nested(depth):
    return seq(_nested(depth - 1)) if depth else NULL


def _indefinite(der):
    return b"\x30\x80" + der[4:] + b"\0\0"


def add_to(suite):
    case, ca = suite.case, suite.member
    rsc, good = ca.rsc, ca.rsc()

    for name, rule, description, der in [
        ("truncated", "der.syntax", "The last byte is cut off.", good[:-1]),
        ("extra-field", "der.syntax", "The signed data ends with a NULL.", rsc(wrapper=append(DATA, NULL))),
        ("trailing", "der.trailing", "A zero byte follows the object.", good + b"\0"),
        (
            "trailing-in-content",
            "der.trailing",
            "A zero byte follows the checklist.",
            ca.sign(oids.RSC, lab.checklist() + b"\0"),
        ),
        (
            "trailing-in-extension",
            "der.trailing",
            "A zero byte follows the key usage.",
            rsc(ee=extension(oids.KEY_USAGE, bits("0780") + b"\0", True)),
        ),
        ("long-length", "der.length", "The outer length has a leading zero.", b"\x30\x83\0" + good[2:]),
        ("padded-integer", "der.primitive", "The version is 00 03.", rsc(wrapper=put((*DATA, 0), tlv(2, b"\0\3")))),
        ("boolean", "der.primitive", "A critical flag is 01.", rsc(ee=put((0, -1, 0, 1, 1), tlv(1, b"\1")))),
        ("alphabet", "der.primitive", "A PrintableString holds @.", rsc(ee=put((0, 5, 0, 0, 1), tlv(19, b"a@b")))),
        (
            "spare-bits",
            "der.bitstring",
            "A prefix has an unused bit set.",
            rsc(content=put((0, 1, 0, 0, 1, 0), bits("01c0000201"))),
        ),
        (
            "overlong-key-usage",
            "der.bitstring",
            "The key usage ends in zero octets.",
            rsc(ee=extension(oids.KEY_USAGE, bits("0080" + "00" * 40), True)),
        ),
        (
            "default-version",
            "der.default",
            "The checklist writes out version 0.",
            rsc(content=insert((0,), tlv(0xA0, integer(0)))),
        ),
        (
            "default-flag",
            "der.default",
            "An extension is marked critical FALSE.",
            rsc(ee=insert((0, -1, 0, 0, 1), tlv(1, b"\0"))),
        ),
        (
            "attribute-order",
            "der.set.order",
            "The signed attributes are reversed.",
            rsc(signer=reverse((3,)), sort=False),
        ),
        ("time-no-seconds", "der.time", "notBefore has no seconds.", rsc(ee=put((0, 4, 0), tlv(23, b"2501010000Z")))),
        (
            "time-30-february",
            "der.time",
            "notBefore is 30 February.",
            rsc(ee=put((0, 4, 0), tlv(23, b"250230000000Z"))),
        ),
        (
            "time-not-a-time",
            "der.time",
            "The signing time is an INTEGER.",
            rsc(signer=attribute(oids.SIGNING_TIME, integer(1))),
        ),
        (
            "time-type",
            "der.time.type",
            "notBefore is a GeneralizedTime in 2025.",
            rsc(ee=put((0, 4, 0), tlv(24, b"20250101000000Z"))),
        ),
        ("nesting", "der.limit", "An attribute is nested 40 deep.", rsc(signer=attribute("1.2.3", _nested(40)))),
        ("huge-integer", "der.limit", "The serial has 1,000 octets.", rsc(ee=put((0, 1), integer(1 << 7990)))),
        (
            "huge-oid",
            "der.limit",
            "An OID arc has 1,000 octets.",
            rsc(ee=extension(b"\x2a" + b"\xff" * 999 + b"\1", NULL)),
        ),
    ]:
        case(f"der/{name}", rule, description, der)
    case("der/indefinite", "der.indefinite", "An RSC has an indefinite outer length.", _indefinite(good), fatal=True)
    old = suite.ca("ber-manifest")
    old.replaced[old.manifest_uri] = _indefinite(old.own_files()[old.manifest_uri])
    case("der/indefinite-manifest", "der.indefinite", "The issuer's manifest has an indefinite length.", old.rsc())

    other = ca.ee(lab.key_for("another"))
    sorted_pair = change((*DATA, 3), lambda node: tlv(0xA0, *sorted([bytes(node[0]), other])))
    by_serial = put((1,), seq(ca.issuing.name, integer(1)))
    for name, rule, description, der in [
        ("type", "cms.type", "The CMS type is enveloped data.", rsc(wrapper=put((0,), oid("1.2.840.113549.1.7.3")))),
        ("certificate", "cms.type", "The file is a certificate.", ca.der),
        ("version", "cms.version", "The signed data has version 1.", rsc(wrapper=put((*DATA, 0), integer(1)))),
        ("digest-algorithms", "cms.digestalgs", "SHA-384 is listed too.", rsc(wrapper=append((*DATA, 1), SHA384))),
        ("roa", "cms.econtent.type", "The content type is that of a ROA.", ca.sign(oids.ROA, lab.checklist())),
        ("no-content", "cms.econtent.missing", "There is no eContent.", rsc(wrapper=drop((*DATA, 2, 1)))),
        (
            "empty-content",
            "cms.econtent.missing",
            "The eContent is empty.",
            rsc(wrapper=put((*DATA, 2, 1, 0), octets(b""))),
        ),
        ("no-certificate", "cms.certs.count", "There is no certificate.", rsc(wrapper=drop((*DATA, 3)))),
        ("two-certificates", "cms.certs.count", "There are two certificates.", rsc(wrapper=sorted_pair)),
        ("ca-signs", "cms.certs.count", "The certificate is a CA's.", rsc(wrapper=put((*DATA, 3, 0), ca.der))),
        ("crls", "cms.crls.present", "There is an empty CRL field.", rsc(wrapper=insert((*DATA, 4), tlv(0xA1)))),
        ("no-signer", "cms.signer.count", "There is no signer.", rsc(wrapper=drop(SIGNER))),
        ("two-signers", "cms.signer.count", "The signer occurs twice.", rsc(wrapper=repeat(SIGNER))),
        ("signer-version", "cms.signer.version", "The SignerInfo has version 1.", rsc(signer=put((0,), integer(1)))),
        ("sid", "cms.signer.sid", "The signer has another key id.", rsc(signer=put((1,), tlv(0x80, bytes(20))))),
        ("sid-by-serial", "cms.signer.sid", "The signer is named by issuer and serial.", rsc(signer=by_serial)),
        ("signer-digest", "cms.signer.digestalg", "The signer says SHA-384.", rsc(signer=put((2,), SHA384))),
        ("signer-algorithm", "cms.signer.sigalg", "The signer says sha384WithRSA.", rsc(signer=put((4,), SHA384_RSA))),
        ("no-attributes", "cms.attrs.missing", "There are no signed attributes.", rsc(wrapper=drop((*SIGNER, 3)))),
        (
            "empty-attributes",
            "cms.attrs.missing",
            "The signed attributes are empty.",
            rsc(wrapper=put((*SIGNER, 3), tlv(0xA0))),
        ),
        (
            "no-digest",
            "cms.attrs.missing",
            "There is no message digest.",
            rsc(signer=without(oids.MESSAGE_DIGEST, (3,))),
        ),
        ("attribute-twice", "cms.attrs.duplicate", "The content type occurs twice.", rsc(signer=repeat((3, 0)))),
        ("two-values", "cms.attrs.duplicate", "The signing time has two values.", rsc(signer=repeat((3, 1, 1, 0)))),
        (
            "no-signing-time",
            "cms.attrs.signingtime",
            "There is no signing time.",
            rsc(signer=without(oids.SIGNING_TIME, (3,))),
        ),
        (
            "binary-time",
            "cms.attrs.binarytime",
            "There is a binary signing time.",
            rsc(signer=attribute(oids.BINARY_SIGNING_TIME, integer(1))),
        ),
        (
            "unknown-attribute",
            "cms.attrs.unknown",
            "There are S/MIME capabilities.",
            rsc(signer=attribute("1.2.840.113549.1.9.15", seq())),
        ),
        (
            "content-type",
            "cms.attrs.contenttype",
            "The signed content type is that of an RTA.",
            rsc(signer=attribute(oids.CONTENT_TYPE, oid(oids.RTA))),
        ),
        (
            "digest",
            "cms.attrs.digest",
            "The checklist was changed after signing.",
            rsc(wrapper=change((*DATA, 2, 1, 0), flip_last_bit)),
        ),
        (
            "late-signing-time",
            "cms.attrs.timevalue",
            "The signing time is in 2126.",
            rsc(signer=attribute(oids.SIGNING_TIME, tlv(24, b"21260101000000Z"))),
        ),
        (
            "unsigned-attributes",
            "cms.unsignedattrs",
            "There is an unsigned attribute.",
            rsc(signer=append((), tlv(0xA1, seq(oid("1.2.3"), tlv(0x31, NULL))))),
        ),
        ("signature", "cms.signature", "A bit of the signature is flipped.", flip_last_bit(good)),
        (
            "other-spellings",
            None,
            "The signer says sha256WithRSA, and SHA-256 has NULL parameters.",
            rsc(signer=both(put((4,), oids.SHA256_RSA_ALGORITHMS[0]), put((2,), oids.SHA256_ALGORITHMS[1]))),
        ),
    ]:
        case(f"cms/{name}", rule, description, der)
