"""From configured anchors, caches and given files to validated issuers.

These statements always hold. Each names the one place that keeps it.

1. A lookup has three answers: a copy is present, absent or unusable. It is absent only if the system says that there
   is no such file. (`repository/files.py`)
2. Damage revives nothing. Of an anchor, a manifest or a CRL only the newest copy counts, and an unusable copy may be
   the newest. Only a sound copy from the source settles that. (`selection.select`)
3. Damage proves nothing. A file from a repository counts against an object only once its signature, or its hash on a
   manifest, shows it to be the issuer's. (`diagnosis.py`)
4. Every revocation that the CA signed counts, whichever CRL is the current one. On a live clock it counts even if it
   is dated ahead. (`crls.py`)
5. A verdict depends on the time and the files alone, as they were within one refresh interval. Only issuers that are
   valid and fresh are cached, and any refusal but a revocation rests on a search that reads the files again.
   (`finder.py`)
6. Memory and descriptors are bounded. Both caches are bounded by size, no entry holds on to the manifest or CRL of
   another unless it is wanted as evidence, and a thread keeps at most one folder of each cache open.
   (`caches.py`)
7. Only `--require fresh` promises freshness. Without it, a held copy stands in only for a failure that this run, or
   this verifier in this refresh interval, has itself seen at the server. (`fetch/__init__.py`)
8. Only a path that holds still can blame the sender. A fault in the object's own bytes or dates, a mismatch with the
   job, and the revocation of its own certificate are always conclusive. Any other fault is conclusive only if the whole
   path was read or fetched once more and was the same, no older copy stood in, no certificate came from the index, and
   no file at hand is newer than the manifest in use. The index's silence counts only if the index is newer than the
   parent's manifest. (`Diagnosis.doubt`)
9. A verdict takes its freshness and its limits from its own path, so a failed fetch for any other file says nothing.
   Nothing is fetched on the word of a hint: held files must first show that a valid CA lists it, and that this CA is
   no stranger to any resources that the object claims. An RTA is first tried without what it embeds. All held copies
   count alike, wherever they lie. (`ValidatedIssuer.staleness`)
10. The key of a memo holds every input of what it remembers. Where that is awkward, as for a refusal, nothing is
    remembered. (`parsed.py`)

Start reading at `builder.py`, which is the path algorithm.
"""
