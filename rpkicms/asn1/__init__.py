"""ASN.1: strict reading in schema.py, and asn1crypto's classes for writing in structures.py."""
