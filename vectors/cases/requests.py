"""Certificate requests, PKCS#10 and CRMF."""

from rpkicms.signing import encode
from rpkicms.support import oids

from .. import lab
from ..tree import (
    NULL,
    SHA384_RSA,
    TRUE,
    Tree,
    bits,
    extension,
    flip_last_bit,
    insert,
    integer,
    name,
    oid,
    put,
    seq,
    tlv,
    without,
)

REQUESTED = (0, 3, 0, 1, 0)
REPOSITORY = "rsync://rpki.example/repo/child/"
CA_SIA = [(oids.CA_REPOSITORY, REPOSITORY), (oids.RPKI_MANIFEST, REPOSITORY + "ca.mft")]


def crmf(key, *, fields=b"", subject=seq(), controls=b"", proof=None, with_key=True, signer=None):  # noqa: B008
    """A request for a CA. With no subject, the proof is over poposkInput."""
    public_key, extensions = Tree(key.spki).contents(), Tree(encode.request(key, ca=True, sia=CA_SIA))[REQUESTED]
    template = seq(
        fields, subject and tlv(0xA5, subject), tlv(0xA6, public_key) * with_key, tlv(0xA9, extensions.contents())
    )
    request = seq(integer(0), template, controls)
    sender = b"" if subject else tlv(0xA0, tlv(0x82, b"rpki.example")) + key.spki
    signature = tlv(3, b"\0", (signer or key).sign(seq(sender) if sender else request))
    if proof is None:
        proof = tlv(0xA1, sender and tlv(0xA0, sender), oids.SHA256_RSA_ALGORITHMS[1], signature)
    return seq(seq(request, proof))


def add_to(suite):
    key = lab.key_for("request")

    def pkcs10(edit=None, ca=True, sia=CA_SIA):
        return lab.signed_again(encode.request(key, ca=ca, sia=sia), key, edit)

    def asking(kind, value):
        return extension(kind, value, True, REQUESTED)

    ee_sia = [(oids.SIGNED_OBJECT, REPOSITORY + "a.roa")]
    small = seq(oids.RSA_ALGORITHMS[1], tlv(3, b"\0", seq(integer((1 << 1023) + 1), integer(65537))))
    password = seq(oid("1.2.840.113549.1.9.7"), tlv(0x31, tlv(19, b"x")))
    for label, rule, description, der in [
        ("ca", None, "A CA's PKCS#10 request.", pkcs10()),
        ("ee", None, "A published EE's PKCS#10 request.", pkcs10(ca=False, sia=ee_sia)),
        ("version", "req.version", "It has version 1.", pkcs10(put((0, 0), integer(1)))),
        ("subject", "req.subject", "It names a subject.", pkcs10(put((0, 1), name((oids.COMMON_NAME, 12, b"me"))))),
        ("key", "req.key", "It has a 1024-bit key.", pkcs10(put((0, 2), small))),
        ("algorithm", "req.sigalg", "It says sha384WithRSA.", pkcs10(put((1,), SHA384_RSA))),
        ("signature", "req.signature", "Its signature is wrong.", flip_last_bit(pkcs10())),
        ("password", "req.attrs", "It has a challenge password.", pkcs10(insert((0, 3, 0), password))),
        ("resources", "req.ext", "It asks for resources.", pkcs10(asking(oids.AS_RESOURCES, seq(tlv(0xA0, NULL))))),
        (
            "path-length",
            "req.bc",
            "It asks for a path length.",
            pkcs10(asking(oids.BASIC_CONSTRAINTS, seq(TRUE, integer(0)))),
        ),
        (
            "key-usage",
            "req.keyusage",
            "An EE asks for keyCertSign.",
            pkcs10(asking(oids.KEY_USAGE, bits("0204")), False, ee_sia),
        ),
        (
            "eku",
            "req.eku",
            "A CA asks for an extended key usage.",
            pkcs10(asking(oids.EKU, seq(oid(oids.BGPSEC_ROUTER)))),
        ),
        ("ca-no-sia", "req.sia.ca", "A CA gives no SIA.", pkcs10(without(oids.SIA, REQUESTED))),
        ("ee-no-sia", "req.sia.ee", "An EE gives no SIA.", pkcs10(ca=False, sia=())),
        ("crmf", None, "A CA's CRMF request.", crmf(key)),
        ("crmf-no-subject", None, "The proof is over poposkInput.", crmf(key, subject=b"")),
        ("crmf-version", "crmf.version", "It asks for version 1.", crmf(key, fields=tlv(0x80, b"\0"))),
        ("crmf-serial", "crmf.forbidden", "It asks for a serial.", crmf(key, fields=tlv(0x81, b"\1"))),
        ("crmf-no-key", "crmf.key", "It has no key.", crmf(key, with_key=False)),
        (
            "crmf-control",
            "crmf.controls",
            "It has a registration token.",
            crmf(key, controls=seq(seq(oid("1.3.6.1.5.5.7.5.1.1"), tlv(12, b"x")))),
        ),
        ("crmf-proof", "crmf.pop", "Another key made the proof.", crmf(key, signer=suite.member.key)),
        ("crmf-ra-verified", "crmf.pop", "It claims raVerified.", crmf(key, proof=tlv(0x80))),
        ("crmf-no-proof", "crmf.pop.absent", "It has no proof.", crmf(key, proof=b"")),
    ]:
        suite.case(f"request/{label}", rule, description, der, command="check")
