"""Fits in ASDF files."""
