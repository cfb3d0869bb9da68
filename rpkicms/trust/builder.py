"""Certification path validation (RFC 6487 §7.2): collect upward, then validate downward.

A certificate names its issuer by a key id and some URIs: an issuer reference. `_collect` follows those references
upward and gathers each certificate that could be the issuer. It visits a reference once, so loops and junk cost one
visit each, and it believes nothing. `_validate` then starts at the anchors and goes down a level at a time. So a CA is
only ever reached through valid CAs, and the result for one reference depends on no other that is sought with it.

The RFC's seven conditions are numbered where they are checked: here, and in `validated.link_to` and `link_published`.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from ..profile import uris
from ..profile.certificate import Role, check_role
from ..profile.extensions import IssuerRef
from ..repository.files import Copies, File, Origin, Unusable
from ..repository.lookup import read_places
from ..resources import NOTHING
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from . import anchors
from .anchors import EnclosedAnchors
from .caches import PathCache
from .context import StoreContext
from .manifests import ManifestCopy, authenticate_manifests, publication_point
from .parsed import ParsedCertificate
from .selection import UnusableCopyError
from .ski_index import Mark, marks_of
from .validated import (
    CurrentManifest,
    Link,
    PublicationPoint,
    ValidatedCa,
    ValidatedIssuer,
    link_published,
    listed_resources,
    public_certificate,
)

_MOST_MANIFESTS = 8  # in one folder, that are asked about a missing certificate


@dataclass(slots=True, eq=False)
class Candidate:
    """A certificate with the key that a reference names."""

    file: File
    parsed: ParsedCertificate
    violations: list[Violation]  # of the conditions that need no issuer
    is_hint: bool  # whether it was found in the index, and not where the reference says
    is_valid: bool = False
    failed_link: Link | None = None  # the nearest miss, if it has a valid issuer

    @property
    def issuer_ref(self) -> IssuerRef:
        return self.parsed.certificate.issuer_ref


@dataclass(slots=True, eq=False)
class Node:
    """All that is known of one issuer reference."""

    ref: IssuerRef
    cached: list[ValidatedIssuer] = field(default_factory=list)
    supplied: Sequence[File] = ()  # the certificates with this key that were given, or that the object embeds
    anchor: ValidatedCa | None = None
    anchor_failure: Violation | None = None
    is_closed: bool = False  # whether it is a key for which no certificate from another CA will do
    candidates: dict[bytes, Candidate] = field(default_factory=dict)  # by digest
    unusable: list[Unusable] = field(default_factory=list)
    folder_refs: Sequence[IssuerRef] = ()  # if it has no candidate: the CAs that publish where it is said to lie
    was_sought_in_index: bool = False
    marks: Set[Mark] = frozenset()  # of what its parent has published, if it was sought in the index
    is_ahead_of_index: bool = False  # whether that may be newer than the index
    hinted: Copies = field(default_factory=list)  # all that the index pointed to
    points: dict[bytes, PublicationPoint | Violation] = field(default_factory=dict)  # by the CA certificate's digest
    issuers: list[ValidatedIssuer] = field(default_factory=list)  # the result, with the best first

    @property
    def fresh_issuers(self) -> list[ValidatedIssuer]:
        return [issuer for issuer in self.issuers if not issuer.staleness]

    @property
    def names(self) -> list[str]:
        """Those under which its parent is said to publish the certificate."""
        return [uri.rpartition("/")[2] for uri in self.ref.aia_uris]

    @property
    def parent_refs(self) -> list[IssuerRef]:
        return [*self.folder_refs, *(one.issuer_ref for one in self.candidates.values() if not one.is_hint)]

    @property
    def is_lost(self) -> bool:
        """Whether no valid certificate lies where the reference says."""
        if self.is_closed or not self.ref.aia_uris:
            return False
        return not any(candidate.is_valid and not candidate.is_hint for candidate in self.candidates.values())


class Arrival(NamedTuple):
    """A CA whose certificate has proved valid, and the reference that it answers."""

    node: Node
    ca: ValidatedCa


class PathBuilder:
    """With a `path_cache`, the search stops at the issuers that it holds."""

    def __init__(self, context: StoreContext, path_cache: PathCache | None = None) -> None:
        self.context = context
        self.nodes: dict[IssuerRef, Node] = {}
        self._path_cache = path_cache
        self._enclosed_anchors: EnclosedAnchors | None = None
        self._children: dict[IssuerRef, dict[Node, list[Candidate]]] = defaultdict(lambda: defaultdict(list))

    def enclosed_anchors(self) -> EnclosedAnchors:
        if self._enclosed_anchors is None:
            self._enclosed_anchors = EnclosedAnchors(self.context)
        return self._enclosed_anchors

    def build(self, refs: Iterable[IssuerRef]) -> None:
        self._collect(refs)
        self._validate()

    def search(self, refs: Iterable[IssuerRef]) -> None:
        """Is `build` for a search that may refuse, and so must look everywhere."""
        self.build(refs)
        if self.context.uses_manifests and any(node.is_lost for node in self.nodes.values()):
            self.context.repository.stop_asking()  # Anyone can plant a hint, so no server is asked on its word.
            self._seek_parents()
            self._seek_moved_issuers()

    def _seek_parents(self) -> None:
        """Where a certificate is absent, the manifests in its folder say who its parent is."""
        context = self.context
        orphans = [node for node in self.nodes.values() if node.is_lost and not node.candidates]
        for node in orphans:
            folder, refs = uris.directory(node.ref.aia_uris[0]), []
            held = [] if uris.problem(folder) else context.repository.list_files(folder, ".mft")
            for file in context.repository.read_held([uri for uri in held if isinstance(uri, str)][:_MOST_MANIFESTS]):
                with suppress(ValidationError):
                    if isinstance(file, File):
                        refs.append(context.parse_cache.manifest(file, []).signer.result([]).issuer_ref)
            node.folder_refs = refs
        if refs := [ref for node in orphans for ref in node.folder_refs]:
            self.build(refs)

    def parent_manifests(self, node: Node) -> list[CurrentManifest]:
        """The valid manifests that ought to list the node's certificate."""
        parents = [self.nodes[ref] for ref in node.parent_refs if ref in self.nodes]
        manifests = [issuer.point.manifest for parent in parents for issuer in parent.issuers if issuer.point.manifest]
        if node.folder_refs:
            return [manifest for manifest in manifests if manifest.folder == uris.directory(node.ref.aia_uris[0])]
        return manifests

    def _seek_moved_issuers(self) -> None:
        """Adds the index's hints wherever an issuer is lost. A hint's own issuer may be lost in turn."""
        trust, caches = self.context.trust, self.context.repository.caches
        for _ in range(2 * limits.PATH_CAS):  # enough to go up the longest path, and down again
            lost = self._highest_lost_nodes()
            if not lost:
                return
            for node in lost:
                node.marks = {mark for one in self.parent_manifests(node) for mark in marks_of(one, caches)}
            trust.ski_index.ensure(trust.generation, {mark for node in lost for mark in node.marks})
            hints: list[Candidate] = []
            for node in lost:
                node.was_sought_in_index = True
                node.is_ahead_of_index = bool(node.marks) and not trust.ski_index.is_newer_than(node.marks)
                for copy in read_places(trust.ski_index.places(node.ref.key_id), Origin.CACHE):
                    node.hinted.append(copy)
                    if isinstance(copy, File):
                        hints += self.add_candidate(node, copy, is_hint=True)
            if hints:
                self.build([hint.issuer_ref for hint in hints])

    def _highest_lost_nodes(self) -> list[Node]:
        """A node may be lost only because one above it is, so that one gets its hints first. A loop has no highest."""
        lost = {ref: node for ref, node in self.nodes.items() if node.is_lost and not node.was_sought_in_index}
        highest = [node for node in lost.values() if not any(ref in lost for ref in node.parent_refs)]
        return highest or list(lost.values())

    def save(self, path_cache: PathCache) -> None:
        window = self.context.clock.window
        for node in self.nodes.values():
            if not node.cached:
                path_cache.replace(node.ref, node.fresh_issuers, window)

    # Upward

    def _collect(self, refs: Iterable[IssuerRef]) -> None:
        given, embedded = self.context.store.untrusted, self.context.embedded
        while level := [Node(ref) for ref in dict.fromkeys(refs) if ref not in self.nodes]:
            for node in level:
                self.nodes[node.ref] = node
                node.supplied = given.certificates_with(node.ref.key_id) + embedded.certificates_with(node.ref.key_id)
                self._find_top(node)
            open_nodes = [node for node in level if not node.is_closed]
            lookups = [self.context.repository.lookup(node.ref.aia_uris) for node in open_nodes]
            candidates: list[Candidate] = []
            for node, published in zip(open_nodes, lookups, strict=True):
                for copy in (*published, *node.supplied):
                    if isinstance(copy, Unusable):
                        node.unusable.append(copy)
                    else:
                        candidates += self.add_candidate(node, copy, is_hint=False)
            refs = [candidate.issuer_ref for candidate in candidates if not candidate.parsed.certificate.self_issued]

    def _find_top(self, node: Node) -> None:
        """Closes the node if the search need go no higher. Condition 7: a path begins at a trust anchor."""
        context, key_id = self.context, node.ref.key_id
        if self._path_cache:
            cached = self._path_cache.get(node.ref, context.clock.at, context.clock.latest_issue())
            if cached:
                context.clock.narrow_to(cached.window)
                node.cached, node.is_closed = cached.issuers, True
                return
        try:
            if key_id in context.store.anchor_keys:
                node.anchor = anchors.validate_anchor(context, key_id, node.ref.aia_uris[: limits.URIS_TRIED])
            elif context.store.roots:
                node.anchor = self.enclosed_anchors().with_key(key_id)
            elif not node.supplied:
                node.anchor_failure = anchors.untrusted_registry(key_id)
            node.is_closed = bool(node.anchor or node.anchor_failure)
        except ValidationError as error:
            # A CA that is pinned may have a path to another anchor too. That must not stand in for a damaged copy.
            node.anchor_failure = error.violation
            node.is_closed = isinstance(error, UnusableCopyError)

    def add_candidate(self, node: Node, file: File, is_hint: bool) -> list[Candidate]:
        """Gives the new candidate, if the file is one."""
        context = self.context
        if file.digest in node.candidates:
            return []
        context.spend(1 if file.origin is Origin.EMBEDDED else 0)
        violations: list[Violation] = []
        try:
            parsed = context.parse_cache.certificate(file, violations)
        except ValidationError as error:
            if not is_hint:
                problem = f"the issuer {file.location}: {error.violation.reclassify(Rule.PATH_ISSUER_CA).message}"
                node.unusable.append(file.unusable(problem, Rule.PATH_ISSUER_CA))
            return []
        certificate = parsed.certificate
        if certificate.key_id != node.ref.key_id:
            if not is_hint:
                keys = f"key id {certificate.key_id.hex()}, not the issuer's, {node.ref.key_id.hex()}"
                node.unusable.append(file.unusable(f"{file.location} has {keys}"))
            return []

        # Conditions 3 and 4: it has the fields of a CA certificate, and no others.
        if certificate.extensions.is_ca:
            check_role(certificate, Role.CA, violations)
        else:
            violations = [Violation(Rule.PATH_ISSUER_CA, "it is not a CA certificate, so it cannot be an issuer")]
        # Condition 2: it is in date.
        if not context.clock.is_current(certificate.not_before, certificate.not_after):
            violations.append(certificate.date_violation(context.clock.at))

        candidate = node.candidates[file.digest] = Candidate(file, parsed, violations, is_hint)
        if not certificate.self_issued:
            self._children[certificate.issuer_ref][node].append(candidate)
        return [candidate]

    # Downward

    def _validate(self) -> None:
        """In round n, every issuer has n CAs on its path, whether it is new or was cached."""
        cached: dict[int, list[tuple[Node, ValidatedIssuer]]] = defaultdict(list)
        arrivals = []
        for node in self.nodes.values():
            node.issuers = []
            for issuer in node.cached:
                cached[len(issuer.ca.digests)].append((node, issuer))
            if node.anchor:
                arrivals.append(Arrival(node, node.anchor))

        best: dict[Hashable, ValidatedIssuer] = {}
        length = 0
        while arrivals or cached:
            length += 1
            level: dict[Node, list[ValidatedIssuer]] = defaultdict(list)
            found = cached.pop(length, []) + self._add_publication_points(arrivals)
            for node, issuer in sorted(found, key=lambda pair: pair[1].preference):
                # Of the issuers that would judge every certificate alike, only a better one is worth adding.
                # Going round a loop never gives a better one.
                equivalence = node, issuer.ca.resources, issuer.ca.certificate.subject, _sources_of(issuer.point)
                if equivalence not in best or issuer.preference < best[equivalence].preference:
                    best[equivalence] = issuer
                    level[node].append(issuer)
                    node.issuers.append(issuer)
            arrivals = []
            for parent, issuers in level.items():
                for node, candidates in self._children.get(parent.ref, {}).items():
                    arrivals += self._validate_candidates(node, candidates, issuers)

        for node in self.nodes.values():
            if len(node.issuers) > 1:
                node.issuers.sort(key=lambda issuer: issuer.preference)

    def _add_publication_points(self, arrivals: list[Arrival]) -> list[tuple[Node, ValidatedIssuer]]:
        """Takes the CAs of a level through each step together, which is faster than one CA through all the steps."""
        context = self.context
        distinct = {(node, ca.digests[0]): ca for node, ca in arrivals if ca.digests[0] not in node.points}
        new = [Arrival(node, ca) for (node, _), ca in distinct.items()]
        files = [
            context.repository.lookup(ca.certificate.sia.manifests) if context.uses_manifests else [] for _, ca in new
        ]
        manifests = [authenticate_manifests(context, ca, copies) for (_, ca), copies in zip(new, files, strict=True)]
        for (node, ca), copies in zip(new, manifests, strict=True):
            try:
                node.points[ca.digests[0]] = self.publication_point(ca, copies, node.ref)
            except ValidationError as error:
                node.points[ca.digests[0]] = error.violation

        issuers = []
        for node, ca in arrivals:
            point = node.points[ca.digests[0]]
            if isinstance(point, PublicationPoint):
                issuers.append((node, ValidatedIssuer(ca, point)))
        return issuers

    def publication_point(self, ca: ValidatedCa, manifests: list[ManifestCopy], ref: IssuerRef) -> PublicationPoint:
        return publication_point(self.context, ca, manifests, ref)

    def _validate_candidates(
        self, node: Node, candidates: list[Candidate], issuers: list[ValidatedIssuer]
    ) -> list[Arrival]:
        """Tries the certificates that one key issued to another under each of that key's issuers."""
        pairs = self._pairs_to_try(candidates, issuers)
        self.context.spend(sum([not candidate.is_hint for candidate, _ in pairs]))
        arrivals = []
        for candidate, issuer in pairs:
            link = link_published(candidate.parsed, issuer)
            if link.violations or (candidate.violations and self.context.policy.cause(candidate.violations)):
                if candidate.failed_link is None or len(link.violations) < len(candidate.failed_link.violations):
                    candidate.failed_link = link
            else:
                candidate.is_valid = True
                ca = _validated_ca(node, candidate, link)
                ca.warnings += self.staleness(node, candidate, issuer)
                arrivals.append(Arrival(node, ca))
        return arrivals

    def staleness(self, node: Node, candidate: Candidate, issuer: ValidatedIssuer) -> tuple[Violation, ...]:
        """What lies at a URI does not matter if the issuer's manifest says that this certificate is not there."""
        manifest, digest = issuer.point.manifest, candidate.file.digest
        if manifest:
            names = [uri.removeprefix(manifest.folder) for uri in node.ref.aia_uris]
            if not any(manifest.hash_of(name) == digest for name in names):
                return ()
        return self.context.repository.staleness(node.ref.aia_uris, digest)

    @staticmethod
    def _pairs_to_try(
        candidates: list[Candidate], issuers: list[ValidatedIssuer]
    ) -> list[tuple[Candidate, ValidatedIssuer]]:
        """A certificate is tried under each issuer that lists it and is no stranger to it.

        If none lists it, a hint is dropped, and any other is tried once so that its failure can be named.
        Tries after a certificate's first multiply, so they are bounded.
        """
        first_tries, further_tries = [], []
        has_moved_issuers = any(issuer.ca.moved_by for issuer in issuers)
        for candidate in candidates:
            claimed = listed_resources(candidate.parsed.certificate) if has_moved_issuers else NOTHING
            related = [issuer for issuer in issuers if not issuer.is_stranger_to(claimed)]
            if len(related) > 1 or candidate.is_hint:
                listing = [issuer for issuer in related if issuer.point.lists(candidate.file.digest)]
                related = listing if listing or candidate.is_hint else related[:1]
            first_tries += [(candidate, issuer) for issuer in related[:1]]
            further_tries += [(candidate, issuer) for issuer in related[1:]]
            if len(further_tries) > limits.PATH_STEPS:
                message = f"there are more than {limits.PATH_STEPS:,} paths to one key"
                for one in candidates:
                    one.violations.append(Violation(Rule.PATH_DEPTH, message, indeterminate=True))
                return [(one, issuers[0]) for one in candidates]
        return first_tries + further_tries


