"""What objects share: the random effects of their groups, or a covariance matrix."""
