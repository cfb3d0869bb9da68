"""One file for each command. `running.py` serves `verify` and `check`, and `issuing.py` serves `sign` and `ca`."""
