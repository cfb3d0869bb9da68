"""Reads what callers give: sources, armour, signed files, demands and job lists."""
