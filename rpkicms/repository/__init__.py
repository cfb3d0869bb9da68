"""Supplies the bytes for a URI from the caches on disk. It judges nothing."""
