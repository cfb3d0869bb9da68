"""ASN.1: strict reading in reader.py, asn1crypto schemas for writing in schemas.py."""
