"""Decoding, and the rules that need no I/O. Nothing that comes out of this package is verified."""
