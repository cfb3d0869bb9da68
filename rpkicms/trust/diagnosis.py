"""Says why a certificate has no valid path, and whether that makes it invalid or only undetermined.

The two questions are kept apart. `explain` names the fault. `doubt` asks whether the search was clean, and only then
does `blame` let a fault that rests on a CA's certificate count against the object.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

from ..profile import keys, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import File, Origin
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from . import anchors
from .builder import Candidate, Node, PathBuilder
from .validated import CurrentManifest, holds_none_of, unlisted

_DEAD_ENDS = (Rule.PATH_ANCHOR, Rule.PATH_ISSUER_MISSING)  # these say less than any other rule
_MOST_MANIFESTS = 8  # in one folder, that are asked about a missing certificate


class Diagnosis:
    """For a builder that used no cached issuer, and so has seen every file that matters.

    In each method, `child` is the certificate that gives the reference, if any does.
    """

    def __init__(self, builder: PathBuilder) -> None:
        self._builder, self._context = builder, builder.context
        self._doubts: dict[Node, str | None] = {}

    def blame(self, violation: Violation, ref: IssuerRef, child: UnverifiedCertificate | None) -> Violation:
        doubt = self.doubt(ref, child) if violation.conclusive else None
        if doubt is None:
            return violation
        return violation._replace(message=f"{violation.message}; but {doubt}", indeterminate=True)

    # Whether the search was clean

    def doubt(self, ref: IssuerRef, child: UnverifiedCertificate | None) -> str | None:
        """Why a CA on the way up may have a certificate that we have not seen, or None if the search was clean."""
        for warning in self._context.repository.warnings:
            return warning.message
        for node, _ in self._upward(ref, child, follows=lambda _: True):
            if node not in self._doubts:
                self._doubts[node] = next(self._doubts_at(node), None)
            if self._doubts[node]:
                return self._doubts[node]
            if any(hint.is_valid for hint in self._likely_hints(node, child)):
                return f"the certificate for the key {node.ref.key_id.hex()} is not where its child says"
        return None

    def _doubts_at(self, node: Node) -> Iterator[str]:
        for issuer in node.issuers:
            if issuer.point.newer_crl and not issuer.ca.detour:
                yield f"a newer CRL than the current one is at hand ({issuer.point.newer_crl}), so other files may lag"
        for candidate in self._contenders(node):
            if not (candidate.is_valid or self._is_listed(candidate) or self._is_authentic(candidate)):
                yield f"the copy of {candidate.file.location} may be damaged"
        for candidate in node.candidates.values():
            for manifest in () if candidate.is_hint else self._manifests_above(candidate):
                yield from self._disagreements(node, candidate, manifest)
        for fault in self._faults(node):
            if not fault.conclusive:
                yield fault.message

    def _disagreements(self, node: Node, candidate: Candidate, manifest: CurrentManifest) -> Iterator[str]:
        """Between a certificate and its parent's manifest, where one of the two may lag."""
        is_listed = candidate.file.digest in manifest.content.hashes
        if not is_listed and candidate.parsed.certificate.not_before > manifest.content.this_update:
            yield f"{candidate.file.location} is newer than the manifest {manifest.uri}"
        names = [uri.rpartition("/")[2] for uri in node.ref.aia_uris]
        for name in names:
            if manifest.has_name(name) and manifest.content.files[name.encode()] not in node.candidates:
                yield f"the manifest {manifest.uri} lists another {name}, which is not at hand"
        if node.was_sought_in_index:
            folders = [f"{place}/" for place in self._context.repository.places(uris.segments(manifest.folder))]

            def may_be_its_successor(path: str) -> bool:
                name = path.rpartition("/")[2]
                is_new_name = name.endswith(".cer") and name not in names and manifest.has_name(name)
                return is_new_name or any(folder.startswith(f"{path}/") for folder in folders)

            for copy in node.hinted + self._context.trust.ski_index.read_unknown(may_be_its_successor):
                is_as_listed = isinstance(copy, File) and copy.digest in manifest.content.hashes
                if may_be_its_successor(copy.location) and not is_as_listed:
                    yield f"{copy.location} is unusable, and may be the certificate under a new name"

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

    def explain(self, ref: IssuerRef, child: UnverifiedCertificate | None) -> Violation:
        """For a reference that has no valid issuer."""
        found = []
        for node, below in self._upward(ref, child, follows=lambda one: not (one.is_valid or one.failed_link)):
            faults = self._faults(node)
            # A hint proves nothing, since any CA can certify any key. But it says more than that a file is missing.
            if not any(fault.conclusive for fault in faults):
                faults = [fault.as_indeterminate() for fault in self._faults_of_hints(node, below)] + faults
            found += [(fault, node, below) for fault in faults]
        if not found:
            return self.blame(
                Violation(Rule.PATH_DEPTH, f"the path loops above the key {ref.key_id.hex()}"), ref, child
            )
        cause, node, below = min(found, key=lambda one: one[0].rule in _DEAD_ENDS)
        if cause.rule in _DEAD_ENDS:
            cause = self._root_failure(cause) or self._withdrawal(node, below) or cause
        return self.blame(cause, ref, child)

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
        if violation.rule is Rule.MFT_CERT_LISTED and manifest and manifest.has_name(file.location.rpartition("/")[2]):
            message = f"{file.location} does not have the hash that the manifest {manifest.uri} gives it"
            return Violation(Rule.MFT_CERT_LISTED, message, indeterminate=True)
        return violation.with_context(file.location)

    def _faults_of_hints(self, node: Node, child: UnverifiedCertificate | None) -> Iterator[Violation]:
        for hint in self._likely_hints(node, child):
            fault = node.points.get(hint.file.digest) or self._fault_of(hint)
            if isinstance(fault, Violation):
                yield fault

    def _missing(self, ref: IssuerRef) -> Violation:
        for anchor, location in self._unconfigured_anchors(ref.key_id):
            return anchors.untrusted_anchor(self._context, anchor, location)
        what = f"the issuer with key id {ref.key_id.hex()}"
        return self._context.not_found(Rule.PATH_ISSUER_MISSING, what, ref.aia_uris, "--cert").violation

    def _root_failure(self, dead_end: Violation) -> Violation | None:
        """A registry root that failed is to blame only if it could have vouched for where the path ended."""
        store = self._context.store
        if store.roots and (dead_end.rule is Rule.PATH_ANCHOR or not store.anchor_keys):
            return next(iter(self._builder.enclosed_anchors().failures), None)
        return None

    def _withdrawal(self, node: Node, child: UnverifiedCertificate | None) -> Violation | None:
        """Says of a certificate that is absent everywhere that its parent no longer lists it, if that is so."""
        if not (child and node.ref.aia_uris) or node.is_closed or node.unusable or self._contenders(node):
            return None
        folder, _, name = node.ref.aia_uris[0].rpartition("/")
        manifests = self._manifests_in(f"{folder}/")
        if manifests and all(not m.has_name(name) and m.content.this_update >= child.not_before for m in manifests):
            what = f"the issuer's certificate {node.ref.aia_uris[0]}"
            return unlisted(Rule.PATH_ISSUER_MISSING, what, child.not_before, manifests[0])
        return None

    # What the search found

    def _upward(
        self, ref: IssuerRef, child: UnverifiedCertificate | None, follows: Callable[[Candidate], bool]
    ) -> Iterator[tuple[Node, UnverifiedCertificate | None]]:
        """The reference's node and those above it, nearest first, each with the certificate that led there."""
        pending, seen = [(ref, child)], {ref}
        for current, below in pending:
            node = self._builder.nodes[current]
            yield node, below
            for candidate in filter(follows, self._contenders(node)):
                certificate = candidate.parsed.certificate
                if not certificate.self_issued and certificate.issuer_ref not in seen:
                    seen.add(certificate.issuer_ref)
                    pending.append((certificate.issuer_ref, certificate))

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

    def _likely_hints(self, node: Node, child: UnverifiedCertificate | None) -> Iterator[Candidate]:
        """Those that a valid CA has on its manifest, and that could have been the child's issuer."""
        for hint in node.candidates.values():
            if hint.is_hint and self._is_listed(hint):
                issuers = self._builder.nodes[hint.issuer_ref].issuers
                if child is None or not all(holds_none_of(issuer.ca.resources, child) for issuer in issuers):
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

    def _manifests_in(self, folder: str) -> list[CurrentManifest]:
        """The valid manifests of the CAs that publish in a folder. A search of its own finds them."""
        context = self._context
        if not context.uses_manifests or uris.problem(folder):
            return []
        held = [uri for uri in context.repository.list_files(folder) if isinstance(uri, str) and uri.endswith(".mft")]
        refs = []
        for file in context.repository.read_held(held[:_MOST_MANIFESTS]):
            with suppress(ValidationError):
                if isinstance(file, File):
                    refs.append(context.parse_cache.manifest(file, []).signer.result([]).issuer_ref)
        builder = PathBuilder(context.without_embedded())
        builder.build(refs)
        manifests = [issuer.point.manifest for ref in refs for issuer in builder.nodes[ref].issuers]
        return [manifest for manifest in manifests if manifest and manifest.folder == folder]
