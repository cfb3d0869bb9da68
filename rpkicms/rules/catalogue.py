"""The catalogue of rules: the source of levels, citations and docs/rules.md. Ids are never renamed."""

from typing import NamedTuple


class Rule(NamedTuple):
    level: str  # E rejects; T warns, and rejects when strict; W warns
    source: str
    text: str


# Errors that a lab hierarchy with no repository may ask to have tolerated.
LAB_RULES = frozenset({"cert.sia.ca", "cert.aia.presence", "cert.crldp.presence"})

_ORIGINS = {
    "RTA": "draft-michaelson-rpki-rta",
    "RSM": "draft-blahaj-sidrops-rsm",
    "TAO": "draft-ietf-sidr-res-certs-15",
    "-": "rpkicms",
}

# A heading, then one rule a line: id | level | source (a bare number is an RFC) | what must hold.
_TABLE = """
# Encoding
der.syntax | E | X.690 | The bytes follow the ASN.1 structure of their type, with nothing missing or extra.
der.trailing | E | 6488 §2 | Nothing comes after the end of an object, its content or an extension value.
der.length | E | X.690 §10.1 | Every length and tag number is written in as few octets as possible.
der.indefinite | T | X.690 §10.1 | Lengths are definite and strings are in one piece. Only the CMS wrapper of a repository object may be excused.
der.primitive | E | X.690 §8 | Integers, OIDs, booleans and NULL have their one DER form, and strings use only their type's characters.
der.bitstring | E | X.690 §11.2 | A bit string declares 0 to 7 unused bits, all zero, and a list of flags does not end in zero bits.
der.default | E | X.690 §11.5 | A field that has its default value is not written.
der.set.order | E | X.690 §11.6 | The members of a SET OF are in ascending order of their encodings.
der.time | E | 5280 §4.1.2.5 | A time is a real date, to the second, in UTC.
der.time.type | E | 5280 §4.1.2.5 | Certificates and CRLs write dates before 2050 as UTCTime.
der.limit | E | - | Sizes, counts and nesting stay within the documented limits.
# CMS wrapper
cms.type | E | 6488 §3 | The file is CMS signed data.
cms.version | E | 6488 §2.1.1 | The signed data has version 3.
cms.digestalgs | E | 6488 §2.1.2 | SHA-256 is the only digest algorithm listed.
cms.econtent.type | E | 6488 §2.1.3.1 | The content type is one that the operation takes.
cms.econtent.missing | E | 6488 §2.1.3.2 | The object carries its content.
cms.certs.count | E | 6488 §2.1.4 | The object carries one certificate, an end-entity (EE) certificate.
cms.crls.present | E | 6488 §2.1.5 | The object has no CRL field.
cms.signer.count | E | 6488 §2.1 | The object has one signer.
cms.signer.version | E | 6488 §2.1.6.1 | The SignerInfo has version 3.
cms.signer.sid | E | 6488 §2.1.6.2 | The signer is named by the key identifier of its EE certificate.
cms.signer.digestalg | E | 6488 §2.1.6.3 | The signer's digest algorithm is SHA-256.
cms.signer.sigalg | E | 7935 §2 | The signer's algorithm is rsaEncryption or sha256WithRSAEncryption.
cms.attrs.missing | E | 6488 §2.1.6.4 | The content-type and message-digest attributes are signed.
cms.attrs.duplicate | E | 6488 §2.1.6.4 | No signed attribute is repeated, and each has a single value.
cms.attrs.signingtime | T | 9589 §4 | The signing-time attribute is present.
cms.attrs.binarytime | T | 9589 §4 | The binary-signing-time attribute is not used.
cms.attrs.unknown | E | 6488 §2.1.6.4 | There are no further signed attributes.
cms.attrs.contenttype | E | 6488 §2.1.6.4.1 | The signed content type is the type of the content.
cms.attrs.digest | E | 6488 §2.1.6.4.2 | The signed digest is the SHA-256 of the content.
cms.attrs.timevalue | W | 9589 §5 | The claimed signing time is no later than the end of the EE certificate.
cms.unsignedattrs | E | 6488 §2.1.6.7 | There are no unsigned attributes.
cms.signature | E | 6488 §3 | The signature was made with the EE certificate's key.
# Certificates
cert.version | E | 6487 §4.1 | The certificate is X.509 version 3.
cert.serial | E | 6487 §4.2 | The serial number is above zero and fits in 20 octets.
cert.sigalg | E | 6487 §4.3 | The certificate is signed with sha256WithRSAEncryption.
cert.sigalg.mismatch | E | 5280 §4.1.1.2 | Both copies of the signature algorithm are identical.
cert.name | E | 6487 §4.4 | A name is one commonName and at most one serialNumber.
cert.name.string | T | 6487 §4.4 | The commonName is written as a PrintableString.
cert.validity.order | E | 6487 §4.6 | The validity period does not end before it begins.
cert.key | E | 7935 §3 | The key is RSA with 2048 bits and exponent 65537.
cert.uniqueid | E | 6487 §4 | Neither unique identifier field is used.
cert.ext.duplicate | E | 5280 §4.2 | No extension is repeated.
cert.ext.critical | E | 6487 §4.8 | Key usage, basic constraints, policies and resources are critical, and the other extensions are not.
cert.ext.unknown.critical | E | 6487 §4.8 | There is no critical extension from outside the profile.
cert.ext.unknown | T | 6487 §4 | There is no other extension from outside the profile.
cert.bc | E | 6487 §4.8.1 | A CA has basic constraints with cA set; an EE has no basic constraints.
cert.bc.pathlen | E | 6487 §4.8.1 | Basic constraints set no path length.
cert.ski.missing | E | 6487 §4.8.2 | The certificate has a subject key identifier.
cert.ski.value | E | 6487 §4.8.2 | The subject key identifier is the SHA-1 of the public key.
cert.aki.missing | E | 6487 §4.8.3 | Every certificate but a self-signed one has an authority key identifier.
cert.aki.form | E | 6487 §4.8.3 | The authority key identifier is a 20-octet key id and nothing more.
cert.aki.self | E | 6487 §4.8.3 | The authority key identifier names the certificate's own key exactly when it is a self-signed CA.
cert.keyusage | E | 6487 §4.8.4 | Key usage is keyCertSign with cRLSign for a CA, and digitalSignature alone for an EE.
cert.eku | E | 6487 §4.8.5 | CAs and the EEs of signed objects have no extended key usage.
cert.crldp.presence | E | 6487 §4.8.6 | There is a CRL distribution point unless the certificate is self-signed, and then there is none.
cert.crldp.form | E | 6487 §4.8.6 | There is one distribution point, made only of URIs, at least one of them rsync.
cert.aia.presence | E | 6487 §4.8.7 | There is authority information access unless the certificate is self-signed, and then there is none.
cert.aia.form | E | 6487 §4.8.7 | Authority information access lists only caIssuers, with an rsync URI.
cert.sia.ca | E | 6487 §4.8.8.1 | A CA gives rsync URIs for its repository and its manifest.
cert.sia.manifest | E | 9286 §6.1 | A CA's manifest lies directly in its repository directory.
cert.sia.notify | E | 8182 §3.2 | An RRDP notification URI uses https.
cert.sia.ee | E | 6487 §4.8.8.2 | The EE of a published object gives an rsync URI for that object.
cert.sia.ee.method | T | 6487 §4.8.8.2 | An EE's subject information access lists only signedObject. Only rpkiNotify may be excused.
cert.uri | E | - | A URI is visible ASCII, no part of its path begins with a dot, and an rsync URI names a host and a module.
cert.policy | E | 6487 §4.8.9 | The RPKI policy is the only certificate policy.
cert.policy.qualifier | E | 7318 §2 | The policy has no qualifier, or one CPS pointer.
cert.policy.v2 | E | 8360 §4.2 | The alternative OIDs of RFC 8360 are not used.
cert.resources.missing | E | 6487 §4.8.10 | The certificate has IP resources, AS resources or both.
cert.unusable | E | - | libcrypto accepts the certificate too, any extension from outside the profile included.
cert.router | E | 8209 §3.1 | A BGPsec router certificate has a P-256 key and listed AS numbers, and no addresses or SIA.
# Resource sets
res.ip.afi | E | 6487 §4.8.10 | An address family is IPv4 or IPv6, without a SAFI.
res.ip.family.order | E | 3779 §2.2.3.3 | IPv4 comes before IPv6 and neither is repeated.
res.empty | E | 6487 §4.8.10 | No resource extension or list is empty.
res.ip.length | E | 3779 §2.2.3.8 | An address is no longer than its family allows.
res.order | E | 3779 §2.2.3.6 | Entries are in ascending order.
res.overlap | E | 3779 §2.2.3.6 | Entries do not overlap.
res.adjacent | E | 3779 §2.2.3.6 | Entries that touch are written as one.
res.ip.range.prefix | E | 3779 §2.2.3.7 | A range is not used where a prefix would do.
res.ip.range.bits | T | 3779 §2.2.3.9 | The ends of an address range omit the bits that are implied. Only signed content may be excused.
res.range.order | E | 3779 §2.2.3.9 | A range starts below its end.
res.as.value | E | 3779 §3.2.3.10 | An AS number fits in 32 unsigned bits.
res.as.rdi | E | 6487 §4.8.11 | There are no routing domain identifiers.
# CRLs
crl.version | E | 6487 §5 | The CRL is version 2.
crl.sigalg | E | 7935 §2 | Both copies of the CRL's algorithm are the same sha256WithRSAEncryption.
crl.issuer | E | 6487 §5 | The CRL's issuer is a well-formed name and is the CA's subject.
crl.signature | E | 6487 §7.2 | The CRL was signed with the CA's key.
crl.ext | E | 9829 §3.1 | The CRL's extensions are one authority key identifier and one CRL number.
crl.aki | E | 9829 §3.1 | The CRL's authority key identifier is not critical and is just the CA's key id.
crl.number | E | 9829 §3.1 | The CRL number is not critical, not negative, and fits in 20 octets.
crl.nextupdate | E | 5280 §5.1.2.5 | The CRL has a nextUpdate, no earlier than its thisUpdate.
crl.premature | E | - | The CRL had been issued by the validation time.
crl.stale | E | 5280 §6.3.3 | The CRL's nextUpdate has not passed.
crl.entry.ext | E | 6487 §5 | CRL entries have no extensions.
crl.entry.serial | T | 5280 §4.1.2.2 | Each revoked serial number is one that a certificate could have.
crl.entries.empty | T | 5280 §5.1.2.6 | A CRL that revokes nothing leaves the list out.
crl.entry.date | W | TAO §4.6.2 | No revocation is dated after the CRL itself. Such a certificate still counts as revoked.
crl.ignored | W | - | Every CRL at hand that claims to be a CA's was signed by that CA.
# Paths and anchors
path.issuer.missing | E | 6487 §7.2 | The certificate of each issuer can be found.
path.issuer.name | E | 6487 §7.2 | A certificate's issuer name is its issuer's subject.
path.issuer.ca | E | 6487 §7.2 | Each issuer is a readable CA certificate.
path.signature | E | 6487 §7.2 | Each certificate was signed with its issuer's key.
path.notyetvalid | E | 6487 §7.2 | Each certificate's validity has begun.
path.expired | E | 6487 §7.2 | No certificate has expired.
path.crl.missing | E | 6487 §7.2 | The current CRL of each issuer can be found.
path.revoked | E | 6487 §7.2 | No certificate is on its issuer's CRL.
path.resources | E | 6487 §7.1 | No certificate claims resources that its issuer lacks.
path.anchor | E | 6487 §7.2 | The path reaches a trust anchor that was configured.
path.depth | E | 6487 §7.2 | The path has no loop, and finding it stays within the limits.
tal.syntax | E | 8630 §2.2 | A TAL is comments, then URIs, then a public key in base64.
tal.uri | E | 8630 §2.2 | Each URI of a TAL is rsync or https and names a file.
tal.key | E | 8630 §3 | The anchor certificate has the TAL's key.
ta.selfsigned | E | 8630 §3 | A TAL's anchor is a CA certificate signed with its own key.
ta.resources | E | 8630 §2.3 | An anchor lists its resources and inherits none.
# Manifests
mft.missing | E | 9286 §6.2 | The CA's manifest can be found.
mft.signed | E | 9286 §4.4 | The manifest is a sound signed object whose EE certificate is a current one from this CA.
mft.ee.inherit | E | 9286 §5.1 | The manifest's EE certificate inherits all its resources.
mft.ee.sia | E | 9286 §5.1 | The manifest's EE certificate names the URI at which the CA keeps its manifest.
mft.version | E | 9286 §4.4 | The manifest has version 0.
mft.number | E | 9286 §4.2.1 | The manifest number is not negative and fits in 20 octets.
mft.times | E | 9286 §4.4 | The manifest's thisUpdate comes before its nextUpdate.
mft.premature | E | 9286 §6.3 | The manifest had been issued by the validation time.
mft.stale | E | 9286 §6.3 | The manifest's nextUpdate has not passed.
mft.hash | E | 9286 §4.2.1 | The manifest's file hashes are SHA-256.
mft.filename | E | 9286 §4.2.2 | A listed name is letters, digits, `-` and `_`, then a dot and three letters.
mft.duplicate | E | 9286 §4.2.1 | The manifest lists no name twice.
mft.crl | E | 9829 §2 | The manifest lists one CRL, the file has that hash, and certificates point to it.
mft.cert.listed | E | 9286 §6.5 | Each published certificate is on its issuer's manifest.
mft.object.listed | W | 9286 §6 | A repository object being checked is on its issuer's manifest.
mft.complete | E | 9286 §6.4 | When asked for, every listed file is there and has its listed hash.
mft.replay | E | 9286 §4.2.1 | A manifest is not older than one already held for the same CA.
# Signed checklists (RSC)
rsc.type | E | 9323 §3 | A checklist has the content type that IANA assigned.
rsc.version | E | 9323 §4.1 | The checklist has version 0.
rsc.resources.missing | E | 9323 §4.2 | The checklist names some resources, and has no empty list of them.
rsc.resources.form | E | 9323 §4.2 | The checklist's resources use no inherit, SAFI or routing domain identifier.
rsc.resources.legacy | E | 9323 §4.2 | The resources are not in the layout of the drafts before May 2022.
rsc.digestalg | E | 9323 §4.3 | The checklist's hashes are SHA-256.
rsc.digestalg.null | W | 5754 §2 | The SHA-256 identifier has no parameters; some verifiers refuse NULL there.
rsc.checklist.empty | E | 9323 §4.4 | The checklist has an entry.
rsc.hash.length | E | 9323 §4.4.1 | Each hash has 32 octets.
rsc.filename.chars | E | 9323 §4.4.1 | File names use only letters, digits, `.`, `_` and `-`.
rsc.filename.odd | W | - | No file name is empty, `.`, `..` or longer than 255 characters.
rsc.filename.duplicate | E | 9323 §4.4.1 | No file name is listed twice.
rsc.hash.duplicate | E | 9323 §4.4.1 | No two nameless entries have the same hash.
rsc.ee.sia | E | 9323 §2 | The EE certificate has no subject information access.
rsc.ee.extension | E | 9323 §5 | The EE certificate has the extension for each kind of resource that the checklist names.
rsc.ee.inherit | E | 9323 §5 | Those extensions do not inherit.
rsc.ee.inherit.unused | W | - | An extension that the content does not need does not inherit either; some verifiers refuse that.
rsc.resources.subset | E | 9323 §5 | The EE certificate holds all the checklist's resources.
rsc.file.hash | E | 9323 §6 | The file's hash is on the checklist.
rsc.file.name | E | 9323 §6 | A file given by name matches the entry of that name.
rsc.file.nameless | E | 9323 §6 | A file given without a name matches an entry without a name.
rsc.file.renamed | W | 9323 §7 | No file matches an entry of another name, which suggests that it was renamed.
rsc.entry.unused | W | 9323 §6 | Every entry was matched by a file.
# Resource tagged attestations (RTA)
rta.type | E | RTA §4 | An attestation has content type 1.2.840.113549.1.9.16.1.36.
rta.version | E | RTA §5.1 | The attestation has version 0.
rta.version.explicit | T | X.690 §11.5 | The attestation does not write out its default version.
rta.set.order | T | X.690 §11.6 | Key ids, certificates, CRLs and signers are in DER order.
rta.signers | E | RTA §6 | There is a signer, and where there are several, every signature holds.
rta.signers.ee | E | RTA §6 | Each signer has exactly one EE certificate, and each EE certificate one signer.
rta.keys | E | RTA §5.2 | The key ids in the content are exactly those of the signers.
rta.resources.missing | E | RTA §5 | The attestation names some resources.
rta.resources.form | E | RTA §5.3 | The attestation's resources are in canonical form and do not inherit.
rta.resources.emptyfamily | T | 3779 §2.2.3.3 | No address family has an empty list.
rta.resources.equal | E | RTA §5.3 | The attestation's resources are exactly what the signers hold together.
rta.digestalg | E | RTA §5.4 | The attested digest is a SHA-256.
rta.digest | E | RTA §5.5 | The file, in the chosen canonical form, has the attested digest.
rta.digest.unchecked | W | - | A file was given to compare with the attested digest.
rta.ee.path | E | RTA §6 | Where one signer has a valid path, all the others do too.
rta.ca.crl | E | RTA §8 | The CRL of each embedded CA on a path is embedded too, or is otherwise at hand.
rta.crl.current | E | 9829 §2 | An embedded CRL that is relied on is sound and in date.
rta.crl.embedded | W | - | Revocation was not judged from CRLs that the signer chose to embed.
rta.embedded.unused | W | - | Every embedded CA certificate and CRL belongs to a signer's path.
# Signed messages (RSM)
rsm.type | E | RSM | Where a purpose or audience is expected, the object has the configured RSM content type.
rsm.type.provisional | W | - | The RSM identifiers in use are assigned ones, not this project's provisional ones.
rsm.version | E | RSM | The message has version 0.
rsm.fields | E | RSM | The content begins with a purpose and an audience.
rsm.resources | E | RSM | The resources are well formed, as in a checklist, and the EE certificate holds them.
rsm.ee | E | RSM | The EE certificate meets the demands made of a checklist's.
rsm.digestalg | E | RSM | The signed hash is a SHA-256.
rsm.hash | E | RSM | The message was given and has the signed hash.
rsm.purpose | E | RSM | The verifier stated a purpose, and the object has exactly that one.
rsm.audience | E | RSM | The verifier stated its audiences, and the object has exactly one of them.
rsm.audience.global | E | RSM | A message for everyone is accepted only by a verifier that lists `everyone`.
# Certificate requests
req.version | E | 6487 §6.1.1 | A PKCS#10 request has version 0.
req.subject | W | 6487 §6.1.1 | The request leaves the subject name to the issuer.
req.key | E | 6487 §6.1.1 | The requested key is RSA with 2048 bits and exponent 65537.
req.sigalg | E | 7935 §2 | The request is signed with sha256WithRSAEncryption.
req.signature | E | 2986 §3 | A PKCS#10 request was signed with the key it carries.
req.attrs | E | 6487 §6.1.1 | The request has no attribute but one extensionRequest.
req.ext | E | 6487 §6.3 | Only basic constraints, key usage, extended key usage and SIA are requested, once each.
req.bc | E | 6487 §6.3 | No path length is requested.
req.keyusage | E | 6487 §6.3 | Only a CA asks for keyCertSign or cRLSign.
req.eku | E | 6487 §6.3 | A CA does not ask for extended key usage.
req.sia.ca | E | 6487 §6.3 | A CA's request gives its repository and manifest.
req.sia.ee | W | 6487 §6.3 | An EE's request gives the URI of its object. One for an RSC or RSM rightly does not.
crmf.version | E | 6487 §6.2.1 | A CRMF template asks for version 3 or for none.
crmf.forbidden | E | 6487 §6.2.1 | A CRMF template has no serial number, signing algorithm, issuer or unique identifier.
crmf.key | E | 6487 §6.2.1 | A CRMF template has a public key.
crmf.controls | W | 6487 §6.2.2 | A CRMF request has no control but the authenticator.
crmf.pop | E | 4211 §4.1 | The proof of possession is a signature by the requested key.
crmf.pop.absent | W | 4211 §4 | A CRMF request proves possession of its key.
# Two-tier trust anchors
tao.root | E | TAO §6.3 | The registry root is configured, in date, self-signed and without resources.
tao.ee | E | TAO §6.3 | The object's EE certificate is a current one from the root, without resources.
tao.crl | E | TAO C.2 | The root's CRL is at hand, valid, and does not revoke that certificate.
tao.cms | E | TAO C.1 | The trust anchor object can be found and is a sound signed object.
tao.type | E | TAO C.1.1 | The object has content type 1.2.840.113549.1.9.16.1.33.
tao.content | E | TAO C.1.1 | The content is a valid self-signed RPKI anchor.
tao.key | E | TAO §6.3.1 | The root and the RPKI anchor do not share a key.
# Inputs and jobs
input.unreadable | E | - | The file can be opened and read.
input.empty | E | - | The file is not empty.
input.format | E | - | The file holds one object, as DER, PEM or base64.
job.syntax | E | - | The job has only known keys, with values of the right form.
job.files | E | - | An RSM or RTA is given no more than one file.
job.resources | E | - | The object is signed with all the resources that the job demands.
job.crashed | E | - | The job does not kill the process that runs it. This is no verdict on the object.
job.internal | E | - | rpkicms itself does not fail on the job. This is no verdict on the object.
fetch.failed | W | 9286 §6.6 | Every fetch succeeded, so that no copy from an earlier run was relied on.
# Settings and signing
config.value | E | - | Each setting has a usable value.
config.trust | E | - | There is a trust anchor, and the trust files and folders can be read.
sign.value | E | - | Each argument of a signing or CA operation has a usable value.
sign.key | E | - | The private key can be read and belongs to its certificate.
sign.certificate | E | - | The signing certificate is of the right kind and in date.
sign.resources | E | - | The signer holds the resources.
sign.filename | E | - | A checklist can carry the file's name.
sign.lifetime | W | - | A new certificate does not outlast its CA's.
sign.exists | E | - | No file is replaced unless that was asked for.
sign.write | E | - | The output can be written.
ca.folder | E | - | The CA folder is whole and of a known format version.
"""


def _read(table: str) -> dict[str, dict[str, Rule]]:
    sections = {}
    for block in table.split("\n# ")[1:]:
        heading, *lines = block.splitlines()
        rules = {}
        for line in lines:
            name, level, source, text = line.split(" | ")
            origin, space, section = source.partition(" ")
            origin = f"RFC {origin}" if origin.isdigit() else _ORIGINS.get(origin, origin)
            rules[name] = Rule(level, origin + space + section, text)
        sections[heading] = rules
    return sections


SECTIONS = _read(_TABLE)
RULES = {name: rule for rules in SECTIONS.values() for name, rule in rules.items()}
