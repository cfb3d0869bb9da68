"""The catalogue of rules: the source of levels, citations and docs/rules.md. Ids are never renamed."""

from enum import Enum, unique


class Level(Enum):
    ERROR = "error"
    LAB = "lab"  # rejects, unless it is tolerated by name
    STRICT = "strict"  # warns, and rejects when strict
    WARNING = "warning"


E, L, T, W = Level

_ORIGINS = {
    "RTA": "draft-michaelson-rpki-rta",
    "RSM": "draft-blahaj-sidrops-rsm",
    "TAO": "draft-ietf-sidr-res-certs-15",
    "ASPA": "draft-ietf-sidrops-aspa-profile-29",
    "-": "rpkicms",
}


@unique
class Rule(Enum):
    """Each has a level, a source (a bare number is an RFC) and what must hold. CMS_VERSION has the id cms.version."""

    def __init__(self, level: Level, source: str, text: str) -> None:
        origin, space, section = source.partition(" ")
        self.id = self._name_.lower().replace("_", ".")
        self.group = self.id.partition(".")[0]
        self.level = level
        self.source = (f"RFC {origin}" if origin.isdigit() else _ORIGINS.get(origin, origin)) + space + section
        self.text = text

    def __str__(self) -> str:
        return self.id

    __hash__ = object.__hash__  # Enum's own is written in Python, and violations are hashed for every object

    # fmt: off
    # Encoding
    DER_SYNTAX = E, "X.690", "The bytes follow the ASN.1 structure of their type, with nothing missing or extra."
    DER_TRAILING = E, "6488 §2", "Nothing comes after the end of an object, its content or an extension value."
    DER_LENGTH = E, "X.690 §10.1", "Every length and tag number is written in as few octets as possible."
    DER_INDEFINITE = T, "X.690 §10.1", "Lengths are definite and strings are in one piece. Only the CMS wrapper of a repository object may be excused."
    DER_PRIMITIVE = E, "X.690 §8", "Integers, OIDs, booleans and NULL have their one DER form, and strings use only their type's characters."
    DER_BITSTRING = E, "X.690 §11.2", "A bit string declares 0 to 7 unused bits, all zero, and a list of flags does not end in zero bits."
    DER_DEFAULT = E, "X.690 §11.5", "A field that has its default value is not written."
    DER_SET_ORDER = E, "X.690 §11.6", "The members of a SET OF are in ascending order of their encodings."
    DER_TIME = E, "5280 §4.1.2.5", "A time is a real date, to the second, in UTC."
    DER_TIME_TYPE = E, "5280 §4.1.2.5", "Certificates and CRLs write dates before 2050 as UTCTime."
    DER_LIMIT = E, "-", "Sizes, counts and nesting stay within the documented limits."

    # CMS wrapper
    CMS_TYPE = E, "6488 §3", "The file is CMS signed data."
    CMS_VERSION = E, "6488 §2.1.1", "The signed data has version 3."
    CMS_DIGESTALGS = E, "6488 §2.1.2", "SHA-256 is the only digest algorithm listed."
    CMS_ECONTENT_TYPE = E, "6488 §2.1.3.1", "The content type is one that the operation takes."
    CMS_ECONTENT_MISSING = E, "6488 §2.1.3.2", "The object carries its content."
    CMS_CERTS_COUNT = E, "6488 §2.1.4", "The object carries one certificate, an end-entity (EE) certificate."
    CMS_CRLS_PRESENT = E, "6488 §2.1.5", "The object has no CRL field."
    CMS_SIGNER_COUNT = E, "6488 §2.1", "The object has one signer."
    CMS_SIGNER_VERSION = E, "6488 §2.1.6.1", "The SignerInfo has version 3."
    CMS_SIGNER_SID = E, "6488 §2.1.6.2", "The signer is named by the key identifier of its EE certificate."
    CMS_SIGNER_DIGESTALG = E, "6488 §2.1.6.3", "The signer's digest algorithm is SHA-256."
    CMS_SIGNER_SIGALG = E, "7935 §2", "The signer's algorithm is rsaEncryption or sha256WithRSAEncryption."
    CMS_ATTRS_MISSING = E, "6488 §2.1.6.4", "The content-type and message-digest attributes are signed."
    CMS_ATTRS_DUPLICATE = E, "6488 §2.1.6.4", "No signed attribute is repeated, and each has a single value."
    CMS_ATTRS_SIGNINGTIME = T, "9589 §4", "The signing-time attribute is present."
    CMS_ATTRS_BINARYTIME = T, "9589 §4", "The binary-signing-time attribute is not used."
    CMS_ATTRS_UNKNOWN = E, "6488 §2.1.6.4", "There are no further signed attributes."
    CMS_ATTRS_CONTENTTYPE = E, "6488 §2.1.6.4.1", "The signed content type is the type of the content."
    CMS_ATTRS_DIGEST = E, "6488 §2.1.6.4.2", "The signed digest is the SHA-256 of the content."
    CMS_ATTRS_TIMEVALUE = W, "9589 §5", "The claimed signing time is no later than the end of the EE certificate."
    CMS_UNSIGNEDATTRS = E, "6488 §2.1.6.7", "There are no unsigned attributes."
    CMS_SIGNATURE = E, "6488 §3", "The signature was made with the EE certificate's key."

    # Certificates
    CERT_VERSION = E, "6487 §4.1", "The certificate is X.509 version 3."
    CERT_SERIAL = E, "6487 §4.2", "The serial number is above zero and fits in 20 octets."
    CERT_SIGALG = E, "6487 §4.3", "The certificate is signed with sha256WithRSAEncryption."
    CERT_SIGALG_MISMATCH = E, "5280 §4.1.1.2", "Both copies of the signature algorithm are identical."
    CERT_NAME = E, "6487 §4.4", "A name is one commonName and at most one serialNumber."
    CERT_NAME_STRING = T, "6487 §4.4", "The commonName is written as a PrintableString. That of a BGPsec router may be a UTF8String."
    CERT_VALIDITY_ORDER = E, "6487 §4.6", "The validity period does not end before it begins."
    CERT_KEY = E, "7935 §3", "The key is RSA with 2048 bits and exponent 65537."
    CERT_UNIQUEID = E, "6487 §4", "Neither unique identifier field is used."
    CERT_EXT_DUPLICATE = E, "5280 §4.2", "No extension is repeated."
    CERT_EXT_CRITICAL = E, "6487 §4.8", "Key usage, basic constraints, policies and resources are critical, and the other extensions are not."
    CERT_EXT_UNKNOWN_CRITICAL = E, "6487 §4.8", "There is no critical extension from outside the profile."
    CERT_EXT_UNKNOWN = T, "6487 §4", "There is no other extension from outside the profile."
    CERT_BC = E, "6487 §4.8.1", "A CA has basic constraints with cA set; an EE has no basic constraints."
    CERT_BC_PATHLEN = E, "6487 §4.8.1", "Basic constraints set no path length."
    CERT_SKI_MISSING = E, "6487 §4.8.2", "The certificate has a subject key identifier."
    CERT_SKI_VALUE = E, "6487 §4.8.2", "The subject key identifier is the SHA-1 of the public key."
    CERT_AKI_MISSING = E, "6487 §4.8.3", "Every certificate but a self-signed one has an authority key identifier."
    CERT_AKI_FORM = E, "6487 §4.8.3", "The authority key identifier is a 20-octet key id and nothing more."
    CERT_AKI_SELF = E, "6487 §4.8.3", "The authority key identifier names the certificate's own key exactly when it is a self-signed CA."
    CERT_KEYUSAGE = E, "6487 §4.8.4", "Key usage is keyCertSign with cRLSign for a CA, and digitalSignature alone for an EE."
    CERT_EKU = E, "6487 §4.8.5", "CAs and the EEs of signed objects have no extended key usage."
    CERT_CRLDP_PRESENCE = L, "6487 §4.8.6", "There is a CRL distribution point unless the certificate is self-signed, and then there is none."
    CERT_CRLDP_FORM = E, "6487 §4.8.6", "There is one distribution point, made only of URIs, at least one of them rsync."
    CERT_AIA_PRESENCE = L, "6487 §4.8.7", "There is authority information access unless the certificate is self-signed, and then there is none."
    CERT_AIA_FORM = E, "6487 §4.8.7", "Authority information access lists only caIssuers, with an rsync URI."
    CERT_SIA_CA = L, "6487 §4.8.8.1", "A CA gives rsync URIs for its repository and its manifest."
    CERT_SIA_MANIFEST = E, "9286 §6.1", "A CA's manifest lies directly in its repository directory."
    CERT_SIA_NOTIFY = E, "8182 §3.2", "An RRDP notification URI uses https."
    CERT_SIA_EE = E, "6487 §4.8.8.2", "The EE of a published object gives an rsync URI for that object."
    CERT_SIA_EE_METHOD = T, "6487 §4.8.8.2", "An EE's subject information access lists only signedObject. Only rpkiNotify may be excused."
    CERT_URI = E, "-", "A URI is visible ASCII, no part of its path begins with a dot, and an rsync URI names a host and a module."
    CERT_POLICY = E, "6487 §4.8.9", "The RPKI policy is the only certificate policy."
    CERT_POLICY_QUALIFIER = E, "7318 §2", "The policy has no qualifier, or one CPS pointer."
    CERT_POLICY_V2 = E, "8360 §4.2", "The alternative OIDs of RFC 8360 are not used."
    CERT_RESOURCES_MISSING = E, "6487 §4.8.10", "The certificate has IP resources, AS resources or both."
    CERT_UNUSABLE = E, "-", "libcrypto accepts the certificate too, any extension from outside the profile included."
    CERT_ROUTER = E, "8209 §3.1", "A BGPsec router certificate has a P-256 key and listed AS numbers, and no addresses or SIA."

    # Resource sets
    RES_IP_AFI = E, "6487 §4.8.10", "An address family is IPv4 or IPv6, without a SAFI."
    RES_IP_FAMILY_ORDER = E, "3779 §2.2.3.3", "IPv4 comes before IPv6 and neither is repeated."
    RES_EMPTY = E, "6487 §4.8.10", "No resource extension or list is empty."
    RES_IP_LENGTH = E, "3779 §2.2.3.8", "An address is no longer than its family allows."
    RES_ORDER = E, "3779 §2.2.3.6", "Entries are in ascending order."
    RES_OVERLAP = E, "3779 §2.2.3.6", "Entries do not overlap."
    RES_ADJACENT = E, "3779 §2.2.3.6", "Entries that touch are written as one."
    RES_IP_RANGE_PREFIX = E, "3779 §2.2.3.7", "A range is not used where a prefix would do."
    RES_IP_RANGE_BITS = T, "3779 §2.2.3.9", "The ends of an address range omit the bits that are implied. Only signed content may be excused."
    RES_RANGE_ORDER = E, "3779 §2.2.3.9", "A range starts below its end."
    RES_AS_VALUE = E, "3779 §3.2.3.10", "An AS number fits in 32 unsigned bits."
    RES_AS_RDI = E, "6487 §4.8.11", "There are no routing domain identifiers."

    # CRLs
    CRL_VERSION = E, "6487 §5", "The CRL is version 2."
    CRL_SIGALG = E, "7935 §2", "Both copies of the CRL's algorithm are the same sha256WithRSAEncryption."
    CRL_ISSUER = E, "6487 §5", "The CRL's issuer is a well-formed name and is the CA's subject."
    CRL_SIGNATURE = E, "6487 §7.2", "The CRL was signed with the CA's key."
    CRL_EXT = E, "9829 §3.1", "The CRL's extensions are one authority key identifier and one CRL number."
    CRL_AKI = E, "9829 §3.1", "The CRL's authority key identifier is not critical and is just the CA's key id."
    CRL_NUMBER = E, "9829 §3.1", "The CRL number is not critical, not negative, and fits in 20 octets."
    CRL_NEXTUPDATE = E, "5280 §5.1.2.5", "The CRL has a nextUpdate, no earlier than its thisUpdate."
    CRL_PREMATURE = E, "-", "The CRL had been issued by the validation time."
    CRL_STALE = E, "5280 §6.3.3", "The CRL's nextUpdate has not passed."
    CRL_ENTRY_EXT = E, "6487 §5", "CRL entries have no extensions."
    CRL_ENTRY_SERIAL = T, "5280 §4.1.2.2", "Each revoked serial number is one that a certificate could have."
    CRL_ENTRIES_EMPTY = T, "5280 §5.1.2.6", "A CRL that revokes nothing leaves the list out."
    CRL_ENTRY_DATE = W, "TAO §4.6.2", "No revocation is dated after the CRL itself. Such a certificate still counts as revoked."
    CRL_IGNORED = W, "-", "Every CRL at hand that claims to be a CA's was signed by that CA."

    # Paths and anchors
    PATH_ISSUER_MISSING = E, "6487 §7.2", "The certificate of each issuer can be found."
    PATH_ISSUER_MOVED = W, "6487 §4.8.7", "Each issuer's current certificate is where its child says. If not, it is sought from the anchor down."
    PATH_ISSUER_NAME = E, "6487 §7.2", "A certificate's issuer name is its issuer's subject."
    PATH_ISSUER_CA = E, "6487 §7.2", "Each issuer is a readable CA certificate."
    PATH_SIGNATURE = E, "6487 §7.2", "Each certificate was signed with its issuer's key."
    PATH_NOTYETVALID = E, "6487 §7.2", "Each certificate's validity has begun."
    PATH_EXPIRED = E, "6487 §7.2", "No certificate has expired."
    PATH_CRL_MISSING = E, "6487 §7.2", "The current CRL of each issuer can be found."
    PATH_REVOKED = E, "6487 §7.2", "No certificate is on its issuer's CRL."
    PATH_RESOURCES = E, "6487 §7.1", "No certificate claims resources that its issuer lacks."
    PATH_ANCHOR = E, "6487 §7.2", "The path reaches a trust anchor that was configured."
    PATH_DEPTH = E, "6487 §7.2", "The path has no loop, and finding it stays within the limits."
    TAL_SYNTAX = E, "8630 §2.2", "A TAL is comments, then URIs, then a public key in base64."
    TAL_URI = E, "8630 §2.2", "Each URI of a TAL is rsync or https and names a file."
    TAL_KEY = E, "8630 §3", "The anchor certificate has the TAL's key."
    TA_SELFSIGNED = E, "8630 §3", "A TAL's anchor is a CA certificate signed with its own key."
    TA_RESOURCES = E, "8630 §2.3", "An anchor lists its resources and inherits none."

    # Manifests
    MFT_MISSING = E, "9286 §6.2", "The CA's manifest can be found."
    MFT_SIGNED = E, "9286 §4.4", "The manifest is a sound signed object whose EE certificate is a current one from this CA."
    MFT_EE_INHERIT = E, "9286 §5.1", "The manifest's EE certificate inherits all its resources."
    MFT_EE_SIA = E, "9286 §5.1", "The manifest's EE certificate names the URI at which the CA keeps its manifest."
    MFT_VERSION = E, "9286 §4.4", "The manifest has version 0."
    MFT_NUMBER = E, "9286 §4.2.1", "The manifest number is not negative and fits in 20 octets."
    MFT_TIMES = E, "9286 §4.4", "The manifest's thisUpdate comes before its nextUpdate."
    MFT_PREMATURE = E, "9286 §6.3", "The manifest had been issued by the validation time."
    MFT_STALE = E, "9286 §6.3", "The manifest's nextUpdate has not passed."
    MFT_HASH = E, "9286 §4.2.1", "The manifest's file hashes are SHA-256."
    MFT_FILENAME = E, "9286 §4.2.2", "A listed name is letters, digits, `-` and `_`, then a dot and three letters."
    MFT_DUPLICATE = E, "9286 §4.2.1", "The manifest lists no name twice."
    MFT_CRL = E, "9829 §2", "The manifest lists one CRL, the file has that hash, and certificates point to it."
    MFT_CERT_LISTED = E, "9286 §6.5", "Each published certificate is on its issuer's manifest."
    MFT_OBJECT_LISTED = L, "9286 §6", "A repository object being checked is on its issuer's manifest."
    MFT_OBJECT_EXTENSION = E, "6481 §2.2", "The name under which a signed object is listed has the extension of its content type."
    MFT_OBJECT_URI = E, "6487 §4.8.8.2", "A listed object's EE certificate gives the URI at which it is published."
    MFT_COMPLETE = T, "9286 §6.4", "When asked for, every listed file is there and has its listed hash. Only the absence of a kind whose payload is not judged can be a warning."
    MFT_ABSENT = W, "9286 §6.2", "When completeness is asked for, a manifest is at hand for each valid CA certificate."
    MFT_REPLAY = E, "9286 §4.2.1", "A manifest is not older than one already held for the same CA."

    # Signed checklists (RSC)
    RSC_TYPE = E, "9323 §3", "A checklist has the content type that IANA assigned."
    RSC_VERSION = E, "9323 §4.1", "The checklist has version 0."
    RSC_RESOURCES_MISSING = E, "9323 §4.2", "The checklist names some resources, and has no empty list of them."
    RSC_RESOURCES_FORM = E, "9323 §4.2", "The checklist's resources use no inherit, SAFI or routing domain identifier."
    RSC_RESOURCES_LEGACY = E, "9323 §4.2", "The resources are not in the layout of the drafts before May 2022."
    RSC_DIGESTALG = E, "9323 §4.3", "The checklist's hashes are SHA-256."
    RSC_DIGESTALG_NULL = W, "5754 §2", "The SHA-256 identifier has no parameters; some verifiers refuse NULL there."
    RSC_CHECKLIST_EMPTY = E, "9323 §4.4", "The checklist has an entry."
    RSC_HASH_LENGTH = E, "9323 §4.4.1", "Each hash has 32 octets."
    RSC_FILENAME_CHARS = E, "9323 §4.4.1", "File names use only letters, digits, `.`, `_` and `-`."
    RSC_FILENAME_ODD = W, "-", "No file name is empty, `.`, `..` or longer than 255 characters."
    RSC_FILENAME_DUPLICATE = E, "9323 §4.4.1", "No file name is listed twice."
    RSC_HASH_DUPLICATE = E, "9323 §4.4.1", "No two nameless entries have the same hash."
    RSC_EE_SIA = E, "9323 §2", "The EE certificate has no subject information access."
    RSC_EE_EXTENSION = E, "9323 §5", "The EE certificate has the extension for each kind of resource that the checklist names."
    RSC_EE_INHERIT = E, "9323 §5", "Those extensions do not inherit."
    RSC_EE_INHERIT_UNUSED = W, "-", "An extension that the content does not need does not inherit either; some verifiers refuse that."
    RSC_RESOURCES_SUBSET = E, "9323 §5", "The EE certificate holds all the checklist's resources."
    RSC_FILE_HASH = E, "9323 §6", "The file's hash is on the checklist."
    RSC_FILE_NAME = E, "9323 §6", "A file given by name matches the entry of that name."
    RSC_FILE_NAMELESS = E, "9323 §6", "A file given without a name matches an entry without a name."
    RSC_FILE_RENAMED = W, "9323 §7", "No file matches an entry of another name, which suggests that it was renamed."
    RSC_ENTRY_UNUSED = W, "9323 §6", "Every entry was matched by a file."

    # Resource tagged attestations (RTA)
    RTA_TYPE = E, "RTA §4", "An attestation has content type 1.2.840.113549.1.9.16.1.36."
    RTA_VERSION = E, "RTA §5.1", "The attestation has version 0."
    RTA_VERSION_EXPLICIT = T, "X.690 §11.5", "The attestation does not write out its default version."
    RTA_SET_ORDER = T, "X.690 §11.6", "Key ids, certificates, CRLs and signers are in DER order."
    RTA_SIGNERS = E, "RTA §6", "There is a signer, and where there are several, every signature holds."
    RTA_SIGNERS_EE = E, "RTA §6", "Each signer has exactly one EE certificate, and each EE certificate one signer."
    RTA_KEYS = E, "RTA §5.2", "The key ids in the content are exactly those of the signers."
    RTA_RESOURCES_MISSING = E, "RTA §5", "The attestation names some resources."
    RTA_RESOURCES_FORM = E, "RTA §5.3", "The attestation's resources are in canonical form and do not inherit."
    RTA_RESOURCES_EMPTYFAMILY = T, "3779 §2.2.3.3", "No address family has an empty list."
    RTA_RESOURCES_EQUAL = E, "RTA §5.3", "The attestation's resources are exactly what the signers hold together."
    RTA_DIGESTALG = E, "RTA §5.4", "The attested digest is a SHA-256."
    RTA_DIGEST = E, "RTA §5.5", "The file, in the chosen canonical form, has the attested digest."
    RTA_DIGEST_UNCHECKED = W, "-", "A file was given to compare with the attested digest."
    RTA_EE_PATH = E, "RTA §6", "Where one signer has a valid path, all the others do too."
    RTA_CA_CRL = E, "RTA §8", "The CRL of each embedded CA on a path is embedded too, or is otherwise at hand."
    RTA_CRL_CURRENT = E, "9829 §2", "An embedded CRL that is relied on is sound and in date."
    RTA_CRL_EMBEDDED = W, "-", "Revocation was not judged from CRLs that the signer chose to embed."
    RTA_EMBEDDED_UNUSED = W, "-", "Every embedded CA certificate and CRL belongs to a signer's path."

    # Signed messages (RSM)
    RSM_TYPE = E, "RSM", "Where a purpose or audience is expected, the object has the configured RSM content type."
    RSM_TYPE_PROVISIONAL = W, "-", "The RSM identifiers in use are assigned ones, not this project's provisional ones."
    RSM_VERSION = E, "RSM", "The message has version 0."
    RSM_FIELDS = E, "RSM", "The content begins with a purpose and an audience."
    RSM_RESOURCES = E, "RSM", "The resources are well formed, as in a checklist, and the EE certificate holds them."
    RSM_EE = E, "RSM", "The EE certificate meets the demands made of a checklist's."
    RSM_DIGESTALG = E, "RSM", "The signed hash is a SHA-256."
    RSM_HASH = E, "RSM", "The message was given and has the signed hash."
    RSM_PURPOSE = E, "RSM", "The verifier stated a purpose, and the object has exactly that one."
    RSM_AUDIENCE = E, "RSM", "The verifier stated its audiences, and the object has exactly one of them."
    RSM_AUDIENCE_GLOBAL = E, "RSM", "A message for everyone is accepted only by a verifier that lists `everyone`."

    # Route origin authorisations (ROA)
    ROA_VERSION = E, "9582 §4.1", "The ROA has version 0."
    ROA_ASID = E, "9582 §4.2", "The AS number fits in 32 unsigned bits."
    ROA_AFI = E, "9582 §4.3.1", "An address family is IPv4 or IPv6, without a SAFI."
    ROA_FAMILY_DUPLICATE = E, "9582 §4.3.1", "No address family is repeated."
    ROA_EMPTY = E, "9582 §4", "There is an address family, and a prefix in each."
    ROA_PREFIX = E, "9582 §4.3.2.1", "A prefix is no longer than its family allows."
    ROA_PREFIX_MAPPED = E, "9582 §4.3.1", "No IPv6 prefix lies within the IPv4-mapped addresses, ::ffff:0:0/96."
    ROA_MAXLENGTH = E, "9582 §4.3.2.2", "A maxLength lies between the length of its prefix and that of an address."
    ROA_MAXLENGTH_SUPERFLUOUS = W, "9582 §4.3.2.2", "A maxLength is left out where it equals the length of its prefix."
    ROA_ORDER = W, "9582 §4.3.3", "The prefixes are in order of family, address, length and maxLength."
    ROA_DUPLICATE = W, "9582 §4.3.2.3", "No prefix is listed twice."
    ROA_EE_IP = E, "9582 §5", "The EE certificate has the IP resources extension."
    ROA_EE_INHERIT = E, "9582 §5", "That extension does not inherit."
    ROA_EE_AS = L, "9582 §5", "The EE certificate has no AS resources extension."
    ROA_RESOURCES_SUBSET = E, "9582 §5", "The EE certificate holds every prefix of the ROA."

    # AS provider authorisations (ASPA)
    ASPA_VERSION = E, "ASPA §3.1", "The ASPA states version 1."
    ASPA_LEGACY = E, "ASPA §3", "The ASPA is not in the layout of the drafts before June 2023."
    ASPA_CUSTOMER = E, "ASPA §3.2", "The customer is an AS number from 1 to 4294967295."
    ASPA_PROVIDERS_EMPTY = E, "ASPA §3", "There is a provider."
    ASPA_PROVIDERS_VALUE = E, "ASPA §3", "Each provider's AS number fits in 32 unsigned bits."
    ASPA_PROVIDERS_ORDER = E, "ASPA §3.3", "The providers are in ascending order, and none is repeated."
    ASPA_PROVIDERS_SELF = E, "ASPA §3.3", "The customer is not among its own providers."
    ASPA_PROVIDERS_AS0 = T, "ASPA §3.3", "AS0, which means that there is no provider, stands only alone."
    ASPA_PROVIDERS_LIMIT = E, "ASPA §5.5", "There are at most 10,000 providers."
    ASPA_EE_AS = E, "ASPA §4", "The EE certificate lists AS numbers, and the customer is among them."
    ASPA_EE_EXACT = E, "ASPA §4", "The EE certificate holds no AS number but the customer's."
    ASPA_EE_IP = E, "ASPA §4", "The EE certificate has no IP resources extension."

    # Certificate requests
    REQ_VERSION = E, "6487 §6.1.1", "A PKCS#10 request has version 0."
    REQ_SUBJECT = W, "6487 §6.1.1", "The request leaves the subject name to the issuer."
    REQ_KEY = E, "6487 §6.1.1", "The requested key is RSA with 2048 bits and exponent 65537. A BGPsec router's is P-256 (RFC 8608 §3.1)."
    REQ_SIGALG = E, "7935 §2", "The request is signed with sha256WithRSAEncryption, or by a router with ecdsa-with-SHA256."
    REQ_SIGNATURE = E, "2986 §3", "A PKCS#10 request was signed with the key it carries."
    REQ_ATTRS = E, "6487 §6.1.1", "The request has no attribute but one extensionRequest."
    REQ_EXT = E, "6487 §6.3", "Only basic constraints, key usage, extended key usage and SIA are requested, once each."
    REQ_BC = E, "6487 §6.3", "No path length is requested."
    REQ_KEYUSAGE = E, "6487 §6.3", "Only a CA asks for keyCertSign or cRLSign."
    REQ_EKU = E, "6487 §6.3", "A CA does not ask for extended key usage. A router that does asks for its own (RFC 8209 §3.2)."
    REQ_SIA_CA = E, "6487 §6.3", "A CA's request gives its repository and manifest."
    REQ_SIA_EE = W, "6487 §6.3", "An EE's request gives the URI of its object. One for an RSC or RSM rightly does not."
    REQ_ROUTER_IGNORED = W, "8209 §3.2", "A router does not ask for cA, an SIA or a CA's key usages, which its issuer ignores."
    CRMF_VERSION = E, "6487 §6.2.1", "A CRMF template asks for version 3 or for none."
    CRMF_FORBIDDEN = E, "6487 §6.2.1", "A CRMF template has no serial number, signing algorithm, issuer or unique identifier."
    CRMF_KEY = E, "6487 §6.2.1", "A CRMF template has a public key."
    CRMF_CONTROLS = W, "6487 §6.2.2", "A CRMF request has no control but the authenticator."
    CRMF_POP = E, "4211 §4.1", "The proof of possession is a signature by the requested key."
    CRMF_POP_ABSENT = W, "4211 §4", "A CRMF request proves possession of its key."

    # Two-tier trust anchors
    TAO_ROOT = E, "TAO §6.3", "The registry root is configured, in date, self-signed and without resources."
    TAO_EE = E, "TAO §6.3", "The object's EE certificate is a current one from the root, without resources."
    TAO_CRL = E, "TAO C.2", "The root's CRL is at hand, valid, and does not revoke that certificate."
    TAO_CMS = E, "TAO C.1", "The trust anchor object can be found and is a sound signed object."
    TAO_TYPE = E, "TAO C.1.1", "The object has content type 1.2.840.113549.1.9.16.1.33."
    TAO_CONTENT = E, "TAO C.1.1", "The content is a valid self-signed RPKI anchor."
    TAO_KEY = E, "TAO §6.3.1", "The root and the RPKI anchor do not share a key."

    # Inputs and jobs
    INPUT_UNREADABLE = E, "-", "The file can be opened and read."
    INPUT_EMPTY = E, "-", "The file is not empty."
    INPUT_FORMAT = E, "-", "The file holds one object, as DER, PEM or base64."
    JOB_SYNTAX = E, "-", "The job has only known keys, with values of the right form."
    JOB_FILES = E, "-", "An RSM or RTA is given no more than one file."
    JOB_REQUIRED = E, "-", "The job checks a file, or demands resources or addresses, if that is required of every job."
    JOB_RESOURCES = E, "-", "The object is signed with all the resources that the job demands."
    JOB_CRASHED = E, "-", "The job does not kill the process that runs it. This is no verdict on the object."
    JOB_INTERNAL = E, "-", "rpkicms itself does not fail on the job. This is no verdict on the object."
    FETCH_FAILED = W, "9286 §6.6", "Each file on the path is as its server has it. A warning only if the server is at fault; else the verdict is undetermined."

    # Settings and signing
    CONFIG_VALUE = E, "-", "Each setting has a usable value."
    CONFIG_EVIDENCE = E, "-", "The folder for evidence is new or empty, can be written, and is enough to verify the object."
    CONFIG_TRUST = E, "-", "There is a trust anchor, and the trust files and folders can be read."
    SIGN_VALUE = E, "-", "Each argument of a signing or CA operation has a usable value."
    SIGN_KEY = E, "-", "The private key can be read and belongs to its certificate."
    SIGN_CERTIFICATE = E, "-", "The signing certificate is of the right kind and in date."
    SIGN_RESOURCES = E, "-", "The signer holds the resources."
    SIGN_FILENAME = E, "-", "A checklist can carry the file's name."
    SIGN_LIFETIME = W, "-", "A new certificate does not outlast its CA's."
    SIGN_REUSED = W, "6487 §3", "An EE certificate signs only one object."
    SIGN_CA_URI = W, "6487 §4.8.7", "The URI that is given for a CA's certificate is not that of its issuer's."
    SIGN_CRL_URI = W, "9286 §2", "A CA's CRL lies in that CA's own repository."
    SIGN_EXISTS = E, "-", "No file is replaced unless that was asked for."
    SIGN_WRITE = E, "-", "The output can be written."
    CA_FOLDER = E, "-", "The CA folder is whole and of a known format version."
    CA_BEHIND = E, "9286 §4.2.1", "A CA's folder knows all that the CA has published: its last number, and each revocation."
    CA_CACHE_EMPTY = W, "-", "A CA that has published before finds its last publication in the cache."
    CA_REVOKED = W, "-", "A CA's own certificate is not on the CRL that its parent has published."
    CA_CLOCK = W, "-", "Nothing that a CA has issued is dated ahead of the clock."
    CA_EXPIRING = W, "-", "A CA's certificate is not near its end."
    CA_INCOMPLETE = W, "-", "A change that a child CA makes together with its parent has taken effect in both folders."
    CA_SERIAL_UNKNOWN = W, "-", "A serial number that is revoked is in the CA's record of what it issued."
    CA_CHILD_RESOURCES = W, "6487 §7.1", "A renewal leaves no current certificate below the CA claiming more than the CA holds."
    CA_CHILD_REVIVED = W, "-", "A new certificate is not for the key of a child that was revoked."
    CA_CHILD_CURRENT = W, "-", "A child's certificate that is revoked has not been replaced by one that is still current."
    # fmt: on


RULES = {rule.id: rule for rule in Rule}

# The rule that opens each part of the catalogue, and the heading of that part.
HEADINGS = {
    Rule.DER_SYNTAX: "Encoding",
    Rule.CMS_TYPE: "CMS wrapper",
    Rule.CERT_VERSION: "Certificates",
    Rule.RES_IP_AFI: "Resource sets",
    Rule.CRL_VERSION: "CRLs",
    Rule.PATH_ISSUER_MISSING: "Paths and anchors",
    Rule.MFT_MISSING: "Manifests",
    Rule.RSC_TYPE: "Signed checklists (RSC)",
    Rule.RTA_TYPE: "Resource tagged attestations (RTA)",
    Rule.RSM_TYPE: "Signed messages (RSM)",
    Rule.ROA_VERSION: "Route origin authorisations (ROA)",
    Rule.ASPA_VERSION: "AS provider authorisations (ASPA)",
    Rule.REQ_VERSION: "Certificate requests",
    Rule.TAO_ROOT: "Two-tier trust anchors",
    Rule.INPUT_UNREADABLE: "Inputs and jobs",
    Rule.CONFIG_VALUE: "Settings and signing",
}
