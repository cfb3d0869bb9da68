"""The ResourceBlock of RFC 9323 §4.2 and its demands on the EE certificate, which an RSM shares."""

from ..asn1.reader import explicit, opaque, sequence
from ..profile import rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..resources import AS, IPV4, IPV6, NOTHING, Sets, difference, spell
from ..rules.faults import Fault
from ..support import oids
from ..support.text import some

BLOCK = sequence(
    "the resources", explicit(0, opaque("the AS part")).optional, explicit(1, opaque("the IP part")).optional
)
_BROADER = {
    "res.empty": "rsc.resources.missing",
    "res.ip.afi": "rsc.resources.form",
    "res.as.rdi": "rsc.resources.form",
}


def read_block(as_part: bytes | None, ip_part: bytes | None, found: list[Fault]) -> Sets:
    """Takes what BLOCK captures."""
    (asns, ipv4, ipv6), faults = rfc3779.read_holdings(as_part, ip_part)
    if as_part is None and ip_part is None:
        found.append(Fault("rsc.resources.missing", "the content names no resources"))
    if asns is None or ipv4 is None or ipv6 is None:
        found.append(Fault("rsc.resources.form", "the content's resources use inherit"))
    for fault in faults:
        found.append(fault.about("the content").under(_BROADER.get(fault.reason, fault.reason)))
    return asns or (), ipv4 or (), ipv6 or ()


def check_ee(ee: UnverifiedCertificate, resources: Sets, found: list[Fault]) -> None:
    present, held = ee.extensions.present, ee.holdings
    if oids.SIA in present:
        message = "the EE certificate has subject information access, as if the object were in a repository"
        found.append(Fault("rsc.ee.sia", message))
    asns, ipv4, ipv6 = held
    sound = _check_extension("AS", bool(resources[AS]), oids.AS_RESOURCES in present, asns is None, found)
    needed = bool(resources[IPV4] or resources[IPV6])
    sound &= _check_extension("IP", needed, oids.IP_RESOURCES in present, ipv4 is None or ipv6 is None, found)
    if sound and resources != held:
        lacking = difference(resources, rfc3779.effective(held, NOTHING))
        if excess := some(spell(lacking)):
            found.append(Fault("rsc.resources.subset", f"the content claims {excess}, which the EE certificate lacks"))


def _check_extension(label: str, needed: bool, present: bool, inherits: bool, found: list[Fault]) -> bool:
    """False if the content's resources cannot be compared with it."""
    if needed and not present:
        found.append(Fault("rsc.ee.extension", f"the EE certificate has no {label} resources extension"))
    elif inherits:
        reason = "rsc.ee.inherit" if needed else "rsc.ee.inherit.unused"
        found.append(Fault(reason, f"the EE certificate inherits {label} resources"))
    return not needed or (present and not inherits)


def check_digest_algorithm(encoded: bytes, reason: str, found: list[Fault]) -> None:
    if encoded != oids.SHA256_ALGORITHMS[0]:
        if encoded == oids.SHA256_ALGORITHMS[1]:
            found.append(Fault("rsc.digestalg.null", "the content's digest algorithm has NULL parameters"))
        else:
            found.append(Fault(reason, "the content's digest algorithm is not SHA-256"))
