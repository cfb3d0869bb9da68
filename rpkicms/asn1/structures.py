"""asn1crypto schemas for the RPKI structures that it lacks. They are for writing: asn1crypto accepts BER."""

from asn1crypto import core

# mypy: disable-error-code="misc"
# ruff: noqa: RUF012


class _Range(core.Sequence):
    _fields = [("min", core.Any), ("max", core.Any)]


class Entry(core.Choice):
    """ASIdOrRange, or IPAddressOrRange."""

    _alternatives = [("id", core.Integer), ("prefix", core.OctetBitString), ("range", _Range)]


class Entries(core.SequenceOf):
    _child_spec = Entry


class EntriesOrInherit(core.Choice):
    _alternatives = [("inherit", core.Null), ("entries", Entries)]


class AsIdentifiers(core.Sequence):
    _fields = [("asnum", EntriesOrInherit, {"explicit": 0})]


class _Family(core.Sequence):
    _fields = [("afi", core.OctetString), ("addresses", EntriesOrInherit)]


class Families(core.SequenceOf):
    _child_spec = _Family


class _ResourceBlock(core.Sequence):
    _fields = [
        ("as", AsIdentifiers, {"explicit": 0, "optional": True}),
        ("ip", Families, {"explicit": 1, "optional": True}),
    ]


class _AttestedResources(core.Sequence):
    _fields = [
        ("as", Entries, {"explicit": 0, "optional": True}),
        ("ip", Families, {"explicit": 1, "optional": True}),
    ]


class Algorithm(core.Sequence):
    """asn1crypto's own adds NULL parameters, which rpki-client refuses in a checklist."""

    _fields = [("algorithm", core.ObjectIdentifier), ("parameters", core.Any, {"optional": True})]


class _ChecklistEntry(core.Sequence):
    _fields = [("name", core.IA5String, {"optional": True}), ("hash", core.OctetString)]


class _ChecklistEntries(core.SequenceOf):
    _child_spec = _ChecklistEntry


_VERSION = ("version", core.Integer, {"explicit": 0, "default": 0})


class Checklist(core.Sequence):
    _fields = [_VERSION, ("resources", _ResourceBlock), ("algorithm", Algorithm), ("entries", _ChecklistEntries)]


class Message(core.Sequence):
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
    _fields = [
        _VERSION,
        ("number", core.Integer),
        ("this_update", core.GeneralizedTime),
        ("next_update", core.GeneralizedTime),
        ("algorithm", core.ObjectIdentifier),
        ("entries", _ManifestEntries),
    ]
