"""A second reading of an object, by asn1crypto alone, to hold ours against."""

from asn1crypto import cms, core, x509

from rpkicms.asn1 import structures
from rpkicms.resources import BITS
from rpkicms.support import oids

_CONTENT = {"rsc": structures.Checklist, "rsm": structures.Message, "rta": structures.Attestation}


def _address(kind, encoded, fill):
    digits = "".join(map(str, core.BitString.load(encoded).native))
    return int(digits.ljust(BITS[kind], fill), 2)


def _ranges(kind, entries):
    ranges = []
    for entry in entries:
        ends = [entry.chosen[end].dump() for end in ("min", "max")] if entry.name == "range" else [entry.dump()] * 2
        if kind == 0:
            ranges.append(tuple(core.Integer.load(end).native for end in ends))
        else:
            ranges.append((_address(kind, ends[0], "0"), _address(kind, ends[1], "1")))
    return tuple(ranges)


def _choice(kind, choice):
    return None if choice.name == "inherit" else _ranges(kind, choice.chosen)


def _holdings(as_part, families):
    held = [(), (), ()]
    if isinstance(as_part, structures.AsIdentifiers):
        held[0] = _choice(0, as_part["asnum"])
    elif isinstance(as_part, structures.Entries):
        held[0] = _ranges(0, as_part)
    for family in families if isinstance(families, structures.Families) else ():
        kind = family["afi"].native[1]
        held[kind] = _choice(kind, family["addresses"])
    return tuple(held)


def certificate(der):
    body = x509.Certificate.load(der, strict=True)["tbs_certificate"]
    values = {e["extn_id"].contents: e["extn_value"].contents for e in body["extensions"]}
    parts = [
        kind.load(values[oid], strict=True) if oid in values else None
        for kind, oid in ((structures.AsIdentifiers, oids.AS_RESOURCES), (structures.Families, oids.IP_RESOURCES))
    ]
    return {
        "serial": body["serial_number"].native,
        "not_before": body["validity"]["not_before"].native.timestamp(),
        "not_after": body["validity"]["not_after"].native.timestamp(),
        "spki": body["subject_public_key_info"].dump(),
        "key_id": body["subject_public_key_info"].sha1,
        "resources": _holdings(*parts),
    }


def signed_object(der):
    """The content, and the certificate of each signer."""
    data = cms.ContentInfo.load(der, strict=True)["content"]
    by_key = {
        choice.chosen["tbs_certificate"]["subject_public_key_info"].sha1: choice.dump()
        for choice in data["certificates"]
    }
    return bytes(data["encap_content_info"]["content"]), [by_key[info["sid"].native] for info in data["signer_infos"]]


def content(kind, der):
    """The resources, and the signed names and hashes."""
    decoded = _CONTENT[kind].load(der, strict=True)
    resources = _holdings(decoded["resources"]["as"], decoded["resources"]["ip"])
    if kind == "rsc":
        return resources, [(entry["name"].native, entry["hash"].native) for entry in decoded["entries"]]
    return resources, [(None, decoded["hash" if kind == "rsm" else "digest"].native)]


def covers(outer, inner):
    return all(any(a <= low and high <= b for a, b in outer[kind]) for kind in range(3) for low, high in inner[kind])
