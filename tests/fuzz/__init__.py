"""Fuzz targets. atheris drives them in `python -m tests.fuzz`; test_properties.py drives them briefly, seeded."""
