"""The rules of trust, written as plainly as they can be, for the model test. It shares no code with rpkicms.

It decodes nothing and remembers nothing. `facts` says what each file was made to say; any other bytes are damaged.
"""

from dataclasses import dataclass

VALID, INVALID, UNDETERMINED = "valid", "invalid", "undetermined"
DAMAGED = None


@dataclass(frozen=True)
class Certificate:
    key: str
    issuer: str  # the same as `key` for an anchor
    serial: int
    resources: frozenset
    start: int
    end: int
    der: bytes = b""


@dataclass(frozen=True)
class Crl:
    issuer: str
    number: int
    start: int
    end: int
    revoked: frozenset
    der: bytes


@dataclass(frozen=True)
class Manifest:
    issuer: str
    number: int
    start: int
    end: int
    files: dict  # from names to contents
    digest: bytes


@dataclass(frozen=True)
class Issuer:
    resources: frozenset
    manifest: Manifest
    revoked: frozenset
    has_moved: bool
    lags: bool  # whether, for it or a CA above it, some file at hand is newer than the manifest in use

    @property
    def is_clean(self):
        return not (self.has_moved or self.lags)


@dataclass
class Reference:
    facts: dict
    cas: dict  # for each key, what its children give as `aia`, and its `manifest_uri` and `crl_uri`
    caches: list
    trusted: set
    given_crls: list
    now: int

    def copies(self, uri):
        paths = [cache / uri.removeprefix("rsync://") for cache in self.caches]
        return [self.facts.get(path.read_bytes(), DAMAGED) for path in paths if path.exists()]

    def below(self, pattern):
        return [self.facts.get(path.read_bytes(), DAMAGED) for cache in self.caches for path in cache.glob(pattern)]

    def is_current(self, fact):
        return fact.start <= self.now <= fact.end

    def anchor(self, key):
        """The latest issue that is in date, unless a damaged copy could be a later one."""
        copies = self.copies(self.cas[key].aia) + self.below("ta/*/*.cer")
        issues = [one for one in copies if one and one.key == key and self.is_current(one)]
        if DAMAGED in copies or not issues:
            return None
        return max(issues, key=lambda one: (one.start, -one.end, one.der))

    def publication(self, key):
        """The current manifest, all that is revoked and whether a CRL is newer; or None if that cannot be told."""
        manifests, crls = self.copies(self.cas[key].manifest_uri), self.copies(self.cas[key].crl_uri)
        crls += [crl for crl in self.given_crls if crl.issuer == key]
        current = [one for one in manifests if one and self.is_current(one)]
        if DAMAGED in manifests or DAMAGED in crls or not current:
            return None
        expired_since = [one for one in manifests if one.end < self.now and one.start > max(c.start for c in current)]
        newest = max(current + expired_since, key=lambda one: (one.number, one.start, one.digest))
        by_contents = {crl.der: crl for crl in crls}
        dated_ahead = [one for one in manifests if one.start > self.now]
        if any(one.files["ca.crl"] not in by_contents for one in (newest, *dated_ahead)):
            return None
        if not (self.is_current(newest) and self.is_current(by_contents[newest.files["ca.crl"]])):
            return None
        listed = by_contents[newest.files["ca.crl"]]
        has_newer = any(
            crl.start > listed.start or (crl.number > listed.number and crl.end >= self.now) for crl in crls
        )
        return newest, frozenset().union(*(crl.revoked for crl in crls)), has_newer

    def issuer(self, key):
        """The valid CA with this key; or else INVALID if there certainly is none, and UNDETERMINED if there may be."""
        ca, has_moved, lags = self.cas[key], False, False
        if ca.parent is None and key not in self.trusted:
            at_its_uri = self.copies(ca.aia)
            is_known = at_its_uri or [one for one in self.below("ta/*/*.cer") if one and one.key == key]
            return INVALID if is_known and DAMAGED not in at_its_uri else UNDETERMINED
        if ca.parent is None:
            certificate = self.anchor(key)
        else:
            above, copies = self.issuer(ca.parent.name), self.copies(ca.aia)
            certificate = self.valid_among(copies, above)
            if certificate is None:
                elsewhere = [one for one in self.below("**/*.cer") if one and one.key == key]
                certificate, has_moved = self.valid_among(elsewhere, above), True
            if certificate is None:
                return self.without_a_path(copies, above, ca.aia.rpartition("/")[2])
            has_moved, lags = has_moved or above.has_moved, above.lags or self.has_unlisted_successor(copies, above)
        publication = certificate and self.publication(key)
        if not publication:
            return UNDETERMINED
        manifest, revoked, has_newer_crl = publication
        return Issuer(certificate.resources, manifest, revoked, has_moved, lags or has_newer_crl)

    def has_unlisted_successor(self, copies, issuer):
        manifest = issuer.manifest
        return any(one and one.der not in manifest.files.values() and one.start > manifest.start for one in copies)

    def valid_among(self, certificates, issuer):
        for one in certificates:
            is_listed = one and isinstance(issuer, Issuer) and one.der in issuer.manifest.files.values()
            if is_listed and self.under(one, issuer) == VALID:
                return one
        return None

    def without_a_path(self, copies, issuer, name):
        """The outcome if none of the copies at an issuer's URI gives a path."""
        if not isinstance(issuer, Issuer):
            return issuer if copies and DAMAGED not in copies else UNDETERMINED
        if not issuer.is_clean or self.has_unlisted_successor(copies, issuer):
            return UNDETERMINED
        listed = [one for one in copies if one and one.der in issuer.manifest.files.values()]
        if not listed and (not copies or DAMAGED in copies or name in issuer.manifest.files):
            return UNDETERMINED
        for path in (path for cache in self.caches for path in cache.glob("**/*.cer")):
            if path.name != name and path.name in issuer.manifest.files and path.read_bytes() not in self.facts:
                return UNDETERMINED  # that damaged file may be the certificate under a new name
        return INVALID if all(self.under(one, issuer) == INVALID for one in listed or copies) else UNDETERMINED

    def under(self, certificate, issuer):
        if issuer.has_moved and not certificate.resources & issuer.resources:
            return UNDETERMINED  # it may be some stranger's certificate for the key
        is_sound = self.is_current(certificate) and certificate.serial not in issuer.revoked
        return VALID if is_sound and certificate.resources <= issuer.resources else INVALID

    def outcome(self, ee):
        issuer = self.issuer(ee.issuer)
        if not isinstance(issuer, Issuer):
            return issuer
        outcome = self.under(ee, issuer)
        return (
            UNDETERMINED if outcome == INVALID and ee.serial not in issuer.revoked and not issuer.is_clean else outcome
        )
