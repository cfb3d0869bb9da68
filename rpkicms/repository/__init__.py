"""Supplies the bytes for a URI, from caches or the network. It judges nothing."""
