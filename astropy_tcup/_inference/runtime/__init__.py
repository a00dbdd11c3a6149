"""Compilation, threads, random numbers, and shelter from global settings."""
