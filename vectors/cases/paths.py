"""Paths, anchors, CRLs and manifests. The checklist is sound; the fault lies above it."""

from hashlib import sha256

from rpkicms.signing.encode import INHERIT_ALL
from rpkicms.support import oids

from .. import lab
from ..lab import FUTURE, PAST
from ..tree import (
    SHA384_RSA,
    bits,
    both,
    change,
    drop,
    extension,
    flip_last_bit,
    insert,
    integer,
    name,
    oid,
    put,
    repeat,
    seq,
    tlv,
    without,
)

NARROW = "AS64496, 198.51.100.0/24"
_DATE = tlv(23, b"250101000000Z")


def add_to(suite):
    for add in _paths, _alternatives, _anchors, _crls, _manifests:
        add(suite)


def _paths(suite):
    case, ca = suite.case, suite.member
    forged = change((1, 0, 3, 0), flip_last_bit)
    stranger = name((oids.COMMON_NAME, 19, b"stranger"))
    case("path/ee-expired", "path.expired", "The EE certificate has expired.", ca.rsc(end=PAST))
    case("path/ee-not-yet", "path.notyetvalid", "The EE certificate is not valid yet.", ca.rsc(start=FUTURE))
    case("path/ee-signature", "path.signature", "The EE certificate's signature is wrong.", ca.rsc(wrapper=forged))
    case("path/ee-issuer-name", "path.issuer.name", "The EE names another issuer.", ca.rsc(ee=put((0, 3), stranger)))
    case("path/ee-overclaims", "path.resources", "The EE has one address too many.", ca.rsc("192.0.2.0-192.0.3.0"))
    ca.revoked.add(666)
    case("path/ee-revoked", "path.revoked", "The EE certificate is revoked.", ca.rsc(serial=666))
    case("path/ca-expired", "path.expired", "The issuer has expired.", suite.ca("expired", end=PAST).rsc())
    case("path/ca-not-yet", "path.notyetvalid", "The issuer is not valid yet.", suite.ca("not-yet", start=FUTURE).rsc())
    case(
        "path/ca-overclaims",
        "path.resources",
        "The issuer has more than its parent.",
        ca.child("greedy", lab.HELD + ",AS1").rsc(),
    )

    revoked = ca.child("revoked")
    ca.revoked.add(revoked.serial)
    case("path/ca-revoked", "path.revoked", "A CA two levels up is revoked.", revoked.child("below-revoked").rsc())
    unsigned = suite.ca("ca-signature")
    unsigned.der = flip_last_bit(unsigned.der)
    case("path/ca-signature", "path.signature", "The issuer's signature is wrong.", unsigned.rsc())
    absent = ca.child("absent")
    ca.replaced[absent.uri] = None
    case("path/issuer-missing", "path.issuer.missing", "The issuer is not in the cache.", absent.rsc())
    end_entity = suite.ca(
        "not-a-ca", edit=both(without(oids.BASIC_CONSTRAINTS), extension(oids.KEY_USAGE, bits("0780"), True))
    )
    case("path/issuer-is-ee", "path.issuer.ca", "The issuer is an EE certificate.", end_entity.rsc())
    no_crl = suite.ca("no-crl")
    no_crl.replaced[no_crl.crl_uri] = None
    case("path/crl-missing", "path.crl.missing", "The issuer's CRL is not in the cache.", no_crl.rsc())
    case(
        "path/crl-missing-no-manifests",
        "path.crl.missing",
        "The same, with manifests off.",
        no_crl.rsc(),
        trust={"manifests": False},
    )

    heir = ca.child("heir", INHERIT_ALL).child("second-heir", INHERIT_ALL)
    case("path/inherit", None, "Two CAs in a row inherit everything.", heir.rsc())
    case("path/inherit-overclaims", "path.resources", "The EE has more than its issuer inherits.", heir.rsc("AS1"))
    nothing = suite.ca("as-only", "AS64496").child("inherits-nothing", INHERIT_ALL)
    case("path/inherit-nothing", "path.resources", "The issuer inherits a family that its parent lacks.", nothing.rsc())

    first = lab.Ca("loop-a", base="rsync://rpki.example/loop/")
    second = first.child("loop-b")
    first.der = lab.Ca("loop-a", parent=second).der
    second.children.clear()
    suite.other_anchor(first)
    case("path/loop", "path.depth", "Two CAs issued each other.", second.rsc())
    deep = suite.anchor
    for level in range(2, 34):
        deep = deep.child(f"d{level}", base="rsync://rpki.example/deep/")
    case("path/longest", None, "The path has 32 CAs.", deep.parent.rsc())
    case("path/too-long", "path.depth", "The path has 33 CAs.", deep.rsc())


