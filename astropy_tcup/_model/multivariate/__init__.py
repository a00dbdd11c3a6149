"""Several outputs of the same objects, whose intrinsic scatters are correlated."""
