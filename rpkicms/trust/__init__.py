"""From configured anchors, caches and loose files to validated issuers."""