def _sources_of(point: PublicationPoint) -> Hashable:
    return point.crl, point.manifest and point.manifest.digest


def _validated_ca(node: Node, candidate: Candidate, link: Link) -> ValidatedCa:
    """For a candidate that meets all the conditions under this link."""
    parsed, issuer, location = candidate.parsed, link.issuer, candidate.file.location
    certificate = parsed.certificate

    warnings, moved_by = issuer.warnings, issuer.ca.moved_by
    if candidate.is_hint:
        manifest = issuer.point.manifest
        if manifest:
            location = f"{manifest.folder}{manifest.listed_name(parsed.digest, location.rpartition('/')[2])}"
        pointed_to = node.ref.aia_uris[0]
        # A certificate from the SKI index costs 1, and 1 for each character of the AIA URI that its location does not
        # share. The path with the lowest total is preferred.
        shared = sum(takewhile(bool, map(str.__eq__, pointed_to, location, strict=False)))
        moved_by += 1 + len(pointed_to) - shared
        if location not in node.ref.aia_uris:
            message = f"the issuer is at {location}, not at {pointed_to} as its child says"
            warnings += (Violation(Rule.PATH_ISSUER_MOVED, message),)
    for violation in candidate.violations:
        warnings += (violation.with_context(f"the {certificate} ({location})"),)

    log.info("validated %s", location)
    return ValidatedCa(
        certificate=certificate,
        location=location,
        origin=candidate.file.origin,
        store=parsed.store(),
        size=parsed.size,
        resources=link.resources,
        path=(public_certificate(certificate, location), *issuer.ca.path),
        anchor_name=issuer.ca.anchor_name,
        digests=(parsed.digest, *issuer.ca.digests),
        valid_until=min(certificate.not_after, issuer.valid_until),
        warnings=warnings,
        manifests=issuer.manifests,
        crls=issuer.crls,
        revocable=((issuer.ca.certificate.key_id, certificate.serial), *issuer.revocable),
        moved_by=moved_by,
    )
