"""The certificate profile and RFC 3779, shown on a checklist's EE certificate or on its issuer."""

from hashlib import sha1

from rpkicms.support import oids

from .. import lab
from ..tree import (
    NULL,
    SHA384_RSA,
    TRUE,
    access,
    bits,
    both,
    drop,
    extension,
    insert,
    integer,
    name,
    octets,
    oid,
    put,
    repeat,
    seq,
    tlv,
    uri,
    without,
)

V4, V6 = octets(b"\0\1"), octets(b"\0\2")
NET = bits("00c00002")  # 192.0.2.0/24
CN, SERIAL = oids.COMMON_NAME, oids.SERIAL_NUMBER
ELSEWHERE = "rsync://rpki.example/repo/elsewhere/"
# The generator of P-256: a public key whose private key is 1.
P256_POINT = bytes.fromhex(
    "046b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296"
    "4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5"
)


def with_key(algorithm, key):
    spki = seq(algorithm, tlv(3, b"\0", key))
    return both(put((0, 6), spki), extension(oids.SKI, octets(sha1(key).digest())))


def with_rsa_key(modulus, exponent=65537):
    return with_key(oids.RSA_ALGORITHMS[1], seq(integer(modulus), integer(exponent)))


def policies(*listed):
    return extension(oids.POLICIES, seq(*(seq(*policy) for policy in listed)), True)


def crldp(*points):
    return extension(oids.CRLDP, seq(*(seq(tlv(0xA0, tlv(0xA0, names)), *more) for names, *more in points)))


def families(*listed):
    return extension(oids.IP_RESOURCES, seq(*(seq(*family) for family in listed)), True)


def ipv4(*entries):
    return families((V4, seq(*entries)))


def asns(*entries, more=b""):
    listed = (seq(*map(integer, entry)) if isinstance(entry, tuple) else integer(entry) for entry in entries)
    return extension(oids.AS_RESOURCES, seq(tlv(0xA0, seq(*listed)), more), True)


