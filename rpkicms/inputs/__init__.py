"""Reads what callers give: sources, armour, signed files and job lists."""
