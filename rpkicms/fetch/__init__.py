"""Downloads what paths need, and keeps what proves valid. trust/ decides, and sees only a repository with more files.

A held copy stands in for a file, with a warning, only if this verifier has itself seen one of these at the server:

- It has no address, or it takes or keeps no connection.
- It stays silent while we listen.
- It refuses, or says that it has no such file.
- It has a file there that is older than ours, or another CA's, or not the one that the manifest lists.

Anything else may be our own doing, such as a full disk, a limit, a pause, or an rsync that ends unexplained, and makes
the verdict undetermined. `FailureKind` is that list, and `FetchingRepository.staleness` applies it to each path.

A sender can make a fetch fail, because a server may limit our rate. But these guards keep one object's URIs from being
blamed on another's. A failure counts against a file only if that was asked for alone, or if the server said what is
wrong with that path, so `rounds.py` asks again in smaller sets. It counts against a server only if no path had been
named yet, and no transfer of ours was open there.

Start reading at `finder.py`, which takes a group of objects through the steps.
"""
