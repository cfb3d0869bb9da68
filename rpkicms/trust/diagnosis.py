"""Says why a certificate has no valid path, and whether that makes it invalid or only undetermined.

The two questions are kept apart. `explain` names the fault. `doubt` asks whether the path was clean and held still, and
only then does `blame` let a fault that rests on a CA's certificate count against the object.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress

from ..profile import keys, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import File, Origin
from ..repository.lookup import first_uris
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from . import anchors
from .builder import Candidate, Node, PathBuilder
from .manifests import manifest_and_crl_uris
from .validated import GONE, WITHDRAWN, Claim, CurrentManifest, PublicationPoint, holds_none_of, unlisted

_DEAD_ENDS = (Rule.PATH_ANCHOR, Rule.PATH_ISSUER_MISSING)  # these say less than any other rule
_NOT_FOUND = (Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING)  # these say what became of a fetch


class Diagnosis:
    """For a builder that used no cached issuer, and so has seen every file that matters."""

    def __init__(self, builder: PathBuilder) -> None:
        self.held_still: set[Claim] = set()  # those whose `reading` was the same in the search before this one
        self._builder, self._context = builder, builder.context
        self._doubts: dict[Node, str | None] = {}

    def blame(self, violation: Violation, claim: Claim) -> Violation:
        doubt = self.doubt(claim) if violation.conclusive else None
        if doubt is None:
            return violation._replace(rests_on_a_ca=True)
        return violation._replace(message=f"{violation.message}; but {doubt}", indeterminate=True)

    # The files of one path

    def reading(self, claim: Claim) -> list[Hashable]:
        """Stands for all the files that bear on the claim, and for no stranger's."""
        reading: list[Hashable] = []
        for node, candidates in self.path_of(claim):
            digests = {*(node.anchor.digests if node.anchor else ()), *(one.file.digest for one in candidates)}
            points = [node.points.get(digest) for digest in sorted(digests)]
            reading.append((node.ref, frozenset(digests), *map(_reading_of, points)))
        return reading

    def uris(self, claim: Claim) -> Iterator[str]:
        """Where those files are published."""
        for node, candidates in self.path_of(claim):
            if not node.is_closed:
                yield from first_uris(node.ref.aia_uris)
            elif not node.fresh_issuers:
                yield from (
                    uri for tal in self._context.store.tals if tal.key_id == node.ref.key_id for uri in tal.uris
                )
            cas = [node.anchor.certificate] if node.anchor else [one.parsed.certificate for one in candidates]
            if self._context.uses_manifests:
                yield from (uri for ca in cas for uri in manifest_and_crl_uris(ca, node.ref))

    def path_of(self, claim: Claim) -> Iterator[tuple[Node, list[Candidate]]]:
        """The nodes on the way up, each with the certificates that could lie on the claim's path."""

        def candidates(node: Node) -> list[Candidate]:
            return [*self._contenders(node), *self._likely_hints(node, claim)]

        for node in self._upward(claim.ref, lambda node: [*_issuers_of(candidates(node)), *node.folder_refs]):
            yield node, candidates(node)

    # Whether the path was clean

    def doubt(self, claim: Claim) -> str | None:
        """Why a CA on the way up may have a certificate that we have not seen, or None if none can have."""
        for node in self._upward(claim.ref, lambda node: _issuers_of(self._contenders(node))):
            if node not in self._doubts:
                self._doubts[node] = next(self._doubts_at(node), None)
            if self._doubts[node]:
                return self._doubts[node]
            if any(hint.is_valid for hint in self._likely_hints(node, claim)):
                return f"the certificate for the key {node.ref.key_id.hex()} is not where its child says"
        return None if claim in self.held_still else "the files on its path kept changing while they were read"

    def _doubts_at(self, node: Node) -> Iterator[str]:
        for issuer in (issuer for issuer in node.issuers if not issuer.ca.moved_by):
            yield from (violation.message for violation in issuer.staleness)
            if issuer.point.newer_crl:
                yield f"a newer CRL than the current one is at hand ({issuer.point.newer_crl}), so other files may lag"
        yield from (violation.message for violation in self._staleness_of_failures(node))
        for candidate in self._contenders(node):
            if not (candidate.is_valid or self._is_listed(candidate) or self._is_authentic(candidate)):
                yield f"the copy of {candidate.file.location} may be damaged"
        for candidate in node.candidates.values():
            for manifest in () if candidate.is_hint else self._manifests_above(candidate):
                yield from self._disagreements(node, candidate, manifest)
        for fault in self._faults(node):
            if not fault.conclusive:
                yield fault.message
        if node.is_ahead_of_index:
            yield "the CA may have moved, and the caches have not been searched in full since its parent last published"

    def _staleness_of_failures(self, node: Node) -> Iterator[Violation]:
        """For a node that has neither a valid certificate nor one from its server."""
        contenders, repository = self._contenders(node), self._context.repository
        if node.is_closed or any(one.is_valid or one.file.origin is Origin.SOURCE for one in contenders):
            return
        # If the fault lies higher up, it is no wonder that the file has gone: a closed CA's whole folder does.
        if not (any(one.failed_link for one in contenders) or repository.is_gone(node.ref.aia_uris)):
            yield from repository.staleness(node.ref.aia_uris, None)
        for one in contenders:
            yield from self._builder.staleness(node, one, one.failed_link.issuer) if one.failed_link else ()

    def _disagreements(self, node: Node, candidate: Candidate, manifest: CurrentManifest) -> Iterator[str]:
        """Between a certificate and its parent's manifest, where one of the two may lag."""
        is_listed = candidate.file.digest in manifest.content.hashes
        if not is_listed and candidate.parsed.certificate.not_before > manifest.content.this_update:
            yield f"{candidate.file.location} is newer than the manifest {manifest.uri}"
        for name in node.names:
            if (listed := manifest.hash_of(name)) and listed not in node.candidates:
                yield f"the manifest {manifest.uri} lists another {name}, which is not at hand"
        for location in self._unusable_successors(node, manifest):
            yield f"{location} is unusable, and may be the certificate under a new name"

    def _unusable_successors(self, node: Node, manifest: CurrentManifest) -> Iterator[str]:
        if not node.was_sought_in_index:
            return
        folders = [f"{place}/" for place in self._context.repository.places(uris.segments(manifest.folder))]

        def may_be_its_successor(path: str) -> bool:
            above, _, name = path.rpartition("/")
            is_new_name = name.endswith(".cer") and name not in node.names and bool(manifest.hash_of(name))
            return (is_new_name and f"{above}/" in folders) or any(one.startswith(f"{path}/") for one in folders)

        for copy in node.hinted + self._context.trust.ski_index.read_unknown(may_be_its_successor):
            is_as_listed = isinstance(copy, File) and copy.digest in manifest.content.hashes
            if may_be_its_successor(copy.location) and not is_as_listed:
                yield copy.location

    def _is_authentic(self, candidate: Candidate) -> bool:
        """Whether it is as its issuer made it. What is embedded needs no proof, since the object itself presents it."""
        file, certificate = candidate.file, candidate.parsed.certificate
        if file.origin is Origin.EMBEDDED:
            return True
        if candidate.failed_link:
            issuers = [candidate.failed_link.issuer.ca.certificate]
        elif certificate.self_issued:
            issuers = [certificate]
        else:
            issuers = [one.parsed.certificate for one in self._builder.nodes[candidate.issuer_ref].candidates.values()]
            issuers += [anchor for anchor, _ in self._unconfigured_anchors(candidate.issuer_ref.key_id)]
        # If its issuer is unknown, that is the doubt to name.
        return not issuers or any(keys.signed_by(file.der, key) for key in {issuer.spki for issuer in issuers})

    # What is wrong

    def explain(self, claim: Claim) -> Violation:
        """For a claim that has no valid issuer."""

        def above(node: Node) -> list[IssuerRef]:
            return _issuers_of(one for one in self._contenders(node) if one.is_valid or not one.failed_link)

        found = []
        for node in self._upward(claim.ref, above):
            faults = self._faults(node)
            # A hint proves nothing, since any CA can certify any key. But it says more than that a file is missing.
            if not any(fault.conclusive for fault in faults):
                faults = [fault.as_indeterminate() for fault in self._faults_of_hints(node, claim)] + faults
            found += [(fault, node) for fault in faults]
        if not found:
            message = f"the path loops above the key {claim.ref.key_id.hex()}"
            return self.blame(Violation(Rule.PATH_DEPTH, message), claim)
        cause, node = min(found, key=lambda one: one[0].rule in _DEAD_ENDS)
        if cause.rule in _DEAD_ENDS:
            cause = self._root_failure(cause) or cause
        if cause.rule is Rule.PATH_ISSUER_MISSING or cause.topic == WITHDRAWN:
            cause = self._as_withdrawal(cause, node, claim)
        failed = self._context.repository.warnings
        if failed and not (cause.conclusive or cause.lasting or cause.rule in _NOT_FOUND):
            return cause._replace(message=f"{cause.message}; but {failed[0].message}", lasting=failed[0].lasting)
        return self.blame(cause, claim)

    def _faults(self, node: Node) -> list[Violation]:
        """What is wrong at the node itself. A fault of an anchor, a manifest or a CRL is never conclusive."""
        contenders = self._contenders(node)
        faults = [node.anchor_failure.as_indeterminate()] if node.anchor_failure else []
        for digest in node.anchor.digests if node.anchor else [one.file.digest for one in contenders if one.is_valid]:
            point = node.points[digest]
            if isinstance(point, Violation):
                faults.append(point.as_indeterminate())
        faults += filter(None, map(self._fault_of, contenders))
        settled = {candidate.file.location for candidate in contenders if self._is_listed(candidate)}
        for copy in node.unusable:
            if copy.location not in settled:
                faults.append(Violation(copy.rule or Rule.PATH_ISSUER_MISSING, copy.problem, indeterminate=True))
        return faults if faults or contenders or node.anchor else [self._missing(node.ref)]

    def _fault_of(self, candidate: Candidate) -> Violation | None:
        """None if it is valid, or if the fault lies higher up."""
        file, certificate, link = candidate.file, candidate.parsed.certificate, candidate.failed_link
        if candidate.is_valid:
            return None
        if certificate.self_issued and certificate.extensions.is_ca:
            return anchors.untrusted_anchor(self._context, certificate, file.location)
        own = self._context.policy.cause(candidate.violations)
        if link is None:
            names_no_issuer = certificate.self_issued or not candidate.issuer_ref.key_id
            return own.with_context(file.location).as_indeterminate() if own and names_no_issuer else None
        violation, manifest = own or link.violations[0], link.issuer.point.manifest
        if violation.rule is Rule.MFT_CERT_LISTED and manifest and manifest.hash_of(file.location.rpartition("/")[2]):
            message = f"{file.location} does not have the hash that the manifest {manifest.uri} gives it"
            return Violation(Rule.MFT_CERT_LISTED, message, indeterminate=True)
        return violation.with_context(file.location)

    def _faults_of_hints(self, node: Node, claim: Claim) -> Iterator[Violation]:
        for hint in self._likely_hints(node, claim):
            fault = node.points.get(hint.file.digest) or self._fault_of(hint)
            if isinstance(fault, Violation):
                yield fault

    def _missing(self, ref: IssuerRef) -> Violation:
        for anchor, location in self._unconfigured_anchors(ref.key_id):
            return anchors.untrusted_anchor(self._context, anchor, location)
        what = f"the issuer with key id {ref.key_id.hex()}"
        missing = self._context.not_found(Rule.PATH_ISSUER_MISSING, what, ref.aia_uris, "--cert").violation
        return missing._replace(topic=GONE) if self._context.repository.is_gone(ref.aia_uris) else missing

    def _root_failure(self, dead_end: Violation) -> Violation | None:
        """A registry root that failed is to blame only if it could have vouched for where the path ended."""
        store = self._context.store
        if store.roots and (dead_end.rule is Rule.PATH_ANCHOR or not store.anchor_keys):
            return next(iter(self._builder.enclosed_anchors().failures), None)
        return None

    def _as_withdrawal(self, cause: Violation, node: Node, claim: Claim) -> Violation:
        """Waiting will not bring back a certificate that its parent has left off a manifest since the signature."""
        repository, wanted = self._context.repository, node.ref.aia_uris
        # The parent may have another key, whose manifest we lack. So an outage must not pass for a withdrawal.
        has_answered = repository.is_gone(wanted) or any(
            one.file.origin is Origin.SOURCE for one in self._contenders(node)
        )
        may_be_there = not has_answered and bool(repository.staleness(wanted, None))
        is_in_doubt = may_be_there or node.unusable or node.is_ahead_of_index
        manifests = [] if is_in_doubt else self._builder.parent_manifests(node)
        for manifest in manifests:
            is_listed = any(map(manifest.hash_of, node.names)) or any(self._unusable_successors(node, manifest))
            if is_listed or manifest.content.this_update <= claim.signed_at:
                return cause
        if not (manifests and wanted):
            return cause
        if cause.topic != WITHDRAWN:
            what = f"the issuer's certificate {wanted[0]}"
            cause = unlisted(Rule.PATH_ISSUER_MISSING, what, claim.signed_at, manifests[0])
        return cause._replace(lasting=True)

    # What the search found

    def _upward(self, ref: IssuerRef, above: Callable[[Node], list[IssuerRef]]) -> Iterator[Node]:
        """The reference's node and those above it, nearest first."""
        pending, seen = [ref], {ref}
        for current in pending:
            node = self._builder.nodes[current]
            yield node
            for higher in above(node):
                if higher not in seen:
                    seen.add(higher)
                    pending.append(higher)

    def _contenders(self, node: Node) -> list[Candidate]:
        """Once the copy that the manifest lists is at hand, the other copies at its URI are merely old or damaged."""
        candidates = [candidate for candidate in node.candidates.values() if not candidate.is_hint]
        listed = {candidate.file.location: candidate for candidate in candidates if self._is_listed(candidate)}
        return [one for one in candidates if one.is_valid or listed.get(one.file.location, one) is one]

    def _manifests_above(self, candidate: Candidate) -> list[CurrentManifest]:
        parent = self._builder.nodes.get(candidate.issuer_ref)
        return [issuer.point.manifest for issuer in parent.issuers if issuer.point.manifest] if parent else []

    def _is_listed(self, candidate: Candidate) -> bool:
        if candidate.file.origin in (Origin.GIVEN, Origin.EMBEDDED):  # these have no URI
            return False
        return any(candidate.file.digest in manifest.content.hashes for manifest in self._manifests_above(candidate))

    def _likely_hints(self, node: Node, claim: Claim) -> Iterator[Candidate]:
        """Those that a valid CA has on its manifest, and that could lie on the claim's path."""
        for hint in node.candidates.values():
            if hint.is_hint and self._is_listed(hint):
                issuers = self._builder.nodes[hint.issuer_ref].issuers
                if all(holds_none_of(issuer.ca.resources, claim.resources) for issuer in issuers):
                    continue
                # With no resources to go by, it must at least publish where its child says that its CRL is.
                crl_uris, published = node.ref.crl_uris, manifest_and_crl_uris(hint.parsed.certificate, node.ref)
                if any(claim.resources) or not crl_uris or not set(crl_uris).isdisjoint(published):
                    yield hint

    def _unconfigured_anchors(self, key_id: bytes) -> list[tuple[UnverifiedCertificate, str]]:
        """Those with this key that a cache keeps as anchors, each with its path."""
        found = []
        for file in self._context.repository.anchor_files():
            with suppress(ValidationError):
                if isinstance(file, File):
                    certificate = self._context.parse_cache.certificate(file, []).certificate
                    if certificate.key_id == key_id and keys.signed_by(file.der, certificate.spki):
                        found.append((certificate, file.location))
        return found


def _issuers_of(candidates: Iterable[Candidate]) -> list[IssuerRef]:
    return [one.issuer_ref for one in candidates if not one.parsed.certificate.self_issued]


def _reading_of(point: PublicationPoint | Violation | None) -> Hashable:
    if not isinstance(point, PublicationPoint):
        return point and point.rule
    is_stale = any(warning.rule is Rule.FETCH_FAILED for warning in point.warnings)
    return point.manifest and point.manifest.digest, point.crl and point.crl.digest, is_stale
