"""Checklists whose only trust is a registry root, which vouches for the shared anchor."""

from rpkicms.support import oids

from .. import lab
from ..tree import attribute, change, flip_last_bit, integer, put


def add_to(suite):
    def under(label, rule, description, **options):
        root = suite.other_anchor(lab.registry_root(f"root-{label}", suite.anchor, **options))
        trust = {"tals": [], "anchors": [suite.file(f"tao/{label}.cer", root.der)]}
        suite.case(f"tao/{label}", rule, description, suite.member.rsc(), trust=trust)
        return root

    under("valid", None, "Nothing is wrong.")
    under("attribute", None, "The object has an unknown attribute.", signer=attribute("1.2.3", integer(1)))
    under("root-expired", "tao.root", "The root has expired.", root={"end": lab.PAST})
    under("ee-expired", "tao.ee", "The object's EE has expired.", end=lab.PAST)
    under("ee-resources", "tao.ee", "The object's EE has resources.", held=lab.SIGNED)
    under("ee-forged", "tao.ee", "The EE's signature is wrong.", wrapper=change((1, 0, 3, 0), flip_last_bit))
    under("revoked", "tao.crl", "The object's EE is revoked.", serial=9).revoked.add(9)
    under("crl-stale", "tao.crl", "The root's CRL is stale.").crl_options = {"end": lab.PAST}
    under("version", "tao.cms", "The signed data has version 1.", wrapper=put((1, 0, 0), integer(1)))
    under("signature", "tao.cms", "The object's signature is wrong.", wrapper=change((1, 0, 4, 0), flip_last_bit))
    under("type", "tao.type", "The object has the content type of a ROA.", kind=oids.ROA)
    under("content", "tao.content", "The content is not self-signed.", content=suite.member.der)
    under("same-key", "tao.key", "The root has the anchor's key.", root={"key": "ca ta"})
    under("other-anchor", "path.anchor", "The object holds another anchor.", content=lab.Ca("unrelated").der)
