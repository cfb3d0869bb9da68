"""The only package that sees a C pointer. cffi releases the GIL around every call."""