def _alternatives(suite):
    """Whichever order they come in, one valid path is enough, and look-alikes do not get in its way."""
    anchor = lab.Ca("loose", lab.EVERYTHING)
    right = anchor.child("right")
    same_key = anchor.child("same-key", NARROW, key="ca right")
    same_name = anchor.child("same-name", edit=put((0, 5), right.issuing.name))
    files = {ca: suite.file(f"loose/{ca.name}.cer", ca.der) for ca in (anchor, right, same_key, same_name)}
    crls = [suite.file(f"loose/{ca.name}.crl", ca.crl()) for ca in (anchor, right)]
    for label, rule, description, cas in [
        ("same-key-first", None, "A narrower certificate for the issuer's key comes first.", [same_key, right]),
        ("same-key-last", None, "A narrower certificate for the issuer's key comes last.", [right, same_key]),
        ("same-key-only", "path.resources", "Only the narrower certificate is at hand.", [same_key]),
        ("same-name-first", None, "Another CA with the issuer's name comes first.", [same_name, right]),
        ("same-name-last", None, "Another CA with the issuer's name comes last.", [right, same_name]),
        ("same-name-only", "path.issuer.missing", "Only the other CA with that name is at hand.", [same_name]),
    ]:
        trust = {"tals": [], "caches": [], "anchors": [files[anchor]], "crls": crls}
        suite.case(
            f"path/{label}", rule, description, right.rsc(), trust={**trust, "certificates": [files[c] for c in cas]}
        )


def _anchors(suite):
    def with_tal(label, rule, description, der, tal):
        suite.case(f"anchor/{label}", rule, description, der, trust={"tals": [suite.file(f"anchor/{label}.tal", tal)]})

    good, tal = suite.member.rsc(), suite.anchor.tal()
    untrusted = suite.other_anchor(lab.Ca("untrusted"))
    suite.case("anchor/untrusted", "path.anchor", "The path ends at an anchor with no TAL.", untrusted.rsc())
    with_tal("tal-no-key", "tal.syntax", "The TAL has no key.", good, tal.partition(b"\n")[0])
    with_tal("tal-cut", "tal.syntax", "The TAL's key is cut short.", good, tal[:-13])
    with_tal("tal-http", "tal.uri", "The TAL has an http URI.", good, tal.replace(b"rsync:", b"http:"))
    with_tal("tal-key", "tal.key", "The TAL has another anchor's key.", good, untrusted.tal(suite.anchor.uri))
    for label, rule, description, options in [
        ("expired", "path.expired", "The anchor has expired.", {"end": PAST}),
        ("inherits", "ta.resources", "The anchor inherits IPv6.", {"resources": (*lab.holdings(lab.HELD)[:2], None)}),
        (
            "names",
            "ta.selfsigned",
            "The anchor's issuer is not its subject.",
            {"edit": put((0, 3), suite.anchor.issuing.name)},
        ),
        (
            "aki",
            "cert.aki.self",
            "The anchor's AKI is not its own.",
            {"edit": extension(oids.AKI, seq(tlv(0x80, bytes(20))))},
        ),
        ("signature", "ta.selfsigned", "The anchor's signature is wrong.", {}),
    ]:
        anchor = suite.other_anchor(lab.Ca(f"ta-{label}", **options))
        if not options:
            anchor.der = flip_last_bit(anchor.der)
        with_tal(label, rule, description, anchor.rsc(), anchor.tal())
    pinned = {"tals": [], "anchors": [suite.file("anchor/member.cer", suite.member.der)]}
    suite.case("anchor/pinned-ca", None, "The issuer itself is pinned.", good, trust=pinned)


def _crls(suite):
    def entries(*listed):
        return insert((0, 5), seq(*(seq(*entry) for entry in listed)))

    reason_code = seq(seq(oid("2.5.29.21"), tlv(4, tlv(10, b"\1"))))
    for label, rule, description, options in [
        ("version", "crl.version", "has no version", {"edit": drop((0, 0))}),
        ("algorithm", "crl.sigalg", "says sha384WithRSA inside", {"edit": put((0, 1), SHA384_RSA)}),
        ("issuer", "crl.issuer", "names another issuer", {"edit": put((0, 2), suite.anchor.issuing.name)}),
        ("signature", "crl.signature", "was signed with another key", {"key": suite.anchor.key}),
        ("delta", "crl.ext", "is a delta CRL", {"edit": extension("2.5.29.27", integer(1), True)}),
        ("aki", "crl.aki", "names another key", {"edit": extension(oids.AKI, seq(tlv(0x80, bytes(20))))}),
        ("number", "crl.number", "has a negative number", {"edit": extension(oids.CRL_NUMBER, integer(-1))}),
        ("no-next-update", "crl.nextupdate", "has no nextUpdate", {"edit": drop((0, 4))}),
        ("premature", "crl.premature", "is from the future", {"start": FUTURE}),
        ("stale", "crl.stale", "is past its nextUpdate", {"end": PAST}),
        (
            "entry-extension",
            "crl.entry.ext",
            "gives a reason code",
            {"edit": entries([integer(1), _DATE, reason_code])},
        ),
        ("entry-serial", "crl.entry.serial", "revokes serial 0", {"edit": entries([integer(0), _DATE])}),
        ("empty-list", "crl.entries.empty", "has an empty list", {"edit": entries()}),
        (
            "entry-date",
            "crl.entry.date",
            "dates a revocation after itself",
            {"edit": entries([integer(1), tlv(23, b"490101000000Z")])},
        ),
    ]:
        ca = suite.ca(f"crl-{label}")
        ca.crl_options = options
        suite.case(f"crl/{label}", rule, f"The issuer's CRL {description}.", ca.rsc())
    suite.case(
        "crl/postdated-revocation", "path.revoked", "The EE's revocation is dated in the future.", ca.rsc(serial=1)
    )


