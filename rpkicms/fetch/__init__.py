"""Downloads what paths need, and keeps what proves valid. trust/ decides, and sees only a repository with more files.

This always holds: nobody can make another's fetch fail. A stored or embedded copy stands in for a file only after

- a failure of that file's own URI, when it was asked for alone or the server said that it has no such file, or
- a failure of its server or module before any path was named, while we had no transfer of our own open there.

`rsync.py` tells these apart from all else that can go wrong, and `sources.py` remembers only these. `rounds.py` asks
again in smaller sets for the files that did not come. A file for which that reaches its bound, or for which we fail
ourselves, is unasked, and then `repository.py` refuses the search.

Start reading at `finder.py`, which takes a group of objects through the steps.
"""
