"""The trust anchors of the five regional Internet registries. Each is trusted by the hash of its key."""

from ..profile.tal import Tal


def _tal(name: str, https: str, rsync: str, key_id: str, key_hash: str) -> Tal:
    return Tal(name, (f"https://{https}", f"rsync://{rsync}"), bytes.fromhex(key_id), bytes.fromhex(key_hash))


REGISTRIES = (
    _tal(
        "afrinic",
        "rpki.afrinic.net/repository/AfriNIC.cer",
        "rpki.afrinic.net/repository/AfriNIC.cer",
        "eb680f38f5d6c71bb4b106b8bd06585012da31b6",
        "25927ba316fb67f1a19355b900230fb9529186c25800bd57d94d17ecb50b0034",
    ),
    _tal(
        "apnic",
        "rpki.apnic.net/repository/apnic-rpki-root-iana-origin.cer",
        "rpki.apnic.net/repository/apnic-rpki-root-iana-origin.cer",
        "0b9cca90dd0d7a8a37666b19217fe0d84037b7a2",
        "bae5d3c3d3b7d1195d756765f8c4164158927affdaea3f91c69a8c02d8cf3022",
    ),
    _tal(
        "arin",
        "rrdp.arin.net/arin-rpki-ta.cer",
        "rpki.arin.net/repository/arin-rpki-ta.cer",
        "13d4f24f9a9fcd98db36f930631808c88f3974bc",
        "e5ce11ce20c2811efec8209615e688946baf4988fbe263450345c0c0e14c944f",
    ),
    _tal(
        "lacnic",
        "rrdp.lacnic.net/ta/rta-lacnic-rpki.cer",
        "repository.lacnic.net/rpki/lacnic/rta-lacnic-rpki.cer",
        "fc8a9cb3ed184e17d30eea1e0fa7615ce4b1af47",
        "2b701ba6899728b1e45c0be30938174fb60171ed3959525a4d13a5845a0ba489",
    ),
    _tal(
        "ripe",
        "rpki.ripe.net/ta/ripe-ncc-ta.cer",
        "rpki.ripe.net/ta/ripe-ncc-ta.cer",
        "e8552b1fd6d1a4f7e404c6d8e5680d1ebc163fc3",
        "5e22b2daa07f1a6b78d2f81b0ca5e06eafc2a9c817d1edfc78021522a987b34e",
    ),
)
