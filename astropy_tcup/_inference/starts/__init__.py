"""Rough fits of the relation, from which the samplers look for the posterior's modes.

There is one search, in search.py. It takes some candidates downhill on a rough likelihood,
and keeps the best that differ. The other files only supply candidates: for a linear
relation, for a curve, and for a relation that some objects do not follow.
"""
