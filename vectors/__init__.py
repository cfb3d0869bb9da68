"""Test vectors and the program that makes them. See README.md here."""
