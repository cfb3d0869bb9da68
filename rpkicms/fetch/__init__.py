"""Downloads what a path needs, and keeps what proves valid."""
