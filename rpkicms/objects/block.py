"""The ResourceBlock of RFC 9323 §4.2 and its demands on the EE certificate, which an RSM shares."""

from collections.abc import Sequence

from .. import oids
from ..asn1.reader import WHOLE, explicit, sequence
from ..faults import Fault
from ..profile import rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..resources import AS, IPV4, IPV6, NOTHING, Ranges, Sets, difference, spell, within
from ..text import some

BLOCK = sequence(
    "the resources",
    explicit(0, rfc3779.AS_IDENTIFIERS._replace(capture=WHOLE)).optional,
    explicit(1, rfc3779.FAMILIES).optional,
)
_BROADER = {
    "res.empty": "rsc.resources.missing",
    "res.ip.afi": "rsc.resources.form",
    "res.as.rdi": "rsc.resources.form",
}


def read_block(
    as_part: bytes | None,
    inherit: bytes | None,
    as_list: bytes | None,
    rdi: bytes | None,
    families: Sequence[rfc3779.Family] | None,
    found: list[Fault],
) -> Sets:
    """Takes what BLOCK captures."""
    faults: list[Fault] = []
    asns: Ranges | None = () if as_part is None else rfc3779.read_as_choice(inherit, as_list, rdi, faults)
    ipv4, ipv6 = ((), ()) if families is None else rfc3779.read_families(families, faults, len(asns or ()))
    if as_part is None and families is None:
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
    sound = True
    for label, extension, needed, inherits in (
        ("AS", oids.AS_RESOURCES, resources[AS], held[AS] is None),
        (
            "IP",
            oids.IP_RESOURCES,
            resources[IPV4] or resources[IPV6],
            held[IPV4] is None or held[IPV6] is None,
        ),
    ):
        if needed and extension not in present:
            sound = False
            found.append(Fault("rsc.ee.extension", f"the EE certificate has no {label} resources extension"))
        elif inherits:
            sound = sound and not needed
            reason = "rsc.ee.inherit" if needed else "rsc.ee.inherit.unused"
            found.append(Fault(reason, f"the EE certificate inherits {label} resources"))
    explicit_holdings = rfc3779.effective(held, NOTHING)
    if sound and not within(resources, explicit_holdings):
        excess = some(spell(difference(resources, explicit_holdings)))
        found.append(Fault("rsc.resources.subset", f"the content claims {excess}, which the EE certificate lacks"))


def check_digest_algorithm(encoded: bytes, reason: str, found: list[Fault]) -> None:
    if encoded != oids.SHA256_ALGORITHMS[0]:
        if encoded == oids.SHA256_ALGORITHMS[1]:
            found.append(Fault("rsc.digestalg.null", "the content's digest algorithm has NULL parameters"))
        else:
            found.append(Fault(reason, "the content's digest algorithm is not SHA-256"))