def add_to(suite):
    ca = suite.member
    key_id = tlv(0x80, ca.key.key_id)
    rpki, notice = oid(oids.RPKI_POLICY), seq(oid("1.3.6.1.5.5.7.2.2"), seq())
    cps = seq(oid(oids.CPS_QUALIFIER), tlv(22, b"https://rpki.example/cps"))
    own_key_id = lambda tree: extension(oids.AKI, seq(tlv(0x80, tree[0, -1, 0, 0, 1].body[2:])))(tree)  # noqa: E731

    for label, rule, description, edit in [
        ("version", "cert.version", "has no version field", drop((0, 0))),
        ("serial-zero", "cert.serial", "has serial 0", put((0, 1), integer(0))),
        ("serial-long", "cert.serial", "has a serial of 21 octets", put((0, 1), integer(1 << 159))),
        ("serial-longest", None, "has the greatest serial", put((0, 1), integer((1 << 159) - 1))),
        ("algorithm", "cert.sigalg", "says sha384WithRSA", both(put((0, 2), SHA384_RSA), put((1,), SHA384_RSA))),
        ("algorithms-differ", "cert.sigalg.mismatch", "has NULL parameters only inside", drop((1, 1))),
        ("algorithm-bare", None, "has no algorithm parameters", both(drop((1, 1)), drop((0, 2, 1)))),
        ("two-names", "cert.name", "has two commonNames", put((0, 5), name((CN, 19, b"a"), (CN, 19, b"b")))),
        (
            "organisation",
            "cert.name",
            "names an organisation",
            put((0, 5), name((CN, 19, b"a"), ("2.5.4.10", 19, b"b"))),
        ),
        (
            "name-with-serial",
            None,
            "has a serialNumber in its name",
            put((0, 5), name((CN, 19, b"a"), (SERIAL, 19, b"1"))),
        ),
        ("subject-of-issuer", None, "has the same name as its issuer", put((0, 5), ca.issuing.name)),
        (
            "utf8-name",
            "cert.name.string",
            "has a UTF8String name with control characters",
            put((0, 5), name((CN, 12, "a\x1b[2J\u202e\n".encode()))),
        ),
        ("backwards", "cert.validity.order", "ends before it begins", put((0, 4, 1), tlv(23, b"240101000000Z"))),
        ("short-key", "cert.key", "has a 1024-bit key", with_rsa_key((1 << 1023) + 1)),
        ("exponent", "cert.key", "has exponent 3", with_rsa_key((1 << 2047) + 1, 3)),
        ("undecodable-key", "cert.key", "has a key that is not DER", with_key(oids.RSA_ALGORITHMS[1], b"not a key")),
        ("unique-id", "cert.uniqueid", "has a subjectUniqueID", insert((0, 7), tlv(0x82, b"\0\1"))),
        ("extension-twice", "cert.ext.duplicate", "has its IP resources twice", repeat((0, -1, 0, -2))),
        (
            "not-critical",
            "cert.ext.critical",
            "has a key usage that is not critical",
            extension(oids.KEY_USAGE, bits("0780")),
        ),
        (
            "unknown-critical",
            "cert.ext.unknown.critical",
            "has an unknown critical extension",
            extension("1.2.3", NULL, True),
        ),
        ("unknown", "cert.ext.unknown", "has an unknown extension", extension("1.2.3", NULL)),
        ("ia5-name", "cert.name.string", "has an IA5String name", put((0, 5), name((CN, 22, b"a")))),
        (
            "basic-constraints",
            "cert.bc",
            "has basic constraints without cA",
            extension(oids.BASIC_CONSTRAINTS, seq(), True),
        ),
        ("no-ski", "cert.ski.missing", "has no subject key identifier", without(oids.SKI)),
        ("ski", "cert.ski.value", "has a key identifier of zeros", extension(oids.SKI, octets(bytes(20)))),
        ("no-aki", "cert.aki.missing", "has no authority key identifier", without(oids.AKI)),
        ("aki-no-key-id", "cert.aki.form", "has an AKI with no key id", extension(oids.AKI, seq())),
        ("aki-serial", "cert.aki.form", "has a serial in its AKI", extension(oids.AKI, seq(key_id, tlv(0x82, b"\1")))),
        (
            "self-issued",
            "cert.aki.self",
            "names itself as its issuer",
            both(own_key_id, lambda t: put((0, 3), t[0, 5])(t)),
        ),
        ("key-usage", "cert.keyusage", "also has nonRepudiation", extension(oids.KEY_USAGE, bits("06c0"), True)),
        ("eku", "cert.eku", "has an extended key usage", extension(oids.EKU, seq(oid("1.3.6.1.5.5.7.3.1")))),
        ("router-signs", "cert.eku", "is marked as a router's", extension(oids.EKU, seq(oid(oids.BGPSEC_ROUTER)))),
        ("no-crldp", "cert.crldp.presence", "has no CRL distribution point", without(oids.CRLDP)),
        (
            "crldp-https",
            "cert.crldp.form",
            "gives only an https URI for its CRL",
            crldp([uri("https://rpki.example/a.crl")]),
        ),
        (
            "crldp-reasons",
            "cert.crldp.form",
            "gives reasons with its CRL",
            crldp([uri(ca.crl_uri), tlv(0x81, b"\7\x80")]),
        ),
        ("no-aia", "cert.aia.presence", "has no AIA", without(oids.AIA)),
        (
            "aia-ocsp",
            "cert.aia.form",
            "has only OCSP in its AIA",
            extension(oids.AIA, access(("1.3.6.1.5.5.7.48.1", ca.uri))),
        ),
        (
            "uri-escape",
            "cert.uri",
            "has .. in its AIA",
            extension(oids.AIA, access((oids.CA_ISSUERS, "rsync://rpki.example/../../ta.cer"))),
        ),
        (
            "uri-control",
            "cert.uri",
            "has an escape character in its AIA",
            extension(oids.AIA, access((oids.CA_ISSUERS, "rsync://rpki.example/\x1b[2J/a.cer"))),
        ),
        (
            "uri-no-host",
            "cert.uri",
            "has an AIA with no host",
            extension(oids.AIA, access((oids.CA_ISSUERS, "rsync:///etc/passwd"))),
        ),
        ("no-policy", "cert.policy", "has no policy", without(oids.POLICIES)),
        ("any-policy", "cert.policy", "has anyPolicy", policies([oid("2.5.29.32.0")])),
        ("user-notice", "cert.policy.qualifier", "has a user notice", policies([rpki, seq(notice)])),
        ("cps", None, "has a CPS pointer", policies([rpki, seq(cps)])),
        ("policy-v2", "cert.policy.v2", "has the RFC 8360 policy", policies([oid("1.3.6.1.5.5.7.14.3")])),
        (
            "no-resources",
            "cert.resources.missing",
            "has no resources",
            both(without(oids.IP_RESOURCES), without(oids.AS_RESOURCES)),
        ),
    ]:
        suite.case(f"cert/{label}", rule, f"The EE certificate {description}.", ca.rsc(ee=edit))
    der = ca.rsc(ee=extension("2.5.29.17", NULL))
    description = "The EE certificate has a malformed subjectAltName."
    suite.case("cert/unreadable-extension", "cert.unusable", description, der, strict="cert.ext.unknown")

    for label, rule, description, edit in [
        ("safi", "res.ip.afi", "a SAFI", families((octets(b"\0\1\1"), seq(NET)))),
        (
            "family-order",
            "res.ip.family.order",
            "IPv6 before IPv4",
            families((V6, seq(bits("0020010db8"))), (V4, seq(NET))),
        ),
        ("empty-family", "res.empty", "an empty IPv6 list", families((V4, seq(NET)), (V6, seq()))),
        ("33-bits", "res.ip.length", "an IPv4 prefix of 33 bits", ipv4(bits("07c000020080"))),
        ("order", "res.order", "prefixes in descending order", ipv4(bits("00c63364"), NET)),
        ("overlap", "res.overlap", "a prefix inside another", ipv4(NET, bits("07c0000280"))),
        ("repeated-range", "res.overlap", "one AS range twice", asns((64496, 64499), (64496, 64499))),
        ("shared-end", "res.overlap", "AS ranges that share an end", asns((64496, 64499), (64499, 64501))),
        ("adjacent", "res.adjacent", "two halves of a prefix", ipv4(bits("07c0000200"), bits("07c0000280"))),
        ("range-is-prefix", "res.ip.range.prefix", "a /24 written as a range", ipv4(seq(bits("01c00002"), NET))),
        ("inverted-range", "res.range.order", "an AS range that runs downward", asns((64499, 64496))),
        ("range-of-one", "res.range.order", "an AS range of one number", asns((64496, 64496))),
        (
            "inverted-addresses",
            "res.range.order",
            "an address range that runs downward",
            ipv4(seq(bits("02c63364"), NET)),
        ),
        ("as-too-big", "res.as.value", "AS4294967296", asns(64496, 1 << 32)),
        ("as-negative", "res.as.value", "a negative AS number", asns(-1, 64496)),
        ("rdi", "res.as.rdi", "routing domain identifiers", asns(64496, more=tlv(0xA1, NULL))),
    ]:
        suite.case(f"res/{label}", rule, f"The EE certificate has {description}.", ca.rsc(ee=edit))
    spare = seq(bits("00c00002"), bits("00c000020a"))  # 192.0.2.0-192.0.2.10, whose min keeps a zero bit
    resources = "192.0.2.0-192.0.2.10"
    suite.case(
        "res/spare-bit",
        "res.ip.range.bits",
        "A range in the EE certificate keeps a zero bit.",
        ca.rsc(resources, ee=ipv4(spare)),
        fatal=True,
    )
    suite.case(
        "res/spare-bit-in-content",
        "res.ip.range.bits",
        "A range in the checklist keeps a zero bit.",
        ca.rsc(resources, content=put((0, 0, 0, 0, 1, 0), spare)),
    )

    repository, manifest = (oids.CA_REPOSITORY, ELSEWHERE), (oids.RPKI_MANIFEST, ELSEWHERE + "a.mft")
    for label, rule, description, edit in [
        (
            "path-length",
            "cert.bc.pathlen",
            "sets a path length",
            extension(oids.BASIC_CONSTRAINTS, seq(TRUE, integer(1)), True),
        ),
        ("ca-key-usage", "cert.keyusage", "lacks cRLSign", extension(oids.KEY_USAGE, bits("0204"), True)),
        ("no-sia", "cert.sia.ca", "has no SIA", without(oids.SIA)),
        ("no-manifest-uri", "cert.sia.ca", "gives no manifest", extension(oids.SIA, access(repository))),
        (
            "manifest-elsewhere",
            "cert.sia.manifest",
            "keeps its manifest in a subdirectory",
            extension(oids.SIA, access(repository, (oids.RPKI_MANIFEST, ELSEWHERE + "a/a.mft"))),
        ),
        (
            "notify-http",
            "cert.sia.notify",
            "has an http notification URI",
            extension(oids.SIA, access(repository, manifest, (oids.RPKI_NOTIFY, "http://rpki.example/n.xml"))),
        ),
    ]:
        suite.case(f"cert/{label}", rule, f"The issuer {description}.", suite.ca(label, edit=edit).rsc())

    for label, rule, description, extra, fatal in [
        ("ee-no-sia", "cert.sia.ee", "has no SIA", None, False),
        (
            "ee-notify",
            "cert.sia.ee.method",
            "also has a notification URI",
            (oids.RPKI_NOTIFY, "https://rpki.example/n.xml"),
            False,
        ),
        ("ee-method", "cert.sia.ee.method", "also has a repository URI", repository, True),
    ]:
        issuer = suite.ca(label)
        issuer.manifest_options = {"sia": [(oids.SIGNED_OBJECT, issuer.manifest_uri), extra] if extra else ()}
        der = issuer.own_files()[issuer.manifest_uri]
        trust = {"manifests": False}
        suite.case(
            f"cert/{label}",
            rule,
            f"A manifest's EE certificate {description}.",
            der,
            command="check",
            trust=trust,
            fatal=fatal,
        )

    p256 = with_key(seq(oid("1.2.840.10045.2.1"), oid("1.2.840.10045.3.1.7")), P256_POINT)
    router = extension(oids.EKU, seq(oid(oids.BGPSEC_ROUTER)))
    for label, rule, description, resources, edit in [
        ("router", None, "A BGPsec router certificate.", "AS64496", both(p256, router)),
        (
            "router-utf8-name",
            None,
            "A router certificate has a UTF8String name.",
            "AS64496",
            both(p256, router, put((0, 5), name((CN, 12, b"ROUTER-0000FBF0")))),
        ),
        ("router-addresses", "cert.router", "A router certificate has addresses.", lab.SIGNED, both(p256, router)),
        ("router-rsa", "cert.router", "A router certificate has an RSA key.", "AS64496", router),
    ]:
        der = ca.ee(lab.key_for("router"), resources, edit=edit)
        suite.case(f"cert/{label}", rule, description, der, command="check", trust={"manifests": False})
