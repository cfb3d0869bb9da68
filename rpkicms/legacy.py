"""Loads what earlier releases pickled. Their pickles name private classes, for which this module stands in.

Today's pickles hold only public settings and values, so nothing need ever be added here.
"""

import sys
from types import ModuleType
from typing import Any

from .rules.catalogue import RULES, Level, Rule
from .settings import RsmOids
from .support import oids


class _Instance:
    """Takes the attributes of any instance, or the fields of any named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_Instance":
        instance = super().__new__(cls)
        instance.fields = fields
        return instance


def _rule_with_value(cls: type[Rule], value: Any) -> Rule | None:
    """Release 0.2.0 pickled a rule as its level, source and text. A rule's level may have changed since."""
    return next((rule for rule in cls if rule.text == value[-1]), None)


def _stand_in(module_name: str, *names: str) -> None:
    module = sys.modules.setdefault(module_name, ModuleType(module_name))
    for name in names:
        vars(module).setdefault(name, _Instance)


def install() -> None:
    """Call this once the package's own modules are loaded."""
    _stand_in("rpkicms.settings", "Settings")
    _stand_in("rpkicms.faults", "Policy")
    _stand_in("rpkicms.rules.policy", "Policy")
    _stand_in("rpkicms.inputs.rsm", "RsmScheme")
    _stand_in("rpkicms.trust.material", "TrustFiles", "Given")
    _stand_in("rpkicms.trust.editions", "Keeper", "Terms")
    _stand_in("rpkicms.trust.files", "TrustSources", "Named", "TrustFile")
    Rule._missing_ = classmethod(_rule_with_value)  # type: ignore[method-assign,assignment]


def verifier_settings(state: Any) -> dict[str, Any]:
    """What `Verifier.__getstate__` would give today, from what it gave in any release."""
    if isinstance(state, tuple):
        return _from_0_1_0(state[0])
    if "_configuration" in state:
        return _from_0_2_0(state["_configuration"])
    return dict(state)


def _from_0_1_0(settings: Any) -> dict[str, Any]:
    policy, at, rsm_oids, files, caches, manifests, fetch, refresh_interval = settings.fields
    trust_files = [
        [(label, data if path is None else path) for label, path, data, _ in (given.fields for given in argument)]
        for argument in files.fields
    ]
    return {
        **_by_argument(trust_files),
        **_policy_settings({RULES[name] for name in policy._warnings}, not_yet_there={Rule.ASPA_PROVIDERS_AS0}),
        "at": at,
        "rsm_oids": RsmOids(rsm_oids.content_type, rsm_oids.arc),
        "caches": caches,
        "manifests": manifests,
        "fetch": fetch,
        "registries": False,
        "refresh_interval": refresh_interval,
    }


def _from_0_2_0(configuration: Any) -> dict[str, Any]:
    terms, sources, refresh_interval = configuration.keeper.fields
    policy, _, caches, manifests, fetch, registries, _ = terms.fields
    trust_files = [
        [(one.fields[0], sources._pipes.get(one.fields[1], one.fields[1])) for one in argument]
        for argument in sources._kinds
    ]
    rsm = configuration.rsm
    return {
        **_by_argument(trust_files),
        **_policy_settings(policy._warnings, not_yet_there=set()),
        "at": configuration.at,
        "rsm_oids": RsmOids(oids.dotted(rsm.content_type), oids.dotted(rsm.everyone).removesuffix(".0.0")),
        "caches": caches,
        "manifests": manifests,
        "fetch": fetch,
        "registries": registries,
        "refresh_interval": refresh_interval,
    }


def _by_argument(trust_files: list[Any]) -> dict[str, Any]:
    return dict(zip(("tals", "anchors", "certificates", "crls"), trust_files, strict=True))


def _policy_settings(warnings: set[Rule], not_yet_there: set[Rule]) -> dict[str, Any]:
    """Both releases kept only the rules that warn. In both, `mft.object.listed` did so without being asked."""
    strict_rules = {rule for rule in Rule if rule.level is Level.STRICT} - not_yet_there
    tolerated = [rule.id for rule in warnings if rule.level in (Level.STRICT, Level.LAB)]
    return {
        "strict": not strict_rules <= warnings,
        "tolerate": sorted(set(tolerated) - {Rule.MFT_OBJECT_LISTED.id}),
    }
