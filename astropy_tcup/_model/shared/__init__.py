"""Errors that objects share: a random intercept for each group, or a covariance matrix."""
