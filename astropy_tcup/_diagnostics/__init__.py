"""Posterior predictive checks: whether the objects look as a fit says they should."""
