"""Loads what earlier releases pickled. Their pickles name private classes, for which this module stands in.

Since release 0.3.0, the pickles of verifiers and verdicts hold only public settings and values. The functions for them
take the state that release 0.1.0 or 0.2.0 pickled, and give the state that is pickled today.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .rules.catalogue import RULES, Level, Rule
from .support import oids
from .support.names import format_name
from .support.times import as_datetime

_PRIVATE_CLASSES = {
    "rpkicms.faults": ["Policy"],
    "rpkicms.inputs.rsm": ["RsmScheme"],
    "rpkicms.objects.aspa": ["Providers"],
    "rpkicms.objects.roa": ["Authorisation"],
    "rpkicms.pipeline.configuration": ["Configuration"],
    "rpkicms.rules.policy": ["Policy"],
    "rpkicms.settings": ["Settings"],
    "rpkicms.trust.editions": ["Keeper", "Terms"],
    "rpkicms.trust.files": ["TrustSources", "Named", "TrustFile"],
    "rpkicms.trust.material": ["TrustFiles", "Given"],
    "rpkicms.verdict": ["Chain"],
}


class _StandIn:
    """Takes the attributes of any instance, or the fields of any named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> _StandIn:
        instance = super().__new__(cls)
        instance.fields = fields
        return instance


def install() -> None:
    """Makes the old names resolvable. Call this once the package's own modules are loaded."""
    for module_name, class_names in _PRIVATE_CLASSES.items():
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
        for name in class_names:
            vars(module).setdefault(name, type(name, (_StandIn,), {}))
    Rule._missing_ = classmethod(_rule_with_value)  # type: ignore[method-assign,assignment]


def install_signing() -> None:
    """Up to release 0.3.0, the CA's modules lay directly in signing/. Call this once they are loaded."""
    for name in "authority", "folder", "publication", "revocation":
        sys.modules[f"rpkicms.signing.{name}"] = sys.modules[f"rpkicms.signing.ca.{name}"]


def _rule_with_value(cls: type[Rule], value: Any) -> Rule | None:
    """Release 0.2.0 pickled a rule as its level, source and text. A rule's level or text may have changed since."""
    _, _, text = value
    if text == "Every fetch succeeded, so that no earlier copy had to be relied on.":
        return cls.FETCH_FAILED
    return next((rule for rule in cls if rule.text == text), None)


def slots(state: tuple[None, dict[str, Any]]) -> dict[str, Any]:
    """Both releases pickled most values as Python does by default for a class with slots."""
    _, by_name = state
    return dict(by_name)


# Verdicts


def verdict_state(state: Any, format_prefix: Callable[[int, int, int], str]) -> dict[str, Any]:
    fields = slots(state)
    fields["retryable"] = fields.get("outcome") == "undetermined" and not str(fields["reason"]).startswith("job.")
    fields.setdefault("outcome", "valid" if fields["valid"] else "undetermined")
    for old_name, name in ("_until", "valid_until"), ("_expires", "expires"):
        seconds = fields.pop(old_name, None)
        fields[name] = None if seconds is None else as_datetime(seconds)
    payload = fields.pop("_payload", None)
    fields["content"] = None if payload is None else _content(payload, format_prefix)
    return fields


def _content(payload: Any, format_prefix: Callable[[int, int, int], str]) -> dict[str, Any]:
    asn, entries = payload.fields
    if type(payload).__name__ == "Providers":
        return {"type": "aspa", "customer": asn, "providers": list(entries)}
    prefixes = [
        {"prefix": format_prefix(kind, address, length), "max_length": max_length}
        for kind, address, length, max_length in entries
    ]
    return {"type": "roa", "asn": asn, "prefixes": prefixes}


def signer_state(state: Any, make_certificate: Callable[[bytes, str, str, str], object]) -> dict[str, Any]:
    fields = slots(state)
    chain = fields["_chain"]
    path = list(getattr(chain, "certificates", ()))  # only release 0.1.0 had them ready
    above = None if path else chain
    while above is not None:
        der, subject, key_id, location = above._own
        path.append(make_certificate(der, format_name(subject), key_id.hex(), location))
        above = above._above
    return {
        "key_id": fields["key_id"],
        "serial": fields["serial"],
        "certificate": make_certificate(fields["_der"], format_name(fields["_subject"]), fields["key_id"], "embedded"),
        "path": tuple(path),
        "trust_anchor": chain.anchor,
    }


# Verifiers


def verifier_state(state: Any) -> dict[str, Any]:
    """Leaves a state of today's form as it is."""
    if isinstance(state, tuple):
        settings, _ = state
        return _verifier_0_1_0(settings)
    if "_configuration" in state:
        return _verifier_0_2_0(state["_configuration"])
    return dict(state)


def _verifier_0_1_0(settings: Any) -> dict[str, Any]:
    policy, at, rsm_oids, files, caches, manifests, fetch, refresh_interval = settings.fields
    trust_files = []
    for argument in files.fields:
        given = [one.fields for one in argument]
        trust_files.append([(label, data if path is None else path) for label, path, data, _ in given])
    return {
        **_by_argument(trust_files),
        **_policy_settings({RULES[name] for name in policy._warnings}, not_yet_there={Rule.ASPA_PROVIDERS_AS0}),
        "at": at,
        "rsm_content_type": rsm_oids.content_type,
        "rsm_arc": rsm_oids.arc,
        "caches": caches,
        "manifests": manifests,
        "fetch": fetch,
        "registries": False,
        "refresh_interval": refresh_interval,
    }


def _verifier_0_2_0(configuration: Any) -> dict[str, Any]:
    terms, sources, refresh_interval = configuration.keeper.fields
    policy, _, caches, manifests, fetch, registries, _ = terms.fields
    trust_files = []
    for argument in sources._kinds:
        given = [one.fields for one in argument]
        trust_files.append([(label, sources._pipes.get(source, source)) for label, source, *_ in given])
    return {
        **_by_argument(trust_files),
        **_policy_settings(policy._warnings, not_yet_there=set()),
        "at": configuration.at,
        "rsm_content_type": oids.dotted(configuration.rsm.content_type),
        "rsm_arc": oids.dotted(configuration.rsm.everyone).removesuffix(".0.0"),
        "caches": caches,
        "manifests": manifests,
        "fetch": fetch,
        "registries": registries,
        "refresh_interval": refresh_interval,
    }


def _by_argument(trust_files: list[Any]) -> dict[str, Any]:
    return dict(zip(("tals", "anchors", "certificates", "crls"), trust_files, strict=True))


def _policy_settings(warnings: set[Rule], not_yet_there: set[Rule]) -> dict[str, Any]:
    """Both releases kept only the rules that warn. In both, `mft.object.listed` did so without being asked.

    In both, `mft.complete` was always an error.
    """
    strict_rules = {rule for rule in Rule if rule.level is Level.STRICT} - not_yet_there - {Rule.MFT_COMPLETE}
    tolerated = {rule for rule in warnings if rule.level in (Level.STRICT, Level.LAB)} - {Rule.MFT_OBJECT_LISTED}
    return {"strict": not strict_rules <= warnings, "tolerate": sorted(rule.id for rule in tolerated)}
