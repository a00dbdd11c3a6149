"""Errors and limits: an object as a few weighted Gaussian components."""
