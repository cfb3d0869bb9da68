"""asn1crypto schemas for the RPKI structures that it lacks. They are only for writing, as asn1crypto accepts BER."""

from asn1crypto import core

# mypy: disable-error-code="misc"
# ruff: noqa: RUF012

_VERSION = ("version", core.Integer, {"explicit": 0, "default": 0})


class _Range(core.Sequence):
    _fields = [("min", core.Any), ("max", core.Any)]


class Entry(core.Choice):
    """This stands for both ASIdOrRange and IPAddressOrRange of RFC 3779."""

    _alternatives = [("id", core.Integer), ("prefix", core.OctetBitString), ("range", _Range)]


class Entries(core.SequenceOf):
    _child_spec = Entry


class EntriesOrInherit(core.Choice):
    """This stands for both ASIdentifierChoice and IPAddressChoice of RFC 3779."""

    _alternatives = [("inherit", core.Null), ("entries", Entries)]


class AsIdentifiers(core.Sequence):
    _fields = [("asnum", EntriesOrInherit, {"explicit": 0})]


class _Family(core.Sequence):
    _fields = [("afi", core.OctetString), ("addresses", EntriesOrInherit)]


class Families(core.SequenceOf):
    """This is IPAddrBlocks of RFC 3779."""

    _child_spec = _Family


class _ResourceBlock(core.Sequence):
    _fields = [
        ("as", AsIdentifiers, {"explicit": 0, "optional": True}),
        ("ip", Families, {"explicit": 1, "optional": True}),
    ]


class _AttestedResources(core.Sequence):
    """An RTA lists its AS numbers directly, without the ASIdentifiers that a checklist has around them."""

    _fields = [
        ("as", Entries, {"explicit": 0, "optional": True}),
        ("ip", Families, {"explicit": 1, "optional": True}),
    ]


class Algorithm(core.Sequence):
    """This AlgorithmIdentifier replaces asn1crypto's, whose NULL parameters rpki-client refuses in a checklist."""

    _fields = [("algorithm", core.ObjectIdentifier), ("parameters", core.Any, {"optional": True})]


class _ChecklistEntry(core.Sequence):
    _fields = [("name", core.IA5String, {"optional": True}), ("hash", core.OctetString)]


class _ChecklistEntries(core.SequenceOf):
    _child_spec = _ChecklistEntry


class Checklist(core.Sequence):
    """This is the content of an RSC (RFC 9323)."""

    _fields = [_VERSION, ("resources", _ResourceBlock), ("algorithm", Algorithm), ("entries", _ChecklistEntries)]


class Message(core.Sequence):
    """This is the content of an RSM."""

    _fields = [
        _VERSION,
        ("purpose", core.ObjectIdentifier),
        ("audience", core.ObjectIdentifier),
        ("resources", _ResourceBlock),
        ("algorithm", Algorithm),
        ("hash", core.OctetString),
    ]


class _KeyIds(core.SetOf):
    _child_spec = core.OctetString


class Attestation(core.Sequence):
    """This is the content of an RTA."""

    _fields = [
        _VERSION,
        ("key_ids", _KeyIds),
        ("resources", _AttestedResources),
        ("algorithm", Algorithm),
        ("digest", core.OctetString),
    ]


class _ManifestEntry(core.Sequence):
    _fields = [("name", core.IA5String), ("hash", core.OctetBitString)]


class _ManifestEntries(core.SequenceOf):
    _child_spec = _ManifestEntry


class Manifest(core.Sequence):
    """This is the content of a manifest (RFC 9286)."""

    _fields = [
        _VERSION,
        ("number", core.Integer),
        ("this_update", core.GeneralizedTime),
        ("next_update", core.GeneralizedTime),
        ("algorithm", core.ObjectIdentifier),
        ("entries", _ManifestEntries),
    ]