def _manifests(suite):
    def under(label, rule, description, *, manifest=None, listed=None):
        ca = suite.ca(f"mft-{label}")
        ca.manifest_options, ca.listed = manifest or {}, listed or {}
        suite.case(f"manifest/{label}", rule, f"The issuer's manifest {description}.", ca.rsc())
        return ca

    digest = bytes(32)
    for label, rule, description, options in [
        ("type", "mft.signed", "has the content type of a ROA", {"kind": oids.ROA}),
        ("signature", "mft.signed", "has a wrong signature", {"wrapper": change((1, 0, 4, 0), flip_last_bit)}),
        ("ee-signature", "mft.signed", "has a forged EE certificate", {"wrapper": change((1, 0, 3, 0), flip_last_bit)}),
        ("ee-expired", "mft.signed", "has an expired EE certificate", {"end": PAST}),
        ("ee-resources", "mft.ee.inherit", "has an EE that lists resources", {"held": lab.SIGNED}),
        (
            "ee-sia",
            "mft.ee.sia",
            "has an EE for another URI",
            {"sia": [(oids.SIGNED_OBJECT, suite.anchor.manifest_uri)]},
        ),
        ("version", "mft.version", "has version 1", {"content": insert((0,), tlv(0xA0, integer(1)))}),
        ("number", "mft.number", "has a negative number", {"content": put((0,), integer(-1))}),
        ("times", "mft.times", "ends when it begins", {"this": PAST, "next": PAST}),
        ("premature", "mft.premature", "is from the future", {"this": FUTURE}),
        ("stale", "mft.stale", "is past its nextUpdate", {"next": PAST}),
        ("hash-algorithm", "mft.hash", "says SHA-384", {"content": put((3,), oid("2.16.840.1.101.3.4.2.2"))}),
        ("duplicate", "mft.duplicate", "lists its CRL twice", {"content": repeat((4, 0))}),
    ]:
        under(label, rule, description, manifest=options)
    under("hash-length", "mft.hash", "has a short hash", listed={"a.roa": digest[1:]})
    under("file-name", "mft.filename", "lists ../a.roa", listed={"../a.roa": digest})
    under("two-crls", "mft.crl", "lists two CRLs", listed={"other.crl": digest})
    under("no-crl", "mft.crl", "lists no CRL", listed={"ca.crl": None, "a.roa": digest})
    under("crl-hash", "mft.crl", "gives its CRL another hash", listed={"ca.crl": digest})
    under("ee-revoked", "mft.signed", "has a revoked EE certificate", manifest={"serial": 7}).revoked.add(7)
    missing = under("missing", "mft.missing", "is not in the cache")
    missing.replaced[missing.manifest_uri] = None
    suite.case(
        "manifest/not-used",
        None,
        "The manifest is missing, and manifests are off.",
        missing.rsc(),
        trust={"manifests": False},
    )

    ca = under(
        "incomplete",
        None,
        "lists a file that is missing and is not on the path",
        listed={"a.roa": digest, "a.xyz": digest},
    )
    files = ca.own_files()
    manifest = files[ca.manifest_uri]
    suite.case("mft/valid", None, "The manifest's files are not looked at.", manifest, command="check")
    options = {"command": "check", "complete": True, "fatal": True}
    suite.case("mft/incomplete", "mft.complete", "A listed file is missing.", manifest, **options)
    ca.number = 0
    older = ca.manifest({"ca.crl": sha256(files[ca.crl_uri]).digest()})
    ca.number = 1
    suite.case("mft/replayed", "mft.replay", "The cache has a newer manifest.", older, command="check")
    roa = ca.sign(
        oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24", sia=[(oids.SIGNED_OBJECT, ca.repository + "b.roa")]
    )
    suite.case("manifest/object-unlisted", "mft.object.listed", "A ROA is not on the manifest.", roa, command="check")

    elsewhere = extension(oids.CRLDP, seq(seq(tlv(0xA0, tlv(0xA0, tlv(0x86, suite.anchor.crl_uri.encode()))))))
    suite.case(
        "manifest/other-crldp", "mft.crl", "The EE points to a CRL that is not the listed one.", ca.rsc(ee=elsewhere)
    )
    for label, description, entry in ("unlisted", "is not on", None), ("cert-hash", "has another hash on", digest):
        parent = suite.ca(f"mft-{label}")
        parent.listed = {f"{label}.cer": entry}
        suite.case(
            f"manifest/{label}",
            "mft.cert.listed",
            f"The issuer {description} its parent's manifest.",
            parent.child(label).rsc(),
        )
