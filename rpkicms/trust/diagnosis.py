"""Says why a certificate has no valid path, and whether that makes it invalid or only undetermined.

Only this module lets what is wrong above a certificate count against it. That takes two things.

- Each file on the way to the fault is known to be its issuer's, by its signature or its hash on the manifest.
- Every other copy that could have given a path fails for certain too, since one valid path would be enough.

Nothing that is wrong with an anchor, a manifest or a CRL ever counts: it shows only that we cannot tell.
"""

from contextlib import suppress

from ..profile import keys, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import File, Origin
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from . import anchors
from .builder import Candidate, Node, PathBuilder
from .validated import CurrentManifest, Link, holds_none_of, unlisted

_DEAD_ENDS = (Rule.PATH_ANCHOR, Rule.PATH_ISSUER_MISSING)  # these say less than any other rule
_CURED_BY_ANOTHER_PATH = (Rule.PATH_RESOURCES, Rule.PATH_ISSUER_NAME)
_MOST_MANIFESTS = 8  # in one folder, that are asked about a missing certificate


class Diagnosis:
    """For a builder that used no cached issuer, and so has seen every file that matters."""

    def __init__(self, builder: PathBuilder) -> None:
        self._builder, self._context = builder, builder.context
        self._known_failures: dict[Node, list[Violation]] = {}
        self._trail: list[Node] = []  # the nodes whose failures are being worked out

    def violations_of(self, link: Link, ref: IssuerRef) -> list[Violation]:
        """The violations of a link. Those that another path might cure are in doubt if one could not be ruled out."""
        is_curable = any(violation.rule in _CURED_BY_ANOTHER_PATH for violation in link.violations)
        if not is_curable or not self._may_have_another_path(ref):
            return link.violations
        return [
            violation.as_indeterminate() if violation.rule in _CURED_BY_ANOTHER_PATH else violation
            for violation in link.violations
        ]

    def explain(self, ref: IssuerRef, child: UnverifiedCertificate | None) -> Violation:
        """For a reference that has no valid issuer. `child` is the certificate that gives it, if any does."""
        node = self._builder.nodes[ref]
        failures = self._failures(node)
        if failures and all(failure.conclusive for failure in failures):
            cause = self._most_telling(failures)
            return cause.as_indeterminate() if self._may_have_moved(node, child) else cause
        # A hint proves nothing, since any CA can certify any key. But it says more than that a file is missing.
        causes = failures if any(f.conclusive for f in failures) else self._failed_hints(node, child) + failures
        if causes:
            return self._most_telling(causes).as_indeterminate()
        return self._missing(ref, child)

    def _most_telling(self, failures: list[Violation]) -> Violation:
        cause = min(failures, key=lambda failure: failure.rule in _DEAD_ENDS)
        # A registry root that failed is to blame only if it could have vouched for where the path ended.
        if self._context.store.roots and cause.rule in _DEAD_ENDS:
            root_failures = self._builder.enclosed_anchors().failures
            if root_failures and (cause.rule is Rule.PATH_ANCHOR or not self._context.store.anchor_keys):
                return root_failures[0]
        return cause

    def _failures(self, node: Node) -> list[Violation]:
        """Why each copy that was found for the reference gives no valid issuer."""
        if node not in self._known_failures:
            if node in self._trail:
                return [Violation(Rule.PATH_DEPTH, f"the path loops at the key {node.ref.key_id.hex()}")]
            if len(self._trail) >= limits.PATH_CAS:
                return [Violation(Rule.PATH_DEPTH, f"the path has more than {limits.PATH_CAS} CAs")]
            self._trail.append(node)
            try:
                self._known_failures[node] = self._find_failures(node)
            finally:
                self._trail.pop()
        return self._known_failures[node]

    def _find_failures(self, node: Node) -> list[Violation]:
        failures = [node.anchor_failure.as_indeterminate()] if node.anchor_failure else []
        candidates = [candidate for candidate in node.candidates.values() if not candidate.is_hint]
        valid = [candidate.file.digest for candidate in candidates if candidate.is_valid]
        for digest in node.anchor.digests if node.anchor else valid:
            point = node.points[digest]
            if isinstance(point, Violation):
                failures.append(point.as_indeterminate())

        # Once the copy that the manifest lists is at hand, the other copies at its URI are merely old or damaged.
        listed = {candidate.file.location: candidate for candidate in candidates if self._is_listed(candidate)}
        for candidate in candidates:
            if not candidate.is_valid and listed.get(candidate.file.location, candidate) is candidate:
                failures.append(self._failure_of(candidate))
        for copy in node.unusable:
            if copy.location not in listed:
                failures.append(Violation(copy.rule or Rule.PATH_ISSUER_MISSING, copy.problem, indeterminate=True))
        return failures

    def _is_listed(self, candidate: Candidate) -> bool:
        if candidate.file.origin in (Origin.GIVEN, Origin.EMBEDDED):  # these have no URI
            return False
        parent = self._builder.nodes.get(candidate.issuer_ref)
        points = [issuer.point for issuer in parent.issuers] if parent else []
        return any(point.manifest and point.lists(candidate.file.digest) for point in points)

    def _failure_of(self, candidate: Candidate) -> Violation:
        file, certificate, link = candidate.file, candidate.parsed.certificate, candidate.failed_link
        ref = certificate.issuer_ref
        if certificate.self_issued and certificate.extensions.is_ca:
            violation = anchors.untrusted_anchor(self._context, certificate, file.location)
            return violation if keys.signed_by(file.der, certificate.spki) else violation.as_indeterminate()

        own = self._context.policy.cause(candidate.violations)
        if link is None:
            return self._failure_above(candidate, own)
        violation = (own or self.violations_of(link, ref)[0]).with_context(file.location)
        manifest = link.issuer.point.manifest
        if manifest and link.issuer.point.lists(file.digest):
            return violation
        if not _is_authentic(file, link.issuer.ca.certificate.spki):
            message = f"{violation.message}; the copy may be damaged"
            return violation._replace(message=message, indeterminate=True, topic="")
        if manifest and manifest.has_name(file.location.rpartition("/")[2]):
            # Our copy may lag behind the manifest, or the manifest behind our copy.
            if violation.rule is Rule.MFT_CERT_LISTED:
                message = f"{file.location} does not have the hash that the manifest {manifest.uri} gives it"
                return Violation(Rule.MFT_CERT_LISTED, message, indeterminate=True)
            return violation.as_indeterminate()
        return violation

    def _failure_above(self, candidate: Candidate, own: Violation | None) -> Violation:
        """For a candidate that has no valid issuer itself."""
        file, certificate = candidate.file, candidate.parsed.certificate
        ref = certificate.issuer_ref
        if own and (certificate.self_issued or not ref.key_id):
            return own.with_context(file.location).as_indeterminate()
        above = self.explain(ref, certificate)
        if above.conclusive:
            issuer_keys = {issuer.parsed.certificate.spki for issuer in self._builder.nodes[ref].candidates.values()}
            issuer_keys.update(anchor.spki for anchor, _ in self._unconfigured_anchors(ref.key_id))
            if any(_is_authentic(file, key) for key in issuer_keys):
                return above
        return above.as_indeterminate()

    def _likely_hints(self, node: Node, child: UnverifiedCertificate | None) -> list[Candidate]:
        """Those that a valid CA has on its manifest, and that could have been the child's issuer."""
        likely = []
        for hint in node.candidates.values():
            if hint.is_hint and self._is_listed(hint):
                issuers = self._builder.nodes[hint.issuer_ref].issuers
                if child is None or not all(holds_none_of(issuer.ca.resources, child) for issuer in issuers):
                    likely.append(hint)
        return likely

    def _failed_hints(self, node: Node, child: UnverifiedCertificate | None) -> list[Violation]:
        failures = []
        for hint in self._likely_hints(node, child):
            point = node.points.get(hint.file.digest)
            if isinstance(point, Violation):
                failures.append(point)
            elif not hint.is_valid and hint.failed_link:
                failures.append(self._failure_of(hint))
        return failures

    def _may_have_moved(self, node: Node, child: UnverifiedCertificate | None) -> bool:
        """Whether the certificate that failed may have a successor, which only damage keeps from giving a path."""
        if not node.was_sought_in_index:
            return False
        if any(isinstance(node.points.get(hint.file.digest), Violation) for hint in self._likely_hints(node, child)):
            return True
        links = [candidate.failed_link for candidate in node.candidates.values() if not candidate.is_hint]
        manifests = [link.issuer.point.manifest for link in links if link and link.issuer.point.manifest]
        return any(self._lists_an_unusable_certificate(manifest, node) for manifest in manifests)

    def _lists_an_unusable_certificate(self, manifest: CurrentManifest, node: Node) -> bool:
        """Under another name than the one that the reference gives."""
        old_names = [uri.rpartition("/")[2] for uri in node.ref.aia_uris]
        folders = [f"{place}/" for place in self._context.repository.places(uris.segments(manifest.folder))]

        def may_be_the_successor(path: str) -> bool:
            name = path.rpartition("/")[2]
            is_listed = name.endswith(".cer") and name not in old_names and manifest.has_name(name)
            return is_listed or any(folder.startswith(f"{path}/") for folder in folders)

        for copy in node.hinted + self._context.trust.ski_index.read_unknown(may_be_the_successor):
            is_as_listed = isinstance(copy, File) and copy.digest in manifest.content.hashes
            if may_be_the_successor(copy.location) and not is_as_listed:
                return True
        return False

    def _may_have_another_path(self, ref: IssuerRef) -> bool:
        """Whether any copy at or above the reference could be neither validated nor ruled out."""
        pending, seen = [ref], {ref}
        while pending:
            node = self._builder.nodes[pending.pop()]
            if not all(failure.conclusive for failure in self._failures(node)):
                return True
            for candidate in node.candidates.values():
                above = candidate.issuer_ref
                if candidate.is_valid and not candidate.is_hint and above not in seen:
                    seen.add(above)
                    pending.append(above)
        return False

    # Where there is no copy at all

    def _missing(self, ref: IssuerRef, child: UnverifiedCertificate | None) -> Violation:
        for anchor, location in self._unconfigured_anchors(ref.key_id):
            return self._most_telling([anchors.untrusted_anchor(self._context, anchor, location)])
        what = f"the issuer with key id {ref.key_id.hex()}"
        violation = self._context.not_found(Rule.PATH_ISSUER_MISSING, what, ref.aia_uris, "--cert").violation
        if child and ref.aia_uris and len(self._trail) < 2:
            folder, _, name = ref.aia_uris[0].rpartition("/")
            manifests = self._manifests_in(f"{folder}/")
            is_withdrawn = all(not m.has_name(name) and m.content.this_update >= child.not_before for m in manifests)
            if manifests and is_withdrawn:
                what = f"the issuer's certificate {ref.aia_uris[0]}"
                return unlisted(Rule.PATH_ISSUER_MISSING, what, child.not_before, manifests[0])
        return self._most_telling([violation])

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


def _is_authentic(file: File, issuer_key: bytes) -> bool:
    """Whether it is as its issuer made it. What is embedded needs no proof, since the object itself presents it."""
    return file.origin is Origin.EMBEDDED or keys.signed_by(file.der, issuer_key)
