"""The offline CA, which lives in a folder. Start reading at `authority.py`, which has a method for each command."""
