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
5. A verdict depends on the time and the files alone, as they were within one refresh interval. Only valid issuers are
   cached, and any refusal but a revocation rests on a second search, which reads the files again. (`finder.py`)
6. Memory and descriptors are bounded. Both caches are bounded by size, no entry holds on to the manifest or CRL of
   another, and a thread keeps at most one folder of each cache open. (`caches.py`)
7. Nobody can keep another's files from being asked for, and so have an older copy stand in. (`fetch/__init__.py`)
8. Only a clean search can blame the sender. A fault in the object's own bytes or dates, and the revocation of its own
   certificate, are always conclusive. Any other rests on a CA's certificate, which its parent may have reissued. It is
   conclusive only if the path was read afresh, no older copy stood in, no certificate came from the index, and no
   file at hand is newer than the manifest in use. (`Diagnosis.doubt`)

Start reading at `builder.py`, which is the path algorithm.
"""
