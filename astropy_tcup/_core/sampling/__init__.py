"""Starts, modes, samplers and diagnostics."""
